import type { SavedProgress } from "./result-types.js";
import type { CallOptions, Payload } from "./task-types.js";
import type { Workflow, WorkflowResult } from "./workflows/types.js";

// The types of a leased task, and of the calls that take, change and end its lease.

export interface LeaseOptions extends CallOptions {
  /** The largest number of tasks to lease. At most 1000. Default: 1. */
  readonly maxTasks?: number;
  /** How long the leases last. At most 7 days. Default: 60. */
  readonly leaseSeconds?: number;
  /** How long to wait for a task if none is due. At most 60. Default: 0. */
  readonly waitSeconds?: number;
  readonly tag?: string;
  /** If true and `tag` is not set, leases only tasks that have the same tag as the task that would go next. */
  readonly groupByTag?: boolean;
}

export interface ModifyLeaseOptions extends CallOptions {
  /** Set this when you release a task (with 0 seconds) that you never started, so that no attempt is counted. */
  readonly unused?: boolean;
  /** Replaces the task's progress: a value to be sent as JSON, or a `Uint8Array`. At most 4 KiB. */
  readonly progress?: unknown;
}

export interface DeleteTaskOptions<Result = unknown> extends CallOptions {
  /** The result of a leased task: a value to be sent as JSON, or a `Uint8Array`. It is stored if the task is kept. */
  readonly result?: Result;
}

/** Identifies a lease. These two fields are enough to change the lease or delete its task, even in another process. */
export interface Lease {
  readonly name: string;
  readonly leaseToken: string;
}

/**
 * A task's name, or a leased task. A name deletes the task in any state. A leased task brings its token, so the call
 * has no effect if another worker has leased it since.
 */
export type TaskOrName = string | { readonly name: string; readonly leaseToken?: string };

export interface FailTaskOptions extends CallOptions {
  /** What went wrong: a text, or whatever was thrown. An error is kept as its message and its stack, up to 4 KiB. */
  readonly error?: unknown;
  /** The wait before the retry. Default: the backoff of the task, or of its queue. */
  readonly retryAfterSeconds?: number;
  /** If true, the task fails for good, whatever retries it has left. */
  readonly permanent?: boolean;
}

/** What became of a task after a failure. Both fields are `undefined` if the server's response was lost. */
export interface FailTaskResult {
  readonly state: "scheduled" | "due" | "failed" | undefined;
  /** When the task is due again. `undefined` if it has failed for good. */
  readonly eta: Date | undefined;
}

export interface LeasedTask<Json = unknown> extends Lease, Payload<Json>, SavedProgress {
  readonly queue: string;
  readonly tag: string;
  readonly priority: number;
  readonly namespace: string;
  /** The number of this attempt, starting at 1. */
  readonly attempt: number;
  /** Whether the task has no retry left if this attempt fails. */
  readonly isLastAttempt: boolean;
  /**
   * Whether the task's leases keep running out, so that it may be what kills its workers. A worker runs such a task
   * with no other in its process.
   */
  readonly runAlone: boolean;
  /** When the lease ends. This field is not updated: `modifyLease` returns the new time. */
  readonly leaseExpires: Date;
  readonly metadata: Readonly<Record<string, string>>;
  /** Whether the task will be kept when it ends, so that its result is stored. */
  readonly isKept: boolean;
  /**
   * In a worker's handler, saves progress for those who wait and for later attempts: a value to be sent as JSON, or a
   * `Uint8Array`. It is sent at once, then at most once a second, and before the attempt ends. Throws above 4 KiB.
   */
  setProgress(progress: unknown): void;
  /** The task's workflow. It is `undefined` for a task that has none, so test it if a queue has both kinds of task. */
  readonly workflow: Workflow;
  /** The task's key in its workflow. Empty for `onFinish`, and for a task that has no workflow. */
  readonly workflowKey: string;
  /** Works like `workflow.results`, for the tasks in this task's `after`, or for all of them if this is `onFinish`. */
  results(options?: CallOptions): Promise<Map<string, WorkflowResult>>;
}
