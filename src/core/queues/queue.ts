import { ServiceError } from "../errors.js";
import { LIMITS } from "../limits.js";
import type { HttpTarget } from "../push/http-target.js";
import type { ScheduleDefinition } from "../schedules/definition.js";
import { type RetrySettings, retrySettings } from "../tasks/retry.js";
import { quote } from "../text.js";
import { SECOND } from "../time.js";
import type { FlowControl } from "./flow-control.js";
import type { Acl } from "./principal.js";
import type { Bucket } from "./token-bucket.js";

export const DEFAULT_QUEUE = "default";

export type QueueMode = "push" | "pull";
export type QueueState = "running" | "paused" | "disabled";

/** The settings of one queue, as in a queue file. A pull queue has no rate, bucket, concurrency or target. */
export interface QueueSettings {
  readonly mode: QueueMode;
  readonly ratePerSecond: number;
  readonly bucketSize: number;
  readonly maxConcurrentRequests: number;
  /** The target, in the form that `parseTarget` returns. */
  readonly target: string | null;
  readonly retry: RetrySettings;
  readonly acl: Acl | null;
  readonly flowControl?: FlowControl;
  /** How long the queue keeps a task that has finished. It is absent if it keeps none. */
  readonly keepFinishedMs?: number;
  /** The quota on the size of the queue's live tasks. It is absent if there is none. */
  readonly storageLimitBytes?: number;
  /** Only Cloud Tasks can set this. */
  readonly httpTarget?: HttpTarget;
  /** Cloud Tasks' `stackdriver_logging_config`. It has no effect, and is kept only so that it reads back. */
  readonly logSamplingRatio?: number;
}

/** Fills in the defaults. */
export function queueSettings(given: Partial<QueueSettings> = {}): QueueSettings {
  return {
    mode: given.mode ?? "push",
    ratePerSecond: given.ratePerSecond ?? 5,
    bucketSize: given.bucketSize ?? 5,
    maxConcurrentRequests: given.maxConcurrentRequests ?? 1000,
    target: given.target ?? null,
    retry: given.retry ?? retrySettings(),
    acl: given.acl ?? null,
    flowControl: given.flowControl,
    keepFinishedMs: given.keepFinishedMs || undefined,
    storageLimitBytes: given.storageLimitBytes || undefined,
    httpTarget: given.httpTarget,
    logSamplingRatio: given.logSamplingRatio,
  };
}

/** A whole queue file. */
export interface QueueConfig {
  readonly totalStorageLimitBytes: number;
  readonly resumePausedQueues: boolean;
  /** The queues by name, in the file's order. The `default` queue is included only if the file lists it. */
  readonly queues: ReadonlyMap<string, QueueSettings>;
  /** The schedules of all the queues. */
  readonly schedules?: readonly ScheduleDefinition[];
}

/** Running totals, changed in the same transaction as the tasks, so that no call has to count rows. */
export interface QueueCounts {
  /** Live tasks: blocked, waiting or leased. */
  readonly tasks: number;
  readonly bytes: number;
  readonly leased: number;
  readonly failed: number;
  /** Like `finishedBytes`, this leaves out the tasks of workflows, which count their own. */
  readonly failedBytes: number;
  /** The number of tasks ever completed. A purge does not change it. */
  readonly done: number;
  /** The live tasks that have had a failed attempt. */
  readonly retrying: number;
  /** The attempts that have ever failed. A purge does not change it. */
  readonly errors: number;
  /** The size of the completed and cancelled tasks that are kept, with their results. */
  readonly finishedBytes: number;
  readonly blocked: number;
}

export const NO_COUNTS: QueueCounts = {
  tasks: 0,
  bytes: 0,
  leased: 0,
  failed: 0,
  failedBytes: 0,
  done: 0,
  retrying: 0,
  errors: 0,
  finishedBytes: 0,
  blocked: 0,
};

/** Identifies the set of tasks that a queue has received since its last purge. */
export interface Generation {
  readonly id: number;
  readonly generation: number;
  /** The priorities that those tasks have had, highest first, so that a search need not try the others. */
  readonly priorities: readonly number[];
}

/**
 * Where a queue's settings come from. "file" is the queue file, and "api" is the API. "built-in" is the default queue
 * while neither has set it. "dropped" means that the queue came from the queue file, which no longer lists it.
 */
export type QueueOrigin = "file" | "api" | "built-in" | "dropped";

export interface Queue extends Generation {
  readonly name: string;
  readonly settings: QueueSettings;
  readonly origin: QueueOrigin;
  /** True only for the hidden queue whose tasks are the cron jobs. API calls cannot name or list that queue. */
  readonly holdsCronJobs: boolean;
  readonly paused: boolean;
  /** A deleted queue stays stored for as long as its name and its tasks' names are blocked. */
  readonly deletedAt: number | null;
  readonly purgedAt?: number;
}

/** A queue with the state that changes as its tasks do. */
export interface CountedQueue extends Queue {
  readonly counts: QueueCounts;
  /** The token bucket of a push queue's rate or a pull queue's lease rate. It is `null`, for full, until it is used. */
  readonly bucket: Bucket | null;
  readonly tagRotation: TagRotation;
  /** It is `null` unless the queue backs off from an origin, so that any other queue has nothing more to read. */
  readonly backoffs: BackoffSummary | null;
}

/** What a push queue's own row says of the records of the origins that it backs off from. */
export interface BackoffSummary {
  readonly origins: number;
  /** The number of the latest lot that an origin was given. */
  readonly lastLot: number;
  /** The earliest `visitAt` of the records. */
  readonly visitAt: number;
  /** Whether parked tasks go before the others, the next time that only one of the two kinds can. */
  readonly hasTurn: boolean;
}

/** The state of the rotation in which a fair queue's tags wait for their turns. */
export interface TagRotation {
  /** Only the tags' records of this epoch count. A purge starts a new epoch, and so does a change of `fair`. */
  readonly epoch: number;
  /** The tags' own settings count in the records of this epoch and later ones. Deleting the queue moves it on. */
  readonly firstEpoch: number;
  /** The latest turn that a tag was given, and when. */
  readonly turn: number;
  readonly time: number;
  /** The backfill that is left to do, in steps, after a change of the settings or of the clock. */
  readonly pending: PendingTagBackfill | null;
}

export const BACKFILL_STAGES = ["leased", "waiting", "blocked"] as const;

export interface PendingTagBackfill {
  /** The tags' records count only the tasks up to this position. The stages are counted one after another. */
  readonly backfillCursor?: {
    readonly stage: (typeof BACKFILL_STAGES)[number];
    readonly due: number;
    readonly id: number;
    /** The tasks from this id on have come since the count began. They count at once, so that quotas stop a flood. */
    readonly firstNewId?: number;
  };
  /** The tags from this name on may have a place in the rotation that is out of date. */
  readonly reviewFrom?: string;
}

export function stateOfQueue(queue: Queue): QueueState {
  if (queue.origin === "dropped") return "disabled";
  return queue.paused ? "paused" : "running";
}

/** Returns how many tasks per second a queue may dispatch in its current state, to an origin that has this `pace`. */
export function enforcedRate(queue: Queue, pace = Infinity): number {
  const { mode, ratePerSecond } = queue.settings;
  return mode === "push" && stateOfQueue(queue) === "running" ? Math.min(ratePerSecond, pace) : 0;
}

const QUEUE_NAME = new RegExp(`^[A-Za-z0-9-]{1,${LIMITS.queueNameLength}}$`);
export const QUEUE_NAME_RULE = `1 to ${LIMITS.queueNameLength} letters, digits or hyphens`;

export function isQueueName(name: string): boolean {
  return QUEUE_NAME.test(name);
}

export function checkQueueName(name: string): void {
  if (!isQueueName(name)) {
    throw new ServiceError("INVALID_QUEUE_NAME", `queue name ${quote(name)} must be ${QUEUE_NAME_RULE}`);
  }
}

/** Throws unless the queue has the given mode. `what` names the call or field that needs that mode. */
export function checkMode(queue: Pick<Queue, "name" | "settings">, mode: QueueMode, what: string): void {
  if (queue.settings.mode !== mode) {
    const actual = `${quote(queue.name)} is a ${queue.settings.mode} queue`;
    throw new ServiceError("INVALID_QUEUE_MODE", `${what} is for ${mode} queues, and ${actual}`);
  }
}

/** A purge that has more steps to run sets `purgedAt` this far ahead. If its server dies, the mark lapses by itself. */
export const NEXT_PURGE_STEP_MS = 5 * SECOND;

export function isBeingPurged({ purgedAt = 0 }: Queue, now: number): boolean {
  return purgedAt > now && purgedAt <= now + NEXT_PURGE_STEP_MS;
}
