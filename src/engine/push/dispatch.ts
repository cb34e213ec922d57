import type { CountedQueue, Queue } from "../../core/queues/queue.js";
import type { Stopwatch } from "../../core/runtime/clock.js";
import type { TaskResult } from "../../core/tasks/ending.js";
import { backToWaiting, type RetryAdvice } from "../../core/tasks/lease.js";
import { NO_TOKEN, type TaskHead, type TaskSummary } from "../../core/tasks/task.js";
import { SECOND } from "../../core/time.js";
import type { Transaction } from "../../store/store.js";
import type { Context } from "../context.js";
import { LeaseAllowance } from "../flow/lease-allowance.js";
import type { QueuedTask } from "../tasks/admission.js";
import { leaseInTime } from "../transaction/lease-in-time.js";
import type { Ledger } from "../transaction/ledger.js";
import type { TaskKey } from "../transaction/lookup.js";

// What the engine and the push dispatcher tell each other, and the terms on which the dispatcher holds a task.

/** The lease is short and is renewed while the request runs, so that a dead server's tasks are soon sent again. */
export const DISPATCH_LEASE_MS = 15 * SECOND;

/** Describes how much more work the dispatcher can accept for one queue. */
export interface Capacity {
  /** The ids of the tasks that the dispatcher is already sending. */
  readonly sending: Pick<ReadonlySet<number>, "has" | "size">;
  readonly maxBytes: number;
  /** The most tasks to lease. It must not exceed `TASKS_PER_LEASE`. */
  readonly maxTasks: number;
  /** True if the previous call of `leasePushTasks` left due tasks waiting for tokens from the queue's bucket. */
  readonly isRateLimited: boolean;
  /**
   * Returns the reason why a task has no address to be sent to, or `undefined` if it has one. Without `task`, it
   * returns a reason that applies to all of the queue's tasks, except HTTP tasks, which carry their own URL.
   */
  blockedReason(queue: Queue, task?: TaskSummary): string | undefined;
  /** Returns the origin that a task is sent to. The task must have an address. */
  originOf(queue: Queue, task: TaskSummary): string;
  /** Called when tasks have to keep waiting because they have no address. */
  onBlocked(queue: Queue, blockedReason: string): void;
}

/** A task that has been leased to the dispatcher. */
export interface PushLease extends QueuedTask {
  /** Gives the most time that can have passed since the lease began. */
  readonly age: Stopwatch;
}

/**
 * The state of a push request. "interrupted" means that the server stopped, could not sign the request, or was no
 * longer sure of its lease. The task is then due again, and no attempt is counted.
 */
export type RequestStage =
  | { readonly kind: "running" }
  | { readonly kind: "delivered"; readonly tookMs: number; readonly status: number; readonly result?: TaskResult }
  | { readonly kind: "interrupted" }
  | (RetryAdvice & {
      readonly kind: "failed";
      readonly tookMs: number;
      /** The HTTP status, or 0 if there was no response or it was a 2xx that did not end. */
      readonly status: number;
      readonly outcome: string;
    });

export interface DispatchReport extends TaskKey {
  /** Copied from the task's queue. If true, the request is a run of a cron job. */
  readonly holdsCronJobs: boolean;
  readonly token: number;
  readonly progress: RequestStage;
}

/** The task loses its token, so that a renewal which was already on its way cannot lease it again. */
export function afterInterruption(task: TaskHead): TaskHead {
  return { ...backToWaiting(task), token: NO_TOKEN };
}

export function leaseToDispatcher<T>(
  context: Context,
  work: (tx: Transaction, ledger: Ledger, age: Stopwatch) => Promise<T>,
): Promise<T> {
  return leaseInTime(context, { work, shortestLeaseMs: () => DISPATCH_LEASE_MS });
}

/** A request runs on for a moment after its task is cancelled, so there can be more requests than leases. */
export function allowanceOf(queue: CountedQueue, leased: number, now: number, capacity: Capacity): LeaseAllowance {
  return new LeaseAllowance(queue, Math.max(leased, capacity.sending.size), now, capacity.isRateLimited);
}
