import type { Generation } from "../core/queues/queue.js";
import type { Stage, Task, TaskHead, TaskSummary } from "../core/tasks/task.js";

export interface TaskRef {
  readonly queue: Generation;
  readonly name: string;
}

export interface NewTask {
  readonly queue: Generation;
  readonly task: Task;
}

export interface DueQuery {
  readonly queue: Generation;
  /** `undefined` matches every task. An empty string matches only tasks that have no tag. */
  readonly tag: string | undefined;
  readonly limit: number;
  /** The limit on the total size of the tasks. The first task is returned even if it is larger. */
  readonly maxBytes: number;
}

/** A position among the tasks of one stage, which are ordered by `due` and then by `id`. */
export interface Position {
  readonly due: number;
  readonly id: number;
}

export function byPosition(a: Position, b: Position): number {
  return a.due - b.due || a.id - b.id;
}

/** The positions before and after all tasks. */
export const FIRST_POSITION: Position = { due: -1, id: 0 };
export const LAST_POSITION: Position = { due: Number.MAX_SAFE_INTEGER, id: 0 };

/** Selects up to `limit` of a stage's tasks. */
export interface ListQuery {
  readonly queue: Generation;
  readonly stage: Stage;
  /** `undefined` matches every tag. An empty string matches only the tasks that have no tag. */
  readonly tag: string | undefined;
  /** The tasks lie between these two positions, and at neither of them. */
  readonly after: Position;
  readonly before: Position;
  /** If true, the tasks are taken from the end of the range, in reverse order. */
  readonly descending?: boolean;
  readonly withoutWorkflows?: boolean;
  readonly limit: number;
}

export interface KeyRef {
  readonly queue: Generation;
  readonly namespace: string;
  readonly dedupKey: string;
}

/** Where a waiting task stands among those of its tag. */
export interface TaskPlace extends Position {
  readonly priority: number;
}

export interface FailedTask {
  readonly queue: string;
  readonly name: string;
}

/** The ways to read a table of tasks. Within a queue and a stage, tasks are ordered by `due` and then by `id`. */
export interface TaskLists<Listed extends TaskSummary> {
  /** Returns one result for each ref, in order. */
  find(refs: readonly TaskRef[]): Promise<(Listed | undefined)[]>;
  /** Returns the tasks that still exist, in any order. */
  getByIds(ids: readonly number[]): Promise<Listed[]>;
  list(query: ListQuery): Promise<Listed[]>;
  /** Returns how many tasks `list` would return. */
  count(query: ListQuery): Promise<number>;
  /** Returns the first `maxBytes` of each task's payload, by the task's id. A task that has gone is left out. */
  payloads(ids: readonly number[], maxBytes: number): Promise<Map<number, Uint8Array>>;
}

/** The live and the failed tasks. */
export interface TaskTable extends TaskLists<TaskSummary> {
  /** A waiting task that has a dedup key holds it from now until it first leaves that stage. */
  insert(tasks: readonly NewTask[]): Promise<void>;
  /** Stores the status of tasks that this transaction has locked. Each task may appear only once. */
  update(tasks: readonly TaskHead[]): Promise<void>;
  delete(ids: readonly number[]): Promise<void>;
  /** Locks the tasks, and returns one result for each ref, in order. Waits if another transaction has locked one. */
  lock(refs: readonly TaskRef[]): Promise<(TaskHead | undefined)[]>;
  /**
   * Returns the task that holds each key, in order, and locks those tasks if `locks` is true. No other transaction can
   * take one of the keys until this one ends.
   */
  findByKeys(refs: readonly KeyRef[], locks: boolean): Promise<(TaskHead | undefined)[]>;
  /**
   * Locks and returns the first waiting tasks that are due, those of the highest priority first. Skips tasks that
   * another transaction has locked.
   */
  lockDue(query: DueQuery): Promise<Task[]>;
  /** Returns, for each tag, its first `limit` waiting tasks of each priority, in any order. They need not be due. */
  firstOfTags(queue: Generation, tags: readonly string[], limit: number): Promise<TaskPlace[][]>;
  /** Makes `firstOfTags` find these untagged push tasks, which are otherwise left out of the index of tags. */
  indexAsUntagged(ids: readonly number[]): Promise<void>;
  /** Returns the tasks in the order of `ids`, as many as fit in `maxBytes`, and the first even if it does not. */
  getFirst(ids: readonly number[], maxBytes: number): Promise<Task[]>;
  /** Locks and returns those of the tasks that are failed tasks of the queue, in ascending order of their ids. */
  lockFailed(queue: Generation, ids: readonly number[]): Promise<TaskHead[]>;
  /** Locks and returns the tasks that still exist, in ascending order of their ids. */
  lockByIds(ids: readonly number[]): Promise<TaskHead[]>;
  /** Returns the newest tasks of workflows in a queue that the transaction has to itself. */
  newestOfWorkflows(queue: Generation, withHeldForFinish: boolean, limit: number): Promise<TaskHead[]>;
  /** Moves the blocked `on_finish` tasks of such a queue, with their names, to its next generation. Returns their size. */
  carryOver(queue: Generation): Promise<number>;
  /** Locks and returns the first tasks whose leases have expired. Skips tasks that another transaction has locked. */
  lockExpired(queue: Generation, limit: number): Promise<TaskHead[]>;
  get(ref: TaskRef): Promise<Task | undefined>;
  /** Returns the ids of the queue's latest failed tasks, or of its latest live tasks that have had a failed attempt. */
  idsWithErrors(queue: Generation, kind: "failed" | "retrying", limit: number): Promise<number[]>;
  /** Returns the earliest `due` that is later than `after`, among the queue's waiting tasks. */
  nextDue(queue: Generation, after: number): Promise<number | undefined>;
  /** Returns whether any of the queue's tasks, at any stage, has a full URL as its target. */
  hasHttpTask(queue: Generation): Promise<boolean>;
  /** Returns the tags in `tags` that have at least one due task. */
  dueTags(queue: Generation, tags: readonly string[]): Promise<string[]>;
  /** Returns the tasks of all queues that failed at or before `failedBy`, oldest first, without those of workflows. */
  oldestFailed(failedBy: number, limit: number): Promise<FailedTask[]>;
  /**
   * Deletes up to `limit` rows of live or finished tasks that a purge left behind, and records that the names of the live
   * ones ended at the time of the purge. Resolves to true if there may be more rows to delete.
   */
  reclaim(limit: number): Promise<boolean>;
}
