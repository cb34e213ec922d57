import { only, ServiceError } from "../../core/errors.js";
import type { OriginNews } from "../../core/push/origin-backoff.js";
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
import { END_OF_TIME, MINUTE, SECOND } from "../../core/time.js";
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
import { updateTasks } from "../transaction/update-tasks.js";
import { lockWorkflowsOf, Retries } from "../workflows/repair.js";
import { ParkedTasks } from "./parked-tasks.js";

// These operations lease tasks to the push dispatcher. A queue's token bucket and its count of leases are stored with
// the queue, so its rate and concurrency limits hold however many servers dispatch from it.

/** The lease is short and is renewed while the request runs, so that a dead server's tasks are soon sent again. */
export const DISPATCH_LEASE_MS = 15 * SECOND;

export const TASKS_PER_LEASE = 250;

const POSTPONED_PER_LEASE = 1000;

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
  /** Returns the origin that a task is sent to. The task must have an address. */
  originOf(queue: Queue, task: TaskSummary): string;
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

/** Returns the names of the push queues that have live tasks or backoffs, including the hidden queue that holds the cron jobs. */
export function pushQueuesWithTasks(context: Context): Promise<string[]> {
  return readCurrent(context, undefined, async (tx) =>
    (await tx.queues.all())
      .filter(({ deletedAt, settings }) => deletedAt === null && settings.mode === "push")
      .filter(({ counts, backoffs }) => counts.tasks > 0 || backoffs !== null)
      .map(({ name }) => name),
  );
}

/** Takes in the dispatcher's `news`, and leases as many due tasks as the queue's token bucket and concurrency limit allow. */
export async function leasePushTasks(
  context: Context,
  queueName: string,
  capacity: Capacity,
  news: readonly OriginNews[],
): Promise<PushLeaseResult & { readonly isBackingOff: boolean }> {
  const { result, parked } = await leaseToDispatcher(context, async (tx, ledger, age) => {
    const queue = await tx.queues.lockForDispatch(queueName);
    if (queue === undefined || queue.deletedAt !== null || queue.settings.mode !== "push") return { result: NOTHING };
    const parked = queue.backoffs === null && news.length === 0 ? undefined : new ParkedTasks(tx, ledger, queue);
    await parked?.hear(news);
    return { result: await leaseFrom(context, { tx, ledger, queue, capacity, parked }, age), parked };
  });
  for (const event of parked?.events ?? []) context.failureLog.backoffChanged(queueName, event);
  return { ...result, isBackingOff: parked?.visitAt !== undefined };
}

/** One lease transaction. It has `parked` only if the queue backs off from an origin. */
interface Leasing {
  readonly tx: Transaction;
  readonly ledger: Ledger;
  readonly queue: CountedQueue;
  readonly capacity: Capacity;
  readonly parked: ParkedTasks | undefined;
}

async function leaseFrom(context: Context, leasing: Leasing, age: Stopwatch): Promise<PushLeaseResult> {
  const { tx, ledger, queue, capacity, parked } = leasing;
  const { now } = tx;
  if (enforcedRate(queue) === 0 || (queue.counts.tasks === 0 && parked === undefined)) return NOTHING;
  await context.sendRights.refresh(tx);
  const blockedReason = queue.counts.tasks === 0 ? undefined : capacity.blockedReason(queue);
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
  const { tasks: sendable, changedAny } = await leaseDue(leasing, limit - (parked?.shareOf(limit) ?? 0));
  await parked?.save();
  const visits = parked?.isVisitDue && limit > 0;
  if (visits) sendable.push(...(await leaseParked(leasing, parked, limit, sendable)));
  const tasks = sendable.map((task) => ({ queue, task, age }));
  await allowance.spend(tx, tasks.length);

  const nextDue = Math.min((await nextTaskTime(tx, ledger, queue)) ?? Infinity, parked?.visitAt ?? Infinity);
  if (nextDue === Infinity) return { ...NOTHING, tasks };
  const { tokenInMs } = allowance;
  const isContended = limit > 0 && !changedAny && !visits && nextDue <= now;
  const againInMs = Math.max(nextDue - now, tokenInMs, isContended ? CONTENDED_MS : 0);
  return { tasks, isRateLimited: nextDue <= now && tokenInMs > 0, againInMs };
}

function leaseToDispatcher<T>(
  context: Context,
  work: (tx: Transaction, ledger: Ledger, age: Stopwatch) => Promise<T>,
): Promise<T> {
  return leaseInTime(context, { work, shortestLeaseMs: () => DISPATCH_LEASE_MS });
}

/**
 * Leases up to `limit` of the first due tasks, and postpones those that cannot go. `changedAny` is true if any task was
 * leased or postponed, so that it is no longer due.
 */
async function leaseDue(leasing: Leasing, limit: number): Promise<{ tasks: Task[]; changedAny: boolean }> {
  const { tx, ledger, queue, capacity } = leasing;
  const tasks: Task[] = [];
  const postponed: Task[] = [];
  let restored = 0;
  const lockDue = (most: number): Promise<Task[]> =>
    lockNextTasks(tx, ledger, { queue, tag: undefined, limit: most, maxBytes: capacity.maxBytes });

  async function handle(due: readonly Task[], leases: number): Promise<void> {
    const later = await postponements(leasing, due);
    for (const task of ledger.room.firstThatFit(due)) {
      if (capacity.sending.has(task.id)) {
        // The task is due although it is still being sent. If it has a lease token, the lease expired while the request
        // was running (for example after a clock jump), so the lease is restored. If it has none, the request's outcome
        // is already stored, and the dispatcher is about to finish with it.
        if (task.token === NO_TOKEN) continue;
        ledger.update(queue, task, heldUntil(task, tx.now + DISPATCH_LEASE_MS));
        restored++;
      } else if (later.has(task.id)) {
        // After the clock has stepped back, an ordered tag's task may be due before its ETA. It would then stay due.
        ledger.update(queue, task, { ...task, eta: Math.min(task.eta, tx.now), due: later.get(task.id) as number });
        postponed.push(task);
      } else if (tasks.length < leases) {
        tasks.push(lease(leasing, task));
      }
    }
    await ledger.flush();
  }

  if (limit > 0) await handle(await lockDue(limit), limit);
  // Postponing a task uses no token and no slot, so many more are handled at once, whatever the limits.
  const [first] = postponed;
  if (first !== undefined) {
    if (postponed.length >= tasks.length) await handle(await lockDue(POSTPONED_PER_LEASE), 0);
    await handle(await lockPastTagLimits(tx, queue, first.tag, capacity.maxBytes), 0);
  }
  return { tasks, changedAny: tasks.length + postponed.length + restored > 0 };
}

/**
 * Returns a later `due` for each task that cannot go, by its id. A task that has no address is looked at again after a
 * while, because many things can give it one. A task whose origin is in trouble is parked until that origin may have it.
 */
async function postponements(leasing: Leasing, due: readonly Task[]): Promise<Map<number, number>> {
  const { tx, queue, capacity, parked } = leasing;
  const later = new Map<number, number>();
  const origins = new Map<Task, string>();
  for (const task of due) {
    const reason = capacity.blockedReason(queue, task);
    if (reason !== undefined) {
      capacity.onBlocked(queue, reason);
      later.set(task.id, tx.now + addressRecheckMs(queue));
    } else if (parked) origins.set(task, capacity.originOf(queue, task));
  }
  await parked?.read([...origins.values()]);
  for (const [task, origin] of origins) {
    const place = parked?.placeFor(task, origin);
    if (place !== undefined) later.set(task.id, place);
  }
  return later;
}

/** Leases the parked tasks that their origins' paces allow, as far as the `others` have left room under `limit`. */
async function leaseParked(
  leasing: Leasing,
  parked: ParkedTasks,
  limit: number,
  others: readonly Task[],
): Promise<Task[]> {
  const { ledger, queue, capacity } = leasing;
  const { sending, maxBytes, blockedReason, originOf } = capacity;
  const found = await parked.visit(limit - others.length, {
    maxBytes: Math.max(
      1,
      others.reduce((left, { size }) => left - size, maxBytes),
    ),
    originOf: (task) => (sending.has(task.id) || blockedReason(queue, task) ? undefined : originOf(queue, task)),
  });
  const tasks = found.map((task) => lease(leasing, task));
  await ledger.flush();
  await parked.save();
  return tasks;
}

function lease({ tx, ledger, queue }: Leasing, task: Task): Task {
  const leased = leasedToDispatcher(task, tx.now + DISPATCH_LEASE_MS, tx.now);
  ledger.lease(queue, task, leased);
  return leased;
}

/**
 * Returns a tag's first due tasks if the tag's limits may have hidden them from `lockNextTasks`. They must not be sent.
 * An ordered tag gives none, because its first task holds up the others.
 */
async function lockPastTagLimits(tx: Transaction, queue: Queue, tag: string, maxBytes: number): Promise<Task[]> {
  const { fair, ordered } = queue.settings.flowControl ?? {};
  if (ordered || !fair) return [];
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

/** Returns a scan that makes postponed tasks due again if they have an address, which new routes may have changed. */
export function postponedTasksScan(context: Context, blockedReason: Capacity["blockedReason"]): TaskScan {
  return new TaskScan(context, {
    queues: () => pushQueuesWithTasks(context),
    stages: ["waiting"],
    // The lock waits for a lease transaction that is still postponing tasks under the previous routes.
    lockQueue: (tx, name) => tx.queues.lockForDispatch(name),
    range: (now) => ({ from: now, to: END_OF_TIME }),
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
    const workflows = await lockWorkflowsOf(tx, key.queue, [unlocked]);
    checkMode(await lockQueueShared(tx, key.queue), "push", "RunTask");
    const queue = (await tx.queues.lockForDispatch(key.queue)) as CountedQueue;
    const found = await updateTasks(tx, ledger, [key], { apply: (locked) => locked.task });
    const head = only(found);
    const { id, stage, due } = head;
    if (stage === "blocked") {
      throw new ServiceError("TASK_NOT_WAITING", `task ${quote(key.name)} is blocked: its workflow will release it`);
    }
    if ((stage === "leased" && due > tx.now) || capacity.sending.has(id)) return undefined;
    const retries = stage === "failed" && (await Retries.of(tx, ledger, workflows, [{ queue, tag: head.tag }]));
    if (retries && !retries.admit(queue, head)) {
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
