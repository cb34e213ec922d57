import { remainingPushBudget } from "../backpressure/push-budget.js";
import type { Background, Loop } from "../core/background.js";
import type { Clock } from "../core/clock.js";
import { DOT_SEGMENT_RULE, hasDotSegment } from "../core/dot-segments.js";
import { messageOf, serverStopping } from "../core/errors.js";
import { withoutQuery } from "../core/http-target.js";
import type { Log } from "../core/log.js";
import type { Queue } from "../core/queue.js";
import { isHttpTask, type PushRequest, type TaskSummary, urlOfRequest } from "../core/task.js";
import { quote } from "../core/text.js";
import { SECOND } from "../core/time.js";
import type { Context } from "../engine/context.js";
import {
  type Capacity,
  leasePushTasks,
  leaseTaskToRun,
  type PushLease,
  pushQueuesWithTasks,
  TASKS_PER_LEASE,
} from "../engine/push/push-leases.js";
import type { QueuedTask } from "../engine/tasks/admission.js";
import type { TaskKey } from "../engine/transaction/lookup.js";
import type { OutgoingRequest } from "./exchange.js";
import { attemptHeaders } from "./headers.js";
import { type InFlightRequest, InFlightRequests } from "./in-flight-requests.js";
import { progressAfter } from "./outcome.js";
import type { Router } from "./routing.js";
import { Sender } from "./sender.js";
import { needsToken, signedHeaders } from "./signed-headers.js";
import type { Signer } from "./signer.js";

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
}

function initialState(): QueueDispatchState {
  return { sending: new Set(), bytes: 0, isRateLimited: false, hasLoggedBlock: false };
}

interface DispatcherDependencies {
  readonly context: Context;
  readonly router: Router;
  readonly signer: Signer;
  readonly clock: Clock;
  readonly background: Background;
  readonly log: Log;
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
export class Dispatcher {
  readonly #deps: DispatcherDependencies;
  readonly #sender: Sender;
  readonly #inFlightRequests: InFlightRequests;
  readonly #queueDispatchers = new Map<string, QueueDispatcher>();
  /** The calls of `runTask` that have not finished. */
  readonly #manualRuns = new Set<Promise<void>>();
  #router: Router;
  #bytesInFlight = 0;
  #runningLeaseTransactions = 0;
  #stopping = false;
  #isHeld = false;

  constructor(deps: DispatcherDependencies) {
    this.#deps = deps;
    this.#router = deps.router;
    this.#sender = new Sender(deps.clock, deps.context.urlGuard);
    this.#inFlightRequests = new InFlightRequests(deps.context, deps.background, (inFlight) =>
      this.#onSettled(inFlight),
    );
  }

  /** The number of requests whose outcome is not yet stored. */
  get requests(): number {
    return this.#inFlightRequests.size;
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

  /**
   * Returns why a push task cannot be sent, or `undefined` if nothing prevents it. A pull task has no request,
   * so it is never blocked.
   *
   * Most tasks name a target, and the router finds the target's address. Such a task is blocked if the operator gave
   * its target no address. A task with an `origin` names a full URL instead, and is blocked if that URL is not allowed.
   * Either kind is blocked if its URL has a dot segment, or if it leads to a service that its sender may not reach.
   *
   * If `task` is left out, the result is a reason that blocks all of the queue's tasks that name a target.
   */
  blockedReason(queue: Queue, task?: TaskSummary, router: Router = this.#router): string | undefined {
    const { sendRights } = this.#deps.context;
    const request = task?.request ? sendRights.sentRequest(queue, task.request) : undefined;
    if (request !== undefined) {
      const blockedReason = this.#urlBlockedReason(request);
      if (blockedReason !== undefined) return `url ${quote(withoutQuery(urlOfRequest(request)))} ${blockedReason}`;
      const refusal = sendRights.refusal(queue, request, router);
      if (refusal !== undefined) return refusal;
    }
    return queue.settings.mode === "push" ? router.blockedReason(queue, request) : undefined;
  }

  async stop(graceMs: number): Promise<void> {
    this.#stopping = true;
    await Promise.allSettled([
      ...this.#manualRuns,
      ...[...this.#queueDispatchers.values()].map((queueDispatcher) => queueDispatcher.loop.stop()),
    ]);
    try {
      await this.#inFlightRequests.stop(graceMs, () => this.#sender.close());
    } catch (error) {
      this.#deps.log.warn({ cause: messageOf(error) }, "some push tasks will be sent again when their leases run out");
    }
  }

  /** Checks a URL again, because its task may have been stored by an older server, or under other settings. */
  #urlBlockedReason(request: PushRequest): string | undefined {
    if (hasDotSegment(request.url)) return DOT_SEGMENT_RULE;
    if (request.origin === undefined) return undefined;
    return this.#deps.context.urlGuard.blockedReason(new URL(urlOfRequest(request)));
  }

  async #runTask(key: TaskKey): Promise<void> {
    const router = this.#router;
    // The queue may not exist, so its QueueDispatcher is not created until a task has been leased.
    const capacity = this.#capacityOf(this.#queueDispatchers.get(key.queue) ?? initialState(), router);
    const leased = await leaseTaskToRun(this.#deps.context, key, capacity);
    if (leased !== undefined) this.#startAttempt(this.#dispatcherFor(key.queue), leased, router);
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
    const inServer = { requests: this.#inFlightRequests.size, bytes: this.#bytesInFlight };
    return {
      sending: state.sending,
      isRateLimited: state.isRateLimited,
      ...remainingPushBudget(inQueue, inServer, this.#runningLeaseTransactions, TASKS_PER_LEASE),
      blockedReason: (queue, task) => this.blockedReason(queue, task, router),
      onBlocked: (queue, blockedReason) => {
        if (!state.hasLoggedBlock) this.#deps.log.warn({ queue: queue.name }, `tasks are waiting: ${blockedReason}`);
        state.hasLoggedBlock = true;
      },
    };
  }

  async #leaseAndStart(queue: string, queueDispatcher: QueueDispatcher): Promise<number | undefined> {
    if (this.#isHeld) return undefined;
    const router = this.#router;
    const capacity = this.#capacityOf(queueDispatcher, router);
    // The push budget is used up. The loop tries again in a second, because it is not woken when the requests of
    // another queue end and make room.
    if (capacity.maxBytes <= 0 || capacity.maxTasks <= 0) return SECOND;
    this.#runningLeaseTransactions++;
    try {
      const { tasks, isRateLimited, againInMs } = await leasePushTasks(this.#deps.context, queue, capacity);
      queueDispatcher.isRateLimited = isRateLimited;
      for (const leased of tasks) this.#startAttempt(queueDispatcher, leased, router);
      return againInMs;
    } finally {
      this.#runningLeaseTransactions--;
    }
  }

  #startAttempt(queueDispatcher: QueueDispatcher, leased: PushLease, router: Router): void {
    const { queue, task } = leased;
    const inFlight = this.#inFlightRequests.begin(leased);
    queueDispatcher.sending.add(task.id);
    queueDispatcher.bytes += task.size;
    this.#bytesInFlight += task.size;

    const { sendRights } = this.#deps.context;
    // The cast is safe, and a destination exists, because only push tasks that have an address are leased.
    const request = sendRights.sentRequest(queue, task.request as PushRequest);
    const destination = router.destination(queue, request);
    const { method, deadlineMs } = request;
    const headers = attemptHeaders(queue, task, request);
    const followsRedirects = isHttpTask(request) && !request.refusesRedirects;
    const redirectRefusal = ({ origin, pathname }: URL): string | undefined =>
      sendRights.refusal(queue, { ...request, origin, url: pathname });
    const startedAt = this.#deps.clock.now();
    const outgoing = {
      destination,
      method,
      headers,
      body: task.payload,
      startedAt,
      deadlineMs,
      followsRedirects,
      redirectRefusal,
      checkLease: () => this.#inFlightRequests.checkLease(inFlight),
    };
    if (needsToken(this.#deps.signer, request)) void this.#signAndSendRequest(inFlight, leased, request, outgoing);
    else this.#sendRequest(inFlight, outgoing);
  }

  async #signAndSendRequest(
    inFlight: InFlightRequest,
    leased: QueuedTask,
    request: PushRequest,
    outgoing: OutgoingRequest,
  ): Promise<void> {
    const { signer, log } = this.#deps;
    try {
      const headers = await signer.inTurn(inFlight.queue, () => signedHeaders(signer, leased, request, outgoing));
      this.#sendRequest(inFlight, { ...outgoing, headers });
    } catch (error) {
      if (inFlight.progress.kind !== "running") return;
      log.error({ queue: inFlight.queue, task: inFlight.name, cause: messageOf(error) }, "cannot sign a request");
      this.#inFlightRequests.end(inFlight, { kind: "interrupted" });
    }
  }

  #sendRequest(inFlight: InFlightRequest, outgoing: OutgoingRequest): void {
    const { clock, context } = this.#deps;
    this.#sender.send(outgoing, (result) => {
      const progress = progressAfter(result, outgoing.startedAt, clock.now());
      if (progress.kind === "failed" && inFlight.progress.kind === "running") {
        context.failureLog.requestFailed(inFlight.queue, inFlight.name, progress);
      }
      this.#inFlightRequests.end(inFlight, progress);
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
