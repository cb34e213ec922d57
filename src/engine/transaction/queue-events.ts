import type { QueueCounts } from "../../core/queues/queue.js";
import type { TaskHead } from "../../core/tasks/task.js";
import type { FailureLog } from "../failure-log.js";
import type { Metrics } from "../metrics.js";

export interface EventListeners {
  readonly metrics: Metrics;
  readonly failureLog: FailureLog;
}

/** What one transaction has done in one queue, as the metrics and the log are told once it has committed. */
export class QueueEvents {
  /** False if the transaction has only read the queue's tags, or dropped finished tasks. */
  hasTasks = false;
  enqueued = 0;
  cancelled = 0;
  expired = 0;
  /** For each lease, how long its task had been due. */
  readonly waitedMs: number[] = [];
  /** For each completed task, how long ago its last lease began. */
  readonly ranMs: number[] = [];
  readonly failed: TaskHead[] = [];
  /** The tasks whose leases ran out although they were run alone. */
  readonly expiredAlone: TaskHead[] = [];

  reportTo({ metrics, failureLog }: EventListeners, queue: string, by: QueueCounts): void {
    if (!this.hasTasks) return;
    const totals = metrics.of(queue);
    totals.enqueued += this.enqueued;
    totals.completed += by.done;
    totals.cancelled += this.cancelled;
    totals.expired += this.expired;
    totals.failedAttempts += by.errors;
    for (const ms of this.waitedMs) totals.waitTimes.add(ms);
    for (const ms of this.ranMs) totals.runTimes.add(ms);
    for (const task of this.expiredAlone) failureLog.expiredAlone(queue, task);
    for (const task of this.failed) failureLog.taskFailed(queue, task);
  }
}
