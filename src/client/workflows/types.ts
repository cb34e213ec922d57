import type { TaskResult } from "../result-types.js";
import type { CallOptions, TaskSpec, TaskState, TaskSummary } from "../task-types.js";

// The types of the calls on workflows.

export interface OnFinishSpec extends Omit<TaskSpec, "dedupKey" | "onDuplicate"> {
  /** Default: `default`. */
  readonly queue?: string;
}

export interface WorkflowTaskSpec extends OnFinishSpec {
  /** Names the task within its workflow: 1 to 500 letters, digits, hyphens or underscores. */
  readonly key: string;
  /**
   * The keys of up to 10,000 earlier tasks. The task is blocked until they have all completed, and is skipped if one of
   * them ends in another way. Its `countdownSeconds` begin when it is released.
   */
  readonly after?: readonly string[];
  /** If true, the task is never skipped: it is released once those in `after` have ended in any way. */
  readonly always?: boolean;
}

export interface WorkflowSpec {
  /** A name that no stored workflow has, in the form of a task's name. Default: a generated name. */
  readonly name?: string;
  /** At most 1,000,000. */
  readonly tasks?: readonly WorkflowTaskSpec[];
  /** The task that is released when the workflow finishes, in whatever way. */
  readonly onFinish?: OnFinishSpec;
  /** If true, the workflow does not finish until `add` closes it. Its tasks run meanwhile. */
  readonly open?: boolean;
  /** How long the workflow and its tasks are kept after `onFinish` has ended, up to a year. Default: 7 days. */
  readonly keepSeconds?: number;
}

export interface AddTasksOptions extends CallOptions {
  /** If true, lets an open workflow finish once these tasks have been added. */
  readonly close?: boolean;
}

/** A handle on one workflow. It holds only the name, so it is as good in any other process. */
export interface Workflow {
  readonly name: string;
  get(options?: CallOptions): Promise<WorkflowInfo>;
  /**
   * Resolves once the workflow has finished in any way, even if that was before the call or the server restarts
   * meanwhile. It does not wait for `onFinish` to run. Without `timeoutSeconds`, there is no limit.
   */
  wait(options?: CallOptions): Promise<WorkflowInfo>;
  /**
   * Adds any number of tasks to a workflow that has not finished. A task whose key the workflow has already is ignored,
   * so the call is safe to repeat. A long list takes several requests, and an error says how many tasks were added.
   */
  add(tasks: readonly WorkflowTaskSpec[], options?: AddTasksOptions): Promise<WorkflowInfo>;
  /** Returns one page of the tasks, in the order in which they were added, without payloads and without `onFinish`. */
  tasks(options?: WorkflowTasksOptions): Promise<WorkflowTaskPage>;
  /**
   * Returns the results of the completed tasks by their keys, in the order in which the tasks were added. Rejects with
   * `RESULT_LOST` if any of them was lost, or if the workflow is not stored.
   */
  results(options?: WorkflowResultsOptions): Promise<Map<string, WorkflowResult>>;
  /** Cancels the live tasks, and releases `onFinish`. A large workflow may still be `running` when this resolves. */
  cancel(options?: CallOptions): Promise<WorkflowInfo>;
  /**
   * Retries the failed tasks, and blocks again those that were skipped because of them. The workflow runs again, and
   * `onFinish` runs once more at its new end. If only `onFinish` has failed, only that is retried.
   */
  retry(options?: CallOptions): Promise<WorkflowInfo>;
}

export type WorkflowState = "running" | "completed" | "failed" | "cancelled";

/** Where a workflow stands. The counts leave `onFinish` out. */
export interface WorkflowInfo {
  readonly name: string;
  readonly state: WorkflowState;
  /** The number of its tasks. Those that the four counts below leave over are live. */
  readonly total: number;
  readonly completed: number;
  readonly failed: number;
  readonly cancelled: number;
  readonly skipped: number;
  readonly open: boolean;
  readonly created: Date;
  /** `undefined` while it is running. */
  readonly finishedAt: Date | undefined;
  readonly keepSeconds: number;
  /** The task that runs at the next finish, or that the latest has released. `due` stands for scheduled and leased too. */
  readonly onFinish: Pick<TaskSummary, "queue" | "name" | "state"> | undefined;
}

export interface ListWorkflowsOptions extends CallOptions {
  /** Default: every state. */
  readonly state?: WorkflowState;
  /** The largest number of workflows on a page. At most 1000. Default: 100. */
  readonly pageSize?: number;
  readonly pageToken?: string;
}

export interface WorkflowPage {
  readonly workflows: WorkflowInfo[];
  /** Pass this as `pageToken` to get the next page. It is empty on the last page, and only then can a page be empty. */
  readonly nextPageToken: string;
}

export interface WorkflowResultsOptions extends CallOptions {
  /** Selects the tasks in the `after` of the task with this key. Default, or if it is empty: all the tasks. */
  readonly before?: string;
}

export interface WorkflowTasksOptions extends WorkflowResultsOptions {
  /** Default: every state. */
  readonly state?: TaskState;
  /** Gives each task its `result`. */
  readonly results?: boolean;
  /** Gives each task its `after`. */
  readonly afterKeys?: boolean;
  /** The largest number of tasks on a page. At most 1000. Default: 100. */
  readonly pageSize?: number;
  readonly pageToken?: string;
}

type SeenByAll = "workflow" | "workflowKey" | "state" | "waitingReason" | "resultSize" | "resultError";

/** A task in a workflow's listing. Its optional fields are shown only to a user of the task's own queue. */
export interface WorkflowTask extends Pick<TaskSummary, SeenByAll>, Partial<Omit<TaskSummary, SeenByAll>> {
  /** The keys that it comes after. Empty unless the listing asked for `afterKeys`. */
  readonly after: readonly string[];
  /** The bytes of its result. Empty unless the listing asked for `results`. Reading this throws if the result was lost. */
  readonly result: Uint8Array;
  /** Returns `result` parsed as JSON, or `undefined` if it is empty. It is not checked against `T`. */
  resultJson<T = unknown>(): T | undefined;
}

export interface WorkflowTaskPage {
  readonly tasks: WorkflowTask[];
  /** As in `WorkflowPage`. */
  readonly nextPageToken: string;
}

/** The result of one of a workflow's tasks. */
export interface WorkflowResult extends Omit<TaskResult, "json"> {
  /**
   * Returns the result parsed as JSON, or `undefined` if it is empty. The tasks may be of any queue, so the type is the
   * caller's to give, and is not checked. Without a `T`, the value fits anywhere but has no properties.
   */
  json<T = never>(): T;
}
