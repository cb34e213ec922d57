import { headerValue, isHeaderValue, withDefaultHeaders } from "../core/push/push-request.js";
import { withoutReservedHeaders } from "../core/push/reserved-headers.js";
import type { Queue } from "../core/queues/queue.js";
import { isKept } from "../core/tasks/ending.js";
import { etaMicrosOf, isHttpTask, missedDeadline, type PushRequest, type Task } from "../core/tasks/task.js";
import { MICROS_PER_MS, SECOND } from "../core/time.js";

type Headers = Record<string, string>;

/** The headers of W3C Trace Context. */
const TRACE_HEADERS = ["traceparent", "tracestate"];

/** Returns the headers for one attempt: the task's own headers, defaults for those that it omits, and the server's. */
export function attemptHeaders(queue: Queue, task: Task, request: PushRequest): Headers {
  // An older server may have stored the task, with headers that it did not know to be reserved. A cron job's
  // headers are the server's own.
  const allowed = queue.holdsCronJobs ? request.headers : withoutReservedHeaders(request.headers);
  const headers = withDefaultHeaders(allowed, request, task.payload.length > 0);
  if (task.extras?.metadata !== undefined) addTraceContext(headers, task.extras.metadata);
  const { workflow } = task.extras ?? {};
  if (workflow)
    Object.assign(headers, { "X-Leasehold-Workflow": workflow.name, "X-Leasehold-Workflow-Key": workflow.key });
  if (task.tag !== "") headers["X-Leasehold-Tag"] = encodeURIComponent(task.tag);
  if (isKept(task, queue)) headers["X-Leasehold-Kept"] = "true";
  if (isHttpTask(request)) return addAttempt(headers, queue.name, task, true);
  // App Engine's task queue has this address, and the handler of Python's deferred calls refuses any other.
  headers["X-AppEngine-User-IP"] = "0.1.0.2";
  if (task.namespace !== "") headers["X-AppEngine-Current-Namespace"] = task.namespace;
  return addAttempt(headers, queue.name, task, false);
}

/** A task that has a trace header of its own keeps its whole context. Metadata that no header can hold is left out. */
function addTraceContext(headers: Headers, metadata: Readonly<Record<string, string>>): void {
  if (TRACE_HEADERS.some((name) => headerValue(headers, name) !== undefined)) return;
  for (const name of TRACE_HEADERS) {
    const value = metadata[name];
    if (value !== undefined && isHeaderValue(value)) headers[name] = value;
  }
}

/** Adds the headers that tell a handler about a task's attempts. They differ for App Engine tasks and HTTP tasks. */
function addAttempt(headers: Headers, queueName: string, task: Task, isHttp: boolean): Headers {
  const { history } = task;
  const prefix = isHttp ? "X-CloudTasks-" : "X-AppEngine-";
  const etaSeconds = (etaMicrosOf(task) / (SECOND * MICROS_PER_MS)).toFixed(6);
  headers[`${prefix}QueueName`] = queueName;
  headers[`${prefix}TaskName`] = task.name;
  headers[`${prefix}TaskRetryCount`] = String(task.attempts);
  headers[`${prefix}TaskExecutionCount`] = String((isHttp ? history?.answeredBelow500 : history?.answered) ?? 0);
  headers[`${prefix}TaskETA`] = isHttp ? etaSeconds.replace(/0{1,5}$/, "") : etaSeconds;
  // `attempts` is checked too, because on a cron job's first attempt the history describes the previous run.
  if (history !== null && task.attempts > 0) {
    const { last } = history;
    const reason = last.status === 0 ? "Instance Unavailable" : "App Error";
    headers[`${prefix}TaskPreviousResponse`] = String(isHttp && missedDeadline(last) ? 504 : last.status);
    headers[`${prefix}TaskRetryReason`] = isHttp ? "" : reason;
  }
  return headers;
}
