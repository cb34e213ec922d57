import { CRON_QUEUE } from "../core/cron/job-task.js";
import { DEFAULT_PRIORITIES, PRIORITY, withPriority } from "../core/queues/flow-control.js";
import type {
  BackoffSummary,
  CountedQueue,
  Generation,
  PendingTagBackfill,
  Queue,
  QueueCounts,
  QueueOrigin,
  QueueSettings,
} from "../core/queues/queue.js";
import { columnList, type RowOf } from "./columns.js";
import { fromJson } from "./rows.js";

// This file defines how a queue is laid out in its row, in the way that `rows` does for a task.

const DEFINITION = [
  ["id", "bigint"],
  ["generation", "bigint"],
  ["name", "text"],
  ["settings", "text"],
  ["origin", "text"],
  ["paused", "boolean"],
  ["deleted_at", "bigint", "null"],
  ["priorities", "bigint"],
] as const;
const COUNTS = [
  ["tasks", "bigint"],
  ["bytes", "bigint"],
  ["leased", "bigint"],
  ["failed", "bigint"],
  ["failed_bytes", "bigint"],
  ["done", "bigint"],
  ["retrying", "bigint"],
  ["errors", "bigint"],
  ["finished_bytes", "bigint"],
  ["blocked", "bigint"],
] as const;
const FLOW = [
  ["bucket_tokens", "float8"],
  ["bucket_at", "bigint", "null"],
  ["tag_epoch", "bigint"],
  ["tag_turn", "bigint"],
  ["tag_time", "bigint"],
  ["tag_work", "text", "null"],
  ["backoffs", "text", "null"],
  ["tag_first_epoch", "bigint"],
] as const;
export const QUEUE = [...DEFINITION, ...COUNTS, ...FLOW] as const;

export const DEFINITION_COLUMNS = columnList(DEFINITION);
export const COUNT_COLUMNS = COUNTS.map(([name]) => name);
export const FLOW_COLUMNS = columnList(FLOW);
export const QUEUE_COLUMNS = columnList(QUEUE);
export type DefinitionRow = RowOf<typeof DEFINITION>;
export type QueueRow = RowOf<typeof QUEUE>;

/** Returns the columns from `name` to `deleted_at`. The column `settings` also holds the time of the last purge. */
export function definitionRowOf(queue: Omit<Queue, keyof Generation | "holdsCronJobs">): unknown[] {
  const { name, settings, purgedAt, origin, paused, deletedAt } = queue;
  return [name, JSON.stringify({ ...settings, purgedAt }), origin, Number(paused), deletedAt];
}

/** The clause that makes an insert into `task_queues` replace a queue's definition. It works in both databases. */
export const REPLACE_DEFINITION = `ON CONFLICT (name) DO UPDATE
  SET settings = excluded.settings, origin = excluded.origin, paused = excluded.paused, deleted_at = excluded.deleted_at`;

/** Returns the bits that stand for these priorities in the column `priorities`. Priority 0 needs none. */
export function priorityBits(priorities: readonly number[]): number {
  return priorities.reduce((bits, priority) => (priority === 0 ? bits : bits | (1 << (priority - PRIORITY.lowest))), 0);
}

function prioritiesOf(bits: number): readonly number[] {
  let priorities = DEFAULT_PRIORITIES;
  for (let bit = 0; bits >> bit > 0; bit++) {
    if ((bits >> bit) & 1) priorities = withPriority(priorities, bit + PRIORITY.lowest);
  }
  return priorities;
}

export function definitionOf(row: DefinitionRow | QueueRow): Queue {
  const [id, generation, name, json, origin, paused, deletedAt, bits] = row;
  const { purgedAt, ...settings } = JSON.parse(json) as QueueSettings & Pick<Queue, "purgedAt">;
  const [priorities, holdsCronJobs] = [prioritiesOf(bits), name === CRON_QUEUE];
  return {
    id,
    generation,
    priorities,
    name,
    settings,
    purgedAt,
    origin: origin as QueueOrigin,
    paused: Boolean(paused),
    deletedAt,
    holdsCronJobs,
  };
}

/** Returns counts in the order of `COUNT_COLUMNS`. */
export function countsRowOf(counts: QueueCounts): RowOf<typeof COUNTS> {
  const { tasks, bytes, leased, failed, failedBytes, done, retrying, errors, finishedBytes, blocked } = counts;
  return [tasks, bytes, leased, failed, failedBytes, done, retrying, errors, finishedBytes, blocked];
}

/** The assignments that start a queue's next generation. They work in both databases. */
export const START_GENERATION = `
  generation = generation + 1, tasks = 0, bytes = 0, leased = 0, failed = 0, failed_bytes = 0, retrying = 0,
  finished_bytes = 0, blocked = 0, priorities = 0, tag_epoch = tag_epoch + 1, tag_work = NULL, backoffs = NULL`;

export function queueOf(row: QueueRow): CountedQueue {
  const [
    ,
    ,
    ,
    ,
    ,
    ,
    ,
    ,
    tasks,
    bytes,
    leased,
    failed,
    failedBytes,
    done,
    retrying,
    errors,
    finishedBytes,
    blocked,
    ...flow
  ] = row;
  const [tokens, at, epoch, turn, time, work, backoffs, firstEpoch] = flow;
  return Object.assign(definitionOf(row), {
    counts: { tasks, bytes, leased, failed, failedBytes, done, retrying, errors, finishedBytes, blocked },
    bucket: at === null ? null : { tokens, at },
    tagRotation: { epoch, firstEpoch, turn, time, pending: fromJson<PendingTagBackfill>(work) },
    backoffs: fromJson<BackoffSummary>(backoffs),
  });
}

/**
 * Parked tasks stand by their places and not by their ETAs, so a queue's oldest ETA is sought in the first task at each
 * place. The search ends after this many places of one priority.
 */
export const PARKED_PLACES_READ = 200;
