import { startStopwatch } from "../../core/runtime/clock.js";
import { SECOND } from "../../core/time.js";
import { cancel, needsStep, type Workflow, workflowFinished } from "../../core/workflows/workflow.js";
import { STARTS_WITH_READ } from "../../store/store.js";
import type { Context } from "../context.js";
import { retryFailedTasks } from "../tasks/failed-tasks.js";
import { changeTasks } from "../transaction/change-tasks.js";
import { lockToControl, type WorkflowCall } from "./access.js";
import { LockedWorkflows } from "./locked-workflows.js";
import { Retries } from "./repair.js";

/** A call waits this long for the steps that carry it out. After that they go on without it. */
const LONGEST_CALL_MS = 5 * SECOND;

/** A retry takes only the failures that its workflow has heard of, so it goes through a longer backlog than a read does. */
const STEPS_BEFORE_RETRY = 200;

/** Cancels a workflow. Steps then cancel its live tasks, and finish it. */
export async function cancelWorkflow(context: Context, call: WorkflowCall): Promise<Workflow> {
  await context.workflows.catchUp();
  return changeTasks(context, async (tx, ledger) => {
    const workflow = await lockToControl(tx, call);
    if (workflow.isCancelled) return workflow;
    if (workflow.state !== "running") throw workflowFinished(workflow, "there is nothing to cancel");
    const workflows = new LockedWorkflows(tx, [workflow]);
    cancel(workflow);
    await workflows.save(ledger);
    return workflow;
  });
}

/** Has steps retry all of a workflow's failed tasks. If it has none, a failed `on_finish` is retried instead. */
export async function retryWorkflow(context: Context, call: WorkflowCall): Promise<Workflow> {
  await context.expiry.endAll();
  await context.workflows.catchUp(STEPS_BEFORE_RETRY);
  const retried = await changeTasks(context, async (tx, ledger) => {
    const workflow = await lockToControl(tx, call);
    if (workflow.isCancelled && workflow.onFinish?.state !== "failed") {
      throw workflowFinished(workflow, "its tasks are not retried");
    }
    if (workflow.isCancelled || (workflow.counts.failed === 0 && !workflow.hasUnrestored)) return workflow;
    const workflows = new LockedWorkflows(tx, [workflow]);
    const retries = await Retries.of(tx, ledger, workflows, [], ["failed", "skipped"]);
    const repair = retries.beginRepair(workflow, [], workflow.bytes.failed);
    repair.retrying = { failedBy: tx.now, afterId: 0 };
    await workflows.save(ledger);
    return workflow;
  });
  const { state, onFinish } = retried;
  if (state === "running" || onFinish?.state !== "failed") return retried;
  await retryFailedTasks(context, { queue: onFinish.queue, tag: undefined }, [onFinish.name]);
  return (await reread(context, retried)) ?? retried;
}

/**
 * Runs the steps that a call has left to do, and returns the workflow as it then is. The call is stored already, so a
 * step that fails here is no error of the call's, and the background repeats it.
 */
export async function afterSteps(context: Context, stored: Workflow): Promise<Workflow> {
  let workflow = stored;
  const elapsedMs = startStopwatch(context.clock);
  try {
    while (needsStep(workflow) && elapsedMs() < LONGEST_CALL_MS) {
      await context.workflows.step();
      const current = await reread(context, workflow);
      if (current === undefined) break;
      workflow = current;
    }
  } catch {}
  if (needsStep(workflow)) context.workflows.wake();
  return workflow;
}

async function reread({ store }: Context, { id }: Workflow): Promise<Workflow | undefined> {
  const [workflow] = await store.read((tx) => tx.workflows.get([id]), STARTS_WITH_READ);
  return workflow?.state === "dropped" ? undefined : workflow;
}
