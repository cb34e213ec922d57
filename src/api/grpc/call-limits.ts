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
