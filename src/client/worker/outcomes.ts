import { setTimeout as sleep } from "node:timers/promises";
import { hasReason, type LeaseholdError } from "../error.js";
import { PermanentTaskFailure } from "../handler-errors.js";
import { isInstance } from "../thrown.js";
import { MS_PER_SECOND } from "../time.js";
import { jitteredBackoffMs } from "../transport/backoff.js";
import type { LeasedTask } from "../types.js";
import type { WorkerContext } from "./context.js";
import { type Backoff, DEFAULT_BACKOFF, LONGEST_LEASE_SECONDS } from "./settings.js";

// Tells the server what became of a worker's tasks. None of these functions rejects: a failed call goes to `onError`.
//
// A server of version 0.1.0 can neither fail nor reschedule a task. There the worker delays a task by making its lease
// end at the time when it should run again.

/** This many doublings reach any maximum backoff, and the limit keeps the computed delay finite. */
const MOST_DOUBLINGS = 64;

/** The error reasons that mean that no server responded. */
const OUTAGE_REASONS = ["TRANSIENT_ERROR", "OUTCOME_UNKNOWN", "DEADLINE_EXCEEDED"];
const PAUSE_IN_OUTAGE_MS = 200;

/**
 * Deletes tasks that are done. If the server is away, it keeps trying until the worker stops, because the tasks would
 * otherwise lose an attempt and run again. A delete is accepted even after its lease has run out.
 */
export async function finish(context: WorkerContext, tasks: readonly LeasedTask[]): Promise<void> {
  for (let isRepeat = false; ; isRepeat = true) {
    try {
      return await context.queue.deleteTasks(tasks);
    } catch (error) {
      // If the task is gone on a repeat, an earlier call has deleted it.
      if (isRepeat && hasReason(error, "UNKNOWN_TASK")) return;
      reportFailedCall(context, error as LeaseholdError, tasks);
      if (!hasReason(error, ...OUTAGE_REASONS) || context.isStopping()) return;
    }
    await sleep(PAUSE_IN_OUTAGE_MS);
  }
}

/** Releases tasks that were not started or were interrupted, so that the lease does not count as an attempt. */
export async function releaseUnused(context: WorkerContext, tasks: readonly LeasedTask[]): Promise<void> {
  if (tasks.length > 0) await endLeasesIn(context, tasks, 0, { unused: true });
}

export async function fail(context: WorkerContext, tasks: readonly LeasedTask[], thrown: unknown): Promise<void> {
  const { backoff } = context.settings;
  const results = await context.queue.failTasks(tasks, {
    error: thrown === undefined ? "undefined" : thrown,
    retryAfterSeconds: backoff && backoffSeconds(backoff, tasks),
    permanent: isInstance(thrown, PermanentTaskFailure),
  });
  const refused = tasks.filter((_, index) => hasReason(results[index], "UNIMPLEMENTED"));
  reportFirstError(context, tasks, results);
  if (refused.length > 0) await endLeasesIn(context, refused, backoffSeconds(backoff ?? DEFAULT_BACKOFF, refused));
}

/** Makes the tasks due again after `seconds`, with no attempt counted. */
export async function postpone(context: WorkerContext, tasks: readonly LeasedTask[], seconds: number): Promise<void> {
  const results = await Promise.all(
    tasks.map((task) => context.queue.rescheduleTask(task, { countdownSeconds: seconds }).catch((error) => error)),
  );
  reportFirstError(context, tasks, results);
  // Only the server knows how far ahead an ETA may be. The attempt then fails, so that the task shows the mistake.
  const tooFar = results.find((result) => hasReason(result, "INVALID_ETA"));
  if (tooFar !== undefined) return fail(context, tasks, tooFar);
  const refused = tasks.filter((_, index) => hasReason(results[index], "UNIMPLEMENTED"));
  if (refused.length === 0) return;
  await endLeasesIn(context, refused, Math.min(seconds, LONGEST_LEASE_SECONDS), { unused: seconds === 0 });
}

async function endLeasesIn(
  context: WorkerContext,
  tasks: readonly LeasedTask[],
  seconds: number,
  options?: { readonly unused: boolean },
): Promise<void> {
  await context.queue.modifyLeases(tasks, seconds, options).catch((error) => reportFailedCall(context, error, tasks));
}

/** All the tasks get the same delay, so that they can be leased together again. */
function backoffSeconds({ minSeconds, maxSeconds }: Backoff, tasks: readonly LeasedTask[]): number {
  const failures = Math.min(Math.max(...tasks.map((task) => task.attempt)), MOST_DOUBLINGS);
  const ms = jitteredBackoffMs(failures, minSeconds * MS_PER_SECOND, maxSeconds * MS_PER_SECOND);
  return Math.max(ms / MS_PER_SECOND, minSeconds);
}

/** `UNIMPLEMENTED` is not reported, because the worker then makes another call. */
function reportFirstError({ report }: WorkerContext, tasks: readonly LeasedTask[], results: readonly unknown[]): void {
  const index = results.findIndex((result) => result instanceof Error && !hasReason(result, "UNIMPLEMENTED"));
  if (index >= 0) report(results[index], tasks[index]);
}

function reportFailedCall({ report }: WorkerContext, error: LeaseholdError, tasks: readonly LeasedTask[]): void {
  const index = error.results?.indexOf(error.cause);
  if (index === undefined) report(error, tasks[0]);
  else report(error.cause, tasks[index]);
}
