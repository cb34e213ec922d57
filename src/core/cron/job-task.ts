import type { Queue } from "../queues/queue.js";
import { afterFailedRequest, type RetryAdvice } from "../tasks/lease.js";
import {
  type Attempt,
  freshStatus,
  type History,
  isSuccess,
  type PushRequest,
  type TaskSummary,
} from "../tasks/task.js";
import { END_OF_TIME } from "../time.js";
import { attemptDeadlineOf, type CronJob, nextRun } from "./job.js";
import { parseSchedule } from "./schedule.js";

// A cron job is stored as one push task that is never finished: after each run, the task waits for the next run. The
// dispatcher's lease on that task prevents a job from running twice at once, on one server or on two.

/** App Engine's name for the queue of cron jobs. It is not a valid queue name, so no API call can reach the queue. */
export const CRON_QUEUE = "__cron";

interface JobRequest extends PushRequest {
  readonly job: CronJob;
  /** The time of the next scheduled run, saved here while a manually requested run uses the task's ETA. */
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
    deadlineMs: attemptDeadlineOf(job),
    job,
    keptRun,
  };
}

/** Creates the task for a cron job. Its size is 0, so that the storage limit never blocks it. */
export function newJobTask(job: CronJob, id: number, name: string, now: number): JobTask {
  const identity = { id, name, size: 0, tag: "", priority: 0, dedupKey: "", namespace: "", createdAt: now };
  return {
    ...identity,
    ...freshStatus(nextRun(job, now)),
    retry: job.retry,
    extras: null,
    request: requestFor(job, null),
  };
}

function hasSameTimes(a: CronJob, b: CronJob): boolean {
  return a.timezone === b.timezone && a.schedule === b.schedule;
}

/** Applies an edited job to its task. A run in progress keeps its lease, and the new schedule counts from its end. */
export function withJob(task: JobTask, job: CronJob, now: number): JobTask {
  const keepsTimes = hasSameTimes(task.request.job, job);
  const edited = { ...task, retry: job.retry, request: requestFor(job, keepsTimes ? task.request.keptRun : null) };
  return keepsTimes || task.stage === "leased" ? edited : waitingFor(edited, nextRun(job, now), task.history?.last);
}

/**
 * Plans a job's next run again if its schedule does not have the planned time. That happens when the run was planned by
 * a version of Leasehold that read the schedule differently, or under a zone's earlier rules. The new time counts from
 * the last run, so a run that the wrong plan left out is made up for.
 */
export function withCorrectPlan(task: JobTask): JobTask {
  const { job, keptRun } = task.request;
  const waitsForSchedule = task.stage === "waiting" && task.attempts === 0;
  const planned = keptRun ?? (waitsForSchedule ? task.eta : undefined);
  if (planned === undefined || countsFromEnd(job) || nextRun(job, planned - 1) === planned) return task;
  const run = nextRun(job, task.history?.last.ended ?? task.createdAt);
  return keptRun === null ? { ...task, eta: run, due: run } : { ...task, request: { ...task.request, keptRun: run } };
}

/**
 * Makes a job due now, unless it is running or already due. If it is waiting for a retry, that retry is moved to now,
 * and no extra run is added.
 */
export function askedToRun(task: JobTask, now: number): JobTask {
  if (task.stage === "leased" || task.eta <= now) return task;
  const keptRun = task.attempts > 0 ? task.request.keptRun : task.eta;
  return { ...task, due: now, eta: now, request: { ...task.request, keptRun } };
}

/** Makes a job wait for its next scheduled run. */
export function afterRun(task: JobTask, last: Attempt): JobTask {
  return waitingFor(
    task,
    delayedRunAfter(task, last) ?? nextRun(task.request.job, Math.max(last.ended, task.eta)),
    last,
  );
}

export function afterFailedRun(task: JobTask, queue: Queue, last: Attempt, advice: RetryAdvice): JobTask {
  const retried = { ...task, ...afterFailedRequest(task, queue, last, advice) };
  const retryBefore = keptRunAfter(task, last) ?? fixedRunAfter(task, last) ?? END_OF_TIME;
  const isRetried = task.retry !== null && retried.stage === "waiting" && retried.due < retryBefore;
  return isRetried ? { ...retried, history: withLastSuccess(retried.history, task) } : afterRun(task, last);
}

/**
 * Returns the time of a scheduled run that must still happen after the attempt `last`, if there is one. When a normal
 * run lasts past the next scheduled time, that next run is skipped. When a retry or a manually requested run does so,
 * the next run is only delayed.
 */
function delayedRunAfter(task: JobTask, last: Attempt): number | undefined {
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
  const request = { ...task.request, keptRun: null };
  return { ...task, ...freshStatus(run), history: withLastSuccess(history, task), request };
}

/** Returns when a job's latest successful run ended, or `undefined` if it has had none. */
export function lastSuccessOf({ history }: JobTask): number | undefined {
  return history !== null && isSuccess(history.last.status) ? history.last.ended : history?.lastSuccess;
}

/** Carries a job's last success into its new history, unless the last run in that history is a success itself. */
function withLastSuccess(history: History | null, before: JobTask): History | null {
  const lastSuccess = lastSuccessOf(before);
  if (history === null || lastSuccess === undefined || isSuccess(history.last.status)) return history;
  return { ...history, lastSuccess };
}

/** Returns when a job is next sent, or `undefined` if it is running and its interval counts from the end of the run. */
export function upcomingRun({ stage, eta, request: { job, keptRun } }: JobTask, now: number): number | undefined {
  if (stage !== "leased") return eta;
  return keptRun ?? (countsFromEnd(job) ? undefined : nextRun(job, now));
}

const STEM_LENGTH = 40;

/** The rules that match a job in the file to a stored job with the same URL. The most reliable rule comes first. */
const MATCH_RULES: readonly ((a: CronJob, b: CronJob) => boolean)[] = [
  (a, b) => hasSameTimes(a, b) && a.target === b.target,
  (a, b) => a.target === b.target,
  hasSameTimes,
  () => true,
];

/**
 * Names the jobs of a cron file. While a job's URL is unchanged, it keeps its stored name, however the file is edited
 * or reordered. A new job is named after its URL: `/tasks/summary` becomes `tasks-summary`.
 */
export function nameJobs(jobs: readonly CronJob[], stored: ReadonlyMap<string, CronJob>): Map<string, CronJob> {
  const named = new Map<string, CronJob>();
  let unnamed = jobs;
  for (const matches of MATCH_RULES) {
    unnamed = unnamed.filter((job) => {
      const match = [...stored].find(([name, old]) => old.url === job.url && !named.has(name) && matches(old, job));
      if (match !== undefined) named.set(match[0], job);
      return match === undefined;
    });
  }
  for (const job of unnamed) {
    const stem = stemOf(job.url);
    let name = stem;
    for (let count = 2; named.has(name) || stored.has(name); count++) name = `${stem}-${count}`;
    named.set(name, job);
  }
  return named;
}

function stemOf(url: string): string {
  const words = url.toLowerCase().match(/[a-z0-9]+/g) ?? ["root"];
  return words.join("-").slice(0, STEM_LENGTH).replace(/-$/, "");
}
