import type { Http2Session } from "node:http2";
import type { Metadata } from "@grpc/grpc-js";
import { EvictingBudget } from "../../backpressure/evicting-budget.js";
import { GRPC_LIMITS, overloaded } from "../../backpressure/limits.js";
import { KIB } from "../../core/limits.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import type { CallCheck } from "./read-gate.js";

const MAX_OPEN_CALLS = { health: GRPC_LIMITS.healthCalls, reflection: GRPC_LIMITS.reflectionCalls };

/**
 * Returns a check that bounds what open calls keep besides their messages. It limits every call's metadata, and
 * the number of health and reflection calls, which the server's shared budgets do not count.
 */
export function callLimits(): CallCheck {
  const openCalls = {
    health: new EvictingBudget(MAX_OPEN_CALLS.health),
    reflection: new EvictingBudget(MAX_OPEN_CALLS.reflection),
  };
  return (gate, metadata) => {
    // grpc-js keeps the host and the encoding apart from the other headers.
    if (sizeOf(metadata) + (gate.getHost() ?? "").length + gate.encoding.length > GRPC_LIMITS.metadataBytes) {
      gate.end(
        invalidRequest(`the call's metadata is larger than the limit of ${GRPC_LIMITS.metadataBytes / KIB} KiB`),
      );
      return false;
    }
    const service = gate.standardService;
    if (service !== undefined) {
      const open = { evict: () => gate.end(overloaded(`${MAX_OPEN_CALLS[service]} open ${service} calls`)) };
      openCalls[service].hold(open, 1);
      gate.stream.once("close", () => openCalls[service].release(open));
    }
    return true;
  };
}

function sizeOf(metadata: Metadata): number {
  let bytes = 0;
  for (const [key, values] of Object.entries(metadata.toJSON())) {
    for (const value of values) bytes += key.length + value.length;
  }
  return bytes;
}

/**
 * A client can send one HTTP/2 window in each round trip, so the default of 64 KiB is slow between regions. A larger
 * window has two costs. Each request that waits for room in the request budget keeps up to a window in memory. And on a
 * slow link, a lease extension waits behind a window of enqueues.
 */
const WINDOW_BYTES = 512 * KIB;

/**
 * Returns a check that widens the windows of a connection at its first call, since grpc-js has no option for a
 * server's windows. It must come after `authentication`, so that a caller with no token keeps the default.
 */
export function wideWindows(): CallCheck {
  const widened = new WeakSet<Http2Session>();
  return ({ stream: { session }, standardService }) => {
    if (session?.destroyed === false && !widened.has(session) && standardService === undefined) {
      widened.add(session);
      session.settings({ initialWindowSize: WINDOW_BYTES });
      // The connection's window is larger, so that a stream that fills its own leaves room for the others.
      session.setLocalWindowSize(2 * WINDOW_BYTES);
    }
    return true;
  };
}
