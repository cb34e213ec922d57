import type { ComponentChildren, JSX } from "preact";

export interface Column<Row> {
  readonly title: string;
  /**
   * Styles the column. `name` is the row's heading, `prose` wraps, `wide` also takes the spare width, `label` is a
   * short text, and `minor` is hidden on a narrow screen.
   */
  readonly kind?: "check" | "name" | "number" | "prose" | "wide" | "label" | "buttons" | "minor" | "minor number";
  cell(row: Row): ComponentChildren;
}

interface TableProps<Row> {
  readonly columns: readonly Column<Row>[];
  readonly rows: readonly Row[];
  keyOf(row: Row): string;
}

/** Shows a table. On a narrow screen each row becomes a card, and each cell shows its column's title. */
export function Table<Row>({ columns, rows, keyOf }: TableProps<Row>): JSX.Element {
  return (
    <table>
      <thead>
        <tr>
          {columns.map(({ title, kind }) => (
            <th key={title} scope="col" class={kind}>
              {title}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>
        {rows.map((row) => (
          <tr key={keyOf(row)}>
            {columns.map(({ title, kind, cell }) => (
              <td key={title} class={kind} data-title={title}>
                {cell(row)}
              </td>
            ))}
          </tr>
        ))}
      </tbody>
    </table>
  );
}
