import { arrayParameters, arraysOf } from "../../columns.js";
import {
  NO_EPOCH,
  REPLACE_TAG,
  retireTag,
  type StoredTag,
  TAG,
  TAG_COLUMNS,
  type TagRow,
  type TagTable,
  tagOf,
  tagRowOf,
} from "../../tag-table.js";
import type { Session } from "../session.js";

const ARRAYS = arrayParameters(TAG, 2);

/** `onDeadRows` is told how many rows a write may leave for a vacuum to remove. */
export function tagTable(session: Session, onDeadRows: (count: number) => void): TagTable {
  const { schema, rows, preparedRows, write } = session;
  const tags = `${schema}.task_tags`;

  async function select(rest: string, values: unknown[]): Promise<StoredTag[]> {
    return (await preparedRows<TagRow>(`SELECT ${TAG_COLUMNS} FROM ${rest}`, values)).map(tagOf);
  }

  const isAmongFirst = (condition: string): string => `task_tags.ctid = ANY(array(
    SELECT found.ctid FROM ${schema}.task_queues, LATERAL (
      SELECT ctid FROM ${tags} WHERE queue_id = id AND ${condition}
      ORDER BY epoch, ready_at LIMIT $1 FOR UPDATE SKIP LOCKED) AS found
    LIMIT $1))`;

  return {
    // Only the primary key gives this order. Asked for an equal tag, the planner might go through all the queue's tags.
    get: (queue, names) =>
      select(
        `unnest($2::text[]) AS asked, LATERAL (
           SELECT * FROM ${tags} WHERE queue_id = $1 AND tag >= asked ORDER BY tag LIMIT 1) AS found
         WHERE tag = asked`,
        [queue.id, names],
      ),

    from: (queue, name, limit) =>
      select(`${tags} WHERE queue_id = $1 AND tag >= $2 ORDER BY tag LIMIT $3`, [queue.id, name, limit]),

    inRotation: ({ id, tagRotation }, after, readyBy, limit) =>
      select(
        `${tags} WHERE queue_id = $1 AND epoch = $2 AND (ready_at, turn) > ($3, $4) AND ready_at <= $5
         ORDER BY ready_at, turn LIMIT $6`,
        [id, tagRotation.epoch, after.readyAt, after.turn, readyBy, limit],
      ),

    largest: ({ id, tagRotation }, limit) =>
      select(
        `${tags} WHERE queue_id = $1 AND epoch = $2 AND tasks + blocked > 0 ORDER BY tasks + blocked DESC, tag LIMIT $3`,
        [id, tagRotation.epoch, limit],
      ),

    async put(queue, changed) {
      onDeadRows(changed.length);
      write(`INSERT INTO ${tags} (queue_id, ${TAG_COLUMNS}) SELECT $1, * FROM unnest(${ARRAYS}) ${REPLACE_TAG}`, [
        queue.id,
        ...arraysOf(TAG.length, changed.map(tagRowOf)),
      ]);
    },

    async forget(limit) {
      const isPast = isAmongFirst(`epoch > ${NO_EPOCH} AND epoch < tag_epoch`);
      const isUnneeded = isAmongFirst(`epoch = ${NO_EPOCH} AND ready_at <= $2`);
      const changed = await Promise.all([
        rows(`UPDATE ${tags} SET ${retireTag(`${schema}.task_queues`)} WHERE ${isPast} RETURNING 1`, [limit]),
        rows(`DELETE FROM ${tags} WHERE ${isUnneeded} RETURNING 1`, [limit, session.now]),
      ]);
      return changed.some(({ length }) => length === limit);
    },
  };
}
