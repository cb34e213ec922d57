import { MIB } from "../core/limits.js";

export interface InFlight {
  readonly requests: number;
  readonly bytes: number;
}

// Requests hold their tasks in memory, and a socket each. However much the others hold, each queue has its floor.
const BYTES = { floor: 2 * MIB, queue: 32 * MIB, server: 96 * MIB, claim: 4 * MIB } as const;
const REQUESTS = { floor: 4, server: 3000, claim: 250 } as const;

/** No task's size is less, so a bound on a claim's bytes is one on its requests too. */
const SMALLEST_TASK_BYTES = 64;

/** How much a queue's next claim may take. The other `claims` under way count as if they got all that they could. */
export function claimableBytes(queue: InFlight, server: InFlight, claims: number): number {
  const shared = Math.min(BYTES.queue - queue.bytes, BYTES.server - server.bytes - claims * BYTES.claim, BYTES.claim);
  const bytes = Math.max(BYTES.floor - queue.bytes, shared);
  const requests = Math.max(
    REQUESTS.floor - queue.requests,
    REQUESTS.server - server.requests - claims * REQUESTS.claim,
  );
  return requests >= REQUESTS.claim ? bytes : Math.min(bytes, requests * SMALLEST_TASK_BYTES);
}
