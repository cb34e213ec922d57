import { type Duration, type Timestamp, timestampMs } from "@bufbuild/protobuf/wkt";
import { type Queue, QueueMode, QueueState } from "../../gen/leasehold/v1/queue_service_pb.js";
import { type RetryParameters, type Task, TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { type Condition, mostlyFails, queueCondition } from "../core/queues/queue-condition.js";
import { type Timing, timingOf } from "../core/tasks/timing.js";
import { counted, printable } from "../core/text.js";
import { DAY, HOUR, MINUTE, SECOND } from "../core/time.js";

const STOPPED_STATES: Partial<Record<QueueState, "paused" | "disabled">> = {
  [QueueState.PAUSED]: "paused",
  [QueueState.DISABLED]: "disabled",
};
const TIME_UNITS = [
  [DAY, "d"],
  [HOUR, "h"],
  [MINUTE, "min"],
] as const;

/** Like `printable`, but keeps line breaks and tabs. */
export function printableLines(text: string): string {
  return text.replace(/[^\r\n\t]+/g, printable);
}

/** Formats a duration, rounded down to the largest unit that fits. */
export function roughDuration(ms: number): string {
  const [unit, name] = TIME_UNITS.find(([length]) => ms >= length) ?? [SECOND, "s"];
  return `${Math.floor(ms / unit)} ${name}`;
}

export function fromNow(time: Timestamp): string {
  const ahead = timestampMs(time) - Date.now();
  if (Math.abs(ahead) < SECOND) return "now";
  return ahead > 0 ? `in ${roughDuration(ahead)}` : `${roughDuration(-ahead)} ago`;
}

/** Formats a duration without rounding, because a setting must be shown exactly. */
export function duration({ seconds, nanos }: Duration): string {
  const ms = Number(seconds) * SECOND + nanos / 1e6;
  const [unit, name] = TIME_UNITS.find(([length]) => ms > 0 && ms % length === 0) ?? [SECOND, "s"];
  return `${ms / unit} ${name}`;
}

export function taskTiming({ state, created, spec, started, lastAttempt, finishedAt }: Task): Timing {
  const ms = (time: Timestamp | undefined): number | undefined => time && timestampMs(time);
  return timingOf(TaskState[state].toLowerCase(), {
    created: ms(created),
    eta: ms(spec?.eta),
    started: ms(started),
    lastFailure: ms(lastAttempt?.ended),
    finished: ms(finishedAt),
  });
}

/** Says how long finished tasks are kept, for a `keep` or a `keep_finished`. */
export function keeping(keep: Duration | undefined): string {
  return keep?.seconds || keep?.nanos ? `kept for ${duration(keep)}` : "not kept";
}

export function isPush(queue: Queue): boolean {
  return queue.mode !== QueueMode.PULL;
}

export function conditionOf(queue: Queue): Condition {
  return queueCondition(
    STOPPED_STATES[queue.state] ?? "running",
    isPush(queue) ? (queue.ratePerSecond ?? 0) : undefined,
    queue.stats,
  );
}

export function isFailing(queue: Queue): boolean {
  const condition = conditionOf(queue);
  return condition === "backing off" && queue.stats ? mostlyFails(queue.stats) : condition === "failing";
}

export function retries(retry: RetryParameters | undefined): string {
  const { taskRetryLimit, taskAgeLimit, minBackoffSeconds, maxBackoffSeconds, maxDoublings } = retry ?? {};
  const limits = [
    taskRetryLimit !== undefined && `limit ${taskRetryLimit}`,
    taskAgeLimit && `age limit ${duration(taskAgeLimit)}`,
  ].filter(Boolean);
  const backoff = [
    minBackoffSeconds !== undefined && `first wait ${minBackoffSeconds} s`,
    maxBackoffSeconds !== undefined && `longest wait ${maxBackoffSeconds} s`,
    maxDoublings !== undefined && counted(maxDoublings, "doubling"),
  ].filter(Boolean);
  return [limits.join(", ") || "no limit", ...backoff].join(", ");
}
