export interface TlsOptions {
  /** PEM certificates to trust in place of Node's own list. */
  readonly ca?: string | Uint8Array;
  /** A PEM client certificate, for a server that demands one. Goes with `key`. */
  readonly cert?: string | Uint8Array;
  readonly key?: string | Uint8Array;
}

export interface ClientOptions {
  /** `host:port`, or those of several servers on one store, which are tried in turn. Default: `127.0.0.1:8123`. */
  readonly address?: string | readonly string[];
  /** Sent as a bearer token. */
  readonly token?: string;
  readonly tls?: boolean | TlsOptions;
  /** For tasks that give none. */
  readonly namespace?: string;
  /** This program's `version.service`, where its push tasks go unless they or their queue have a target. */
  readonly source?: string;
  /** For calls that give none. Default: 20. */
  readonly timeoutSeconds?: number;
}

export interface CallOptions {
  /** How long the call may take, reconnecting included, on top of a lease's `waitSeconds`. */
  readonly timeoutSeconds?: number;
  /** Ends the call with `CANCELLED`. What has been sent may still take effect. */
  readonly signal?: AbortSignal;
}

export interface EnqueueAllOptions extends CallOptions {
  /** Store all the tasks or none. At most 1000 tasks and 32 MiB. */
  readonly atomic?: boolean;
}

export type HttpMethod = "POST" | "GET" | "HEAD" | "PUT" | "DELETE";

/** Pull queues take `taskRetryLimit` alone. With both limits, a task fails only once both are reached. */
export interface RetryParameters {
  /** N allows N + 1 attempts. Default: no limit. */
  readonly taskRetryLimit?: number;
  /** Counted from the first attempt. Default: no limit. */
  readonly taskAgeLimitSeconds?: number;
  /** Default: 0.1. */
  readonly minBackoffSeconds?: number;
  /** Default: 3600. */
  readonly maxBackoffSeconds?: number;
  /** Default: 16. */
  readonly maxDoublings?: number;
}

export interface TaskSpec {
  /** Refused while its task is stored and for 9 days after, which makes the enqueue safe to repeat. */
  readonly name?: string;
  /** Bytes, or text to be sent as UTF-8. At most 1 MiB. */
  readonly payload?: string | Uint8Array;
  /** A value to be sent as JSON, in place of `payload`. */
  readonly json?: unknown;
  /** Form fields: the payload of a pull task, a POST or a PUT, else the query. */
  readonly params?: URLSearchParams | Readonly<Record<string, string | readonly string[]>>;
  readonly eta?: Date;
  readonly countdownSeconds?: number;
  readonly namespace?: string;
  /** Replaces the queue's as a whole. */
  readonly retry?: RetryParameters;
  /** Pull only. */
  readonly tag?: string;
  /** Push only, as are the rest. Default: `POST`. */
  readonly method?: HttpMethod;
  /** A path with an optional query. Default: `/_ah/queue/` and the queue's name. */
  readonly url?: string;
  readonly headers?: Readonly<Record<string, string>>;
  /** `service`, `version.service` or `instance.version.service`. */
  readonly target?: string;
  readonly source?: string;
  /** Default: 600. */
  readonly dispatchDeadlineSeconds?: number;
}

export interface EnqueuedTask {
  readonly name: string;
  readonly eta: Date;
}

export interface LeaseOptions extends CallOptions {
  /** At most 1000. Default: 1. */
  readonly maxTasks?: number;
  /** At most 7 days. Default: 60. */
  readonly leaseSeconds?: number;
  /** How long to wait for a task if none is due. At most 60. Default: 0. */
  readonly waitSeconds?: number;
  readonly tag?: string;
  /** With no `tag`: only tasks with the same tag as the oldest due task. */
  readonly groupByTag?: boolean;
}

export interface ModifyLeaseOptions extends CallOptions {
  /** With 0 seconds: the work was never started, so the lease does not count as an attempt. */
  readonly unused?: boolean;
}

/** All that it takes to act on a lease, even from another process. */
export interface Lease {
  readonly name: string;
  readonly leaseToken: string;
}

/** A name, to delete in any state; or a leased task, to delete unless it has gone to another worker. */
export type TaskToDelete = string | { readonly name: string; readonly leaseToken?: string };

export interface Payload {
  readonly payload: Uint8Array;
  /** The payload as UTF-8. */
  text(): string;
  /** The payload parsed as JSON. `T` is your word for it: nothing checks it. */
  json<T = unknown>(): T;
}

export interface LeasedTask extends Lease, Payload {
  readonly queue: string;
  readonly tag: string;
  readonly namespace: string;
  /** 1 at first. */
  readonly attempt: number;
  /** As granted; `modifyLease` answers with a new one. */
  readonly leaseExpires: Date;
}

export type TaskState = "scheduled" | "due" | "leased" | "failed";

/** An attempt that did not finish its task. */
export interface Attempt {
  /** Push only. */
  readonly started: Date | undefined;
  readonly ended: Date;
  /** 0 if there was no answer, and for a pull task. */
  readonly httpStatus: number;
  readonly outcome: string;
}

/** A stored task, less its payload. The fields from `method` on are empty or `undefined` for a pull task. */
export interface TaskSummary {
  readonly queue: string;
  readonly name: string;
  readonly state: TaskState;
  readonly tag: string;
  readonly namespace: string;
  readonly eta: Date;
  readonly created: Date;
  readonly sizeBytes: number;
  readonly attempts: number;
  readonly lastAttempt: Attempt | undefined;
  readonly leaseExpires: Date | undefined;
  readonly failedAt: Date | undefined;
  /** Why it is not going out. Empty if nothing holds it back. */
  readonly waitingReason: string;
  readonly retry: RetryParameters | undefined;
  readonly method: string | undefined;
  readonly url: string;
  readonly headers: Readonly<Record<string, string>>;
  readonly target: string;
  readonly source: string;
  readonly dispatchDeadlineSeconds: number | undefined;
}

export interface Task extends TaskSummary, Payload {}

export interface ListTasksOptions extends CallOptions {
  readonly state?: TaskState;
  readonly tag?: string;
  /** At most 1000. Default: 100. */
  readonly pageSize?: number;
  readonly pageToken?: string;
}

export interface TaskPage {
  readonly tasks: TaskSummary[];
  /** Empty on the last page. */
  readonly nextPageToken: string;
}

export interface Acl {
  readonly userEmails?: readonly string[];
  readonly writerEmails?: readonly string[];
}

/** The keys of a queue in `queue.yaml`, with the same defaults. */
export interface QueueSettings {
  readonly mode?: "push" | "pull";
  readonly ratePerSecond?: number;
  readonly bucketSize?: number;
  readonly maxConcurrentRequests?: number;
  readonly target?: string;
  readonly retry?: RetryParameters;
  readonly acl?: Acl;
}

export interface QueueStats {
  /** Scheduled, due or leased. */
  readonly tasks: number;
  readonly leased: number;
  readonly failed: number;
  readonly bytes: number;
  readonly oldestEta: Date | undefined;
  readonly doneLastMinute: number;
  readonly doneLastHour: number;
  readonly enforcedRate: number;
}

export interface QueueInfo {
  readonly name: string;
  readonly state: "running" | "paused" | "disabled";
  readonly listedInFile: boolean;
  /** Can be changed and handed to `put`. */
  readonly settings: QueueSettings & { readonly mode: "push" | "pull" };
  readonly stats: QueueStats;
}

export interface ForceOptions extends CallOptions {
  /** Create a queue even though its name is blocked by a recent deletion. */
  readonly force?: boolean;
}

export interface ApplyConfigOptions extends ForceOptions {
  /** Report the changes and make none. */
  readonly dryRun?: boolean;
}

export interface ConfigChange {
  /** Empty for the total storage limit. */
  readonly queue: string;
  readonly kind: "created" | "updated" | "disabled" | "restored" | "resumed";
  readonly description: string;
}

export interface AppliedConfig {
  readonly changes: ConfigChange[];
  readonly warnings: string[];
}

export interface StorageUsage {
  readonly usedBytes: number;
  readonly limitBytes: number;
  readonly failedBytes: number;
  readonly failedLimitBytes: number;
}

/** One entry of the server's cron file, and how it stands. */
export interface CronJob {
  /** Made from the URL: `/tasks/summary` is `tasks-summary`. */
  readonly name: string;
  readonly url: string;
  readonly schedule: string;
  readonly timezone: string;
  /** Empty if the file gives none. */
  readonly target: string;
  readonly description: string;
  /** `undefined` if a failed run is not retried. */
  readonly retry: RetryParameters | undefined;
  readonly running: boolean;
  /** It may be a retry. `undefined` while a job runs whose interval counts from the end of the run. */
  readonly nextRun: Date | undefined;
  /** The latest request that has ended, whether it succeeded or not. */
  readonly lastRun: Attempt | undefined;
  /** For people: why the job is not running. Empty if nothing holds it back. */
  readonly waitingReason: string;
}
