import { type Reason, ServiceError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { parseTarget, TARGET_RULE } from "../push/target.js";
import { quote } from "../text.js";
import { describeDuration, SECOND } from "../time.js";
import type { RetrySettings } from "./retry.js";

export function invalidRequest(detail: string): ServiceError {
  return new ServiceError("INVALID_REQUEST", detail);
}

export function checkBatchSize(field: string, size: number): void {
  if (size > LIMITS.batchItems) {
    throw new ServiceError("TOO_MANY_TASKS", `${field} comes to ${size} tasks; the limit is ${LIMITS.batchItems}`);
  }
}

export function checkDuration(field: string, ms: number, limitMs: number): void {
  if (!(ms >= 0 && ms <= limitMs)) throw invalidRequest(`${field} must be between 0 and ${describeDuration(limitMs)}`);
}

export function checkPositiveDuration(field: string, ms: number, limitMs: number): void {
  if (!(ms > 0 && ms <= limitMs))
    throw invalidRequest(`${field} must be above 0 and at most ${describeDuration(limitMs)}`);
}

export function checkAtLeast(field: string, value: number, least: number): void {
  if (!(value >= least && Number.isFinite(value))) throw invalidRequest(`${field} is ${value}; the least is ${least}`);
}

export function checkText(field: string, text: string, limit: number, reason: Reason = "INVALID_REQUEST"): void {
  const bytes = Buffer.byteLength(text);
  if (bytes > limit) throw new ServiceError(reason, `${field} is ${bytes} bytes; the limit is ${limit}`);
  // PostgreSQL cannot store a NUL in text. It is refused for every store, so that all stores accept the same tasks.
  if (text.includes("\0")) throw new ServiceError(reason, `${field} must not contain a NUL character`);
}

export function checkTag(tag: string): void {
  checkText("tag", tag, LIMITS.tagBytes, "INVALID_TAG");
}

export function checkedTarget(field: string, text: string): string {
  const target = parseTarget(text);
  if (target === undefined) throw invalidRequest(`${field} ${quote(text)} must be ${TARGET_RULE}`);
  return target;
}

export function checkRetry(retry: RetrySettings): void {
  checkAtLeast("retry.task_retry_limit", retry.taskRetryLimit ?? 0, 0);
  checkDuration("retry.task_age_limit", (retry.taskAgeLimitSeconds ?? 0) * SECOND, LIMITS.ageLimitMs);
  checkAtLeast("retry.max_doublings", retry.maxDoublings, 0);
  checkDuration("retry.min_backoff_seconds", retry.minBackoffSeconds * SECOND, LIMITS.backoffMs);
  checkDuration("retry.max_backoff_seconds", retry.maxBackoffSeconds * SECOND, LIMITS.backoffMs);
  if (retry.minBackoffSeconds > retry.maxBackoffSeconds) {
    throw invalidRequest("retry.min_backoff_seconds must not be above retry.max_backoff_seconds");
  }
}

/** Returns the name of the retry parameter that only push queues use, if it is given. */
export function pushOnlyRetryField(retry: Partial<RetrySettings> | undefined): string | undefined {
  return retry?.taskAgeLimitSeconds === undefined ? undefined : "retry.task_age_limit";
}
