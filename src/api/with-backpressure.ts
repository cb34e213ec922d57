import { type Duration, durationFromMs } from "@bufbuild/protobuf/wkt";
import { leaseWithBackpressure, mayWait } from "../backpressure/lease-parking.js";
import { overloaded, RESPONSE_LIMITS } from "../backpressure/limits.js";
import type { ResponseBudget } from "../backpressure/response-budget.js";
import { MIB } from "../core/limits.js";
import type { CancelSignal } from "../core/runtime/cancellation.js";
import type { Clock } from "../core/runtime/clock.js";
import type { ServedService, UnaryHandler } from "./service.js";
import { msOf } from "./time.js";

/** Wraps the handlers whose responses hold payloads, so that they add nothing to a response budget that is full. */
export function withBackpressure(service: ServedService, budget: ResponseBudget, clock: Clock): ServedService {
  const handlers = { ...service.handlers };
  for (const name of ["leaseTasks", "queryAndOwnTasks"]) {
    if (handlers[name]) handlers[name] = parkedWhileFull(handlers[name], budget, clock);
  }
  if (handlers.getTask) handlers.getTask = refusedWhileFull(handlers.getTask, budget);
  if (handlers.listTasks) handlers.listTasks = refusedWhileFull(handlers.listTasks, budget);
  return { ...service, handlers };
}

function parkedWhileFull(leaseTasks: UnaryHandler, budget: ResponseBudget, clock: Clock): UnaryHandler {
  return (request: Parameters<UnaryHandler>[0] & { wait?: Duration; delete?: unknown[] }, call) => {
    if (!mayWait(call.requestBytes ?? 0)) request.wait = undefined;
    const waitMs = msOf(request.wait) ?? 0;
    const runsOnce = Boolean(request.delete?.length);
    const run = (remainingMs: number, signal: CancelSignal): Promise<{ tasks: unknown[] }> => {
      if (remainingMs !== waitMs) request.wait = durationFromMs(remainingMs);
      return leaseTasks(request, { ...call, signal }) as Promise<{ tasks: unknown[] }>;
    };
    const unread = call.unreadOnStream ? [budget.unread, call.unreadOnStream] : [budget.unread];
    return leaseWithBackpressure({ waitMs, runsOnce, signal: call.signal, run }, unread, clock);
  };
}

function refusedWhileFull(read: UnaryHandler, budget: ResponseBudget): UnaryHandler {
  return async (request, call) => {
    const response = await read(request, call);
    if (!budget.unread.isFull) return response;
    throw overloaded(`${RESPONSE_LIMITS.unreadBytes / MIB} MiB of responses that callers have not read`);
  };
}
