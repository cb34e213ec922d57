import type { Database } from "better-sqlite3";
import { REQUEST_COLUMNS, type RequestRow, requestOf, requestRowOf } from "../rows.js";
import type { NameTable, NameUse, RequestTable } from "../store.js";

// These are the two tables that recognize a repeated enqueue: by a task's name, and by a request id.

export function nameTable(db: Database): NameTable {
  const find = db.prepare<[number, string], NameUse>(`
    SELECT coalesce(ended_at, purged_at) AS endedAt
    FROM task_names LEFT JOIN pending_purges USING (queue_id, generation)
    WHERE queue_id = ? AND name = ?`);
  const take = db.prepare(
    "INSERT OR REPLACE INTO task_names (queue_id, name, generation, task_id) VALUES (?, ?, ?, ?)",
  );
  const end = db.prepare("UPDATE task_names SET ended_at = ? WHERE queue_id = ? AND name = ?");
  const forget = db.prepare(`
    DELETE FROM task_names WHERE (queue_id, name) IN (
      SELECT queue_id, name FROM task_names WHERE ended_at <= ? LIMIT +?)`);

  return {
    find: async (refs) => refs.map(({ queue, name }) => find.get(queue.id, name)),

    async take(tasks) {
      for (const { queue, task } of tasks) take.run(queue.id, task.name, queue.generation, task.id);
    },

    async end(names) {
      for (const { queue, name, endedAt } of names) end.run(endedAt, queue.id, name);
    },

    forget: async (endedBy, limit) => forget.run(endedBy, limit).changes,
  };
}

/**
 * The table has no index on the time, which would cost every enqueue another page in its commit. `forget` walks through
 * the keys instead, and goes on from where its last call ended.
 */
export function requestTable(db: Database): RequestTable {
  const find = db.prepare<[string], RequestRow>(`SELECT ${REQUEST_COLUMNS} FROM request_ids WHERE key = ?`).raw();
  const add = db.prepare(`INSERT INTO request_ids (${REQUEST_COLUMNS}) VALUES (?, ?, ?, ?, ?)`);
  const lastOfPage = db
    .prepare<[string, number], string | null>(
      "SELECT max(key) FROM (SELECT key FROM request_ids WHERE key > ? ORDER BY key LIMIT +?)",
    )
    .pluck();
  const forget = db.prepare("DELETE FROM request_ids WHERE key > ? AND key <= ? AND made_at < ?");
  let lastKey = "";

  return {
    find: async (keys) => keys.flatMap((key) => find.all(key)).map(requestOf),

    async add(records) {
      for (const record of records) add.run(...requestRowOf(record));
    },

    async forget(madeBefore, limit) {
      const pageEnd = lastOfPage.get(lastKey, limit);
      if (pageEnd) forget.run(lastKey, pageEnd, madeBefore);
      lastKey = pageEnd ?? "";
      return lastKey !== "";
    },
  };
}
