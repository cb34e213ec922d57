import * as is from "../arguments.js";
import { clientError } from "../error.js";
import { hasMethods, outboxOn } from "./outbox.js";
import { FORMAT, MOST_PER_TRANSACTION, newRow, noTransaction, tooManyTasks } from "./row.js";
import { schema } from "./table.js";
import type { Outbox, OutboxTaskSpec } from "./types.js";

/** What the outbox uses of a better-sqlite3 `Database`. */
interface SqliteDatabase {
  readonly inTransaction: boolean;
  exec(source: string): unknown;
  prepare(source: string): { run(...values: unknown[]): unknown; all(...values: unknown[]): unknown[] };
}

export interface SqliteOutbox extends Outbox {
  /** Adds a task to the open transaction, at once, and returns the name that the task will have. */
  add(queue: string, spec?: OutboxTaskSpec): string;
}

const database = is.must("a better-sqlite3 Database", (value) => hasMethods(value, "prepare", "exec"));

/** For each connection, the names added in the last transaction that added any. Its outboxes share them. */
const recentNames = new WeakMap<SqliteDatabase, string[]>();

/** The outbox of a better-sqlite3 database. Creates its table if need be. */
export function openSqliteOutbox(db: SqliteDatabase): SqliteOutbox {
  database(db, "db");
  if (db.inTransaction) throw clientError("INVALID_REQUEST", "the outbox must be opened outside a transaction");
  db.exec(schema("INTEGER PRIMARY KEY"));
  if (!recentNames.has(db)) {
    db.exec(`ATTACH '' AS leasehold_scratch;
      CREATE TABLE leasehold_scratch.leasehold_mark AS SELECT 0 AS adds`);
    recentNames.set(db, []);
  }
  const mark = db.prepare("UPDATE leasehold_scratch.leasehold_mark SET adds = adds + 1");
  const find = db.prepare("SELECT 1 FROM leasehold_outbox WHERE name = ?");
  const insert = db.prepare(`INSERT INTO leasehold_outbox (name, format, task) VALUES (?, ${FORMAT}, ?)`);

  return {
    ...outboxOn({
      rows: async (statement, values) => db.prepare(statement).all(...values),
      outsideTransaction: () => (db.inTransaction ? "0" : "1"),
    }),
    add(queue: string, spec: OutboxTaskSpec = {}): string {
      const { name, task } = newRow(queue, spec);
      if (!db.inTransaction) throw noTransaction();
      // A rollback to a savepoint may have taken some of them back.
      const added = isMarked(db) ? (recentNames.get(db) ?? []).filter((other) => find.all(other).length > 0) : [];
      if (added.length >= MOST_PER_TRANSACTION) throw tooManyTasks();
      mark.run();
      insert.run(name, task);
      recentNames.set(db, [...added, name]);
      return name;
    },
  };
}

/**
 * Whether the open transaction has written to the scratch database, as each `add` does. SQLite has no transaction ids
 * and better-sqlite3 no commit hook, but a database's journal mode is frozen from a write until its transaction ends.
 */
function isMarked(db: SqliteDatabase): boolean {
  const switchTo = (mode: string): unknown =>
    Object.values(db.prepare(`PRAGMA leasehold_scratch.journal_mode = ${mode}`).all()[0] as object)[0];
  return switchTo("persist") === switchTo("memory");
}
