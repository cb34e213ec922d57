import { setTimeout as sleep } from "node:timers/promises";
import { hasReason, type LeaseholdError } from "../error.js";
import type { EncodedResult } from "../results.js";
import { PermanentTaskFailure } from "../thrown.js";
import { jitteredBackoffMs, MS_PER_SECOND } from "../time.js";
import type { LeasedTask } from "../types.js";
import type { WorkerContext } from "./context.js";
import { LEASE_LOST_REASONS } from "./lease-keeper.js";
import type { Backoff } from "./settings.js";

// Tells the server what became of a worker's tasks. None of these functions rejects: a failed call goes to `onError`.

/** This many doublings reach any maximum backoff, and the limit keeps the computed delay finite. */
const MOST_DOUBLINGS = 64;

/** The error reasons that mean that no server responded. */
const OUTAGE_REASONS = ["TRANSIENT_ERROR", "OUTCOME_UNKNOWN", "DEADLINE_EXCEEDED"];
const PAUSE_IN_OUTAGE_MS = 200;

/** The error reason for a task that has been cancelled, which is no fault of the worker's. */
const CANCELLED = ["UNKNOWN_TASK"];

/** A delete waits for a poll for at most this long, which leaves time for it to be sent within 20 ms. */
const LONGEST_DELETE_WAIT_MS = 14;

/** The results of kept tasks. */
export type Results = Map<LeasedTask, EncodedResult>;

/** Collects the finished tasks of one queue, to delete them together. A delete is accepted even after its lease ends. */
export class Completions {
  /** Deletes the tasks. It is `undefined` if there are none. */
  send: (() => void) | undefined;
  readonly #context: WorkerContext;
  readonly #tasks: LeasedTask[] = [];
  readonly #results: Results = new Map();

  constructor(context: WorkerContext) {
    this.#context = context;
  }

  add(tasks: readonly LeasedTask[], results: Results | undefined): void {
    if (this.send === undefined) this.#context.track(this.#deleteWhenSent());
    this.#tasks.push(...tasks);
    if (results !== undefined) for (const [task, result] of results) this.#results.set(task, result);
  }

  #deleteWhenSent(): Promise<unknown> {
    return new Promise((resolve) => {
      this.send = () => {
        this.send = undefined;
        clearTimeout(timer);
        const tasks = this.#tasks.splice(0);
        const results = this.#results.size === 0 ? undefined : tasks.map((task) => this.#results.get(task) ?? {});
        this.#results.clear();
        resolve(sendUntilAnswered(this.#context, tasks, () => this.#context.leases.delete(tasks, {}, results)));
      };
      const timer = setTimeout(this.send, LONGEST_DELETE_WAIT_MS);
      this.#context.schedule();
    });
  }
}

/** A lost lease is not reported here, because the task's `LeaseKeeper` finds it too. */
export async function saveProgress(context: WorkerContext, task: LeasedTask, progress: Uint8Array): Promise<void> {
  const { leases, guard } = context;
  const send = (): Promise<unknown[]> => leases.modify([task], guard.leaseMs / MS_PER_SECOND, { progress });
  await sendUntilAnswered(context, [task], send, LEASE_LOST_REASONS);
}

/** Releases tasks that were not started or were interrupted, so that the lease does not count as an attempt. */
export async function releaseUnused(context: WorkerContext, tasks: readonly LeasedTask[]): Promise<void> {
  if (tasks.length > 0)
    await sendUntilAnswered(context, tasks, () => context.leases.modify(tasks, 0, { unused: true }));
}

export async function fail(context: WorkerContext, tasks: readonly LeasedTask[], thrown: unknown): Promise<void> {
  const { backoff } = context.settings;
  const failure = {
    error: thrown === undefined ? "undefined" : thrown,
    retryAfterSeconds: backoff && backoffSeconds(backoff, tasks),
    permanent: thrown instanceof PermanentTaskFailure,
  };
  await sendUntilAnswered(context, tasks, () => context.leases.fail(tasks, failure));
}

/** Makes the tasks due again after `seconds`, with no attempt counted. */
export async function postpone(context: WorkerContext, tasks: readonly LeasedTask[], seconds: number): Promise<void> {
  const reschedule = (task: LeasedTask): Promise<unknown> =>
    context.leases.reschedule(task, { countdownSeconds: seconds }).catch((error) => error);
  const results = await sendUntilAnswered(context, tasks, () => Promise.all(tasks.map(reschedule)));
  // Only the server knows how far ahead an ETA may be. The attempt then fails, so that the task shows the mistake.
  const tooFar = results.find((result) => hasReason(result, "INVALID_ETA"));
  if (tooFar !== undefined) await fail(context, tasks, tooFar);
}

/**
 * Makes a call on the tasks' leases, and resolves with a result or an error for each task. While the server is
 * away, it repeats the call until the worker stops. Otherwise the leases would run out and cost an attempt, and a task
 * could be run alone while they last.
 */
async function sendUntilAnswered(
  { report, isStopping }: WorkerContext,
  tasks: readonly LeasedTask[],
  send: () => Promise<readonly unknown[]>,
  harmlessAtFirst: readonly string[] = CANCELLED,
): Promise<readonly unknown[]> {
  // A repeat may find that an earlier call has ended the lease.
  for (let harmless = harmlessAtFirst; ; harmless = LEASE_LOST_REASONS) {
    const results: readonly unknown[] = await send().catch((error: LeaseholdError) => tasks.map(() => error));
    // The failure of a whole request is one error, which is reported once.
    for (const error of new Set(results)) {
      if (error instanceof Error && !hasReason(error, ...harmless)) report(error, tasks[results.indexOf(error)]);
    }
    if (isStopping() || !results.some((result) => hasReason(result, ...OUTAGE_REASONS))) return results;
    await sleep(PAUSE_IN_OUTAGE_MS);
  }
}

/** All the tasks get the same delay, so that they can be leased together again. */
function backoffSeconds({ minSeconds, maxSeconds }: Backoff, tasks: readonly LeasedTask[]): number {
  const failures = Math.min(Math.max(...tasks.map((task) => task.attempt)), MOST_DOUBLINGS);
  const ms = jitteredBackoffMs(failures, minSeconds * MS_PER_SECOND, maxSeconds * MS_PER_SECOND);
  return Math.max(ms / MS_PER_SECOND, minSeconds);
}
