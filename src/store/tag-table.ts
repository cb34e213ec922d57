import type { CountedQueue, Generation, TagRotation } from "../core/queues/queue.js";
import { emptyTag, type Tag, type TagSettings } from "../core/queues/tag.js";
import { columnList, type RowOf } from "./columns.js";
import { fromJson, toJson } from "./rows.js";

export interface StoredTag extends Tag {
  /** The epoch of the queue's `TagRotation` in which the record was written, or `NO_EPOCH`. */
  readonly epoch: number;
}

/**
 * The epoch of a tag that has no tasks and no settings. Its `readyAt` is its `fullAt`, the time from which it may be
 * forgotten.
 */
export const NO_EPOCH = 0;

/** A record of another epoch has no tasks. It keeps its bucket, its hold and its settings, so that a purge changes none. */
export function currentTag(stored: StoredTag, { epoch, firstEpoch }: TagRotation): Tag {
  if (stored.epoch === epoch) return stored;
  const { name, bucket, fullAt, heldUntil } = stored;
  return { ...emptyTag(name), bucket, fullAt, heldUntil, own: stored.epoch >= firstEpoch ? stored.own : null };
}

/** A place in the rotation of a queue's tags. */
export interface TagPlace {
  readonly readyAt: number;
  readonly turn: number;
}

export const FRONT_OF_ROTATION: TagPlace = { readyAt: -1, turn: 0 };

/** The records of the fair queues' tags. Only a transaction that uses a queue may write its tags. */
export interface TagTable {
  /** Returns those of the records that exist, whatever their epoch, in any order. */
  get(queue: Generation, names: readonly string[]): Promise<StoredTag[]>;
  /** Returns the first records whose names are not below `name` in byte order, whatever their epoch. */
  from(queue: Generation, name: string, limit: number): Promise<StoredTag[]>;
  /** Returns the first tags of the current epoch that stand behind `after` in the rotation, and are ready by `readyBy`. */
  inRotation(queue: CountedQueue, after: TagPlace, readyBy: number, limit: number): Promise<StoredTag[]>;
  /** Returns the tags of the current epoch that have the most tasks. */
  largest(queue: CountedQueue, limit: number): Promise<StoredTag[]>;
  put(queue: Generation, tags: readonly StoredTag[]): Promise<void>;
  /**
   * Retires up to `limit` records of past epochs, and deletes up to `limit` of those that may be forgotten.
   * Resolves to true if there may be more to do.
   */
  forget(limit: number): Promise<boolean>;
}

// The rest of this file defines how a tag's record is laid out in a row, which is the same in every database.

export const TAG = [
  ["tag", "text"],
  ["epoch", "bigint"],
  ["tasks", "bigint"],
  ["leased", "bigint"],
  ["blocked", "bigint"],
  ["bytes", "bigint"],
  ["own_settings", "text", "null"],
  ["next_due", "bigint", "null"],
  ["holder_id", "bigint", "null"],
  ["holder_due", "bigint"],
  ["bucket_tokens", "float8"],
  ["bucket_at", "bigint", "null"],
  ["full_at", "bigint"],
  ["changed_at", "bigint"],
  ["ready_at", "bigint", "null"],
  ["turn", "bigint"],
  ["held_until", "bigint"],
] as const;
export const TAG_COLUMNS = columnList(TAG);
export type TagRow = RowOf<typeof TAG>;

export function tagOf(row: TagRow): StoredTag {
  const [name, epoch, tasks, leased, blocked, bytes, json, nextDue, id, due, tokens, at, ...times] = row;
  const [fullAt, time, readyAt, turn, heldUntil] = times;
  const holder = id === null ? null : { id, due };
  const bucket = at === null ? null : { tokens, at };
  const own = fromJson<TagSettings>(json);
  return {
    name,
    epoch,
    tasks,
    leased,
    blocked,
    bytes,
    own,
    nextDue,
    holder,
    bucket,
    fullAt,
    time,
    readyAt,
    turn,
    heldUntil,
  };
}

export function tagRowOf(tag: StoredTag): TagRow {
  const { name, epoch, tasks, leased, nextDue, holder, bucket, fullAt, time, readyAt, turn } = tag;
  return [
    name,
    epoch,
    tasks,
    leased,
    tag.blocked,
    tag.bytes,
    toJson(tag.own),
    nextDue,
    holder?.id ?? null,
    holder?.due ?? 0,
    bucket?.tokens ?? 0,
    bucket?.at ?? null,
    fullAt,
    time,
    readyAt,
    turn,
    tag.heldUntil,
  ];
}

/**
 * Returns the assignments that empty a record of a past epoch. One whose settings still count moves to the current
 * epoch, and any other to `NO_EPOCH`. They work in both databases. With a join to `queues` in place of the subqueries,
 * PostgreSQL might go through all of a queue's tags.
 */
export function retireTag(queues: string): string {
  const ofQueue = (column: string): string => `(SELECT ${column} FROM ${queues} WHERE id = queue_id)`;
  const keepsSettings = `own_settings IS NOT NULL AND epoch >= ${ofQueue("tag_first_epoch")}`;
  return `
    tasks = 0, leased = 0, blocked = 0, bytes = 0, next_due = NULL, holder_id = NULL, changed_at = 0,
    epoch = CASE WHEN ${keepsSettings} THEN ${ofQueue("tag_epoch")} ELSE ${NO_EPOCH} END,
    ready_at = CASE WHEN ${keepsSettings} THEN NULL ELSE full_at END,
    own_settings = CASE WHEN ${keepsSettings} THEN own_settings END`;
}

const NEW_VALUES = TAG_COLUMNS.replace("tag, ", "").replace(/\w+/g, "$& = excluded.$&");

/** The clause that makes an insert into `task_tags` replace the record that is there. It works in both databases. */
export const REPLACE_TAG = `ON CONFLICT (queue_id, tag) DO UPDATE SET ${NEW_VALUES}`;
