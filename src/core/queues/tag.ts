import { PARKED } from "../tasks/task.js";
import { bucketRate, describeRate, type FlowControl } from "./flow-control.js";
import { type Bucket, msUntilToken, msUntilTokens, refill, take, wholeTokens } from "./token-bucket.js";

// A fair queue keeps a record for each tag, and orders the tags in a rotation by the time from which each may send a
// task. A lease reads only the front of the rotation, so it never scans past the tasks that a limit holds back.

/** The settings that one tag has of its own. Each limit takes the place of the queue's. */
export interface TagSettings {
  readonly paused?: true;
  readonly maxConcurrent?: number;
  readonly ratePerSecond?: number;
  readonly maxTasks?: number;
  readonly storageLimitBytes?: number;
}

export interface Tag {
  readonly name: string;
  /** It is `null` if the tag has none. Otherwise the record is kept, even if the tag has no tasks. */
  readonly own: TagSettings | null;
  /** The number of tasks that are waiting or leased, and how many of them are under lease. */
  readonly tasks: number;
  readonly leased: number;
  readonly blocked: number;
  /** The size of the live tasks, with the blocked ones. */
  readonly bytes: number;
  /** The earliest `due` of the waiting tasks. */
  readonly nextDue: number | null;
  /** On an ordered queue, the task that has gone out and has not yet ended. No other may pass it. */
  readonly holder: Holder | null;
  /** It is `null` while the bucket is full. */
  readonly bucket: Bucket | null;
  /** When the bucket will be full, and any hold over. Until then the record is kept, even if the tag has no tasks. */
  readonly fullAt: number;
  /** Until this time the tag sends nothing, because a push handler has asked for that with `Retry-After`. */
  readonly heldUntil: number;
  /**
   * The latest time at which the tag changed. It never goes back, so an ordered queue uses it in place of a clock that
   * has stepped back.
   */
  readonly time: number;
  /** The tag's place in the rotation. It is `null` if the tag has no waiting task, or must wait for a lease to end. */
  readonly readyAt: number | null;
  /** Orders the tags that have the same `readyAt`. */
  readonly turn: number;
}

export interface Holder {
  readonly id: number;
  readonly due: number;
}

export function emptyTag(name: string): Tag {
  const noTasks = { tasks: 0, leased: 0, blocked: 0, bytes: 0, nextDue: null, holder: null, readyAt: null };
  return { name, own: null, ...noTasks, bucket: null, fullAt: 0, heldUntil: 0, time: 0, turn: 0 };
}

export function hasTasks({ tasks, blocked, nextDue, holder }: Tag): boolean {
  return tasks + blocked > 0 || nextDue !== null || holder !== null;
}

/** Returns the quotas that apply to a tag's live tasks. */
export function quotasOf({ own }: Tag, settings: FlowControl): Pick<TagSettings, "maxTasks" | "storageLimitBytes"> {
  return {
    maxTasks: own?.maxTasks ?? settings.maxTasksPerTag,
    storageLimitBytes: own?.storageLimitBytes ?? settings.storageLimitBytesPerTag,
  };
}

/** Returns how many more of the tag's tasks may be under lease. */
export function freeSlotsOf({ leased, own }: Tag, { ordered, maxConcurrentPerTag }: FlowControl): number {
  return Math.max(0, (ordered ? 1 : (own?.maxConcurrent ?? maxConcurrentPerTag ?? Infinity)) - leased);
}

/** Returns how many of the tag's tasks may go out now. */
export function allowanceOf(tag: Tag, settings: FlowControl, now: number): number {
  if (tag.own?.paused || tag.heldUntil > now) return 0;
  const bucket = bucketAt(tag, settings, now);
  return Math.min(freeSlotsOf(tag, settings), bucket === null ? Infinity : wholeTokens(bucket));
}

/** Returns the latest `due` at which the tag's next task counts as due. */
export function dueBy(tag: Tag, { ordered }: FlowControl, now: number): number {
  return ordered && tag.holder === null ? Math.max(now, tag.time) : now;
}

/** Returns the tag with its bucket brought up to `now`, less the tokens for tasks that have gone out. */
export function withTokensSpent(tag: Tag, settings: FlowControl, now: number, tokens: number): Tag {
  const filled = bucketAt(tag, settings, now);
  if (filled === null) return { ...tag, bucket: null, fullAt: tag.heldUntil };
  const bucket = take(filled, tokens);
  const rate = bucketRate(rateOf(tag, settings) as number);
  if (bucket.tokens >= rate.bucketSize) return { ...tag, bucket: null, fullAt: tag.heldUntil };
  return { ...tag, bucket, fullAt: Math.max(tag.heldUntil, bucket.at + msUntilTokens(bucket, rate, rate.bucketSize)) };
}

/** Returns the time from which the tag may send its next task, which is `now` at the earliest. */
export function readyTime(tag: Tag, settings: FlowControl, now: number): number | null {
  const due = tag.holder?.due ?? tag.nextDue;
  if (due === null || tag.own?.paused || freeSlotsOf(tag, settings) === 0) return null;
  return Math.max(
    due <= dueBy(tag, settings, now) ? now : due,
    now + msUntilTagToken(tag, settings, now),
    tag.heldUntil,
  );
}

/** Names the setting that holds the tag's waiting tasks, in words for a person. Returns `undefined` if none does. */
export function limitOnTag(tag: Tag, settings: FlowControl, now: number): string | undefined {
  const { ordered, maxConcurrentPerTag } = settings;
  const { paused, maxConcurrent, ratePerSecond } = tag.own ?? {};
  if (paused) return "the tag is paused";
  if (tag.heldUntil > now) {
    return `a handler's Retry-After holds the tag until ${new Date(tag.heldUntil).toISOString()}`;
  }
  if (ordered && tag.leased > 0) return "the queue is ordered, and a task of this tag is still running";
  const { due = now } = tag.holder ?? {};
  if (ordered && due > now && due < PARKED) return "the queue is ordered, and a task of this tag awaits its retry";
  if (freeSlotsOf(tag, settings) === 0) {
    if (maxConcurrent) return `the tag has its own max_concurrent (${maxConcurrent}) out`;
    return `the tag has its max_concurrent_per_tag (${maxConcurrentPerTag}) out`;
  }
  if (msUntilTagToken(tag, settings, now) === 0) return undefined;
  const rate = describeRate(rateOf(tag, settings) as number);
  return `the tag has used up its ${ratePerSecond ? "own rate_per_second" : "rate_per_tag"} (${rate})`;
}

function rateOf({ own }: Tag, settings: FlowControl): number | null {
  return own?.ratePerSecond ?? settings.ratePerTagPerSecond;
}

function bucketAt(tag: Tag, settings: FlowControl, now: number): Bucket | null {
  const rate = rateOf(tag, settings);
  return rate === null ? null : refill(tag.bucket, bucketRate(rate), now, false);
}

function msUntilTagToken(tag: Tag, settings: FlowControl, now: number): number {
  const bucket = bucketAt(tag, settings, now);
  return bucket === null ? 0 : msUntilToken(bucket, bucketRate(rateOf(tag, settings) as number), now);
}
