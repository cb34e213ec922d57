import type { Caller } from "../queues/principal.js";
import { MICROS_PER_MS } from "../time.js";
import type { RetrySettings } from "./retry.js";

/** The stages in which a task has ended. Only a failed or a skipped task can come back from its end. */
export type EndStage = "completed" | "cancelled" | "failed" | "skipped";
/** The stage that is stored for a task. A "waiting" task is shown as scheduled or due, depending on the time. */
export type Stage = "blocked" | "waiting" | "leased" | EndStage;
export type TaskState = "blocked" | "scheduled" | "due" | "leased" | EndStage;

const IS_LIVE: Readonly<Record<Stage, boolean>> = {
  blocked: true,
  waiting: true,
  leased: true,
  completed: false,
  cancelled: false,
  failed: false,
  skipped: false,
};

export function isLive({ stage }: Pick<TaskStatus, "stage">): boolean {
  return IS_LIVE[stage];
}

/** Whether a task has a place in its queue's order. A blocked task is live, but gets its place only when released. */
export function isQueued({ stage }: Pick<TaskStatus, "stage">): boolean {
  return stage === "waiting" || stage === "leased";
}

export type HttpMethod = "POST" | "GET" | "HEAD" | "PUT" | "DELETE" | "PATCH" | "OPTIONS";

/** The claims of an HTTP task's OpenID Connect token. */
export interface OidcClaims {
  readonly email: string;
  readonly audience: string;
}

/** The request that delivers a push task, without its body. */
export interface PushRequest {
  readonly method: HttpMethod;
  /** A path and an optional query. It is empty for an HTTP task that goes to the very address of its queue's target. */
  readonly url: string;
  readonly headers: Readonly<Record<string, string>>;
  readonly target: string | null;
  readonly source: string | null;
  readonly deadlineMs: number;
  /** Only an HTTP task has an origin. Its request is sent to this origin, and it has no target or source. */
  readonly origin?: string;
  readonly oidc?: OidcClaims;
  /** An HTTP task follows redirects unless this is set. */
  readonly refusesRedirects?: true;
  /** The ETA that the producer gave, in microseconds, if it lies between two milliseconds. */
  readonly etaMicros?: number;
  /** Who enqueued the task. It is absent for a cron job, and for a task that version 0.2.0 or earlier stored. */
  readonly sender?: Caller;
}

/** An attempt that did not finish its task, or any run of a cron job. */
export interface Attempt {
  /** When the push request or the lease started. It is `null` for a lease that version 0.2.0 or earlier gave. */
  readonly started: number | null;
  readonly ended: number;
  /** The HTTP status of the handler's response, or 0 if there was none or it was a 2xx that did not end. */
  readonly status: number;
  readonly outcome: string;
  /** It is set if the outcome is a worker's own text, which may read like one of the server's. */
  readonly isReported?: true;
}

/** The outcome of an attempt that timed out starts with this text. It is stored, so it must not be changed. */
export const NO_RESPONSE_IN_TIME = "no answer within the dispatch deadline";

export function isSuccess(status: number): boolean {
  return status >= 200 && status <= 299;
}

export function missedDeadline({ status, outcome }: Attempt): boolean {
  return status === 0 && outcome.startsWith(NO_RESPONSE_IN_TIME);
}

/** Whether a task is an HTTP task, as Cloud Tasks calls it, and not an App Engine task. */
export function isHttpTask({ origin, url }: PushRequest): boolean {
  return origin !== undefined || url === "";
}

/** Returns a task's ETA in microseconds. Until the task moves, that is exactly the time that its producer gave. */
export function etaMicrosOf({ eta, request }: TaskSummary): number {
  const given = request?.etaMicros;
  return given !== undefined && Math.ceil(given / MICROS_PER_MS) === eta ? given : eta * MICROS_PER_MS;
}

/** Returns the full URL for an HTTP task, and the path and query for any other task. */
export function urlOfRequest({ origin = "", url }: PushRequest): string {
  return origin + url;
}

export interface History {
  readonly last: Attempt;
  /** The failed attempts before `last`, oldest first. It is absent if there are none. */
  readonly earlier?: readonly Attempt[];
  /** When the first request was sent; `null` for a pull task. */
  readonly firstStarted: number | null;
  /** The number of attempts that got an HTTP response. */
  readonly answered: number;
  /** The number of attempts that got an HTTP response with a status below 500. It is absent until a request fails. */
  readonly answeredBelow500?: number;
  /** When a cron job's latest successful run ended. It is absent if that run is `last`, or if there was none. */
  readonly lastSuccess?: number;
  /** Whether the worker has announced the start of a task that must run alone. It is absent if it did not promise to. */
  readonly start?: "awaited" | "announced";
}

/**
 * The token of a task that has no lease. It is large so that it takes as many bytes in a database row as a real token,
 * which lets a lease rewrite the row in place.
 */
export const NO_TOKEN = 2 ** 40;

/** What a task's workers have reported of their work. */
export interface Progress {
  readonly bytes: Uint8Array;
  /** The number of reports so far. */
  readonly count: number;
}

/** The part of a task that changes. */
export interface TaskStatus {
  readonly stage: Stage;
  /** When a waiting task may be delivered, when a leased task's lease ends, or when the task ended. */
  readonly due: number;
  /** When the current attempt became due. When a lease ends, the task returns to this position in the queue's order. */
  readonly eta: number;
  /**
   * Identifies the latest lease. It is kept after the lease expires, so that a late holder can still finish the task if
   * nobody else has leased it since.
   */
  readonly token: number;
  readonly attempts: number;
  readonly history: History | null;
  /** When the latest lease began, or `null` if there has been none. */
  readonly startedAt: number | null;
  readonly progress: Progress | null;
}

/** The workflow that a task belongs to, and the task's key in it. */
export interface Membership {
  readonly id: number;
  readonly name: string;
  readonly key: string;
  /** The countdown that begins when the task is released. */
  readonly countdownMs?: number;
}

/** The key of a workflow's `on_finish`, which no other task can have. */
export const ON_FINISH_KEY = "";

/** Whether a task is an `on_finish` that waits for its workflow. Only the deletion of its queue may end such a task. */
export function isHeldForFinish({ stage, extras }: TaskHead): boolean {
  return stage === "blocked" && extras?.workflow?.key === ON_FINISH_KEY;
}

/** The fields that most tasks do not have. They share one column, so that a task without them pays for a single NULL. */
export interface TaskExtras {
  /** This must be the first key, because an index finds the tasks of workflows by the start of the JSON. */
  readonly workflow?: Membership;
  /** How long the task is kept once it has finished, if its queue is not to decide that. */
  readonly keepMs?: number;
  readonly metadata?: Readonly<Record<string, string>>;
  /** The e-mail address of the principal that enqueued the task, unless that was an admin. */
  readonly owner?: string;
}

/** The fields that are needed to decide what happens to a task next. */
export interface TaskHead extends TaskStatus {
  /** Ids increase in the order that tasks are enqueued, and are never reused. */
  readonly id: number;
  readonly name: string;
  readonly size: number;
  /** The task's own retry settings, or `null` if it uses those of its queue. */
  readonly retry: RetrySettings | null;
  readonly tag: string;
  readonly priority: number;
  readonly extras: TaskExtras | null;
}

export interface TaskSummary extends TaskHead {
  readonly namespace: string;
  /** It is empty if the task has none. The task holds the key only until it first goes out. */
  readonly dedupKey: string;
  readonly createdAt: number;
  /** `null` for a pull task. */
  readonly request: PushRequest | null;
}

export interface Task extends TaskSummary {
  readonly payload: Uint8Array;
}

/** The most that a message needs to frame one entry of a map, or one field of bytes. */
const FRAMING_BYTES = 10;

/** Returns what a task's progress and metadata add to a response, besides what its `size` counts. */
export function bytesBeyondSize({ progress, extras }: TaskHead): number {
  const progressBytes = progress === null ? 0 : progress.bytes.length + FRAMING_BYTES;
  if (extras === null) return progressBytes;
  return progressBytes + (Object.keys(extras.metadata ?? {}).length + (extras.workflow ? 1 : 0)) * FRAMING_BYTES;
}

export function stateOfTask(task: TaskStatus, now: number): TaskState {
  if (task.stage !== "waiting") return task.stage;
  return task.due <= now || isParked(task) ? "due" : "scheduled";
}

/** A task that waits for its ETA or for a backoff is due at its `eta`. One that was due but could not go is due later. */
export function isPostponed({ stage, due, eta }: TaskStatus): boolean {
  return stage === "waiting" && due > eta;
}

/** A task that is postponed to this `due` or later waits for no time, but for its origin. See `push/origin-backoff`. */
export const PARKED = 2 ** 50;

export function isParked({ stage, due }: TaskStatus): boolean {
  return stage === "waiting" && due >= PARKED;
}

/** Returns the status of a task that has had no attempt. A failed task that starts afresh keeps its `progress`. */
export function freshStatus(eta: number, progress: Progress | null = null): TaskStatus {
  return { stage: "waiting", due: eta, eta, token: NO_TOKEN, attempts: 0, history: null, startedAt: null, progress };
}
