import { SECOND } from "../time.js";

/** The settings that decide when a task is retried and when it fails for good. A limit of `null` means no limit. */
export interface RetrySettings {
  readonly taskRetryLimit: number | null;
  readonly taskAgeLimitSeconds: number | null;
  readonly minBackoffSeconds: number;
  readonly maxBackoffSeconds: number;
  readonly maxDoublings: number;
}

const BACKOFF_FIELDS = ["minBackoffSeconds", "maxBackoffSeconds", "maxDoublings"] as const;

const DEFAULT_MIN_BACKOFF_SECONDS = 0.1;
const DEFAULT_MAX_BACKOFF_SECONDS = 3600;

/**
 * Fills in the defaults. If only one backoff bound is given, the default of the other is adjusted when necessary, so
 * that the minimum is never above the maximum.
 */
export function retrySettings(given: Partial<RetrySettings> = {}): RetrySettings {
  const { minBackoffSeconds: min, maxBackoffSeconds: max } = given;
  return {
    taskRetryLimit: given.taskRetryLimit ?? null,
    taskAgeLimitSeconds: given.taskAgeLimitSeconds ?? null,
    minBackoffSeconds: min ?? Math.min(DEFAULT_MIN_BACKOFF_SECONDS, max ?? Infinity),
    maxBackoffSeconds: max ?? Math.max(DEFAULT_MAX_BACKOFF_SECONDS, min ?? 0),
    maxDoublings: given.maxDoublings ?? 16,
  };
}

/** Returns the backoff settings that differ from the defaults. A pull queue or task reports only those. */
export function changedBackoff(retry: RetrySettings): Partial<Record<(typeof BACKOFF_FIELDS)[number], number>> {
  const defaults = retrySettings();
  const changed = BACKOFF_FIELDS.filter((field) => retry[field] !== defaults[field]);
  return Object.fromEntries(changed.map((field) => [field, retry[field]]));
}

/**
 * Returns the delay before a retry, where the first retry is number 1. The delay is at least `atLeastMs`, but never
 * more than the maximum backoff.
 */
export function backoffMs(settings: RetrySettings, retry: number, atLeastMs = 0): number {
  const doublings = Math.min(retry - 1, settings.maxDoublings);
  const linearSteps = retry - doublings;
  // `|| 0` handles a minimum backoff of 0 with a power that overflows, because 0 times Infinity is NaN.
  const grownMs = settings.minBackoffSeconds * SECOND * 2 ** doublings * linearSteps || 0;
  return withinMaxBackoff(settings, Math.max(grownMs, atLeastMs));
}

export function withinMaxBackoff({ maxBackoffSeconds }: RetrySettings, waitMs: number): number {
  return Math.round(Math.min(waitMs, maxBackoffSeconds * SECOND));
}

/** Returns whether a task fails for good after a failed attempt. For that, every limit that is set must be reached. */
export function isOutOfRetries(settings: RetrySettings, attempts: number, ageMs: number): boolean {
  const { taskRetryLimit: retries, taskAgeLimitSeconds: age } = settings;
  if (retries === null && age === null) return false;
  return (retries === null || attempts > retries) && (age === null || ageMs >= age * SECOND);
}
