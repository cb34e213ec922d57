import { CronPattern } from "croner";
import { memoized } from "../memoized.js";
import { counted, number, quote } from "../text.js";
import { hasDate } from "./vocabulary.js";
import { ScheduleError } from "./words.js";

// Crontab's syntax. The library croner says which values a field stands for. It is not asked for the times of runs,
// because those follow the same rule for summer time as App Engine's schedules, which is in `recurrence.ts`.

/** A schedule in crontab's syntax. Each list is sorted. Months, days and weekdays are numbered as in `Date`. */
export interface Crontab {
  readonly kind: "crontab";
  readonly seconds: readonly number[];
  readonly minutes: readonly number[];
  readonly hours: readonly number[];
  readonly days: readonly number[];
  readonly months: readonly number[];
  readonly weekdays: readonly number[];
  /** Whether the hour field is `*`, or `?`, which means the same. */
  readonly isHourly: boolean;
  /** Whether both day fields are restricted, so that a date has to match only one of them. */
  readonly isEitherDay: boolean;
}

export const LONGEST_CRON = 1000;

const EXAMPLE = "*/15 9-17 * * mon-fri";

/** The fields in the order in which they are written, under the library's names. */
const FIELDS = {
  second: "a second from 0 to 59",
  minute: "a minute from 0 to 59",
  hour: "an hour from 0 to 23",
  day: "a day of the month from 1 to 31",
  month: "a month from 1 to 12 or jan to dec",
  dayOfWeek: "a day of the week from 0 to 7 or sun to sat",
} as const;
type Field = keyof typeof FIELDS;

const NAMED: ReadonlyMap<string, string> = new Map([
  ["@hourly", "0 * * * *"],
  ["@daily", "0 0 * * *"],
  ["@midnight", "0 0 * * *"],
  ["@weekly", "0 0 * * 0"],
  ["@monthly", "0 0 1 * *"],
  ["@yearly", "0 0 1 1 *"],
  ["@annually", "0 0 1 1 *"],
]);

/** Matches one item of a field's list. It keeps out what the library adds to crontab, such as `L`, `W`, `#` and `+`. */
const ITEM = /^(?:[*?]|(?:\d+|[a-z]{3})(?:-(?:\d+|[a-z]{3}))?)(?:\/\d+)?$/i;
const UNRESTRICTED = /^[*?](?:\/1)?$/;

/**
 * Returns whether a text is meant as a crontab's schedule, right or wrong. App Engine's syntax has no `@` and no `*`,
 * and starts with two numbers only where a list of dates before "of" lacks a comma.
 */
export function isCrontab(text: string): boolean {
  return /^(?:@|[\d,/-]*\d\s+\d(?!.*\sof\s)|(?!every)[^*?]*[*?])/i.test(text.trimStart());
}

/** Parses a schedule in crontab's syntax, or throws a `ScheduleError`. */
export function parseCrontab(text: string): Crontab {
  if (text.length > LONGEST_CRON) {
    throw new ScheduleError(LONGEST_CRON, `schedule is longer than ${number(LONGEST_CRON)} characters`, EXAMPLE);
  }
  const words = wordsOf(NAMED.get(text.trim().toLowerCase()) ?? text);
  const wordOf = (field: Field) => words[Object.keys(FIELDS).indexOf(field) + words.length - 6];
  const textOf = (field: Field) => wordOf(field)?.[0] ?? "0";
  const read = (field: Field) => valuesOf(field, textOf(field)) ?? refuse(field, textOf(field), wordOf(field)?.index);
  const crontab: Crontab = {
    kind: "crontab",
    seconds: read("second"),
    minutes: read("minute"),
    hours: read("hour"),
    days: read("day"),
    months: read("month"),
    weekdays: read("dayOfWeek"),
    isHourly: ["*", "?"].includes(textOf("hour")),
    isEitherDay: !UNRESTRICTED.test(textOf("day")) && !UNRESTRICTED.test(textOf("dayOfWeek")),
  };
  if (!crontab.isEitherDay && !hasDate(crontab.months, crontab.days)) {
    const cause = `schedule would never run, since no month that it names has ${crontab.days[0]} days`;
    throw new ScheduleError(wordOf("day")?.index ?? 0, cause, "0 9 28 feb *");
  }
  return crontab;
}

function wordsOf(text: string): RegExpExecArray[] {
  const words = [...text.matchAll(/\S+/g)];
  if (words[0]?.[0].startsWith("@")) {
    const cause = `schedule has ${quote(text.trim())} where it needs only one of ${[...NAMED.keys()].join(", ")}`;
    throw new ScheduleError(words[0].index, cause, "@daily");
  }
  if (words.length === 5 || words.length === 6) return words;
  const needed = "five (minute, hour, day of the month, month, day of the week), or six with the second first";
  const cause = `schedule has ${counted(words.length, "field")} where it needs ${needed}`;
  throw new ScheduleError(words[6]?.index ?? text.trimEnd().length, cause, EXAMPLE);
}

/**
 * Returns the values that a field's text stands for, or `undefined` if the text is wrong. The library is slow, and even
 * schedules that all differ have few different fields, so its answers are remembered.
 */
const valuesOf = memoized(5000, (field: Field, text: string): readonly number[] | undefined => {
  if (!text.split(",").every((item) => ITEM.test(item))) return undefined;
  const pattern = Object.keys(FIELDS).map((other) => (other === field ? text : "*"));
  try {
    // With `sloppyRanges`, `5/15` means `5-59/15`, as it does in most schedulers.
    const isChosen = new CronPattern(pattern.join(" "), undefined, { sloppyRanges: true })[field];
    return [...isChosen.keys()].filter((index) => isChosen[index]).map((index) => index + Number(field === "day"));
  } catch {
    return undefined;
  }
});

function refuse(field: Field, text: string, offset = 0): never {
  const items = text.split(",");
  const wrong = items.findIndex((item) => valuesOf(field, item) === undefined);
  const place = items.slice(0, wrong).reduce((sum, item) => sum + item.length + 1, offset);
  const needed = `${FIELDS[field]}, a rising range of them, or "*", with a step that fits if it has one`;
  throw new ScheduleError(place, `schedule has ${quote(items[wrong] ?? text)} where it needs ${needed}`, EXAMPLE);
}
