import { withoutQuery } from "../core/push/http-target.js";
import { DOT_SEGMENT_RULE, hasDotSegment } from "../core/push/url-guard.js";
import { type Queue, stateOfQueue } from "../core/queues/queue.js";
import { ON_SCHEDULE } from "../core/queues/queue-condition.js";
import type { AnyTask } from "../core/tasks/ending.js";
import { isHeldForFinish, isParked, type TaskSummary, urlOfRequest } from "../core/tasks/task.js";
import { quote } from "../core/text.js";
import type { Context } from "../engine/context.js";
import { limitOnQueue } from "../engine/flow/holding-limits.js";
import type { QueueReport, TaskReport } from "../engine/tasks/inspect.js";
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

/** What only the dispatcher knows of why push tasks wait. */
export interface DispatcherView {
  blockedReason(queue: Queue, task?: TaskSummary): string | undefined;
  originOf(queue: Queue, task: TaskSummary): string;
  isOverBudget(queue: string): boolean;
}

/** Explains, in words for a person, why a waiting task is not being delivered. Returns "" if nothing prevents it. */
export function waitingReason(report: TaskReport, dispatcher: DispatcherView): string {
  const early = report.task.attempts > 0 ? "it is backing off after a failed attempt" : "its ETA has not come";
  return reasonOfTask(report, dispatcher, early);
}

/** A tag waits for the same reason as its `next` task. */
export function tagWaitingReason(next: TaskReport | undefined, dispatcher: DispatcherView): string {
  if (next === undefined) return "";
  const early = next.task.attempts > 0 ? "is backing off after a failed attempt" : "waits for its ETA";
  return reasonOfTask(next, dispatcher, next.limit ?? `its next task ${early}`);
}

/** Like `waitingReason`, for the task that represents a cron job. */
export function jobWaitingReason(report: TaskReport, dispatcher: DispatcherView): string {
  return report.task.attempts > 0 ? waitingReason(report, dispatcher) : reasonOfTask(report, dispatcher, ON_SCHEDULE);
}

/** Explains what holds back a queue as a whole. Returns "" if nothing does. */
export function queueWaitingReason({ queue, now, oldestEta, backoff }: QueueReport): string {
  const others = (queue.backoffs?.origins ?? 1) - 1;
  const from = backoff && `${backoff.origin} (${backoff.cause})${others > 0 ? ` and ${others} more` : ""}`;
  const limit = oldestEta !== null && oldestEta <= now ? limitOnQueue(queue, now) : undefined;
  return whyStopped(queue) ?? (from && backingOffFrom(from)) ?? limit ?? "";
}

/** This is the one rule for every wait, with the most lasting causes first. `early` is for a time that has not come. */
function reasonOfTask({ queue, task, now, limit }: TaskReport, dispatcher: DispatcherView, early: string): string {
  if (task.stage !== "waiting") return whyNotReleased(task);
  return (
    whyStopped(queue, dispatcher.blockedReason(queue, task)) ??
    (task.eta > now ? early : limit) ??
    (isParked(task) ? backingOffFrom(dispatcher.originOf(queue, task)) : limitOnQueue(queue, now)) ??
    (dispatcher.isOverBudget(queue.name) ? "the server has as many push requests in flight as it has room for" : "")
  );
}

/** Returns a reason that lasts until an operator acts. */
function whyStopped(queue: Queue, blockedReason?: string): string | undefined {
  const state = stateOfQueue(queue);
  if (state === "disabled") return "the queue is disabled: the queue file no longer lists it";
  if (state === "paused") return "the queue is paused";
  const { mode, ratePerSecond } = queue.settings;
  return blockedReason ?? (mode === "push" && ratePerSecond === 0 ? "the queue's rate is 0" : undefined);
}

function backingOffFrom(origins: string): string {
  return `the queue is backing off from ${origins}`;
}
