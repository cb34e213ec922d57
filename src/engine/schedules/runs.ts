import { Code, type Result, ServiceError, succeeded, toResult } from "../../core/errors.js";
import { type Caller, hasRole } from "../../core/queues/principal.js";
import type { Queue } from "../../core/queues/queue.js";
import { queueHindrance, type Schedule, specOfRun } from "../../core/schedules/schedule.js";
import { isLive } from "../../core/tasks/task.js";
import { quote } from "../../core/text.js";
import type { Transaction } from "../../store/store.js";
import { type AdmissionContext, admissionOf, type EnqueuedTask, record } from "../tasks/admission.js";
import type { Ledger } from "../transaction/ledger.js";
import { lockQueuesShared } from "../transaction/lookup.js";

/** One run of a schedule that the transaction has locked. */
export interface Run {
  readonly schedule: Schedule;
  /** The scheduled time. */
  readonly time: number;
  /** Why the run is to be skipped, if that is known already. */
  readonly skippedFor?: string;
}

/** The name of the task that a run has enqueued, or why it was skipped, or the error that refused its task. */
export type RunResult = Result<{ readonly task: string } | { readonly skippedFor: string }>;

/** Enqueues the tasks of the runs that are not to be skipped, as an enqueue would. It leaves the schedules as they are. */
export async function makeRuns(
  context: AdmissionContext,
  tx: Transaction,
  ledger: Ledger,
  runs: readonly Run[],
): Promise<RunResult[]> {
  const requests = runs.map(({ schedule, time }) => ({
    queue: schedule.queue,
    spec: specOfRun(schedule, time),
    sender: context.sendRights.presentRightsOf(schedule.creator),
  }));
  const queueNamed = await lockQueuesShared(tx, requests);
  const lastRefs = runs.flatMap(({ schedule: { allowOverlap, queue, lastTask } }) =>
    allowOverlap || lastTask === "" ? [] : { queue: queueNamed(queue), name: lastTask },
  );
  const [admission, lastTasks] = await Promise.all([
    admissionOf(context, tx, ledger, queueNamed, requests, requests.length),
    lastRefs.length === 0 ? [] : tx.tasks.find(lastRefs),
  ]);
  // A generated name is unique across the queues.
  const liveNames = new Set(lastTasks.flatMap((task) => (task && isLive(task) ? task.name : [])));
  const accepted: EnqueuedTask[] = [];

  const results = requests.map((request, index): RunResult => {
    const { schedule, skippedFor: knownCause } = runs[index] as Run;
    const queue = queueNamed(request.queue);
    const overlaps = !schedule.allowOverlap && liveNames.has(schedule.lastTask);
    const skippedFor =
      knownCause ??
      queueHindrance(queue) ??
      missingRight(schedule.creator, request.sender, queue) ??
      (overlaps ? `the task of the last run, ${schedule.lastTask}, was still live` : undefined);
    if (skippedFor !== undefined) return { skippedFor };
    const admitted = toResult(() => admission.admit(request, admission.firstTaskId + index));
    if (!succeeded(admitted)) return admitted;
    if (admitted.duplicate?.isKept)
      return { skippedFor: `the task ${admitted.duplicate.task.name} held its dedup_key` };
    accepted.push(admitted);
    return { task: admitted.task.name };
  });
  await record(ledger, accepted);
  // The ids show how far the clock has been, which tells after a step back whether any plan needs correcting.
  if (!results.every(lacksRoom)) ledger.useId(admission.firstTaskId);
  return results;
}

/** A schedule outlasts the call that made it, so its creator must still have the right to enqueue at each run. */
function missingRight(creator: Caller, present: Caller | undefined, queue: Queue): string | undefined {
  if (present !== undefined && hasRole(present, "writer", queue.settings.acl)) return undefined;
  return `its creator ${quote(creator.email)} is no longer ${present ? "a writer of its queue" : "a principal"}`;
}

export function lacksRoom(result: RunResult): result is ServiceError {
  return result instanceof ServiceError && result.code === Code.RESOURCE_EXHAUSTED;
}

/** Returns the schedule with the record of a run that has been made or skipped. A refused task counts as a skip. */
export function afterRun(schedule: Schedule, time: number, result: RunResult): Schedule {
  if ("task" in result) {
    const hindrance = schedule.isWaiting ? schedule.hindrance : "";
    return { ...schedule, lastRun: time, lastTask: result.task, skippedInARow: 0, hindrance };
  }
  const cause = succeeded(result) ? result.skippedFor : result.message;
  return {
    ...schedule,
    skippedRuns: schedule.skippedRuns + 1,
    skippedInARow: schedule.skippedInARow + 1,
    hindrance: `the run of ${new Date(time).toISOString()} was skipped: ${cause}`,
  };
}

/** Returns the schedule with its next run waiting for room. It is the very same schedule if that is nothing new. */
export function waitingForRoom(schedule: Schedule, { reason, message }: ServiceError): Schedule {
  const start = "its run waits for room: ";
  // The message has figures that change, and a nearly full disk must not be written to for those.
  if (schedule.isWaiting && schedule.hindrance.startsWith(start + reason)) return schedule;
  return { ...schedule, isWaiting: true, hindrance: start + message };
}

/** From this many skips in a row on, a schedule counts as being skipped again and again. */
const REPEATED_SKIPS = 3;

/** Tells the metrics and the log what a run has done to a schedule. Call it only after the transaction has committed. */
export function reportRun({ metrics, failureLog }: AdmissionContext, before: Schedule, after: Schedule): void {
  const counts = metrics.of(after.queue).scheduleRuns;
  if (after.lastTask !== before.lastTask) counts.enqueued++;
  if (after.isWaiting && !before.isWaiting) {
    counts.delayed++;
    failureLog.runWaits(after);
  }
  if (after.skippedRuns === before.skippedRuns) return;
  counts.skipped++;
  if (after.skippedInARow >= REPEATED_SKIPS) counts.skippedAgain++;
  // A line is written each time that the number doubles.
  if (after.skippedInARow >= REPEATED_SKIPS && Number.isInteger(Math.log2(after.skippedInARow / REPEATED_SKIPS))) {
    failureLog.runsSkipped(after);
  }
}
