import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Database } from "../../src/store/sqlite/driver.js";
import { scratchFolder } from "../../test/support/children.js";
import { drainBy, type System } from "./system.js";

/** The least that a queue could be: one table in the caller's process, and one synced commit for each turn. */
export const sqliteAlone: System = {
  name: "SQLite alone, in process",
  syncsInProcess: true,
  async start() {
    const db = new Database(join(scratchFolder(), "alone.db"));
    db.exec(`
      PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
      CREATE TABLE tasks (id INTEGER PRIMARY KEY, due INTEGER, payload TEXT);
      CREATE INDEX by_due ON tasks (due)`);
    const insert = db.prepare("INSERT INTO tasks (due, payload) VALUES (?, ?)");
    const lease = db.prepare<number[], { id: number; payload: string }>(`
      UPDATE tasks SET due = ? WHERE id IN (SELECT id FROM tasks WHERE due <= ? ORDER BY due LIMIT +?)
      RETURNING id, payload`);
    const remove = db.prepare("DELETE FROM tasks WHERE id = ?");
    let commit: Promise<void> | undefined;
    async function inGroupCommit<T>(work: () => T): Promise<T> {
      if (commit === undefined) {
        db.exec("BEGIN IMMEDIATE");
        commit = nextTurn().then(() => {
          commit = undefined;
          db.exec("COMMIT");
        });
      }
      const result = work();
      await commit;
      return result;
    }
    return {
      enqueue: (payloads) => inGroupCommit(() => payloads.map((payload) => insert.run(Date.now(), payload))),
      drain: (workload, tally) =>
        drainBy(workload, async () => {
          const tasks = await inGroupCommit(() => lease.all(Date.now() + 60_000, Date.now(), workload.batch));
          for (const { payload } of tasks) tally.receive(payload);
          await inGroupCommit(() => tasks.map(({ id }) => remove.run(id)));
          return tasks.length;
        }),
      remaining: async () => db.prepare("SELECT count(*) FROM tasks").pluck().get() as number,
      stop: async () => void db.close(),
    };
  },
};
