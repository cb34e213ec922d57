import * as pb from "../../../gen/leasehold/v1/task_pb.js";
import * as workflowPb from "../../../gen/leasehold/v1/workflow_service_pb.js";
import { lowerCaseKey, summaryOf } from "../responses.js";
import { StoredResult } from "../results.js";
import { dateOf, optionalDateOf, secondsOf } from "../time.js";
import type * as t from "../types.js";

// Converts the server's messages about workflows to the plain values that the client returns.

/** The result is read through a getter, so that a task whose result was lost can still be copied and printed. */
class ListedResult {
  readonly #task: pb.Task;

  constructor(task: pb.Task) {
    this.#task = task;
  }

  get result(): Uint8Array {
    return workflowResultOf(this.#task).result;
  }

  resultJson<T>(): T {
    return workflowResultOf(this.#task).json();
  }
}

/** The key stands in for the name of a task whose queue the caller may not use. */
export function workflowResultOf(task: pb.Task): StoredResult {
  return new StoredResult(task.name || task.workflowKey, task);
}

export function workflowTaskOf(task: pb.Task): t.WorkflowTask {
  const { workflow, workflowKey, waitingReason, resultSize, resultError, workflowAfter: after } = task;
  const state = lowerCaseKey<t.TaskState>(pb.TaskState[task.state]);
  const seenByAll = { workflow, workflowKey, state, waitingReason, resultSize, resultError, after };
  return Object.assign(new ListedResult(task), seenByAll, task.spec && summaryOf(task));
}

export function workflowInfoOf(workflow: workflowPb.Workflow): t.WorkflowInfo {
  const { name, total, completed, failed, cancelled, skipped, open, onFinish } = workflow;
  return {
    name,
    state: lowerCaseKey(workflowPb.WorkflowState[workflow.state]),
    total,
    completed,
    failed,
    cancelled,
    skipped,
    open,
    created: dateOf(workflow.created),
    finishedAt: optionalDateOf(workflow.finishedAt),
    keepSeconds: secondsOf(workflow.keep) ?? 0,
    onFinish: onFinish && {
      queue: onFinish.queue,
      name: onFinish.name,
      state: lowerCaseKey(pb.TaskState[onFinish.state]),
    },
  };
}
