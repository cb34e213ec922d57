import type { Generation } from "../../../core/queues/queue.js";
import type { NameTable } from "../../store.js";
import { byOrdinality, columns, type Session } from "../session.js";

export function nameTable({ schema, rows, preparedRows, write }: Session): NameTable {
  /** For each name that `find` was asked about, the id of the task that had it, or `undefined` if it was unused. */
  const seen = new Map<string, number | undefined>();
  const keyOf = (queue: Generation, name: string): string => `${queue.id}/${name}`;

  return {
    async find(refs) {
      const found = await preparedRows<[endedAt: number | null, taskId: number, place: number]>(
        `SELECT coalesce(ended_at, purged_at), task_id, place
         FROM unnest($1::bigint[], $2::text[]) WITH ORDINALITY AS asked (queue_id, name, place)
         JOIN LATERAL (
           SELECT ended_at, generation, task_id FROM ${schema}.task_names
           WHERE queue_id = asked.queue_id AND name = asked.name LIMIT 1
         ) AS used ON true
         LEFT JOIN ${schema}.pending_purges USING (queue_id, generation)`,
        columns(
          refs,
          (ref) => ref.queue.id,
          (ref) => ref.name,
        ),
      );
      const uses = byOrdinality(found, refs.length, ([endedAt, taskId]) => ({ endedAt, taskId }));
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
        .sort((a, b) => (a.key < b.key ? -1 : 1));
      if (replacing.length > 0) {
        write(
          `DELETE FROM ${schema}.task_names WHERE ctid = ANY(array(
             SELECT (SELECT ctid FROM ${schema}.task_names
                     WHERE queue_id = asked.queue_id AND name = asked.name
                       AND task_id = coalesce(asked.task_id, task_id)
                     FOR UPDATE)
             FROM unnest($1::bigint[], $2::text[], $3::bigint[]) AS asked (queue_id, name, task_id)))`,
          columns(
            replacing,
            (one) => one.queue.id,
            (one) => one.task.name,
            (one) => seen.get(one.key) ?? null,
          ),
        );
      }
      write(
        `INSERT INTO ${schema}.task_names (queue_id, name, generation, task_id)
         SELECT * FROM unnest($1::bigint[], $2::text[], $3::bigint[], $4::bigint[]) ORDER BY 1, 2`,
        columns(
          tasks,
          (one) => one.queue.id,
          (one) => one.task.name,
          (one) => one.queue.generation,
          (one) => one.task.id,
        ),
      );
    },

    // The rows exist, so this only updates. An upsert always finds them by their key, while the plan of a join may read
    // the whole table if its statistics are out of date.
    async end(names) {
      write(
        `INSERT INTO ${schema}.task_names (queue_id, name, ended_at, generation, task_id)
         SELECT *, 0, 0 FROM unnest($1::bigint[], $2::text[], $3::bigint[])
         ON CONFLICT (queue_id, name) DO UPDATE SET ended_at = excluded.ended_at`,
        columns(
          names,
          (one) => one.queue.id,
          (one) => one.name,
          (one) => one.endedAt,
        ),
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
