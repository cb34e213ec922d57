import type { MessageInitShape } from "@bufbuild/protobuf";
import type { TaskSchema } from "../../../gen/leasehold/v1/task_pb.js";
import * as pb from "../../../gen/leasehold/v1/workflow_service_pb.js";
import type { Caller } from "../../core/queues/principal.js";
import { checkBatchSize } from "../../core/tasks/checks.js";
import { checkWorkflowName, type Workflow, type WorkflowState } from "../../core/workflows/workflow.js";
import type { Context } from "../../engine/context.js";
import type { Waiters } from "../../engine/waiters.js";
import { addWorkflowTasks, createWorkflow, forItem, type WorkflowItem } from "../../engine/workflows/add-tasks.js";
import { afterSteps, cancelWorkflow, retryWorkflow } from "../../engine/workflows/control.js";
import {
  type ListedMember,
  listWorkflows,
  listWorkflowTasks,
  type MemberPage,
  summarizeWorkflows,
  type WorkflowWait,
} from "../../engine/workflows/inspect.js";
import { WORKFLOW_SCOPE } from "../../engine/workflows/locked-workflows.js";
import type { Dispatcher } from "../../push/dispatcher.js";
import { waitingReason, whyNotReleased } from "../../push/waiting-reason.js";
import { type Handlers, queueName } from "../service.js";
import { msOf, wireTime } from "../time.js";
import { mayWait } from "../with-backpressure.js";
import { enumKey, readTaskSpec, TASK_STATES, taskMessage } from "./task-messages.js";

const STATES: Readonly<Record<WorkflowState, pb.WorkflowState>> = {
  running: pb.WorkflowState.RUNNING,
  completed: pb.WorkflowState.COMPLETED,
  failed: pb.WorkflowState.FAILED,
  cancelled: pb.WorkflowState.CANCELLED,
};

export interface WorkflowServiceParts {
  readonly context: Context;
  readonly workflowWaiters: Waiters<WorkflowWait, Workflow>;
  readonly dispatcher: Dispatcher;
}

type WorkflowMessage = MessageInitShape<typeof pb.WorkflowSchema>;

export function workflowHandlers(parts: WorkflowServiceParts): Handlers<typeof pb.WorkflowService> {
  const { context, workflowWaiters, dispatcher } = parts;
  const respond = async (stored: Promise<Workflow>): Promise<{ workflow: WorkflowMessage }> => ({
    workflow: workflowMessage(await afterSteps(context, await stored)),
  });

  return {
    async createWorkflow({ name, tasks, onFinish, open, keep, requestId }, { caller }) {
      const last = onFinish && forItem({ field: "on_finish", key: "" }, () => readTask(onFinish));
      const request = { name, items: readItems(tasks), onFinish: last, isOpen: open, keepMs: msOf(keep), requestId };
      return respond(createWorkflow(context, { caller: caller as Caller, ...request }));
    },

    addWorkflowTasks: async ({ name, tasks, close }, { caller }) =>
      respond(addWorkflowTasks(context, { name, caller: caller as Caller }, readItems(tasks), close)),

    async getWorkflow({ name, wait }, { caller, signal, requestBytes = 0 }) {
      checkWorkflowName(name);
      await context.workflows.catchUp();
      const waitMs = mayWait(requestBytes) ? (msOf(wait) ?? 0) : 0;
      const request = { queue: WORKFLOW_SCOPE, name, waitMs, caller: caller as Caller };
      return { workflow: workflowMessage(await workflowWaiters.wait(request, signal)) };
    },

    async listWorkflows({ state, pageSize, pageToken }, { caller }) {
      const filter = { state: enumKey("state", STATES, state), pageSize, pageToken };
      const { workflows, nextPageToken } = await listWorkflows(context, caller as Caller, filter);
      return { workflows: workflows.map(workflowMessage), nextPageToken };
    },

    async listWorkflowTasks({ name, state, before, results, afterKeys, pageSize, pageToken }, { caller }) {
      const filter = { name, state: enumKey("state", TASK_STATES, state), before, pageSize, pageToken };
      const options = { caller: caller as Caller, withResults: results, withAfter: afterKeys };
      const page = await listWorkflowTasks(context, { ...filter, ...options });
      const tasks = page.members.map((listed) => memberMessage(listed, page, results, dispatcher));
      return { tasks, nextPageToken: page.nextPageToken };
    },

    cancelWorkflow: ({ name }, { caller }) => respond(cancelWorkflow(context, { name, caller: caller as Caller })),

    retryWorkflow: ({ name }, { caller }) => respond(retryWorkflow(context, { name, caller: caller as Caller })),

    async summarizeWorkflows() {
      const { running, failed, oldestRunning } = await summarizeWorkflows(context);
      return { running, failed, oldestRunning: wireTime(oldestRunning?.createdAt) };
    },
  };
}

function readItems(tasks: readonly pb.WorkflowTask[]): WorkflowItem[] {
  checkBatchSize("tasks", tasks.length);
  return tasks.map((task, index) => {
    const { key, after, always } = task;
    const field = `tasks[${index}]`;
    return { field, key, after, always, ...forItem({ field, key }, () => readTask(task)) };
  });
}

function readTask({ queue, task }: pb.WorkflowTask | pb.OnFinish): Pick<WorkflowItem, "queue" | "spec"> {
  return { queue: queueName(queue), spec: readTaskSpec(task) };
}

function workflowMessage(workflow: Workflow): WorkflowMessage {
  const { name, state, counts, isOpen, createdAt, finishedAt, keepMs, onFinish } = workflow;
  return {
    name,
    state: STATES[state as WorkflowState],
    open: isOpen,
    created: wireTime(createdAt),
    finishedAt: wireTime(finishedAt),
    keep: wireTime(keepMs),
    onFinish: onFinish
      ? {
          queue: onFinish.queue,
          name: onFinish.name,
          state: TASK_STATES[onFinish.state === "released" ? "due" : onFinish.state],
        }
      : undefined,
    ...counts,
  };
}

function memberMessage(
  { member, state, task, isReadable, hidesResult, queue, result, after, limit }: ListedMember,
  { workflow, now }: MemberPage,
  withResults: boolean,
  dispatcher: Dispatcher,
): MessageInitShape<typeof TaskSchema> {
  const isDropped = task === undefined || (withResults && Boolean(task.resultSize) && result === undefined);
  const lost = isDropped ? "the task has been dropped" : task.resultError;
  const hidden = "the response to a push task is shown to its writer only if that is a user_email of its queue too";
  const visibleToAll = {
    workflow: workflow.name,
    workflowKey: member.key,
    workflowAfter: after ?? [],
    state: TASK_STATES[state],
    result: result ?? new Uint8Array(),
    resultSize: (!hidesResult && task?.resultSize) || 0,
    resultError: state !== "completed" ? "" : hidesResult ? hidden : (lost ?? ""),
  };
  if (task === undefined) return visibleToAll;
  if (!isReadable) return { waitingReason: whyNotReleased(task), ...visibleToAll };
  const reason = queue ? waitingReason({ queue, task, now, limit }, dispatcher) : whyNotReleased(task);
  return { ...taskMessage({ queue: { name: member.queue }, task, now }, reason), ...visibleToAll };
}
