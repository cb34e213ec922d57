import { parseRecurrence, type Recurrence } from "../cron/recurrence.js";
import { succeeded, toResult } from "../errors.js";
import type { Caller } from "../queues/principal.js";
import { HOUR, SECOND } from "../time.js";
import { type Schedule, type ScheduleDefinition, sizeOfSpec } from "./schedule.js";

// These rules decide when a schedule runs next.

type Times = Pick<Schedule, "cron" | "timezone">;

/**
 * If the clock steps back by less than this, schedules and cron jobs keep their planned times, so that no run is
 * repeated. A larger step is taken as the correction of a wrong clock, and they are planned again from the new time.
 */
export const CLOCK_CORRECTION_MS = 3 * HOUR;

/** A schedule that has fallen behind still makes each of its runs that is less late than this. */
export const CATCH_UP_MS = 10 * SECOND;

const CACHED_RECURRENCES = 10_000;

/** Many schedules have the same times and fall due together, so each entry also keeps its latest answer. */
const recurrences = new Map<string, { readonly recurrence: Recurrence; after: number; next: number }>();

/** Throws INVALID_REQUEST if the times are wrong. */
export function runAfter({ cron, timezone }: Times, after: number): number {
  const key = `${timezone.length} ${timezone}${cron}`;
  let entry = recurrences.get(key);
  if (entry === undefined) {
    entry = { recurrence: parseRecurrence(cron, timezone), after: 0, next: 0 };
    if (recurrences.size === CACHED_RECURRENCES) recurrences.clear();
    recurrences.set(key, entry);
  }
  if (after < entry.after || after >= entry.next)
    Object.assign(entry, { after, next: entry.recurrence.nextAfter(after) });
  return entry.next;
}

/** A stored schedule may have a zone that this server's Node.js lacks. That must not stop the schedules behind it. */
function storedRunAfter(schedule: Times, after: number): number {
  const next = toResult(() => runAfter(schedule, after));
  return succeeded(next) ? next : after + HOUR;
}

/** Returns the next runs. A paused schedule gets the runs that it would make if it were resumed now. */
export function runsOf(schedule: Times & Partial<Pick<Schedule, "nextRun">>, now: number, count: number): number[] {
  const runs = [schedule.nextRun ?? storedRunAfter(schedule, now)];
  while (runs.length < count) runs.push(storedRunAfter(schedule, Math.max(now, ...runs)));
  return runs;
}

/** Returns the schedule with its next run at the first of its times after `after`. */
export function plannedAfter(schedule: Schedule, after: number, now: number): Schedule {
  const plannedAt = Math.max(schedule.plannedAt, now);
  return { ...schedule, nextRun: storedRunAfter(schedule, after), isWaiting: false, plannedAt };
}

/** Plans again a schedule that was last planned while the clock was far ahead. Any other is returned as it is. */
export function withCorrectPlan(schedule: Schedule, now: number): Schedule {
  if (schedule.plannedAt <= now + CLOCK_CORRECTION_MS) return schedule;
  const corrected = { ...schedule, plannedAt: now };
  return schedule.nextRun === null ? corrected : plannedAfter(corrected, now, now);
}

export function newSchedule(
  { paused, ...definition }: ScheduleDefinition,
  origin: { readonly id: number; readonly creator: Caller; readonly isFromFile: boolean },
  now: number,
): Schedule {
  return {
    ...definition,
    ...origin,
    size: sizeOfSpec(definition.task),
    nextRun: paused ? null : runAfter(definition, now),
    isWaiting: false,
    plannedAt: now,
    lastRun: null,
    lastTask: "",
    skippedRuns: 0,
    skippedInARow: 0,
    hindrance: "",
  };
}

/** Returns a stored schedule with a new definition. Its next run stays, unless its times or its pause change. */
export function redefined(stored: Schedule, { paused, ...definition }: ScheduleDefinition, now: number): Schedule {
  const schedule = { ...withCorrectPlan(stored, now), ...definition, size: sizeOfSpec(definition.task) };
  const wasPaused = stored.nextRun === null;
  if (paused ?? wasPaused) return { ...schedule, nextRun: null, isWaiting: false, hindrance: "" };
  if (!wasPaused && stored.cron === definition.cron && stored.timezone === definition.timezone) return schedule;
  // If the clock has stepped back a little, the times up to `plannedAt` may have had their runs.
  return { ...plannedAfter(schedule, Math.max(now, schedule.plannedAt), now), hindrance: "" };
}

export interface DueRun {
  /** The scheduled time. */
  readonly time: number;
  /** Why the run is to be skipped, if its time alone decides that. */
  readonly skippedFor: string | undefined;
  /** The schedule as it is once the run has been made or skipped. */
  readonly movedOn: Schedule;
}

/** Decides what a schedule whose next run has come does. The times up to `upSince` were missed. */
export function dueRun(schedule: Schedule, now: number, upSince: number): DueRun {
  const time = schedule.nextRun as number;
  const isMissed = time <= upSince && !schedule.isWaiting;
  const isDropped = isMissed && schedule.skipMissed;
  // A run that was missed, or has waited for room, stands for all the runs that have come since. A dropped one stands
  // only for those that were missed too, however late it is.
  const after = Math.max(time, isDropped ? upSince : isMissed || schedule.isWaiting ? now : now - CATCH_UP_MS);
  // If the times cannot be read, this may be only the hour at which `storedRunAfter` looks at them again.
  const next = toResult(() => runAfter(schedule, after));
  const skippedFor = isDropped ? "no server was up" : succeeded(next) ? undefined : next.detail;
  return { time, skippedFor, movedOn: plannedAfter(schedule, after, now) };
}
