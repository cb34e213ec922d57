import { columnList, type RowOf } from "./columns.js";
import type { StoredTag } from "./tag-table.js";

// This file defines how a tag's record is laid out in a row, which is the same in every database.

export const TAG = [
  ["tag", "text"],
  ["epoch", "bigint"],
  ["tasks", "bigint"],
  ["leased", "bigint"],
  ["next_due", "bigint", "null"],
  ["holder_id", "bigint", "null"],
  ["holder_due", "bigint"],
  ["bucket_tokens", "float8"],
  ["bucket_at", "bigint", "null"],
  ["full_at", "bigint"],
  ["changed_at", "bigint"],
  ["ready_at", "bigint", "null"],
  ["turn", "bigint"],
] as const;
export const TAG_COLUMNS = columnList(TAG);
export type TagRow = RowOf<typeof TAG>;

export function tagOf(row: TagRow): StoredTag {
  const [name, epoch, tasks, leased, nextDue, id, due, tokens, at, fullAt, time, readyAt, turn] = row;
  const holder = id === null ? null : { id, due };
  const bucket = at === null ? null : { tokens, at };
  return { name, epoch, tasks, leased, nextDue, holder, bucket, fullAt, time, readyAt, turn };
}

export function tagRowOf(tag: StoredTag): TagRow {
  const { name, epoch, tasks, leased, nextDue, holder, bucket, fullAt, time, readyAt, turn } = tag;
  return [
    name,
    epoch,
    tasks,
    leased,
    nextDue,
    holder?.id ?? null,
    holder?.due ?? 0,
    bucket?.tokens ?? 0,
    bucket?.at ?? null,
    fullAt,
    time,
    readyAt,
    turn,
  ];
}

const NEW_VALUES = TAG_COLUMNS.replace("tag, ", "").replace(/\w+/g, "$& = excluded.$&");

/** The clause that makes an insert into `task_tags` replace the record that is there. It works in both databases. */
export const REPLACE_TAG = `ON CONFLICT (queue_id, tag) DO UPDATE SET ${NEW_VALUES}`;
