import type { Database, Statement } from "better-sqlite3";
import { firstWithin, MIB } from "../../core/limits.js";
import { idOfGeneratedName, isGeneratedName } from "../../core/tasks/task-name.js";
import { rowParameters } from "../columns.js";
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
  SUMMARY_COLUMNS,
  type SummaryRow,
  statusOf,
  summaryOf,
  TASK,
  TASK_COLUMNS,
  type TaskRow,
  taskOf,
} from "../rows.js";
import type { FailedTask, TaskRef, TaskTable } from "../task-table.js";
import { largePayloads, WHOLE_PAYLOAD } from "./payloads.js";
import { selectionsOf } from "./sections.js";
import { IN_IDS, IN_QUEUE, listQueries } from "./task-lists.js";
import { waitingTaskQueries } from "./waiting-tasks.js";

/** Deleting a payload reads all its overflow pages, so one call of `reclaim` is limited in bytes as well as in rows. */
const RECLAIM_BYTES = 16 * MIB;

/** Opening the table and its indexes is a third of the cost of inserting one row, so rows share a statement. */
const ROWS_PER_INSERT = 16;

const idOfRow = ([id]: readonly [id: number, ...rest: unknown[]]): number => id;

export function taskTable(db: Database, now: () => number): TaskTable {
  const rows = <Row>(sql: string): Statement<unknown[], Row> => db.prepare<unknown[], Row>(sql).raw();
  const value = <Value>(sql: string): Statement<unknown[], Value> => db.prepare<unknown[], Value>(sql).pluck();

  const payloads = largePayloads(db);
  const insertionOf = (count: number): Statement =>
    db.prepare(`
      INSERT INTO tasks (queue_id, generation, holds_key, ${TASK_COLUMNS})
      VALUES ${Array(count).fill(`(?, ?, ?, ${rowParameters(TASK)})`)}`);
  const [insertOne, insertMany] = [insertionOf(1), insertionOf(ROWS_PER_INSERT)];
  const update = db.prepare(`
    UPDATE tasks SET (${STATUS_COLUMNS}) = (${rowParameters(STATUS)}), holds_key = holds_key AND ? WHERE id = ?`);
  // SQLite's searches do not need this mark, but those of PostgreSQL do if the store is copied there.
  const indexAsUntagged = db.prepare("UPDATE tasks SET tag = '' WHERE id = ? AND tag IS NULL");
  const remove = db.prepare(`DELETE FROM tasks WHERE ${IN_IDS}`);
  const idOfChosenName = value<number>("SELECT task_id FROM task_names WHERE queue_id = ? AND name = ?");
  // One JSON text for all the rows is faster than the driver, which converts each value by itself.
  const headsByIds = value<string>(`
    SELECT json_group_array(json_array(queue_id, generation, json_array(${HEAD_COLUMNS})))
    FROM tasks WHERE ${IN_IDS}`);
  const isAsked = `id = ? AND ${IN_QUEUE} AND name = ?`;
  const taskById = rows<TaskRow>(`SELECT ${SUMMARY_COLUMNS}, ${WHOLE_PAYLOAD} FROM tasks WHERE ${isAsked}`);
  const summaryById = rows<SummaryRow>(`SELECT ${SUMMARY_COLUMNS} FROM tasks WHERE ${isAsked}`);
  const headByKey = rows<HeadRow>(`
    SELECT ${HEAD_COLUMNS} FROM tasks INDEXED BY held_keys
    WHERE holds_key AND ${IN_QUEUE} AND namespace = ? AND dedup_key = ?`);
  const expired = rows<HeadRow>(`
    SELECT ${HEAD_COLUMNS} FROM tasks INDEXED BY tasks_in_order
    WHERE ${IN_QUEUE} AND section = ${LEASED} AND due <= ? ORDER BY due, id LIMIT +?`);
  const failedByIds = rows<HeadRow>(`
    SELECT ${HEAD_COLUMNS} FROM tasks NOT INDEXED
    WHERE ${IN_IDS} AND ${IN_QUEUE} AND stage = ${FAILED} ORDER BY id`);
  const idsWithErrors = {
    failed: value<number>(`
      SELECT id FROM tasks INDEXED BY tasks_in_order
      WHERE ${IN_QUEUE} AND section = ${FAILED} ORDER BY due DESC, id DESC LIMIT +?`),
    retrying: value<number>(`
      SELECT id FROM tasks INDEXED BY retrying_tasks WHERE ${IN_QUEUE} AND ${IS_RETRYING} ORDER BY id DESC LIMIT +?`),
  };
  const headsInOrder = rows<HeadRow>(`SELECT ${HEAD_COLUMNS} FROM tasks WHERE ${IN_IDS} ORDER BY id`);
  const ofWorkflows = rows<HeadRow>(`
    SELECT ${HEAD_COLUMNS} FROM tasks INDEXED BY tasks_of_workflows
    WHERE queue_id = ? AND ${IS_IN_WORKFLOW} AND (? OR stage <> ${HELD_FOR_FINISH}) ORDER BY id DESC LIMIT +?`);
  const carryTasks = rows<[name: string, size: number]>(`
    UPDATE tasks SET generation = generation + 1 WHERE ${IN_QUEUE} AND section = ${HELD_FOR_FINISH} RETURNING name, size`);
  const carryName = db.prepare("UPDATE task_names SET generation = generation + 1 WHERE queue_id = ? AND name = ?");
  const anyHttpTask = value<1>(
    `SELECT 1 FROM tasks INDEXED BY http_tasks WHERE ${IN_QUEUE} AND ${IS_HTTP_TASK} LIMIT 1`,
  );
  const oldestFailed = db.prepare<[number, number], FailedTask>(`
    SELECT task_queues.name AS queue, tasks.name
    FROM tasks INDEXED BY tasks_by_failure
    CROSS JOIN task_queues ON task_queues.id = queue_id AND task_queues.generation = tasks.generation
    WHERE stage = ${FAILED} AND ${IS_OUTSIDE_WORKFLOWS} AND due <= ? ORDER BY due, tasks.id LIMIT +?`);
  const firstPurge = rows<[queueId: number, generation: number, purgedAt: number]>(
    "SELECT * FROM pending_purges LIMIT 1",
  );
  const purgedTasks = rows<[id: number, name: string, size: number]>(
    `SELECT id, name, size FROM tasks WHERE ${IN_QUEUE} LIMIT +?`,
  );
  const purgedFinished = rows<[id: number, size: number]>(
    `SELECT id, kept_size FROM finished_tasks WHERE ${IN_QUEUE} LIMIT +?`,
  );
  const removeFinished = db.prepare(`DELETE FROM finished_tasks WHERE ${IN_IDS}`);
  const endPurgedName = db.prepare(
    "UPDATE task_names SET ended_at = ? WHERE queue_id = ? AND name = ? AND task_id = ?",
  );
  const finishPurge = db.prepare(`DELETE FROM pending_purges WHERE ${IN_QUEUE}`);

  function deleteFrom(deletion: Statement, ids: readonly number[]): void {
    deletion.run(JSON.stringify(ids));
    payloads.delete(ids);
  }

  function idOf({ queue, name }: TaskRef): number | null {
    return idOfGeneratedName(name) ?? idOfChosenName.get(queue.id, name) ?? null;
  }

  return {
    ...waitingTaskQueries(db, now),
    ...listQueries(db, now, {
      table: "tasks",
      columns: SUMMARY_COLUMNS,
      read: summaryOf,
      condition: "true",
      selections: selectionsOf,
    }),

    async insert(tasks) {
      for (let done = 0; done < tasks.length; ) {
        const count = tasks.length - done >= ROWS_PER_INSERT ? ROWS_PER_INSERT : 1;
        const values: unknown[] = [];
        for (const { queue, task } of tasks.slice(done, done + count)) {
          const holdsKey = task.dedupKey !== "" && task.stage === "waiting";
          values.push(queue.id, queue.generation, Number(holdsKey), ...rowOf(task, payloads.place(task)));
        }
        (count === 1 ? insertOne : insertMany).run(...values);
        done += count;
      }
    },

    async update(tasks) {
      for (const task of tasks) update.run(...statusOf(task), Number(task.stage === "waiting"), task.id);
    },

    delete: async (ids) => deleteFrom(remove, ids),

    async lock(refs) {
      const ids = refs.map(idOf);
      const rows: [queueId: number, generation: number, HeadRow][] = JSON.parse(
        headsByIds.get(JSON.stringify(ids)) as string,
      );
      const byId = new Map<number | null, (typeof rows)[number]>(rows.map((row) => [row[2][0], row]));
      return refs.map(({ queue, name }, index) => {
        const [queueId, generation, row] = byId.get(ids[index] ?? null) ?? [];
        const head = row && queueId === queue.id && generation === queue.generation ? headOf(row) : undefined;
        return head?.name === name ? head : undefined;
      });
    },

    async findByKeys(refs) {
      return refs.map(({ queue, namespace, dedupKey }) => {
        const row = headByKey.get(queue.id, queue.generation, namespace, dedupKey);
        return row && headOf(row);
      });
    },

    async indexAsUntagged(ids) {
      for (const id of ids) indexAsUntagged.run(id);
    },

    lockFailed: async (queue, ids) => failedByIds.all(JSON.stringify(ids), queue.id, queue.generation).map(headOf),

    lockExpired: async (queue, limit) => expired.all(queue.id, queue.generation, now(), limit).map(headOf),

    async get(ref) {
      const row = taskById.get(idOf(ref), ref.queue.id, ref.queue.generation, ref.name);
      return row && taskOf(row);
    },

    async find(refs) {
      return refs.map((ref) => {
        const row = summaryById.get(idOf(ref), ref.queue.id, ref.queue.generation, ref.name);
        return row && summaryOf(row);
      });
    },

    idsWithErrors: async (queue, kind, limit) => idsWithErrors[kind].all(queue.id, queue.generation, limit),

    lockByIds: async (ids) => headsInOrder.all(JSON.stringify(ids)).map(headOf),

    newestOfWorkflows: async (queue, withHeld, limit) => ofWorkflows.all(queue.id, Number(withHeld), limit).map(headOf),

    async carryOver(queue) {
      const carried = carryTasks.all(queue.id, queue.generation);
      for (const [name] of carried) if (!isGeneratedName(name)) carryName.run(queue.id, name);
      return carried.reduce((sum, [, size]) => sum + size, 0);
    },

    hasHttpTask: async (queue) => anyHttpTask.get(queue.id, queue.generation) !== undefined,

    oldestFailed: async (failedBy, limit) => oldestFailed.all(failedBy, limit),

    async reclaim(limit) {
      const purge = firstPurge.get();
      if (purge === undefined) return false;
      const [queueId, generation, purgedAt] = purge;
      const tasks = purgedTasks.all(queueId, generation, limit);
      if (tasks.length === 0) {
        const finished = firstWithin(purgedFinished.all(queueId, generation, limit), RECLAIM_BYTES, ([, size]) => size);
        if (finished.length === 0) finishPurge.run(queueId, generation);
        else deleteFrom(removeFinished, finished.map(idOfRow));
        return true;
      }
      const reclaimed = firstWithin(tasks, RECLAIM_BYTES, ([, , size]) => size);
      deleteFrom(remove, reclaimed.map(idOfRow));
      for (const [id, name] of reclaimed) if (!isGeneratedName(name)) endPurgedName.run(purgedAt, queueId, name, id);
      return true;
    },
  };
}
