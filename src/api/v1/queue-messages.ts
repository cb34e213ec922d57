import type { MessageInitShape } from "@bufbuild/protobuf";
import * as pb from "../../../gen/leasehold/v1/queue_service_pb.js";
import type * as taskPb from "../../../gen/leasehold/v1/task_pb.js";
import { ServiceError } from "../../core/errors.js";
import { type FlowControl, flowControl } from "../../core/queues/flow-control.js";
import {
  enforcedRate,
  type QueueMode,
  type QueueSettings,
  type QueueState,
  queueSettings,
  stateOfQueue,
} from "../../core/queues/queue.js";
import type { TagSettings } from "../../core/queues/tag.js";
import {
  checkAtLeast,
  checkedTarget,
  checkRetry,
  invalidRequest,
  pushOnlyRetryField,
} from "../../core/tasks/checks.js";
import { checkKeep } from "../../core/tasks/ending.js";
import { retrySettings } from "../../core/tasks/retry.js";
import type { ChangeKind, ConfigChange } from "../../engine/queues/apply-config.js";
import type { QueueReport } from "../../engine/tasks/inspect.js";
import { queueWaitingReason } from "../../push/waiting-reason.js";
import { msOf, wireTime } from "../time.js";
import { bigintOf, enumKey, readRetry, retryMessage } from "./task-messages.js";

const MODES: Readonly<Record<QueueMode, pb.QueueMode>> = { push: pb.QueueMode.PUSH, pull: pb.QueueMode.PULL };

const STATES: Readonly<Record<QueueState, pb.QueueState>> = {
  running: pb.QueueState.RUNNING,
  paused: pb.QueueState.PAUSED,
  disabled: pb.QueueState.DISABLED,
};

const CHANGE_KINDS: Readonly<Record<ChangeKind, pb.ChangeKind>> = {
  created: pb.ChangeKind.CREATED,
  updated: pb.ChangeKind.UPDATED,
  disabled: pb.ChangeKind.DISABLED,
  restored: pb.ChangeKind.RESTORED,
  resumed: pb.ChangeKind.RESUMED,
};

export function readQueueSettings(queue: pb.Queue): QueueSettings {
  const mode = enumKey("mode", MODES, queue.mode);
  const pushField = pushOnlyField(queue);
  if (mode === "pull" && pushField !== undefined) {
    throw new ServiceError("INVALID_QUEUE_MODE", `${pushField} is for push queues, and mode is pull`);
  }
  const { acl } = queue;
  if (acl !== undefined && queue.openToAll) throw invalidRequest("give acl or open_to_all, not both");
  const settings = queueSettings({
    mode,
    ratePerSecond: queue.ratePerSecond,
    bucketSize: queue.bucketSize || undefined,
    maxConcurrentRequests: queue.maxConcurrentRequests || undefined,
    target: queue.target === "" ? null : checkedTarget("target", queue.target),
    retry: retrySettings(readRetry(queue.retry)),
    acl: acl === undefined ? null : { userEmails: acl.userEmails, writerEmails: acl.writerEmails },
    flowControl: readFlowControl(queue.flowControl, mode ?? "push"),
    keepFinishedMs: msOf(queue.keepFinished),
    storageLimitBytes: readLimit("storage_limit_bytes", queue.storageLimitBytes || undefined),
  });
  checkKeep("keep_finished", settings.keepFinishedMs);
  checkAtLeast("rate_per_second", settings.ratePerSecond, 0);
  checkAtLeast("bucket_size", settings.bucketSize, 1);
  checkAtLeast("max_concurrent_requests", settings.maxConcurrentRequests, 1);
  checkRetry(settings.retry);
  return settings;
}

function pushOnlyField(queue: pb.Queue): string | undefined {
  if (queue.ratePerSecond !== undefined) return "rate_per_second";
  if (queue.bucketSize !== 0) return "bucket_size";
  if (queue.maxConcurrentRequests !== 0) return "max_concurrent_requests";
  if (queue.target !== "") return "target";
  return pushOnlyRetryField(readRetry(queue.retry));
}

export function queueMessage(report: QueueReport): MessageInitShape<typeof pb.QueueSchema> {
  const { queue } = report;
  const { mode, ratePerSecond, bucketSize, maxConcurrentRequests, target, retry, acl, flowControl } = queue.settings;
  const isPush = mode === "push";
  return {
    name: queue.name,
    mode: MODES[mode],
    ...(isPush && { ratePerSecond, bucketSize, maxConcurrentRequests, target: target ?? "" }),
    retry: retryMessage(retry, isPush),
    acl: acl === null ? undefined : { userEmails: [...acl.userEmails], writerEmails: [...acl.writerEmails] },
    flowControl: flowControl && flowControlMessage(flowControl),
    keepFinished: wireTime(queue.settings.keepFinishedMs),
    storageLimitBytes: bigintOf(queue.settings.storageLimitBytes),
    state: STATES[stateOfQueue(queue)],
    listedInFile: queue.origin === "file",
    stats: {
      tasks: BigInt(queue.counts.tasks),
      leased: BigInt(queue.counts.leased),
      failed: BigInt(queue.counts.failed),
      bytes: BigInt(queue.counts.bytes),
      oldestEta: wireTime(report.oldestEta),
      doneLastMinute: BigInt(report.doneLastMinute),
      doneLastHour: BigInt(report.doneLastHour),
      enforcedRate: enforcedRate(queue, report.backoff?.pace),
      waitingReason: queueWaitingReason(report),
      retrying: BigInt(queue.counts.retrying),
      errorsLastMinute: BigInt(report.errorsLastMinute),
      blocked: BigInt(queue.counts.blocked),
      finishedBytes: BigInt(queue.counts.finishedBytes),
    },
  };
}

export function changeMessage(change: ConfigChange): MessageInitShape<typeof pb.ConfigChangeSchema> {
  return { ...change, kind: CHANGE_KINDS[change.kind] };
}

function readFlowControl(given: pb.FlowControl | undefined, mode: QueueMode): FlowControl | undefined {
  const limits = [
    ["lease_rate_per_second", given?.leaseRatePerSecond, "pull"],
    ["max_leased_tasks", given?.maxLeasedTasks, "pull"],
    ["max_concurrent_per_tag", given?.maxConcurrentPerTag, mode],
    ["rate_per_tag_per_second", given?.ratePerTagPerSecond, mode],
    ["max_tasks_per_tag", given?.maxTasksPerTag, mode],
  ] as const;
  for (const [field, value, neededMode] of limits) {
    if (value === undefined) continue;
    if (mode !== neededMode) {
      throw new ServiceError("INVALID_QUEUE_MODE", `flow_control.${field} is for pull queues, and mode is push`);
    }
    readLimit(`flow_control.${field}`, value);
  }
  const storageLimitBytesPerTag = readLimit("flow_control.storage_limit_bytes_per_tag", given?.storageLimitBytesPerTag);
  return flowControl({ ...given, storageLimitBytesPerTag });
}

function readLimit(field: string, value: number | bigint | undefined): number | undefined {
  if (value === undefined) return undefined;
  if (value > Number.MAX_SAFE_INTEGER)
    throw invalidRequest(`${field} is ${value}; the most is ${Number.MAX_SAFE_INTEGER}`);
  if (value > 0) return Number(value);
  throw invalidRequest(`${field} is ${value}; it must be above 0, or left out for no limit`);
}

/** Returns `null` for settings that are empty. */
export function readTagSettings(given: taskPb.TagSettings | undefined): TagSettings | null {
  const own = {
    paused: given?.paused || undefined,
    maxConcurrent: readLimit("settings.max_concurrent", given?.maxConcurrent),
    ratePerSecond: readLimit("settings.rate_per_second", given?.ratePerSecond),
    maxTasks: readLimit("settings.max_tasks", given?.maxTasks),
    storageLimitBytes: readLimit("settings.storage_limit_bytes", given?.storageLimitBytes),
  };
  return Object.values(own).some(Boolean) ? own : null;
}

function flowControlMessage(settings: FlowControl): MessageInitShape<typeof pb.FlowControlSchema> {
  return {
    leaseRatePerSecond: settings.leaseRatePerSecond ?? undefined,
    maxLeasedTasks: settings.maxLeasedTasks ?? undefined,
    fair: settings.fair,
    maxConcurrentPerTag: settings.maxConcurrentPerTag ?? undefined,
    ratePerTagPerSecond: settings.ratePerTagPerSecond ?? undefined,
    ordered: settings.ordered,
    maxTasksPerTag: settings.maxTasksPerTag,
    storageLimitBytesPerTag: bigintOf(settings.storageLimitBytesPerTag),
  };
}
