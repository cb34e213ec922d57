import { headerValue } from "../core/push-request.js";
import type { PushRequest, Task } from "../core/task.js";
import { SECOND } from "../core/time.js";

const USER_AGENT = "Leasehold";

/** The headers of one attempt: the task's own, defaults for those that it left out, and the server's. */
export function attemptHeaders(queueName: string, task: Task, request: PushRequest): Record<string, string> {
  const headers: Record<string, string> = {
    ...request.headers,
    "X-AppEngine-QueueName": queueName,
    "X-AppEngine-TaskName": task.name,
    "X-AppEngine-TaskRetryCount": String(task.attempts),
    "X-AppEngine-TaskExecutionCount": String(task.history?.answered ?? 0),
    "X-AppEngine-TaskETA": `${(task.eta / SECOND).toFixed(3)}000`,
  };
  // A cron job's history may be that of an earlier run.
  if (task.history !== null && task.attempts > 0) {
    const { status } = task.history.last;
    headers["X-AppEngine-TaskPreviousResponse"] = String(status);
    headers["X-AppEngine-TaskRetryReason"] = status === 0 ? "Instance Unavailable" : "App Error";
  }
  if (task.namespace !== "") headers["X-AppEngine-Current-Namespace"] = task.namespace;
  if (headerValue(request.headers, "user-agent") === undefined) headers["User-Agent"] = USER_AGENT;
  if (task.payload.length > 0 && headerValue(request.headers, "content-type") === undefined) {
    headers["Content-Type"] = "application/octet-stream";
  }
  return headers;
}
