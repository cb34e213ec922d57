import { withoutQuery } from "../core/push/http-target.js";
import { DOT_SEGMENT_RULE, hasDotSegment } from "../core/push/url-guard.js";
import { type Queue, stateOfQueue } from "../core/queues/queue.js";
import { ON_SCHEDULE } from "../core/queues/queue-condition.js";
import type { AnyTask } from "../core/tasks/ending.js";
import { isHeldForFinish, type TaskSummary, urlOfRequest } from "../core/tasks/task.js";
import { quote } from "../core/text.js";
import type { Context } from "../engine/context.js";
import type { TaskReport } from "../engine/tasks/inspect.js";
import type { Router } from "./routing.js";

/**
 * Returns why a push task cannot be sent, or `undefined` if nothing prevents it. A pull task has no request,
 * so it is never blocked.
 *
 * Most tasks name a target, and the router finds the target's address. Such a task is blocked if the operator gave
 * its target no address. A task with an `origin` names a full URL instead, and is blocked if that URL is not allowed.
 * Either kind is blocked if its URL has a dot segment, or if it leads to a service that its sender may not reach.
 *
 * If `task` is left out, the result is a reason that blocks all of the queue's tasks that name a target.
 */
export function whyBlocked(context: Context, router: Router, queue: Queue, task?: TaskSummary): string | undefined {
  const { sendRights, urlGuard } = context;
  const request = task?.request ? sendRights.sentRequest(queue, task.request) : undefined;
  if (request !== undefined) {
    // The URL is checked again, because its task may have been stored by an older server, or under other settings.
    const url = urlOfRequest(request);
    const fault = hasDotSegment(request.url)
      ? DOT_SEGMENT_RULE
      : request.origin && urlGuard.blockedReason(new URL(url));
    if (fault) return `url ${quote(withoutQuery(url))} ${fault}`;
    const refusal = sendRights.refusal(queue, request, router);
    if (refusal !== undefined) return refusal;
  }
  return queue.settings.mode === "push" ? router.blockedReason(queue, request) : undefined;
}

/** Explains why a workflow's task is blocked or was skipped. Returns "" for any other task. */
export function whyNotReleased(task: AnyTask): string {
  if (task.stage === "skipped") return task.resultError ?? "";
  if (task.stage !== "blocked") return "";
  return isHeldForFinish(task) ? "it waits for its workflow to finish" : "it waits for the tasks that it comes after";
}

/** Explains, in words for a person, why a waiting task is not being delivered. Returns "" if nothing prevents it. */
export function waitingReason({ queue, task, now, limit }: TaskReport, blockedReason: string | undefined): string {
  if (task.stage !== "waiting") return whyNotReleased(task);
  const state = stateOfQueue(queue);
  if (state === "disabled") return "the queue is disabled: the queue file no longer lists it";
  if (state === "paused") return "the queue is paused";
  if (blockedReason !== undefined) return blockedReason;
  const { mode, ratePerSecond, maxConcurrentRequests } = queue.settings;
  if (mode === "push" && ratePerSecond === 0) return "the queue's rate is 0";
  if (task.eta > now) return task.attempts > 0 ? "it is backing off after a failed attempt" : "its ETA has not come";
  if (limit !== undefined) return limit;
  if (mode === "push" && queue.counts.leased >= maxConcurrentRequests) {
    return `the queue has its max_concurrent_requests (${maxConcurrentRequests}) in flight`;
  }
  return "";
}

/** Like `waitingReason`, for the task that represents a cron job. */
export function jobWaitingReason(report: TaskReport, blockedReason: string | undefined): string {
  const { task, now } = report;
  const isEarly = task.stage === "waiting" && task.attempts === 0 && task.eta > now;
  return isEarly ? (blockedReason ?? ON_SCHEDULE) : waitingReason(report, blockedReason);
}
