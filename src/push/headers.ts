import { withDefaultHeaders } from "../core/push/push-request.js";
import { withoutReservedHeaders } from "../core/push/reserved-headers.js";
import type { Queue } from "../core/queues/queue.js";
import {
  type Attempt,
  etaMicrosOf,
  isHttpTask,
  missedDeadline,
  type PushRequest,
  type Task,
} from "../core/tasks/task.js";
import { MICROS_PER_MS, SECOND } from "../core/time.js";

type Headers = Record<string, string>;

/**
 * Describes the headers that tell a handler about a task's attempts. They differ for App Engine tasks and HTTP tasks.
 */
interface HeaderFormat {
  readonly prefix: string;
  /** The field of the task's history that is sent as the `TaskExecutionCount` header. */
  readonly executions: "answered" | "answeredBelow500";
  readonly statusOfTimeout: number;
  /** Rewrites an ETA that is given in seconds with six decimals. */
  eta(seconds: string): string;
  retryReason(last: Attempt): string;
}

const APP_ENGINE: HeaderFormat = {
  prefix: "X-AppEngine-",
  executions: "answered",
  statusOfTimeout: 0,
  eta: (seconds) => seconds,
  retryReason: ({ status }) => (status === 0 ? "Instance Unavailable" : "App Error"),
};

const CLOUD_TASKS: HeaderFormat = {
  prefix: "X-CloudTasks-",
  executions: "answeredBelow500",
  statusOfTimeout: 504,
  eta: (seconds) => seconds.replace(/0{1,5}$/, ""),
  retryReason: () => "",
};

/** Returns the headers for one attempt: the task's own headers, defaults for those that it omits, and the server's. */
export function attemptHeaders(queue: Queue, task: Task, request: PushRequest): Headers {
  // An older server may have stored the task, with headers that it did not know to be reserved. A cron job's
  // headers are the server's own.
  const allowed = queue.holdsCronJobs ? request.headers : withoutReservedHeaders(request.headers);
  const headers = withDefaultHeaders(allowed, request, task.payload.length > 0);
  if (task.tag !== "") headers["X-Leasehold-Tag"] = encodeURIComponent(task.tag);
  if (isHttpTask(request)) return addAttempt(headers, CLOUD_TASKS, queue.name, task);
  // App Engine's task queue has this address, and the handler of Python's deferred calls refuses any other.
  headers["X-AppEngine-User-IP"] = "0.1.0.2";
  if (task.namespace !== "") headers["X-AppEngine-Current-Namespace"] = task.namespace;
  return addAttempt(headers, APP_ENGINE, queue.name, task);
}

function addAttempt(headers: Headers, format: HeaderFormat, queueName: string, task: Task): Headers {
  const { prefix, executions, statusOfTimeout } = format;
  headers[`${prefix}QueueName`] = queueName;
  headers[`${prefix}TaskName`] = task.name;
  headers[`${prefix}TaskRetryCount`] = String(task.attempts);
  headers[`${prefix}TaskExecutionCount`] = String(task.history?.[executions] ?? 0);
  headers[`${prefix}TaskETA`] = format.eta((etaMicrosOf(task) / (SECOND * MICROS_PER_MS)).toFixed(6));
  // `attempts` is checked too, because on a cron job's first attempt the history describes the previous run.
  if (task.history !== null && task.attempts > 0) {
    const { last } = task.history;
    headers[`${prefix}TaskPreviousResponse`] = String(missedDeadline(last) ? statusOfTimeout : last.status);
    headers[`${prefix}TaskRetryReason`] = format.retryReason(last);
  }
  return headers;
}
