import { firstWithin, MIB } from "../../core/limits.js";
import type { CountedQueue } from "../../core/queues/queue.js";
import type { EndedBytes, Workflow } from "../../core/workflows/workflow.js";
import type { KeptTask } from "../../store/finished-table.js";
import { STARTS_WITH_READ, type Transaction } from "../../store/store.js";
import { FIRST_POSITION, LAST_POSITION } from "../../store/task-table.js";
import type { WorkflowTotals } from "../../store/workflow-tables.js";
import type { Context } from "../context.js";
import { changeTasks } from "../transaction/change-tasks.js";
import type { Ledger } from "../transaction/ledger.js";
import type { TaskKey } from "../transaction/lookup.js";
import { updateTasks } from "../transaction/update-tasks.js";
import { LockedWorkflows } from "../workflows/locked-workflows.js";
import { QUEUES_PER_STEP } from "./expiry.js";
import { ROWS_PER_STEP } from "./steps.js";

// Tasks that have ended are dropped when their time is over, or when together they pass their storage limit. Failed
// tasks have one limit, and finished tasks another.

/** A step has to drop more finished tasks than the calls that run between two steps can add. */
const FINISHED_PER_STEP = { tasks: 2000, bytes: 32 * MIB } as const;

/** Drops some failed tasks. Returns true if there may be more to drop. */
export async function dropFailedTasks(context: Context): Promise<boolean> {
  const { failedRetentionMs, failedStorageLimitBytes: limitBytes } = context.policy;
  const {
    old = [],
    excess = [],
    workflows = [],
  } = await changeTasks(context, async (tx, ledger) => {
    const [{ failedBytes }, totals] = await Promise.all([tx.account.get(), tx.workflows.totals()]);
    const failedBy = tx.now - failedRetentionMs;
    const tooOld = failedBytes === 0 ? [] : await tx.tasks.oldestFailed(failedBy, ROWS_PER_STEP);
    if (tooOld.length > 0) return { old: await dropFailed(tx, ledger, tooOld, failedBy) };
    if (failedBytes + bytesIn(totals, "failed") <= limitBytes) return {};
    const range = { stage: "failed", tag: undefined, after: FIRST_POSITION, before: LAST_POSITION } as const;
    const { tasks, workflows } = await findExcess(tx, ledger, {
      kind: "failed",
      limitBytes,
      mostTasks: ROWS_PER_STEP,
      bytesOf: ({ counts }) => counts.failedBytes,
      oldest: (queue, limit) => tx.tasks.list({ ...range, queue, limit, withoutWorkflows: true }),
      sizeOf: ({ size }) => size,
    });
    return { workflows, excess: tasks.length === 0 ? [] : await dropFailed(tx, ledger, tasks, Infinity) };
  });
  reportDropped(context, "failed", excess, workflows);
  return old.length + excess.length + workflows.length > 0;
}

/** Drops some of the completed and cancelled tasks that are kept. Returns true if there may be more to drop. */
export async function dropFinishedTasks(context: Context): Promise<boolean> {
  const limitBytes = context.policy.finishedStorageLimitBytes;
  const dropExpired = async (tx: Transaction, ledger: Ledger): Promise<{ hasMore: boolean; bytes: number }> => {
    const reads = [
      tx.finished.expired(FINISHED_PER_STEP.tasks),
      tx.finished.totalBytes(),
      tx.workflows.totals(),
    ] as const;
    const [found, bytes, totals] = await Promise.all(reads);
    return { hasMore: (await dropFinished(tx, ledger, found)).hasMore, bytes: bytes + bytesIn(totals, "finished") };
  };
  const { hasMore, bytes } = await changeTasks(context, dropExpired, STARTS_WITH_READ);
  if (hasMore || bytes <= limitBytes) return hasMore;
  // The excess follows at once. On a busy server some tasks have always just expired, so it cannot wait for a step
  // that finds none.
  const excess = await changeTasks(context, async (tx, ledger) => {
    const { tasks, workflows } = await findExcess(tx, ledger, {
      kind: "finished",
      limitBytes,
      mostTasks: FINISHED_PER_STEP.tasks,
      bytesOf: ({ counts }) => counts.finishedBytes,
      oldest: tx.finished.oldest,
      sizeOf: keptSizeOf,
    });
    return { workflows, ...(await dropFinished(tx, ledger, tasks)) };
  });
  reportDropped(context, "finished", excess.dropped, excess.workflows);
  return excess.hasMore || excess.workflows.length > 0;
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
  // Under steady load there is always a little more. That waits, so that it costs few transactions.
  const hasMore = step.length < found.length || found.length === FINISHED_PER_STEP.tasks;
  return { dropped: await ledger.dropFinished(queues, step), hasMore };
}

function bytesIn({ held, settled }: WorkflowTotals, kind: keyof EndedBytes): number {
  return held[kind] + settled[kind];
}

function keptSizeOf({ keptSize }: KeptTask): number {
  return keptSize;
}

function reportDropped(
  context: Context,
  kind: keyof EndedBytes,
  tasks: readonly TaskKey[],
  workflows: readonly Workflow[],
): void {
  const { metrics, failureLog } = context;
  for (const { queue, name } of tasks) {
    metrics.of(queue).dropped[kind]++;
    failureLog.taskDropped(kind, queue, name);
  }
  for (const { name } of workflows) failureLog.workflowDropped(kind, name);
  metrics.droppedWorkflows += workflows.length;
  if (workflows.length > 0) context.workflows.wake();
}

/** One kind of task that has a storage limit. */
interface Retained<Found> {
  readonly kind: keyof EndedBytes;
  readonly limitBytes: number;
  readonly mostTasks: number;
  bytesOf(queue: CountedQueue): number;
  oldest(queue: CountedQueue, limit: number): Promise<Found[]>;
  sizeOf(task: Found): number;
}

/**
 * Finds the oldest tasks of the queues that hold most, so that a flood in one queue does not wipe out other queues'
 * tasks. All workflows together count as one more queue. If they hold too much, the oldest that have settled are dropped
 * here instead, and no task is returned. The others cannot be dropped, and no queue loses its own share for them.
 */
async function findExcess<Found extends object>(
  tx: Transaction,
  ledger: Ledger,
  { kind, limitBytes, mostTasks, bytesOf, oldest, sizeOf }: Retained<Found>,
): Promise<{ tasks: (Found & { queue: string })[]; workflows: Workflow[] }> {
  // Servers that each measured the same excess would each drop that much, so it is measured again under the lock.
  await tx.account.lock();
  const [queues, totals] = await Promise.all([tx.queues.all(), tx.workflows.totals()]);
  const largestFirst = queues.sort((a, b) => bytesOf(b) - bytesOf(a));
  const sizes = [...largestFirst.map(bytesOf), bytesIn(totals, kind)].sort((a, b) => b - a);
  const shareBytes = fairShare(sizes, limitBytes);
  let excessBytes = sizes.reduce((sum, size) => sum + size, -limitBytes);
  const ofWorkflows = Math.min(excessBytes, bytesIn(totals, kind) - shareBytes, totals.settled[kind]);
  if (ofWorkflows > 0) return { tasks: [], workflows: await dropWorkflows(tx, ledger, kind, ofWorkflows) };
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
  return { tasks: excess, workflows: [] };
}

/** Marks the oldest settled workflows as dropped, until they have freed `bytes`. Their steps then delete their tasks. */
async function dropWorkflows(
  tx: Transaction,
  ledger: Ledger,
  kind: keyof EndedBytes,
  bytes: number,
): Promise<Workflow[]> {
  const workflows = new LockedWorkflows(tx, await tx.workflows.lockOldestSettled(kind, ROWS_PER_STEP));
  const dropped: Workflow[] = [];
  let freed = 0;
  for (const workflow of workflows.all) {
    if (freed >= bytes) break;
    freed += workflow.bytes[kind];
    workflow.state = "dropped";
    dropped.push(workflow);
  }
  await workflows.save(ledger);
  return dropped;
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
