import type * as cronPb from "../../gen/leasehold/v1/cron_service_pb.js";
import type * as queuePb from "../../gen/leasehold/v1/queue_service_pb.js";
import { ChangeKind, QueueMode, QueueState } from "../../gen/leasehold/v1/queue_service_pb.js";
import type * as pb from "../../gen/leasehold/v1/task_pb.js";
import type * as servicePb from "../../gen/leasehold/v1/task_service_pb.js";
import { attemptOf, lowerCaseKey, retryOf } from "./responses.js";
import { dateOf, optionalDateOf, secondsOf } from "./time.js";
import type * as t from "./types.js";

// Converts the server's messages about queues, tags and cron jobs to the plain values that the client returns.

export function queueSummaryOf(summary: servicePb.SummarizeTasksResponse): t.QueueSummary {
  const countOf = (count: servicePb.TaskCount | undefined): t.TaskCount => ({
    tasks: Number(count?.tasks ?? 0),
    capped: count?.capped ?? false,
  });
  return {
    blocked: countOf(summary.blocked),
    scheduled: countOf(summary.scheduled),
    due: countOf(summary.due),
    leased: countOf(summary.leased),
    failed: countOf(summary.failed),
    completed: countOf(summary.completed),
    cancelled: countOf(summary.cancelled),
    skipped: countOf(summary.skipped),
    errors: summary.errors.map(({ error, failed, retrying, latestTask, latestTime, tag }) => ({
      error,
      failed,
      retrying,
      latestTask,
      latestTime: dateOf(latestTime),
      tag,
    })),
    errorsSampled: summary.errorsSampled,
  };
}

export function tagListOf({ tags, counting }: servicePb.ListTagsResponse): t.TagList {
  return {
    tags: tags.map(
      ({ tag, waiting, leased, blocked, bytes, maxTasks, storageLimitBytes, settings, waitingReason }) => ({
        tag,
        waiting: Number(waiting),
        leased: Number(leased),
        blocked: Number(blocked),
        bytes: Number(bytes),
        ...givenLimits({ maxTasks, storageLimitBytes }),
        ...(settings && { settings: tagSettingsOf(settings) }),
        waitingReason,
      }),
    ),
    counting,
  };
}

export function tagSettingsOf(settings: pb.TagSettings | undefined): t.TagSettings {
  const { paused, maxConcurrent, ratePerSecond, maxTasks, storageLimitBytes } = settings ?? {};
  return { ...(paused && { paused }), ...givenLimits({ maxConcurrent, ratePerSecond, maxTasks, storageLimitBytes }) };
}

/** Returns the limits that are set, as numbers. */
function givenLimits<Name extends string>(
  limits: Record<Name, number | bigint | undefined>,
): Partial<Record<Name, number>> {
  const given = Object.entries(limits).flatMap(([name, limit]) => (limit === undefined ? [] : [[name, Number(limit)]]));
  return Object.fromEntries(given);
}

function flowControlOf(flowControl: queuePb.FlowControl): t.FlowControl {
  const { leaseRatePerSecond, maxLeasedTasks, fair, maxConcurrentPerTag, ratePerTagPerSecond, ordered } = flowControl;
  const { maxTasksPerTag, storageLimitBytesPerTag } = flowControl;
  const quotas = givenLimits({ maxTasksPerTag, storageLimitBytesPerTag });
  return { leaseRatePerSecond, maxLeasedTasks, fair, maxConcurrentPerTag, ratePerTagPerSecond, ordered, ...quotas };
}

export function queueInfoOf(queue: queuePb.Queue): t.QueueInfo {
  const { acl, retry, flowControl, keepFinished } = queue;
  const stats = queue.stats as queuePb.QueueStats;
  return {
    name: queue.name,
    state: lowerCaseKey(QueueState[queue.state]),
    listedInFile: queue.listedInFile,
    settings: {
      mode: lowerCaseKey(QueueMode[queue.mode]),
      ratePerSecond: queue.ratePerSecond,
      bucketSize: queue.bucketSize || undefined,
      maxConcurrentRequests: queue.maxConcurrentRequests || undefined,
      target: queue.target || undefined,
      retry: retry && retryOf(retry),
      acl: acl && { userEmails: acl.userEmails, writerEmails: acl.writerEmails },
      ...(flowControl && { flowControl: flowControlOf(flowControl) }),
      ...(keepFinished && { keepFinishedSeconds: secondsOf(keepFinished) }),
      ...givenLimits({ storageLimitBytes: queue.storageLimitBytes }),
    },
    stats: {
      tasks: Number(stats.tasks),
      blocked: Number(stats.blocked),
      leased: Number(stats.leased),
      failed: Number(stats.failed),
      bytes: Number(stats.bytes),
      finishedBytes: Number(stats.finishedBytes),
      oldestEta: optionalDateOf(stats.oldestEta),
      doneLastMinute: Number(stats.doneLastMinute),
      doneLastHour: Number(stats.doneLastHour),
      enforcedRate: stats.enforcedRate,
      waitingReason: stats.waitingReason,
      retrying: Number(stats.retrying),
      errorsLastMinute: Number(stats.errorsLastMinute),
    },
  };
}

export function changeOf({ queue, kind, description }: queuePb.ConfigChange): t.ConfigChange {
  return { queue, kind: lowerCaseKey(ChangeKind[kind]), description };
}

export function cronJobOf(job: cronPb.CronJob): t.CronJob {
  const { name, url, schedule, timezone, target, description, running, waitingReason } = job;
  return {
    name,
    url,
    schedule,
    timezone,
    target,
    description,
    retry: job.retry && retryOf(job.retry),
    attemptDeadlineSeconds: secondsOf(job.attemptDeadline),
    running,
    nextRun: optionalDateOf(job.nextRun),
    lastRun: job.lastRun && attemptOf(job.lastRun),
    lastSuccess: optionalDateOf(job.lastSuccess),
    waitingReason,
  };
}
