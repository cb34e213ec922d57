import type { Database, Statement } from "better-sqlite3";
import {
  BACKOFF,
  BACKOFF_COLUMNS,
  type BackoffTable,
  backoffOf,
  backoffRowOf,
  REPLACE_BACKOFF,
} from "../backoff-table.js";
import { rowParameters } from "../columns.js";

export function backoffTable(db: Database): BackoffTable {
  const select = (rest: string): Statement<unknown[], [string]> =>
    db.prepare<unknown[], [string]>(`SELECT record FROM origin_backoffs WHERE queue_id = ? ${rest}`).raw();
  const byOrigin = select("AND origin = ?");
  const first = select("ORDER BY visit_at LIMIT +?");
  const slowest = select("AND pace IS NOT NULL ORDER BY pace LIMIT 1");
  const put = db.prepare(`
    INSERT INTO origin_backoffs (queue_id, ${BACKOFF_COLUMNS}) VALUES (?, ${rowParameters(BACKOFF)}) ${REPLACE_BACKOFF}`);
  const remove = db.prepare("DELETE FROM origin_backoffs WHERE queue_id = ? AND origin = ?");

  return {
    get: async (queue, origins) => origins.flatMap((origin) => byOrigin.all(queue.id, origin)).map(backoffOf),

    first: async (queue, limit) => first.all(queue.id, limit).map(backoffOf),

    slowest: async (queue) => slowest.all(queue.id).map(backoffOf)[0],

    async put(queue, backoffs) {
      for (const backoff of backoffs) put.run(queue.id, ...backoffRowOf(backoff));
    },

    async delete(queue, origins) {
      for (const origin of origins) remove.run(queue.id, origin);
    },
  };
}
