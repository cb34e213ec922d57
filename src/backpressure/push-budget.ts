import { existsSync, readFileSync } from "node:fs";
import { MIB } from "../core/limits.js";

interface InFlight {
  readonly requests: number;
  readonly bytes: number;
}

/** The most that one lease transaction may take. If either value is 0 or less, the queue has to wait. */
export interface PushBudget {
  readonly maxBytes: number;
  readonly maxTasks: number;
}

// Push requests in flight are limited, because each one holds its task in memory and uses a socket. A queue may always
// use its `guaranteed` share, even when other queues have used up the server's limit.
const BYTES = { guaranteed: 2 * MIB, perQueue: 32 * MIB, perServer: 96 * MIB, perLease: 4 * MIB } as const;
// Half of the open files are left to the server's callers, its store and the queues' guaranteed requests.
const REQUESTS = { guaranteed: 4, perServer: Math.min(3000, Math.floor(openFilesLimit() / 2)) } as const;

/** A request tries a second address of its host beside the first only while fewer connections than this are pending. */
export const SPARE_SOCKETS = openFilesLimit() / 4;

/** Node raises its limit to the hard limit as it starts, and only on Linux is that ever low. */
function openFilesLimit(): number {
  const limits = existsSync("/proc/self/limits") ? readFileSync("/proc/self/limits", "utf8") : "";
  return Number(/^Max open files +(\d+)/m.exec(limits)?.[1] ?? Infinity);
}

/**
 * Returns how much a queue's next lease transaction may take, given what the queue and the whole server have in flight.
 * `leaseTransactions` is the number of other lease transactions that are running. Their results are not known yet, so
 * each counts as if it took the maximum.
 */
export function remainingPushBudget(
  queue: InFlight,
  server: InFlight,
  leaseTransactions: number,
  tasksPerLease: number,
): PushBudget {
  const serverBytesLeft = BYTES.perServer - server.bytes - leaseTransactions * BYTES.perLease;
  const bytes = Math.min(BYTES.perQueue - queue.bytes, serverBytesLeft, BYTES.perLease);
  const requests = Math.min(REQUESTS.perServer - server.requests - leaseTransactions * tasksPerLease, tasksPerLease);
  return {
    maxBytes: Math.max(BYTES.guaranteed - queue.bytes, bytes),
    maxTasks: Math.max(REQUESTS.guaranteed - queue.requests, requests),
  };
}
