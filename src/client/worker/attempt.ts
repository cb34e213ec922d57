import { setTimeout as sleep } from "node:timers/promises";
import { clientError, hasReason } from "../error.js";
import { causeOf, RetryLater } from "../thrown.js";
import { MS_PER_SECOND } from "../time.js";
import type { LeasedTask } from "../types.js";
import type { WorkerContext } from "./context.js";
import { HandedBackTasks } from "./handed-back.js";
import { LEASE_LOST_REASONS, type LeaseKeeper } from "./lease-keeper.js";
import { fail, finish, postpone, releaseUnused } from "./outcomes.js";

/** An interrupted handler gets this long to end, so that it has usually stopped when another worker gets its task. */
const CLEAN_UP_MS = 500;

/** A handler that is still running this long after its timeout is taken to be hung. */
const HUNG_AFTER_MS = 5000;

/** Why a call of the handler did not finish its tasks. */
interface Failure {
  readonly thrown: unknown;
  /** Whether the tasks are not to blame: the worker is stopping, or has lost the lease of another in their batch. */
  readonly isInterruption?: boolean;
}

/**
 * Runs the handler once and tells the server the outcome. Calls `onHandled` when the handler has finished or been given
 * up on, without waiting for the server's response. Never rejects.
 */
export async function attempt(context: WorkerContext, keeper: LeaseKeeper, onHandled: () => void): Promise<void> {
  const [first] = keeper.held;
  const handedBack = new HandedBackTasks(keeper);
  keeper.handlerStarted();
  const failure = await runWithinLimits(context, keeper);
  const stillLeased = handedBack.finish();
  // `onError` has heard of a lost lease already, and `RetryLater` is not an error.
  if (failure && !failure.isInterruption && !(failure.thrown instanceof RetryLater))
    context.report(failure.thrown, first);
  keeper.stop();
  onHandled();
  await sendOutcome(context, keeper.held, failure);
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

async function runHandler({ handler }: WorkerContext, { held, signal }: LeaseKeeper): Promise<Failure | undefined> {
  try {
    await handler([...held], signal);
    // If the signal was aborted, the handler may have returned with its work half done.
    if (!signal.aborted) return undefined;
  } catch (thrown) {
    if (!signal.aborted || (thrown !== signal.reason && causeOf(thrown) !== signal.reason)) return { thrown };
  }
  return { thrown: signal.reason, isInterruption: true };
}

/**
 * Runs the handler until it ends, times out or is interrupted. A handler cannot be stopped, so in the last two cases it
 * is left running, and whatever it then does is ignored.
 */
function runWithinLimits(context: WorkerContext, keeper: LeaseKeeper): Promise<Failure | undefined> {
  const { settings, running, timedOutHandlers } = context;
  const seconds = settings.handlerTimeoutSeconds;
  return new Promise((resolve) => {
    let interruption: Failure | undefined;
    let timer = seconds === undefined ? undefined : setTimeout(timeOut, seconds * MS_PER_SECOND);
    function end(failure?: Failure): void {
      clearTimeout(timer);
      running.delete(entry);
      // The set's old hash tables refer to the entry until the next full garbage collection, and must not keep the tasks.
      entry.interrupt = undefined;
      resolve(interruption ?? failure);
    }
    function timeOut(): void {
      const error = clientError("DEADLINE_EXCEEDED", `the handler did not finish within ${seconds} s`);
      keeper.abort(error);
      end({ thrown: error });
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

function sendOutcome(
  context: WorkerContext,
  tasks: readonly LeasedTask[],
  failure?: Failure,
): Promise<void> | undefined {
  if (tasks.length === 0) return undefined;
  if (failure === undefined) return finish(context, tasks);
  const { thrown, isInterruption } = failure;
  if (isInterruption) return releaseUnused(context, tasks);
  return thrown instanceof RetryLater ? postpone(context, tasks, thrown.seconds) : fail(context, tasks, thrown);
}
