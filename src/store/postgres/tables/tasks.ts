import { arrayParameters, arraysOf } from "../../columns.js";
import {
  FAILED,
  HEAD_COLUMNS,
  HELD_FOR_FINISH,
  type HeadRow,
  headOf,
  IS_HTTP_TASK,
  IS_IN_WORKFLOW,
  IS_OUTSIDE_WORKFLOWS,
  IS_RETRYING,
  LEASED,
  rowOf,
  STATUS,
  STATUS_COLUMNS,
  SUMMARY,
  SUMMARY_COLUMNS,
  type SummaryRow,
  statusOf,
  summaryOf,
  TASK_COLUMNS,
  type TaskRow,
  taskOf,
  WAITING,
} from "../../rows.js";
import type { TaskRef, TaskTable } from "../../task-table.js";
import { nowSql, type Session } from "../session.js";
import { lockSql } from "../transaction/advisory-locks.js";
import { joinedBytes, listQueries, refValues, rowsOfRefs } from "./task-lists.js";
import { hasIds, IN_QUEUE, waitingTaskQueries } from "./waiting-tasks.js";

const SUMMARY_ARRAYS = arrayParameters(SUMMARY, 6);

/**
 * Picks a task's new values from the parameters of `update`. Texts are sent as a JSON array, because PostgreSQL finds
 * an element of a text array only by going through all those before it.
 */
const STATUS_AT_PLACE = STATUS.map(([, type], at) =>
  type === "text" ? `$${at + 2}::jsonb ->> (place - 1)` : `($${at + 2}::${type}[])[place]`,
).join(", ");

/** `onDeadRows` is told how many rows an update or a delete leaves for a vacuum to remove. */
export function taskTable(session: Session, onDeadRows: (count: number) => void): TaskTable {
  const { schema, ownTime, rows, preparedRows, write } = session;
  const tasks = `${schema}.tasks`;

  async function find<Row extends HeadRow | SummaryRow | TaskRow>(
    columnList: string,
    refs: readonly TaskRef[],
    lock: string,
  ): Promise<(Row | undefined)[]> {
    const found = await preparedRows<Row>(
      `SELECT ${columnList}, queue_id, generation FROM ${tasks}
       WHERE id = ANY($1::bigint[] || array(
         SELECT (SELECT task_id FROM ${schema}.task_names WHERE queue_id = asked.queue_id AND name = asked.name)
         FROM unnest($2::bigint[], $3::text[]) AS asked (queue_id, name)))
       ORDER BY id ${lock}`,
      refValues(refs),
    );
    return rowsOfRefs(refs, found);
  }

  return {
    ...waitingTaskQueries(session),
    ...listQueries(session, { table: tasks, columns: SUMMARY_COLUMNS, read: summaryOf, condition: () => "true" }),

    async insert(added) {
      const taskRows = added.map(({ task }) => rowOf(task));
      const queues = added.map(({ queue }) => [queue.id, queue.generation]);
      write(
        `INSERT INTO ${tasks} (queue_id, generation, holds_key, ${TASK_COLUMNS})
         SELECT queue_id, generation, dedup_key IS NOT NULL AND stage <= ${WAITING}, ${SUMMARY_COLUMNS},
                substring($1::bytea FROM start FOR length)
         FROM unnest($2::integer[], $3::integer[], $4::bigint[], $5::bigint[], ${SUMMARY_ARRAYS})
           AS added (start, length, queue_id, generation, ${SUMMARY_COLUMNS})`,
        [
          ...joinedBytes(added.map(({ task }) => task.payload)),
          ...arraysOf(2, queues),
          ...arraysOf(SUMMARY.length, taskRows),
        ],
      );
    },

    async update(changed) {
      onDeadRows(changed.length);
      // A join with the arrays would compare every task with every other when the table's statistics are out of date.
      // Instead, each row finds its place in the sorted ids by a binary search.
      const inOrder = changed.toSorted((a, b) => a.id - b.id);
      const arrays = arraysOf(STATUS.length, inOrder.map(statusOf));
      write(
        `UPDATE ${tasks} SET (${STATUS_COLUMNS}, holds_key) = (
           SELECT ${STATUS_AT_PLACE}, holds_key AND ($2::smallint[])[place] <= ${WAITING}
           FROM width_bucket(id, $1::bigint[]) AS place)
         WHERE ${hasIds(tasks)}`,
        [
          inOrder.map((task) => task.id),
          ...STATUS.map(([, type], at) => (type === "text" ? JSON.stringify(arrays[at]) : arrays[at])),
        ],
      );
    },

    async delete(ids) {
      onDeadRows(ids.length);
      write(`DELETE FROM ${tasks} WHERE ${hasIds(tasks)}`, [ids]);
    },

    lock: async (refs) => (await find<HeadRow>(HEAD_COLUMNS, refs, "FOR UPDATE")).map((row) => row && headOf(row)),

    async findByKeys(refs, locks) {
      const holders = `
        FROM unnest($1::bigint[], $2::bigint[], $3::text[], $4::text[])
          WITH ORDINALITY AS asked (queue_id, generation, namespace, dedup_key, place),
        LATERAL (
          SELECT ${HEAD_COLUMNS} FROM ${tasks}
          WHERE holds_key AND dedup_key = asked.dedup_key AND namespace = asked.namespace
            AND queue_id = asked.queue_id AND generation = asked.generation
          LIMIT 1) AS holder`;
      const keys = refs.map(({ queue, namespace, dedupKey }) => [queue.id, queue.generation, namespace, dedupKey]);
      const values = arraysOf(4, keys);
      // Under the keys' locks no task can become a holder, so the last statement finds only tasks that are locked.
      const lockHolders = `SELECT FROM ${tasks} WHERE id = ANY(array(SELECT id ${holders})) ORDER BY id FOR UPDATE`;
      const [, , found] = await Promise.all([
        preparedRows(lockSql(schema, "keys", "exclusive"), [refs.map((ref) => ref.dedupKey)]),
        locks && preparedRows(lockHolders, values),
        preparedRows<[...HeadRow, place: number]>(`SELECT holder.*, place ${holders}`, values),
      ]);
      const byPlace = new Map(found.map((row) => [row.at(-1), headOf(row.slice(0, -1) as HeadRow)]));
      return refs.map((_, index) => byPlace.get(index + 1));
    },

    async indexAsUntagged(ids) {
      write(`UPDATE ${tasks} SET tag = '' WHERE ${hasIds(tasks)} AND tag IS NULL`, [ids]);
    },

    async lockExpired(queue, limit) {
      const expired = await preparedRows<HeadRow>(
        `SELECT ${HEAD_COLUMNS} FROM ${tasks}
         WHERE ${IN_QUEUE} AND stage = ${LEASED} AND due <= ${nowSql("$3")}
         ORDER BY due, id LIMIT $4 FOR UPDATE SKIP LOCKED`,
        [queue.id, queue.generation, ownTime, limit],
      );
      return expired.map(headOf);
    },

    async lockFailed(queue, ids) {
      // The query names only the ids, so that the planner cannot choose to scan the queue's failed tasks instead.
      const found = await preparedRows<[...HeadRow, queueId: number, generation: number]>(
        `SELECT ${HEAD_COLUMNS}, queue_id, generation FROM ${tasks} WHERE id = ANY($1::bigint[]) ORDER BY id FOR UPDATE`,
        [ids],
      );
      return found
        .filter((row) => row.at(-2) === queue.id && row.at(-1) === queue.generation)
        .map((row) => headOf(row.slice(0, -2) as HeadRow))
        .filter(({ stage }) => stage === "failed");
    },

    async get(ref) {
      const [row] = await find<TaskRow>(TASK_COLUMNS, [ref], "");
      return row && taskOf(row);
    },

    find: async (refs) => (await find<SummaryRow>(SUMMARY_COLUMNS, refs, "")).map((row) => row && summaryOf(row)),

    async idsWithErrors(queue, kind, limit) {
      const latest =
        kind === "failed" ? `stage = ${FAILED} ORDER BY due DESC, id DESC` : `${IS_RETRYING} ORDER BY id DESC`;
      const sql = `SELECT to_json(array(SELECT id FROM ${tasks} WHERE ${IN_QUEUE} AND ${latest} LIMIT $3))`;
      const [[ids]] = (await rows(sql, [queue.id, queue.generation, limit])) as [[number[]]];
      return ids;
    },

    async lockByIds(ids) {
      const sql = `SELECT ${HEAD_COLUMNS} FROM ${tasks} WHERE id = ANY($1::bigint[]) ORDER BY id FOR UPDATE`;
      return (await preparedRows<HeadRow>(sql, [ids])).map(headOf);
    },

    async newestOfWorkflows(queue, withHeld, limit) {
      const found = await rows<HeadRow>(
        `SELECT ${HEAD_COLUMNS} FROM ${tasks}
         WHERE queue_id = ANY(ARRAY[$1::bigint]) AND ${IS_IN_WORKFLOW} AND ($2 OR stage <> ${HELD_FOR_FINISH})
         ORDER BY queue_id DESC, id DESC LIMIT $3`,
        [queue.id, withHeld, limit],
      );
      return found.map(headOf);
    },

    async carryOver(queue) {
      const [[bytes]] = (await rows(
        `WITH carried AS (
           UPDATE ${tasks} SET generation = $2::bigint + 1 WHERE ${IN_QUEUE} AND stage = ${HELD_FOR_FINISH} RETURNING name, size),
         named AS (
           UPDATE ${schema}.task_names SET generation = $2::bigint + 1
           WHERE queue_id = $1 AND name = ANY(array(SELECT name FROM carried)))
         SELECT coalesce(sum(size), 0) FROM carried`,
        [queue.id, queue.generation],
      )) as [[number]];
      return bytes;
    },

    async hasHttpTask(queue) {
      const sql = `SELECT 1 FROM ${tasks} WHERE ${IN_QUEUE} AND ${IS_HTTP_TASK} LIMIT 1`;
      return (await preparedRows(sql, [queue.id, queue.generation])).length > 0;
    },

    async oldestFailed(failedBy, limit) {
      const oldest = await rows<[string, string]>(
        `SELECT q.name, t.name FROM ${tasks} t
         JOIN ${schema}.task_queues q ON q.id = queue_id AND q.generation = t.generation
         WHERE stage = ${FAILED} AND ${IS_OUTSIDE_WORKFLOWS} AND due <= $1 ORDER BY due, t.id LIMIT $2`,
        [failedBy, limit],
      );
      return oldest.map(([queue, name]) => ({ queue, name }));
    },

    async reclaim(limit) {
      // The purge's row is locked, so that only one server at a time works on each purge.
      const [purge] = await rows<[number, number, number]>(
        `SELECT queue_id, generation, purged_at FROM ${schema}.pending_purges
         ORDER BY 1, 2 LIMIT 1 FOR UPDATE SKIP LOCKED`,
      );
      if (purge === undefined) return false;
      const deleteFrom = (table: string): string => `
        DELETE FROM ${table}
        WHERE ctid = ANY(array(SELECT ctid FROM ${table} WHERE ${IN_QUEUE} ORDER BY stage, due, id LIMIT $4))
        RETURNING id, name`;
      await rows(
        `WITH gone AS (${deleteFrom(tasks)}),
         gone_finished AS (${deleteFrom(`${schema}.finished_tasks`)}),
         ended AS (
           UPDATE ${schema}.task_names n SET ended_at = $3 FROM gone
           WHERE n.queue_id = $1 AND n.name = ANY(array(SELECT name FROM gone))
             AND n.name = gone.name AND task_id = gone.id)
         DELETE FROM ${schema}.pending_purges
         WHERE ${IN_QUEUE} AND NOT EXISTS (SELECT FROM gone) AND NOT EXISTS (SELECT FROM gone_finished)`,
        [...purge, limit],
      );
      return true;
    },
  };
}
