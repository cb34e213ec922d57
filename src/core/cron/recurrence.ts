import { ServiceError } from "../errors.js";
import { number, quote } from "../text.js";
import { DAY, HOUR, MINUTE, SECOND } from "../time.js";
import { type Crontab, LONGEST_CRON } from "./crontab.js";
import { type FixedTimes, LAST_MINUTE, parseSchedule } from "./schedule.js";
import { ScheduleError } from "./words.js";
import { instantOf, resolveZone, wallTimeReachedBy } from "./zone.js";

// When a schedule with fixed times runs. Both syntaxes come down to a choice of dates and a `DayPlan`, so the rule for
// summer time is written once, in `runOn`.

/** The fixed times of a schedule in its zone. */
export interface Recurrence {
  /** Returns the first run strictly after an instant. Both are in milliseconds since the epoch. */
  nextAfter(ms: number): number;
}

/** The runs of one chosen date. They lie between the minutes `fromMs` and `toMs` of the day, both included. */
interface DayPlan {
  readonly fromMs: number;
  readonly toMs: number;
  readonly isAtLeastHourly: boolean;
  /** Returns the first run strictly after `ms`, whether or not it is past `toMs`. Both count from `fromMs`. */
  offsetAfter(ms: number): number;
}

/**
 * Parses the `cron` and `timezone` of a schedule, or throws `INVALID_REQUEST`. An empty zone is UTC. A call takes a few
 * microseconds, so the result need not be kept.
 */
export function parseRecurrence(cron: string, timezone: string): Recurrence {
  const schedule = parseFixedTimes(cron);
  const zone = resolveZone(timezone || "UTC");
  if (zone !== undefined) return recurrenceOf(schedule, zone);
  const rule = "the name of a time zone, such as Europe/Paris or UTC";
  throw new ServiceError("INVALID_REQUEST", `timezone must be ${rule}, not ${quote(timezone)}`);
}

function parseFixedTimes(cron: string): FixedTimes {
  if (cron.trim() === "" || cron.length > LONGEST_CRON) {
    const rule = `a schedule such as "0 9 * * mon", of at most ${number(LONGEST_CRON)} characters`;
    throw new ServiceError("INVALID_REQUEST", `cron must be ${rule}, not ${quote(cron)}`);
  }
  try {
    const { schedule } = parseSchedule(cron);
    if (schedule.kind !== "interval") return schedule;
    const cause = 'schedule ends where it needs "synchronized" or "from", since a plain interval has no fixed times';
    throw new ScheduleError(cron.trimEnd().length, cause, "every 5 minutes synchronized");
  } catch (error) {
    if (!(error instanceof ScheduleError)) throw error;
    throw new ServiceError(
      "INVALID_REQUEST",
      `cron ${quote(cron)}, at character ${error.offset + 1}: ${error.message}`,
    );
  }
}

export function recurrenceOf(schedule: FixedTimes, zone: string): Recurrence {
  const plan = planOf(schedule);
  return {
    nextAfter(after) {
      const reached = wallTimeReachedBy(after, zone);
      // The search starts yesterday, because yesterday's window may still be open. The loop always ends, because the
      // parser refuses a schedule that never runs.
      for (let day = (Math.floor(reached / DAY) - 1) * DAY; ; day += DAY) {
        day = firstDateFrom(day, schedule);
        const run = runOn(day, plan, zone, after, reached);
        if (run !== undefined) return run;
      }
    },
  };
}

/** Returns the midnight of the first date, from `day` on, that the schedule chooses. */
function firstDateFrom(day: number, schedule: FixedTimes): number {
  if (schedule.kind === "window") return day;
  const isEitherDay = schedule.kind === "crontab" && schedule.isEitherDay;
  const date = new Date(day);
  for (;;) {
    if (schedule.months.includes(date.getUTCMonth())) {
      const [isDay, isWeekday] = [
        schedule.days.includes(date.getUTCDate()),
        schedule.weekdays.includes(date.getUTCDay()),
      ];
      if (isEitherDay ? isDay || isWeekday : isDay && isWeekday) return date.getTime();
      date.setTime(date.getTime() + DAY);
    } else {
      date.setUTCMonth(date.getUTCMonth() + 1, 1);
    }
  }
}

/** Returns a date's first run after the instant `after`, by which the clocks have got to the wall time `reached`. */
function runOn(day: number, plan: DayPlan, zone: string, after: number, reached: number): number | undefined {
  const [from, to] = [day + plan.fromMs, day + plan.toMs];
  if (plan.isAtLeastHourly) {
    // These runs go by elapsed time. By local time, there would be none in the hour that is repeated when the clocks go
    // back. If the closing minute is the last of that hour, the window lasts until its second occurrence.
    const opens = instantOf(from, zone);
    const run = opens + plan.offsetAfter(after - opens);
    return run < instantOf(to + MINUTE, zone) || run <= instantOf(to, zone) ? run : undefined;
  }
  // Each time of day runs when the clocks first reach it. The times that they jump over coincide, and make one run.
  const time = from + plan.offsetAfter(reached - from);
  return time < to + MINUTE ? instantOf(time, zone) : undefined;
}

function planOf(schedule: FixedTimes): DayPlan {
  switch (schedule.kind) {
    case "window":
      return evenPlan(schedule.fromMs, schedule.toMs, schedule.everyMs);
    case "calendar":
      return evenPlan(schedule.timeMs, schedule.timeMs, DAY);
    case "crontab": {
      const offsetAfter = (ms: number) => timeAfter(ms, schedule);
      return { fromMs: 0, toMs: LAST_MINUTE, isAtLeastHourly: schedule.isHourly, offsetAfter };
    }
  }
}

function evenPlan(fromMs: number, toMs: number, everyMs: number): DayPlan {
  const offsetAfter = (ms: number) => Math.max(0, Math.floor(ms / everyMs) + 1) * everyMs;
  return { fromMs, toMs, isAtLeastHourly: everyMs <= HOUR, offsetAfter };
}

/** Returns the first time after `ms` that has one of a crontab's hours, minutes and seconds. It may be past 24 hours. */
function timeAfter(ms: number, { hours, minutes, seconds }: Crontab): number {
  let time = Math.max(0, Math.floor(ms / SECOND) + 1) * SECOND;
  for (;;) {
    const fitting = advance(advance(advance(time, hours, HOUR, DAY), minutes, MINUTE, HOUR), seconds, SECOND, MINUTE);
    if (fitting === time) return time;
    time = fitting;
  }
}

/** Moves a time forward until its hour, minute or second is one of `values`, or else to the start of the next cycle. */
function advance(time: number, values: readonly number[], unitMs: number, cycleMs: number): number {
  const cycleStart = time - (time % cycleMs);
  const value = values.find((candidate) => cycleStart + (candidate + 1) * unitMs > time);
  return Math.max(time, cycleStart + (value === undefined ? cycleMs : value * unitMs));
}
