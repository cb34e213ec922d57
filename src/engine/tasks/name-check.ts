import { ServiceError } from "../../core/errors.js";
import type { Generation, Queue } from "../../core/queues/queue.js";
import type { TaskHead } from "../../core/tasks/task.js";
import { isGeneratedName } from "../../core/tasks/task-name.js";
import { quote } from "../../core/text.js";
import { describeDuration } from "../../core/time.js";
import type { Transaction } from "../../store/store.js";
import type { TaskRef } from "../../store/task-table.js";

/** Checks that the task names in a batch are free. A name that an earlier item of the batch took is not free. */
export class NameCheck {
  /** For each used name, the time when its task ended, or `null` if the task still exists. */
  readonly #endedAt = new Map<string, number | null>();
  readonly #tombstoneMs: number;

  private constructor(tombstoneMs: number) {
    this.#tombstoneMs = tombstoneMs;
  }

  static async of(tx: Transaction, refs: readonly TaskRef[], tombstoneMs: number): Promise<NameCheck> {
    const check = new NameCheck(tombstoneMs);
    if (refs.length === 0) return check;
    const uses = await tx.names.find(refs);
    refs.forEach(({ queue, name }, index) => {
      const use = uses[index];
      if (use !== undefined) check.#endedAt.set(keyOf(queue, name), use.endedAt);
    });
    return check;
  }

  checkFree(queue: Queue, task: TaskHead, now: number): void {
    const endedAt = isGeneratedName(task.name) ? undefined : this.#endedAt.get(keyOf(queue, task.name));
    if (endedAt === null) {
      throw new ServiceError(
        "TASK_ALREADY_EXISTS",
        `name ${quote(task.name)} belongs to a task in queue ${quote(queue.name)}`,
      );
    }
    if (endedAt !== undefined && now < endedAt + this.#tombstoneMs) {
      const duration = describeDuration(this.#tombstoneMs);
      throw new ServiceError(
        "TOMBSTONED_TASK",
        `name ${quote(task.name)} belonged to a task that ended within ${duration}`,
      );
    }
  }

  take(queue: Queue, { name }: TaskHead): void {
    if (!isGeneratedName(name)) this.#endedAt.set(keyOf(queue, name), null);
  }

  /** Gives a name a tombstone, which lasts for the rest of the batch however short tombstones are. */
  end(queue: Queue, { name }: TaskHead): void {
    if (!isGeneratedName(name)) this.#endedAt.set(keyOf(queue, name), Infinity);
  }
}

function keyOf(queue: Generation, name: string): string {
  return `${queue.id}/${name}`;
}
