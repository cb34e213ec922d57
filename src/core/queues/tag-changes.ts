import { isLive, isPostponed, isQueued, NO_TOKEN, type TaskHead } from "../tasks/task.js";
import type { FlowControl } from "./flow-control.js";
import { BACKFILL_STAGES, type PendingTagBackfill } from "./queue.js";
import type { Holder, Tag } from "./tag.js";

// These functions give a tag's record after a change to one of its tasks.

export interface TaskChange {
  /** It is `undefined` if the task is new to the tag's record. */
  readonly before: TaskHead | undefined;
  /** It is `undefined` if the task has been removed. */
  readonly after: TaskHead | undefined;
}

/**
 * Several tasks of an ordered tag can have gone out only if they did so before the queue became ordered. The oldest is
 * then the tag's holder. The others are set aside: they get this `due`, which puts them at the front of the tag in the
 * order of their ids, and they become the holder in turn. Their `eta` still says when their backoff ends.
 */
export const SET_ASIDE = 1;

type BackfillCursor = PendingTagBackfill["backfillCursor"];

/**
 * Returns whether the records count a task. While a backlog is being counted, that depends only on the task's id and on
 * where it stands, so the counts stay exact however tasks move meanwhile.
 */
function isCounted(task: TaskHead | undefined, backfillCursor: BackfillCursor): boolean {
  return isReached(task, isNew(task, backfillCursor) ? undefined : backfillCursor);
}

export function isNew(task: TaskHead | undefined, backfillCursor: BackfillCursor): boolean {
  return task !== undefined && task.id >= (backfillCursor?.firstNewId ?? Infinity);
}

/** Returns whether a task is live, and any count of the backlog has got as far as where it stands. */
export function isReached(task: TaskHead | undefined, backfillCursor: BackfillCursor): boolean {
  if (task === undefined || !isLive(task)) return false;
  if (backfillCursor === undefined) return true;
  const stages: readonly string[] = BACKFILL_STAGES;
  if (task.stage !== backfillCursor.stage) return stages.indexOf(task.stage) < stages.indexOf(backfillCursor.stage);
  return task.due < backfillCursor.due || (task.due === backfillCursor.due && task.id <= backfillCursor.id);
}

/** The result's `nextDue` may be too early if the task was waiting before, which only the store can tell. */
export function afterTaskChange(
  tag: Tag,
  change: TaskChange,
  settings: FlowControl,
  backfillCursor: BackfillCursor,
): Tag {
  const { before, after } = change;
  const [was, is] = [Number(isCounted(before, backfillCursor)), Number(isCounted(after, backfillCursor))];
  const newlyBlocked = (after?.stage === "blocked" ? is : 0) - (before?.stage === "blocked" ? was : 0);
  return {
    ...tag,
    tasks: tag.tasks + is - was - newlyBlocked,
    blocked: tag.blocked + newlyBlocked,
    bytes: tag.bytes + is * (after?.size ?? 0) - was * (before?.size ?? 0),
    leased: tag.leased + (after?.stage === "leased" ? is : 0) - (before?.stage === "leased" ? was : 0),
    nextDue: after?.stage === "waiting" ? Math.min(after.due, tag.nextDue ?? Infinity) : tag.nextDue,
    holder: settings.ordered ? holderAfter(tag.holder, change) : null,
  };
}

function holderAfter(holder: Holder | null, { before, after }: TaskChange): Holder | null {
  if (after === undefined || !isQueued(after)) return holder?.id === before?.id ? null : holder;
  if (holder?.id !== after.id && !(hasGoneOut({ before, after }) && after.id < (holder?.id ?? Infinity))) return holder;
  // A task that comes back from a lease with its old ETA is due at once, even if the clock has stepped back.
  const isDue = after.stage === "leased" || (before?.stage === "leased" && before.eta === after.eta);
  return { id: after.id, due: isDue ? 0 : Math.max(after.due, after.eta) };
}

/** Returns whether a live task has had its turn. One that has no address has too, or the next would pass it. */
function hasGoneOut({ before, after }: TaskChange): boolean {
  if (after === undefined || !isQueued(after)) return false;
  if (before?.stage === "leased" || before?.due === SET_ASIDE || after.due === SET_ASIDE) return true;
  return after.token !== NO_TOKEN || after.history !== null || isPostponed(after);
}

/** Returns the ids of the tasks that a change leaves behind the holder of an ordered tag, though they have gone out. */
export function idsBehindHolder(was: Holder | null, is: Holder | null, change: TaskChange): number[] {
  if (!hasGoneOut(change)) return [];
  const ids = [was?.id, change.after?.stage === "waiting" ? change.after.id : undefined];
  return ids.filter((id): id is number => id !== undefined && id !== is?.id);
}

/** Returns whether a change gives a task a new place among the waiting tasks of an ordered tag. */
export function takesNewPlace(tag: Tag, { before, after }: TaskChange): boolean {
  if (after?.stage !== "waiting" || after.id === tag.holder?.id || hasGoneOut({ before, after })) return false;
  return before === undefined || !isQueued(before) || (before.stage === "waiting" && before.eta !== after.eta);
}

/**
 * Returns the ETA that keeps a task in its order. It is the one asked for, unless the tag's time is ahead of the clock:
 * then a task that is due at once goes behind those that came before it, and a scheduled one must not count as due.
 */
export function etaInOrder(tag: Tag, eta: number, now: number): number {
  return Math.max(eta, eta <= now ? tag.time : tag.time + 1);
}
