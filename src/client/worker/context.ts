import type {
  FailTaskOptions,
  Lease,
  LeasedTask,
  LeaseOptions,
  ModifyLeaseOptions,
  RescheduleOptions,
} from "../types.js";
import type { LeaseLength } from "./lease-length.js";
import type { Report } from "./report.js";
import type { WorkSettings } from "./settings.js";
import type { BatchHandler } from "./types.js";

/** The calls that one worker makes on its queue. */
export interface WorkerQueue {
  readonly name: string;
  leaseTasks(options: LeaseOptions): Promise<LeasedTask[]>;
  /** Works like `LeaseCalls.settle`, for the `leaseTasks` calls of this worker alone. */
  settleLeaseCalls(): Promise<boolean>;
  modifyLeases(tasks: readonly Lease[], seconds: number, options?: ModifyLeaseOptions): Promise<Date[]>;
  /** Extends the lease of a task that must run alone, and tells the server that its handler is about to start. */
  announceStart(task: Lease, seconds: number): Promise<unknown>;
  deleteTasks(tasks: readonly Lease[]): Promise<void>;
  /** Resolves with a result or an error for each task. Never rejects. */
  failTasks(tasks: readonly Lease[], options: FailTaskOptions): Promise<unknown[]>;
  rescheduleTask(task: Lease, options: RescheduleOptions): Promise<Date>;
}

/** What all the polls and attempts of one worker share. */
export interface WorkerContext {
  readonly queue: WorkerQueue;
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
