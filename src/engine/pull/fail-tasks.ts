import type { Result } from "../../core/errors.js";
import { checkMode } from "../../core/queues/queue.js";
import { checkBatchSize, invalidRequest } from "../../core/tasks/checks.js";
import { storableError } from "../../core/tasks/history.js";
import { afterWorkerFailure, checkLeaseRuns, checkTokenGiven } from "../../core/tasks/lease.js";
import { isLive, stateOfTask, type TaskState } from "../../core/tasks/task.js";
import type { Context } from "../context.js";
import type { TaskKey } from "../transaction/lookup.js";
import { truncateErrorWhenDiskIsLow } from "../transaction/room.js";
import { commitTaskUpdates } from "../transaction/update-tasks.js";

/** A worker's report that its attempt at a task has failed. */
export interface FailureReport extends TaskKey {
  readonly token: string;
  readonly error: string;
  /** If it is `undefined`, the task waits for its backoff. */
  readonly retryAfterMs: number | undefined;
  readonly permanent: boolean;
}

export interface RecordedFailure {
  readonly state: TaskState;
  /** When the task is due again, or `undefined` if it has failed for good. */
  readonly eta: number | undefined;
}

/** Ends each lease as a failed attempt, and schedules the task's retry if it has one. */
export function failTasks(
  context: Context,
  reports: readonly Result<FailureReport>[],
): Promise<Result<RecordedFailure>[]> {
  checkBatchSize("requests", reports.length);
  const fitOutcome = truncateErrorWhenDiskIsLow(context.store, reports.length);
  return commitTaskUpdates(context, reports, {
    check({ token, retryAfterMs = 0 }, queue) {
      checkMode(queue, "pull", "FailTask");
      checkTokenGiven(token);
      if (retryAfterMs < 0) throw invalidRequest("retry_after must not be negative");
    },
    apply({ queue, task, now, update }, { token, error, retryAfterMs, permanent }) {
      checkLeaseRuns(task, token, now);
      const after = afterWorkerFailure(task, queue, now, {
        outcome: fitOutcome(storableError(error || "the worker reported a failure")),
        retryAfterMs: retryAfterMs && Math.min(retryAfterMs, context.policy.etaHorizonMs),
        permanent,
      });
      update(after);
      return { state: stateOfTask(after, now), eta: isLive(after) ? after.eta : undefined };
    },
  });
}
