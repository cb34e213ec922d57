import type { Duration } from "@bufbuild/protobuf/wkt";
import type { RetryConfig } from "../../../gen-google/google/cloud/tasks/v2/queue_pb.js";
import { LIMITS } from "../../core/limits.js";
import { checkDuration, checkRetry, invalidRequest } from "../../core/tasks/checks.js";
import { type RetrySettings, retrySettings } from "../../core/tasks/retry.js";
import { SECOND } from "../../core/time.js";
import type { WireTime } from "../time.js";
import { type Field, givenNumber, type Mask } from "./mask.js";

// This file converts the RetryConfig of a queue or a task, in both directions.

export const UNLIMITED = -1;

const DEFAULT_ATTEMPTS = 100;
const MAX_INT32 = 2 ** 31 - 1;
const NANOS_PER_SECOND = 1e9;

/** The fields of a RetryConfig that all API versions share. */
export type GivenRetry = Pick<RetryConfig, "maxRetryDuration" | "minBackoff" | "maxBackoff" | "maxDoublings">;

export interface RetryView {
  readonly maxAttempts: number;
  readonly maxRetryDuration?: WireTime;
  readonly minBackoff?: WireTime;
  readonly maxBackoff?: WireTime;
  readonly maxDoublings?: number;
}

export const DEFAULT_RETRY: RetrySettings = retrySettings({ taskRetryLimit: DEFAULT_ATTEMPTS - 1 });

/** Changes the retry limit. Cloud Tasks counts the first attempt in its limit, and Leasehold does not. */
export function revisedAttempts(before: RetrySettings, given: Field<number>, mask: Mask): RetrySettings {
  const attempts = givenNumber(given, mask, [UNLIMITED, MAX_INT32]);
  if (attempts === undefined) return before;
  return { ...before, taskRetryLimit: attempts === UNLIMITED ? null : (attempts || DEFAULT_ATTEMPTS) - 1 };
}

/** Changes the backoff and the age limit. A value of 0 means the default. */
export function revisedBackoff(before: RetrySettings, given: GivenRetry | undefined, mask: Mask): RetrySettings {
  function seconds(name: string, value: Duration | undefined, was: number, limitMs: number): number | undefined {
    const path = `retry_config.${name}`;
    const wanted = value && Number(value.seconds) + value.nanos / NANOS_PER_SECOND;
    if (!mask.covers(path) || wanted === was) return was;
    checkDuration(path, (wanted ?? 0) * SECOND, limitMs);
    return wanted || undefined;
  }
  const age = seconds(
    "max_retry_duration",
    given?.maxRetryDuration,
    before.taskAgeLimitSeconds ?? 0,
    LIMITS.ageLimitMs,
  );
  const retry = retrySettings({
    taskRetryLimit: before.taskRetryLimit,
    taskAgeLimitSeconds: age || null,
    minBackoffSeconds: seconds("min_backoff", given?.minBackoff, before.minBackoffSeconds, LIMITS.backoffMs),
    maxBackoffSeconds: seconds("max_backoff", given?.maxBackoff, before.maxBackoffSeconds, LIMITS.backoffMs),
    maxDoublings: revisedDoublings(before.maxDoublings, given?.maxDoublings, mask),
  });
  if (retry.minBackoffSeconds > retry.maxBackoffSeconds) {
    throw invalidRequest("retry_config.min_backoff must not be above retry_config.max_backoff");
  }
  checkRetry(retry);
  return retry;
}

function revisedDoublings(before: number, given: number | undefined, mask: Mask): number | undefined {
  const path = "retry_config.max_doublings";
  const doublings = givenNumber([path, given], mask, [0, MAX_INT32], before);
  if (doublings === undefined) return before;
  // On the wire, 0 looks the same as an unset field. So 0 means the default unless the mask lists this exact field.
  return doublings === 0 && !mask.names(path) ? undefined : doublings;
}

export function retryView(retry: RetrySettings): RetryView {
  return {
    maxAttempts: retry.taskRetryLimit === null ? UNLIMITED : Math.min(retry.taskRetryLimit + 1, MAX_INT32),
    maxRetryDuration: duration(retry.taskAgeLimitSeconds),
    minBackoff: duration(retry.minBackoffSeconds),
    maxBackoff: duration(retry.maxBackoffSeconds),
    maxDoublings: retry.maxDoublings,
  };
}

function duration(seconds: number | null): WireTime | undefined {
  if (seconds === null) return undefined;
  const nanos = Math.min(Math.round((seconds % 1) * NANOS_PER_SECOND), NANOS_PER_SECOND - 1);
  return { seconds: BigInt(Math.floor(seconds)), nanos };
}
