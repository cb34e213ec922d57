import type { FinishedTask, TaskResult } from "../core/tasks/ending.js";
import type { TaskHead } from "../core/tasks/task.js";
import { columnList, type RowOf } from "./columns.js";
import { IS_IN_WORKFLOW, STATUS, SUMMARY, statusOf, summaryOf, TASK, type TaskRow } from "./rows.js";
import { byPosition, type ListQuery, type TaskLists, type TaskRef } from "./task-table.js";

/** A task that has just finished, and what is to be kept of it. */
export interface TaskToKeep {
  /** Its stage is that of a finished task. */
  readonly task: TaskHead;
  readonly result: TaskResult;
  readonly keepsPayload: boolean;
  readonly expiresAt: number;
  /** What it counts against the limit on finished tasks. */
  readonly keptSize: number;
}

/** Identifies a kept task, and says how much room it takes. */
export interface KeptTask {
  readonly id: number;
  readonly name: string;
  readonly queueId: number;
  readonly generation: number;
  readonly keptSize: number;
}

/**
 * The tasks that are kept after they have finished. They have a table of their own, so that the indexes
 * of live tasks stay small. A task that has expired is no longer found, listed or counted.
 */
export interface FinishedTable extends TaskLists<FinishedTask> {
  /** Moves tasks here from the `TaskTable`. The transaction must have locked them there. */
  add(tasks: readonly TaskToKeep[]): Promise<void>;
  /** Returns the tasks' results by their ids. A task that has gone is left out. */
  results(ids: readonly number[]): Promise<Map<number, Uint8Array>>;
  /** Returns the tasks of all queues that have expired, the earliest first, each with the name of its queue. */
  expired(limit: number): Promise<(KeptTask & { readonly queue: string })[]>;
  /** Returns the tasks of a queue that finished first, without those of workflows. */
  oldest(queue: TaskRef["queue"], limit: number): Promise<KeptTask[]>;
  /** Deletes the tasks, and returns those that another transaction had not deleted already. */
  delete(ids: readonly number[]): Promise<KeptTask[]>;
  /** Returns the sum of all the queues' `finishedBytes`. */
  totalBytes(): Promise<number>;
}

// The rest of this file defines the table's rows, which are the same in every database.

/** The finished tasks of workflows have this in the place of a generation, so that no purge takes them. */
export const OF_WORKFLOWS = -1;

const RESULT_SUMMARY = [
  ["result_size", "integer"],
  ["result_error", "text"],
] as const;
const FINISHED = [...SUMMARY, ...RESULT_SUMMARY] as const;

/** The values that a task gets as it finishes. Those of its other columns come from its live row. */
export const ENDING = [...STATUS, ...RESULT_SUMMARY, ["expires_at", "bigint"], ["kept_size", "integer"]] as const;
const isInEnding = (name: string): boolean => ENDING.some(([column]) => column === name);
const UNCHANGED = SUMMARY.filter(([name]) => !isInEnding(name));

export const FINISHED_COLUMNS = columnList(FINISHED);
export const ENDING_COLUMNS = columnList(ENDING);
export const UNCHANGED_COLUMNS = `queue_id, ${columnList(UNCHANGED)}`;
/** The SQL for the generation that a live row gets as it finishes. */
export const FINISHED_GENERATION = `CASE WHEN ${IS_IN_WORKFLOW} THEN ${OF_WORKFLOWS} ELSE generation END`;
export const KEPT_COLUMNS = "id, name, queue_id, generation, kept_size";
export type FinishedRow = RowOf<typeof FINISHED>;
export type KeptRow = [id: number, name: string, queueId: number, generation: number, keptSize: number];

/** All the columns, for a copy of the store. */
export const WHOLE_FINISHED = [
  ...TASK,
  ...ENDING.slice(STATUS.length),
  ["queue_id", "bigint"],
  ["generation", "bigint"],
  ["result", "bytea"],
] as const;

/** The condition of the index `finished_by_name`. A generated name contains its task's id, and needs no index. */
export const HAS_CHOSEN_NAME = "substr(name, 1, 6) <> 'auto--'";

export function endingRowOf({ task, result, expiresAt, keptSize }: TaskToKeep): RowOf<typeof ENDING> {
  return [...statusOf(task), result.bytes.length, result.error, expiresAt, keptSize];
}

export function finishedOf(row: readonly unknown[]): FinishedTask {
  const [resultSize, resultError] = row.slice(SUMMARY.length) as RowOf<typeof RESULT_SUMMARY>;
  return Object.assign(summaryOf(row as TaskRow), { resultSize, resultError });
}

/** Makes queries that read one generation of a queue take in the tasks of workflows too. */
export function withWorkflowTasks<Lists extends Omit<TaskLists<FinishedTask>, "find">>(lists: Lists): Lists {
  const both = (query: ListQuery): ListQuery[] => [
    query,
    { ...query, queue: { ...query.queue, generation: OF_WORKFLOWS } },
  ];
  return {
    ...lists,

    async list(query) {
      const found = (await Promise.all(both(query).map(lists.list))).flat();
      return found.sort((a, b) => (query.descending ? byPosition(b, a) : byPosition(a, b))).slice(0, query.limit);
    },

    async count(query) {
      const [own = 0, ofWorkflows = 0] = await Promise.all(both(query).map(lists.count));
      return Math.min(own + ofWorkflows, query.limit);
    },
  };
}

export function keptOf([id, name, queueId, generation, keptSize]: readonly [...KeptRow, ...unknown[]]): KeptTask {
  return { id, name, queueId, generation, keptSize };
}
