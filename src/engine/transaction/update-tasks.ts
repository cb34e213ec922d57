import { mapResults, type Result, ServiceError, succeeded } from "../../core/errors.js";
import type { Queue } from "../../core/queues/queue.js";
import type { FinishedStage, TaskResult } from "../../core/tasks/ending.js";
import type { TaskHead } from "../../core/tasks/task.js";
import { checkTaskName } from "../../core/tasks/task-name.js";
import { STARTS_WITH_READ, type Transaction } from "../../store/store.js";
import { changeTasks } from "./change-tasks.js";
import type { Ledger, LedgerContext } from "./ledger.js";
import { lockQueuesShared, type TaskKey, unknownTask, unknownTasks } from "./lookup.js";

/** A locked task, with the functions that change or remove it. `Ledger` explains them. */
export interface LockedTask {
  readonly queue: Queue;
  readonly task: TaskHead;
  /** The transaction's time. */
  readonly now: number;
  update(after: TaskHead): void;
  finish(stage: FinishedStage, result?: TaskResult): void;
  remove(): void;
  drop(endedAt?: number): void;
  /** On a fair queue, keeps the task's tag from sending before `until`. The task must have been updated too. */
  holdTag(until: number): void;
}

export interface TaskUpdate<Key extends TaskKey, Value> {
  /** Validates an item before its task is looked up. Throwing a ServiceError fails only that item. */
  check?(key: Key, queue: Queue): void;
  /** Changes the task. To fail the item, it must throw a ServiceError before it makes any change. */
  apply(locked: LockedTask, key: Key): Value;
}

/**
 * Locks the named tasks and applies `operation` to each in order. Each item succeeds or fails independently. A task is
 * checked and changed under the same lock, so a holder that has lost its lease can never change the task.
 */
export async function updateTasks<Key extends TaskKey, Value>(
  tx: Transaction,
  ledger: Ledger,
  keys: readonly Result<Key>[],
  operation: TaskUpdate<Key, Value>,
): Promise<Result<Value>[]> {
  const queueNamed = await lockQueuesShared(tx, keys.filter(succeeded));
  const refs = mapResults(keys, (key) => {
    const queue = queueNamed(key.queue);
    checkTaskName(key.name);
    operation.check?.(key, queue);
    return { queue, name: key.name, key };
  });
  const asked = refs.filter(succeeded);
  const stored = await tx.tasks.lock(asked);
  const missing = asked.filter((_, index) => stored[index] === undefined);
  const errors = missing.length === 0 ? [] : await unknownTasks(tx, missing);

  // A batch may name a task twice; the second item sees what the first did.
  const changed = new Map<number, TaskHead | undefined>();
  let next = 0;
  return mapResults(refs, ({ queue, key }) => {
    const found = stored[next++];
    if (found === undefined) return errors.shift() as ServiceError;
    const task = changed.has(found.id) ? changed.get(found.id) : found;
    if (task === undefined) return unknownTask(key);
    const locked: LockedTask = {
      queue,
      task,
      now: tx.now,
      update(after) {
        ledger.update(queue, task, after);
        changed.set(task.id, after);
      },
      finish(stage, result) {
        ledger.finish(queue, task, stage, result);
        changed.set(task.id, undefined);
      },
      remove() {
        ledger.remove(queue, task);
        changed.set(task.id, undefined);
      },
      drop(endedAt) {
        ledger.drop(queue, task, endedAt);
        changed.set(task.id, undefined);
      },
      holdTag: (until) => ledger.tagsOf(queue)?.hold(task.tag, until),
    };
    return operation.apply(locked, key);
  });
}

class BatchTooLarge extends Error {}

/** Runs `updateTasks` in a transaction of its own, or in several if the disk has no room for the whole batch. */
export async function commitTaskUpdates<Key extends TaskKey, Value>(
  context: LedgerContext,
  keys: readonly Result<Key>[],
  operation: TaskUpdate<Key, Value>,
): Promise<Result<Value>[]> {
  const work = async (tx: Transaction, ledger: Ledger): Promise<Result<Value>[]> => {
    const results = await updateTasks(tx, ledger, keys, operation);
    if (keys.length > 1 && ledger.room.isExceeded) throw new BatchTooLarge();
    return results;
  };
  try {
    return await changeTasks(context, work, STARTS_WITH_READ);
  } catch (error) {
    if (!(error instanceof BatchTooLarge)) throw error;
  }
  // Once one half is stored, the call as a whole must not be refused, so an error goes to the items that it concerns.
  const commitPart = (part: typeof keys): Promise<Result<Value>[]> =>
    commitTaskUpdates(context, part, operation).catch((error: unknown) =>
      error instanceof ServiceError ? part.map(() => error) : Promise.reject(error),
    );
  const half = Math.ceil(keys.length / 2);
  return [...(await commitPart(keys.slice(0, half))), ...(await commitPart(keys.slice(half)))];
}
