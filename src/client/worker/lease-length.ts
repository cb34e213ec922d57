import { clientError } from "../error.js";
import { MS_PER_SECOND } from "../time.js";
import { LONGEST_LEASE_SECONDS } from "./settings.js";
import type { Report } from "./types.js";

/** A stall that is shorter than this share of `leaseSeconds` cannot cost a lease that is extended on time. */
const HARMLESS_STALL_SHARE = 0.5;
const STALLS_PER_LEASE = 4;
const HALF_LIFE_MS = 5 * 60 * MS_PER_SECOND;

const CHECKS_PER_LEASE = 10;
const LONGEST_CHECK_INTERVAL_MS = 100;

/**
 * Decides how long a worker's leases are. That is `leaseSeconds`, unless the event loop has stalled lately.
 *
 * No extension is sent during a stall. If handlers block the loop for longer than their leases, other workers take the
 * tasks and lose them in the same way, for ever. So after a long stall the leases are made several times as long as the
 * stall, and then shrink back. The cost is that the tasks stay leased for longer if the worker dies.
 */
export class LeaseLength {
  readonly #configuredMs: number;
  readonly #report: Report;
  readonly #holdsTasks: () => boolean;
  #peak = { ms: 0, at: 0 };
  #check: NodeJS.Timeout | undefined;

  constructor(leaseSeconds: number, report: Report, holdsTasks: () => boolean) {
    this.#configuredMs = leaseSeconds * MS_PER_SECOND;
    this.#report = report;
    this.#holdsTasks = holdsTasks;
  }

  /** The length to ask for in the next poll or extension. */
  get ms(): number {
    const halvings = (performance.now() - this.#peak.at) / HALF_LIFE_MS;
    return Math.max(this.#configuredMs, Math.round(this.#peak.ms / 2 ** halvings));
  }

  /** Measures stalls for as long as the worker holds tasks. An idle process that is frozen has no lease to lose. */
  watchForStalls(): void {
    if (this.#check !== undefined || !this.#holdsTasks()) return;
    const intervalMs = Math.min(this.#configuredMs / CHECKS_PER_LEASE, LONGEST_CHECK_INTERVAL_MS);
    const dueAt = performance.now() + intervalMs;
    this.#check = setTimeout(() => {
      const stallMs = performance.now() - dueAt;
      this.#check = undefined;
      this.watchForStalls();
      if (stallMs > this.#configuredMs * HARMLESS_STALL_SHARE) this.#lengthenFor(stallMs);
    }, intervalMs);
  }

  stop(): void {
    clearTimeout(this.#check);
  }

  #lengthenFor(stallMs: number): void {
    const currentMs = this.ms;
    const neededMs = Math.min(stallMs * STALLS_PER_LEASE, LONGEST_LEASE_SECONDS * MS_PER_SECOND);
    if (neededMs <= currentMs) return;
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
