// A table's columns are listed once, with their types. This file derives the rest from such a list: the type of a row,
// and the pieces of SQL that name or fill the columns.

/** What the drivers return for each type of column, by its PostgreSQL name. SQLite has 0 and 1 for a boolean. */
interface Values {
  smallint: number;
  integer: number;
  bigint: number;
  float8: number;
  boolean: boolean | number;
  text: string;
  bytea: Uint8Array;
}

export type Columns = readonly (readonly [name: string, type: keyof Values, nullable?: "null"])[];

/** The values of a row, in the order of its columns. */
export type RowOf<List extends Columns> = {
  -readonly [At in keyof List]: Values[List[At][1]] | (List[At][2] extends "null" ? null : never);
};

export function columnList(columns: Columns): string {
  return columns.map(([name]) => name).join(", ");
}

/** Returns SQLite's parameters for one row. */
export function rowParameters(columns: Columns): string {
  return columns.map(() => "?").join(", ");
}

/** Returns PostgreSQL's parameters for many rows, which are one array for each column, numbered from `first`. */
export function arrayParameters(columns: Columns, first: number): string {
  return columns.map(([, type], at) => `$${first + at}::${type}[]`).join(", ");
}

/** Returns one array for each column. `unnest` turns them back into rows, so a batch of any size is one statement. */
export function arraysOf(columnCount: number, rows: readonly (readonly unknown[])[]): unknown[][] {
  const arrays: unknown[][] = [];
  for (let at = 0; at < columnCount; at++) arrays.push(rows.map((row) => row[at]));
  return arrays;
}
