import { ServiceError } from "../../core/errors.js";
import { firstWithin } from "../../core/limits.js";
import { type CountedQueue, DEFAULT_QUEUE, NEXT_PURGE_STEP_MS, NO_COUNTS } from "../../core/queues/queue.js";
import { quote } from "../../core/text.js";
import type { Transaction } from "../../store/store.js";
import { FIRST_POSITION } from "../../store/task-table.js";
import type { Context } from "../context.js";
import { beginTagBackfill } from "../flow/tag-backfill.js";
import { BYTES_PER_STEP, ROWS_PER_STEP } from "../maintenance/steps.js";
import { deleteSomeSchedulesOf } from "../schedules/writes.js";
import { changeTasks } from "../transaction/change-tasks.js";
import { lockQueue } from "../transaction/lookup.js";
import { define } from "./queues.js";

/** Removes a queue's tasks, and returns how many of them were live or failed. A blocked `on_finish` stays. */
export function purgeQueue(context: Context, name: string): Promise<number> {
  return purge(context, name, {
    keepsOnFinish: true,
    redefine: (tx, queue) => tx.queues.put([{ ...queue, purgedAt: tx.now }]),
  });
}

export async function deleteQueue(context: Context, name: string): Promise<void> {
  await purge(context, name, {
    keepsOnFinish: false,
    check({ origin }) {
      if (name === DEFAULT_QUEUE) throw new ServiceError("QUEUE_IN_USE", "the default queue cannot be deleted");
      if (origin !== "file") return;
      throw new ServiceError(
        "QUEUE_IN_USE",
        `queue ${quote(name)} is listed in the queue file; take it out there first`,
      );
    },
    async redefine(tx, queue) {
      const epoch = queue.tagRotation.epoch + 1;
      await tx.queues.setTagRotation(queue, { ...queue.tagRotation, epoch, firstEpoch: epoch, pending: null });
      await define(tx, [{ ...queue, paused: false, deletedAt: tx.now, purgedAt: undefined }]);
    },
    clearSome: (tx) => deleteSomeSchedulesOf(tx, name),
  });
  context.metrics.forget(name);
}

interface Purge {
  readonly keepsOnFinish: boolean;
  check?(queue: CountedQueue): void;
  /** Removes some of what else must go, in a step of its own. Resolves to false if there is nothing left. */
  clearSome?(tx: Transaction): Promise<boolean>;
  /** Changes the queue's definition, in the transaction that removes its tasks. */
  redefine(tx: Transaction, queue: CountedQueue): Promise<void>;
}

/**
 * The tasks of workflows are cancelled one by one, in steps, because their workflows must hear of each. The newest go
 * first, so a task is cancelled before those that it comes after can have it skipped or released.
 *
 * The last step removes all other tasks at once. That takes the same time for any number, because it only starts a new
 * generation, and a maintenance job deletes the old one's rows later.
 */
async function purge(
  context: Context,
  name: string,
  { keepsOnFinish, check, clearSome, redefine }: Purge,
): Promise<number> {
  for (let total = 0; ; ) {
    const { cancelled, purged } = await changeTasks(context, async (tx, ledger) => {
      // This lock keeps out every other change of queues, as in `changeQueues`.
      await tx.account.lock();
      const queue = await lockQueue(tx, name);
      check?.(queue);
      if (await clearSome?.(tx)) return { cancelled: 0 };
      const found = await tx.tasks.newestOfWorkflows(queue, !keepsOnFinish, ROWS_PER_STEP + 1);
      const step = firstWithin(found.slice(0, ROWS_PER_STEP), BYTES_PER_STEP, ({ size }) => size);
      for (const task of step) ledger.finish(queue, task, "cancelled");
      await ledger.close();
      if (step.length < found.length) {
        if (keepsOnFinish) await tx.queues.put([{ ...queue, purgedAt: tx.now + NEXT_PURGE_STEP_MS }]);
        return { cancelled: step.length };
      }
      const purged = await startGeneration(tx, step.length === 0 ? queue : await lockQueue(tx, name));
      await redefine(tx, queue);
      return { cancelled: step.length, purged };
    });
    total += cancelled;
    if (purged === undefined) continue;
    context.sendRights.queuesChanged();
    if (total > cancelled) context.workflows.wake();
    if (purged.mustCount) await beginTagBackfill(context, [name]);
    if (purged.live > 0) context.metrics.of(name).cancelled += purged.live;
    return total + purged.live + purged.failed;
  }
}

/**
 * Returns how many tasks that removes. Only blocked `on_finish` tasks are left of workflows, and they are carried over.
 * On a fair queue, they must then be counted into the tags' new records.
 */
async function startGeneration(
  tx: Transaction,
  queue: CountedQueue,
): Promise<{ live: number; failed: number; mustCount: boolean }> {
  const { tasks, bytes, failed, failedBytes, blocked } = queue.counts;
  const carriedBytes = blocked === 0 ? 0 : await tx.tasks.carryOver(queue);
  await tx.account.add({ usedBytes: carriedBytes - bytes, failedBytes: -failedBytes, nextTaskId: 0 });
  await tx.queues.purge(queue);
  if (blocked > 0)
    await tx.queues.count([{ queue, by: { ...NO_COUNTS, tasks: blocked, blocked, bytes: carriedBytes } }]);
  tx.addNotice({ queue: queue.name });
  const mustCount = blocked > 0 && queue.settings.flowControl?.fair === true;
  if (mustCount) {
    const pending = { backfillCursor: { stage: "blocked" as const, ...FIRST_POSITION } };
    await tx.queues.setTagRotation(queue, { ...queue.tagRotation, epoch: queue.tagRotation.epoch + 1, pending });
  }
  return { live: tasks - blocked, failed, mustCount };
}
