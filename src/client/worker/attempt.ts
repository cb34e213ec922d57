import { setTimeout as sleep } from "node:timers/promises";
import { clientError, hasReason } from "../error.js";
import { encodeResult } from "../results.js";
import { causeOf, RetryLater } from "../thrown.js";
import { MS_PER_SECOND } from "../time.js";
import { inProcessSpan } from "../tracing.js";
import type { LeasedTask } from "../types.js";
import type { WorkerContext } from "./context.js";
import type { Feed } from "./feed.js";
import { HandledTasks } from "./handled-tasks.js";
import { LEASE_LOST_REASONS, type LeaseKeeper } from "./lease-keeper.js";
import { fail, postpone, type Results, releaseUnused } from "./outcomes.js";

/** An interrupted handler gets this long to end, so that it has usually stopped when another worker gets its task. */
const CLEAN_UP_MS = 500;

/** A handler that is still running this long after its timeout is taken to be hung. */
const HUNG_AFTER_MS = 5000;

/** Why a call of the handler did not finish its tasks. */
interface Failure {
  readonly thrown: unknown;
  /** Whether the tasks are not to blame: the worker is stopping, or another in their batch is lost or cancelled. */
  readonly isInterruption?: boolean;
}

/** How a call of the handler ended. It is `undefined` for a success with no results. */
type Outcome = Failure | Results | undefined;

/**
 * Runs the handler once and tells the server the outcome. Calls `onHandled` when the handler has finished or been given
 * up on. It resolves when the server has responded, except that it leaves deletes to `completions`. Never rejects.
 */
export async function attempt(
  { context, completions }: Feed,
  keeper: LeaseKeeper,
  onHandled: () => void,
): Promise<void> {
  const [first] = keeper.held;
  const handling = new HandledTasks(keeper, context);
  keeper.handlerStarted();
  const outcome = await runWithinLimits(context, keeper);
  const failure = outcome && "thrown" in outcome ? outcome : undefined;
  const stillLeased = handling.finish();
  // `onError` has heard of a lost lease already, and `RetryLater` is not an error.
  if (failure && !failure.isInterruption && !(failure.thrown instanceof RetryLater))
    context.report(failure.thrown, first);
  keeper.stop();
  onHandled();
  const flushed = handling.flushProgress();
  if (flushed !== undefined) await flushed;
  if (failure) await sendFailure(context, keeper.held, failure);
  else if (keeper.held.length > 0) completions.add(keeper.held, outcome as Results | undefined);
  if (stillLeased === undefined) return;
  const unended = (await stillLeased).filter(([, error]) => !hasReason(error, ...LEASE_LOST_REASONS));
  // The handler's own call for these tasks has failed. If that made it throw, what it threw says the most.
  await Promise.all(
    unended.map(([task, error]) =>
      failure?.isInterruption
        ? releaseUnused(context, [task])
        : fail(context, [task], failure ? failure.thrown : error),
    ),
  );
}

async function runHandler({ handler, settings }: WorkerContext, { held, signal }: LeaseKeeper): Promise<Outcome> {
  try {
    const tasks = [...held];
    const returned = await inProcessSpan(tasks, () => handler(tasks, signal), signal);
    // If the signal was aborted, the handler may have returned with its work half done.
    if (!signal.aborted) {
      if (returned === undefined || !held.some(isKept)) return undefined;
      return resultsOf(held, tasks, settings.batchSize === undefined ? [returned] : returned);
    }
  } catch (thrown) {
    const { aborted, reason } = signal;
    const isDueToAbort = thrown === reason || causeOf(thrown) === reason || hasReason(reason, "TASK_CANCELLED");
    if (!(aborted && isDueToAbort)) return { thrown };
  }
  return { thrown: signal.reason, isInterruption: true };
}

function isKept(task: LeasedTask): boolean {
  return task.isKept;
}

/** `tasks` is the array as the handler has left it, so the results still fit if it has sorted the array. */
function resultsOf(held: readonly LeasedTask[], tasks: readonly LeasedTask[], values: unknown): Results {
  const fits = Array.isArray(values) && values.length === tasks.length;
  const byTask = new Map(fits ? tasks.map((task, index) => [task, values[index]]) : []);
  const misfit = { resultError: "the batch's handler did not return an array with one item for each task" };
  return new Map(held.filter(isKept).map((task) => [task, fits ? encodeResult(byTask.get(task)) : misfit]));
}

/**
 * Runs the handler until it ends, times out or is interrupted. A handler cannot be stopped, so in the last two cases it
 * is left running, and whatever it then does is ignored.
 */
function runWithinLimits(context: WorkerContext, keeper: LeaseKeeper): Promise<Outcome> {
  const { settings, running, timedOutHandlers } = context;
  const seconds = settings.handlerTimeoutSeconds;
  return new Promise((resolve) => {
    let interruption: Failure | undefined;
    let timer = seconds === undefined ? undefined : setTimeout(timeOut, seconds * MS_PER_SECOND);
    function end(outcome?: Outcome): void {
      clearTimeout(timer);
      running.delete(entry);
      // The set's old hash tables refer to the entry until the next full garbage collection, and must not keep the tasks.
      entry.interrupt = undefined;
      resolve(interruption ?? outcome);
    }
    function timeOut(): void {
      const error = clientError("DEADLINE_EXCEEDED", `the handler did not finish within ${seconds} s`);
      keeper.abort(error);
      end({ thrown: error, isInterruption: hasReason(keeper.signal.reason, "TASK_CANCELLED") });
      const ended = Promise.race([handled, sleep(HUNG_AFTER_MS, undefined, { ref: false })]);
      timedOutHandlers.add(ended);
      void ended.then(() => timedOutHandlers.delete(ended));
    }
    function interrupt(): void {
      const error = clientError("CANCELLED", "the worker is stopping, and its grace period is over");
      running.delete(entry);
      interruption = { thrown: error, isInterruption: true };
      clearTimeout(timer);
      timer = setTimeout(end, CLEAN_UP_MS);
      keeper.abort(error);
    }
    const entry: { interrupt?: () => void } = { interrupt };
    running.add(entry);
    const handled = runHandler(context, keeper).then(end);
  });
}

async function sendFailure(context: WorkerContext, tasks: readonly LeasedTask[], failure: Failure): Promise<void> {
  if (tasks.length === 0) return;
  const { thrown, isInterruption } = failure;
  if (isInterruption) return releaseUnused(context, tasks);
  return thrown instanceof RetryLater ? postpone(context, tasks, thrown.seconds) : fail(context, tasks, thrown);
}
