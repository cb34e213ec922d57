import type { MessageInitShape } from "@bufbuild/protobuf";
import { CloudTasks } from "../../../gen-google/google/cloud/tasks/v2/cloudtasks_pb.js";
import { QueueSchema } from "../../../gen-google/google/cloud/tasks/v2/queue_pb.js";
import type { Task, TaskSchema } from "../../../gen-google/google/cloud/tasks/v2/task_pb.js";
import { type ServedService, served } from "../service.js";
import type { TaskServiceParts } from "../v1/task-service.js";
import { type QueueDialect, queueCalls } from "./queue-calls.js";
import { type TaskDialect, taskCalls } from "./task-calls.js";

const QUEUES: QueueDialect<typeof QueueSchema> = {
  schema: QueueSchema,

  read: ({ appEngineRoutingOverride, rateLimits, retryConfig }) => ({
    mode: undefined,
    routing: ["app_engine_routing_override", appEngineRoutingOverride],
    rate: ["rate_limits.max_dispatches_per_second", rateLimits?.maxDispatchesPerSecond],
    burst: undefined,
    concurrency: ["rate_limits.max_concurrent_dispatches", rateLimits?.maxConcurrentDispatches],
    attempts: ["retry_config.max_attempts", retryConfig?.maxAttempts],
    retry: retryConfig,
  }),

  write: ({ common, routing, limits, attempts, backoff }) => ({
    ...common,
    appEngineRoutingOverride: routing,
    rateLimits: limits && {
      maxDispatchesPerSecond: limits.rate,
      maxBurstSize: limits.burst,
      maxConcurrentDispatches: limits.concurrency,
    },
    retryConfig: { ...backoff, maxAttempts: attempts },
  }),
};

const TASKS: TaskDialect<Task, MessageInitShape<typeof TaskSchema>> = {
  pathField: "app_engine_http_request.relative_uri",
  read: (task) => task,
  write: ({ common, content, dispatchDeadline, attempts }) => ({
    ...common,
    ...attempts,
    dispatchDeadline,
    messageType: content.case === "pullMessage" ? undefined : content,
  }),
};

export function cloudTasksV2(parts: TaskServiceParts): ServedService {
  return served(CloudTasks, { ...queueCalls(parts.context, QUEUES), ...taskCalls(parts, TASKS) });
}
