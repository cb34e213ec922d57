import { clientError } from "../error.js";
import { MS_PER_SECOND } from "../time.js";
import { LONGEST_LEASE_SECONDS, type WorkSettings } from "./settings.js";
import type { Report } from "./types.js";

/** A stall that is shorter than this share of `leaseSeconds` cannot cost a lease that is extended on time. */
const HARMLESS_STALL_SHARE = 0.5;
const STALLS_PER_LEASE = 4;
const HALF_LIFE_MS = 5 * 60 * MS_PER_SECOND;

const CHECKS_PER_LEASE = 10;
const LONGEST_CHECK_INTERVAL_MS = 100;

/** At first a worker has only as many slots as could each compute for this long. */
const ASSUMED_HANDLER_MS = 1000;
const MOST_GROWTH = 4;

/**
 * Protects a worker's leases from handlers that block the event loop, during which no extension is sent. While handlers
 * run, it measures how late a timer fires, and sets two things by that:
 * - The number of slots. Handlers that wait for I/O and then compute may all resume in one turn of the event loop. So
 *   the slots grow to `concurrency` only while all their handlers together block it for a small part of a lease.
 * - The length of leases. If handlers block the loop for longer than their leases, other workers take the tasks and lose
 *   them in the same way, for ever. So after a long stall the leases are several times as long as the stall, and then
 *   shrink back. The cost is that the tasks stay leased for longer if the worker dies.
 */
export class StallGuard {
  slots: number;
  running = 0;
  readonly #concurrency: number;
  readonly #configuredMs: number;
  readonly #report: Report;
  readonly #onCheck: () => void;
  #peak = { ms: 0, at: 0 };
  /** The time until the next check, with the number of handlers that have run in it. */
  #period: { readonly startedAt: number; readonly timer: NodeJS.Timeout; handlers: number } | undefined;

  constructor({ concurrency, leaseSeconds }: WorkSettings, report: Report, onCheck: () => void) {
    this.#concurrency = concurrency;
    this.#configuredMs = leaseSeconds * MS_PER_SECOND;
    this.#report = report;
    this.#onCheck = onCheck;
    this.slots = Math.min(Math.ceil(this.#configuredMs / STALLS_PER_LEASE / ASSUMED_HANDLER_MS), concurrency);
  }

  get freeSlots(): number {
    return this.slots - this.running;
  }

  /** The length to ask for in the next poll or extension. */
  get leaseMs(): number {
    if (this.#peak.ms === 0) return this.#configuredMs;
    const halvings = (performance.now() - this.#peak.at) / HALF_LIFE_MS;
    return Math.max(this.#configuredMs, Math.round(this.#peak.ms / 2 ** halvings));
  }

  handlerStarted(): void {
    if (this.#period === undefined) this.#beginPeriod(this.running + 1);
    else this.#period.handlers++;
    this.running++;
  }

  handlerEnded(now: number): void {
    if (--this.running === 0) this.#fitSlots(now);
  }

  stop(): void {
    clearTimeout(this.#period?.timer);
  }

  #beginPeriod(handlers: number): void {
    const intervalMs = Math.min(this.#configuredMs / CHECKS_PER_LEASE, LONGEST_CHECK_INTERVAL_MS);
    const startedAt = performance.now();
    const check = (): void => {
      const now = performance.now();
      this.#fitSlots(now);
      this.#period = undefined;
      // An idle process that is frozen has no lease to lose.
      if (this.running > 0) this.#beginPeriod(this.running);
      this.#lengthenFor(now - startedAt - intervalMs);
      this.#onCheck();
    };
    this.#period = { startedAt, timer: setTimeout(check, intervalMs), handlers };
  }

  #fitSlots(now: number): void {
    if (this.#period === undefined) return;
    const growth = Math.min(this.#configuredMs / STALLS_PER_LEASE / (now - this.#period.startedAt), MOST_GROWTH);
    const affordable = Math.ceil(this.#period.handlers * growth);
    // A few handlers that kept within their time say nothing against more.
    this.slots = Math.min(growth < 1 ? affordable : Math.max(affordable, this.slots), this.#concurrency);
  }

  #lengthenFor(stallMs: number): void {
    const currentMs = this.leaseMs;
    const neededMs = Math.min(stallMs * STALLS_PER_LEASE, LONGEST_LEASE_SECONDS * MS_PER_SECOND);
    if (stallMs <= this.#configuredMs * HARMLESS_STALL_SHARE || neededMs <= currentMs) return;
    this.#peak = { ms: neededMs, at: performance.now() };
    if (currentMs > this.#configuredMs) return;
    const detail =
      `the event loop was blocked for ${inSeconds(stallMs)}, and leaseSeconds is only ` +
      `${inSeconds(this.#configuredMs)}, so the worker takes leases of ${inSeconds(neededMs)} for a while. ` +
      "Raise leaseSeconds, or compute less at a time, so that tasks do not run twice";
    this.#report(clientError("EVENT_LOOP_BLOCKED", detail));
  }
}

function inSeconds(ms: number): string {
  return `${Math.round(ms) / MS_PER_SECOND} s`;
}
