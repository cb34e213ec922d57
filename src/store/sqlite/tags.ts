import type { Database, Statement } from "better-sqlite3";
import { rowParameters } from "../columns.js";
import {
  NO_EPOCH,
  REPLACE_TAG,
  retireTag,
  TAG,
  TAG_COLUMNS,
  type TagRow,
  type TagTable,
  tagOf,
  tagRowOf,
} from "../tag-table.js";

export function tagTable(db: Database, now: () => number): TagTable {
  const select = (rest: string): Statement<unknown[], TagRow> =>
    db.prepare<unknown[], TagRow>(`SELECT ${TAG_COLUMNS} FROM task_tags ${rest}`).raw();
  const byName = select("WHERE queue_id = ? AND tag = ?");
  const from = select("WHERE queue_id = ? AND tag >= ? ORDER BY tag LIMIT +?");
  const inRotation = select(`
    INDEXED BY tags_in_line WHERE queue_id = ? AND epoch = ? AND (ready_at, turn) > (?, ?) AND ready_at <= ?
    ORDER BY ready_at, turn LIMIT +?`);
  // The plus sign makes SQLite read the table in its own order, which is quicker than going through the index.
  const largest = select(`
    WHERE queue_id = ? AND +epoch = ? AND tasks + blocked > 0 ORDER BY tasks + blocked DESC, tag LIMIT +?`);
  const put = db.prepare(`
    INSERT INTO task_tags (queue_id, ${TAG_COLUMNS}) VALUES (?, ${rowParameters(TAG)}) ${REPLACE_TAG}`);
  const isAmongFirst = (condition: string): string => `(queue_id, tag) IN (
    SELECT queue_id, tag FROM task_queues CROSS JOIN task_tags INDEXED BY tags_in_line
    WHERE queue_id = id AND ${condition} LIMIT +?)`;
  const retire = db.prepare(`
    UPDATE task_tags SET ${retireTag("task_queues")}
    WHERE ${isAmongFirst(`epoch > ${NO_EPOCH} AND epoch < tag_epoch`)}`);
  const remove = db.prepare(`DELETE FROM task_tags WHERE ${isAmongFirst(`epoch = ${NO_EPOCH} AND ready_at <= ?`)}`);

  return {
    get: async (queue, names) => names.flatMap((name) => byName.all(queue.id, name)).map(tagOf),

    from: async (queue, name, limit) => from.all(queue.id, name, limit).map(tagOf),

    inRotation: async ({ id, tagRotation }, after, readyBy, limit) =>
      inRotation.all(id, tagRotation.epoch, after.readyAt, after.turn, readyBy, limit).map(tagOf),

    largest: async ({ id, tagRotation }, limit) => largest.all(id, tagRotation.epoch, limit).map(tagOf),

    async put(queue, tags) {
      for (const tag of tags) put.run(queue.id, ...tagRowOf(tag));
    },

    forget: async (limit) => Math.max(retire.run(limit).changes, remove.run(now(), limit).changes) === limit,
  };
}
