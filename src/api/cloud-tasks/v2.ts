import type { MessageInitShape } from "@bufbuild/protobuf";
import * as pb from "../../../gen-google/google/cloud/tasks/v2/cloudtasks_pb.js";
import { QueueSchema } from "../../../gen-google/google/cloud/tasks/v2/queue_pb.js";
import type { Task, TaskSchema } from "../../../gen-google/google/cloud/tasks/v2/task_pb.js";
import { type ServedService, served } from "../service.js";
import { batchCalls } from "./batch-calls.js";
import type { CloudTasksParts } from "./create-tasks.js";
import { type QueueDialect, queueCalls } from "./queue-calls.js";
import { sharedFields } from "./queue-settings.js";
import { type TaskDialect, taskCalls } from "./task-calls.js";

const QUEUES: QueueDialect<typeof QueueSchema> = {
  schema: QueueSchema,

  read: (queue) => ({
    ...sharedFields(queue),
    mode: undefined,
    routing: ["app_engine_routing_override", queue.appEngineRoutingOverride],
    burst: undefined,
  }),

  write: ({ common, routing, httpTarget, limits, retry, logging }) => ({
    ...common,
    appEngineRoutingOverride: routing,
    httpTarget,
    rateLimits: limits,
    retryConfig: retry,
    stackdriverLoggingConfig: logging,
  }),
};

const TASKS: TaskDialect<Task, MessageInitShape<typeof TaskSchema>> = {
  pathField: "app_engine_http_request.relative_uri",
  read: (task) => task,
  write: ({ common, content, dispatchDeadline, retryConfig, attempts }) => ({
    ...common,
    ...attempts,
    dispatchDeadline,
    retryConfig,
    messageType: content.case === "pullMessage" ? undefined : content,
  }),
};

export function cloudTasksV2(parts: CloudTasksParts, tasks = TASKS): ServedService {
  return served(pb.CloudTasks, {
    ...queueCalls(parts.context, QUEUES),
    ...taskCalls(parts, tasks),
    ...batchCalls(parts, tasks, pb),
  });
}

/** Returns v2 as firebase-admin uses it with an emulator, where it leaves a task's URL empty. */
export function cloudTasksForFirebase(parts: CloudTasksParts): ServedService {
  return cloudTasksV2(parts, { ...TASKS, read: (task) => ({ ...task, allowsEmptyUrl: true }) });
}
