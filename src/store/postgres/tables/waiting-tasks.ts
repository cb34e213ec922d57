import type { Generation } from "../../../core/queues/queue.js";
import type { Stage } from "../../../core/tasks/task.js";
import { hasStageAndTag, priorityOfCode, stageCodes, TASK_COLUMNS, type TaskRow, taskOf } from "../../rows.js";
import type { TaskPlace, TaskTable } from "../../task-table.js";
import { nowSql, type Session } from "../session.js";

type WaitingTaskQueries = Pick<TaskTable, "lockDue" | "firstOfTags" | "getFirst" | "nextDue" | "dueTags">;

/** Returns the clauses that keep the first rows of `source`, in `order`, whose sizes add up to at most `maxBytes`. */
function fitting(source: string, order: string, maxBytes: string): string {
  return `
    FROM (SELECT *, sum(size) OVER (ORDER BY ${order} ROWS UNBOUNDED PRECEDING) AS total FROM ${source}) AS summed
    WHERE total <= ${maxBytes} OR total = size`;
}

/** The part of the task table that finds the tasks to lease. */
export function waitingTaskQueries({ schema, ownTime, preparedRows }: Session): WaitingTaskQueries {
  const tasks = `${schema}.tasks`;
  const firstOfAskedTag = (columnList: string, limit: string) => (code: string) =>
    `SELECT ${columnList} FROM ${tasks} WHERE ${IN_QUEUE} AND ${hasStageAndTag("waiting", "asked", code)}
     ORDER BY due, id LIMIT ${limit}`;

  return {
    async lockDue({ queue, tag, limit, maxBytes }) {
      const due = (columnList: string, most: string, lock: string): string => {
        const withCode = (code: string): string => `
          SELECT ${columnList} FROM ${tasks}
          WHERE ${IN_QUEUE} AND ${withTag("waiting", tag, "$5", code)} AND due <= ${nowSql("$3")}
          ORDER BY due, id LIMIT $4 ${lock}`;
        return `(SELECT * FROM (${forEachCode(queue, "waiting", withCode)}) AS due_tasks LIMIT ${most})`;
      };
      const lockFirst = (most: string): string => due(TASK_COLUMNS, most, "FOR UPDATE SKIP LOCKED");
      const values = [queue.id, queue.generation, ownTime, limit, ...tagValue(tag)];
      if (limit === 1) return (await preparedRows<TaskRow>(lockFirst("1"), values)).map(taskOf);

      const order = queue.priorities.length === 1 ? "due, id" : "priority DESC, due, id";
      const cut = (source: string): string => fitting(source, order, `$${values.length + 1}`);
      // The tasks that fit are counted before any is locked, so that the rest stay free for other servers. Skipping
      // locked tasks may lead to larger ones, so the result is cut again. Without MATERIALIZED, the planner may run the
      // locking scan more than once, and lock more rows than the limit.
      const count = `(SELECT count(*) ${cut(`${due("id, due, priority, size", "$4", "")} AS first`)})`;
      const sql = `WITH locked AS MATERIALIZED ${lockFirst(count)}
                   SELECT ${TASK_COLUMNS} ${cut("locked")} ORDER BY ${order}`;
      return (await preparedRows<TaskRow>(sql, [...values, maxBytes])).map(taskOf);
    },

    async firstOfTags(queue, tags, limit) {
      const found = await preparedRows<[place: number, id: number, due: number, code: number]>(
        `SELECT place, first.* FROM unnest($3::text[]) WITH ORDINALITY AS tags (asked, place),
         LATERAL (${forEachCode(queue, "waiting", firstOfAskedTag("id, due, stage", "$4"))}) AS first`,
        [queue.id, queue.generation, tags, limit],
      );
      const places = tags.map((): TaskPlace[] => []);
      for (const [place, id, due, code] of found) places[place - 1]?.push({ id, due, priority: priorityOfCode(code) });
      return places;
    },

    async getFirst(ids, maxBytes) {
      const asked = `unnest($1::bigint[]) WITH ORDINALITY AS ids (asked, place),
                     LATERAL (SELECT ${TASK_COLUMNS} ${fromIds(tasks, "ARRAY[asked]")} LIMIT 1) AS found`;
      const sql = `SELECT ${TASK_COLUMNS} ${fitting(asked, "place", "$2")} ORDER BY place`;
      return (await preparedRows<TaskRow>(sql, [ids, maxBytes])).map(taskOf);
    },

    async nextDue(queue, after) {
      const withCode = (code: string): string =>
        `SELECT due FROM ${tasks} WHERE ${IN_QUEUE} AND stage = ${code} AND due > $3 ORDER BY due LIMIT 1`;
      const sql = `SELECT min(due) FROM (${forEachCode(queue, "waiting", withCode)}) AS first`;
      return (await preparedRows<[number | null]>(sql, [queue.id, queue.generation, after]))[0]?.[0] ?? undefined;
    },

    async dueTags(queue, tags) {
      const due = await preparedRows<[string]>(
        `SELECT asked FROM unnest($3::text[]) AS asked
         WHERE (SELECT min(due) FROM (${forEachCode(queue, "waiting", firstOfAskedTag("due", "1"))}) AS first)
           <= ${nowSql("$4")}`,
        [queue.id, queue.generation, tags, ownTime],
      );
      return due.flat();
    },
  };
}

// These are the pieces of SQL with which the statements on tasks select a queue, a stage and a tag.

export const IN_QUEUE = "queue_id = $1 AND generation = $2";

// A search by id must be ordered by id. If the table was nearly empty at its last vacuum, the planner may otherwise look
// for each id by reading the whole of another index that has the ids in its last column.

/** Returns the clauses that select the rows with the ids in the array `ids`. */
export function fromIds(table: string, ids: string): string {
  return `FROM ${table} WHERE id = ANY(${ids}) ORDER BY id`;
}

/** Returns the condition of an update or a delete of the rows with the ids in `$1`. No other transaction may change them. */
export function hasIds(table: string): string {
  return `ctid = ANY(array(SELECT ctid ${fromIds(table, "$1::bigint[]")}))`;
}

export function withTag(stage: Stage, tag: string | undefined, parameter: string, code: string): string {
  return hasStageAndTag(stage, tag === undefined ? undefined : parameter, code);
}

/** Returns the value of a statement's last parameter, which the statement has only if it selects by tag. */
export function tagValue(tag: string | undefined): string[] {
  return tag === undefined ? [] : [tag];
}

/**
 * Returns a query that runs `withCode` for each code that the queue's tasks may have at a stage. The rows of the
 * highest priority come first, and those of a lower one are not read, or locked, until they are needed.
 */
export function forEachCode(queue: Generation, stage: Stage, withCode: (code: string) => string): string {
  const codes = stageCodes(queue, stage);
  if (codes.length === 1) return withCode(String(codes[0]));
  return `SELECT found.* FROM unnest('{${codes}}'::smallint[]) AS code, LATERAL (${withCode("code")}) AS found`;
}
