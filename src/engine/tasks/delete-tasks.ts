import { type Result, ServiceError } from "../../core/errors.js";
import { checkMode } from "../../core/queues/queue.js";
import { checkBatchSize, invalidRequest } from "../../core/tasks/checks.js";
import { checkNotHeld, type TaskResult } from "../../core/tasks/ending.js";
import { checkTokenFits, checkTokenGiven, fieldOf, type LeaseToken } from "../../core/tasks/lease.js";
import { isLive } from "../../core/tasks/task.js";
import { quote } from "../../core/text.js";
import type { Transaction } from "../../store/store.js";
import type { Ledger, LedgerContext } from "../transaction/ledger.js";
import { type TaskKey, unknownTask } from "../transaction/lookup.js";
import { updateTasks } from "../transaction/update-tasks.js";
import { WriteBatcher, type WriteCall } from "../transaction/write-batcher.js";

export interface Deletion extends TaskKey {
  /**
   * If given, it must be that of the task's latest lease, and the task is completed. If `undefined`, a live task is
   * cancelled, and a failed one is dropped.
   */
  readonly token: LeaseToken | undefined;
  readonly result?: TaskResult;
  /** If true, a pull task that has been leased is completed without a token, for an API whose deletes have none. */
  readonly completesIfLeased?: boolean;
  /** If true, a failed task is kept and reported as unknown, for an API that has no failed tasks. */
  readonly ignoresFailed?: boolean;
}

export type DeleteBatcher = WriteBatcher<WriteCall<Result<Deletion>>, Result<void>[]>;

export function deleteTasks(
  { deletes }: { readonly deletes: DeleteBatcher },
  deletions: readonly Result<Deletion>[],
): Promise<Result<void>[]> {
  checkBatchSize("requests", deletions.length);
  return deletes.submit({ items: deletions });
}

export function createDeleteBatcher(context: LedgerContext): DeleteBatcher {
  return new WriteBatcher(context, async (tx, ledger, calls) => {
    const deletions = ([] as Result<Deletion>[]).concat(...calls.map(({ items }) => items));
    const results = await applyDeletions(tx, ledger, deletions);
    return calls.map(({ items }) => results.splice(0, items.length));
  });
}

/** Deletes tasks within a transaction. Each deletion succeeds or fails by itself. */
export function applyDeletions(
  tx: Transaction,
  ledger: Ledger,
  deletions: readonly Result<Deletion>[],
): Promise<Result<void>[]> {
  return updateTasks(tx, ledger, deletions, {
    check({ token, result }, queue) {
      if (token === undefined && result !== undefined) {
        throw invalidRequest("a result needs a lease_token, because a delete without one cancels the task");
      }
      if (token === undefined) return;
      checkTokenGiven(token);
      checkMode(queue, "pull", fieldOf(token));
    },
    apply({ queue, task, finish, remove }, deletion) {
      const { token, result, completesIfLeased, ignoresFailed } = deletion;
      if (ignoresFailed && !isLive(task)) throw unknownTask(deletion);
      if (token !== undefined) checkTokenFits(task, token);
      checkNotHeld(task);
      // A workflow has already acted on the failure of its task, so a late worker cannot undo that.
      const isTooLate = !isLive(task) && task.extras?.workflow !== undefined;
      if (isTooLate && token !== undefined) {
        throw new ServiceError("TASK_LEASE_EXPIRED", `task ${quote(task.name)} has failed in its workflow`);
      }
      const wasLeased = completesIfLeased && queue.settings.mode === "pull" && task.attempts > 0;
      if (token !== undefined || (wasLeased && !isTooLate)) finish("completed", result);
      else remove();
    },
  });
}
