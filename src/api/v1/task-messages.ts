import { create, type MessageInitShape } from "@bufbuild/protobuf";
import * as pb from "../../../gen/leasehold/v1/task_pb.js";
import type {
  ListTagsResponseSchema,
  SummarizeTasksResponseSchema,
  WaitTaskResponseSchema,
} from "../../../gen/leasehold/v1/task_service_pb.js";
import type { TagSettings } from "../../core/queues/tag.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import type { AnyTask } from "../../core/tasks/ending.js";
import { attemptHistory, outcomeWithoutResponse } from "../../core/tasks/history.js";
import { formatToken, type LeasedTask } from "../../core/tasks/lease.js";
import { changedBackoff, type RetrySettings } from "../../core/tasks/retry.js";
import {
  type Attempt,
  type HttpMethod,
  isLive,
  stateOfTask,
  type TaskState,
  urlOfRequest,
} from "../../core/tasks/task.js";
import type { OnDuplicate, TaskSpec } from "../../core/tasks/task-spec.js";
import { SECOND } from "../../core/time.js";
import type { RecordedFailure } from "../../engine/pull/fail-tasks.js";
import type { TagsReport, WholeTask } from "../../engine/tasks/inspect.js";
import type { QueueSummary, TaskCount } from "../../engine/tasks/summarize-tasks.js";
import type { AwaitedTask } from "../../engine/tasks/wait-task.js";
import { type DispatcherView, tagWaitingReason } from "../../push/waiting-reason.js";
import { durationOf, msOf, timestampOf, type WireTime, wireTime } from "../time.js";

const METHODS: Readonly<Record<HttpMethod, pb.HttpMethod>> = {
  POST: pb.HttpMethod.POST,
  GET: pb.HttpMethod.GET,
  HEAD: pb.HttpMethod.HEAD,
  PUT: pb.HttpMethod.PUT,
  DELETE: pb.HttpMethod.DELETE,
  PATCH: pb.HttpMethod.PATCH,
  OPTIONS: pb.HttpMethod.OPTIONS,
};

export const TASK_STATES: Readonly<Record<TaskState, pb.TaskState>> = {
  blocked: pb.TaskState.BLOCKED,
  scheduled: pb.TaskState.SCHEDULED,
  due: pb.TaskState.DUE,
  leased: pb.TaskState.LEASED,
  completed: pb.TaskState.COMPLETED,
  cancelled: pb.TaskState.CANCELLED,
  failed: pb.TaskState.FAILED,
  skipped: pb.TaskState.SKIPPED,
};

const ON_DUPLICATE: Readonly<Record<OnDuplicate, pb.OnDuplicate>> = {
  keep: pb.OnDuplicate.KEEP,
  replace: pb.OnDuplicate.REPLACE,
};

/** Returns the key that `names` maps to this enum value. Returns `undefined` for 0, which means "not given". */
export function enumKey<Key extends string>(
  field: string,
  names: Readonly<Record<Key, number>>,
  value: number,
): Key | undefined {
  if (value === 0) return undefined;
  const key = (Object.keys(names) as Key[]).find((candidate) => names[candidate] === value);
  if (key === undefined) throw invalidRequest(`${field} has the unknown value ${value}`);
  return key;
}

export function readRetry(retry: pb.RetryParameters | undefined): Partial<RetrySettings> | undefined {
  if (retry === undefined) return undefined;
  const { taskRetryLimit, taskAgeLimit, minBackoffSeconds, maxBackoffSeconds, maxDoublings } = retry;
  const taskAgeLimitSeconds = taskAgeLimit && msOf(taskAgeLimit) / SECOND;
  return { taskRetryLimit, taskAgeLimitSeconds, minBackoffSeconds, maxBackoffSeconds, maxDoublings };
}

export function retryMessage(retry: RetrySettings, isPush: boolean): MessageInitShape<typeof pb.RetryParametersSchema> {
  const taskRetryLimit = retry.taskRetryLimit ?? undefined;
  if (!isPush) return { taskRetryLimit, ...changedBackoff(retry) };
  const { taskAgeLimitSeconds: age, minBackoffSeconds, maxBackoffSeconds, maxDoublings } = retry;
  const taskAgeLimit = age === null ? undefined : wireTime(Math.round(age * SECOND));
  return { taskRetryLimit, taskAgeLimit, minBackoffSeconds, maxBackoffSeconds, maxDoublings };
}

export function readTaskSpec(spec: pb.TaskSpec = create(pb.TaskSpecSchema)): TaskSpec {
  return {
    name: spec.name,
    payload: spec.payload,
    params: spec.params,
    eta: msOf(spec.eta),
    countdownMs: msOf(spec.countdown),
    namespace: spec.namespace,
    retry: readRetry(spec.retry),
    tag: spec.tag,
    priority: spec.priority,
    dedupKey: spec.dedupKey,
    onDuplicate: enumKey("on_duplicate", ON_DUPLICATE, spec.onDuplicate),
    keepMs: msOf(spec.keep),
    metadata: Object.keys(spec.metadata).length === 0 ? undefined : spec.metadata,
    http: spec.httpUrl === "" ? undefined : { field: "http_url", url: spec.httpUrl, refusesRedirects: true },
    method: enumKey("method", METHODS, spec.method),
    url: spec.url,
    headers: spec.headers,
    target: spec.target,
    source: spec.source,
    dispatchDeadlineMs: msOf(spec.dispatchDeadline),
    pushDefaults: spec.pushDefaults,
  };
}

/** Returns the spec of a schedule's task as it was given. */
export function specMessage(spec: TaskSpec): MessageInitShape<typeof pb.TaskSpecSchema> {
  const { payload, namespace, tag, priority, dedupKey, metadata, url, headers, target, source, pushDefaults } = spec;
  const { taskAgeLimitSeconds: age, taskRetryLimit, ...backoff } = spec.retry ?? {};
  const taskAgeLimit = typeof age === "number" ? wireTime(Math.round(age * SECOND)) : undefined;
  return {
    ...{ payload, namespace, tag, priority, dedupKey, metadata, url, headers, target, source, pushDefaults },
    params: [...spec.params],
    retry: spec.retry && { taskRetryLimit: taskRetryLimit ?? undefined, taskAgeLimit, ...backoff },
    onDuplicate: spec.onDuplicate && ON_DUPLICATE[spec.onDuplicate],
    keep: wireTime(spec.keepMs),
    httpUrl: spec.http?.url ?? "",
    method: spec.method && METHODS[spec.method],
    dispatchDeadline: wireTime(spec.dispatchDeadlineMs),
  };
}

const NO_ENTRIES = {};
const NO_BYTES = new Uint8Array();

/** Returns a complete message, which the encoder need not copy first. */
export function leasedTaskMessage(leased: LeasedTask): pb.LeasedTask {
  const { name, payload, tag, priority, namespace, attempts, token, due, extras, progress } = leased.task;
  const { runAlone, isLastAttempt, isKept } = leased;
  return {
    $typeName: "leasehold.v1.LeasedTask",
    name,
    payload,
    tag,
    priority,
    namespace,
    attempt: attempts,
    leaseToken: formatToken(token),
    leaseExpires: timestampOf(due),
    runAlone,
    isLastAttempt,
    metadata: extras?.metadata ?? NO_ENTRIES,
    progress: progress?.bytes ?? NO_BYTES,
    isKept,
    workflow: extras?.workflow?.name ?? "",
    workflowKey: extras?.workflow?.key ?? "",
  };
}

export function attemptMessage(attempt: Attempt | undefined): MessageInitShape<typeof pb.AttemptSchema> | undefined {
  if (attempt === undefined) return undefined;
  const { started, ended, status, outcome } = attempt;
  return { started: wireTime(started), ended: wireTime(ended), httpStatus: status, outcome };
}

/** Returns a task as a listing shows it, without its payload and its history. The encoder need not copy it first. */
export function taskMessage(
  { queue, task, now }: { readonly queue: { readonly name: string }; readonly task: AnyTask; readonly now: number },
  waitingReason: string,
): pb.Task {
  const { extras, progress } = task;
  const last = attemptMessage(task.history?.last);
  return {
    $typeName: "leasehold.v1.Task",
    spec: storedSpecMessage(task),
    name: task.name,
    queue: queue.name,
    state: TASK_STATES[stateOfTask(task, now)],
    sizeBytes: BigInt(task.size),
    attempts: task.attempts,
    lastAttempt: last && create(pb.AttemptSchema, last),
    created: timestampOf(task.createdAt),
    leaseExpires: task.stage === "leased" ? timestampOf(task.due) : undefined,
    failedAt: task.stage === "failed" ? timestampOf(task.due) : undefined,
    finishedAt: isLive(task) ? undefined : timestampOf(task.due),
    started: timestampOf(task.startedAt),
    result: NO_BYTES,
    resultSize: task.resultSize ?? 0,
    resultError: (task.stage === "completed" && task.resultError) || "",
    workflow: extras?.workflow?.name ?? "",
    workflowKey: extras?.workflow?.key ?? "",
    workflowAfter: [],
    progress: progress?.bytes ?? NO_BYTES,
    progressCount: progress?.count ?? 0,
    waitingReason,
    attemptHistory: [],
    payloadPreview: NO_BYTES,
  };
}

function storedSpecMessage({
  name,
  tag,
  priority,
  dedupKey,
  namespace,
  eta,
  request,
  retry,
  extras,
}: AnyTask): pb.TaskSpec {
  const url = request === null ? "" : urlOfRequest(request);
  return {
    $typeName: "leasehold.v1.TaskSpec",
    name,
    payload: NO_BYTES,
    params: [],
    tag,
    priority,
    dedupKey: dedupKey ?? "",
    onDuplicate: pb.OnDuplicate.UNSPECIFIED,
    namespace,
    eta: timestampOf(eta),
    retry: retry === null ? undefined : create(pb.RetryParametersSchema, retryMessage(retry, request !== null)),
    keep: durationOf(extras?.keepMs),
    metadata: extras?.metadata ?? NO_ENTRIES,
    method: request === null ? pb.HttpMethod.UNSPECIFIED : METHODS[request.method],
    url,
    httpUrl: request?.origin === undefined ? "" : url,
    headers: request?.headers ?? NO_ENTRIES,
    target: request?.target ?? "",
    source: request?.source ?? "",
    dispatchDeadline: durationOf(request?.deadlineMs),
  };
}

/** Adds what only GetTask shows of a task: its payload, its history and its result. */
export function withDetails(message: pb.Task, { payload, history, result = NO_BYTES }: WholeTask): pb.Task {
  const attempts = attemptHistory(history).map((attempt) => create(pb.AttemptSchema, attemptMessage(attempt)));
  return { ...message, spec: { ...(message.spec as pb.TaskSpec), payload }, attemptHistory: attempts, result };
}

/** A writer must not learn what a push handler responds, because it may not be able to reach that handler itself. */
export function waitMessage(
  { task, result, now }: AwaitedTask,
  isForWriter: boolean,
): MessageInitShape<typeof WaitTaskResponseSchema> {
  const { history, progress, resultError } = task;
  const last = task.stage === "completed" ? undefined : history?.last;
  const state = {
    state: TASK_STATES[stateOfTask(task, now)],
    progress: progress?.bytes,
    progressCount: progress?.count,
  };
  if (task.stage === "skipped") return { error: resultError, ...state };
  if (isForWriter && task.request !== null) return { error: last && outcomeWithoutResponse(last), ...state };
  return { result, resultError, error: last?.outcome, ...state };
}

export function failureMessage({ state, eta }: RecordedFailure): { state: pb.TaskState; eta: WireTime | undefined } {
  return { state: TASK_STATES[state], eta: wireTime(eta) };
}

export function summaryMessage(summary: QueueSummary): MessageInitShape<typeof SummarizeTasksResponseSchema> {
  const count = ({ tasks, capped }: TaskCount): { tasks: bigint; capped: boolean } => ({
    tasks: BigInt(tasks),
    capped,
  });
  const { scheduled, due, leased, failed, completed, cancelled, blocked, skipped } = summary.counts;
  return {
    scheduled: count(scheduled),
    due: count(due),
    leased: count(leased),
    failed: count(failed),
    completed: count(completed),
    cancelled: count(cancelled),
    blocked: count(blocked),
    skipped: count(skipped),
    errors: summary.errors.map((group) => ({ ...group, latestTime: wireTime(group.latestTime) })),
    errorsSampled: summary.errorsSampled,
  };
}

export function tagsMessage(
  { tags, isCounting }: TagsReport,
  dispatcher: DispatcherView,
): MessageInitShape<typeof ListTagsResponseSchema> {
  return {
    tags: tags.map(({ tag, quotas, next }) => ({
      tag: tag.name,
      waiting: BigInt(tag.tasks - tag.leased),
      leased: BigInt(tag.leased),
      blocked: BigInt(tag.blocked),
      bytes: BigInt(tag.bytes),
      maxTasks: quotas.maxTasks,
      storageLimitBytes: bigintOf(quotas.storageLimitBytes),
      settings: tag.own === null ? undefined : tagSettingsMessage(tag.own),
      waitingReason: tagWaitingReason(next, dispatcher),
    })),
    counting: isCounting,
  };
}

export function tagSettingsMessage(own: TagSettings): MessageInitShape<typeof pb.TagSettingsSchema> {
  return { ...own, storageLimitBytes: bigintOf(own.storageLimitBytes) };
}

export function bigintOf(value: number | undefined): bigint | undefined {
  return value === undefined ? undefined : BigInt(value);
}
