import { statSync } from "node:fs";
import type { Database } from "better-sqlite3";
import { SetupError } from "../../core/errors.js";
import { columnList, rowParameters } from "../columns.js";
import { SUMMARY, type TaskRow, taskOf } from "../rows.js";
import { ACCOUNT_TOTALS, DEDUCT_QUEUES } from "../sqlite/account.js";
import { openCompleteDatabase, openDatabase } from "../sqlite/database.js";
import { largePayloads, WHOLE_PAYLOAD } from "../sqlite/payloads.js";
import { IN_MEMORY } from "../store.js";
import { checkEmpty, type End, inBatches, type Measure, missingSource, type Source, type Target } from "./ends.js";
import { type Row, rowBytes, TABLES, type Table } from "./tables.js";

export async function openSource(path: string): Promise<Source> {
  // The file is checked first, because opening a missing or empty file would create a new store in it.
  if (path === IN_MEMORY || !statSync(path, { throwIfNoEntry: false })?.size) throw missingSource(path);
  const db = openCompleteDatabase(path);
  return {
    ...endOf(db, path),

    async *batches(table) {
      const { key, columns } = table;
      const sql = `SELECT ${columnList(columns)}, ${rowBytes(table)} FROM ${wholeRows(table)} ORDER BY ${key.join(", ")}`;
      // The last column is the row's size, which is taken off again.
      yield* inBatches(db.prepare<[], Row>(sql).raw().iterate(), (row) => row.pop() as number);
    },

    lastQueueId: async () =>
      db.prepare<[], number>("SELECT seq FROM sqlite_sequence WHERE name = 'task_queues'").pluck().get() ?? 0,
  };
}

export async function openTarget(path: string): Promise<Target> {
  if (path === IN_MEMORY || path === "") throw new SetupError("the target must be a file or a postgres:// URL");
  const db = openDatabase(path);
  try {
    await checkEmpty(path, async ({ name }) => db.prepare(`SELECT 1 FROM ${name}`).get() !== undefined);
    // The write-ahead log is turned off, because it would hold the whole copy a second time. `openDatabase` turns it on
    // again when the file is next opened.
    db.pragma("journal_mode = DELETE");
    db.exec("INSERT INTO unfinished_copy VALUES (1); BEGIN; DELETE FROM unfinished_copy");
    for (const { name, isPreset } of TABLES) if (isPreset) db.exec(`DELETE FROM ${name}`);
  } catch (error) {
    db.close();
    throw error;
  }
  return {
    ...endOf(db, path),

    async load(table, rows) {
      const { name, columns } = table;
      const insert = db.prepare(`INSERT INTO ${name} (${columnList(columns)}) VALUES (${rowParameters(columns)})`);
      const payloads = holdsTasks(table) ? largePayloads(db) : undefined;
      for (const row of rows) {
        const values = row.map((value) => (typeof value === "boolean" ? Number(value) : value));
        if (payloads) values[SUMMARY.length] = payloads.place(taskOf(row as TaskRow));
        insert.run(values);
      }
    },

    async commit(lastQueueId) {
      db.exec("DELETE FROM sqlite_sequence WHERE name = 'task_queues'");
      db.prepare("INSERT INTO sqlite_sequence VALUES ('task_queues', ?)").run(BigInt(lastQueueId));
      db.exec(`${DEDUCT_QUEUES}; COMMIT`);
    },
  };
}

/** The rows of such a table start with the columns of a task. */
function holdsTasks({ name }: Table): boolean {
  return name === "tasks" || name === "finished_tasks";
}

/** Returns the SQL for a table's rows as both kinds of database have them. */
function wholeRows(table: Table): string {
  let whole: Record<string, string> = {};
  if (holdsTasks(table)) whole = { payload: WHOLE_PAYLOAD };
  if (table.name === "account") whole = ACCOUNT_TOTALS;
  return `(SELECT ${table.columns.map(([name]) => `${whole[name] ?? name} AS ${name}`).join(", ")} FROM ${table.name})`;
}

function endOf(db: Database, path: string): End {
  return {
    shown: path,
    measure: async (table) =>
      db
        .prepare(`SELECT count(*) AS rows, total(${rowBytes(table)}) AS bytes FROM ${wholeRows(table)}`)
        .get() as Measure,
    close: async () => void db.close(),
  };
}
