import { firstWithin, MIB } from "../core/limits.js";
import type { Background, Loop } from "../core/runtime/background.js";
import { type Stopwatch, startStopwatch } from "../core/runtime/clock.js";
import { isKept } from "../core/tasks/ending.js";
import { SECOND } from "../core/time.js";
import type { Context } from "../engine/context.js";
import { DISPATCH_LEASE_MS, type DispatchReport, type PushLease, type RequestStage } from "../engine/push/dispatch.js";
import { recordDispatches } from "../engine/push/push-reports.js";
import { ResultBody, type ResultMemory } from "./result-body.js";

/** A push request, from when its task is leased until its outcome is stored. */
export interface InFlightRequest extends DispatchReport {
  readonly id: number;
  readonly size: number;
  progress: RequestStage;
  /** Runs from when the lease, or its latest confirmed renewal, was asked for. */
  leaseAge: Stopwatch;
  /** Only a kept task has this. */
  readonly resultBody: ResultBody | undefined;
  /** Breaks off the request, once it has been started. */
  abort: ((cause: string) => void) | undefined;
}

/**
 * A lease always has 13 seconds left, so it outlasts the longest that a renewal can wait for a lock, which is 12
 * seconds. Another server would otherwise send the task while its request is still running.
 */
const RENEW_EVERY_MS = DISPATCH_LEASE_MS - 13 * SECOND;

/** Nothing is sent under a lease that is older than this. The rest of the lease is for the request to arrive. */
const OLDEST_USABLE_LEASE_MS = DISPATCH_LEASE_MS - 5 * SECOND;

const KEPT_BYTES_PER_TRANSACTION = 8 * MIB;

/**
 * Tracks the dispatcher's push requests. It renews their tasks' leases while they run, and stores their outcomes, many
 * in one transaction. Each request passes through three states:
 * - running, after `begin`: its lease is renewed regularly, and it is broken off if its task turns out to be gone;
 * - ended, after `end`: its outcome waits to be stored, and a write that fails is tried again;
 * - settled: its outcome is stored, the request is removed, and `onSettled` is called.
 */
export class InFlightRequests {
  readonly #context: Context;
  readonly #onSettled: (request: InFlightRequest) => void;
  readonly #all = new Set<InFlightRequest>();
  readonly #ended = new Set<InFlightRequest>();
  readonly #renewing: Loop;
  readonly #recording: Loop;
  readonly #resultMemory: ResultMemory = { bytes: 0 };
  #onEmpty: (() => void) | undefined;

  constructor(context: Context, background: Background, onSettled: (request: InFlightRequest) => void) {
    this.#context = context;
    this.#onSettled = onSettled;
    this.#renewing = background.loop("renewing push leases", () => this.#renew());
    this.#recording = background.loop("storing push outcomes", () => this.#record());
  }

  get size(): number {
    return this.#all.size;
  }

  begin({ queue, task, age }: PushLease): InFlightRequest {
    const { id, name, size, token } = task;
    const request: InFlightRequest = {
      queue: queue.name,
      holdsCronJobs: queue.holdsCronJobs,
      id,
      name,
      size,
      token,
      progress: { kind: "running" },
      leaseAge: age,
      resultBody: isKept(task, queue) ? new ResultBody(this.#resultMemory) : undefined,
      abort: undefined,
    };
    this.#renewing.wake(RENEW_EVERY_MS - Math.floor(age()));
    this.#all.add(request);
    return request;
  }

  /**
   * Returns whether a request may be sent at this moment, which needs a lease that is known to be live. If the lease is
   * in doubt, another server may have sent the task and those behind it, so the request ends as interrupted.
   */
  checkLease(request: InFlightRequest): boolean {
    if (request.leaseAge() > OLDEST_USABLE_LEASE_MS) this.end(request, { kind: "interrupted" });
    return request.progress.kind === "running";
  }

  /** Sets a request's outcome, to be stored shortly. If the request has already ended, the call is ignored. */
  end(request: InFlightRequest, progress: RequestStage): void {
    if (request.progress.kind !== "running") return;
    const result = progress.kind === "delivered" ? request.resultBody?.take() : undefined;
    request.progress = progress.kind === "delivered" && result ? { result, ...progress } : progress;
    this.#ended.add(request);
    this.#recording.wake();
  }

  /**
   * Waits up to `graceMs` of real time (not the server's `Clock`) for the requests to settle. Then it calls
   * `hangUp`, and only after that releases the tasks of those that were still running, without counting an attempt.
   */
  async stop(graceMs: number, hangUp: () => void): Promise<void> {
    if (this.#all.size > 0) {
      await new Promise<void>((resolve) => {
        const timer = setTimeout(resolve, graceMs);
        this.#onEmpty = () => resolve(clearTimeout(timer));
      });
    }
    await Promise.all([this.#renewing.stop(), this.#recording.stop()]);
    for (const request of this.#all) this.end(request, { kind: "interrupted" });
    hangUp();
    while (this.#ended.size > 0) await this.#record();
  }

  /** Each queue has its own transaction, so that a wait for one queue's lock costs the others no lease. */
  async #renew(): Promise<number | undefined> {
    const byQueue = new Map<string, InFlightRequest[]>();
    for (const request of this.#all) {
      if (request.progress.kind !== "running") continue;
      if (byQueue.get(request.queue)?.push(request) === undefined) byQueue.set(request.queue, [request]);
    }
    const results = await Promise.allSettled([...byQueue.values()].map((requests) => this.#renewTogether(requests)));
    for (const result of results) if (result.status === "rejected") throw result.reason;
    return this.#all.size > 0 ? RENEW_EVERY_MS : undefined;
  }

  async #renewTogether(requests: readonly InFlightRequest[]): Promise<void> {
    const age = startStopwatch(this.#context.clock);
    // The reports are copies, because a request may end before the transaction runs. This transaction would then store
    // its outcome, and `#record` would store it a second time.
    const reports = new Map(requests.map((request) => [{ ...request }, request]));
    const renewed = await recordDispatches(this.#context, [...reports.keys()]);
    for (const [report, request] of reports) {
      if (renewed.has(report)) request.leaseAge = age;
      else if (request.progress.kind === "running" && !request.holdsCronJobs) {
        this.end(request, { kind: "interrupted" });
        request.abort?.("the task was cancelled, or another server has leased it");
      }
    }
  }

  async #record(): Promise<number | undefined> {
    const ended = firstWithin([...this.#ended], KEPT_BYTES_PER_TRANSACTION, bytesToKeep);
    if (ended.length > 0) await recordDispatches(this.#context, ended);
    for (const request of ended) {
      this.#ended.delete(request);
      this.#all.delete(request);
      request.resultBody?.release();
      this.#onSettled(request);
    }
    if (this.#all.size === 0) this.#onEmpty?.();
    return this.#ended.size > 0 ? 0 : undefined;
  }
}

function bytesToKeep({ progress, size }: InFlightRequest): number {
  return progress.kind === "delivered" && progress.result ? size + progress.result.bytes.length : 0;
}
