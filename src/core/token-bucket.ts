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

export function refill(bucket: Bucket | null, { ratePerSecond, bucketSize }: Rate, now: number): Bucket {
  if (bucket === null) return { tokens: bucketSize, at: now };
  const gained = (Math.max(0, now - bucket.at) * ratePerSecond) / SECOND;
  return { tokens: Math.min(bucketSize, bucket.tokens + gained), at: now };
}

export function wholeTokens(bucket: Bucket): number {
  return Math.floor(bucket.tokens + ROUNDING);
}

export function take(bucket: Bucket, tokens: number): Bucket {
  return { tokens: Math.max(0, bucket.tokens - tokens), at: bucket.at };
}

export function msUntilToken(bucket: Bucket, { ratePerSecond }: Rate): number {
  return Math.max(0, Math.ceil(((1 - ROUNDING - bucket.tokens) * SECOND) / ratePerSecond));
}
