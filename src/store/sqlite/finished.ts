import type { Database, Statement } from "better-sqlite3";
import { idOfGeneratedName } from "../../core/tasks/task-name.js";
import { rowParameters } from "../columns.js";
import {
  ENDING,
  ENDING_COLUMNS,
  endingRowOf,
  FINISHED_COLUMNS,
  FINISHED_GENERATION,
  type FinishedRow,
  type FinishedTable,
  finishedOf,
  HAS_CHOSEN_NAME,
  KEPT_COLUMNS,
  type KeptRow,
  keptOf,
  OF_WORKFLOWS,
  UNCHANGED_COLUMNS,
  withWorkflowTasks,
} from "../finished-table.js";
import { CANCELLED, COMPLETED, hasStageAndTag } from "../rows.js";
import type { TaskRef } from "../task-table.js";
import { largePayloads } from "./payloads.js";
import { IN_IDS, IN_QUEUE, listQueries } from "./task-lists.js";

export function finishedTable(db: Database, now: () => number): FinishedTable {
  const rows = <Row>(sql: string): Statement<unknown[], Row> => db.prepare<unknown[], Row>(sql).raw();

  const payloads = largePayloads(db);
  const copy = db.prepare(`
    INSERT INTO finished_tasks (${UNCHANGED_COLUMNS}, ${ENDING_COLUMNS}, generation, payload, result)
    SELECT ${UNCHANGED_COLUMNS}, ${rowParameters(ENDING)}, ${FINISHED_GENERATION}, iif(?, payload, x''), ? FROM tasks WHERE id = ?`);
  const deleteLive = db.prepare(`DELETE FROM tasks WHERE ${IN_IDS}`);
  const isAsked = `queue_id = ? AND generation IN (?, ${OF_WORKFLOWS}) AND name = ? AND expires_at > ?`;
  const byId = rows<FinishedRow>(`SELECT ${FINISHED_COLUMNS} FROM finished_tasks WHERE id = ? AND ${isAsked}`);
  const byName = rows<FinishedRow>(`
    SELECT ${FINISHED_COLUMNS} FROM finished_tasks INDEXED BY finished_by_name
    WHERE ${HAS_CHOSEN_NAME} AND ${isAsked} ORDER BY id DESC`);
  const results = rows<[number, Uint8Array]>(`SELECT id, result FROM finished_tasks WHERE ${IN_IDS}`);
  const expired = rows<[...KeptRow, queue: string]>(`
    SELECT ${KEPT_COLUMNS}, (SELECT name FROM task_queues WHERE id = queue_id)
    FROM finished_tasks INDEXED BY finished_by_expiry
    WHERE expires_at <= ? AND generation >= 0 ORDER BY expires_at LIMIT +?`);
  const inStage = (code: number): string =>
    `SELECT ${KEPT_COLUMNS}, due FROM finished_tasks INDEXED BY finished_in_order WHERE ${IN_QUEUE} AND stage = ${code}`;
  const oldest = rows<KeptRow>(`${inStage(COMPLETED)} UNION ALL ${inStage(CANCELLED)} ORDER BY due, id LIMIT +?`);
  const remove = rows<KeptRow>(`DELETE FROM finished_tasks WHERE ${IN_IDS} RETURNING ${KEPT_COLUMNS}`);
  const totalBytes = rows<[number]>(`
    SELECT iif(EXISTS (SELECT 1 FROM finished_tasks), (SELECT sum(finished_bytes) FROM task_queues), 0)`);

  function rowOf({ queue, name }: TaskRef): FinishedRow | undefined {
    const [id, values] = [idOfGeneratedName(name), [queue.id, queue.generation, name, now()]];
    return id === undefined ? byName.get(...values) : byId.get(id, ...values);
  }

  return {
    ...withWorkflowTasks(
      listQueries(db, now, {
        table: "finished_tasks",
        columns: FINISHED_COLUMNS,
        read: finishedOf,
        condition: "expires_at > @now",
        selections: (stage, tag) => [
          `FROM finished_tasks INDEXED BY ${tag === undefined ? "finished_in_order" : "finished_by_tag"}
           WHERE queue_id = @queueId AND generation = @generation
             AND ${hasStageAndTag(stage, tag === undefined ? undefined : "@tag", "@code")}`,
        ],
      }),
    ),

    async add(tasks) {
      for (const kept of tasks) {
        copy.run(...endingRowOf(kept), Number(kept.keepsPayload), kept.result.bytes, kept.task.id);
      }
      deleteLive.run(JSON.stringify(tasks.map(({ task }) => task.id)));
      payloads.delete(tasks.filter(({ keepsPayload }) => !keepsPayload).map(({ task }) => task.id));
    },

    find: async (refs) => refs.map(rowOf).map((row) => row && finishedOf(row)),
    results: async (ids) => new Map(results.all(JSON.stringify(ids))),
    expired: async (limit) => expired.all(now(), limit).map((row) => ({ queue: row[5], ...keptOf(row) })),
    oldest: async ({ id, generation }, limit) => oldest.all(id, generation, id, generation, limit).map(keptOf),

    async delete(ids) {
      const deleted = remove.all(JSON.stringify(ids)).map(keptOf);
      payloads.delete(deleted.map(({ id }) => id));
      return deleted;
    },

    totalBytes: async () => (totalBytes.get() as [number])[0],
  };
}
