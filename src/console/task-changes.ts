// Changes tasks by name. Workers go on meanwhile, so a task that has moved on since it was listed is skipped.

import type { Duration } from "@bufbuild/protobuf/wkt";
import { LIMITS } from "../core/limits.js";
import { counted, number } from "../core/text.js";
import { call, hasCode, tasks } from "./api.js";

const MOVED_ON = ["UNKNOWN_TASK", "TASK_NOT_WAITING"];

/** The tasks are retried in one call, because the server then keeps them in the order in which they were enqueued. */
export function retryTasks(queue: string, names: readonly string[]): Promise<string> {
  return changeInBatches("Retried", names, LIMITS.batchItems, (batch) => retryExisting(queue, batch));
}

/** The server refuses the whole call if one task has gone, so it is repeated without those that have. */
async function retryExisting(queue: string, names: string[]): Promise<number> {
  try {
    return (await call(tasks.retryFailedTasks, { queue, names })).retried;
  } catch (error) {
    if (!hasCode(error, "not_found")) throw error;
    const found = await Promise.all(names.map((name) => exists(queue, name)));
    const left = names.filter((_, index) => found[index]);
    // A call with no names would retry all the queue's failed tasks.
    if (left.length === 0 || left.length === names.length) throw error;
    return retryExisting(queue, left);
  }
}

export function exists(queue: string, name: string): Promise<boolean> {
  return call(tasks.getTask, { queue, name }).then(
    () => true,
    (error: unknown) => !hasCode(error, "not_found"),
  );
}

/** The tasks get their new ETAs in the order of `names`. */
export function rescheduleTasks(queue: string, names: readonly string[], countdown: Duration): Promise<string> {
  return changeInBatches("Rescheduled", names, 1, async ([name]) => {
    await call(tasks.rescheduleTask, { queue, name, countdown });
    return 1;
  });
}

/** A delete cancels a live task and removes a failed one. `pastTense` says which kind the tasks were when listed. */
export function deleteTasks(
  queue: string,
  names: readonly string[],
  pastTense: "Cancelled" | "Deleted",
): Promise<string> {
  return changeInBatches(pastTense, names, LIMITS.batchItems, async (batch) => {
    const { results } = await call(tasks.deleteTasks, { requests: batch.map((name) => ({ queue, name })) });
    const refusal = results.find(({ error }) => error && !MOVED_ON.includes(error.reason))?.error;
    if (refusal) throw new Error(refusal.message);
    return results.filter(({ error }) => !error).length;
  });
}

/**
 * Calls `change`, which returns how many tasks it changed, for each batch of names. The calls run one after another,
 * so that the tasks keep their order. Returns a message for the user. It stops at the first error that is not about a
 * single task, and that error then says how far it got.
 */
async function changeInBatches(
  pastTense: string,
  names: readonly string[],
  batchSize: number,
  change: (batch: string[]) => Promise<number>,
): Promise<string> {
  const remaining = [...names];
  let changed = 0;
  let failure: Error | undefined;
  while (remaining.length > 0 && !failure) {
    try {
      changed += await change(remaining.splice(0, batchSize));
    } catch (error) {
      if (!hasCode(error, "not_found") && !hasCode(error, "failed_precondition")) failure = error as Error;
    }
  }

  const result = `${pastTense} ${counted(changed, "task")}`;
  if (failure) throw changed > 0 ? new Error(`${result}, and then stopped. ${failure.message}`) : failure;
  const skipped = names.length - changed;
  return skipped > 0 ? `${result}. Skipped ${number(skipped)} that had gone or changed state.` : `${result}.`;
}
