import type { OriginNews } from "../../core/push/origin-backoff.js";
import { type CountedQueue, enforcedRate, type Queue } from "../../core/queues/queue.js";
import type { Stopwatch } from "../../core/runtime/clock.js";
import { backToWaiting, heldUntil, leasedToDispatcher } from "../../core/tasks/lease.js";
import { isPostponed, NO_TOKEN, type Task } from "../../core/tasks/task.js";
import { END_OF_TIME, MINUTE, SECOND } from "../../core/time.js";
import type { Transaction } from "../../store/store.js";
import type { Context } from "../context.js";
import { lockNextTasks, nextTaskTime } from "../flow/next-tasks.js";
import { endExpiredLeases, LEASES_PER_STEP } from "../maintenance/expiry.js";
import { TaskScan } from "../maintenance/steps.js";
import { CONTENDED_MS } from "../pull/lease-due-tasks.js";
import { readCurrent } from "../tasks/inspect.js";
import type { Ledger } from "../transaction/ledger.js";
import { allowanceOf, type Capacity, DISPATCH_LEASE_MS, leaseToDispatcher, type PushLease } from "./dispatch.js";
import { ParkedTasks } from "./parked-tasks.js";

// These operations lease tasks to the push dispatcher. A queue's token bucket and its count of leases are stored with
// the queue, so its rate and concurrency limits hold however many servers dispatch from it.

export const TASKS_PER_LEASE = 250;

const POSTPONED_PER_LEASE = 1000;

/** The longest time by which a task that has no address is postponed. */
const LONGEST_ADDRESS_RECHECK_MS = 5 * MINUTE;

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
