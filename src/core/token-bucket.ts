import { SECOND } from "./time.js";

/** The tokens that a push queue had at an instant. It is stored, so that all servers draw on the same bucket. */
export interface Bucket {
  readonly tokens: number;
  readonly at: number;
}

interface Rate {
  readonly ratePerSecond: number;
  readonly bucketSize: number;
}

/** Keeps sums of fractions such as 1/60 from falling just short of a whole token. */
const ROUNDING = 1e-9;

/** A bucket from further in the future than this was left by a clock that has since stepped back. */
const CLOCK_STEP_MS = 15 * SECOND;

/** How late a timer or a sync may make the dispatcher without costing its queue any tokens. */
const FORGIVEN_LATENESS_MS = 100;

/**
 * `starved`: tasks were waiting for tokens, so each token would have been spent as it came. A small bucket holds only
 * milliseconds of a high rate, and what overflowed merely because the dispatcher was a little late is still owed.
 */
export function refill(bucket: Bucket | null, rate: Rate, now: number, starved: boolean): Bucket {
  if (bucket === null) return { tokens: rate.bucketSize, at: now };
  // A transaction that waited for the queue's lock has an earlier time than the one it waited for.
  if (now < bucket.at && bucket.at - now < CLOCK_STEP_MS) return bucket;
  const elapsedMs = Math.max(0, now - bucket.at);
  const tokens = bucket.tokens + (elapsedMs * rate.ratePerSecond) / SECOND;
  const isOwed = starved && elapsedMs - msUntilToken(bucket, rate) <= FORGIVEN_LATENESS_MS;
  return { tokens: isOwed ? tokens : Math.min(rate.bucketSize, tokens), at: now };
}

export function wholeTokens(bucket: Bucket): number {
  return Math.floor(bucket.tokens + ROUNDING);
}

export function take(bucket: Bucket, tokens: number): Bucket {
  return { tokens: Math.max(0, bucket.tokens - tokens), at: bucket.at };
}

export function msUntilToken(bucket: Bucket, { ratePerSecond }: Rate, now: number = bucket.at): number {
  const refillMs = Math.ceil(((1 - ROUNDING - bucket.tokens) * SECOND) / ratePerSecond);
  return refillMs > 0 ? bucket.at + refillMs - now : 0;
}
