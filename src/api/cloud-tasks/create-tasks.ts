import type { Task_View } from "../../../gen-google/google/cloud/tasks/v2/task_pb.js";
import { mapResults, type Reason, type Result, ServiceError, succeeded } from "../../core/errors.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { newTask } from "../../core/tasks/new-task.js";
import type { Context } from "../../engine/context.js";
import type { EnqueuedTask, EnqueueRequest } from "../../engine/tasks/admission.js";
import { enqueue } from "../../engine/tasks/enqueue.js";
import type { Call } from "../service.js";
import type { TaskServiceParts } from "../v1/task-service.js";
import { checkUnder, type QueuePath, queueResource, readTaskPath } from "./names.js";
import { NEW_QUEUE } from "./queue-settings.js";
import { type GivenTask, readTaskSpec } from "./task-spec.js";
import { readViewOptions, type TaskView, taskView } from "./task-view.js";

export interface CloudTasksParts extends TaskServiceParts {
  /** Present only with --create-queues. It checks the caller's rights, as CreateQueue does. */
  createQueue?(request: { parent: string; queue: { name: string } }, call: Call): Promise<unknown>;
}

export interface NewTaskRequest {
  readonly task: GivenTask | undefined;
  readonly responseView: Task_View;
}

/** Enqueues tasks in one queue. Each succeeds or fails by itself. `pathField` is that of the `TaskDialect`. */
export async function createTasks(
  parts: CloudTasksParts,
  path: QueuePath,
  given: readonly NewTaskRequest[],
  { pathField, call }: { readonly pathField: string; readonly call: Call },
): Promise<Result<TaskView>[]> {
  const { context } = parts;
  const items = mapResults(given, ({ task, responseView }) => ({
    viewOptions: readViewOptions(path, responseView, context.appHostname),
    ...readRequest(path, task),
    sender: call.caller,
  }));
  let results = await enqueue(context, items);
  if (parts.createQueue !== undefined && results.some(isUnknownQueue)) {
    results = await enqueueInNewQueue(parts, path, items, call);
  }
  return items.map((item, index) => {
    const result = results[index] as Result<EnqueuedTask>;
    if (!succeeded(item)) return item;
    if (succeeded(result)) return taskView(result, item.viewOptions);
    return withFieldName(result, item.spec.http ? "http_request.url" : pathField);
  });
}

function readRequest(path: QueuePath, task: GivenTask | undefined): EnqueueRequest {
  if (task === undefined) throw invalidRequest("task is required");
  return {
    queue: path.queue,
    spec: readTaskSpec(readChosenName(path, task.name), task),
    pullField: task.messageType.case === "pullMessage" ? "pull_message" : undefined,
  };
}

export function readChosenName(parent: QueuePath, resource: string): string {
  if (resource === "") return "";
  const { name } = readTaskPath("task.name", resource);
  checkUnder(queueResource(parent), "task.name", resource);
  return name;
}

function isUnknownQueue(result: unknown): boolean {
  return result instanceof ServiceError && result.reason === "UNKNOWN_QUEUE";
}

/** Creates a push queue and enqueues again. The queue is created only if it would accept one of the tasks. */
async function enqueueInNewQueue(
  { context, createQueue }: CloudTasksParts,
  path: QueuePath,
  requests: readonly Result<EnqueueRequest>[],
  call: Call,
): Promise<Result<EnqueuedTask>[]> {
  const checked = await checkForNewQueue(context, requests);
  if (checked.some((request) => succeeded(request) && request.pullField === undefined)) {
    await createQueue?.({ parent: path.location, queue: { name: queueResource(path) } }, call).catch((error) => {
      // Another call may have created the queue meanwhile. If the caller may not create it, it stays unknown.
      const isExpected =
        error instanceof ServiceError && ["QUEUE_ALREADY_EXISTS", "PERMISSION_DENIED"].includes(error.reason);
      if (!isExpected) throw error;
    });
  }
  return enqueue(context, checked);
}

async function checkForNewQueue(
  { store, policy, appHostname, urlGuard }: Context,
  requests: readonly Result<EnqueueRequest>[],
): Promise<Result<EnqueueRequest>[]> {
  const rules = { id: 0, now: await store.read(async (tx) => tx.now), ...policy, appHostname, urlGuard };
  return mapResults(requests, (request) => {
    newTask(request.spec, { ...rules, queue: { name: request.queue, settings: NEW_QUEUE } });
    return request;
  });
}

/** Adds the Cloud Tasks name of the field to an error, because the engine uses other names for some fields. */
function withFieldName(error: ServiceError, urlField: string): ServiceError {
  const fields: Partial<Record<Reason, string>> = { INVALID_ETA: "schedule_time", INVALID_URL: urlField };
  const field = fields[error.reason];
  return field === undefined ? error : new ServiceError(error.reason, `task.${field}: ${error.detail}`);
}
