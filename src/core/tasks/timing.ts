import { DAY, HOUR, MINUTE, SECOND } from "../time.js";

// The console and the command line both say how long a task waited and ran. This file has the rule that they share.

/** A task's instants. Those that it has not reached are absent. */
export interface TaskTimes {
  readonly created?: number;
  readonly eta?: number;
  /** When its latest attempt began. */
  readonly started?: number;
  /** When its latest failed attempt ended. */
  readonly lastFailure?: number;
  readonly finished?: number;
}

/** Each is a text for people. It is absent if the task has not got that far. */
export interface Timing {
  /** From when the task was due until its latest attempt began, or until it was cancelled while waiting. */
  readonly waited?: string;
  /** The length of the attempt that the task ended in. */
  readonly ran?: string;
  /** From the enqueue to the end. */
  readonly total?: string;
}

/** `state` is a task's state in lower case. */
export function timingOf(state: string, { created, eta, started, lastFailure, finished }: TaskTimes): Timing {
  const total = between(created, finished);
  // A task that has gone back to waiting still has the start of its earlier attempt.
  const wasRunning = started !== undefined && started >= Math.max(eta ?? 0, lastFailure ?? 0);
  if (state === "cancelled" && !wasRunning) return { waited: between(eta, finished), total };
  if (state === "scheduled" || state === "due") return {};
  return { waited: between(eta, started), ran: between(started, finished), total };
}

function between(from: number | undefined, to: number | undefined): string | undefined {
  return from === undefined || to === undefined || to < from ? undefined : elapsed(to - from);
}

/** Formats a measured time, such as "250 ms", "3.2 s" or "2 h 5 min". */
export function elapsed(ms: number): string {
  if (ms < SECOND) return `${ms} ms`;
  if (ms < MINUTE) return `${Math.floor(ms / 100) / 10} s`;
  const units = [
    [Math.floor(ms / DAY), "d"],
    [Math.floor((ms % DAY) / HOUR), "h"],
    [Math.floor((ms % HOUR) / MINUTE), "min"],
    [Math.floor((ms % MINUTE) / SECOND), "s"],
  ] as const;
  const largest = units.findIndex(([count]) => count > 0);
  const shown = units.slice(largest, largest + 2).filter(([count]) => count > 0);
  return shown.flat().join(" ");
}
