import type { TaskHead } from "../../core/tasks/task.js";
import { ON_FINISH_KEY } from "../../core/tasks/task.js";
import { quote } from "../../core/text.js";

import { bytesToRestore, type Repair, type Workflow } from "../../core/workflows/workflow.js";
import type { Transaction } from "../../store/store.js";
import type { StorageQuota } from "../transaction/room.js";
import { LockedWorkflows } from "./locked-workflows.js";

// A retry of a workflow's task begins a repair. The retry's own transaction makes the workflow run again, and sets room
// aside for all its skipped tasks. The steps that follow block those again whose parents can now complete, and then give
// back the room that is left. Which tasks those are is not known sooner, because finding out takes a walk of the graph.

const NEW_REPAIR: Readonly<Repair> = { reservedBytes: 0, needsOnFinish: false, waitingRetries: 0 };

/** Locks the workflows of the tasks. It must come before any queue is locked, so the tasks are not locked yet. */
export async function lockWorkflowsOf(
  tx: Transaction,
  tasks: readonly (TaskHead | undefined)[],
): Promise<LockedWorkflows> {
  const ids = new Set(tasks.flatMap((task) => task?.extras?.workflow?.id ?? []));
  return new LockedWorkflows(tx, ids.size === 0 ? [] : await tx.workflows.lock([...ids]));
}

/**
 * Takes the room that the retry of a failed task needs, and begins the repair of its workflow if it has one. Returns
 * false if the task must not be retried. Otherwise the caller must retry it, because the repair waits for its event.
 */
export function admitRetry({ size, extras }: TaskHead, workflows: LockedWorkflows, room: StorageQuota): boolean {
  const workflow = extras?.workflow && workflows.get(extras.workflow.id);
  if (extras?.workflow === undefined) {
    room.take(size);
    return true;
  }
  if (workflow === undefined || workflow.state === "dropped") return false;
  if (extras.workflow.key === ON_FINISH_KEY) {
    // A repair gives the workflow a new `on_finish`, which takes the place of the failed one.
    if (workflow.state === "running") return false;
    room.take(size);
  } else if (workflow.isCancelled) return false;
  else beginRepair(workflow, room, { retriedBytes: size, laterBytes: 0 });
  workflow.repair ??= { ...NEW_REPAIR };
  workflow.repair.waitingRetries++;
  return true;
}

/** `retriedBytes` are made live by the caller's transaction, and `laterBytes` by the steps of the repair. */
export function beginRepair(
  workflow: Workflow,
  room: StorageQuota,
  { retriedBytes, laterBytes }: { readonly retriedBytes: number; readonly laterBytes: number },
): Repair {
  const repair = workflow.repair ?? { ...NEW_REPAIR };
  const lacking = Math.max(0, bytesToRestore(workflow) + laterBytes - repair.reservedBytes);
  room.take(retriedBytes + lacking, 0, `in workflow ${quote(workflow.name)}, a repair`);
  repair.reservedBytes += lacking;
  repair.needsOnFinish ||= workflow.state !== "running";
  Object.assign(workflow, { state: "running", finishedAt: null, repair });
  return repair;
}
