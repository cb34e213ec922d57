import type { Rate } from "./token-bucket.js";

/** Limits on which of a queue's tasks go out. A limit of `null` is no limit. */
export interface FlowControl {
  readonly leaseRatePerSecond: number | null;
  readonly maxLeasedTasks: number | null;
  /** True if tags take turns. Each of the settings below implies it. */
  readonly fair: boolean;
  readonly maxConcurrentPerTag: number | null;
  readonly ratePerTagPerSecond: number | null;
  readonly ordered: boolean;
  /** The quotas on a tag's live tasks. Each is absent if there is none. */
  readonly maxTasksPerTag?: number;
  readonly storageLimitBytesPerTag?: number;
}

/** Fills in the defaults. Returns `undefined` if the settings control nothing. */
export function flowControl(given: Partial<FlowControl> = {}): FlowControl | undefined {
  const { leaseRatePerSecond = null, maxLeasedTasks = null } = given;
  const { maxConcurrentPerTag = null, ratePerTagPerSecond = null, ordered = false } = given;
  const { maxTasksPerTag, storageLimitBytesPerTag } = given;
  const quotas = {
    ...(maxTasksPerTag && { maxTasksPerTag }),
    ...(storageLimitBytesPerTag && { storageLimitBytesPerTag }),
  };
  const limitsTags = maxConcurrentPerTag !== null || ratePerTagPerSecond !== null || hasTagQuota(quotas);
  const fair = given.fair === true || ordered || limitsTags;
  if (!fair && leaseRatePerSecond === null && maxLeasedTasks === null) return undefined;
  return { leaseRatePerSecond, maxLeasedTasks, fair, maxConcurrentPerTag, ratePerTagPerSecond, ordered, ...quotas };
}

export function hasTagQuota(settings: Partial<FlowControl> | undefined): boolean {
  return (settings?.maxTasksPerTag ?? settings?.storageLimitBytesPerTag) !== undefined;
}

/** Returns the settings that a push queue can have. Its own rate and concurrency take the place of the others. */
export function withoutPullLimits(settings: FlowControl | undefined): FlowControl | undefined {
  return flowControl({ ...settings, leaseRatePerSecond: null, maxLeasedTasks: null });
}

/** The bucket of a flow control rate holds one second's worth of tokens, and at least one. */
export function bucketRate(ratePerSecond: number): Rate {
  return { ratePerSecond, bucketSize: Math.max(1, ratePerSecond) };
}

/** Returns a rate as a queue file has it, in the shortest unit that makes it at least 1. */
export function describeRate(perSecond: number): string {
  const units = Object.entries({ s: 1, m: 60, h: 3600 });
  const [unit, seconds] = units.find(([, length]) => perSecond === 0 || perSecond * length >= 1) ?? ["d", 86_400];
  return `${Number((perSecond * seconds).toPrecision(6))}/${unit}`;
}

export const PRIORITY = { lowest: -9, highest: 9 } as const;

/** The priorities of a queue that has never been given another. */
export const DEFAULT_PRIORITIES: readonly number[] = [0];

/** Returns a list of priorities with one more in it. Such a list is always in descending order. */
export function withPriority(priorities: readonly number[], priority: number): readonly number[] {
  return priorities.includes(priority) ? priorities : [...priorities, priority].sort((a, b) => b - a);
}
