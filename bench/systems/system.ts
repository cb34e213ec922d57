import type { Tally } from "../support/payloads.js";
import { times } from "../support/statistics.js";

export interface Workload {
  readonly name: string;
  readonly callers: number;
  readonly batch: number;
  readonly syncDelayMs?: number;
  /** Only the clients that run in the benchmark's process heed this. The default is `PAYLOAD_BYTES`. */
  readonly payloadBytes?: number;
}

/** A system whose client runs in the benchmark's process. */
export interface InProcessClient {
  /**
   * Resolves when the tasks are acknowledged. One payload goes through the single call, more through the batch call.
   */
  enqueue(payloads: readonly string[], caller: number): Promise<unknown>;
  /** Takes and finishes all the tasks, and resolves with the time at which the last was finished. */
  drain(workload: Workload, tally: Tally): Promise<number>;
}

/** A system whose client is another program. */
interface OwnClient {
  /** Fills the queue and drains it, and resolves with the milliseconds that took. */
  fillAndDrain(workload: Workload, count: number): Promise<number>;
}

interface Server {
  /** How many tasks the system itself says that it still holds. */
  remaining(): Promise<number>;
  stop(): Promise<void>;
}

export type InProcessSystem = InProcessClient & Server;
export type RunningSystem = InProcessSystem | (OwnClient & Server);

export interface System {
  readonly name: string;
  /** The program that must be on the PATH. */
  readonly needs?: string;
  /** True if it syncs in the benchmark's own process, where syncs are neither counted nor slowed. */
  readonly syncsInProcess?: boolean;
  start(): Promise<RunningSystem>;
}

/** For systems in which callers fetch their own tasks: each repeats its round until that finds no task. */
export async function drainBy({ callers }: Workload, round: (caller: number) => Promise<number>): Promise<number> {
  await Promise.all(
    times(callers, async (caller) => {
      while ((await round(caller)) > 0);
    }),
  );
  return performance.now();
}
