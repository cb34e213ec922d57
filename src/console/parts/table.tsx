import type { ComponentChildren, JSX } from "preact";

export interface Column<Row> {
  readonly title: string;
  /** `name` heads its row, `prose` wraps, and `minor` gives way on a narrow screen. */
  readonly kind?: "name" | "number" | "prose" | "minor" | "minor number";
  cell(row: Row): ComponentChildren;
}

interface TableProps<Row> {
  readonly columns: readonly Column<Row>[];
  readonly rows: readonly Row[];
}

/** On a narrow screen each row becomes a card, in which the cells carry their column's title. */
export function Table<Row extends { name: string }>({ columns, rows }: TableProps<Row>): JSX.Element {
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
          <tr key={row.name}>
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
