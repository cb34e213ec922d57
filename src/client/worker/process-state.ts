import type { Worker } from "./types.js";

/** What a test server needs to know of a worker on one of its queues. */
export interface WorkerActivity {
  readonly addresses: readonly string[];
  readonly queue: string;
  /** The lease requests that have been sent and have had no response. */
  readonly openPolls: number;
  /** How many tasks the worker has given back without starting them. */
  readonly givenBack: number;
  /** Whether the worker is waiting for tasks, and for nothing else. */
  readonly isIdle: boolean;
}

/** What a worker lets the other workers of its process do with it. */
export interface Neighbour extends Worker {
  /**
   * Cancels the worker's polls and releases the tasks that it has not started. Resolves when the server has responded
   * to the end of all its leases, or once the process has stopped being paused.
   */
  drain(): Promise<void>;
  /** Polls again after a pause. */
  resume(): void;
  readonly activities: readonly WorkerActivity[];
}

/** A client on which `stopOnSignals` was called. */
export interface SignalledClient {
  readonly graceSeconds: number;
  readonly workers: ReadonlySet<Worker>;
  close(): Promise<void>;
}

interface ProcessState {
  /** The workers of all clients. */
  readonly workers: Set<Neighbour>;
  /** Whether a task is running alone or waiting to, so that no worker may take or start another. */
  isPaused: boolean;
  /** How many times in a row a task has waited in vain to run alone. */
  failedWaits: number;
  /** Until this time on the monotonic clock, the workers postpone the tasks that must run alone. */
  postponesUntil: number;
  readonly signalledClients: Set<SignalledClient>;
  /** The one listener for the stop signals. It is set while `signalledClients` is not empty. */
  onSignal?: (signal: string) => void;
}

/**
 * Returns the one value with this name in the process. It is a global, because an application may have several copies
 * of the client installed. Those can be of different versions, so its shape may only grow.
 */
export function processWide<T>(name: string, initial: T): T {
  const key = Symbol.for(`leasehold.${name}`);
  const globals = globalThis as { [key: symbol]: T };
  globals[key] ??= initial;
  return globals[key];
}

/** The state that concerns a whole process, as a crash or an exit does. */
export const PROCESS = processWide<ProcessState>("workers", {
  workers: new Set(),
  isPaused: false,
  failedWaits: 0,
  postponesUntil: 0,
  signalledClients: new Set(),
});
