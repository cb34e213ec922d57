import type { LeasedTask } from "../types.js";

/**
 * A return deletes the task, and a throw has it retried. `signal` is aborted if the lease is lost: the task is then
 * left to run again whatever the handler does, so it is safe to give up by returning.
 */
export type TaskHandler = (task: LeasedTask, signal: AbortSignal) => unknown;

/** As `TaskHandler`, for one or more tasks with the same tag. They succeed, fail or are lost together. */
export type BatchHandler = (tasks: LeasedTask[], signal: AbortSignal) => unknown;

export interface WorkOptions {
  /** How many calls of the handler may run at once. Default: 1. */
  readonly concurrency?: number;
  /** Extended while the handler runs, so it is how long a dead worker keeps a task. At most 7 days. Default: 60. */
  readonly leaseSeconds?: number;
  /** Take only the tasks with this tag. */
  readonly tag?: string;
  /** The wait after a task's first attempt throws. It about doubles with each attempt. Default: 0.1. */
  readonly minBackoffSeconds?: number;
  /** At most 7 days. Default: 3600. */
  readonly maxBackoffSeconds?: number;
  /**
   * Told of what a handler throws, of lost leases and of failed calls; the worker goes on. `task` is the one
   * concerned, or the first of them. Default: prints a line to stderr.
   */
  readonly onError?: (error: Error, task?: LeasedTask) => void;
}

export interface WorkBatchesOptions extends WorkOptions {
  /** The largest batch. At most 1000. Default: 100. */
  readonly maxTasks?: number;
}

export interface Worker {
  /** Takes no more tasks, and resolves when the running handlers have finished: so a handler must not await it. */
  stop(): Promise<void>;
}
