import { CronExpressionParser } from "cron-parser";
import fc from "fast-check";
import { expect, test } from "vitest";
import { parseRecurrence } from "../../src/core/cron/recurrence.js";
import { succeeded, toResult } from "../../src/core/errors.js";
import { DAY, SECOND } from "../../src/core/time.js";

// The server reads fields with croner and finds runs by its own code. The library cron-parser shares nothing with either.

const SAMPLES = 12_000;
const RUNS = 3;
const ZONES = ["UTC", "Europe/Paris", "America/New_York", "America/Santiago", "Asia/Kathmandu", "Australia/Lord_Howe"];
const FIELDS = ["second", "minute", "hour", "dayOfMonth", "month", "dayOfWeek"] as const;
const MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split(" ");
const WEEKDAYS = "sun mon tue wed thu fri sat".split(" ");

function field(least: number, most: number, names: string[] = []): fc.Arbitrary<string> {
  const value = fc.integer({ min: least, max: most });
  const step = fc.integer({ min: 1, max: most - least + 1 });
  const spelling = fc.constantFrom(
    String,
    (n: number) => `${n}`.padStart(2, "0"),
    (n: number) => names[n - least] ?? `${n}`,
    (n: number) => names[n - least]?.toUpperCase() ?? `${n}`,
  );
  const single = fc.tuple(value, spelling).map(([n, spell]) => spell(n));
  const range = fc
    .tuple(value, value, spelling)
    .map(([a, b, spell]) => `${spell(Math.min(a, b))}-${spell(Math.max(a, b))}`);
  const stepped = fc.tuple(fc.oneof(fc.constant("*"), range, single), step).map((parts) => parts.join("/"));
  const item = fc.oneof(single, range, stepped);
  return fc.oneof(fc.constant("*"), item, fc.array(item, { minLength: 2, maxLength: 4 }).map(String));
}

const FIVE = [field(0, 59), field(0, 23), field(1, 31), field(1, 12, MONTHS), field(0, 7, WEEKDAYS)];
const expression = fc.oneof(
  { weight: 30, arbitrary: fc.tuple(...FIVE).map((fields) => fields.join(" ")) },
  { weight: 20, arbitrary: fc.tuple(field(0, 59), ...FIVE).map((fields) => fields.join(" ")) },
  {
    weight: 1,
    arbitrary: fc.constantFrom("@hourly", "@daily", "@midnight", "@weekly", "@monthly", "@yearly", "@annually"),
  },
);
const start = fc.nat(12 * 366 * 86_400).map((seconds) => Date.UTC(2024, 0, 1) + seconds * SECOND + (seconds % 2) * 417);

const FORMATS = new Map(
  ZONES.map((timeZone) => [timeZone, new Intl.DateTimeFormat("en", { timeZone, timeZoneName: "longOffset" })]),
);

function isNearChange(instant: number, zone: string): boolean {
  const [before, after] = [instant - DAY, instant + DAY].map((at) => FORMATS.get(zone)?.format(at).split("GMT")[1]);
  return before !== after;
}

/**
 * Spells an expression so that cron-parser reads it as docs/cron.md does. The times are still all that library's work.
 */
function respelt(cron: string): string {
  if (cron.startsWith("@")) return cron;
  const given = cron.split(" ");
  const fields = given.length === 5 ? ["0", ...given] : given;
  // A step from a weekday ends on Saturday. The library goes on to 7, which is Sunday again.
  fields[5] = fields[5].replace(/(?<=^|,)(?!0?7\/)(\w+)\//g, "$1-6/");
  return fields
    .map((text, place) => {
      // Crontab reads a day field of */1 as *. The library calls it restricted.
      if (text === "*/1") return "*";
      if (!text.includes(",")) return text;
      // Crontab lets the items of a list overlap. The library refuses that, so it is asked about each item alone.
      const valuesOf = (item: string) =>
        CronExpressionParser.parse(FIELDS.map((_, at) => (at === place ? item : "*")).join(" ")).fields[FIELDS[place]]
          .values;
      const values = text.split(",").flatMap((item) => valuesOf(item).map(Number));
      return `${[...new Set(values.map((value) => (place === 5 ? value % 7 : value)))]}`;
    })
    .join(" ");
}

/** Returns `undefined` if the library finds no run. */
function theirRun(cron: string, tz: string, after: number): number | undefined {
  try {
    return CronExpressionParser.parse(respelt(cron), { tz, currentDate: after }).next().getTime();
  } catch {
    return undefined;
  }
}

test("next runs agree with an independent implementation, apart from the days on which clocks change", () => {
  const cases = fc.sample(fc.tuple(expression, fc.constantFrom(...ZONES), start), {
    seed: 27,
    numRuns: SAMPLES,
    unbiased: true,
  });
  const disagreements: string[] = [];
  const expressions = new Set<string>();
  for (const [cron, zone, from] of cases) {
    const recurrence = toResult(() => parseRecurrence(cron, zone));
    if (!succeeded(recurrence)) {
      // A step that is longer than its field is refused on purpose. Here that can only be a step of 8 weekdays.
      const hasLongStep = /\/8(,\S*)?$/.test(cron);
      if (!hasLongStep && theirRun(cron, zone, from) !== undefined) disagreements.push(recurrence.detail);
      continue;
    }
    for (let [count, after] = [0, from]; count < RUNS; count++) {
      const [ours, theirs] = [recurrence.nextAfter(after), theirRun(cron, zone, after)];
      if (![ours, theirs].some((run) => run !== undefined && isNearChange(run, zone))) {
        expressions.add(cron);
        if (ours !== theirs)
          disagreements.push(
            `${cron} | ${zone} ${new Date(after).toJSON()}: ${new Date(ours).toJSON()}, not ${theirs && new Date(theirs).toJSON()}`,
          );
      }
      after = ours;
    }
  }
  expect(disagreements.slice(0, 10)).toEqual([]);
  expect(expressions.size).toBeGreaterThan(10_000);
}, 300_000);
