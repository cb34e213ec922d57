import type { Database } from "better-sqlite3";
import { REQUEST_COLUMNS, type RequestRow, requestOf, requestRowOf } from "../rows.js";
import type { RequestTable } from "../store.js";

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
