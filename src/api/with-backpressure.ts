import { type Duration, durationFromMs } from "@bufbuild/protobuf/wkt";
import { overloaded, REQUEST_LIMITS, RESPONSE_LIMITS } from "../backpressure/limits.js";
import type { ResponseBudget } from "../backpressure/response-budget.js";
import { MIB } from "../core/limits.js";
import { Cancellation } from "../core/runtime/cancellation.js";
import type { Clock } from "../core/runtime/clock.js";
import type { ServedService, UnaryHandler } from "./service.js";
import { msOf } from "./time.js";

/** Wraps the handlers whose responses hold payloads, so that they add nothing to a response budget that is full. */
export function withBackpressure(service: ServedService, budget: ResponseBudget, clock: Clock): ServedService {
  const handlers = { ...service.handlers };
  for (const name of ["leaseTasks", "queryAndOwnTasks"]) {
    if (handlers[name]) handlers[name] = parkedWhileFull(handlers[name], budget, clock);
  }
  for (const name of ["getTask", "listTasks", "waitTask", "listWorkflowTasks", "listSchedules"]) {
    if (handlers[name]) handlers[name] = refusedWhileFull(handlers[name], budget);
  }
  return { ...service, handlers };
}

function refusedWhileFull(read: UnaryHandler, budget: ResponseBudget): UnaryHandler {
  return async (request, call) => {
    const response = await read(request, call);
    if (!budget.unread.isFull) return response;
    throw overloaded(`${RESPONSE_LIMITS.unreadBytes / MIB} MiB of responses that callers have not read`);
  };
}

/**
 * Whether a long poll of this size may wait. A request stays in memory until it has its response, so
 * one that is padded, with unknown fields for example, would keep room from other requests for the whole wait.
 */
export function mayWait(requestBytes: number): boolean {
  return requestBytes <= REQUEST_LIMITS.waitingLeaseBytes;
}

/**
 * Parks a lease while the server or the call's stream has too much unread. Tasks leased then would only pile up in the
 * server's memory, with their leases running out. A lease that is already waiting for a task is interrupted and parked
 * too. Time spent parked counts towards the caller's wait.
 */
function parkedWhileFull(leaseTasks: UnaryHandler, budget: ResponseBudget, clock: Clock): UnaryHandler {
  return async (request: Parameters<UnaryHandler>[0] & { wait?: Duration; delete?: unknown[] }, call) => {
    if (!mayWait(call.requestBytes ?? 0)) request.wait = undefined;
    const waitMs = msOf(request.wait) ?? 0;
    // A request that also deletes tasks runs exactly once, and is told to lease nothing instead of parking.
    const runsOnce = Boolean(request.delete?.length);
    const unread = call.unreadOnStream ? [budget.unread, call.unreadOnStream] : [budget.unread];
    const startedAt = clock.now();
    let interrupt = (): void => {};
    const onChange = (): void => interrupt();
    const unwatchers = unread.map((count) => count.watch(onChange));
    call.signal.addEventListener("abort", onChange);
    try {
      while (runsOnce || !call.signal.aborted) {
        const isFull = unread.some((count) => count.isFull);
        if (isFull && !runsOnce) {
          await new Promise<void>((resolve) => {
            interrupt = resolve;
          });
        } else {
          const attempt = new Cancellation();
          interrupt = () => attempt.abort();
          if (isFull || call.signal.aborted) attempt.abort();
          const response = (await leaseTasks(request, { ...call, signal: attempt })) as { tasks: unknown[] };
          if (runsOnce || response.tasks.length > 0 || !attempt.aborted) return response;
        }
        // The system clock may step back, and that must not lengthen the wait.
        const elapsedMs = Math.max(0, clock.now() - startedAt);
        if (waitMs > 0) request.wait = durationFromMs(Math.max(0, waitMs - elapsedMs));
      }
      return { tasks: [] };
    } finally {
      for (const unwatch of unwatchers) unwatch();
      call.signal.removeEventListener("abort", onChange);
      // V8 can keep a deleted member of a Set reachable until its next full garbage collection. Clearing `interrupt`
      // stops the deleted watcher from keeping the leased tasks in memory for that long.
      interrupt = () => {};
    }
  };
}
