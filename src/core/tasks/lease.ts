import { randomInt } from "node:crypto";
import { ServiceError } from "../errors.js";
import type { Queue } from "../queues/queue.js";
import { quote } from "../text.js";
import { MICROS_PER_MS } from "../time.js";
import { invalidRequest } from "./checks.js";
import { isKept } from "./ending.js";
import { attemptHistory, withAttempt } from "./history.js";
import { backoffMs, isOutOfRetries, type RetrySettings } from "./retry.js";
import { type Attempt, type History, isLive, NO_TOKEN, type Task, type TaskHead, type TaskStatus } from "./task.js";

// These functions move a task between its stages. Workers and the push dispatcher hold the same kind of lease.

const TOKEN_LIMIT = 2 ** 47;

/** The outcome of an attempt whose lease ran out. It is stored, so it must not be changed. */
const LEASE_EXPIRED = "the lease expired";

/**
 * Returns a random lease token, so that a token from before a retry, a purge or a restore never matches a later lease.
 */
export function newToken(): number {
  return randomInt(NO_TOKEN + 1, TOKEN_LIMIT);
}

/**
 * Returns the token for a task's next lease. It is random, except that its last three digits go up by one with each
 * lease. `leaseStamp` uses those digits, so a thousand consecutive leases of a task all get different stamps.
 */
function tokenAfter(previous: number): number {
  if (previous === NO_TOKEN) return newToken();
  const thousands = randomInt(Math.ceil(NO_TOKEN / MICROS_PER_MS), Math.floor(TOKEN_LIMIT / MICROS_PER_MS));
  return thousands * MICROS_PER_MS + ((previous + 1) % MICROS_PER_MS);
}

/**
 * Identifies a task's latest lease by a timestamp, for an API that has no lease token. The stamp is the lease's end in
 * microseconds. Leases end on whole milliseconds, so the last three digits are free to hold those of the token.
 */
export function leaseStamp(task: TaskStatus): number | undefined {
  const end = task.stage === "leased" ? task.due : task.history?.last.ended;
  return task.token === NO_TOKEN || end === undefined ? undefined : end * MICROS_PER_MS + (task.token % MICROS_PER_MS);
}

export function formatToken(token: number): string {
  // Formatting a BigInt is several times faster than formatting a number that is too large for V8's small integers.
  return BigInt(token).toString();
}

/** Identifies a lease: either its token (a string) or, for an API that has no tokens, its `leaseStamp` (a number). */
export type LeaseToken = string | number;

export function checkTokenGiven(token: LeaseToken): void {
  if (token === "") throw invalidRequest("lease_token must not be empty");
}

export function checkTokenFits(task: TaskHead, token: LeaseToken): void {
  const latest = typeof token === "string" ? formatToken(task.token) : leaseStamp(task);
  if (task.token !== NO_TOKEN && token === latest) return;
  throw new ServiceError(
    "TASK_LEASE_EXPIRED",
    `${fieldOf(token)} is not that of the latest lease on task ${quote(task.name)}`,
  );
}

/** Refuses a token unless it is that of the task's latest lease, and that lease has not ended. */
export function checkLeaseRuns(task: TaskHead, token: LeaseToken, now: number): void {
  checkTokenFits(task, token);
  if (task.stage !== "leased" || task.due <= now) {
    throw new ServiceError("TASK_LEASE_EXPIRED", `the lease on task ${quote(task.name)} has ended`);
  }
}

/** Returns the name of the request field that carried the token, for use in error messages. */
export function fieldOf(token: LeaseToken): string {
  return typeof token === "string" ? "lease_token" : "schedule_time";
}

export function retryOf(task: TaskHead, queue: Queue): RetrySettings {
  return task.retry ?? queue.settings.retry;
}

/** A task with what its worker is told about the lease. V8 is slow to add fields to a copy of the task itself. */
export interface LeasedTask {
  readonly task: Task;
  readonly runAlone: boolean;
  readonly isLastAttempt: boolean;
  readonly isKept: boolean;
}

/**
 * Leases a task to a worker. The attempt is counted at once, when the lease starts. `announcesStart` says that the
 * worker will tell the server before it starts a task that must run alone.
 */
export function leasedToWorker(
  task: Task,
  queue: Queue,
  now: number,
  leaseMs: number,
  announcesStart: boolean,
): LeasedTask {
  const attempts = task.attempts + 1;
  const isLastAttempt = isOutOfRetries(retryOf(task, queue), attempts, 0);
  const runAlone = mustRunAlone(task.history, isLastAttempt);
  const history = withStart(task.history, runAlone && announcesStart ? "awaited" : undefined);
  const token = tokenAfter(task.token);
  const leased: Task = { ...task, stage: "leased", due: now + leaseMs, token, attempts, history, startedAt: now };
  return { task: leased, runAlone, isLastAttempt, isKept: isKept(task, queue) };
}

/**
 * Whether a task may be leased to a worker that has no slot for it yet. A crash would cost it an attempt though it never
 * ran, so it must be able to afford that: this happens to it only once, and it still gets an ordinary attempt and one
 * alone. A dedup key ends with the first lease, so that lease must be the task's real start.
 */
export function mayWaitInWorker(task: Task, queue: Queue): boolean {
  return task.attempts === 0 && task.dedupKey === "" && !isOutOfRetries(retryOf(task, queue), 2, 0);
}

/**
 * A crash ends all the leases of a process, and the server cannot tell which task caused it. So a task whose leases
 * keep running out is run with no other beside it, at the latest when it has one attempt left.
 */
function mustRunAlone(history: History | null, isLastAttempt: boolean): boolean {
  if (!ranOut(history?.last)) return false;
  return isLastAttempt || ranOut(attemptHistory(history).at(-2));
}

function ranOut(attempt: Attempt | undefined): boolean {
  return attempt?.outcome === LEASE_EXPIRED && !attempt.isReported;
}

function withStart(history: History | null, start: History["start"]): History | null {
  return history && { ...history, start };
}

/** Returns a leased task's state after its worker has announced that it starts the task. */
export function started(task: TaskHead): TaskHead {
  return { ...task, history: withStart(task.history, "announced") };
}

/** Whether a leased task was told to run alone, and may have been started. */
export function isRunningAlone(task: TaskHead, queue: Queue): boolean {
  if (queue.settings.mode === "push" || task.history?.start === "awaited") return false;
  return mustRunAlone(task.history, isOutOfRetries(retryOf(task, queue), task.attempts, 0));
}

/**
 * Leases a task to the dispatcher. The attempt is counted only when its request ends, so a request that is interrupted
 * by a server crash does not count against any retry limit.
 */
export function leasedToDispatcher<T extends TaskStatus>(task: T, until: number, now: number): T {
  return { ...task, stage: "leased", due: until, token: newToken(), eta: Math.min(task.eta, now), startedAt: now };
}

export function heldUntil<T extends TaskStatus>(task: T, until: number): T {
  return { ...task, stage: "leased", due: until };
}

export function backToWaiting(task: TaskHead): TaskHead {
  return { ...task, stage: "waiting", due: task.eta };
}

export function waitingUntil(task: TaskHead, eta: number): TaskHead {
  return { ...task, stage: "waiting", due: eta, eta };
}

export function releasedUnused(task: TaskHead): TaskHead {
  return { ...backToWaiting(task), attempts: task.attempts - 1, startedAt: null };
}

/** Whether a change is a release as unused. A task that its handler has postponed has a new token, and is not one. */
export function isGivenBack(before: TaskHead, after: TaskHead): boolean {
  return before.stage === "leased" && after.attempts < before.attempts && after.token === before.token;
}

/** Returns a task's state after its lease ended, at the time `ended`, without the task being finished. */
export function afterLease(task: TaskHead, queue: Queue, ended: number, outcome: string): TaskHead {
  if (queue.settings.mode === "push") return backToWaiting(task);
  const history = workerHistory(task, { ended, outcome });
  return isOutOfRetries(retryOf(task, queue), task.attempts, 0)
    ? { ...task, stage: "failed", due: ended, history }
    : { ...backToWaiting(task), history };
}

/**
 * Returns a task's state after its lease has run out. A task that is known not to have started loses no attempt.
 *
 * One that ran alone loses its place in the queue. Otherwise a worker whose restart outlasts the lease would begin with
 * it every time, and never reach the others. If the task is known to have started, it also waits out its backoff.
 */
export function afterExpiry(task: TaskHead, queue: Queue): TaskHead {
  const start = task.history?.start;
  if (start === "awaited" && queue.settings.mode === "pull") return releasedUnused(task);
  const after = afterLease(task, queue, task.due, LEASE_EXPIRED);
  if (!isLive(after) || !isRunningAlone(task, queue)) return after;
  return waitingUntil(after, task.due + (start === "announced" ? backoffMs(retryOf(task, queue), task.attempts) : 0));
}

/** How a worker says that its attempt failed. */
export interface WorkerFailure {
  readonly outcome: string;
  /** The wait before the retry. If it is `undefined`, the task's backoff applies. */
  readonly retryAfterMs: number | undefined;
  readonly permanent: boolean;
}

/**
 * Returns a task's state after its worker has reported a failure. The lease was counted as an attempt when it began.
 */
export function afterWorkerFailure(task: TaskHead, queue: Queue, now: number, failure: WorkerFailure): TaskHead {
  const retry = retryOf(task, queue);
  const history = workerHistory(task, { ended: now, outcome: failure.outcome, isReported: true });
  const ended = { ...task, token: NO_TOKEN, history };
  if (failure.permanent || isOutOfRetries(retry, task.attempts, 0)) return { ...ended, stage: "failed", due: now };
  return waitingUntil(ended, now + (failure.retryAfterMs ?? backoffMs(retry, task.attempts)));
}

function workerHistory(task: TaskHead, ending: Omit<Attempt, "started" | "status">): History {
  const attempts = withAttempt(task.history, { started: task.startedAt, status: 0, ...ending });
  return { ...attempts, firstStarted: null, answered: 0 };
}

/** What a push handler's response says about a retry. */
export interface RetryAdvice {
  /** The shortest wait before the retry, or 0. */
  readonly retryAfterMs: number;
  /** Whether no retry could succeed. */
  readonly permanent: boolean;
}

/** Returns a task's state after a failed push request. */
export function afterFailedRequest(task: TaskHead, queue: Queue, last: Attempt, advice: RetryAdvice): TaskHead {
  const retry = retryOf(task, queue);
  const attempts = task.attempts + 1;
  const firstStarted = task.history?.firstStarted ?? last.started ?? last.ended;
  const answered = (task.history?.answered ?? 0) + (last.status === 0 ? 0 : 1);
  const answeredBelow500 = (task.history?.answeredBelow500 ?? 0) + (last.status > 0 && last.status < 500 ? 1 : 0);
  const history = { ...withAttempt(task.history, last), firstStarted, answered, answeredBelow500 };
  const ended = { ...task, token: NO_TOKEN, attempts, history };
  const isFinal = advice.permanent || isOutOfRetries(retry, attempts, last.ended - firstStarted);
  if (isFinal) return { ...ended, stage: "failed", due: last.ended };
  return waitingUntil(ended, last.ended + backoffMs(retry, attempts, advice.retryAfterMs));
}
