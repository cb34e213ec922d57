import type { Jsonified } from "./json.js";
import type { SavedProgress } from "./result-types.js";

// The types of the client's options, and of the calls on tasks.

export interface TlsOptions {
  /** PEM certificates to trust in place of Node's own list. */
  readonly ca?: string | Uint8Array;
  /** A PEM client certificate, for a server that requires one. Give `key` with it. */
  readonly cert?: string | Uint8Array;
  readonly key?: string | Uint8Array;
}

export interface ClientOptions {
  /**
   * The server's `host:port`. For several servers that share one store, give a list, and the client tries them in turn.
   * Default: the `LEASEHOLD_ADDRESS` environment variable, or else `127.0.0.1:8123`.
   */
  readonly address?: string | readonly string[];
  /** The bearer token that is sent with every call. Default: `LEASEHOLD_TOKEN`, but only if `address` is not given. */
  readonly token?: string;
  /**
   * Whether to connect with TLS, and with which certificates. If `address` is not given, what is left out here comes
   * from `LEASEHOLD_TLS`, `LEASEHOLD_CA`, `LEASEHOLD_CLIENT_CERT` and `LEASEHOLD_CLIENT_KEY`.
   */
  readonly tls?: boolean | TlsOptions;
  /** The namespace of the tasks that do not set their own. */
  readonly namespace?: string;
  /**
   * This program's `version.service`. The push tasks that it enqueues are sent there, unless the task or its queue has
   * a target.
   */
  readonly source?: string;
  /**
   * The timeout of the calls that do not set their own. Default: 20, which for a long list starts again with each batch
   * that is done.
   */
  readonly timeoutSeconds?: number;
}

export interface CallOptions {
  /** How long the call may take, including any time to reconnect. A lease's `waitSeconds` is added to this. */
  readonly timeoutSeconds?: number;
  /** Aborting this signal rejects the call with `CANCELLED`. A request already sent may still take effect. */
  readonly signal?: AbortSignal;
}

export interface EnqueueAllOptions extends CallOptions {
  /** If true, either all the tasks are stored or none is. The call may then have at most 1000 tasks and 32 MiB. */
  readonly atomic?: boolean;
}

/** `PATCH` and `OPTIONS` are only for a task with an `httpUrl`. */
export type HttpMethod = "POST" | "GET" | "HEAD" | "PUT" | "DELETE" | "PATCH" | "OPTIONS";

/**
 * When a task is retried, and when it fails for good. On a pull queue, the backoff applies only after a worker has
 * reported a failure. If both `taskRetryLimit` and `taskAgeLimitSeconds` are set, a task fails only once it has reached
 * both.
 */
export interface RetryParameters {
  /** The number of retries after the first attempt, so N allows N + 1 attempts. Default: no limit. */
  readonly taskRetryLimit?: number;
  /** Push queues only. How long to keep retrying, counted from the first attempt. Default: no limit. */
  readonly taskAgeLimitSeconds?: number;
  /** The delay before the first retry. Default: 0.1. */
  readonly minBackoffSeconds?: number;
  /** The longest delay before a retry. Default: 3600. */
  readonly maxBackoffSeconds?: number;
  /** How many times the delay doubles. After that, it grows by a fixed amount each time. Default: 16. */
  readonly maxDoublings?: number;
}

export interface TaskSpec<Json = unknown> {
  /**
   * A name that is unique in the queue. The server refuses the same name while the task is stored and for 9 days after,
   * so it is safe to repeat the enqueue of a named task. Default: a generated name.
   */
  readonly name?: string;
  /** The task's data: bytes, or text to be sent as UTF-8. At most 1 MiB. */
  readonly payload?: string | Uint8Array;
  /** A value to be sent as JSON, in place of `payload`. One that JSON would empty, such as a `Map`, is refused. */
  readonly json?: Json;
  /** Form fields. They become the payload of a pull task, a POST or a PUT. For other methods they become the query. */
  readonly params?: URLSearchParams | Readonly<Record<string, string | readonly string[]>>;
  /** When the task becomes due. At most 30 days ahead. Default: now. */
  readonly eta?: Date;
  /** The delay until the task becomes due. Give this or `eta`, not both. */
  readonly countdownSeconds?: number;
  readonly namespace?: string;
  /** Replaces all of the queue's retry parameters. A field left out takes its default, not the queue's value. */
  readonly retry?: RetryParameters;
  /** A label for related tasks. Workers can lease by it, and a queue's `flowControl` can limit and order by it. */
  readonly tag?: string;
  /** From -9 to 9. Among the tasks that are due, a higher priority goes first. Default: 0. */
  readonly priority?: number;
  /**
   * A key that the task holds, in its queue and namespace, until it first goes out or is removed. Meanwhile
   * `onDuplicate` decides what becomes of another task with the same key. At most 500 bytes.
   */
  readonly dedupKey?: string;
  /** If a waiting task holds `dedupKey`, `keep` stores nothing and `replace` removes that task. Default: `keep`. */
  readonly onDuplicate?: "keep" | "replace";
  /** How long the task is kept once it is completed or cancelled, up to a year. Default: as its queue says. */
  readonly keepSeconds?: number;
  /** Text that the worker gets beside the payload. At most 32 entries and 8 KiB. */
  readonly metadata?: Readonly<Record<string, string>>;
  /** Push queues only. The HTTP method of the request. Default: `POST`. */
  readonly method?: HttpMethod;
  /** Push queues only. A path with an optional query. Default: `/_ah/queue/` followed by the queue's name. */
  readonly url?: string;
  /** Push queues only. A full URL that the server allows, in place of `url`, `target` and `source`. */
  readonly httpUrl?: string;
  /** Push queues only. The headers of the request. */
  readonly headers?: Readonly<Record<string, string>>;
  /** Push queues only. Where the task is sent: `service`, `version.service` or `instance.version.service`. */
  readonly target?: string;
  /** Push queues only. The `version.service` that enqueues the task. Default: the client's `source`. */
  readonly source?: string;
  /** Push queues only. How long an attempt may take before it counts as failed. Default: 600. */
  readonly dispatchDeadlineSeconds?: number;
}

export interface EnqueuedTask {
  readonly name: string;
  readonly eta: Date;
  /**
   * Whether a waiting task held the `dedupKey`. If that task was kept, `name` and `eta` are its own. It is set only if
   * the spec has a `dedupKey`.
   */
  readonly deduplicated?: boolean;
}

export interface CancelTasksOptions extends CallOptions {
  /** Selects the live tasks with this tag, or those with no tag if it is empty. */
  readonly tag: string;
}

export interface RescheduleOptions extends CallOptions, Pick<TaskSpec, "eta" | "countdownSeconds"> {}

export interface FailedTasksOptions extends CallOptions {
  /** Selects the failed tasks with this tag, or those with no tag if it is empty. Default: all failed tasks. */
  readonly tag?: string;
}

export interface Payload<Json = unknown> {
  readonly payload: Uint8Array;
  /** Returns the payload decoded as UTF-8. */
  text(): string;
  /** Returns the payload parsed as JSON. The result is not checked against `T`. */
  json<T extends Jsonified<Json> = Jsonified<Json>>(): T;
}

export type TaskState = "blocked" | "scheduled" | "due" | "leased" | "failed" | "completed" | "cancelled" | "skipped";

/** An attempt that did not finish its task. */
export interface Attempt {
  /** When the request was sent or the lease began. `undefined` for a lease that version 0.2.0 or earlier gave. */
  readonly started: Date | undefined;
  readonly ended: Date;
  /** The HTTP status of the handler's response. It is 0 if there was no response, and for a pull task. */
  readonly httpStatus: number;
  readonly outcome: string;
}

/**
 * A stored task, without its payload. For a pull task, `method`, `url`, `httpUrl`, `headers`, `target`, `source` and
 * `dispatchDeadlineSeconds` are empty or `undefined`.
 */
export interface TaskSummary extends SavedProgress {
  readonly queue: string;
  readonly name: string;
  readonly state: TaskState;
  readonly tag: string;
  readonly priority: number;
  /** The key that the task was enqueued with. Empty if it had none. */
  readonly dedupKey: string;
  readonly namespace: string;
  readonly eta: Date;
  readonly created: Date;
  readonly sizeBytes: number;
  readonly attempts: number;
  readonly lastAttempt: Attempt | undefined;
  /** The first 256 bytes of the payload. Only `listTasks` gives them, and only if asked for `payloadPreviews`. */
  readonly payloadPreview?: Uint8Array;
  readonly leaseExpires: Date | undefined;
  readonly failedAt: Date | undefined;
  /** When its latest lease or request began. */
  readonly started: Date | undefined;
  /** When it ended, in whatever way. */
  readonly finishedAt: Date | undefined;
  readonly resultSize: number;
  /** Why its result was lost. Empty if it was not. */
  readonly resultError: string;
  readonly keepSeconds: number | undefined;
  readonly metadata: Readonly<Record<string, string>>;
  /** The name of its workflow. Empty if it has none. */
  readonly workflow: string;
  /** Its key in that workflow. Empty for `onFinish`. */
  readonly workflowKey: string;
  /** Why the task cannot be sent or leased, such as a paused queue, or why it was skipped. Empty if nothing blocks it. */
  readonly waitingReason: string;
  readonly retry: RetryParameters | undefined;
  readonly method: string | undefined;
  readonly url: string;
  /** The full URL of an HTTP task, which `url` has too. Empty for any other task. */
  readonly httpUrl: string;
  readonly headers: Readonly<Record<string, string>>;
  readonly target: string;
  readonly source: string;
  readonly dispatchDeadlineSeconds: number | undefined;
}

export interface Task<Json = unknown, Result = unknown> extends TaskSummary, Payload<Json> {
  /** The latest 10 attempts that failed, oldest first. All but the last have only the first line of their outcome. */
  readonly attemptHistory: Attempt[];
  /** The bytes of its result, which are empty if it has none. Reading this throws if there is a `resultError`. */
  readonly result: Uint8Array;
  /** Returns `result` parsed as JSON, or `undefined` if it is empty. It is not checked against `T`. */
  resultJson<T extends Jsonified<Result> = Jsonified<Result>>(): T | undefined;
}

export interface ListTasksOptions extends CallOptions {
  /** Default: every state but `completed`, `cancelled` and `skipped`. */
  readonly state?: TaskState;
  readonly tag?: string;
  /** The largest number of tasks on a page. At most 1000. Default: 100. */
  readonly pageSize?: number;
  readonly pageToken?: string;
  /** Reverses the order, so that the latest failures come first. It must be the same for every page. */
  readonly newestFirst?: boolean;
  /** Gives each task its `payloadPreview`. */
  readonly payloadPreviews?: boolean;
}

export interface SummarizeOptions extends CallOptions {
  /** Counts only the tasks with this tag. The errors are still those of the whole queue. */
  readonly tag?: string;
}

export interface TaskCount {
  readonly tasks: number;
  /** Whether the count stopped at 10,000, and there are more. */
  readonly capped: boolean;
}

/** Tasks whose last attempts failed in the same way. */
export interface ErrorGroup {
  /** The first line of the attempts' outcome. A `#` may stand for the numbers in which the lines differ. */
  readonly error: string;
  readonly failed: number;
  readonly retrying: number;
  /** The name of the task whose attempt failed last. */
  readonly latestTask: string;
  readonly latestTime: Date;
  /** The tag that all the tasks have. Empty if they differ or have none. */
  readonly tag: string;
}

/** A queue's tasks, counted by state and by error. */
export interface QueueSummary {
  readonly blocked: TaskCount;
  readonly scheduled: TaskCount;
  readonly due: TaskCount;
  readonly leased: TaskCount;
  readonly failed: TaskCount;
  /** This and `cancelled` count only the tasks that are kept. */
  readonly completed: TaskCount;
  readonly cancelled: TaskCount;
  readonly skipped: TaskCount;
  /** The 10 commonest errors, commonest first. */
  readonly errors: ErrorGroup[];
  /** Whether the errors come from a sample, of up to 500 failed tasks and 500 that are retrying. */
  readonly errorsSampled: boolean;
}

export interface TaskPage {
  readonly tasks: TaskSummary[];
  /** Pass this as `pageToken` to get the next page. It is empty on the last page. */
  readonly nextPageToken: string;
}
