import { create, fromBinary, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { CloudTasks } from "../../../gen-google/google/cloud/tasks/v2beta2/cloudtasks_pb.js";
import * as queues from "../../../gen-google/google/cloud/tasks/v2beta2/queue_pb.js";
import { HttpTargetSchema, PullTargetSchema } from "../../../gen-google/google/cloud/tasks/v2beta2/target_pb.js";
import type { Task, TaskSchema } from "../../../gen-google/google/cloud/tasks/v2beta2/task_pb.js";
import { HttpTargetSchema as SharedHttpTargetSchema } from "../../../gen-google/google/cloud/tasks/v2beta3/target_pb.js";
import { ServiceError } from "../../core/errors.js";
import type { QueueMode } from "../../core/queues/queue.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { type ServedService, served } from "../service.js";
import type { CloudTasksParts } from "./create-tasks.js";
import type { Mask } from "./mask.js";
import { pullCalls } from "./pull-calls.js";
import { type QueueDialect, queueCalls } from "./queue-calls.js";
import { checkNoTtl, type GivenQueue } from "./queue-settings.js";
import type { QueueView } from "./queue-view.js";
import { UNLIMITED } from "./retry-config.js";
import { type TaskDialect, taskCalls } from "./task-calls.js";

type QueueMessage = Exclude<MessageInitShape<typeof queues.QueueSchema>, queues.Queue>;

const QUEUES: QueueDialect<typeof queues.QueueSchema> = {
  schema: queues.QueueSchema,

  read(queue, mask) {
    checkNoTtl(queue, mask);
    const { targetType: target, rateLimits, retryConfig } = queue;
    const routing = target.case === "appEngineHttpTarget" ? target.value.appEngineRoutingOverride : undefined;
    const httpTarget = target.case === "httpTarget" ? toBinary(HttpTargetSchema, target.value) : undefined;
    return {
      mode: readMode(queue, mask),
      routing: ["app_engine_http_target.app_engine_routing_override", routing],
      httpTarget: httpTarget && fromBinary(SharedHttpTargetSchema, httpTarget),
      rate: ["rate_limits.max_tasks_dispatched_per_second", rateLimits?.maxTasksDispatchedPerSecond],
      burst: ["rate_limits.max_burst_size", rateLimits?.maxBurstSize],
      concurrency: ["rate_limits.max_concurrent_tasks", rateLimits?.maxConcurrentTasks],
      attempts: readAttempts(retryConfig, mask),
      retry: retryConfig,
      logSamplingRatio: undefined,
    };
  },

  write(view, mask) {
    const { limits } = view;
    const { maxAttempts, ...backoff } = view.retry;
    return {
      ...view.common,
      targetType: targetMessage(view),
      rateLimits: {
        maxTasksDispatchedPerSecond: limits?.maxDispatchesPerSecond,
        maxBurstSize: limits?.maxBurstSize,
        maxConcurrentTasks: limits?.maxConcurrentDispatches ?? UNLIMITED,
      },
      retryConfig: {
        ...backoff,
        numAttempts:
          maxAttempts === UNLIMITED
            ? { case: "unlimitedAttempts", value: true }
            : { case: "maxAttempts", value: maxAttempts },
      },
      stats: mask.isEmpty ? undefined : view.stats,
    };
  },
};

function targetMessage({ limits, routing, httpTarget }: QueueView): QueueMessage["targetType"] {
  if (limits === undefined) return { case: "pullTarget", value: create(PullTargetSchema) };
  if (httpTarget === undefined) return { case: "appEngineHttpTarget", value: { appEngineRoutingOverride: routing } };
  return { case: "httpTarget", value: fromBinary(HttpTargetSchema, toBinary(SharedHttpTargetSchema, httpTarget)) };
}

function readMode({ targetType: target }: queues.Queue, mask: Mask): QueueMode | undefined {
  const field = target.case && queues.QueueSchema.field[target.case];
  if (field === undefined || !mask.touches(field.name)) return undefined;
  return target.case === "pullTarget" ? "pull" : "push";
}

/** The two fields are one setting, so a mask may pick it by either. */
function readAttempts(retry: queues.RetryConfig | undefined, mask: Mask): GivenQueue["attempts"] {
  const path = `retry_config.${mask.names("retry_config.unlimited_attempts") ? "unlimited_attempts" : "max_attempts"}`;
  const given = retry?.numAttempts;
  if (given?.case !== "maxAttempts") return [path, given?.value ? UNLIMITED : 0];
  if (given.value < 1 && mask.covers(path)) throw invalidRequest("retry_config.max_attempts must be above 0");
  return [path, given.value];
}

const TASKS: TaskDialect<Task, MessageInitShape<typeof TaskSchema>> = {
  pathField: "app_engine_http_request.relative_url",

  read({ name, scheduleTime, payloadType: content }) {
    if (content.case !== "appEngineHttpRequest") return { name, scheduleTime, messageType: content };
    const value = { ...content.value, relativeUri: content.value.relativeUrl, body: content.value.payload };
    return { name, scheduleTime, messageType: { case: content.case, value } };
  },

  write({ common, content, attempts }) {
    const status = {
      attemptDispatchCount: attempts.dispatchCount,
      attemptResponseCount: attempts.responseCount,
      firstAttemptStatus: attempts.firstAttempt,
      lastAttemptStatus: attempts.lastAttempt,
    };
    if (content.case !== "appEngineHttpRequest") return { ...common, status, payloadType: content };
    const { relativeUri: relativeUrl, body: payload, ...rest } = content.value;
    return { ...common, status, payloadType: { case: content.case, value: { ...rest, relativeUrl, payload } } };
  },
};

export function cloudTasksV2beta2(parts: CloudTasksParts): ServedService {
  return served(CloudTasks, {
    ...queueCalls(parts.context, QUEUES),
    ...taskCalls(parts, TASKS),
    ...pullCalls(parts, TASKS.write),
    async uploadQueueYaml() {
      throw new ServiceError("UNIMPLEMENTED", "send a queue file to leasehold.v1.QueueService's ApplyConfig instead");
    },
  });
}
