import type { Attempt, CallOptions, RetryParameters } from "./task-types.js";

export type * from "./lease-types.js";
export type * from "./result-types.js";
export type * from "./schedule-types.js";
export type * from "./task-types.js";
export type * from "./workflows/types.js";

// The types of the calls on queues, cron jobs and the server as a whole.

export interface Acl {
  readonly userEmails?: readonly string[];
  readonly writerEmails?: readonly string[];
}

/** Limits on which tasks go out, for all workers and servers together. Untagged tasks count as one tag. */
export interface FlowControl {
  /** Pull queues only. How many tasks may be leased in a second. Default: no limit. */
  readonly leaseRatePerSecond?: number;
  /** Pull queues only. How many tasks may be under lease at once. Default: no limit. */
  readonly maxLeasedTasks?: number;
  /** If true, the tags that have a due task take turns. Each of the settings below implies it. */
  readonly fair?: boolean;
  /** How many tasks of one tag may be under lease, or being sent, at once. Default: no limit. */
  readonly maxConcurrentPerTag?: number;
  /** How many tasks of one tag may go out in a second. Default: no limit. */
  readonly ratePerTagPerSecond?: number;
  /** If true, a tag's tasks go out one at a time, and none overtakes another. */
  readonly ordered?: boolean;
  /** How many live tasks one tag may have. One more is refused with `QUOTA_EXCEEDED`. Default: no quota. */
  readonly maxTasksPerTag?: number;
  /** The same for the size of those tasks. Default: no quota. */
  readonly storageLimitBytesPerTag?: number;
}

/** The settings that one tag of a fair queue has of its own. A limit that is left out follows the queue's. */
export interface TagSettings {
  /** If true, none of the tag's tasks goes out. They are still accepted. */
  readonly paused?: boolean;
  /** In place of `maxConcurrentPerTag`. */
  readonly maxConcurrent?: number;
  /** In place of `ratePerTagPerSecond`. */
  readonly ratePerSecond?: number;
  /** In place of `maxTasksPerTag`. */
  readonly maxTasks?: number;
  /** In place of `storageLimitBytesPerTag`. */
  readonly storageLimitBytes?: number;
}

export interface ListTagSettingsOptions extends CallOptions {
  /** Lists only this tag. An empty string stands for the tasks that have no tag. Default: all. */
  readonly tag?: string;
  /** The largest number of tags in a page. At most 1000. Default: 1000. */
  readonly pageSize?: number;
  /** The `nextPageToken` of the page before. */
  readonly pageToken?: string;
}

export interface TagSettingsPage {
  /** In the byte order of the tags. */
  readonly tags: { readonly tag: string; readonly settings: TagSettings }[];
  /** Empty on the last page. */
  readonly nextPageToken: string;
}

export interface ListTagsOptions extends CallOptions {
  /** The largest number of tags to list. At most 1000. Default: 10. */
  readonly limit?: number;
}

/** The live tasks of one tag. */
export interface TagStats {
  /** Empty for the tasks that have no tag. */
  readonly tag: string;
  /** The number of tasks that are scheduled or due. */
  readonly waiting: number;
  /** The number of tasks that are under lease, or being sent. */
  readonly leased: number;
  /** The number of tasks that wait for others of their workflows. */
  readonly blocked: number;
  /** The size of all these tasks. */
  readonly bytes: number;
  /** The quota on their number: the tag's own, or else the queue's. */
  readonly maxTasks?: number;
  /** The same for `bytes`. */
  readonly storageLimitBytes?: number;
  /** The tag's own settings, if it has any. */
  readonly settings?: TagSettings;
  /** Which limit holds the tag's waiting tasks. Empty if none does. */
  readonly waitingReason: string;
}

export interface TagList {
  /** The tag with the most tasks comes first. */
  readonly tags: TagStats[];
  /** Whether the queue has just become fair, so that some of its tasks are not counted yet. */
  readonly counting: boolean;
}

/** A queue's settings. They correspond to the keys of a queue in `queue.yaml`, and have the same defaults. */
export interface QueueSettings {
  readonly mode?: "push" | "pull";
  readonly ratePerSecond?: number;
  readonly bucketSize?: number;
  readonly maxConcurrentRequests?: number;
  readonly target?: string;
  readonly retry?: RetryParameters;
  /** Who may use the queue, besides admins. If this is left out, `put` keeps the `acl` that the queue has. */
  readonly acl?: Acl;
  /** If true, `put` removes the queue's `acl`, so that every principal may use the queue. */
  readonly openToAll?: boolean;
  /** If this is left out, `put` keeps the flow control that the queue has. `{}` clears it. */
  readonly flowControl?: FlowControl;
  /**
   * How long a task is kept after it is completed or cancelled, up to a year. If this is left out, `put` keeps what the
   * queue has. 0 clears it.
   */
  readonly keepFinishedSeconds?: number;
  /** The quota on the size of the queue's live tasks. If this is left out, `put` keeps what the queue has. 0 clears it. */
  readonly storageLimitBytes?: number;
}

export interface QueueStats {
  /** The number of tasks that are blocked, scheduled, due or leased. Failed tasks are not counted. */
  readonly tasks: number;
  readonly blocked: number;
  readonly leased: number;
  readonly failed: number;
  readonly bytes: number;
  /** The size of the completed and cancelled tasks that are kept, with their results. */
  readonly finishedBytes: number;
  readonly oldestEta: Date | undefined;
  readonly doneLastMinute: number;
  readonly doneLastHour: number;
  /** The requests a second that a push queue may send. While it backs off, that is the pace of its slowest origin. */
  readonly enforcedRate: number;
  /** What holds back the queue as a whole, in words for a person. It is empty if nothing does. */
  readonly waitingReason: string;
  /** The number of tasks in `tasks` that have had a failed attempt. */
  readonly retrying: number;
  /** The number of attempts that failed in the last minute. */
  readonly errorsLastMinute: number;
}

export interface QueueInfo {
  readonly name: string;
  readonly state: "running" | "paused" | "disabled";
  readonly listedInFile: boolean;
  /** The queue's settings, in the form that `put` accepts. */
  readonly settings: QueueSettings & { readonly mode: "push" | "pull" };
  readonly stats: QueueStats;
}

export interface ForceOptions extends CallOptions {
  /** If true, creates a queue even if its name is blocked because a queue of that name was recently deleted. */
  readonly force?: boolean;
}

export interface ApplyConfigOptions extends ForceOptions {
  /** If true, reports the changes without making them. */
  readonly dryRun?: boolean;
}

export interface ConfigChange {
  /** The name of the queue that changes. It is empty for a change to the total storage limit. */
  readonly queue: string;
  readonly kind: "created" | "updated" | "disabled" | "restored" | "resumed";
  readonly description: string;
}

export interface AppliedConfig {
  readonly changes: ConfigChange[];
  readonly warnings: string[];
}

export interface ServerInfo {
  readonly version: string;
  /** The names of features that clients of version 0.2.0 look for, such as `failure_handling`. */
  readonly features: string[];
}

export interface StorageUsage {
  readonly usedBytes: number;
  readonly limitBytes: number;
  readonly failedBytes: number;
  readonly failedLimitBytes: number;
  readonly finishedBytes: number;
  readonly finishedLimitBytes: number;
}

/** One entry of the server's cron file, with its current state. */
export interface CronJob {
  /** The job's name, which is made from its URL: `/tasks/summary` becomes `tasks-summary`. */
  readonly name: string;
  readonly url: string;
  readonly schedule: string;
  readonly timezone: string;
  /** Where the job's requests are sent. Empty if the cron file gives no target. */
  readonly target: string;
  readonly description: string;
  /** How a failed run is retried. `undefined` if it is not retried. */
  readonly retry: RetryParameters | undefined;
  /** How long a request may take. */
  readonly attemptDeadlineSeconds?: number;
  readonly running: boolean;
  /**
   * When the job runs next, which may be a retry. It is `undefined` during a run if the job's interval is counted from
   * the end of each run.
   */
  readonly nextRun: Date | undefined;
  /** The latest request that has ended, whether it succeeded or not. */
  readonly lastRun: Attempt | undefined;
  /** When the latest request that succeeded ended. */
  readonly lastSuccess?: Date;
  /** A message that says why the job is not running. Empty if nothing blocks it. */
  readonly waitingReason: string;
}
