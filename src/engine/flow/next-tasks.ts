import type { Queue } from "../../core/queues/queue.js";
import { allowanceOf, dueBy, type Tag } from "../../core/queues/tag.js";
import type { Task } from "../../core/tasks/task.js";
import { END_OF_TIME } from "../../core/time.js";
import type { Transaction } from "../../store/store.js";
import { FRONT_OF_ROTATION, type TagPlace } from "../../store/tag-table.js";
import { byPosition, type DueQuery, type TaskPlace } from "../../store/task-table.js";
import type { Ledger } from "../transaction/ledger.js";
import type { TagLedger } from "../transaction/tag-ledger.js";

// These functions decide which tasks go out next, for pull and push queues alike. They only read, and the ledger must
// have been flushed. A caller passes the tasks that it takes to `Ledger.lease`, which moves their tags back in the
// rotation.

/**
 * Just after a limit has been lowered, tags at the front of the rotation may turn out to be held by it. A search goes
 * through at most this many pages of them, and maintenance soon puts them right.
 */
const STALE_TAGS = { pages: 4, perPage: 250 } as const;

/** Returns the tasks that should go out next, in order. The caller may take them all, or only the first of each tag. */
export async function lockNextTasks(
  tx: Transaction,
  ledger: Ledger,
  query: DueQuery & { queue: Queue },
): Promise<Task[]> {
  const tags = ledger.tagsOf(query.queue);
  if (tags === undefined) return tx.tasks.lockDue(query);
  const candidates = query.tag === undefined ? await firstInRotation(tags, query.limit) : await tags.get([query.tag]);
  if (!tags.allowsLeases) return [];
  const ready = candidates.filter((tag) => canLease(tags, tag));
  const ids = inTurns(await nextOfEach(tx, query.queue, tags, ready, query.limit)).slice(0, query.limit);
  return ids.length === 0 ? [] : tx.tasks.getFirst(ids, query.maxBytes);
}

/**
 * Returns when a task may next go out, which may be in the past. With `wantedTags`, it only looks ahead, for callers
 * that have just found no task with any of those tags.
 */
export async function nextTaskTime(
  tx: Transaction,
  ledger: Ledger,
  queue: Queue,
  wantedTags?: readonly string[],
): Promise<number | undefined> {
  const tags = ledger.tagsOf(queue);
  if (tags === undefined) return tx.tasks.nextDue(queue, wantedTags === undefined ? 0 : tx.now);
  const found = await (wantedTags ? tags.get(wantedTags) : tags.inRotation(FRONT_OF_ROTATION, 1, END_OF_TIME));
  const earliest = found.reduce((time, { readyAt }) => Math.min(time, readyAt ?? Infinity), Infinity);
  return earliest === Infinity ? undefined : earliest;
}

/** Returns those of the tags that may have a task to go out now. */
export async function tagsWithNextTask(
  tx: Transaction,
  ledger: Ledger,
  queue: Queue,
  names: readonly string[],
): Promise<string[]> {
  const tags = ledger.tagsOf(queue);
  if (tags !== undefined) return (await tags.get(names)).filter((tag) => canLease(tags, tag)).map(({ name }) => name);
  return ((await tx.tasks.nextDue(queue, 0)) ?? Infinity) > tx.now ? [] : tx.tasks.dueTags(queue, names);
}

/** Returns the id of the task that each tag of an ordered queue sends next, whether or not it is due. */
export async function nextInOrder(
  tx: Transaction,
  queue: Queue,
  tags: readonly Tag[],
): Promise<(number | undefined)[]> {
  const places = await tx.tasks.firstOfTags(queue, namesOf(tags), 1);
  return tags.map((tag, index) => tag.holder?.id ?? places[index]?.sort(byPosition)[0]?.id);
}

/** Decides by the tag's own state, because its place in the rotation may not yet follow a change of the settings. */
function canLease({ settings, now }: TagLedger, tag: Tag): boolean {
  const due = (settings.ordered ? tag.holder?.due : undefined) ?? tag.nextDue ?? Infinity;
  return due <= dueBy(tag, settings, now) && allowanceOf(tag, settings, now) > 0;
}

async function firstInRotation(tags: TagLedger, count: number): Promise<Tag[]> {
  const found: Tag[] = [];
  let after = FRONT_OF_ROTATION;
  for (let pages = 0; pages <= STALE_TAGS.pages && found.length < count; pages++) {
    const limit = pages === 0 ? count : Math.max(count, STALE_TAGS.perPage);
    const page = await tags.inRotation(after, limit);
    found.push(...page.filter((tag) => canLease(tags, tag)));
    if (page.length < limit) break;
    after = page.at(-1) as TagPlace;
  }
  return found.slice(0, count);
}

/** Returns the ids of each tag's next tasks, in order: enough that they come to `limit` if the tags have so many. */
async function nextOfEach(
  tx: Transaction,
  queue: Queue,
  { settings, now }: TagLedger,
  ready: readonly Tag[],
  limit: number,
): Promise<number[][]> {
  if (ready.length === 0) return [];
  if (settings.ordered) return (await nextInOrder(tx, queue, ready)).map((id) => (id === undefined ? [] : [id]));
  const ids = new Map<Tag, number[]>(ready.map((tag) => [tag, []]));
  // Each tag is asked for an equal share. If some have fewer tasks, the others are asked again for more.
  let open = ready;
  let share = 0;
  for (let missing = limit; missing > 0 && open.length > 0; missing = limit - [...ids.values()].flat().length) {
    share += Math.max(share, Math.ceil(missing / open.length));
    const places = await tx.tasks.firstOfTags(queue, namesOf(open), share);
    open = open.filter((tag, index) => {
      const allowance = allowanceOf(tag, settings, now);
      const due = (places[index] ?? []).filter((place) => place.due <= now).sort(byPriority);
      ids.set(
        tag,
        due.slice(0, Math.min(share, allowance)).map(({ id }) => id),
      );
      return due.length >= share && allowance > share;
    });
  }
  return [...ids.values()];
}

/** Takes the first item of each list, then the second of each, and so on. */
function inTurns(lists: readonly (readonly number[])[]): number[] {
  const laps: number[][] = [];
  for (const list of lists) {
    for (const [lap, id] of list.entries()) if (laps[lap]?.push(id) === undefined) laps[lap] = [id];
  }
  return laps.flat();
}

function namesOf(tags: readonly Tag[]): string[] {
  return tags.map(({ name }) => name);
}

function byPriority(a: TaskPlace, b: TaskPlace): number {
  return b.priority - a.priority || byPosition(a, b);
}
