import { Cancellation, type CancelSignal } from "../core/runtime/cancellation.js";
import type { Clock } from "../core/runtime/clock.js";
import { REQUEST_LIMITS } from "./limits.js";
import type { UnreadBytes } from "./response-budget.js";

interface ParkableLease<Response> {
  /** How long the caller is willing to wait for a task. */
  readonly waitMs: number;
  /** Aborted when the caller has gone, or has cancelled the lease. */
  readonly signal: CancelSignal;
  /**
   * True for a request that also deletes tasks. It runs exactly once, and is told to lease nothing instead of parking.
   */
  readonly runsOnce: boolean;
  /** Leases tasks, waiting for at most `waitMs`. It must resolve soon after `signal` is aborted. */
  run(waitMs: number, signal: CancelSignal): Promise<Response>;
}

/**
 * Whether a lease request of this size may wait for a task. A request stays in memory until it has its response, so
 * one that is padded, with unknown fields for example, would keep room from other requests for the whole wait.
 */
export function mayWait(requestBytes: number): boolean {
  return requestBytes <= REQUEST_LIMITS.waitingLeaseBytes;
}

/**
 * Runs a lease, but parks it while any of the `unread` counts is full. Tasks leased then would only pile up in the
 * server's memory, with their leases running out. A lease that is already waiting for a task is interrupted and parked
 * too. Time spent parked counts towards the caller's wait.
 */
export async function leaseWithBackpressure<Response extends { readonly tasks: readonly unknown[] }>(
  lease: ParkableLease<Response>,
  unread: readonly UnreadBytes[],
  clock: Clock,
): Promise<Response | { tasks: never[] }> {
  const startedAt = clock.now();
  let { waitMs } = lease;
  let interrupt = (): void => {};
  const onChange = (): void => interrupt();
  const unwatchers = unread.map((count) => count.watch(onChange));
  lease.signal.addEventListener("abort", onChange);
  try {
    while (lease.runsOnce || !lease.signal.aborted) {
      const isFull = unread.some((count) => count.isFull);
      if (isFull && !lease.runsOnce) {
        await new Promise<void>((resolve) => {
          interrupt = resolve;
        });
      } else {
        const attempt = new Cancellation();
        interrupt = () => attempt.abort();
        if (isFull || lease.signal.aborted) attempt.abort();
        const response = await lease.run(waitMs, attempt);
        if (lease.runsOnce || response.tasks.length > 0 || !attempt.aborted) return response;
      }
      // The system clock may step back, and that must not lengthen the wait.
      const elapsedMs = Math.max(0, clock.now() - startedAt);
      if (lease.waitMs > 0) waitMs = Math.max(0, lease.waitMs - elapsedMs);
    }
    return { tasks: [] };
  } finally {
    for (const unwatch of unwatchers) unwatch();
    lease.signal.removeEventListener("abort", onChange);
    // V8 can keep a deleted member of a Set reachable until its next full garbage collection. Clearing `interrupt`
    // stops the deleted watcher from keeping the leased tasks in memory for that long.
    interrupt = () => {};
  }
}
