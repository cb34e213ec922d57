import pg from "pg";
import type { Connection } from "../connection/connector.js";
import { classified, parameterOf, parserOf, StoreFault } from "../session.js";
import { QUERY_TIMEOUT_MS } from "./settings.js";

type Row = unknown[];
type ColumnParser = (text: string) => unknown;

interface Statement {
  readonly sql: string;
  readonly values: readonly Parameter[];
  /** The name under which the connection keeps the statement prepared, or an empty string if it does not. */
  readonly name: string;
  /** The parsers of the result's columns, once they are known. */
  parsers: readonly ColumnParser[] | undefined;
  readonly rows: Row[];
  resolve(rows: Row[]): void;
  reject(error: unknown): void;
}

type Parameter = ReturnType<typeof parameterOf>;

/** For each connection, the column parsers of its prepared statements, by the statements' names. */
const preparedOn = new WeakMap<Connection, Map<string, readonly ColumnParser[]>>();
const statementNames = new Map<string, string>();

function nameOf(sql: string): string {
  let name = statementNames.get(sql);
  if (name === undefined) {
    name = `leasehold_${statementNames.size}`;
    statementNames.set(sql, name);
  }
  return name;
}

/**
 * Statements that go to PostgreSQL in one packet, and whose results come back in one. The driver would end each
 * statement with a Sync message, which makes the database send each result by itself and wake this process for it. That
 * costs more than most of the statements do.
 *
 * If a statement fails, the database skips the rest, and they fail with the same error. The driver calls the methods
 * whose names begin with `handle`.
 */
export class StatementBatch extends pg.Query {
  readonly #connection: Connection;
  readonly #prepared: Map<string, readonly ColumnParser[]>;
  readonly #statements: Statement[] = [];
  #completed = 0;
  #timeout: NodeJS.Timeout | undefined;

  constructor(connection: Connection) {
    super("");
    this.#connection = connection;
    this.#prepared = preparedOn.get(connection) ?? new Map();
    preparedOn.set(connection, this.#prepared);
  }

  /** A statement that `isReused` stays prepared, unless the connection goes through a pooler. */
  add(sql: string, values: readonly unknown[], isReused: boolean): Promise<Row[]> {
    const name = isReused && !this.#connection.isPooled ? nameOf(sql) : "";
    return new Promise((resolve, reject) => {
      const parsers = this.#prepared.get(name);
      this.#statements.push({ sql, values: values.map(parameterOf), name, parsers, rows: [], resolve, reject });
    });
  }

  override readonly submit = (wire: pg.Connection): void => {
    wire.on("notice", this.#onNotice);
    wire.stream.cork();
    for (const { sql, values, name, parsers } of this.#statements) {
      if (parsers === undefined) {
        // The statement may exist already, if it was parsed before and then failed.
        if (name !== "") wire.close({ type: "S", name }, true);
        wire.parse({ name, text: sql, types: [] }, true);
      }
      wire.bind({ statement: name, values: values as string[] }, true);
      if (parsers === undefined) wire.describe({ type: "P" }, true);
      wire.execute({}, true);
    }
    wire.sync();
    wire.stream.uncork();
    this.#timeout = setTimeout(() => wire.stream.destroy(new Error("Query read timeout")), QUERY_TIMEOUT_MS);
  };

  handleRowDescription({ fields }: { readonly fields: readonly pg.FieldDef[] }): void {
    this.#current.parsers = fields.map((field) => parserOf(field.dataTypeID));
  }

  handleDataRow({ fields }: { readonly fields: readonly (string | null)[] }): void {
    const { rows, parsers = [] } = this.#current;
    rows.push(fields.map((text, column) => (text === null ? null : parsers[column]?.(text))));
  }

  handleCommandComplete({ text }: { readonly text: string }): void {
    const { sql, name, parsers = [], reject } = this.#current;
    if (name !== "") this.#prepared.set(name, parsers);
    // If a statement of an earlier batch has failed, the database answers COMMIT with a rollback and no error.
    if (sql === "COMMIT" && text === "ROLLBACK") reject(new Error("the database rolled back instead of committing"));
    this.#completed++;
  }

  handleReadyForQuery(): void {
    this.#settle(undefined);
  }

  handleError(error: unknown): void {
    // The failed statement may have been closed and not parsed again, so its next use must prepare it.
    const failed = this.#statements[this.#completed];
    this.#prepared.delete(failed?.name ?? "");
    this.#settle(classified(error, failed));
  }

  /**
   * If a commit's wait for the synchronous standby is cancelled, PostgreSQL only warns, and then reports success. The
   * warning has no SQLSTATE of its own and its text is translated, so it is known by the function that raises it.
   */
  readonly #onNotice = ({ routine }: { readonly routine?: string }): void => {
    if (routine === "SyncRepWaitForLSN")
      this.#statements[this.#completed]?.reject(new StoreFault("the wait for the synchronous standby was ended"));
  };

  get #current(): Statement {
    return this.#statements[this.#completed] as Statement;
  }

  /** The results are handed out together, so that the statements that follow from them share the next batch. */
  #settle(error: unknown): void {
    clearTimeout(this.#timeout);
    this.#connection.client.connection.off("notice", this.#onNotice);
    this.#statements.forEach(({ rows, resolve, reject }, index) => {
      if (index < this.#completed) resolve(rows);
      else reject(error);
    });
  }
}
