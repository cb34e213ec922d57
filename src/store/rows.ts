import type { Generation } from "../core/queues/queue.js";
import type { RetrySettings } from "../core/tasks/retry.js";
import type {
  History,
  Progress,
  PushRequest,
  Stage,
  Task,
  TaskExtras,
  TaskHead,
  TaskSummary,
} from "../core/tasks/task.js";
import { isHeldForFinish } from "../core/tasks/task.js";
import { columnList, type RowOf } from "./columns.js";

// This file defines how tasks and request ids are laid out in rows, which is the same in every database. Rows are read as
// arrays, because that is fastest in the drivers. The functions below a list of columns therefore follow its order.

export const WAITING = 0;
export const LEASED = 1;
export const FAILED = 2;
export const COMPLETED = 3;
export const CANCELLED = 4;
const BLOCKED = 5;
const SKIPPED = 6;
/** A blocked `on_finish` has a code of its own, by which a purge finds the tasks that it must carry over. */
export const HELD_FOR_FINISH = 7;
const PRIORITY_OFFSET = 10;

const STAGE_CODES: Readonly<Record<Stage, number>> = {
  blocked: BLOCKED,
  waiting: WAITING,
  leased: LEASED,
  failed: FAILED,
  completed: COMPLETED,
  cancelled: CANCELLED,
  skipped: SKIPPED,
};
const STAGES = new Map(Object.entries(STAGE_CODES).map(([stage, code]) => [code, stage as Stage]));
STAGES.set(HELD_FOR_FINISH, "blocked");

/** Stands for no time in `started_at`. It takes as many bytes as a time, so a lease can rewrite the row in place. */
const NOT_STARTED = 2 ** 40;

/**
 * Returns the value of the column `stage`. A waiting task whose priority is not 0 gets a negative code of its own. So
 * the indexes group waiting tasks by priority, while leased and failed tasks stay in one order.
 */
export function stageCode(stage: Stage, priority: number): number {
  return stage === "waiting" && priority !== 0 ? priority - PRIORITY_OFFSET : STAGE_CODES[stage];
}

export function priorityOfCode(waitingCode: number): number {
  return waitingCode === WAITING ? 0 : waitingCode + PRIORITY_OFFSET;
}

/** Returns the codes that a queue's tasks may have at a stage, that of the highest priority first. */
export function stageCodes({ priorities }: Generation, stage: Stage): number[] {
  if (stage === "blocked") return [BLOCKED, HELD_FOR_FINISH];
  return stage === "waiting" ? priorities.map((priority) => stageCode(stage, priority)) : [stageCode(stage, 0)];
}

function stageOfCode(code: number): Stage {
  const stage = STAGES.get(Math.max(code, WAITING));
  if (stage === undefined) throw new Error(`a stored task has the unknown stage ${code}`);
  return stage;
}

export function toJson(value: object | null): string | null {
  return value === null ? null : JSON.stringify(value);
}

export function fromJson<T>(text: string | null): T | null {
  return text === null ? null : (JSON.parse(text) as T);
}

/** Progress is stored as text, so that it is read and written with the rest of a task's status. */
function progressText(progress: Progress | null): string | null {
  return progress && `${progress.count} ${Buffer.from(progress.bytes).toString("base64")}`;
}

function progressOf(text: string | null): Progress | null {
  if (text === null) return null;
  const [count, base64 = ""] = text.split(" ");
  return { count: Number(count), bytes: Buffer.from(base64, "base64") };
}

/** The columns that change during a task's life. */
export const STATUS = [
  ["stage", "smallint"],
  ["due", "bigint"],
  ["eta", "bigint"],
  ["token", "bigint"],
  ["attempts", "integer"],
  ["history", "text", "null"],
  ["started_at", "bigint"],
  ["progress", "text", "null"],
] as const;
const HEAD = [
  ["id", "bigint"],
  ["name", "text"],
  ["size", "integer"],
  ["retry", "text", "null"],
  ...STATUS,
  ["tag", "text", "null"],
  ["priority", "smallint"],
  ["extras", "text", "null"],
] as const;
export const SUMMARY = [
  ...HEAD,
  ["namespace", "text"],
  ["created_at", "bigint"],
  ["request", "text", "null"],
  ["dedup_key", "text", "null"],
] as const;
export const TASK = [...SUMMARY, ["payload", "bytea"]] as const;

export const STATUS_COLUMNS = columnList(STATUS);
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
    startedAt: row[10] === NOT_STARTED ? null : row[10],
    progress: progressOf(row[11]),
    tag: row[12] ?? "",
    priority: row[13],
    extras: fromJson<TaskExtras>(row[14]),
  };
}

export function summaryOf(row: SummaryRow | TaskRow): TaskSummary {
  const request = fromJson<PushRequest>(row[17]);
  return Object.assign(headOf(row), { namespace: row[15], createdAt: row[16], request, dedupKey: row[18] ?? "" });
}

export function taskOf(row: TaskRow): Task {
  return Object.assign(summaryOf(row), { payload: row[19] });
}

/**
 * A SQL condition that matches tasks with a full URL. It works in both databases, and the index `http_tasks` uses it.
 */
export const IS_HTTP_TASK = `substr(request, 1, 10) = '{"origin":'`;

/** The condition of the index `tasks_of_workflows`, and its opposite. They work in both databases. */
export const IS_IN_WORKFLOW = `substr(extras, 1, 12) = '{"workflow":'`;
export const IS_OUTSIDE_WORKFLOWS = `coalesce(substr(extras, 1, 12), '') <> '{"workflow":'`;

/** Writes `origin` as the first key, so that `IS_HTTP_TASK` can find it without parsing the JSON. */
function requestJson(request: PushRequest | null): string | null {
  return toJson(request?.origin === undefined ? request : { origin: request.origin, ...request });
}

export function statusOf(task: TaskHead): RowOf<typeof STATUS> {
  const { stage, priority, due, eta, token, attempts, history, startedAt, progress } = task;
  const code = isHeldForFinish(task) ? HELD_FOR_FINISH : stageCode(stage, priority);
  return [code, due, eta, token, attempts, toJson(history), startedAt ?? NOT_STARTED, progressText(progress)];
}

export function rowOf(task: Task, payload: Uint8Array = task.payload): TaskRow {
  return [
    task.id,
    task.name,
    task.size,
    toJson(task.retry),
    ...statusOf(task),
    // An untagged push task has NULL, which keeps it out of PostgreSQL's tag index.
    task.request === null || task.tag !== "" ? task.tag : null,
    task.priority,
    toJson(task.extras),
    task.namespace,
    task.createdAt,
    requestJson(task.request),
    task.dedupKey || null,
    payload,
  ];
}

/** The condition of the index `retrying_tasks`. It works in both databases. */
export const IS_RETRYING = `stage < ${FAILED} AND history IS NOT NULL`;

/**
 * Returns a condition that selects a stage's tasks with a tag, in the form that the stage's index can serve.
 * `code` is the SQL for the code to select, if the stage has several.
 */
export function hasStageAndTag(stage: Stage, tagParameter: string | undefined, code: string): string {
  const inStage = `stage = ${stage === "waiting" || stage === "blocked" ? code : stageCode(stage, 0)}`;
  if (tagParameter === undefined) return inStage;
  const hasTag = `tag = ${tagParameter}`;
  const conditions: Record<Stage, string> = {
    waiting: `${hasTag} AND stage <= ${WAITING}`,
    leased: hasTag,
    blocked: hasTag,
    failed: `coalesce(tag, '') = ${tagParameter}`,
    completed: `${hasTag} AND tag <> ''`,
    cancelled: `${hasTag} AND tag <> ''`,
    skipped: `${hasTag} AND tag <> ''`,
  };
  return `${inStage} AND ${conditions[stage]}`;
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

/** What is remembered of a request that had an id. `engine/tasks/request-ids` explains the fields. */
export interface RequestRecord {
  readonly key: string;
  readonly fingerprint: Uint8Array;
  readonly madeAt: number;
  readonly firstTaskId: number;
  readonly exceptions: Uint8Array | null;
}

export function requestOf([key, fingerprint, madeAt, firstTaskId, exceptions]: RequestRow): RequestRecord {
  return { key, fingerprint, madeAt, firstTaskId, exceptions };
}

export function requestRowOf({ key, fingerprint, madeAt, firstTaskId, exceptions }: RequestRecord): RequestRow {
  return [key, fingerprint, madeAt, firstTaskId, exceptions];
}
