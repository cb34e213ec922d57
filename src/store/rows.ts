import { CRON_QUEUE } from "../core/cron/job-task.js";
import { DEFAULT_PRIORITIES, PRIORITY, withPriority } from "../core/queues/flow-control.js";
import type {
  CountedQueue,
  Generation,
  PendingTagBackfill,
  Queue,
  QueueOrigin,
  QueueSettings,
} from "../core/queues/queue.js";
import type { RetrySettings } from "../core/tasks/retry.js";
import type { History, PushRequest, Stage, Task, TaskHead, TaskSummary } from "../core/tasks/task.js";
import { columnList, type RowOf } from "./columns.js";
import type { QueueDefinition, RequestRecord } from "./store.js";

// This file defines how values are laid out in rows, which is the same in every database. Rows are read as arrays,
// because that is fastest in the drivers. The functions below a list of columns therefore follow its order.

export const WAITING = 0;
export const LEASED = 1;
export const FAILED = 2;
const PRIORITY_OFFSET = 10;

/**
 * Returns the value of the column `stage`. A waiting task whose priority is not 0 gets a negative code of its own. So
 * the indexes group waiting tasks by priority, while leased and failed tasks stay in one order.
 */
export function stageCode(stage: Stage, priority: number): number {
  if (stage !== "waiting") return stage === "leased" ? LEASED : FAILED;
  return priority === 0 ? WAITING : priority - PRIORITY_OFFSET;
}

export function priorityOfCode(waitingCode: number): number {
  return waitingCode === WAITING ? 0 : waitingCode + PRIORITY_OFFSET;
}

/** Returns the codes that a queue's tasks may have at a stage, that of the highest priority first. */
export function stageCodes({ priorities }: Generation, stage: Stage): number[] {
  return stage === "waiting" ? priorities.map((priority) => stageCode(stage, priority)) : [stageCode(stage, 0)];
}

function stageOfCode(code: number): Stage {
  if (code <= WAITING) return "waiting";
  return code === LEASED ? "leased" : "failed";
}

export function toJson(value: object | null): string | null {
  return value === null ? null : JSON.stringify(value);
}

function fromJson<T>(text: string | null): T | null {
  return text === null ? null : (JSON.parse(text) as T);
}

/** The columns that change during a task's life. */
export const PROGRESS = [
  ["stage", "smallint"],
  ["due", "bigint"],
  ["eta", "bigint"],
  ["token", "bigint"],
  ["attempts", "integer"],
  ["history", "text", "null"],
] as const;
const HEAD = [
  ["id", "bigint"],
  ["name", "text"],
  ["size", "integer"],
  ["retry", "text", "null"],
  ...PROGRESS,
  ["tag", "text", "null"],
  ["priority", "smallint"],
] as const;
export const SUMMARY = [
  ...HEAD,
  ["namespace", "text"],
  ["created_at", "bigint"],
  ["request", "text", "null"],
  ["dedup_key", "text", "null"],
] as const;
export const TASK = [...SUMMARY, ["payload", "bytea"]] as const;

export const PROGRESS_COLUMNS = columnList(PROGRESS);
export const HEAD_COLUMNS = columnList(HEAD);
export const SUMMARY_COLUMNS = columnList(SUMMARY);
export const TASK_COLUMNS = columnList(TASK);
export type HeadRow = RowOf<typeof HEAD>;
export type SummaryRow = RowOf<typeof SUMMARY>;
export type TaskRow = RowOf<typeof TASK>;

export function headOf(row: HeadRow | SummaryRow | TaskRow): TaskHead {
  return {
    id: row[0],
    name: row[1],
    size: row[2],
    retry: fromJson<RetrySettings>(row[3]),
    stage: stageOfCode(row[4]),
    due: row[5],
    eta: row[6],
    token: row[7],
    attempts: row[8],
    history: fromJson<History>(row[9]),
    tag: row[10] ?? "",
    priority: row[11],
  };
}

export function summaryOf(row: SummaryRow | TaskRow): TaskSummary {
  const request = fromJson<PushRequest>(row[14]);
  return Object.assign(headOf(row), { namespace: row[12], createdAt: row[13], request, dedupKey: row[15] ?? "" });
}

export function taskOf(row: TaskRow): Task {
  return Object.assign(summaryOf(row), { payload: row[16] });
}

/**
 * A SQL condition that matches tasks with a full URL. It works in both databases, and the index `http_tasks` uses it.
 */
export const IS_HTTP_TASK = `substr(request, 1, 10) = '{"origin":'`;

/** Writes `origin` as the first key, so that `IS_HTTP_TASK` can find it without parsing the JSON. */
function requestJson(request: PushRequest | null): string | null {
  return toJson(request?.origin === undefined ? request : { origin: request.origin, ...request });
}

export function progressOf(task: TaskHead): RowOf<typeof PROGRESS> {
  return [stageCode(task.stage, task.priority), task.due, task.eta, task.token, task.attempts, toJson(task.history)];
}

export function rowOf(task: Task): TaskRow {
  return [
    task.id,
    task.name,
    task.size,
    toJson(task.retry),
    ...progressOf(task),
    // An untagged push task has NULL, which keeps it out of the tag index.
    task.request === null || task.tag !== "" ? task.tag : null,
    task.priority,
    task.namespace,
    task.createdAt,
    requestJson(task.request),
    task.dedupKey || null,
    task.payload,
  ];
}

/** The condition of the index `retrying_tasks`. It works in both databases. */
export const IS_RETRYING = `stage < ${FAILED} AND history IS NOT NULL`;

/**
 * Returns a condition that selects a stage's tasks with a tag, in the form that the stage's index can serve.
 * `waitingCode` is the SQL for the code of the waiting tasks to select.
 */
export function hasStageAndTag(stage: Stage, tagParameter: string | undefined, waitingCode: string): string {
  const inStage = `stage = ${stage === "waiting" ? waitingCode : stageCode(stage, 0)}`;
  if (tagParameter === undefined) return inStage;
  if (stage === "failed") return `${inStage} AND coalesce(tag, '') = ${tagParameter}`;
  return `${inStage} AND tag = ${tagParameter}${stage === "waiting" ? ` AND stage <= ${WAITING}` : ""}`;
}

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
] as const;
const FLOW = [
  ["bucket_tokens", "float8"],
  ["bucket_at", "bigint", "null"],
  ["tag_epoch", "bigint"],
  ["tag_turn", "bigint"],
  ["tag_time", "bigint"],
  ["tag_work", "text", "null"],
] as const;
export const QUEUE = [...DEFINITION, ...COUNTS, ...FLOW] as const;

export const DEFINITION_COLUMNS = columnList(DEFINITION);
export const COUNT_COLUMNS = COUNTS.map(([name]) => name);
export const FLOW_COLUMNS = columnList(FLOW);
export const QUEUE_COLUMNS = columnList(QUEUE);
export type DefinitionRow = RowOf<typeof DEFINITION>;
export type QueueRow = RowOf<typeof QUEUE>;

/** Returns the columns from `name` to `deleted_at`. The column `settings` also holds the time of the last purge. */
export function definitionRowOf({ name, settings, purgedAt, origin, paused, deletedAt }: QueueDefinition): unknown[] {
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

export function queueOf(row: QueueRow): CountedQueue {
  const [, , , , , , , , tasks, bytes, leased, failed, failedBytes, done, retrying, errors, ...flow] = row;
  const [tokens, at, epoch, turn, time, work] = flow;
  return Object.assign(definitionOf(row), {
    counts: { tasks, bytes, leased, failed, failedBytes, done, retrying, errors },
    bucket: at === null ? null : { tokens, at },
    tagRotation: { epoch, turn, time, pending: fromJson<PendingTagBackfill>(work) },
  });
}

export const REQUEST = [
  ["key", "text"],
  ["fingerprint", "bytea"],
  ["made_at", "bigint"],
  ["first_task_id", "bigint"],
  ["exceptions", "bytea", "null"],
] as const;
export const REQUEST_COLUMNS = columnList(REQUEST);
export type RequestRow = RowOf<typeof REQUEST>;

export function requestOf([key, fingerprint, madeAt, firstTaskId, exceptions]: RequestRow): RequestRecord {
  return { key, fingerprint, madeAt, firstTaskId, exceptions };
}

export function requestRowOf({ key, fingerprint, madeAt, firstTaskId, exceptions }: RequestRecord): RequestRow {
  return [key, fingerprint, madeAt, firstTaskId, exceptions];
}
