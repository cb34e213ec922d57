import { ServiceError } from "../../core/errors.js";
import { firstWithin } from "../../core/limits.js";
import { checkTag } from "../../core/tasks/checks.js";
import { checkNotHeld } from "../../core/tasks/ending.js";
import { isHeldForFinish, isLive, type Stage, type TaskHead } from "../../core/tasks/task.js";
import { checkTaskName } from "../../core/tasks/task-name.js";
import { quote } from "../../core/text.js";
import { FIRST_POSITION, LAST_POSITION, type Position } from "../../store/task-table.js";
import type { Context } from "../context.js";
import { BYTES_PER_STEP, ROWS_PER_STEP } from "../maintenance/steps.js";
import { changeTasks } from "../transaction/change-tasks.js";
import { checkOwner, lockQueueShared, type OwnTaskKey, unknownTasks } from "../transaction/lookup.js";

const SEARCH_ORDER: readonly Stage[] = ["blocked", "waiting", "leased"];

/** Cancels a live task, whether it is waiting or leased. */
export async function cancelTask(context: Context, key: OwnTaskKey): Promise<void> {
  // A task whose last lease has run out has failed, even if maintenance has not yet noticed.
  await context.expiry.endAll(key.queue);
  await changeTasks(context, async (tx, ledger) => {
    const queue = await lockQueueShared(tx, key.queue);
    checkTaskName(key.name);
    const ref = { queue, name: key.name };
    const task = (await tx.tasks.lock([ref]))[0] ?? (await tx.finished.find([ref]))[0];
    if (task === undefined) throw (await unknownTasks(tx, [ref]))[0];
    checkOwner(key, task, queue);
    if (!isLive(task)) {
      throw new ServiceError("TASK_NOT_WAITING", `task ${quote(task.name)} has already ended: it is ${task.stage}`);
    }
    checkNotHeld(task);
    ledger.finish(queue, task, "cancelled");
  });
}

/**
 * Cancels the live tasks that have a tag, or the untagged ones if it is empty, and returns how many. Tasks that are
 * enqueued meanwhile are left alone.
 */
export async function cancelTasks(context: Context, queue: string, tag: string): Promise<number> {
  checkTag(tag);
  await context.expiry.endAll(queue);
  const { nextTaskId } = await context.store.read((tx) => tx.account.get());
  // This call may itself finish a workflow, and must not then cancel the `on_finish` that it has released.
  const held = new Set<number>();
  function isAsked(task: TaskHead): boolean {
    if (isHeldForFinish(task)) held.add(task.id);
    return task.tag === tag && task.id < nextTaskId && isLive(task) && !held.has(task.id);
  }
  // A task can move behind a search, as when its lease ends. So the search is repeated until it finds nothing.
  for (let total = 0; ; ) {
    const cancelled = await searchAndCancel(context, queue, tag, isAsked);
    if (cancelled === 0) return total;
    total += cancelled;
  }
}

/**
 * Goes through the live tasks in short transactions, those that are running last. In another order, cancelling a task
 * could release a blocked one, or let the next task of an ordered tag go out.
 */
async function searchAndCancel(
  context: Context,
  queueName: string,
  tag: string,
  isAsked: (task: TaskHead) => boolean,
): Promise<number> {
  let total = 0;
  let cursor: (Position & Pick<TaskHead, "stage">) | undefined = { stage: "blocked", ...FIRST_POSITION };
  while (cursor !== undefined) {
    const after: Position & Pick<TaskHead, "stage"> = cursor;
    const step = await changeTasks(context, async (tx, ledger) => {
      const queue = await lockQueueShared(tx, queueName);
      // Untagged push tasks are in no index of tags, so a search for untagged tasks reads all the others too.
      const query = { queue, tag: tag || undefined, before: LAST_POSITION, limit: ROWS_PER_STEP };
      const stages = SEARCH_ORDER.slice(SEARCH_ORDER.indexOf(after.stage));
      const pages = stages.map((stage) =>
        tx.tasks.list({ ...query, stage, after: stage === after.stage ? after : FIRST_POSITION }),
      );
      const found = (await Promise.all(pages)).flat();
      const page = firstWithin(found.slice(0, ROWS_PER_STEP), BYTES_PER_STEP, ({ size }) => size);
      const locked = await tx.tasks.lock(page.filter(isAsked).map(({ name }) => ({ queue, name })));
      // A task that has moved on between two reads is in both.
      const asked = new Map(locked.flatMap((task) => (task && isAsked(task) ? [[task.id, task]] : [])));
      for (const task of asked.values()) ledger.finish(queue, task, "cancelled");
      const hasMore = page.length < found.length || page.length === ROWS_PER_STEP;
      return { cancelled: asked.size, cursor: hasMore ? page.at(-1) : undefined };
    });
    total += step.cancelled;
    cursor = step.cursor;
  }
  return total;
}
