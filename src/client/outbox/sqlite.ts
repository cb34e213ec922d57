import * as is from "../arguments.js";
import { clientError } from "../error.js";
import { hasMethods, type Outbox, outboxOn } from "./outbox.js";
import { newRow, noTransaction, type OutboxTaskSpec } from "./row.js";
import { schema } from "./table.js";

/** The part of a better-sqlite3 `Database` that the outbox uses. */
interface SqliteDatabase {
  readonly inTransaction: boolean;
  exec(source: string): unknown;
  prepare(source: string): { run(...values: unknown[]): unknown; all(...values: unknown[]): unknown[] };
}

export interface SqliteOutbox extends Outbox {
  /** Adds a task to the open transaction, synchronously, and returns the task's name. */
  add(queue: string, spec?: OutboxTaskSpec): string;
}

const database = is.must("a better-sqlite3 Database", (value) => hasMethods(value, "prepare", "exec"));

/** Opens the outbox of a better-sqlite3 database, and creates its table if needed. */
export function openSqliteOutbox(db: SqliteDatabase): SqliteOutbox {
  database(db, "db");
  if (db.inTransaction) throw clientError("INVALID_REQUEST", "the outbox must be opened outside a transaction");
  db.exec(schema("INTEGER PRIMARY KEY"));
  const insert = db.prepare("INSERT INTO leasehold_outbox (name, format, task) VALUES (?, ?, ?)");

  return {
    ...outboxOn({
      rows: async (statement, values) => db.prepare(statement).all(...values),
      outsideTransaction: () => (db.inTransaction ? "0" : "1"),
    }),
    add(queue: string, spec: OutboxTaskSpec = {}): string {
      const { name, format, task } = newRow(queue, spec);
      if (!db.inTransaction) throw noTransaction();
      insert.run(name, format, task);
      return name;
    },
  };
}
