import type { MessageInitShape } from "@bufbuild/protobuf";
import type * as pb from "../../../gen/leasehold/v1/queue_service_pb.js";
import type { ListTagsResponseSchema } from "../../../gen/leasehold/v1/task_service_pb.js";
import { ServiceError } from "../../core/errors.js";
import { type FlowControl, flowControl } from "../../core/queues/flow-control.js";
import type { QueueMode } from "../../core/queues/queue.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import type { TagsReport } from "../../engine/tasks/inspect.js";

export function readFlowControl(given: pb.FlowControl | undefined, mode: QueueMode): FlowControl | undefined {
  const limits = [
    ["lease_rate_per_second", given?.leaseRatePerSecond, "pull"],
    ["max_leased_tasks", given?.maxLeasedTasks, "pull"],
    ["max_concurrent_per_tag", given?.maxConcurrentPerTag, mode],
    ["rate_per_tag_per_second", given?.ratePerTagPerSecond, mode],
  ] as const;
  for (const [field, value, neededMode] of limits) {
    if (value === undefined) continue;
    if (mode !== neededMode) {
      throw new ServiceError("INVALID_QUEUE_MODE", `flow_control.${field} is for pull queues, and mode is push`);
    }
    if (!(value > 0 && value <= Number.MAX_SAFE_INTEGER)) {
      throw invalidRequest(`flow_control.${field} is ${value}; it must be above 0, or left out for no limit`);
    }
  }
  return flowControl(given);
}

export function flowControlMessage(settings: FlowControl): MessageInitShape<typeof pb.FlowControlSchema> {
  return {
    leaseRatePerSecond: settings.leaseRatePerSecond ?? undefined,
    maxLeasedTasks: settings.maxLeasedTasks ?? undefined,
    fair: settings.fair,
    maxConcurrentPerTag: settings.maxConcurrentPerTag ?? undefined,
    ratePerTagPerSecond: settings.ratePerTagPerSecond ?? undefined,
    ordered: settings.ordered,
  };
}

export function tagsMessage({ tags, isCounting }: TagsReport): MessageInitShape<typeof ListTagsResponseSchema> {
  return {
    tags: tags.map(({ tag, limit }) => ({
      tag: tag.name,
      waiting: BigInt(tag.tasks - tag.leased),
      leased: BigInt(tag.leased),
      waitingReason: limit,
    })),
    counting: isCounting,
  };
}
