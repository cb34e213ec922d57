import { idOfGeneratedName } from "../../../core/tasks/task-name.js";
import { arrayParameters, arraysOf } from "../../columns.js";
import {
  FAILED,
  HEAD_COLUMNS,
  type HeadRow,
  headOf,
  IS_HTTP_TASK,
  IS_RETRYING,
  LEASED,
  PROGRESS,
  PROGRESS_COLUMNS,
  progressOf,
  rowOf,
  SUMMARY,
  SUMMARY_COLUMNS,
  type SummaryRow,
  summaryOf,
  TASK_COLUMNS,
  type TaskRow,
  taskOf,
  WAITING,
} from "../../rows.js";
import type { ListQuery, TaskRef, TaskTable } from "../../task-table.js";
import { nowSql, type Session } from "../session.js";
import { lockSql } from "../transaction/advisory-locks.js";
import { forEachCode, IN_QUEUE, tagValue, waitingTaskQueries, withTag } from "./waiting-tasks.js";

const SUMMARY_ARRAYS = arrayParameters(SUMMARY, 6);

/**
 * Picks a task's new values from the parameters of `update`. Texts are sent as a JSON array, because PostgreSQL finds
 * an element of a text array only by going through all those before it.
 */
const PROGRESS_AT_PLACE = PROGRESS.map(([, type], at) =>
  type === "text" ? `$${at + 2}::jsonb ->> (place - 1)` : `($${at + 2}::${type}[])[place]`,
).join(", ");

/** `onDeadRows` is told how many rows an update or a delete leaves for a vacuum to remove. */
export function taskTable(session: Session, onDeadRows: (count: number) => void): TaskTable {
  const { schema, ownTime, rows, preparedRows, write } = session;
  const tasks = `${schema}.tasks`;

  /** Returns the row of each ref's task, in order. The last two columns of a row are its queue id and generation. */
  async function find<Row extends HeadRow | TaskRow>(
    columnList: string,
    refs: readonly TaskRef[],
    lock: string,
  ): Promise<(Row | undefined)[]> {
    const ids = refs.flatMap(({ name }) => idOfGeneratedName(name) ?? []);
    const chosen = refs
      .filter(({ name }) => idOfGeneratedName(name) === undefined)
      .map(({ queue, name }) => [queue.id, name]);
    const found = await preparedRows<Row>(
      `SELECT ${columnList}, queue_id, generation FROM ${tasks}
       WHERE id = ANY($1::bigint[] || array(
         SELECT (SELECT task_id FROM ${schema}.task_names WHERE queue_id = asked.queue_id AND name = asked.name)
         FROM unnest($2::bigint[], $3::text[]) AS asked (queue_id, name)))
       ORDER BY id ${lock}`,
      [ids, ...arraysOf(2, chosen)],
    );
    const byKey = new Map(found.map((row) => [`${row.at(-2)}/${row.at(-1)}/${row[1]}`, row]));
    return refs.map(({ queue, name }) => byKey.get(`${queue.id}/${queue.generation}/${name}`));
  }

  /**
   * Returns a query for the tasks of a listing, and its values. With several priorities it needs sorting and cutting.
   */
  function rangeOf(query: ListQuery, columnList: string): [string, unknown[]] {
    const { queue, stage, tag, after, before, limit } = query;
    const withCode = (code: string): string => `
      SELECT ${columnList} FROM ${tasks}
      WHERE ${IN_QUEUE} AND ${withTag(stage, tag, "$8", code)} AND (due, id) > ($3, $4) AND (due, id) < ($5, $6)
      ORDER BY ${orderOf(query)} LIMIT $7`;
    const values = [queue.id, queue.generation, after.due, after.id, before.due, before.id, limit, ...tagValue(tag)];
    return [forEachCode(queue, stage, withCode), values];
  }

  return {
    ...waitingTaskQueries(session),

    async insert(added) {
      const taskRows = added.map(({ task }) => rowOf(task));
      // The payloads are sent as one binary value, because the driver would encode an array of them as hex text.
      const payloads = added.map(({ task }) => task.payload);
      let end = 1;
      const places = added.map(({ queue, task: { payload } }) => {
        end += payload.length;
        return [end - payload.length, payload.length, queue.id, queue.generation];
      });
      write(
        `INSERT INTO ${tasks} (queue_id, generation, holds_key, ${TASK_COLUMNS})
         SELECT queue_id, generation, dedup_key IS NOT NULL, ${SUMMARY_COLUMNS},
                substring($1::bytea FROM start FOR length)
         FROM unnest($2::integer[], $3::integer[], $4::bigint[], $5::bigint[], ${SUMMARY_ARRAYS})
           AS added (start, length, queue_id, generation, ${SUMMARY_COLUMNS})`,
        [Buffer.concat(payloads), ...arraysOf(4, places), ...arraysOf(SUMMARY.length, taskRows)],
      );
    },

    async update(changed) {
      onDeadRows(changed.length);
      // A join with the arrays would compare every task with every other when the table's statistics are out of date.
      // Instead, each row finds its place in the sorted ids by a binary search.
      const inOrder = changed.toSorted((a, b) => a.id - b.id);
      const arrays = arraysOf(PROGRESS.length, inOrder.map(progressOf));
      write(
        `UPDATE ${tasks} SET (${PROGRESS_COLUMNS}, holds_key) = (
           SELECT ${PROGRESS_AT_PLACE}, holds_key AND ($2::smallint[])[place] <= ${WAITING}
           FROM width_bucket(id, $1::bigint[]) AS place)
         WHERE id = ANY($1)`,
        [
          inOrder.map((task) => task.id),
          ...PROGRESS.map(([, type], at) => (type === "text" ? JSON.stringify(arrays[at]) : arrays[at])),
        ],
      );
    },

    async delete(ids) {
      onDeadRows(ids.length);
      write(`DELETE FROM ${tasks} WHERE id = ANY($1::bigint[])`, [ids]);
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
      write(`UPDATE ${tasks} SET tag = '' WHERE id = ANY($1::bigint[]) AND tag IS NULL`, [ids]);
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

    async list(query) {
      const [range, values] = rangeOf(query, SUMMARY_COLUMNS);
      const sql = `SELECT * FROM (${range}) AS listed ORDER BY ${orderOf(query)} LIMIT $7`;
      return (await rows<SummaryRow>(sql, values)).map(summaryOf);
    },

    async count(query) {
      const [range, values] = rangeOf(query, "id");
      const sql = `SELECT least(count(*), $7) FROM (${range}) AS counted`;
      const [[count]] = (await rows(sql, values)) as [[number]];
      return count;
    },

    async idsWithErrors(queue, kind, limit) {
      const latest =
        kind === "failed" ? `stage = ${FAILED} ORDER BY due DESC, id DESC` : `${IS_RETRYING} ORDER BY id DESC`;
      const sql = `SELECT to_json(array(SELECT id FROM ${tasks} WHERE ${IN_QUEUE} AND ${latest} LIMIT $3))`;
      const [[ids]] = (await rows(sql, [queue.id, queue.generation, limit])) as [[number[]]];
      return ids;
    },

    async getByIds(ids) {
      const sql = `SELECT ${SUMMARY_COLUMNS} FROM ${tasks} WHERE id = ANY($1::bigint[])`;
      return (await rows<SummaryRow>(sql, [ids])).map(summaryOf);
    },

    async payloads(ids, maxBytes) {
      const sql = `SELECT id, substring(payload FROM 1 FOR $2) FROM ${tasks} WHERE id = ANY($1::bigint[])`;
      return new Map(await rows<[number, Uint8Array]>(sql, [ids, maxBytes]));
    },

    async hasHttpTask(queue) {
      const sql = `SELECT 1 FROM ${tasks} WHERE ${IN_QUEUE} AND ${IS_HTTP_TASK} LIMIT 1`;
      return (await preparedRows(sql, [queue.id, queue.generation])).length > 0;
    },

    async oldestFailed(failedBy, limit) {
      const oldest = await rows<[string, string]>(
        `SELECT q.name, t.name FROM ${tasks} t
         JOIN ${schema}.task_queues q ON q.id = queue_id AND q.generation = t.generation
         WHERE stage = ${FAILED} AND due <= $1 ORDER BY due, t.id LIMIT $2`,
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
      await rows(
        `WITH gone AS (
           DELETE FROM ${tasks}
           WHERE id = ANY(array(SELECT id FROM ${tasks} WHERE ${IN_QUEUE} ORDER BY stage, due, id LIMIT $4))
           RETURNING id, name),
         ended AS (
           UPDATE ${schema}.task_names n SET ended_at = $3 FROM gone
           WHERE n.queue_id = $1 AND n.name = ANY(array(SELECT name FROM gone))
             AND n.name = gone.name AND task_id = gone.id)
         DELETE FROM ${schema}.pending_purges WHERE ${IN_QUEUE} AND NOT EXISTS (SELECT 1 FROM gone)`,
        [...purge, limit],
      );
      return true;
    },
  };
}

function orderOf({ descending }: ListQuery): string {
  return descending ? "due DESC, id DESC" : "due, id";
}
