import type { Result } from "../../core/errors.js";
import { checkMode } from "../../core/queues/queue.js";
import { checkBatchSize } from "../../core/tasks/checks.js";
import { checkTokenFits, checkTokenGiven, fieldOf, type LeaseToken } from "../../core/tasks/lease.js";
import type { Transaction } from "../../store/store.js";
import type { Ledger, LedgerContext } from "../transaction/ledger.js";
import { type TaskKey, unknownTask } from "../transaction/lookup.js";
import { updateTasks } from "../transaction/update-tasks.js";
import { WriteBatcher, type WriteCall } from "../transaction/write-batcher.js";

export interface Deletion extends TaskKey {
  /** If given, it must be that of the task's latest lease. If `undefined`, the task is deleted in any state. */
  readonly token: LeaseToken | undefined;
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
    check({ token }, queue) {
      if (token === undefined) return;
      checkTokenGiven(token);
      checkMode(queue, "pull", fieldOf(token));
    },
    apply({ task, remove }, deletion) {
      if (deletion.ignoresFailed && task.stage === "failed") throw unknownTask(deletion);
      if (deletion.token !== undefined) checkTokenFits(task, deletion.token);
      remove();
    },
  });
}
