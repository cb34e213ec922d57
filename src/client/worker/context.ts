import type { Leases } from "../leases.js";
import { isError, messageOf, printError, stackOf } from "../thrown.js";
import type { LeasedTask } from "../types.js";
import type { WorkSettings } from "./settings.js";
import type { StallGuard } from "./stall-guard.js";
import type { BatchHandler, Report, WorkOptions } from "./types.js";

/** What all the polls and attempts on one queue of a worker share. */
export interface WorkerContext {
  readonly leases: Leases;
  readonly handler: BatchHandler;
  readonly settings: WorkSettings;
  readonly guard: StallGuard;
  readonly report: Report;
  /** The worker's running handlers. `interrupt` is for the end of the worker's grace period. */
  readonly running: Set<{ interrupt?: () => void }>;
  /** For each handler that has just timed out, a promise that resolves when it ends or is taken to be hung. */
  readonly timedOutHandlers: Set<Promise<unknown>>;
  isStopping(): boolean;
  /** Makes the worker's stop wait for an attempt or a call, which must never reject. */
  track(work: Promise<unknown>): void;
  /** Says that the worker may have something new to ask for or to send. */
  schedule(): void;
  stop(): void;
}

/** Returns the `report` of a worker on this queue. */
export function reporter(queue: string, onError: WorkOptions["onError"]): Report {
  function print(thrown: unknown, task?: LeasedTask, prefix = ""): void {
    const subject = `queue ${JSON.stringify(queue)}${task === undefined ? "" : `, task ${task.name}`}`;
    // The message is quoted and the stack is indented, so that text from a payload cannot pass for a line of its own.
    const heading = `leasehold worker: ${subject}: ${prefix}${JSON.stringify(messageOf(thrown))}`;
    // An error with no task, such as that of a poll, has only the client's own code in its stack.
    const stack = task === undefined && prefix === "" ? "" : stackOf(thrown);
    printError(stack === "" ? heading : [heading, ...stack.split("\n")].join("\n  "));
  }

  return async (thrown, task) => {
    if (onError === undefined) return print(thrown, task);
    try {
      await onError(isError(thrown) ? thrown : new Error(messageOf(thrown), { cause: thrown }), task);
    } catch (failure) {
      print(failure, task, "onError failed: ");
    }
  };
}
