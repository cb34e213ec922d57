import { DAY, SECOND } from "../time.js";

/** The tokens that a queue or a tag had at an instant. It is stored, so that all servers share the same bucket. */
export interface Bucket {
  readonly tokens: number;
  readonly at: number;
}

export interface Rate {
  readonly ratePerSecond: number;
  readonly bucketSize: number;
}

/** Keeps sums of fractions such as 1/60 from falling just short of a whole token. */
const ROUNDING = 1e-9;

/** If a bucket's time is at least this far in the future, the clock is assumed to have jumped back since. */
const CLOCK_STEP_MS = 15 * SECOND;

/**
 * No wait for tokens is taken to be longer than this, so that even the slowest rate gives a time that can be stored.
 */
const LONGEST_WAIT_MS = 100 * 365 * DAY;

/** How late the dispatcher may be, because of a slow timer or disk sync, without its queue losing any tokens. */
export const TOLERATED_LATENESS_MS = 100;

/**
 * Returns the bucket with the tokens that it has gained by `now`.
 *
 * `isRateLimited` means that tasks were waiting for tokens, so a dispatcher that was on time would have spent each
 * token at once. In that case, if the dispatcher is only a little late, the bucket keeps the tokens above its size.
 * Otherwise a queue could not reach a high rate with a small bucket, which fills up within milliseconds.
 */
export function refill(bucket: Bucket | null, rate: Rate, now: number, isRateLimited: boolean): Bucket {
  if (bucket === null) return { tokens: rate.bucketSize, at: now };
  // `now` can be a little before `bucket.at`, if this transaction waited for the queue's lock while a later one held
  // it.
  if (now < bucket.at && bucket.at - now < CLOCK_STEP_MS) return bucket;
  const elapsedMs = Math.max(0, now - bucket.at);
  const tokens = bucket.tokens + (elapsedMs * rate.ratePerSecond) / SECOND;
  const keepsOverflow = isRateLimited && elapsedMs - msUntilToken(bucket, rate) <= TOLERATED_LATENESS_MS;
  return { tokens: keepsOverflow ? tokens : Math.min(rate.bucketSize, tokens), at: now };
}

export function wholeTokens(bucket: Bucket): number {
  return Math.floor(bucket.tokens + ROUNDING);
}

export function take(bucket: Bucket, tokens: number): Bucket {
  return { tokens: Math.max(0, bucket.tokens - tokens), at: bucket.at };
}

export function msUntilToken(bucket: Bucket, rate: Rate, now: number = bucket.at): number {
  const refillMs = msUntilTokens(bucket, rate, 1);
  return refillMs > 0 ? bucket.at + refillMs - now : 0;
}

/** Returns how long after its own time the bucket will hold this many tokens. */
export function msUntilTokens(bucket: Bucket, { ratePerSecond }: Rate, tokens: number): number {
  return Math.min(Math.ceil(((tokens - ROUNDING - bucket.tokens) * SECOND) / ratePerSecond), LONGEST_WAIT_MS);
}
