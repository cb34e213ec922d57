import type { LeasedTask } from "../types.js";

// biome-ignore lint/suspicious/noConfusingVoidType: A handler may have no return statement.
type Returned<Result> = Result | void | PromiseLike<Result | void>;

/**
 * Handles one task. If the handler returns, the task is completed. If it throws, the error is recorded on the task, and
 * the task is retried. `PermanentTaskFailure` prevents the retry, and `RetryLater` postpones the task without failing
 * it. What the handler returns is the result of a kept task: a value to be sent as JSON, or a `Uint8Array`.
 *
 * `signal` is aborted if the task is cancelled, the lease is lost, the handler times out or a stopping worker's grace
 * period ends. The task is then not completed whatever the handler does, so it can safely stop early by returning.
 */
export type TaskHandler<Json = unknown, Result = unknown> = (
  task: LeasedTask<Json>,
  signal: AbortSignal,
) => Returned<Result>;

/**
 * Like `TaskHandler`, but for one or more tasks with the same tag. They succeed or fail together, except that
 * a task leaves its batch if the handler passes it to `deleteTask`, `failTask` or `rescheduleTask`. A task that has
 * failed before comes by itself on its last attempt, and after five failures.
 *
 * To give kept tasks their results, return an array with one item for each of `tasks`, in the same order.
 */
// A bare `Result` is allowed so that the type is `unknown` by default. A conditional type would make `Queue` invariant.
export type BatchHandler<Json = unknown, Result = unknown> = (
  tasks: LeasedTask<Json>[],
  signal: AbortSignal,
) => Returned<Result | readonly (Result | undefined)[]>;

export interface WorkOptions {
  /** How many calls of the handler may run at once. Default: 1. */
  readonly concurrency?: number;
  /**
   * The length of each lease. The worker extends the lease while the handler runs, so this is how long a task stays
   * leased after its worker dies. At most 7 days. Less than 0.1 counts as 0.1. If the event loop is blocked for more
   * than half of this, the worker takes longer leases for a while. Default: 60.
   */
  readonly leaseSeconds?: number;
  /** Take only the tasks with this tag. */
  readonly tag?: string;
  /**
   * The delay before a task's first retry. It roughly doubles with each further attempt. If neither this nor
   * `maxBackoffSeconds` is given, the task's or the queue's backoff applies. Default with `maxBackoffSeconds`: 0.1.
   */
  readonly minBackoffSeconds?: number;
  /** The longest delay before a retry. At most 7 days. Default with `minBackoffSeconds`: 3600. */
  readonly maxBackoffSeconds?: number;
  /**
   * How long one call of the handler may take. After that its signal is aborted, its attempt fails, and its slot goes
   * to the next task. At most 7 days. Default: no limit.
   */
  readonly handlerTimeoutSeconds?: number;
  /**
   * Whether a worker with quick handlers keeps about 20 ms of tasks in hand, so that it does not wait for the server
   * between them. A crash then costs those tasks an attempt, but never their last. Default: true.
   */
  readonly lookAhead?: boolean;
  /**
   * Called when a handler throws or times out, a lease is lost, a call to the server fails or the event loop is blocked
   * for too long. The worker keeps running. `task` is the task concerned, or the first one of a batch. Default: prints
   * the error and its stack to stderr.
   */
  readonly onError?: (error: Error, task?: LeasedTask) => void;
}

export interface WorkBatchesOptions extends WorkOptions {
  /** The largest number of tasks in one batch. At most 1000. Default: 100. */
  readonly maxTasks?: number;
}

export interface StopOptions {
  /**
   * How long the running handlers may go on. After that their signals are aborted, their tasks are released with no
   * attempt counted, and the call resolves within 2 more seconds. At most 7 days.
   */
  readonly graceSeconds?: number;
}

export interface Worker {
  /**
   * Stops taking tasks. Resolves when the running handlers have finished or timed out, and all other leased tasks have
   * been released with no attempt counted. Without `graceSeconds` it waits for the handlers however long they take, so
   * a handler must not await it. A further call can bring the end of the grace period forward.
   */
  stop(options?: StopOptions): Promise<void>;
}

/** Passes an error to the worker's `onError`, or prints it if there is none. Never throws. */
export type Report = (thrown: unknown, task?: LeasedTask) => void;
