import type { Generation } from "../../../core/queues/queue.js";
import { arrayParameters, arraysOf } from "../../columns.js";
import { REQUEST, REQUEST_COLUMNS, type RequestRow, requestOf, requestRowOf } from "../../rows.js";
import type { NameTable, RequestTable } from "../../store.js";
import type { Session } from "../session.js";

// These are the two tables that recognize a repeated enqueue: by a task's name, and by a request id.

export function nameTable({ schema, rows, preparedRows, write }: Session): NameTable {
  /** For each name that `find` was asked about, the id of the task that had it, or `undefined` if it was unused. */
  const seen = new Map<string, number | undefined>();
  const keyOf = (queue: Generation, name: string): string => `${queue.id}/${name}`;

  return {
    async find(refs) {
      const names = refs.map(({ queue, name }) => [queue.id, name]);
      const found = await preparedRows<[endedAt: number | null, taskId: number, place: number]>(
        `SELECT coalesce(ended_at, purged_at), task_id, place
         FROM unnest($1::bigint[], $2::text[]) WITH ORDINALITY AS asked (queue_id, name, place)
         JOIN LATERAL (
           SELECT ended_at, generation, task_id FROM ${schema}.task_names
           WHERE queue_id = asked.queue_id AND name = asked.name LIMIT 1
         ) AS used ON true
         LEFT JOIN ${schema}.pending_purges USING (queue_id, generation)`,
        arraysOf(2, names),
      );
      const byPlace = new Map(found.map(([endedAt, taskId, place]) => [place, { endedAt, taskId }]));
      const uses = refs.map((_, index) => byPlace.get(index + 1));
      for (const [index, { queue, name }] of refs.entries()) seen.set(keyOf(queue, name), uses[index]?.taskId);
      return uses;
    },

    // Only the tombstones that `find` saw are removed. So if another transaction has taken one of the names since, the
    // insert breaks the table's key, which counts as a conflict.
    async take(tasks) {
      const asked = tasks.map(({ queue, task }) => ({ queue, task, key: keyOf(queue, task.name) }));
      // Two transactions that take the same names wait for each other, so they must lock them in the same order.
      const replacing = asked
        .filter(({ key }) => !seen.has(key) || seen.get(key) !== undefined)
        .sort((a, b) => (a.key < b.key ? -1 : 1))
        .map(({ queue, task, key }) => [queue.id, task.name, seen.get(key) ?? null]);
      if (replacing.length > 0) {
        write(
          `DELETE FROM ${schema}.task_names WHERE ctid = ANY(array(
             SELECT (SELECT ctid FROM ${schema}.task_names
                     WHERE queue_id = asked.queue_id AND name = asked.name
                       AND task_id = coalesce(asked.task_id, task_id)
                     FOR UPDATE)
             FROM unnest($1::bigint[], $2::text[], $3::bigint[]) AS asked (queue_id, name, task_id)))`,
          arraysOf(3, replacing),
        );
      }
      const taken = tasks.map(({ queue, task }) => [queue.id, task.name, queue.generation, task.id]);
      write(
        `INSERT INTO ${schema}.task_names (queue_id, name, generation, task_id)
         SELECT * FROM unnest($1::bigint[], $2::text[], $3::bigint[], $4::bigint[]) ORDER BY 1, 2`,
        arraysOf(4, taken),
      );
    },

    // The rows exist, so this only updates. An upsert always finds them by their key, while the plan of a join may read
    // the whole table if its statistics are out of date.
    async end(names) {
      const ended = names.map(({ queue, name, endedAt }) => [queue.id, name, endedAt]);
      write(
        `INSERT INTO ${schema}.task_names (queue_id, name, ended_at, generation, task_id)
         SELECT *, 0, 0 FROM unnest($1::bigint[], $2::text[], $3::bigint[])
         ON CONFLICT (queue_id, name) DO UPDATE SET ended_at = excluded.ended_at`,
        arraysOf(3, ended),
      );
    },

    async forget(endedBy, limit) {
      const forgotten = await rows(
        `WITH old AS MATERIALIZED (
           SELECT queue_id, name FROM ${schema}.task_names WHERE ended_at <= $1
           ORDER BY ended_at LIMIT $2 FOR UPDATE SKIP LOCKED)
         DELETE FROM ${schema}.task_names USING old
         WHERE task_names.queue_id = old.queue_id AND task_names.name = old.name RETURNING 1`,
        [endedBy, limit],
      );
      return forgotten.length;
    },
  };
}

const REQUEST_ARRAYS = arrayParameters(REQUEST, 1);

export function requestTable({ schema, rows, preparedRows, write }: Session): RequestTable {
  const requests = `${schema}.request_ids`;
  return {
    // A record can be visible before a synchronous standby has it, if the wait for the standby was cancelled. Locking
    // it makes this transaction's commit wait for the standby, so a repeat is not acknowledged any sooner than that.
    async find(keys) {
      const sql = `SELECT ${REQUEST_COLUMNS} FROM ${requests} WHERE key = ANY($1::text[]) FOR KEY SHARE`;
      return (await preparedRows<RequestRow>(sql, [keys])).map(requestOf);
    },

    // Two transactions that add the same keys wait for each other, so they must add them in the same order.
    async add(records) {
      const added = records.toSorted((a, b) => (a.key < b.key ? -1 : 1)).map(requestRowOf);
      const sql = `INSERT INTO ${requests} (${REQUEST_COLUMNS}) SELECT * FROM unnest(${REQUEST_ARRAYS})`;
      write(sql, arraysOf(REQUEST.length, added));
    },

    async forget(madeBefore, limit) {
      const forgotten = await rows(
        `DELETE FROM ${requests} WHERE key = ANY(array(
           SELECT key FROM ${requests} WHERE made_at < $1 ORDER BY made_at LIMIT $2 FOR UPDATE SKIP LOCKED))
         RETURNING 1`,
        [madeBefore, limit],
      );
      return forgotten.length === limit;
    },
  };
}
