import { ServiceError, toResult } from "../../core/errors.js";
import { firstWithin } from "../../core/limits.js";
import type { Queue } from "../../core/queues/queue.js";
import { checkBatchSize, checkTag, invalidRequest } from "../../core/tasks/checks.js";
import { freshStatus, type TaskHead } from "../../core/tasks/task.js";
import { checkTaskName } from "../../core/tasks/task-name.js";
import type { Transaction } from "../../store/store.js";
import { FIRST_POSITION, type Position } from "../../store/task-table.js";
import type { Context } from "../context.js";
import { BYTES_PER_STEP, ROWS_PER_STEP } from "../maintenance/steps.js";
import { changeTasks } from "../transaction/change-tasks.js";
import type { Ledger } from "../transaction/ledger.js";
import { findQueue, lockQueueShared, unknownTasks } from "../transaction/lookup.js";
import type { LockedWorkflows } from "../workflows/locked-workflows.js";
import { lockWorkflowsOf, Retries } from "../workflows/repair.js";

const TASKS_PER_STEP = 200;

/** The failed tasks of a queue that a bulk operation applies to. */
export interface FailedTaskFilter {
  readonly queue: string;
  /** `undefined` matches every task. An empty string matches only the tasks that have no tag. */
  readonly tag: string | undefined;
}

/**
 * Makes failed tasks due again, and returns how many. If `names` is empty, it retries all that match the filter. They
 * keep the order in which they were enqueued: those of one transaction get the same ETA, and so go by their ids.
 */
export async function retryFailedTasks(
  context: Context,
  filter: FailedTaskFilter,
  names: readonly string[],
): Promise<number> {
  checkBatchSize("names", names.length);
  if (names.length === 0) return inSteps(context, filter, "retried", requeue);
  if (filter.tag !== undefined) throw invalidRequest("give names or a tag, not both");
  await context.expiry.endAll(filter.queue);
  return retryNamed(context, filter.queue, [...new Set(names)]);
}

/** Removes the failed tasks that match the filter, and returns how many. */
export function deleteFailedTasks(context: Context, filter: FailedTaskFilter): Promise<number> {
  return inSteps(context, filter, "deleted", async (_tx, ledger, queue, failed) => {
    for (const task of failed) ledger.remove(queue, task);
    return { handled: failed.length };
  });
}

function retryNamed(context: Context, queueName: string, names: readonly string[]): Promise<number> {
  return changeTasks(context, async (tx, ledger) => {
    const unlocked = await findQueue(tx, queueName);
    names.forEach(checkTaskName);
    const seen = await tx.tasks.find(names.map((name) => ({ queue: unlocked, name })));
    const workflows = await lockWorkflowsOf(tx, queueName, seen);
    const queue = await lockQueueShared(tx, queueName);
    const refs = names.map((name) => ({ queue, name }));
    const found = await tx.tasks.lock(refs);
    const missing = refs.find((_, index) => found[index] === undefined);
    if (missing !== undefined) throw (await unknownTasks(tx, [missing]))[0];
    const failed = found.flatMap((task) => (task?.stage === "failed" ? task : []));
    const { handled, error } = await requeue(tx, ledger, queue, failed, workflows);
    if (error !== undefined) throw error;
    return handled;
  });
}

interface StepResult {
  readonly handled: number;
  /** Why the step stopped before its last task, if it did. */
  readonly error?: ServiceError;
}

type Step = (
  tx: Transaction,
  ledger: Ledger,
  queue: Queue,
  failed: readonly TaskHead[],
  workflows: LockedWorkflows,
) => Promise<StepResult>;

/**
 * Applies `step` to the matching tasks in the order in which they were enqueued, and returns how many it handled. Each
 * step is a short transaction of its own, so that other calls go on meanwhile, however many tasks there are.
 */
async function inSteps(context: Context, filter: FailedTaskFilter, pastTense: string, step: Step): Promise<number> {
  checkTag(filter.tag ?? "");
  await context.expiry.endAll(filter.queue);
  let ids = await failedIds(context, filter);
  let total = 0;
  while (ids.length > 0) {
    const asked = [...ids.subarray(0, TASKS_PER_STEP)];
    const { handled, error, passed } = await changeTasks(context, async (tx, ledger) => {
      const workflows = await lockWorkflowsOf(tx, filter.queue, await tx.tasks.getByIds(asked));
      const queue = await lockQueueShared(tx, filter.queue);
      const found = await tx.tasks.lockFailed(queue, asked);
      const failed = ledger.room.firstThatFit(firstWithin(found, BYTES_PER_STEP, ({ size }) => size));
      const firstLeft = found[failed.length];
      const passed = firstLeft === undefined ? asked.length : asked.indexOf(firstLeft.id);
      return { ...(await step(tx, ledger, queue, failed, workflows)), passed };
    });
    total += handled;
    if (error !== undefined) {
      throw new ServiceError(error.reason, `${total} tasks were ${pastTense}, then ${error.detail}`);
    }
    ids = ids.subarray(passed);
  }
  return total;
}

/**
 * Returns the ids of the matching tasks that have failed by now, in ascending order. The store keeps failed tasks by
 * the time of their failure, so all the ids have to be read first.
 */
async function failedIds({ store }: Context, { queue: name, tag }: FailedTaskFilter): Promise<Float64Array> {
  const ids: number[] = [];
  let before: Position | undefined;
  for (let after: Position | undefined = FIRST_POSITION; after !== undefined; ) {
    const query = { stage: "failed", tag, after, limit: ROWS_PER_STEP } as const;
    const page: readonly TaskHead[] = await store.read(async (tx) => {
      before ??= { due: tx.now + 1, id: 0 };
      return tx.tasks.list({ ...query, before, queue: await findQueue(tx, name) });
    });
    ids.push(...page.map(({ id }) => id));
    after = page[ROWS_PER_STEP - 1];
  }
  return Float64Array.from(ids).sort();
}

/**
 * Makes the failed tasks due again, in order, except those that their workflows forbid. It stops with an error at the
 * first that exceeds the storage limit or a quota.
 */
async function requeue(
  tx: Transaction,
  ledger: Ledger,
  queue: Queue,
  failed: readonly TaskHead[],
  workflows: LockedWorkflows,
): Promise<StepResult> {
  const claims = failed.map(({ tag }) => ({ queue, tag }));
  const retries = await Retries.of(tx, ledger, workflows, claims);
  let handled = 0;
  const error = toResult(() => {
    for (const task of failed) {
      if (!retries.admit(queue, task)) continue;
      ledger.update(queue, task, { ...task, ...freshStatus(tx.now, task.progress) });
      handled++;
    }
    return undefined;
  });
  await workflows.save(ledger);
  return { handled, error };
}
