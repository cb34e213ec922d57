import { bucketRate, describeRate, type FlowControl } from "./flow-control.js";
import { type Bucket, msUntilToken, msUntilTokens, refill, take, wholeTokens } from "./token-bucket.js";

// A fair queue keeps a record for each tag, and orders the tags in a rotation by the time from which each may send a
// task. A lease reads only the front of the rotation, so it never scans past the tasks that a limit holds back.

export interface Tag {
  readonly name: string;
  /** The number of live tasks, and how many of them are under lease. */
  readonly tasks: number;
  readonly leased: number;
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
  const noTasks = { tasks: 0, leased: 0, nextDue: null, holder: null, readyAt: null };
  return { name, ...noTasks, bucket: null, fullAt: 0, heldUntil: 0, time: 0, turn: 0 };
}

export function hasTasks({ tasks, nextDue, holder }: Tag): boolean {
  return tasks > 0 || nextDue !== null || holder !== null;
}

/** Returns how many more of the tag's tasks may be under lease. */
export function freeSlotsOf({ leased }: Tag, { ordered, maxConcurrentPerTag }: FlowControl): number {
  return Math.max(0, (ordered ? 1 : (maxConcurrentPerTag ?? Infinity)) - leased);
}

/** Returns how many of the tag's tasks may go out now. */
export function allowanceOf(tag: Tag, settings: FlowControl, now: number): number {
  if (tag.heldUntil > now) return 0;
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
  const rate = bucketRate(settings.ratePerTagPerSecond as number);
  if (bucket.tokens >= rate.bucketSize) return { ...tag, bucket: null, fullAt: tag.heldUntil };
  return { ...tag, bucket, fullAt: Math.max(tag.heldUntil, bucket.at + msUntilTokens(bucket, rate, rate.bucketSize)) };
}

/** Returns the time from which the tag may send its next task, which is `now` at the earliest. */
export function readyTime(tag: Tag, settings: FlowControl, now: number): number | null {
  const due = tag.holder?.due ?? tag.nextDue;
  if (due === null || freeSlotsOf(tag, settings) === 0) return null;
  return Math.max(
    due <= dueBy(tag, settings, now) ? now : due,
    now + msUntilTagToken(tag, settings, now),
    tag.heldUntil,
  );
}

/** Names the setting that holds the tag's waiting tasks, in words for a person. Returns `undefined` if none does. */
export function limitOnTag(tag: Tag, settings: FlowControl, now: number): string | undefined {
  const { ordered, maxConcurrentPerTag, ratePerTagPerSecond } = settings;
  if (tag.heldUntil > now) {
    return `a handler's Retry-After holds the tag until ${new Date(tag.heldUntil).toISOString()}`;
  }
  if (ordered && tag.leased > 0) return "the queue is ordered, and a task of this tag is still running";
  if (ordered && (tag.holder?.due ?? now) > now) return "the queue is ordered, and a task of this tag awaits its retry";
  if (freeSlotsOf(tag, settings) === 0) return `the tag has its max_concurrent_per_tag (${maxConcurrentPerTag}) out`;
  if (ratePerTagPerSecond === null || msUntilTagToken(tag, settings, now) === 0) return undefined;
  return `the tag has used up its rate_per_tag (${describeRate(ratePerTagPerSecond)})`;
}

function bucketAt({ bucket }: Tag, { ratePerTagPerSecond: rate }: FlowControl, now: number): Bucket | null {
  return rate === null ? null : refill(bucket, bucketRate(rate), now, false);
}

function msUntilTagToken(tag: Tag, settings: FlowControl, now: number): number {
  const bucket = bucketAt(tag, settings, now);
  return bucket === null ? 0 : msUntilToken(bucket, bucketRate(settings.ratePerTagPerSecond as number), now);
}
