import { DAY, describeDuration, HOUR, MINUTE } from "../time.js";
import { type Crontab, isCrontab, parseCrontab } from "./crontab.js";
import {
  ALL_DAYS,
  ALL_MONTHS,
  ALL_WEEKDAYS,
  DAYS_OF_MONTH,
  hasDate,
  MONTHS,
  MONTHS_OF_QUARTER,
  ORDINALS,
  range,
  UNITS,
  WEEKDAYS,
} from "./vocabulary.js";
import { ScheduleError, type ScheduleProblem, Words } from "./words.js";

/** A schedule with a fixed delay from the end of one run to the start of the next. */
interface Interval {
  readonly kind: "interval";
  readonly everyMs: number;
}

/**
 * A schedule of evenly spaced runs between two times of day, both included. `toMs` is a day or more if the window
 * crosses midnight.
 */
export interface Window {
  readonly kind: "window";
  readonly everyMs: number;
  readonly fromMs: number;
  readonly toMs: number;
}

/**
 * A schedule that runs at one time of day, on each date that matches all three lists. Months, days and weekdays are
 * numbered as in `Date`.
 */
export interface Calendar {
  readonly kind: "calendar";
  readonly months: readonly number[];
  readonly days: readonly number[];
  readonly weekdays: readonly number[];
  readonly timeMs: number;
}

export type FixedTimes = Window | Calendar | Crontab;
export type Schedule = Interval | FixedTimes;

const EXAMPLE = {
  interval: "every 5 minutes",
  synchronized: "every 2 hours synchronized",
  window: "every 30 minutes from 09:00 to 17:00",
  weekly: "every mon,thu 09:00",
  ordinal: "1st,third monday of month 09:00",
  monthly: "1,15 of jan,jul 09:00",
} as const;

const LONGEST_INTERVAL_MS = 100 * 365 * DAY;
export const LAST_MINUTE = DAY - MINUTE;

/**
 * Parses a schedule in App Engine's syntax or in crontab's, or throws a `ScheduleError`. The warnings are about valid
 * forms that are easy to misread.
 */
export function parseSchedule(text: string): { schedule: Schedule; warnings: ScheduleProblem[] } {
  if (isCrontab(text)) return { schedule: parseCrontab(text), warnings: [] };
  const words = new Words(text);
  const warnings: ScheduleProblem[] = [];
  const schedule = words.accept("every") ? readRepeating(words, warnings) : readNumberedDays(words, warnings);
  if (words.next !== "") words.refuse("nothing more", schedule.kind === "calendar" ? EXAMPLE.weekly : EXAMPLE.window);
  return { schedule, warnings };
}

function readRepeating(words: Words, warnings: ScheduleProblem[]): Schedule {
  if (/^\d+$/.test(words.next) || UNITS.has(words.next)) return readInterval(words, warnings);
  if (!WEEKDAYS.has(words.next)) words.refuse('a whole number, a weekday or "day"', EXAMPLE.weekly);
  const weekdays = words.list(WEEKDAYS, "a weekday", EXAMPLE.weekly).flat();
  return readCalendar(words, ALL_DAYS, weekdays, EXAMPLE.weekly, warnings);
}

function readInterval(words: Words, warnings: ScheduleProblem[]): Interval | Window {
  const { offset } = words;
  const everyMs = readDuration(words);
  if (words.accept("from")) return readWindow(words, everyMs, warnings);
  if (words.next === "") return { kind: "interval", everyMs };
  if (!words.accept("synchronized")) words.refuse('"synchronized", "from" or nothing more', EXAMPLE.window);
  if (DAY % everyMs !== 0) {
    const cause = "a synchronized schedule needs an interval that divides 24 hours evenly";
    throw new ScheduleError(offset, cause, EXAMPLE.synchronized);
  }
  return { kind: "window", everyMs, fromMs: 0, toMs: LAST_MINUTE };
}

function readDuration(words: Words): number {
  const { offset } = words;
  let count = 1;
  if (!UNITS.has(words.next)) {
    count = Number(words.next);
    words.skip();
  }
  const ms = count * words.take(UNITS, '"minutes", "mins" or "hours"', EXAMPLE.interval);
  if (ms === 0 || ms > LONGEST_INTERVAL_MS) {
    const cause = `a schedule's interval must be from 1 minute to ${describeDuration(LONGEST_INTERVAL_MS)}`;
    throw new ScheduleError(offset, cause, EXAMPLE.interval);
  }
  return ms;
}

function readWindow(words: Words, everyMs: number, warnings: ScheduleProblem[]): Window {
  const fromMs = readTime(words, EXAMPLE.window);
  if (!words.accept("to")) words.refuse('"to"', EXAMPLE.window);
  const { offset } = words;
  const toMs = readTime(words, EXAMPLE.window);
  if (toMs === fromMs) warnings.push({ offset, message: "the window closes as it opens, so the job runs once a day" });
  return { kind: "window", everyMs, fromMs, toMs: toMs < fromMs ? toMs + DAY : toMs };
}

/**
 * Reads a schedule that starts with numbers. They are dates in `1,15 of month` and in `2nd day of month`, and they
 * count Mondays in `1st,3rd monday`.
 */
function readNumberedDays(words: Words, warnings: ScheduleProblem[]): Calendar {
  if (!DAYS_OF_MONTH.has(words.next)) words.refuse('"every", an ordinal or a day of the month', EXAMPLE.weekly);
  const numbers = new Set<number>();
  let notAWeek: ScheduleError | undefined;
  do {
    if ((ORDINALS.get(words.next) ?? Infinity) > 5) notAWeek ??= words.unexpectedWord("1st to 5th", EXAMPLE.ordinal);
    numbers.add(words.take(DAYS_OF_MONTH, "an ordinal or a day from 1 to 31", EXAMPLE.monthly));
  } while (words.accept(","));

  if (words.next === "of") return readCalendar(words, [...numbers], ALL_WEEKDAYS, EXAMPLE.monthly, warnings);
  if (!WEEKDAYS.has(words.next)) words.refuse('a weekday or "of"', notAWeek ? EXAMPLE.monthly : EXAMPLE.ordinal);
  const { offset } = words;
  const weekdays = words.list(WEEKDAYS, "a weekday", EXAMPLE.ordinal);
  const hasDay = weekdays.includes(ALL_WEEKDAYS);
  const areDates = hasDay && weekdays.length === 1;
  if (areDates) return readCalendar(words, [...numbers], ALL_WEEKDAYS, EXAMPLE.monthly, warnings);
  if (notAWeek) throw notAWeek;
  if (hasDay) {
    const message = 'in a list of weekdays, "day" means all seven, so the job runs for a whole week';
    warnings.push({ offset, message });
  }
  const days = [...numbers].flatMap((week) => range(7 * week - 6, 7 * week));
  return readCalendar(words, days, weekdays.flat(), EXAMPLE.ordinal, warnings);
}

/** Reads what follows the days: the months and the time, of which either may be left out. */
function readCalendar(
  words: Words,
  days: number[],
  weekdays: number[],
  example: string,
  warnings: ScheduleProblem[],
): Calendar {
  const hasMonths = words.accept("of");
  const { offset } = words;
  const months = hasMonths ? readMonths(words) : ALL_MONTHS;
  if (!hasDate(months, days)) {
    const cause = `schedule would never run, since no month that it names has ${Math.min(...days)} days`;
    throw new ScheduleError(offset, cause, example);
  }
  const hasTime = words.next !== "";
  if (!hasTime) warnings.push({ offset: words.offset, message: "the schedule has no time, so the job runs at 00:00" });
  return { kind: "calendar", months, days, weekdays, timeMs: hasTime ? readTime(words, example) : 0 };
}

function readMonths(words: Words): number[] {
  if (!MONTHS_OF_QUARTER.has(words.next))
    return words.list(MONTHS, 'a month\'s name or "month"', EXAMPLE.monthly).flat();
  const example = "1 of 2nd month of quarter 09:00";
  const places = words.list(MONTHS_OF_QUARTER, "1st, 2nd or 3rd", example);
  for (const word of ["month", "of", "quarter"]) if (!words.accept(word)) words.refuse(`"${word}"`, example);
  return ALL_MONTHS.filter((month) => places.includes((month % 3) + 1));
}

function readTime(words: Words, example: string): number {
  const [, hours, minutes] =
    /^([01]?\d|2[0-3]):([0-5]\d)$/.exec(words.next) ?? words.refuse("a time from 00:00 to 23:59", example);
  words.skip();
  return Number(hours) * HOUR + Number(minutes) * MINUTE;
}
