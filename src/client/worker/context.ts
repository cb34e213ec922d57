import type { Leases } from "../leases.js";
import type { LeaseLength } from "./lease-length.js";
import type { Report } from "./report.js";
import type { WorkSettings } from "./settings.js";
import type { BatchHandler } from "./types.js";

/** What all the polls and attempts of one worker share. */
export interface WorkerContext {
  readonly leases: Leases;
  readonly handler: BatchHandler;
  readonly settings: WorkSettings;
  readonly leaseLength: LeaseLength;
  readonly report: Report;
  /** The running handlers. `interrupt` is for the end of the worker's grace period. */
  readonly running: Set<{ interrupt?: () => void }>;
  /** For each handler that has just timed out, a promise that resolves when it ends or is taken to be hung. */
  readonly timedOutHandlers: Set<Promise<unknown>>;
  isStopping(): boolean;
}
