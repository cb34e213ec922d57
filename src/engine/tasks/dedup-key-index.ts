import type { Queue } from "../../core/queues/queue.js";
import type { Task, TaskHead } from "../../core/tasks/task.js";
import type { Transaction } from "../../store/store.js";
import type { KeyRef } from "../../store/task-table.js";

/** Knows which task holds each dedup key of a batch. An earlier item of the batch may hold one. */
export class DedupKeyIndex {
  readonly #holders = new Map<string, TaskHead | undefined>();

  /** If `mayReplace` is true, the tasks that hold the keys are locked, so that none goes out meanwhile. */
  static async of(tx: Transaction, refs: readonly KeyRef[], mayReplace: boolean): Promise<DedupKeyIndex> {
    const keys = new DedupKeyIndex();
    if (refs.length === 0) return keys;
    const holders = await tx.tasks.findByKeys(refs, mayReplace);
    for (const [index, ref] of refs.entries()) keys.#holders.set(keyOf(ref), holders[index]);
    return keys;
  }

  holderOf(queue: Queue, { namespace, dedupKey }: Task): TaskHead | undefined {
    return dedupKey === "" ? undefined : this.#holders.get(keyOf({ queue, namespace, dedupKey }));
  }

  take(queue: Queue, task: Task): void {
    const { namespace, dedupKey } = task;
    if (dedupKey !== "") this.#holders.set(keyOf({ queue, namespace, dedupKey }), task);
  }
}

/** A namespace cannot contain a slash, so no two refs give the same text. */
function keyOf({ queue, namespace, dedupKey }: KeyRef): string {
  return `${queue.id}/${namespace}/${dedupKey}`;
}
