import type { CountedQueue } from "../../core/queues/queue.js";
import type { Transaction } from "../../store/store.js";
import { type FailedTask, FIRST_POSITION, LAST_POSITION } from "../../store/task-table.js";
import type { Context } from "../context.js";
import { changeTasks, type Ledger } from "../transaction/ledger.js";
import { updateTasks } from "../transaction/update-tasks.js";
import { QUEUES_PER_STEP } from "./expiry.js";
import { ROWS_PER_STEP } from "./steps.js";

/**
 * Drops some failed tasks, if they are past their retention or exceed their storage limit. Returns true if there may be
 * more to drop.
 */
export async function dropFailedTasks(context: Context): Promise<boolean> {
  const { failedRetentionMs, failedStorageLimitBytes: limitBytes } = context.policy;
  const { old = [], excess = [] } = await changeTasks(context, async (tx, ledger) => {
    const { failedBytes } = await tx.account.get();
    if (failedBytes === 0) return {};
    const failedBy = tx.now - failedRetentionMs;
    const tooOld = await tx.tasks.oldestFailed(failedBy, ROWS_PER_STEP);
    if (tooOld.length > 0) return { old: await drop(tx, ledger, tooOld, failedBy) };
    if (failedBytes <= limitBytes) return {};
    // Servers that each measured the same excess would each drop that much, so it is measured again under the lock.
    await tx.account.lock();
    return { excess: await drop(tx, ledger, await findExcess(tx, limitBytes), Infinity) };
  });
  for (const { queue, name } of excess) {
    context.metrics.countDropped(queue);
    context.failureLog.taskDropped(queue, name);
  }
  return old.length + excess.length > 0;
}

/** Takes the oldest of the queues that hold most, so that a flood of failures does not wipe out other queues' tasks. */
async function findExcess(tx: Transaction, limitBytes: number): Promise<FailedTask[]> {
  const bytesOf = (queue: CountedQueue): number => queue.counts.failedBytes;
  const largestFirst = (await tx.queues.all()).sort((a, b) => bytesOf(b) - bytesOf(a));
  const sizes = largestFirst.map(bytesOf);
  const shareBytes = fairShare(sizes, limitBytes);
  let excessBytes = sizes.reduce((sum, size) => sum + size, -limitBytes);
  const excess: FailedTask[] = [];
  for (const queue of largestFirst.slice(0, QUEUES_PER_STEP)) {
    let heldBytes = bytesOf(queue);
    const mustDrop = (): boolean => excessBytes > 0 && heldBytes > shareBytes && excess.length < ROWS_PER_STEP;
    if (!mustDrop()) break;
    const range = { after: FIRST_POSITION, before: LAST_POSITION, limit: ROWS_PER_STEP - excess.length };
    for (const { name, size } of await tx.tasks.list({ ...range, queue, stage: "failed", tag: undefined })) {
      if (!mustDrop()) break;
      excess.push({ queue: queue.name, name });
      heldBytes -= size;
      excessBytes -= size;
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

/** Removes the tasks and returns them, except those that have been retried since they were found. */
async function drop(
  tx: Transaction,
  ledger: Ledger,
  tasks: readonly FailedTask[],
  failedBy: number,
): Promise<FailedTask[]> {
  const dropped: FailedTask[] = [];
  await updateTasks(tx, ledger, tasks, {
    apply({ task, remove }, key) {
      if (task.stage !== "failed" || task.due > failedBy) return;
      // The task ended when it failed, and its name's tombstone counts from then.
      remove(task.due);
      dropped.push(key);
    },
  });
  return dropped;
}
