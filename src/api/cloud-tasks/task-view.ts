import { HttpMethod } from "../../../gen-google/google/cloud/tasks/v2/target_pb.js";
import { Task_View } from "../../../gen-google/google/cloud/tasks/v2/task_pb.js";
import { overriddenRequest } from "../../core/push/http-target.js";
import { withDefaultHeaders } from "../../core/push/push-request.js";
import type { Queue } from "../../core/queues/queue.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { leaseStamp } from "../../core/tasks/lease.js";
import { sizeWithoutPayload } from "../../core/tasks/new-task.js";
import {
  etaMicrosOf,
  isHttpTask,
  type PushRequest,
  type Task,
  type TaskSummary,
  urlOfRequest,
} from "../../core/tasks/task.js";
import { SECOND, wholeSeconds } from "../../core/time.js";
import { microsOf, type WireTime, wireTime, wireTimeOfMicros } from "../time.js";
import { type Attempts, attemptsOf } from "./attempts.js";
import { type QueuePath, taskResource } from "./names.js";
import { type OidcMessage, type RoutingView, routingView, tokenMessage } from "./request-fields.js";
import { type RetryView, retryView } from "./retry-config.js";

interface RequestFields {
  httpMethod: HttpMethod;
  headers: Record<string, string>;
  body: Uint8Array | undefined;
}

type Content =
  | { case: "httpRequest"; value: RequestFields & { url: string; authorizationHeader: OidcMessage | undefined } }
  | {
      case: "appEngineHttpRequest";
      value: RequestFields & { relativeUri: string; appEngineRouting: RoutingView };
    }
  | { case: "pullMessage"; value: { payload: Uint8Array | undefined; tag: string } };

/** A task for a response, in a form that all API versions share. */
export interface TaskView {
  readonly common: { name: string; scheduleTime: WireTime; createTime: WireTime; view: Task_View };
  readonly content: Content;
  readonly dispatchDeadline: WireTime | undefined;
  readonly retryConfig: RetryView | undefined;
  readonly attempts: Attempts;
}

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

export function taskView(shown: ShownTask, { path, isFull, appHostname }: ViewOptions): TaskView {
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
      : { case: "pullMessage", value: { payload, tag: task.tag } },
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
): Content {
  const bodyBytes = task.size - sizeWithoutPayload(task);
  const headers = withDefaultHeaders(request.headers, request, bodyBytes > 0);
  const fields = { httpMethod: HttpMethod[request.method], headers, body };
  if (isHttpTask(request)) {
    // Of the queue's overrides, Cloud Tasks shows only the token on a task.
    const sent = overriddenRequest(request, queue?.settings.httpTarget, request.sender?.admin ?? true);
    const authorizationHeader = tokenMessage(sent.oidc);
    return { case: "httpRequest", value: { ...fields, url: urlOfRequest(request), authorizationHeader } };
  }
  if (bodyBytes > 0) headers["Content-Length"] = String(bodyBytes);
  const appEngineRouting = routingView(request.target ?? request.source, appHostname);
  return { case: "appEngineHttpRequest", value: { ...fields, relativeUri: request.url, appEngineRouting } };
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
