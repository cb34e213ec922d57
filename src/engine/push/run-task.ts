import { only, ServiceError } from "../../core/errors.js";
import { type CountedQueue, checkMode } from "../../core/queues/queue.js";
import { leasedToDispatcher } from "../../core/tasks/lease.js";
import { freshStatus, isHttpTask } from "../../core/tasks/task.js";
import { isTaskName } from "../../core/tasks/task-name.js";
import { quote } from "../../core/text.js";
import type { Context } from "../context.js";
import { limitOnRun } from "../flow/holding-limits.js";
import { findQueue, lockQueueShared, type TaskKey } from "../transaction/lookup.js";
import { updateTasks } from "../transaction/update-tasks.js";
import { lockWorkflowsOf, Retries } from "../workflows/repair.js";
import { allowanceOf, type Capacity, DISPATCH_LEASE_MS, leaseToDispatcher, type PushLease } from "./dispatch.js";

/**
 * Leases one task for RunTask, ignoring the task's ETA and the queue's state and rates. Returns `undefined` if
 * the task is already being sent.
 */
export function leaseTaskToRun(context: Context, key: TaskKey, capacity: Capacity): Promise<PushLease | undefined> {
  return leaseToDispatcher(context, async (tx, ledger, age) => {
    const ref = { queue: await findQueue(tx, key.queue), name: key.name };
    const [unlocked] = isTaskName(key.name) ? await tx.tasks.find([ref]) : [];
    const workflows = await lockWorkflowsOf(tx, key.queue, [unlocked]);
    checkMode(await lockQueueShared(tx, key.queue), "push", "RunTask");
    const queue = (await tx.queues.lockForDispatch(key.queue)) as CountedQueue;
    const found = await updateTasks(tx, ledger, [key], { apply: (locked) => locked.task });
    const head = only(found);
    const { id, stage, due } = head;
    if (stage === "blocked") {
      throw new ServiceError("TASK_NOT_WAITING", `task ${quote(key.name)} is blocked: its workflow will release it`);
    }
    if ((stage === "leased" && due > tx.now) || capacity.sending.has(id)) return undefined;
    const retries = stage === "failed" && (await Retries.of(tx, ledger, workflows, [{ queue, tag: head.tag }]));
    if (retries && !retries.admit(queue, head)) {
      throw new ServiceError("WORKFLOW_FINISHED", `the workflow of task ${quote(key.name)} does not allow its retry`);
    }
    const task = await tx.tasks.get({ queue, name: key.name });
    if (task === undefined) return undefined;
    await context.sendRights.refresh(tx);
    const blockedReason = capacity.blockedReason(queue, task);
    if (blockedReason !== undefined) throw new ServiceError("NO_ADDRESS", blockedReason);
    if (stage !== "leased" && allowanceOf(queue, queue.counts.leased, tx.now, capacity).isFull) {
      const limit = `max_concurrent_requests (${queue.settings.maxConcurrentRequests})`;
      throw new ServiceError("OVERLOADED", `queue ${quote(queue.name)} has its ${limit} in flight`);
    }
    const tags = ledger.tagsOf(queue);
    const flowLimit = tags && (await limitOnRun(tx, queue, tags, task));
    if (flowLimit !== undefined) throw new ServiceError("OVERLOADED", flowLimit);
    const alive = stage === "failed" ? { ...task, ...freshStatus(tx.now, task.progress) } : task;
    const leased = leasedToDispatcher(alive, tx.now + DISPATCH_LEASE_MS, tx.now);
    ledger.update(queue, task, leased);
    await workflows.save(ledger);
    // Cloud Tasks tells the handler of an HTTP task the ETA that the task had before it was run.
    return { queue, age, task: task.request && isHttpTask(task.request) ? { ...leased, eta: alive.eta } : leased };
  });
}
