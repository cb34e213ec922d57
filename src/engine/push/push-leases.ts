import { only, ServiceError } from "../../core/errors.js";
import { type CountedQueue, checkMode, enforcedRate, type Queue } from "../../core/queues/queue.js";
import type { Stopwatch } from "../../core/runtime/clock.js";
import type { TaskResult } from "../../core/tasks/ending.js";
import { backToWaiting, heldUntil, leasedToDispatcher, type RetryAdvice } from "../../core/tasks/lease.js";
import {
  freshStatus,
  isHttpTask,
  isPostponed,
  NO_TOKEN,
  type Task,
  type TaskHead,
  type TaskSummary,
} from "../../core/tasks/task.js";
import { isTaskName } from "../../core/tasks/task-name.js";
import { quote } from "../../core/text.js";
import { MINUTE, SECOND } from "../../core/time.js";
import type { Transaction } from "../../store/store.js";
import type { Context } from "../context.js";
import { limitOnRun } from "../flow/holding-limits.js";
import { LeaseAllowance } from "../flow/lease-allowance.js";
import { lockNextTasks, nextTaskTime } from "../flow/next-tasks.js";
import { endExpiredLeases, LEASES_PER_STEP } from "../maintenance/expiry.js";
import { TaskScan } from "../maintenance/steps.js";
import { CONTENDED_MS } from "../pull/lease-due-tasks.js";
import type { QueuedTask } from "../tasks/admission.js";
import { readCurrent } from "../tasks/inspect.js";
import { leaseInTime } from "../transaction/lease-in-time.js";
import type { Ledger } from "../transaction/ledger.js";
import { findQueue, lockQueueShared, type TaskKey } from "../transaction/lookup.js";
import { StorageQuota } from "../transaction/room.js";
import { updateTasks } from "../transaction/update-tasks.js";
import { admitRetry, lockWorkflowsOf } from "../workflows/repair.js";

// These operations lease tasks to the push dispatcher. A queue's token bucket and its count of leases are stored with
// the queue, so its rate and concurrency limits hold however many servers dispatch from it.

/** The lease is short and is renewed while the request runs, so that a dead server's tasks are soon sent again. */
export const DISPATCH_LEASE_MS = 15 * SECOND;

export const TASKS_PER_LEASE = 250;

/** The longest time by which a task that has no address is postponed. */
const LONGEST_ADDRESS_RECHECK_MS = 5 * MINUTE;

/** Describes how much more work the dispatcher can accept for one queue. */
export interface Capacity {
  /** The ids of the tasks that the dispatcher is already sending. */
  readonly sending: Pick<ReadonlySet<number>, "has" | "size">;
  readonly maxBytes: number;
  /** The most tasks to lease. It must not exceed `TASKS_PER_LEASE`. */
  readonly maxTasks: number;
  /** True if the previous call of `leasePushTasks` left due tasks waiting for tokens from the queue's bucket. */
  readonly isRateLimited: boolean;
  /**
   * Returns the reason why a task has no address to be sent to, or `undefined` if it has one. Without `task`, it
   * returns a reason that applies to all of the queue's tasks, except HTTP tasks, which carry their own URL.
   */
  blockedReason(queue: Queue, task?: TaskSummary): string | undefined;
  /** Called when tasks have to keep waiting because they have no address. */
  onBlocked(queue: Queue, blockedReason: string): void;
}

/** A task that has been leased to the dispatcher. */
export interface PushLease extends QueuedTask {
  /** Gives the most time that can have passed since the lease began. */
  readonly age: Stopwatch;
}

/**
 * The state of a push request. "interrupted" means that the server stopped, could not sign the request, or was no
 * longer sure of its lease. The task is then due again, and no attempt is counted.
 */
export type RequestStage =
  | { readonly kind: "running" }
  | { readonly kind: "delivered"; readonly tookMs: number; readonly status: number; readonly result?: TaskResult }
  | { readonly kind: "interrupted" }
  | (RetryAdvice & {
      readonly kind: "failed";
      readonly tookMs: number;
      /** The HTTP status, or 0 if there was no response or it was a 2xx that did not end. */
      readonly status: number;
      readonly outcome: string;
    });

export interface DispatchReport extends TaskKey {
  /** Copied from the task's queue. If true, the request is a run of a cron job. */
  readonly holdsCronJobs: boolean;
  readonly token: number;
  readonly progress: RequestStage;
}

/** The task loses its token, so that a renewal which was already on its way cannot lease it again. */
export function afterInterruption(task: TaskHead): TaskHead {
  return { ...backToWaiting(task), token: NO_TOKEN };
}

interface PushLeaseResult {
  readonly tasks: readonly PushLease[];
  readonly isRateLimited: boolean;
  /** The delay before the next call. If `undefined`, the dispatcher waits for a wakeup or for a request to end. */
  readonly againInMs: number | undefined;
}

const NOTHING: PushLeaseResult = { tasks: [], isRateLimited: false, againInMs: undefined };

/** Returns the names of the push queues that have live tasks, including the hidden queue that holds the cron jobs. */
export function pushQueuesWithTasks(context: Context): Promise<string[]> {
  return readCurrent(context, undefined, async (tx) =>
    (await tx.queues.all())
      .filter(({ deletedAt, settings, counts }) => deletedAt === null && settings.mode === "push" && counts.tasks > 0)
      .map(({ name }) => name),
  );
}

/** Leases as many due tasks as the queue's token bucket and concurrency limit allow. */
export function leasePushTasks(context: Context, queueName: string, capacity: Capacity): Promise<PushLeaseResult> {
  return leaseToDispatcher(context, async (tx, ledger, age) => {
    const queue = await tx.queues.lockForDispatch(queueName);
    const { now } = tx;
    if (queue === undefined || enforcedRate(queue) === 0 || queue.counts.tasks === 0) return NOTHING;
    await context.sendRights.refresh(tx);
    const blockedReason = capacity.blockedReason(queue);
    if (blockedReason !== undefined && !(await tx.tasks.hasHttpTask(queue))) {
      capacity.onBlocked(queue, blockedReason);
      return NOTHING;
    }
    const expired = queue.counts.leased > 0 ? await tx.tasks.lockExpired(queue, LEASES_PER_STEP) : [];
    const leased = queue.counts.leased - endExpiredLeases(ledger, queue, expired);
    await ledger.flush();
    const allowance = allowanceOf(queue, leased, now, capacity);
    // A lease that this dispatcher does not hold can end without a wakeup, for example when its task is deleted. So if
    // such leases use some of the slots, the dispatcher has to poll.
    if (allowance.isFull) return { ...NOTHING, againInMs: leased > capacity.sending.size ? SECOND : undefined };

    const limit = Math.min(allowance.tasks, capacity.maxTasks);
    const { tasks: sendable, changedAny } = await leaseDue(tx, ledger, queue, limit, capacity);
    const tasks = sendable.map((task) => ({ queue, task, age }));
    await allowance.spend(tx, tasks.length);

    const nextDue = await nextTaskTime(tx, ledger, queue);
    if (nextDue === undefined) return { ...NOTHING, tasks };
    const { tokenInMs } = allowance;
    const isContended = limit > 0 && !changedAny && nextDue <= now;
    const againInMs = Math.max(nextDue - now, tokenInMs, isContended ? CONTENDED_MS : 0);
    return { tasks, isRateLimited: nextDue <= now && tokenInMs > 0, againInMs };
  });
}

function leaseToDispatcher<T>(
  context: Context,
  work: (tx: Transaction, ledger: Ledger, age: Stopwatch) => Promise<T>,
): Promise<T> {
  return leaseInTime(context, { work, shortestLeaseMs: () => DISPATCH_LEASE_MS });
}

/**
 * Leases up to `limit` of the first due tasks, and postpones those that have no address. `changedAny` is true if any
 * task was leased or postponed, so that it is no longer due.
 */
async function leaseDue(
  tx: Transaction,
  ledger: Ledger,
  queue: CountedQueue,
  limit: number,
  { sending, maxBytes, blockedReason, onBlocked }: Capacity,
): Promise<{ tasks: Task[]; changedAny: boolean }> {
  const lockDue = async (most: number): Promise<Task[]> =>
    most === 0 ? [] : lockNextTasks(tx, ledger, { queue, tag: undefined, limit: most, maxBytes });
  const isBlocked = (task: Task): boolean => blockedReason(queue, task) !== undefined;
  let due = await lockDue(limit);
  // Postponing a task that has no address uses no token and no slot, so many are handled at once, whatever the limits.
  const firstBlocked = due.find(isBlocked);
  if (firstBlocked !== undefined) {
    due = await lockDue(TASKS_PER_LEASE);
    const found = new Set(due.map(({ id }) => id));
    const heldBack = await lockPastTagLimits(tx, queue, firstBlocked.tag, maxBytes);
    due.push(...heldBack.filter((task) => isBlocked(task) && !found.has(task.id)));
  }

  const until = tx.now + DISPATCH_LEASE_MS;
  const tasks: Task[] = [];
  let updates = 0;
  const update = (before: Task, after: Task): void => {
    ledger.update(queue, before, after);
    updates++;
  };
  for (const task of ledger.room.firstThatFit(due)) {
    const reason = firstBlocked && blockedReason(queue, task);
    if (sending.has(task.id)) {
      // The task is due although it is still being sent. If it has a lease token, the lease expired while the request
      // was running (for example after a clock jump), so the lease is restored. If it has none, the request's outcome
      // is already stored, and the dispatcher is about to finish with it.
      if (task.token !== NO_TOKEN) update(task, heldUntil(task, until));
    } else if (reason !== undefined) {
      onBlocked(queue, reason);
      // After the clock has stepped back, an ordered tag's task may be due before its ETA. It would then stay due.
      update(task, { ...task, eta: Math.min(task.eta, tx.now), due: tx.now + addressRecheckMs(queue) });
    } else if (tasks.length < limit) {
      const leased = leasedToDispatcher(task, until, tx.now);
      ledger.lease(queue, task, leased);
      tasks.push(leased);
    }
  }
  await ledger.flush();
  return { tasks, changedAny: updates + tasks.length > 0 };
}

/**
 * Returns a tag's first due tasks if the tag's limits may have hidden them from `lockNextTasks`. They must not be sent.
 * An ordered tag gives none, because its first task holds up the others.
 */
async function lockPastTagLimits(tx: Transaction, queue: Queue, tag: string, maxBytes: number): Promise<Task[]> {
  const { ordered, maxConcurrentPerTag, ratePerTagPerSecond } = queue.settings.flowControl ?? {};
  if (ordered || !(maxConcurrentPerTag || ratePerTagPerSecond)) return [];
  return tx.tasks.lockDue({ queue, tag, limit: TASKS_PER_LEASE, maxBytes });
}

/** A request runs on for a moment after its task is cancelled, so there can be more requests than leases. */
function allowanceOf(queue: CountedQueue, leased: number, now: number, capacity: Capacity): LeaseAllowance {
  return new LeaseAllowance(queue, Math.max(leased, capacity.sending.size), now, capacity.isRateLimited);
}

/**
 * Returns how long to postpone a task that has no address. The delay grows with the backlog, so that such tasks do not
 * keep the store busy.
 */
function addressRecheckMs(queue: CountedQueue): number {
  return Math.min(Math.max(3 * SECOND, 2 * queue.counts.tasks), LONGEST_ADDRESS_RECHECK_MS);
}

/** Returns a scan that makes postponed tasks due again if they have gained an address. New routes must restart it. */
export function postponedTasksScan(context: Context, blockedReason: Capacity["blockedReason"]): TaskScan {
  return new TaskScan(context, {
    queues: () => pushQueuesWithTasks(context),
    stages: ["waiting"],
    // The lock waits for a lease transaction that is still postponing tasks under the previous routes.
    lockQueue: (tx, name) => tx.queues.lockForDispatch(name),
    range: (now) => ({ from: now, to: now + LONGEST_ADDRESS_RECHECK_MS }),
    applies: (queue, task) => isPostponed(task) && blockedReason(queue, task) === undefined,
    corrected: (task) => (isPostponed(task) ? backToWaiting(task) : undefined),
  });
}

/**
 * Leases one task for RunTask, ignoring the task's ETA and the queue's state and rates. Returns `undefined` if
 * the task is already being sent.
 */
export function leaseTaskToRun(context: Context, key: TaskKey, capacity: Capacity): Promise<PushLease | undefined> {
  return leaseToDispatcher(context, async (tx, ledger, age) => {
    const ref = { queue: await findQueue(tx, key.queue), name: key.name };
    const [unlocked] = isTaskName(key.name) ? await tx.tasks.find([ref]) : [];
    const workflows = await lockWorkflowsOf(tx, [unlocked]);
    checkMode(await lockQueueShared(tx, key.queue), "push", "RunTask");
    const queue = (await tx.queues.lockForDispatch(key.queue)) as CountedQueue;
    const found = await updateTasks(tx, ledger, [key], { apply: (locked) => locked.task });
    const head = only(found);
    const { id, stage, due } = head;
    if (stage === "blocked") {
      throw new ServiceError("TASK_NOT_WAITING", `task ${quote(key.name)} is blocked: its workflow will release it`);
    }
    if ((stage === "leased" && due > tx.now) || capacity.sending.has(id)) return undefined;
    if (stage === "failed" && !admitRetry(head, workflows, new StorageQuota(await tx.account.reserve(0)))) {
      throw new ServiceError("WORKFLOW_FINISHED", `the workflow of task ${quote(key.name)} does not allow its retry`);
    }
    const task = await tx.tasks.get({ queue, name: key.name });
    if (task === undefined) return undefined;
    await context.sendRights.refresh(tx);
    const blockedReason = capacity.blockedReason(queue, task);
    if (blockedReason !== undefined) throw new ServiceError("NO_ADDRESS", blockedReason);
    if (stage !== "leased" && allowanceOf(queue, queue.counts.leased, tx.now, capacity).isFull) {
      const limit = `max_concurrent_requests (${queue.settings.maxConcurrentRequests})`;
      throw new ServiceError("OVERLOADED", `queue ${quote(queue.name)} has its ${limit} in flight`);
    }
    const tags = ledger.tagsOf(queue);
    const flowLimit = tags && (await limitOnRun(tx, queue, tags, task));
    if (flowLimit !== undefined) throw new ServiceError("OVERLOADED", flowLimit);
    const alive = stage === "failed" ? { ...task, ...freshStatus(tx.now, task.progress) } : task;
    const leased = leasedToDispatcher(alive, tx.now + DISPATCH_LEASE_MS, tx.now);
    ledger.update(queue, task, leased);
    await workflows.save(ledger);
    // Cloud Tasks tells the handler of an HTTP task the ETA that the task had before it was run.
    return { queue, age, task: task.request && isHttpTask(task.request) ? { ...leased, eta: alive.eta } : leased };
  });
}
