import type { LeaseholdError } from "../error.js";
import type { Queue } from "../queue.js";
import { MS_PER_SECOND } from "../time.js";
import { jitteredBackoffMs } from "../transport/backoff.js";
import type { LeasedTask } from "../types.js";
import { LeaseKeeper } from "./lease-keeper.js";
import type { Report } from "./report.js";
import type { WorkSettings } from "./settings.js";
import type { BatchHandler } from "./types.js";

/** Enough to reach any maximum, and few enough to keep the product finite. */
const MOST_DOUBLINGS = 64;

export interface Job {
  readonly queue: Queue;
  readonly handler: BatchHandler;
  readonly settings: WorkSettings;
  readonly report: Report;
}

/** Runs the handler once and tells the server the outcome. `onHandled` comes between the two. Never rejects. */
export async function attempt(job: Job, tasks: readonly LeasedTask[], onHandled: () => void): Promise<void> {
  const { queue, handler, settings, report } = job;
  const keeper = new LeaseKeeper(queue, tasks, settings.leaseSeconds, report);
  const { signal } = keeper;
  let isDone = false;
  try {
    await handler([...tasks], signal);
    // A handler that was told to give up may have returned with its work half done.
    isDone = !signal.aborted;
  } catch (error) {
    if (!isEchoOf(signal, error)) report(error, tasks[0]);
  }
  keeper.stop();
  const told = isDone ? queue.deleteTasks(tasks) : retryLater(job, keeper.held);
  onHandled();
  await told.catch((error) => reportFailedCall(job, error, isDone ? tasks : keeper.held));
}

/** Gives back tasks that no handler has seen. Never rejects. */
export async function releaseUnused(job: Job, tasks: readonly LeasedTask[]): Promise<void> {
  await job.queue.modifyLeases(tasks, 0, { unused: true }).catch((error) => reportFailedCall(job, error, tasks));
}

/** The tasks of a batch wait equally long, so that they can come back as one. */
async function retryLater({ queue, settings }: Job, tasks: readonly LeasedTask[]): Promise<void> {
  if (tasks.length === 0) return;
  const failures = Math.min(Math.max(...tasks.map((task) => task.attempt)), MOST_DOUBLINGS);
  const { minBackoffSeconds: min, maxBackoffSeconds: max } = settings;
  const seconds = jitteredBackoffMs(failures, min * MS_PER_SECOND, max * MS_PER_SECOND) / MS_PER_SECOND;
  await queue.modifyLeases(tasks, Math.max(seconds, min));
}

function reportFailedCall({ report }: Job, error: LeaseholdError, tasks: readonly LeasedTask[]): void {
  const index = error.results?.indexOf(error.cause);
  if (index === undefined) report(error, tasks[0]);
  else report(error.cause, tasks[index]);
}

/** Whether a handler only passed on the loss of its lease, which has been reported. */
function isEchoOf(signal: AbortSignal, error: unknown): boolean {
  return signal.aborted && (error === signal.reason || (error instanceof Error && error.cause === signal.reason));
}
