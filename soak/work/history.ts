import type { Enqueue } from "../history.js";

export interface Period {
  readonly start: number;
  readonly end: number;
}

/** One call of a handler. Its times are the machine's clock, and its ticks are those of a `TickClock`. */
export interface HandlerRun {
  readonly task: number;
  readonly attempt: number;
  readonly habit: "quick" | "slow" | "throw" | "postpone" | "hang" | "silence";
  readonly start: number;
  readonly end: number;
  /** When the lease would have ended without any extension. */
  readonly leaseExpires: number;
  readonly startTick: number;
  /** When the handler ended or its signal was aborted, whichever came first. */
  readonly endTick: number;
  /** "aborted" means that the signal was aborted before the handler ended, whatever the handler then did. */
  readonly result: "returned" | "threw" | "aborted";
  /** Whether the signal was aborted because the lease ran out, and not because the handler timed out. */
  readonly hasLostLease?: boolean;
  /** The message that the handler threw, which no other run has. */
  readonly error?: string;
  /** The first lines of the task's failed attempts, if the handler could read them. */
  readonly shown?: readonly string[];
}

/** The life of a worker that had a tag to itself, from its start until `stop()` resolved. */
export interface Stop extends Period {
  readonly handlerRuns: number;
  /** What the worker passed to `onError`. Its handler never throws. */
  readonly errors: readonly string[];
  /** The names of the tasks with its tag that were leased afterwards. */
  readonly leased: readonly string[];
  /** The names of the tasks with its tag that were waiting afterwards, and had lost an attempt. */
  readonly attempted: readonly string[];
  readonly concurrency: number;
  /** The most handlers that ran at once. */
  readonly mostRunning: number;
  /** The most tasks that it ran from one commit. If they outnumber its slots, some have waited in hand. */
  readonly mostFromOneLease: number;
}

/** What happened to the workers that use the client's `work()`. */
export interface WorkHistory {
  readonly enqueues: Enqueue[];
  readonly runs: HandlerRun[];
  readonly stops: Stop[];
  /** When servers or the database were disturbed. */
  readonly faults: Period[];
  /** The tasks that were still stored when the workers had ended. */
  readonly remaining: number[];
}

export function emptyWorkHistory(): WorkHistory {
  return { enqueues: [], runs: [], stops: [], faults: [], remaining: [] };
}

export const THROWN_PREFIX = "thrown by run ";
