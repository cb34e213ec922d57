import { afterFailedRequest } from "../lease.js";
import { DEFAULT_DISPATCH_DEADLINE_MS } from "../limits.js";
import type { Queue } from "../queue.js";
import { type Attempt, freshProgress, type PushRequest, type TaskSummary } from "../task.js";
import { END_OF_TIME } from "../time.js";
import { type CronJob, nextRun } from "./job.js";
import { parseSchedule } from "./schedule.js";

// A cron job is stored as one push task that is never finished: after each run it goes back in line for the next.
// The dispatcher's lease is what keeps a job from overlapping itself, or firing on two servers.

/** App Engine's name for it. It is not a valid queue name, so no call can reach the queue. */
export const CRON_QUEUE = "__cron";

interface JobRequest extends PushRequest {
  readonly job: CronJob;
  /** The scheduled run that is still to come while a run that was asked for has its place. */
  readonly keptRun: number | null;
}

export interface JobTask extends TaskSummary {
  readonly request: JobRequest;
}

function requestFor(job: CronJob, keptRun: number | null): JobRequest {
  return {
    method: "GET",
    url: job.url,
    headers: { "X-AppEngine-Cron": "true" },
    target: job.target,
    source: null,
    deadlineMs: DEFAULT_DISPATCH_DEADLINE_MS,
    job,
    keptRun,
  };
}

/** Its size is 0, so the storage limit never holds it back. */
export function newJobTask(job: CronJob, id: number, name: string, now: number): JobTask {
  const identity = { id, name, size: 0, tag: "", namespace: "", createdAt: now };
  return { ...identity, ...freshProgress(nextRun(job, now)), retry: job.retry, request: requestFor(job, null) };
}

export function hasSameTimes(a: CronJob, b: CronJob): boolean {
  return a.timezone === b.timezone && a.schedule === b.schedule;
}

/** A run that is under way keeps its lease, and the new schedule counts from its end. */
export function withJob(task: JobTask, job: CronJob, now: number): JobTask {
  const keepsTimes = hasSameTimes(task.request.job, job);
  const edited = { ...task, retry: job.retry, request: requestFor(job, keepsTimes ? task.request.keptRun : null) };
  return keepsTimes || task.stage === "leased" ? edited : waitingFor(edited, nextRun(job, now), task.history?.last);
}

/** Makes a job due, unless it is running or due already. A retry is only brought forward. */
export function askedToRun(task: JobTask, now: number): JobTask {
  if (task.stage === "leased" || task.eta <= now) return task;
  const keptRun = task.attempts > 0 ? task.request.keptRun : task.eta;
  return { ...task, due: now, eta: now, request: { ...task.request, keptRun } };
}

/** Puts a job in line for its next scheduled run. */
export function afterRun(task: JobTask, last: Attempt): JobTask {
  return waitingFor(task, runOwedAfter(task, last) ?? nextRun(task.request.job, Math.max(last.ended, task.eta)), last);
}

export function afterFailedRun(task: JobTask, queue: Queue, last: Attempt, retryAfterMs: number): JobTask {
  const retried = { ...task, ...afterFailedRequest(task, queue, last, retryAfterMs) };
  const retryBefore = keptRunAfter(task, last) ?? fixedRunAfter(task, last) ?? END_OF_TIME;
  const isRetried = task.retry !== null && retried.stage === "waiting" && retried.due < retryBefore;
  return isRetried ? retried : afterRun(task, last);
}

/** A run that overruns the next one's time skips it. A retry, or a run that was asked for, only delays it. */
function runOwedAfter(task: JobTask, last: Attempt): number | undefined {
  return keptRunAfter(task, last) ?? (task.attempts > 0 ? fixedRunAfter(task, last) : undefined);
}

function keptRunAfter({ request: { keptRun } }: JobTask, last: Attempt): number | undefined {
  return keptRun !== null && keptRun > (last.started ?? last.ended) ? keptRun : undefined;
}

function fixedRunAfter({ request: { job }, eta }: JobTask, last: Attempt): number | undefined {
  return countsFromEnd(job) ? undefined : nextRun(job, Math.max(last.started ?? last.ended, eta));
}

function countsFromEnd(job: CronJob): boolean {
  return parseSchedule(job.schedule).schedule.kind === "interval";
}

function waitingFor(task: JobTask, run: number, last: Attempt | undefined): JobTask {
  const history = last === undefined ? null : { last, firstStarted: null, answered: 0 };
  return { ...task, ...freshProgress(run), history, request: { ...task.request, keptRun: null } };
}

/** When a job is next sent. Unknown for a running job whose interval counts from the run's end. */
export function upcomingRun({ stage, eta, request: { job, keptRun } }: JobTask, now: number): number | undefined {
  if (stage !== "leased") return eta;
  return keptRun ?? (countsFromEnd(job) ? undefined : nextRun(job, now));
}
