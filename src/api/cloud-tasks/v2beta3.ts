import type { MessageInitShape } from "@bufbuild/protobuf";
import * as pb from "../../../gen-google/google/cloud/tasks/v2beta3/cloudtasks_pb.js";
import { Queue_Type, QueueSchema } from "../../../gen-google/google/cloud/tasks/v2beta3/queue_pb.js";
import type { Task, TaskSchema } from "../../../gen-google/google/cloud/tasks/v2beta3/task_pb.js";
import { ServiceError } from "../../core/errors.js";
import { type ServedService, served } from "../service.js";
import { batchCalls } from "./batch-calls.js";
import type { CloudTasksParts } from "./create-tasks.js";
import { type QueueDialect, queueCalls } from "./queue-calls.js";
import { checkNoTtl, sharedFields } from "./queue-settings.js";
import { type TaskDialect, taskCalls } from "./task-calls.js";

const QUEUES: QueueDialect<typeof QueueSchema> = {
  schema: QueueSchema,

  read(queue, mask) {
    checkNoTtl(queue, mask);
    return {
      ...sharedFields(queue),
      mode: queue.type === Queue_Type.PULL && mask.covers("type") ? "pull" : undefined,
      routing: ["app_engine_http_queue.app_engine_routing_override", queue.queueType.value?.appEngineRoutingOverride],
      burst: ["rate_limits.max_burst_size", queue.rateLimits?.maxBurstSize],
    };
  },

  write: ({ common, routing, httpTarget, limits, retry, logging, stats }, mask) => ({
    ...common,
    type: limits ? Queue_Type.PUSH : Queue_Type.PULL,
    queueType: routing && { case: "appEngineHttpQueue", value: { appEngineRoutingOverride: routing } },
    httpTarget,
    rateLimits: limits,
    retryConfig: retry,
    stackdriverLoggingConfig: logging,
    stats: mask.isEmpty ? undefined : stats,
  }),
};

const TASKS: TaskDialect<Task, MessageInitShape<typeof TaskSchema>> = {
  pathField: "app_engine_http_request.relative_uri",
  read: (task) => ({ ...task, messageType: task.payloadType }),
  write: ({ common, content, dispatchDeadline, retryConfig, attempts }) => ({
    ...common,
    ...attempts,
    dispatchDeadline,
    retryConfig,
    payloadType: content,
  }),
};

export function cloudTasksV2beta3(parts: CloudTasksParts): ServedService {
  return served(pb.CloudTasks, {
    ...queueCalls(parts.context, QUEUES),
    ...taskCalls(parts, TASKS),
    ...batchCalls(parts, TASKS, pb),
    getCmekConfig: refuseCmek,
    updateCmekConfig: refuseCmek,
  });
}

async function refuseCmek(): Promise<never> {
  throw new ServiceError("UNIMPLEMENTED", "this server cannot encrypt its store with a key from Cloud KMS");
}
