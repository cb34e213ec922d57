import { SECOND } from "./time.js";

/** When a task is tried again, and when it is given up. A `null` limit is no limit. */
export interface RetrySettings {
  readonly taskRetryLimit: number | null;
  readonly taskAgeLimitSeconds: number | null;
  readonly minBackoffSeconds: number;
  readonly maxBackoffSeconds: number;
  readonly maxDoublings: number;
}

const DEFAULT_MIN_BACKOFF_SECONDS = 0.1;
const DEFAULT_MAX_BACKOFF_SECONDS = 3600;

/** Fills in the defaults. A lone backoff bound that crosses the other's default takes the other with it. */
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

/** The wait before the given retry, where the first is 1. `atLeastMs` lengthens it, up to the maximum. */
export function backoffMs(settings: RetrySettings, retry: number, atLeastMs = 0): number {
  const doublings = Math.min(retry - 1, settings.maxDoublings);
  const linearSteps = retry - doublings;
  // Zero times an overflowed power is NaN.
  const grownMs = settings.minBackoffSeconds * SECOND * 2 ** doublings * linearSteps || 0;
  return Math.round(Math.min(Math.max(grownMs, atLeastMs), settings.maxBackoffSeconds * SECOND));
}

/** Whether a task whose latest attempt failed is given up: every limit that is set must have been reached. */
export function isOutOfRetries(settings: RetrySettings, attempts: number, ageMs: number): boolean {
  const { taskRetryLimit: retries, taskAgeLimitSeconds: age } = settings;
  if (retries === null && age === null) return false;
  return (retries === null || attempts > retries) && (age === null || ageMs >= age * SECOND);
}
