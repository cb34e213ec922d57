import { HOUR, MINUTE } from "../time.js";

/** Maps each word of one kind, such as the weekdays, to its value. */
export type Vocabulary<T> = ReadonlyMap<string, T>;

export function range(first: number, last: number): number[] {
  return Array.from({ length: last - first + 1 }, (_, index) => first + index);
}

/** Maps each name, and its first three letters, to the name's position. Positions start at 0, as in `Date`. */
function named(names: string): [string, number[]][] {
  return names.split(" ").flatMap((name, index): [string, number[]][] => [
    [name, [index]],
    [name.slice(0, 3), [index]],
  ]);
}

export const ALL_DAYS = range(1, 31);
export const ALL_WEEKDAYS = range(0, 6);
export const ALL_MONTHS = range(0, 11);

const LEAP_YEAR = 2000;

/** Returns whether any of the days exists in any of the months. Every date falls on each weekday in some year. */
export function hasDate(months: readonly number[], days: readonly number[]): boolean {
  return months.some((month) => new Date(Date.UTC(LEAP_YEAR, month, Math.min(...days))).getUTCMonth() === month);
}

export const WEEKDAYS: Vocabulary<number[]> = new Map([
  ...named("sunday monday tuesday wednesday thursday friday saturday"),
  ["day", ALL_WEEKDAYS],
]);

export const MONTHS: Vocabulary<number[]> = new Map([
  ...named("january february march april may june july august september october november december"),
  ["month", ALL_MONTHS],
  ["quarter", [0, 3, 6, 9]],
]);

export const UNITS: Vocabulary<number> = new Map([
  ...["minutes", "minute", "mins", "min"].map((word) => [word, MINUTE] as const),
  ...["hours", "hour"].map((word) => [word, HOUR] as const),
]);

const FIRST_NINE = "first second third fourth fifth sixth seventh eighth ninth".split(" ");
const ORDINAL_WORDS = [
  ...FIRST_NINE,
  ..."tenth eleventh twelfth thirteenth fourteenth fifteenth sixteenth seventeenth eighteenth nineteenth".split(" "),
  "twentieth",
  ...FIRST_NINE.map((word) => `twenty${word}`),
  "thirtieth",
  "thirtyfirst",
];

export const ORDINALS: Vocabulary<number> = new Map(
  ORDINAL_WORDS.flatMap((word, index): [string, number][] => [
    [word, index + 1],
    [`${index + 1}${word.slice(-2)}`, index + 1],
  ]),
);

/** App Engine reads a number of up to five digits, so a date may have leading zeros. */
export const DAYS_OF_MONTH: Vocabulary<number> = new Map([
  ...ORDINALS,
  ...ALL_DAYS.flatMap((day) => range(1, 5).map((digits) => [`${day}`.padStart(digits, "0"), day] as const)),
]);

export const MONTHS_OF_QUARTER: Vocabulary<number> = new Map([...ORDINALS].filter(([, place]) => place <= 3));
