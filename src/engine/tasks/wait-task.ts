import { mapResults, type Result, ServiceError, succeeded, toResult } from "../../core/errors.js";
import { MIB } from "../../core/limits.js";
import type { Queue } from "../../core/queues/queue.js";
import { type AnyTask, isKept } from "../../core/tasks/ending.js";
import { isLive, type TaskSummary } from "../../core/tasks/task.js";
import { checkTaskName } from "../../core/tasks/task-name.js";
import { quote } from "../../core/text.js";
import type { Transaction } from "../../store/store.js";
import { checkOwner, findQueues, findTasks, type OwnTaskKey, type QueueTaskRef } from "../transaction/lookup.js";
import type { Reading, Waiter, WaitRequest } from "../waiters.js";

/** One read gives out this many bytes of results, so that the responses of many waiters are not all in memory at once. */
const RESULT_BYTES_PER_READ = 8 * MIB;

export interface TaskWait extends WaitRequest, OwnTaskKey {
  /** If given, the wait also ends once the task's progress has been reported more often than this. */
  readonly seenProgress: number | undefined;
}

/** A task as it was stored when a wait for it ended. */
export interface AwaitedTask {
  readonly task: AnyTask;
  readonly result: Uint8Array | undefined;
  readonly now: number;
}

export async function readAwaitedTasks(
  tx: Transaction,
  waiters: readonly Waiter<TaskWait>[],
): Promise<Reading<AwaitedTask>[]> {
  const queueNamed = await findQueues(tx, waiters);
  const refs = mapResults(waiters, ({ queue, name }): QueueTaskRef => {
    checkTaskName(name);
    return { queue: queueNamed(queue), name };
  });
  const found = await findTasks(tx, refs);
  let resultBytes = 0;
  const awaited = waiters.map((waiter, index) =>
    toResult(() => {
      const task = found[index] as Result<AnyTask>;
      if (!succeeded(task)) return task;
      if (!endsWait(waiter, task, queueNamed(waiter.queue))) return undefined;
      resultBytes += task.resultSize ?? 0;
      return resultBytes > RESULT_BYTES_PER_READ ? "read again" : { task };
    }),
  );
  const ids = awaited.flatMap((each) =>
    typeof each === "object" && "task" in each && each.task.resultSize ? each.task.id : [],
  );
  const results = ids.length === 0 ? undefined : await tx.finished.results(ids);
  return awaited.map((each) => {
    if (typeof each !== "object" || !succeeded(each)) return each;
    const result = results?.get(each.task.id);
    // The task was dropped between the two reads.
    if (each.task.resultSize && result === undefined) return "read again";
    return { task: each.task, result, now: tx.now };
  });
}

function endsWait(waiter: Waiter<TaskWait>, task: TaskSummary, queue: Queue): boolean {
  checkOwner(waiter, task, queue);
  if (!isLive(task)) return true;
  if (!isKept(task, queue)) {
    const advice = "give the task a keep, or its queue a keep_finished";
    throw new ServiceError("TASK_NOT_KEPT", `task ${quote(task.name)} will be gone when it ends: ${advice}`);
  }
  return !waiter.mayWait || (task.progress?.count ?? 0) > (waiter.seenProgress ?? Infinity);
}
