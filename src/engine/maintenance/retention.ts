import { firstWithin, MIB } from "../../core/limits.js";
import type { CountedQueue } from "../../core/queues/queue.js";
import type { KeptTask } from "../../store/finished-table.js";
import { STARTS_WITH_READ, type Transaction } from "../../store/store.js";
import { FIRST_POSITION, LAST_POSITION } from "../../store/task-table.js";
import type { Context } from "../context.js";
import { changeTasks, type Ledger } from "../transaction/ledger.js";
import type { TaskKey } from "../transaction/lookup.js";
import { updateTasks } from "../transaction/update-tasks.js";
import { QUEUES_PER_STEP } from "./expiry.js";
import { ROWS_PER_STEP } from "./steps.js";

// Tasks that have ended are dropped when their time is over, or when together they pass their storage limit. Failed
// tasks have one limit, and finished tasks another.

/** A step has to drop more finished tasks than the calls that run between two steps can add. */
const FINISHED_PER_STEP = { tasks: 2000, bytes: 32 * MIB } as const;

/** Drops some failed tasks. Returns true if there may be more to drop. */
export async function dropFailedTasks(context: Context): Promise<boolean> {
  const { failedRetentionMs, failedStorageLimitBytes: limitBytes } = context.policy;
  const { old = [], excess = [] } = await changeTasks(context, async (tx, ledger) => {
    const { failedBytes } = await tx.account.get();
    if (failedBytes === 0) return {};
    const failedBy = tx.now - failedRetentionMs;
    const tooOld = await tx.tasks.oldestFailed(failedBy, ROWS_PER_STEP);
    if (tooOld.length > 0) return { old: await dropFailed(tx, ledger, tooOld, failedBy) };
    if (failedBytes <= limitBytes) return {};
    const found = await findExcess(tx, {
      limitBytes,
      mostTasks: ROWS_PER_STEP,
      bytesOf: ({ counts }) => counts.failedBytes,
      oldest: (queue, limit) =>
        tx.tasks.list({ queue, stage: "failed", tag: undefined, after: FIRST_POSITION, before: LAST_POSITION, limit }),
      sizeOf: ({ size }) => size,
    });
    return { excess: await dropFailed(tx, ledger, found, Infinity) };
  });
  reportDropped(context, "failed", excess);
  return old.length + excess.length > 0;
}

/** Drops some of the completed and cancelled tasks that are kept. Returns true if there may be more to drop. */
export async function dropFinishedTasks(context: Context): Promise<boolean> {
  const limitBytes = context.policy.finishedStorageLimitBytes;
  const dropExpired = async (tx: Transaction, ledger: Ledger): Promise<{ hasMore: boolean; bytes: number }> => {
    const [found, bytes] = await Promise.all([tx.finished.expired(FINISHED_PER_STEP.tasks), tx.finished.totalBytes()]);
    return { hasMore: (await dropFinished(tx, ledger, found)).hasMore, bytes };
  };
  const { hasMore, bytes } = await changeTasks(context, dropExpired, STARTS_WITH_READ);
  if (hasMore || bytes <= limitBytes) return hasMore;
  // The excess follows at once. On a busy server some tasks have always just expired, so it cannot wait for a step
  // that finds none.
  const excess = await changeTasks(context, async (tx, ledger) => {
    const found = await findExcess(tx, {
      limitBytes,
      mostTasks: FINISHED_PER_STEP.tasks,
      bytesOf: ({ counts }) => counts.finishedBytes,
      oldest: tx.finished.oldest,
      sizeOf: keptSizeOf,
    });
    return dropFinished(tx, ledger, found);
  });
  reportDropped(context, "finished", excess.dropped);
  return excess.hasMore;
}

/** Drops as many of the tasks as one step may. */
async function dropFinished(
  tx: Transaction,
  ledger: Ledger,
  found: readonly (KeptTask & TaskKey)[],
): Promise<{ dropped: TaskKey[]; hasMore: boolean }> {
  if (found.length === 0) return { dropped: [], hasMore: false };
  const step = firstWithin(found, FINISHED_PER_STEP.bytes, keptSizeOf);
  const queues = await tx.queues.lockShared([...new Set(step.map(({ queue }) => queue))]);
  const dropped = await ledger.dropFinished(queues, step);
  // Under steady load there is always a little more. That waits, so that it costs few transactions.
  return { dropped, hasMore: step.length < found.length || found.length === FINISHED_PER_STEP.tasks };
}

function keptSizeOf({ keptSize }: KeptTask): number {
  return keptSize;
}

function reportDropped({ metrics, failureLog }: Context, kind: "failed" | "finished", tasks: readonly TaskKey[]): void {
  for (const { queue, name } of tasks) {
    metrics.of(queue).dropped[kind]++;
    failureLog.taskDropped(kind, queue, name);
  }
}

/** One kind of task that has a storage limit. */
interface Retained<Found> {
  readonly limitBytes: number;
  readonly mostTasks: number;
  bytesOf(queue: CountedQueue): number;
  oldest(queue: CountedQueue, limit: number): Promise<Found[]>;
  sizeOf(task: Found): number;
}

/** Takes the oldest of the queues that hold most, so that a flood in one queue does not wipe out other queues' tasks. */
async function findExcess<Found extends object>(
  tx: Transaction,
  { limitBytes, mostTasks, bytesOf, oldest, sizeOf }: Retained<Found>,
): Promise<(Found & { queue: string })[]> {
  // Servers that each measured the same excess would each drop that much, so it is measured again under the lock.
  await tx.account.lock();
  const largestFirst = (await tx.queues.all()).sort((a, b) => bytesOf(b) - bytesOf(a));
  const sizes = largestFirst.map(bytesOf);
  const shareBytes = fairShare(sizes, limitBytes);
  let excessBytes = sizes.reduce((sum, size) => sum + size, -limitBytes);
  const excess: (Found & { queue: string })[] = [];
  for (const queue of largestFirst.slice(0, QUEUES_PER_STEP)) {
    let heldBytes = bytesOf(queue);
    const mustDrop = (): boolean => excessBytes > 0 && heldBytes > shareBytes && excess.length < mostTasks;
    if (!mustDrop()) break;
    for (const task of await oldest(queue, mostTasks - excess.length)) {
      if (!mustDrop()) break;
      excess.push({ queue: queue.name, ...task });
      heldBytes -= sizeOf(task);
      excessBytes -= sizeOf(task);
    }
  }
  return excess;
}

/** Returns the size to which the largest of `sizes` must be cut for all to fit. `sizes` has the largest first. */
function fairShare(sizes: readonly number[], limit: number): number {
  let room = limit;
  let sharers = sizes.length;
  for (const size of sizes.toReversed()) {
    if (size > room / sharers) return room / sharers;
    room -= size;
    sharers--;
  }
  return Infinity;
}

/** Drops the tasks and returns them, except those that have been retried since they were found. */
async function dropFailed(
  tx: Transaction,
  ledger: Ledger,
  tasks: readonly TaskKey[],
  failedBy: number,
): Promise<TaskKey[]> {
  const dropped: TaskKey[] = [];
  await updateTasks(tx, ledger, tasks, {
    apply({ task, drop }, key) {
      if (task.stage !== "failed" || task.due > failedBy) return;
      // The task ended when it failed, and its name's tombstone counts from then.
      drop(task.due);
      dropped.push(key);
    },
  });
  return dropped;
}
