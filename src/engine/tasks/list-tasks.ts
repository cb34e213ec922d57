import { firstWithin, KIB, LIMITS, MIB } from "../../core/limits.js";
import { headerBytes } from "../../core/push/push-request.js";
import type { Queue } from "../../core/queues/queue.js";
import { checkTag, invalidRequest } from "../../core/tasks/checks.js";
import { type AnyTask, hasFinished } from "../../core/tasks/ending.js";
import {
  bytesBeyondSize,
  isHttpTask,
  isLive,
  PARKED,
  type Stage,
  type Task,
  type TaskState,
  type TaskSummary,
} from "../../core/tasks/task.js";
import type { Transaction } from "../../store/store.js";
import {
  FIRST_POSITION,
  LAST_POSITION,
  type ListQuery,
  type Position,
  type TaskLists,
} from "../../store/task-table.js";
import type { Context } from "../context.js";
import { limitsOnTasks } from "../flow/holding-limits.js";
import { findQueue } from "../transaction/lookup.js";
import { readCurrent, type TaskReport } from "./inspect.js";

interface TaskFilter {
  readonly queue: string;
  /** The state to list. "live" matches the live tasks, and `undefined` the failed ones too. */
  readonly state: TaskState | "live" | undefined;
  /** An empty string matches every tag. */
  readonly tag: string;
  /** Zero selects the default page size. */
  readonly pageSize: number;
  readonly pageToken: string;
  readonly newestFirst?: boolean;
  /** How much of each payload to read. The default is none of it. */
  readonly payloads?: "preview" | "whole";
}

/** It has as much of its payload as the filter asked for. */
type ListedTask = AnyTask & Partial<Pick<Task, "payload">>;

export interface TaskPage {
  readonly tasks: readonly TaskReport<ListedTask>[];
  /** Empty on the last page. */
  readonly nextPageToken: string;
}

const DEFAULT_PAGE_SIZE = 100;
const LISTED_BY_DEFAULT: readonly Stage[] = ["waiting", "leased", "blocked", "failed"];
const LISTING_ORDER: readonly Stage[] = [...LISTED_BY_DEFAULT, "completed", "cancelled", "skipped"];

/** SQLite reads a whole payload to return its start, so a page of previews is also limited by its tasks' sizes. */
const PREVIEW = { bytes: 256, readBytesPerPage: 16 * MIB } as const;

/** The last task of the previous page. */
type Cursor = Position & { readonly stage: Stage };

/** Returns the size of a page. 0 selects the default. */
export function checkedPageSize(given: number): number {
  if (given < 0 || given > LIMITS.batchItems)
    throw invalidRequest(`page_size must be between 1 and ${LIMITS.batchItems}`);
  return given || DEFAULT_PAGE_SIZE;
}

export function listTasks(context: Context, filter: TaskFilter): Promise<TaskPage> {
  const pageSize = checkedPageSize(filter.pageSize);
  checkTag(filter.tag);
  const cursor = readPageToken(filter);

  return readCurrent(context, filter.queue, async (tx) => {
    const queue = await findQueue(tx, filter.queue);
    const tag = filter.tag || undefined;
    // Reading one task more than the page holds shows whether there is a next page.
    const found: TaskSummary[] = [];
    for (const range of remainingRanges(filter, cursor, tx.now)) {
      const limit = pageSize + 1 - found.length;
      if (limit > 0) found.push(...(await tableOf(tx, range.stage).list({ ...range, queue, tag, limit })));
    }
    const page = fitResponse(queue, found.slice(0, pageSize), filter);
    const last = page.at(-1);
    const tasks = await withPayloads(tx, page, filter);
    const limits = await limitsOnTasks(tx, queue, tasks);
    return {
      tasks: tasks.map((task, index) => ({ queue, task, now: tx.now, limit: limits[index] })),
      nextPageToken: last !== undefined && page.length < found.length ? pageTokenAfter(last, filter) : "",
    };
  });
}

export function tableOf(tx: Transaction, stage: Stage): TaskLists<TaskSummary> {
  return hasFinished({ stage }) ? tx.finished : tx.tasks;
}

type Range = Pick<ListQuery, "stage" | "after" | "before" | "descending">;

/** Returns where the tasks of a state are stored. One stage holds the due tasks, then the scheduled, then the parked. */
export function rangesOfState(state: TaskState | Stage, now: number): Range[] {
  const [firstScheduled, firstParked] = [
    { due: now + 1, id: 0 },
    { due: PARKED, id: 0 },
  ];
  const waiting = (after: Position, before: Position): Range => ({ stage: "waiting", after, before });
  if (state === "due") return [waiting(FIRST_POSITION, firstScheduled), waiting(firstParked, LAST_POSITION)];
  if (state === "scheduled") return [waiting(firstScheduled, firstParked)];
  return [{ stage: state, after: FIRST_POSITION, before: LAST_POSITION }];
}

/** Returns the ranges that the listing has yet to go through, in the order in which it does. */
function remainingRanges({ state, newestFirst }: TaskFilter, cursor: Cursor | undefined, now: number): Range[] {
  const order = newestFirst ? LISTING_ORDER.toReversed() : LISTING_ORDER;
  const stages = order.slice(cursor === undefined ? 0 : order.indexOf(cursor.stage));
  const states =
    state === undefined || state === "live" ? order.filter((stage) => LISTED_BY_DEFAULT.includes(stage)) : [state];
  return states
    .flatMap((each) => (newestFirst ? rangesOfState(each, now).reverse() : rangesOfState(each, now)))
    .map((range) => ({ ...range, descending: newestFirst }))
    .filter(({ stage }) => stages.includes(stage) && (state !== "live" || isLive({ stage })))
    .map((range) => {
      if (range.stage !== cursor?.stage) return range;
      if (newestFirst) return cursor.due < range.before.due ? { ...range, before: cursor } : range;
      return cursor.due >= range.after.due ? { ...range, after: cursor } : range;
    });
}

/** Adds as much of each payload as the filter asks for. A task that was removed after it was listed is left out. */
async function withPayloads(
  tx: Transaction,
  listed: readonly TaskSummary[],
  filter: TaskFilter,
): Promise<readonly ListedTask[]> {
  if (filter.payloads === undefined || listed[0] === undefined) return listed;
  const ids = listed.map(({ id }) => id);
  const maxBytes = filter.payloads === "whole" ? LIMITS.payloadBytes : PREVIEW.bytes;
  const payloads = await tableOf(tx, listed[0].stage).payloads(ids, maxBytes);
  return listed.filter(({ id }) => payloads.has(id)).map((task) => ({ ...task, payload: payloads.get(task.id) }));
}

/** Returns the first tasks, as many as fit in one response. */
function fitResponse({ settings }: Queue, tasks: readonly TaskSummary[], { payloads }: TaskFilter): TaskSummary[] {
  const readable = payloads === "preview" ? firstWithin(tasks, PREVIEW.readBytesPerPage, ({ size }) => size) : tasks;
  // Cloud Tasks shows the queue's token on each task.
  const tokenBytes = Buffer.byteLength(JSON.stringify(settings.httpTarget?.oidc) ?? "");
  const bytesOf = (task: TaskSummary): number =>
    bytesWithoutPayload(task) + tokenBytes + (payloads === "whole" ? task.size : 0);
  return firstWithin(readable, LIMITS.responseBytes, bytesOf);
}

/**
 * Returns at least the size of a listed task in a response. Its short fields get a fixed allowance. Each header gets
 * extra bytes, because its framing can be larger than its content.
 */
export function bytesWithoutPayload(task: ListedTask): number {
  const { dedupKey, request, history, extras, resultError = "" } = task;
  const texts = [
    extras?.workflow?.name,
    extras?.workflow?.key,
    dedupKey,
    history?.last.outcome,
    resultError,
    ...Object.entries(extras?.metadata ?? {}).flat(),
  ];
  let bytes = 3 * KIB + Buffer.byteLength(texts.join("")) + bytesBeyondSize(task);
  if (request && isHttpTask(request)) {
    bytes += 2 * Buffer.byteLength(JSON.stringify([request.origin, request.url, request.oidc]));
  }
  if (request) bytes += request.url.length + headerBytes(request.headers) + 9 * Object.keys(request.headers).length;
  return bytes;
}

/** A token names its listing, so that it cannot be used to continue another. */
function listingOf({ queue, newestFirst }: TaskFilter): string {
  return newestFirst ? `${queue}.newest` : queue;
}

function pageTokenAfter({ stage, due, id }: TaskSummary, filter: TaskFilter): string {
  return Buffer.from(`${stage}.${due}.${id}.${listingOf(filter)}`).toString("base64url");
}

function readPageToken(filter: TaskFilter): Cursor | undefined {
  if (filter.pageToken === "") return undefined;
  const token = Buffer.from(filter.pageToken, "base64url").toString();
  const parts = /^(\w+)\.(\d{1,16})\.(\d{1,16})\.(.*)$/.exec(token);
  if (parts?.[4] !== listingOf(filter) || !LISTING_ORDER.includes(parts[1] as Stage)) {
    throw invalidRequest("page_token is not one that this server gave out for this queue and this order");
  }
  return { stage: parts[1] as Stage, due: Number(parts[2]), id: Number(parts[3]) };
}
