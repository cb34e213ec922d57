import { foldedEmail } from "../core/queues/principal.js";
import { type Schedule, type ScheduleKey, specText } from "../core/schedules/schedule.js";
import { BLANK_SPEC } from "../core/tasks/task-spec.js";
import { columnList, type RowOf } from "./columns.js";
import type { Position } from "./task-table.js";

/** Selects schedules that are not paused, in the order of their next runs and then of their ids. */
export interface NextQuery {
  /** The schedules that wait for room are kept apart, so that no search for the others has to pass them. */
  readonly isWaiting: boolean;
  readonly after: Position;
  /** The latest next run to include. */
  readonly until: number;
  readonly limit: number;
}

/** The schedules of one queue whose names come after `afterName`. */
export interface ScheduleRange {
  readonly queue: string;
  readonly afterName: string;
  /** If this is not `null`, only the schedules of this folded e-mail address are included. */
  readonly owner: string | null;
}

export interface ScheduleTotals {
  readonly count: number;
  readonly bytes: number;
}

/** A server that is behind with its runs leaves this, so that a server which starts meanwhile does not call them missed. */
export interface BacklogNote {
  readonly upSince: number;
  readonly notedAt: number;
}

/** The schedules. Only a transaction that has locked a schedule may change it. */
export interface ScheduleTable {
  /** Returns the schedules that exist, in any order. */
  get(keys: readonly ScheduleKey[]): Promise<Schedule[]>;
  /** Does the same, and waits until it has locked them. */
  lock(keys: readonly ScheduleKey[]): Promise<Schedule[]>;
  lockFromFile(): Promise<Schedule[]>;
  /** Skips the schedules that another transaction has locked. */
  lockNext(query: NextQuery): Promise<Schedule[]>;
  /** Returns up to `limit` schedules: those of the first range by name, then those of the next, and so on. */
  list(ranges: readonly ScheduleRange[], limit: number): Promise<Schedule[]>;
  /** Returns the earliest next run that does not wait for room, and whether any run does. */
  first(): Promise<{ nextRun: number | null; hasWaiting: boolean }>;
  /** Adds or replaces schedules. If another transaction has taken one of the names, this one runs again. */
  put(schedules: readonly Schedule[]): Promise<void>;
  /** Stores only the schedules' statuses. */
  update(schedules: readonly Schedule[]): Promise<void>;
  /** Deletes the schedules, except those that another transaction has locked. Returns the size of each that it deleted. */
  delete(ids: readonly number[]): Promise<number[]>;
  lockTotals(): Promise<ScheduleTotals>;
  setTotals(totals: ScheduleTotals): Promise<void>;
  backlogNote(): Promise<BacklogNote>;
  setBacklogNote(note: BacklogNote): Promise<void>;
}

// The rest of this file defines the tables' rows, which are the same in every database.

export const SCHEDULE_STATUS = [
  ["next_run", "bigint", "null"],
  ["is_waiting", "boolean"],
  ["status", "text"],
] as const;

/** `status` and `definition` are JSON, and have what a schedule is not searched by. */
export const SCHEDULE = [
  ["id", "bigint"],
  ["queue", "text"],
  ["name", "text"],
  ["owner", "text"],
  ["is_from_file", "boolean"],
  ["size", "integer"],
  ...SCHEDULE_STATUS,
  ["definition", "text"],
  ["spec", "text"],
  ["payload", "bytea"],
] as const;
export const SCHEDULE_COLUMNS = columnList(SCHEDULE);
export type ScheduleRow = RowOf<typeof SCHEDULE>;

export const SCHEDULE_TOTALS = [
  ["schedules", "bigint"],
  ["bytes", "bigint"],
  ["up_since", "bigint"],
  ["noted_at", "bigint"],
] as const;

/** The clause that makes an insert into `schedules` replace a schedule. It works in both databases. */
export const REPLACE_SCHEDULE = `ON CONFLICT (id) DO UPDATE
  SET ${SCHEDULE.slice(5).map(([name]) => `${name} = excluded.${name}`)}`;

export function scheduleStatusOf(schedule: Schedule): RowOf<typeof SCHEDULE_STATUS> {
  const { nextRun, isWaiting, plannedAt, lastRun, lastTask, skippedRuns, skippedInARow, hindrance } = schedule;
  const status = { plannedAt, lastRun, lastTask, skippedRuns, skippedInARow, hindrance };
  return [nextRun, Number(isWaiting), JSON.stringify(status)];
}

export function scheduleRowOf(schedule: Schedule): ScheduleRow {
  const { id, queue, name, creator, isFromFile, size, cron, timezone, allowOverlap, skipMissed, task } = schedule;
  return [
    id,
    queue,
    name,
    foldedEmail(creator.email),
    Number(isFromFile),
    size,
    ...scheduleStatusOf(schedule),
    JSON.stringify({ cron, timezone, allowOverlap, skipMissed, creator, isPausedByFile: schedule.isPausedByFile }),
    specText(task),
    task.payload,
  ];
}

export function scheduleOf(row: ScheduleRow): Schedule {
  const [id, queue, name, , isFromFile, size, nextRun, isWaiting, status, definition, spec, payload] = row;
  const task = { ...BLANK_SPEC, ...JSON.parse(spec || "{}"), payload };
  const columns = { id, queue, name, isFromFile: Boolean(isFromFile), size, nextRun, isWaiting: Boolean(isWaiting) };
  return Object.assign(columns, { task }, JSON.parse(status), JSON.parse(definition));
}
