import { type Result, ServiceError, serverStopping, succeeded } from "../../core/errors.js";
import { firstWithin, LIMITS } from "../../core/limits.js";
import type { Background, Loop } from "../../core/runtime/background.js";
import type { CancelSignal } from "../../core/runtime/cancellation.js";
import type { Stopwatch } from "../../core/runtime/clock.js";
import {
  checkAtLeast,
  checkBatchSize,
  checkDuration,
  checkPositiveDuration,
  checkTag,
} from "../../core/tasks/checks.js";
import type { LeasedTask } from "../../core/tasks/lease.js";
import { SECOND } from "../../core/time.js";
import type { Transaction } from "../../store/store.js";
import type { Context } from "../context.js";
import { applyDeletions, type Deletion } from "../tasks/delete-tasks.js";
import { leaseInTime } from "../transaction/lease-in-time.js";
import type { Ledger } from "../transaction/ledger.js";
import { lockQueuesShared } from "../transaction/lookup.js";
import { type LeaseResults, leaseDueTasks } from "./lease-due-tasks.js";
import type { LeaseParams } from "./lease-rounds.js";
import { releaseUnused } from "./modify-leases.js";

/** A lease that runs out within this time is handed over all the same, because its worker asked for so little. */
const LONG_COMMIT_MS = SECOND;

export interface LeaseRequest extends LeaseParams {
  readonly queue: string;
  readonly waitMs: number;
  /** Tasks to delete in the same transaction, before any is leased. A request that has some never waits. */
  readonly deletions: readonly Result<Deletion>[];
}

export interface LeaseResponse {
  readonly tasks: readonly LeasedTask[];
  /** One result for each of the request's deletions. */
  readonly deleteResults: readonly Result<void>[];
}

/** A lease request that has had no response yet. It is a long poll if its `waitMs` is above 0. */
interface Waiter extends LeaseRequest {
  /** While this is true, the waiter stays if no task is due. Once it is false, the waiter gets an empty response. */
  mayWait: boolean;
  /** False once the request is cancelled. A cancelled waiter stays only until its deletions have run. */
  wantsTasks: boolean;
  /** The results of the deletions, once they are committed. */
  deleteResults: readonly Result<void>[] | undefined;
  respond(tasks: readonly LeasedTask[]): void;
  fail(error: unknown): void;
}

/** The waiters for one task queue, in order of arrival, and the background loop that serves them. */
interface WaitQueue {
  readonly waiters: Set<Waiter>;
  readonly loop: Loop;
}

/**
 * Serves the lease requests of pull workers, including long polls, which wait for a task to become due.
 *
 * Every request becomes a `Waiter` in the `WaitQueue` of its task queue. One loop for each `WaitQueue` serves the
 * waiters in order of arrival, many in one transaction. A request may have to wait for the transaction before it, but
 * in return the store does about the same work for many waiting workers as for a single worker.
 *
 * The loop is in one of two states:
 * - Running: it is leasing tasks for the waiters.
 * - Asleep: it found nothing due for the remaining waiters. It runs again when a request arrives, when the store sends
 *   a wakeup for the queue, or when the next task becomes due.
 *
 * A waiter is removed when it gets tasks, when its wait is over and nothing is due, when its request is cancelled, or
 * when the transaction fails. A `WaitQueue` and its loop exist only while they have waiters.
 */
export class LeaseWaiters {
  readonly #context: Context;
  readonly #background: Background;
  readonly #waitQueues = new Map<string, WaitQueue>();
  #longPolls = 0;
  #stopping = false;
  /** Tells a test server of the tasks that go to a worker, rather than to a caller who leases by hand. */
  onWorkerLease: ((queue: string, tasks: readonly LeasedTask[]) => void) | undefined;

  constructor(context: Context, background: Background) {
    this.#context = context;
    this.#background = background;
    context.store.onWakeup(({ queue, inMs }) => this.#waitQueues.get(queue)?.loop.wake(inMs));
  }

  /** The number of long polls that have had no response yet. */
  get waiting(): number {
    return this.#longPolls;
  }

  /**
   * Leases due tasks, waiting up to `request.waitMs` for some. If `signal` is aborted, it resolves with no tasks. The
   * deletions run even then, because a caller that cancels could not otherwise know whether they had.
   */
  async lease(request: LeaseRequest, signal: CancelSignal): Promise<LeaseResponse> {
    checkLeaseRequest(request);
    const hasDeletions = request.deletions.length > 0;
    if (signal.aborted && !hasDeletions) return { tasks: [], deleteResults: [] };
    const isLongPoll = request.waitMs > 0 && request.maxTasks > 0 && !hasDeletions;
    if (isLongPoll && this.#stopping) throw serverStopping();
    if (isLongPoll && this.#longPolls >= LIMITS.waitingLeases) {
      throw new ServiceError(
        "OVERLOADED",
        `this server holds ${LIMITS.waitingLeases} waiting leases, which is its limit`,
      );
    }
    return new Promise((resolve, reject) => {
      const waitQueue = this.#waitQueueOf(request.queue);
      // Every way of ending the request goes through this wrapper, which undoes the registrations made below.
      const removeWaiterThen =
        <T>(settle: (value: T) => void) =>
        (value: T): void => {
          if (!waitQueue.waiters.delete(waiter)) return;
          if (isLongPoll) this.#longPolls--;
          cancelTimer?.();
          signal.removeEventListener("abort", onAbort);
          this.#closeIfEmpty(request.queue, waitQueue);
          settle(value);
          // V8 can keep a deleted member of a Set in memory until its next full garbage collection. The waiter's two
          // callbacks refer to the promise, and so to the tasks' payloads. They are cleared so that the payloads can
          // be collected sooner.
          waiter.respond = waiter.fail = ignore;
        };
      const waiter: Waiter = {
        mayWait: isLongPoll,
        wantsTasks: !signal.aborted,
        deleteResults: hasDeletions ? undefined : [],
        respond: removeWaiterThen((tasks) => resolve({ tasks, deleteResults: waiter.deleteResults ?? [] })),
        fail: removeWaiterThen(reject),
        ...request,
      };
      const onAbort = (): void => {
        waiter.wantsTasks = false;
        if (!hasPendingDeletions(waiter)) waiter.respond([]);
      };
      const { clock } = this.#context;
      const cancelTimer = isLongPoll ? clock.after(request.waitMs, () => endWait(waitQueue, waiter)) : undefined;
      if (isLongPoll) this.#longPolls++;
      signal.addEventListener("abort", onAbort);
      waitQueue.waiters.add(waiter);
      waitQueue.loop.wake();
    });
  }

  /** Ends the wait of every waiter, and refuses new requests that ask to wait. The server calls this as it stops. */
  stopWaiting(): void {
    this.#stopping = true;
    for (const waitQueue of this.#waitQueues.values())
      for (const waiter of waitQueue.waiters) endWait(waitQueue, waiter);
  }

  #waitQueueOf(queue: string): WaitQueue {
    let waitQueue = this.#waitQueues.get(queue);
    if (waitQueue === undefined) {
      const waiters = new Set<Waiter>();
      waitQueue = { waiters, loop: this.#background.loop("leasing", () => this.#serve(queue, waiters)) };
      this.#waitQueues.set(queue, waitQueue);
    }
    return waitQueue;
  }

  #closeIfEmpty(queue: string, waitQueue: WaitQueue): void {
    if (waitQueue.waiters.size > 0) return;
    this.#waitQueues.delete(queue);
    void waitQueue.loop.stop();
  }

  /** Runs one lease transaction. Returns the delay until the next one, or `undefined` to sleep until woken. */
  async #serve(queue: string, waiters: ReadonlySet<Waiter>): Promise<number | undefined> {
    // The waiters are listed inside the transaction, so that all requests that arrive before it starts share it.
    let batch: Waiter[] | undefined;
    let results: BatchResults;
    const work = (tx: Transaction, ledger: Ledger, age: Stopwatch): Promise<BatchResults> => {
      batch = nextBatch(waiters);
      return deleteAndLease(tx, ledger, queue, batch, age);
    };
    try {
      results = await leaseInTime(this.#context, { startsWithRead: true, work, shortestLeaseMs });
    } catch (error) {
      for (const waiter of batch ?? [...waiters]) {
        // An error tells the caller that nothing was deleted, so a waiter whose deletions are committed gets none.
        if (waiter.deleteResults?.length) waiter.respond([]);
        else waiter.fail(error);
      }
      return waiters.size > 0 ? 0 : undefined;
    }

    // A waiter can be cancelled while the transaction runs, and a lease can run out during a commit that has to wait.
    // The tasks of such leases are released again.
    const ageMs = results.age();
    const undelivered: LeasedTask[] = [];
    for (const waiter of batch ?? []) {
      waiter.deleteResults ??= results.deleteResults.splice(0, waiter.deletions.length);
      const tasks = results.tasksFor.get(waiter);
      if (tasks && waiter.announcesStart) this.onWorkerLease?.(queue, tasks);
      if (!waiter.wantsTasks || !waiters.has(waiter)) {
        undelivered.push(...(tasks ?? []));
        waiter.respond([]);
      } else if (tasks?.length && ageMs > Math.max(waiter.leaseMs, LONG_COMMIT_MS)) {
        undelivered.push(...tasks);
        if (!waiter.mayWait) waiter.respond([]);
      } else if (tasks !== undefined && (tasks.length > 0 || !waiter.mayWait)) {
        waiter.respond(tasks);
      }
    }
    if (undelivered.length > 0)
      await releaseUnused(
        this.#context,
        queue,
        undelivered.map(({ task }) => task),
      );
    // A transaction deletes and leases a limited number of tasks. Waiters that it did not reach are missing from
    // `tasksFor`, and the next transaction then starts at once.
    return [...waiters].every((waiter) => results.tasksFor.has(waiter)) ? results.nextDueInMs : 0;
  }
}

function hasPendingDeletions(waiter: Waiter): boolean {
  return waiter.deleteResults === undefined;
}

/** Returns the first waiters, for as long as their deletions keep a transaction within the limit of one batch. */
function nextBatch(waiters: ReadonlySet<Waiter>): Waiter[] {
  const deletions = (waiter: Waiter): number => (hasPendingDeletions(waiter) ? waiter.deletions.length : 0);
  return firstWithin([...waiters], LIMITS.batchItems, deletions);
}

interface BatchResults extends LeaseResults<Waiter> {
  /** The results of all the waiters' pending deletions, in order. */
  readonly deleteResults: Result<void>[];
  readonly age: Stopwatch;
}

function shortestLeaseMs({ tasksFor }: BatchResults): number {
  return [...tasksFor].reduce((ms, [{ leaseMs }, tasks]) => (tasks.length > 0 ? Math.min(ms, leaseMs) : ms), Infinity);
}

async function deleteAndLease(
  tx: Transaction,
  ledger: Ledger,
  queue: string,
  batch: readonly Waiter[],
  age: Stopwatch,
): Promise<BatchResults> {
  const deletions = batch.filter(hasPendingDeletions).flatMap((waiter) => waiter.deletions);
  const elsewhere = deletions.filter(succeeded).filter((deletion) => deletion.queue !== queue);
  // To avoid deadlocks, a transaction uses all its queues at once, and waits for locked tasks before it holds any. When
  // there is one queue, the deletions ask for their locks first without being awaited.
  if (elsewhere.length > 0) await lockQueuesShared(tx, [{ queue }, ...elsewhere]);
  const deleting = deletions.length > 0 ? applyDeletions(tx, ledger, deletions) : Promise.resolve([]);
  if (elsewhere.length > 0) await deleting;
  const takers = batch.filter((waiter) => waiter.wantsTasks);
  const [deleteResults, leased] = await Promise.all([deleting, leaseDueTasks(tx, ledger, queue, takers, deleting)]);
  return { deleteResults, age, ...leased };
}

function ignore(): void {}

function endWait(waitQueue: WaitQueue, waiter: Waiter): void {
  waiter.mayWait = false;
  // If the loop is asleep, it has already found nothing due and has had no wakeup since, so the waiter gets an empty
  // response without another query. If the loop is running, the waiter gets the result of the current transaction, or
  // of the next one if it arrived too late for the current one.
  if (waitQueue.loop.isAsleep()) waiter.respond([]);
  else waitQueue.loop.wake();
}

function checkLeaseRequest({ maxTasks, extraTasks = 0, leaseMs, waitMs, tag, deletions }: LeaseRequest): void {
  checkBatchSize("delete", deletions.length);
  checkAtLeast("extra_tasks", extraTasks, 0);
  checkAtLeast("max_tasks", maxTasks, extraTasks > 0 ? 0 : 1);
  checkBatchSize(extraTasks > 0 ? "max_tasks plus extra_tasks" : "max_tasks", maxTasks + extraTasks);
  checkPositiveDuration("lease_duration", leaseMs, LIMITS.leaseMs);
  checkDuration("wait", waitMs, LIMITS.waitMs);
  checkTag(tag);
}
