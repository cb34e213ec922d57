import type * as cronPb from "../../gen/leasehold/v1/cron_service_pb.js";
import type * as queuePb from "../../gen/leasehold/v1/queue_service_pb.js";
import { ChangeKind, QueueMode, QueueState } from "../../gen/leasehold/v1/queue_service_pb.js";
import * as pb from "../../gen/leasehold/v1/task_pb.js";
import type * as servicePb from "../../gen/leasehold/v1/task_service_pb.js";
import * as workflowPb from "../../gen/leasehold/v1/workflow_service_pb.js";
import * as is from "./arguments.js";
import { clientError } from "./error.js";
import { decodeProgress, type EncodedResult, encodeProgress, StoredResult, textOf } from "./results.js";
import { dateOf, optionalDateOf, secondsOf } from "./time.js";
import type * as t from "./types.js";

// Converts the server's messages to the plain values that the client returns.

class WithPayload implements t.Payload {
  readonly name: string;
  readonly payload: Uint8Array;

  constructor(name: string, payload: Uint8Array) {
    this.name = name;
    this.payload = payload;
  }

  text(): string {
    return textOf(this.payload);
  }

  json<T = unknown>(): T {
    try {
      return JSON.parse(this.text()) as T;
    } catch (error) {
      throw clientError("INVALID_REQUEST", `the payload of task ${this.name} is not JSON`, error);
    }
  }
}

/** Converts an enum's key to the client's spelling: "SCHEDULED" becomes "scheduled". */
function lowerCaseKey<Key extends string>(enumKey: string | undefined): Key {
  return enumKey?.toLowerCase() as Key;
}

/** Takes the progress of a task that a worker has leased. */
export type ProgressListener = (task: t.Lease, progress: Uint8Array) => void;

export class LeasedTask extends WithPayload implements t.LeasedTask {
  readonly queue: string;
  readonly tag: string;
  readonly priority: number;
  readonly namespace: string;
  readonly attempt: number;
  readonly leaseToken: string;
  readonly leaseExpires: Date;
  readonly runAlone: boolean;
  readonly isLastAttempt: boolean;
  readonly isKept: boolean;
  readonly metadata: Readonly<Record<string, string>>;
  readonly progress: unknown;
  readonly progressBytes: Uint8Array;
  readonly workflow: t.Workflow;
  readonly workflowKey: string;
  readonly #onProgress: ProgressListener | undefined;

  constructor(
    queue: string,
    task: pb.LeasedTask,
    workflow: t.Workflow | undefined,
    onProgress: ProgressListener | undefined,
  ) {
    super(task.name, task.payload);
    this.queue = queue;
    this.tag = task.tag;
    this.priority = task.priority;
    this.namespace = task.namespace;
    this.attempt = task.attempt;
    this.leaseToken = task.leaseToken;
    this.leaseExpires = dateOf(task.leaseExpires);
    this.runAlone = task.runAlone;
    this.isLastAttempt = task.isLastAttempt;
    this.isKept = task.isKept;
    this.metadata = task.metadata;
    this.progress = decodeProgress(task.progress);
    this.progressBytes = task.progress;
    this.workflow = workflow as t.Workflow;
    this.workflowKey = task.workflowKey;
    this.#onProgress = onProgress;
  }

  async results(options: t.CallOptions = {}): Promise<Map<string, t.WorkflowResult>> {
    is.callOptions(options, "options");
    return this.workflow?.results({ before: this.workflowKey, ...options }) ?? new Map();
  }

  setProgress(progress: unknown): void {
    if (this.#onProgress === undefined) {
      throw clientError("INVALID_REQUEST", "setProgress is for a worker's handler; give the progress to modifyLease");
    }
    this.#onProgress(this, encodeProgress(progress));
  }
}

/** The result is read through a getter, so that a task whose result was lost can still be copied and printed. */
class WithResult extends WithPayload {
  readonly #stored: Required<EncodedResult>;

  constructor({ name, spec, result, resultError }: pb.Task) {
    super(name, (spec as pb.TaskSpec).payload);
    this.#stored = { result, resultError };
  }

  get result(): Uint8Array {
    return new StoredResult(this.name, this.#stored).result;
  }

  resultJson<T>(): T {
    return new StoredResult(this.name, this.#stored).json();
  }
}

/** The result is read through a getter, as in `WithResult`. */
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

export function summaryOf(task: pb.Task): t.TaskSummary {
  const spec = task.spec as pb.TaskSpec;
  return {
    queue: task.queue,
    name: task.name,
    state: lowerCaseKey(pb.TaskState[task.state]),
    tag: spec.tag,
    priority: spec.priority,
    dedupKey: spec.dedupKey,
    namespace: spec.namespace,
    eta: dateOf(spec.eta),
    created: dateOf(task.created),
    sizeBytes: Number(task.sizeBytes),
    attempts: task.attempts,
    lastAttempt: task.lastAttempt && attemptOf(task.lastAttempt),
    leaseExpires: optionalDateOf(task.leaseExpires),
    failedAt: optionalDateOf(task.failedAt),
    started: optionalDateOf(task.started),
    finishedAt: optionalDateOf(task.finishedAt),
    resultSize: task.resultSize,
    resultError: task.resultError,
    progress: decodeProgress(task.progress),
    progressBytes: task.progress,
    keepSeconds: secondsOf(spec.keep),
    metadata: spec.metadata,
    workflow: task.workflow,
    workflowKey: task.workflowKey,
    waitingReason: task.waitingReason,
    retry: spec.retry && retryOf(spec.retry),
    method: spec.method === pb.HttpMethod.UNSPECIFIED ? undefined : pb.HttpMethod[spec.method],
    url: spec.url,
    httpUrl: spec.httpUrl,
    headers: spec.headers,
    target: spec.target,
    source: spec.source,
    dispatchDeadlineSeconds: secondsOf(spec.dispatchDeadline),
  };
}

export function taskOf(task: pb.Task): t.Task {
  return Object.assign(new WithResult(task), summaryOf(task), { attemptHistory: task.attemptHistory.map(attemptOf) });
}

export function summaryWithPreviewOf(task: pb.Task): t.TaskSummary {
  return { ...summaryOf(task), payloadPreview: task.payloadPreview };
}

export function failResultOf({ state, eta }: servicePb.FailTaskResult): t.FailTaskResult {
  const isKnown = state !== pb.TaskState.UNSPECIFIED;
  return {
    state: isKnown ? lowerCaseKey<NonNullable<t.FailTaskResult["state"]>>(pb.TaskState[state]) : undefined,
    eta: optionalDateOf(eta),
  };
}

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

function attemptOf({ started, ended, httpStatus, outcome }: pb.Attempt): t.Attempt {
  return { started: optionalDateOf(started), ended: dateOf(ended), httpStatus, outcome };
}

export function retryOf(retry: pb.RetryParameters): t.RetryParameters {
  const { taskRetryLimit, minBackoffSeconds, maxBackoffSeconds, maxDoublings } = retry;
  const taskAgeLimitSeconds = secondsOf(retry.taskAgeLimit);
  return { taskRetryLimit, taskAgeLimitSeconds, minBackoffSeconds, maxBackoffSeconds, maxDoublings };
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
