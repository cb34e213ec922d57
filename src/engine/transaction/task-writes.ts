import type { Queue } from "../../core/queues/queue.js";
import type { TaskHead } from "../../core/tasks/task.js";
import { isGeneratedName } from "../../core/tasks/task-name.js";
import type { TaskToKeep } from "../../store/finished-table.js";
import type { Transaction } from "../../store/store.js";
import type { NewTask, TaskRef } from "../../store/task-table.js";

/** The rows of tasks and of their names that a ledger has yet to write. Each kind goes to the store in one batch. */
export class TaskWrites {
  added: NewTask[] = [];
  readonly updated = new Map<number, TaskHead>();
  /** The tasks that were accepted and not stored. Only their names are recorded. */
  readonly discarded: NewTask[] = [];
  /** Those of them that are kept as cancelled tasks. They are stored only to be moved with the other finished tasks. */
  readonly superseded: NewTask[] = [];
  readonly removed: number[] = [];
  readonly kept: TaskToKeep[] = [];
  readonly #endedNames: (TaskRef & { endedAt: number })[] = [];
  readonly #tx: Transaction;

  constructor(tx: Transaction) {
    this.#tx = tx;
  }

  /** Records that a task is no longer live or failed. A chosen name's tombstone starts at `endedAt`. */
  takeOut(queue: Queue, { id, name }: TaskHead, endedAt: number): void {
    this.updated.delete(id);
    if (!isGeneratedName(name)) this.#endedNames.push({ queue, name, endedAt });
  }

  changeEtas(etas: ReadonlyMap<number, number>): void {
    if (etas.size === 0) return;
    const moved = <Moved extends TaskHead>(task: Moved): Moved => {
      const eta = etas.get(task.id);
      return eta === undefined ? task : { ...task, eta, due: eta };
    };
    this.added = this.added.map(({ queue, task }) => ({ queue, task: moved(task) }));
    for (const [id, task] of this.updated) this.updated.set(id, moved(task));
  }

  /** Writes all but the names of the added tasks, and returns those tasks for `takeNames`. */
  async write(): Promise<readonly NewTask[]> {
    const { tasks, finished, names } = this.#tx;
    const { added, updated, superseded, removed, kept } = this;
    if (superseded.length > 0) await tasks.insert(superseded.splice(0));
    // Removals go first, because an added task may take the dedup key of a removed one.
    if (removed.length > 0) await tasks.delete(removed.splice(0));
    if (kept.length > 0) await finished.add(kept.splice(0));
    if (added.length > 0) await tasks.insert(added);
    if (updated.size > 0) await tasks.update([...updated.values()]);
    if (this.#endedNames.length > 0) await names.end(this.#endedNames.splice(0));
    this.added = [];
    updated.clear();
    return added;
  }

  async takeNames(added: readonly NewTask[]): Promise<void> {
    const { names } = this.#tx;
    const discarded = this.discarded.splice(0);
    const named = [...added.filter(({ task }) => !isGeneratedName(task.name)), ...discarded];
    if (named.length > 0) await names.take(named);
    if (discarded.length > 0) {
      await names.end(discarded.map(({ queue, task }) => ({ queue, name: task.name, endedAt: this.#tx.now })));
    }
  }
}
