import { clientError, hasReason, LeaseholdError, withTaskName } from "../error.js";
import type { Leases } from "../leases.js";
import { MS_PER_SECOND, pauseForIo } from "../time.js";
import type { LeasedTask } from "../types.js";
import type { WorkerContext } from "./context.js";
import type { StallGuard } from "./stall-guard.js";
import type { Report } from "./types.js";

/** A poll or an extension: when its request was made, and the length of lease that it asked for. */
export interface LeaseRequest {
  readonly sentAt: number;
  readonly leaseMs: number;
}

/** A lease is extended when a third of it has passed, which leaves time to try again. */
const EXTENSIONS_PER_LEASE = 3;
const RETRIES_PER_LEASE = 10;

/** However long a lease is, it is extended this often, because the response is how a worker learns of a cancel. */
const CANCEL_CHECK_MS = 2000;

/** After this many slow confirmations in a row, the delay is taken to be the network's or the server's usual one. */
const MOST_SLOW_CONFIRMATIONS = 2;

/** How long a process that was blocked or frozen past a lease's end may still wait for a confirmation. */
const LONGEST_GRACE_MS = 100;

/** The error reasons that mean that this worker no longer holds the task. */
export const LEASE_LOST_REASONS = ["TASK_LEASE_EXPIRED", "UNKNOWN_TASK", "UNKNOWN_QUEUE", "INVALID_QUEUE_MODE"];

/**
 * Extends the leases of the tasks for one call of a handler, from their arrival until the handler has finished.
 *
 * It uses only this process's monotonic clock, because the server's clock may differ by any amount. A response may have
 * spent any time in the network or in the socket, so a lease is counted from when its request was made. After a long
 * poll that can be much too early, and an extension is then the way to learn that the lease is alive.
 *
 * The keeper is in one of three states:
 * - Waiting: the handler has not started. Nothing needs to be aborted, so the keeper waits for the server's response.
 * - Running: the handler has started. The leases count as lost when they run out with no extension confirmed.
 * - Stopped: the handler has finished, or the tasks were released or lost.
 */
export class LeaseKeeper {
  /** The tasks whose leases are not known to be lost, and have not been given up. */
  held: readonly LeasedTask[];
  readonly #leases: Leases;
  readonly #guard: StallGuard;
  readonly #report: Report;
  readonly #lost = new AbortController();
  readonly #arrivedAt = performance.now();
  #state: "waiting" | "running" | "stopped" = "waiting";
  /** The latest request that is known to have started or extended the leases. */
  #renewal: LeaseRequest;
  #slowConfirmations = 0;
  #extensionTimer: NodeJS.Timeout;
  #expiryTimer: NodeJS.Timeout | undefined;
  /** Withdraws the latest extension. It is set from when an extension is sent until one is confirmed. */
  #extension: AbortController | undefined;
  #onUpdate: (() => void) | undefined;

  constructor({ leases, guard, report }: WorkerContext, tasks: readonly LeasedTask[], poll: LeaseRequest) {
    this.held = tasks;
    this.#leases = leases;
    this.#guard = guard;
    this.#report = report;
    this.#renewal = poll;
    this.#extensionTimer = this.#extendIn(this.#extensionDueInMs);
  }

  /** A signal that is aborted as soon as any of the tasks is cancelled or its lease is lost, or by `abort`. */
  get signal(): AbortSignal {
    return this.#lost.signal;
  }

  /**
   * Whether no extension is due, so that a handler can block for two thirds of the lease. Where confirmations are too
   * slow for that ever to be true, it is enough that the leases are alive.
   */
  get hasTimeToStart(): boolean {
    return (this.#slowConfirmations < MOST_SLOW_CONFIRMATIONS ? this.#extensionDueInMs : this.#endsInMs) > 0;
  }

  /** Resolves when the next extension has had its response, or the keeper has stopped. It serves one caller. */
  nextUpdate(): Promise<void> {
    return new Promise((resolve) => {
      this.#onUpdate = resolve;
    });
  }

  handlerStarted(): void {
    this.#state = "running";
    if (this.#extension !== undefined) this.#setExpiryTimer();
  }

  abort(reason: LeaseholdError): void {
    this.#lost.abort(reason);
  }

  /** Stops extending one lease, which the handler is ending itself. */
  giveUp(task: LeasedTask): void {
    this.held = this.held.filter((other) => other !== task);
    if (this.held.length === 0) this.stop();
  }

  /** Stops extending the leases. Also withdraws an unsent extension, which could otherwise overwrite a backoff. */
  stop(): void {
    this.#state = "stopped";
    clearTimeout(this.#extensionTimer);
    clearTimeout(this.#expiryTimer);
    this.#extension?.abort();
    this.#onUpdate?.();
  }

  /** This depends on the length that the worker wants, so leases from before a stall are extended at once. */
  get #extensionDueInMs(): number {
    return this.#endsInMs - this.#guard.leaseMs * (1 - 1 / EXTENSIONS_PER_LEASE);
  }

  get #endsInMs(): number {
    return this.#renewal.sentAt + this.#renewal.leaseMs - performance.now();
  }

  #extendIn(ms: number): NodeJS.Timeout {
    return setTimeout(() => void this.#extend(), Math.min(Math.max(ms, 0), CANCEL_CHECK_MS));
  }

  async #extend(): Promise<void> {
    const request: LeaseRequest = { sentAt: performance.now(), leaseMs: this.#guard.leaseMs };
    if (this.#state === "running") this.#setExpiryTimer();
    this.#extension = new AbortController();
    const { signal } = this.#extension;
    const requested = this.held;
    const results = await this.#leases
      .modify(requested, request.leaseMs / MS_PER_SECOND, { signal })
      .catch((error: LeaseholdError) => requested.map(() => error));
    if (signal.aborted) return;

    // The handler may have given up a task meanwhile, and the result for that task says nothing about the others.
    const stillHeld = new Set(this.held);
    const isConfirmed = this.#applyResults(results.filter((_, index) => stillHeld.has(requested[index] as LeasedTask)));
    // `#applyResults` calls `onError`, which may have stopped the worker and with it this keeper.
    if (this.held.length === 0 || signal.aborted) this.stop();
    else if (isConfirmed) this.#confirmed(request);
    else if (this.#state === "waiting" && this.#isTooLateToRetry) this.#expire();
    else this.#extensionTimer = this.#extendIn(this.#renewal.leaseMs / RETRIES_PER_LEASE);
    this.#onUpdate?.();
  }

  #confirmed(request: LeaseRequest): void {
    clearTimeout(this.#expiryTimer);
    this.#extension = undefined;
    this.#renewal = request;
    const wasSlow = performance.now() - request.sentAt >= request.leaseMs / EXTENSIONS_PER_LEASE;
    this.#slowConfirmations = wasSlow ? this.#slowConfirmations + 1 : 0;
    this.#extensionTimer = this.#extendIn(this.#extensionDueInMs);
  }

  /** Whether the leases have run out even if they began only as the tasks arrived. */
  get #isTooLateToRetry(): boolean {
    return performance.now() > Math.max(this.#renewal.sentAt, this.#arrivedAt) + this.#renewal.leaseMs;
  }

  #setExpiryTimer(): void {
    clearTimeout(this.#expiryTimer);
    this.#expiryTimer = setTimeout(() => void this.#expireUnlessConfirmed(), Math.max(this.#endsInMs, 0));
  }

  /** If the timer is late, the process was not reading its sockets, and the confirmation may be waiting in one. */
  async #expireUnlessConfirmed(): Promise<void> {
    const renewal = this.#renewal;
    const lateMs = Math.max(-this.#endsInMs, 0);
    await pauseForIo(Math.min(lateMs, LONGEST_GRACE_MS));
    if (this.#state === "running" && this.#renewal === renewal) this.#expire();
  }

  /** Removes the lost tasks from `held`, and returns whether all the other leases were extended. */
  #applyResults(results: readonly unknown[]): boolean {
    const requested = this.held;
    this.held = requested.filter((_, index) => !hasReason(results[index], ...LEASE_LOST_REASONS));
    const cancelled = requested.find((_, index) => hasReason(results[index], "UNKNOWN_TASK"));
    if (cancelled)
      this.abort(withTaskName(cancelled.name, clientError("TASK_CANCELLED", `task ${cancelled.name} was cancelled`)));
    const lost = results.findIndex(
      (result) => hasReason(result, ...LEASE_LOST_REASONS) && result.reason !== "UNKNOWN_TASK",
    );
    if (lost >= 0) this.#lose(results[lost], requested[lost]);
    const failed = results.findIndex(
      (result) => result instanceof LeaseholdError && !LEASE_LOST_REASONS.includes(result.reason),
    );
    // An extension that only looked for a cancel puts no lease at risk by failing.
    if (failed >= 0 && this.#extensionDueInMs < CANCEL_CHECK_MS) this.#report(results[failed], requested[failed]);
    return failed < 0;
  }

  #expire(): void {
    const [first] = this.held;
    this.held = [];
    this.stop();
    const seconds = this.#renewal.leaseMs / MS_PER_SECOND;
    const detail = `the lease of ${seconds} s ran out before an extension was confirmed`;
    this.#lose(clientError("TASK_LEASE_EXPIRED", detail), first);
  }

  #lose(error: unknown, task: LeasedTask | undefined): void {
    this.#lost.abort(error);
    this.#report(error, task);
  }
}
