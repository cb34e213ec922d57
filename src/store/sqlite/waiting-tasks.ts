import type { Database, Statement } from "better-sqlite3";
import type { Generation } from "../../core/queues/queue.js";
import type { Task } from "../../core/tasks/task.js";
import { priorityOfCode, SUMMARY, SUMMARY_COLUMNS, stageCodes, type TaskRow, taskOf } from "../rows.js";
import type { TaskTable } from "../task-table.js";
import { SMALL_TASK_BYTES, WHOLE_PAYLOAD } from "./payloads.js";
import { sectionsOf, selectionsOf } from "./sections.js";
import { IN_IDS, IN_QUEUE } from "./task-lists.js";

type WaitingTaskQueries = Pick<TaskTable, "lockDue" | "firstOfTags" | "getFirst" | "nextDue" | "dueTags">;

/** Finds a tag's first waiting tasks that are due by a time. Its rows are their ids and due times. */
type Search = Statement<[object], unknown>;

/** The part of the task table that finds the tasks to lease. */
export function waitingTaskQueries(db: Database, now: () => number): WaitingTaskQueries {
  function firstWith(tag: string | undefined): Search {
    const selects = selectionsOf("waiting", tag).map((selection) => `SELECT id, due ${selection} AND due <= @dueBy`);
    return db.prepare(`${selects.join(" UNION ALL ")} ORDER BY due, id LIMIT +@limit`);
  }
  const [firstOfAll, firstUntagged, firstTagged] = [firstWith(undefined), firstWith(""), firstWith("any")];
  // One JSON text and one blob for all the rows are faster than the driver, which converts each value by itself.
  const smallByIds = db
    .prepare<[string], [rows: string, payloads: Buffer]>(`
      SELECT json_group_array(json_array(${SUMMARY_COLUMNS}, length(payload))), CAST(group_concat(payload, '') AS BLOB)
      FROM tasks WHERE ${IN_IDS} AND size <= ${SMALL_TASK_BYTES}`)
    .raw();
  const anyById = db
    .prepare<[number], TaskRow>(`SELECT ${SUMMARY_COLUMNS}, ${WHOLE_PAYLOAD} FROM tasks WHERE id = ?`)
    .raw();
  const nextDue = db
    .prepare<unknown[], number | null>(
      `SELECT min(due) FROM tasks INDEXED BY tasks_in_order WHERE ${IN_QUEUE} AND section = ? AND due > ?`,
    )
    .pluck();

  function searchFor(tag: string | undefined): Search {
    if (tag === undefined) return firstOfAll;
    return tag === "" ? firstUntagged : firstTagged;
  }

  function dueIds(queue: Generation, tag: string | undefined, limit: number): number[] {
    const search = searchFor(tag).pluck();
    const ids: number[] = [];
    for (const code of stageCodes(queue, "waiting")) {
      const values = { queueId: queue.id, generation: queue.generation, code, tag, dueBy: now() };
      ids.push(...(search.all({ ...values, limit: limit - ids.length }) as number[]));
    }
    return ids;
  }

  function smallTasks(ids: readonly number[]): Map<number, TaskRow> {
    const [json, payloads] = smallByIds.get(JSON.stringify(ids)) as [string, Buffer];
    const rows = new Map<number, TaskRow>();
    let end = 0;
    for (const row of JSON.parse(json)) {
      const start = end;
      end += row[SUMMARY.length];
      // The payload is copied, because a task that is held for long would otherwise keep all the others in memory.
      row[SUMMARY.length] = Buffer.from(payloads.subarray(start, end));
      rows.set(row[0], row);
    }
    return rows;
  }

  /** Large tasks are read one at a time, so that at most one is read in vain. */
  function getFirst(ids: readonly number[], maxBytes: number): Task[] {
    if (ids.length === 0) return [];
    const small = smallTasks(ids);
    const tasks: Task[] = [];
    let bytes = 0;
    for (const id of ids) {
      const row = small.get(id) ?? anyById.get(id);
      if (row === undefined) continue;
      const task = taskOf(row);
      bytes += task.size;
      if (bytes > maxBytes && tasks.length > 0) break;
      tasks.push(task);
    }
    return tasks;
  }

  return {
    lockDue: async ({ queue, tag, limit, maxBytes }) => getFirst(dueIds(queue, tag, limit), maxBytes),

    getFirst: async (ids, maxBytes) => getFirst(ids, maxBytes),

    async firstOfTags(queue, tags, limit) {
      const [queueId, generation, codes] = [queue.id, queue.generation, stageCodes(queue, "waiting")];
      return tags.map((tag) =>
        codes.flatMap((code) => {
          const values = { queueId, generation, code, tag, dueBy: Number.MAX_SAFE_INTEGER, limit };
          const found = searchFor(tag).raw().all(values) as [id: number, due: number][];
          return found.map(([id, due]) => ({ id, due, priority: priorityOfCode(code) }));
        }),
      );
    },

    async nextDue(queue, after) {
      const sections = sectionsOf(queue, "waiting");
      const times = sections.flatMap((section) => nextDue.get(queue.id, queue.generation, section, after) ?? []);
      return times.length > 0 ? Math.min(...times) : undefined;
    },

    dueTags: async (queue, tags) => tags.filter((tag) => dueIds(queue, tag, 1).length > 0),
  };
}
