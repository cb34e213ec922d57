import { remainingPushBudget } from "../backpressure/push-budget.js";
import { messageOf, serverStopping } from "../core/errors.js";
import { type OriginNews, TroubleCounter } from "../core/push/origin-backoff.js";
import type { Queue } from "../core/queues/queue.js";
import type { Background, Loop } from "../core/runtime/background.js";
import type { PushRequest, TaskSummary } from "../core/tasks/task.js";
import { SECOND } from "../core/time.js";
import type { Capacity, PushLease } from "../engine/push/dispatch.js";
import { leasePushTasks, pushQueuesWithTasks, TASKS_PER_LEASE } from "../engine/push/push-leases.js";
import { leaseTaskToRun } from "../engine/push/run-task.js";
import type { TaskKey } from "../engine/transaction/lookup.js";
import { type AttemptParts, startAttempt } from "./attempts.js";
import { type InFlightRequest, InFlightRequests } from "./in-flight-requests.js";
import { originOfDestination, type Router } from "./routing.js";
import { Sender } from "./sender.js";
import { type DispatcherView, whyBlocked } from "./waiting-reason.js";

/** Dispatches one queue's tasks. Each queue has its own loop, so a slow web app does not delay other queues. */
interface QueueDispatcher extends QueueDispatchState {
  readonly loop: Loop;
}

interface QueueDispatchState {
  /** The ids of the queue's tasks that are in flight. */
  readonly sending: Set<number>;
  /** The total size of those tasks. */
  bytes: number;
  /**
   * Whether the last lease transaction left due tasks waiting because of the queue's rate. If so, and the loop then
   * wakes a little late, the next transaction may also send the tasks that the rate allowed during the delay.
   */
  isRateLimited: boolean;
  /** Whether the log has been told that tasks cannot be sent. It is told once for each set of routes. */
  hasLoggedBlock: boolean;
  /** Whether the queue may be backing off from an origin. Only then is a good response news. */
  isBackingOff: boolean;
  /** What the next lease transaction has to hear about origins. */
  readonly news: OriginNews[];
}

function initialState(): QueueDispatchState {
  return { sending: new Set(), bytes: 0, isRateLimited: false, hasLoggedBlock: false, isBackingOff: false, news: [] };
}

function isUsedUp({ maxBytes, maxTasks }: Capacity): boolean {
  return maxBytes <= 0 || maxTasks <= 0;
}

interface DispatcherDependencies extends Pick<AttemptParts, "context" | "signer" | "log"> {
  readonly router: Router;
  readonly background: Background;
}

/**
 * Delivers push tasks: it leases the due tasks, sends an HTTP request for each, and stores the outcomes. It holds
 * leases as a worker does, so no task is lost if the server dies: the leases expire and the tasks are sent again.
 *
 * Each queue has a `QueueDispatcher`, whose loop is in one of three states:
 * - asleep, until the store sends a wakeup, a request settles (its outcome is stored), or the loop's timer fires;
 * - leasing as many tasks as the queue's rate, its concurrency limit and the push budget (the server's limit on
 *   the memory and sockets of requests) allow, and starting their requests without waiting for the responses;
 * - stopped for good, after `stop`.
 */
export class Dispatcher implements DispatcherView {
  readonly #deps: DispatcherDependencies & AttemptParts;
  readonly #queueDispatchers = new Map<string, QueueDispatcher>();
  /** The calls of `runTask` that have not finished. */
  readonly #manualRuns = new Set<Promise<void>>();
  readonly #troubles = new TroubleCounter();
  #router: Router;
  #bytesInFlight = 0;
  #runningLeaseTransactions = 0;
  #stopping = false;
  #isHeld = false;

  constructor(deps: DispatcherDependencies) {
    const { context, background, router } = deps;
    const inFlightRequests = new InFlightRequests(context, background, (inFlight) => this.#onSettled(inFlight));
    this.#deps = { inFlightRequests, sender: new Sender(context.clock, context.urlGuard), ...deps };
    this.#router = router;
  }

  /** The number of requests whose outcome is not yet stored. */
  get requests(): number {
    return this.#deps.inFlightRequests.size;
  }

  async start(): Promise<void> {
    const { context } = this.#deps;
    context.store.onWakeup(({ queue, mode, inMs }) => {
      if (mode === "push") this.#wake(queue, inMs);
    });
    for (const queue of await pushQueuesWithTasks(context)) this.#wake(queue, 0);
  }

  /** Replaces the router and wakes every queue, because tasks that had no address may have one under the new routes. */
  reroute(router: Router): void {
    this.#router = router;
    this.#deps.context.sendRights.routes = router;
    for (const [queue, queueDispatcher] of this.#queueDispatchers) {
      queueDispatcher.hasLoggedBlock = false;
      this.#wake(queue, 0);
    }
  }

  /** Leases no task while `work` runs. Requests that are in flight go on. */
  async holdDuring<T>(work: () => Promise<T>): Promise<T> {
    this.#isHeld = true;
    try {
      return await work();
    } finally {
      this.#isHeld = false;
      this.reroute(this.#router);
    }
  }

  /**
   * Starts a task's request now, unless it has started already, and resolves without waiting for the response. An
   * operator asks for this one task at a time, so it is not held back by the push budget.
   */
  async runTask(key: TaskKey): Promise<void> {
    if (this.#stopping) throw serverStopping();
    const run = this.#runTask(key);
    this.#manualRuns.add(run);
    await run.finally(() => this.#manualRuns.delete(run));
  }

  /** Returns why a task cannot be sent under the current routes. */
  blockedReason(queue: Queue, task?: TaskSummary): string | undefined {
    return whyBlocked(this.#deps.context, this.#router, queue, task);
  }

  /** Returns the origin of a task that has an address under the current routes. */
  originOf(queue: Queue, task: TaskSummary): string {
    return this.#originUnder(this.#router, queue, task);
  }

  /** Whether the push budget keeps this server from sending more of a queue's tasks. */
  isOverBudget(queue: string): boolean {
    const state = this.#queueDispatchers.get(queue);
    return state !== undefined && isUsedUp(this.#capacityOf(state, this.#router));
  }

  async stop(graceMs: number): Promise<void> {
    this.#stopping = true;
    await Promise.allSettled([
      ...this.#manualRuns,
      ...[...this.#queueDispatchers.values()].map((queueDispatcher) => queueDispatcher.loop.stop()),
    ]);
    try {
      await this.#deps.inFlightRequests.stop(graceMs, () => this.#deps.sender.close());
    } catch (error) {
      this.#deps.log.warn({ cause: messageOf(error) }, "some push tasks will be sent again when their leases run out");
    }
  }

  async #runTask(key: TaskKey): Promise<void> {
    const router = this.#router;
    // The queue may not exist, so its QueueDispatcher is not created until a task has been leased.
    const capacity = this.#capacityOf(this.#queueDispatchers.get(key.queue) ?? initialState(), router);
    const leased = await leaseTaskToRun(this.#deps.context, key, capacity);
    if (leased !== undefined) this.#startAttempt(this.#dispatcherFor(key.queue), leased, router, true);
  }

  #wake(queue: string, inMs: number): void {
    if (!this.#stopping) this.#dispatcherFor(queue).loop.wake(inMs);
  }

  #dispatcherFor(queue: string): QueueDispatcher {
    const known = this.#queueDispatchers.get(queue);
    if (known !== undefined) return known;
    const loop = this.#deps.background.loop(`dispatching from ${queue}`, () =>
      this.#leaseAndStart(queue, queueDispatcher),
    );
    const queueDispatcher: QueueDispatcher = { loop, ...initialState() };
    this.#queueDispatchers.set(queue, queueDispatcher);
    return queueDispatcher;
  }

  /**
   * Returns what a queue's next lease transaction may take. The caller must send the leased tasks with the same
   * `router`, because a reload may replace `this.#router` meanwhile with one that has no address for them.
   */
  #capacityOf(state: QueueDispatchState, router: Router): Capacity {
    const inQueue = { requests: state.sending.size, bytes: state.bytes };
    const inServer = { requests: this.#deps.inFlightRequests.size, bytes: this.#bytesInFlight };
    return {
      sending: state.sending,
      isRateLimited: state.isRateLimited,
      ...remainingPushBudget(inQueue, inServer, this.#runningLeaseTransactions, TASKS_PER_LEASE),
      blockedReason: (queue, task) => whyBlocked(this.#deps.context, router, queue, task),
      originOf: (queue, task) => this.#originUnder(router, queue, task),
      onBlocked: (queue, blockedReason) => {
        if (!state.hasLoggedBlock) this.#deps.log.warn({ queue: queue.name }, `tasks are waiting: ${blockedReason}`);
        state.hasLoggedBlock = true;
      },
    };
  }

  #originUnder(router: Router, queue: Queue, { request }: TaskSummary): string {
    const sent = this.#deps.context.sendRights.sentRequest(queue, request as PushRequest);
    return originOfDestination(router.destination(queue, sent));
  }

  async #leaseAndStart(queue: string, queueDispatcher: QueueDispatcher): Promise<number | undefined> {
    if (this.#isHeld) return undefined;
    const router = this.#router;
    const capacity = this.#capacityOf(queueDispatcher, router);
    // The push budget is used up. The loop tries again in a second, because it is not woken when the requests of
    // another queue end and make room.
    if (isUsedUp(capacity)) return SECOND;
    this.#runningLeaseTransactions++;
    try {
      const { news } = queueDispatcher;
      const heard = [...news];
      const { tasks, isRateLimited, againInMs, isBackingOff } = await leasePushTasks(
        this.#deps.context,
        queue,
        capacity,
        heard,
      );
      news.splice(0, heard.length);
      queueDispatcher.isBackingOff = isBackingOff || news.some(({ trouble }) => trouble !== undefined);
      queueDispatcher.isRateLimited = isRateLimited;
      for (const leased of tasks) this.#startAttempt(queueDispatcher, leased, router);
      return againInMs;
    } finally {
      this.#runningLeaseTransactions--;
    }
  }

  /** The trouble of a task that an operator runs counts for nothing, and neither does a cron job's. */
  #startAttempt(queueDispatcher: QueueDispatcher, leased: PushLease, router: Router, isManual = false): void {
    const { id, size, tag } = leased.task;
    queueDispatcher.sending.add(id);
    queueDispatcher.bytes += size;
    this.#bytesInFlight += size;
    startAttempt(this.#deps, leased, router, (news) => {
      const isTrouble = news.trouble !== undefined;
      if (leased.queue.holdsCronJobs || (isManual && isTrouble)) return;
      const completesRow = this.#troubles.count(leased.queue.name, id, news);
      queueDispatcher.isBackingOff ||= completesRow;
      if (isTrouble ? completesRow : queueDispatcher.isBackingOff) queueDispatcher.news.push({ ...news, tag });
    });
  }

  #onSettled({ queue, id, size }: InFlightRequest): void {
    const queueDispatcher = this.#dispatcherFor(queue);
    queueDispatcher.sending.delete(id);
    queueDispatcher.bytes -= size;
    this.#bytesInFlight -= size;
    this.#wake(queue, 0);
  }
}
