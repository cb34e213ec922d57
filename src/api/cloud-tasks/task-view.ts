import { HttpMethod } from "../../../gen-google/google/cloud/tasks/v2/target_pb.js";
import { Task_View } from "../../../gen-google/google/cloud/tasks/v2/task_pb.js";
import { Code } from "../../core/errors.js";
import { overriddenRequest } from "../../core/push/http-target.js";
import { withDefaultHeaders } from "../../core/push/push-request.js";
import type { Queue } from "../../core/queues/queue.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { leaseStamp } from "../../core/tasks/lease.js";
import { sizeWithoutPayload } from "../../core/tasks/new-task.js";
import {
  type Attempt,
  etaMicrosOf,
  isHttpTask,
  missedDeadline,
  type PushRequest,
  type Task,
  type TaskSummary,
  urlOfRequest,
} from "../../core/tasks/task.js";
import { SECOND, wholeSeconds } from "../../core/time.js";
import { nameOfCode } from "../error-info.js";
import { microsOf, type WireTime, wireTime, wireTimeOfMicros } from "../time.js";
import { type QueuePath, taskResource } from "./names.js";
import { routingView, tokenMessage } from "./request-fields.js";
import { retryView } from "./retry-config.js";

/** A task for a response, in a form that all API versions share. */
export type TaskView = ReturnType<typeof taskView>;

/** The options that decide how tasks are shown in a response. */
interface ViewOptions {
  readonly path: QueuePath;
  readonly isFull: boolean;
  readonly appHostname: string | undefined;
}

export function readViewOptions(path: QueuePath, view: Task_View, appHostname: string | undefined): ViewOptions {
  if (!(view in Task_View)) throw invalidRequest(`response_view ${view} is not a known view`);
  return { path, isFull: view === Task_View.FULL, appHostname };
}

/** A task to show. Its queue is needed only for a push task, whose token the queue may replace. */
interface ShownTask {
  readonly task: TaskSummary | Task;
  readonly queue?: Queue;
}

export function taskView(shown: ShownTask, { path, isFull, appHostname }: ViewOptions) {
  const { task } = shown;
  const payload = isFull && "payload" in task ? task.payload : undefined;
  const scheduleTime = scheduleTimeOf(task);
  return {
    common: {
      name: taskResource(path, task.name),
      scheduleTime,
      createTime: wireTime(wholeSeconds(task.createdAt) * SECOND),
      view: isFull ? Task_View.FULL : Task_View.BASIC,
    },
    content: task.request
      ? requestContent(shown, task.request, payload, appHostname)
      : { case: "pullMessage" as const, value: { payload, tag: task.tag } },
    dispatchDeadline: wireTime(task.request?.deadlineMs),
    retryConfig: task.retry === null ? undefined : retryView(task.retry),
    attempts: attemptsOf(task, scheduleTime),
  };
}

function requestContent(
  { task, queue }: ShownTask,
  request: PushRequest,
  body: Uint8Array | undefined,
  appHostname: string | undefined,
) {
  const bodyBytes = task.size - sizeWithoutPayload(task);
  const headers = withDefaultHeaders(request.headers, request, bodyBytes > 0);
  const fields = { httpMethod: HttpMethod[request.method], headers, body };
  if (isHttpTask(request)) {
    // Of the queue's overrides, Cloud Tasks shows only the token on a task.
    const sent = overriddenRequest(request, queue?.settings.httpTarget, request.sender?.admin ?? true);
    const authorizationHeader = tokenMessage(sent.oidc);
    return { case: "httpRequest" as const, value: { ...fields, url: urlOfRequest(request), authorizationHeader } };
  }
  if (bodyBytes > 0) headers["Content-Length"] = String(bodyBytes);
  const appEngineRouting = routingView(request.target ?? request.source, appHostname);
  return { case: "appEngineHttpRequest" as const, value: { ...fields, relativeUri: request.url, appEngineRouting } };
}

/**
 * Returns the task's schedule_time. For a leased pull task this is the lease stamp (see `leaseStamp`), which the worker
 * sends back in place of a lease token. For any other task it is the ETA.
 */
function scheduleTimeOf(task: TaskSummary): WireTime {
  const stamp = task.request === null && task.stage === "leased" ? leaseStamp(task) : undefined;
  return wireTimeOfMicros(stamp ?? etaMicrosOf(task));
}

export function readLeaseStamp(scheduleTime: WireTime | undefined): number {
  if (scheduleTime === undefined) throw invalidRequest("schedule_time is required");
  return microsOf(scheduleTime);
}

/** Maps an HTTP status to a gRPC code. This is the reverse of the mapping in google/rpc/code.proto. */
const CODE_OF_STATUS: Readonly<Record<number, number>> = {
  400: Code.INVALID_ARGUMENT,
  401: Code.UNAUTHENTICATED,
  403: Code.PERMISSION_DENIED,
  404: Code.NOT_FOUND,
  409: Code.ABORTED,
  429: Code.RESOURCE_EXHAUSTED,
  499: Code.CANCELLED,
  501: Code.UNIMPLEMENTED,
  503: Code.UNAVAILABLE,
  504: Code.DEADLINE_EXCEEDED,
};

/**
 * Returns a task's attempts as Cloud Tasks reports them. The engine counts a push request when it ends, but Cloud Tasks
 * counts it when it starts, so a running request adds one.
 */
function attemptsOf({ request, stage, attempts, history }: TaskSummary, scheduleTime: WireTime) {
  const isRunning = request !== null && stage === "leased";
  const firstSent = wireTime(history?.firstStarted);
  const ended = request !== null && history !== null ? endedAttempt(history.last) : undefined;
  return {
    dispatchCount: attempts + Number(isRunning),
    responseCount: (request && isHttpTask(request) ? history?.answeredBelow500 : history?.answered) ?? 0,
    firstAttempt: firstSent && { dispatchTime: firstSent },
    lastAttempt: isRunning ? { scheduleTime } : ended,
  };
}

function endedAttempt(attempt: Attempt) {
  const status = missedDeadline(attempt) ? 504 : attempt.status;
  const code = CODE_OF_STATUS[status] ?? codeOfClass(status);
  return {
    dispatchTime: wireTime(attempt.started),
    responseTime: wireTime(attempt.ended),
    responseStatus: { code, message: `${nameOfCode(code)}(${code}): HTTP status code ${status}` },
  };
}

function codeOfClass(status: number): number {
  if (status >= 500) return Code.INTERNAL;
  return status >= 400 ? Code.FAILED_PRECONDITION : Code.UNKNOWN;
}
