import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { parseRecurrence } from "../../src/core/cron/recurrence.js";
import { localTime } from "../../src/core/cron/zone.js";
import { ServiceError, succeeded, toResult } from "../../src/core/errors.js";
import { DAY, HOUR, MINUTE } from "../../src/core/time.js";

// test/slow/crontab-agreement.test.ts compares ordinary days with another implementation.

function runsBetween(cron: string, zone: string, from: number, to: number): number[] {
  const recurrence = parseRecurrence(cron, zone);
  const runs: number[] = [];
  for (let run = recurrence.nextAfter(from); run <= to; run = recurrence.nextAfter(run)) runs.push(run);
  return runs;
}

/** Returns the next runs in UTC, without the parts that `from` leaves out. */
function runsAfter(cron: string, zone: string, from: string, count: number): string[] {
  const recurrence = parseRecurrence(cron, zone);
  let run = Date.parse(`${from}Z`);
  return Array.from({ length: count }, () => {
    run = recurrence.nextAfter(run);
    return new Date(run).toISOString().slice(0, from.length);
  });
}

function refusalOf(cron: string, zone = ""): string {
  const result = toResult(() => parseRecurrence(cron, zone));
  return result instanceof ServiceError ? result.message : "accepted";
}

// 1 January 2030 is a Tuesday.
test.each([
  ["*/20 9 * * *", "2030-01-01T09:00", "2030-01-01T09:20", "2030-01-01T09:40", "2030-01-02T09:00"],
  ["5/25 * * * *", "2030-01-01T00:05", "2030-01-01T00:30", "2030-01-01T00:55", "2030-01-01T01:05"],
  ["10,40 0 9 * * *", "2030-01-01T09:00:10", "2030-01-01T09:00:40", "2030-01-02T09:00:10"],
  [" 0\t9  * * SAT-sun ", "2030-01-05T09:00", "2030-01-06T09:00", "2030-01-12T09:00"],
  ["0 9 ? * 7", "2030-01-06T09:00", "2030-01-13T09:00"],
  ["0 9 * * mon/2", "2030-01-02T09:00", "2030-01-04T09:00", "2030-01-07T09:00"],
  ["1-3,2 0 * * 0,7", "2030-01-06T00:01", "2030-01-06T00:02", "2030-01-06T00:03", "2030-01-13T00:01"],
  ["@Weekly", "2030-01-06T00:00", "2030-01-13T00:00"],
  ["0 0 29 feb *", "2092-02-29T00:00", "2096-02-29T00:00", "2104-02-29T00:00"],
  ["0 0 31 * *", "2030-01-31T00:00", "2030-03-31T00:00", "2030-05-31T00:00"],
  ["every mon,thu 09:00", "2030-01-03T09:00", "2030-01-07T09:00", "2030-01-10T09:00"],
  // Two restricted day fields mean either.
  ["0 0 13 * fri", "2030-01-04T00:00", "2030-01-11T00:00", "2030-01-13T00:00", "2030-01-18T00:00"],
  ["0 0 */10 * fri", "2030-01-11T00:00", "2030-01-18T00:00", "2030-01-21T00:00"],
  ["0 0 30 feb mon", "2030-02-18T00:00", "2030-02-25T00:00", "2031-02-03T00:00"],
  ["0 0 */1 * fri", "2030-01-04T00:00", "2030-01-11T00:00"],
])("%j, after its run at %s, runs at the next of its times", (cron, from, ...runs) => {
  expect(runsAfter(cron, "", from, runs.length)).toEqual(runs);
});

test.each([
  ["^60 * * * *", 'has "60" where it needs a minute from 0 to 59'],
  ["^60 * * * * *", "a second from 0 to 59"],
  ["0 9,^24,3 * * *", 'has "24" where it needs an hour'],
  ["0 0 ^0 * *", "a day of the month"],
  ["0 0 * ^13 *", "a month"],
  ["0 0 * ^mon *", "a month"],
  ["0 0 * * ^8", "a day of the week"],
  ["0 0 * * ^monday", "a day of the week"],
  ["0 ^22-2 * * *", "a rising range"],
  ...["*/0", "*/61", "/5", "-1", "1.5", "1e1", "5-", "1-2-3", "*-5", "５", "9".repeat(400)].map((minute) => [
    `^${minute} * * * *`,
    "a minute",
  ]),
  ["1,^,2 * * * *", 'has ""'],
  // What other schedulers add to crontab's syntax.
  ...["H", "H/15", "H(0-5)", "~", "1~5", "R"].map((minute) => [`^${minute} * * * *`, "a minute"]),
  ...["L", "15W", "LW"].map((day) => [`0 0 ^${day} * *`, "a day of the month"]),
  ...["5L", "1#2", "+1", "friL"].map((weekday) => [`0 0 * * ^${weekday}`, "a day of the week"]),
  ["0 0 0 * * * ^2030", "7 fields"],
  ["^CRON_TZ=UTC 0 9 * * *", 'has "CRON_TZ=UTC"'],
  ["0 9 * *^", "4 fields where it needs five"],
  ...["@reboot", "@every 5m", "@daily 09:00"].map((name) => [`^${name}`, "only one of @hourly"]),
  ["0 0 ^30 2 *", "would never run"],
  ["0 0 ^31 apr,jun ?", "would never run"],
  ["30 of ^feb 09:00", "would never run"],
  ["every 5 minutes^", "a plain interval has no fixed times"],
  ["every ^mondey 09:00", 'has "mondey"'],
])("%j is refused at the mark, with a form that is right", (marked, cause) => {
  const refusal = refusalOf(marked.replace("^", ""));
  expect(refusal).toMatch(new RegExp(`^INVALID_REQUEST: cron ".*", at character ${marked.indexOf("^") + 1}: `));
  expect(refusal).toContain(cause);
  expect(refusalOf(/a right form is "(.*)"$/.exec(refusal)?.[1] ?? "")).toBe("accepted");
});

test("an empty or overlong cron is refused, in a short message", () => {
  const minutes = (length: number) => `${"1,".repeat(length / 2 - 5)}10 * * * *`;
  expect(refusalOf(minutes(1000))).toBe("accepted");
  for (const cron of ["", " ", minutes(1002), minutes(4_000_000)])
    expect(refusalOf(cron)).toMatch(/^INVALID_REQUEST: cron must be .* at most 1,000 characters, not .{0,130}$/);
});

test("a wrong zone is refused, even if it folds to one that is known", () => {
  expect(refusalOf("@daily", "asia/kolkata")).toBe("accepted");
  for (const zone of ["Mars/Olympus", "+01:00", " UTC", "Asia/\u212Aolkata", "\x1b[2J", "x".repeat(1_000_000)])
    expect(refusalOf("@daily", zone)).toMatch(/^INVALID_REQUEST: timezone must be \P{Cc}{0,200}$/u);
});

test("a damaged expression has a next run, or is refused", () => {
  const piece = fc.oneof(
    fc.constantFrom(..."*/,-? 0123456789LW#H@", "feb", "sun", "31"),
    fc.string({ unit: "binary" }),
  );
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(1), piece), { minLength: 1, maxLength: 3 });
  let accepted = 0;
  const property = fc.property(
    fc.constantFrom("0 0 29 2 *", "*/5 1-3 2,30 feb-apr mon", "1 2 3 * * 7"),
    edits,
    (sample, changes) => {
      const pieces = sample.split(/\b/);
      for (const [at, removed, added] of changes) pieces.splice(at % pieces.length, removed, added);
      const recurrence = toResult(() => parseRecurrence(pieces.join(""), "Europe/London"));
      if (!succeeded(recurrence)) return recurrence.reason === "INVALID_REQUEST";
      accepted++;
      return recurrence.nextAfter(0) > 0;
    },
  );
  fc.assert(property, { seed: 27, numRuns: 2000 });
  expect(accepted).toBeGreaterThan(100);
});

describe("on the days when the clocks change", () => {
  test.each([
    ["a skipped time runs at the jump", "30 2 * * *", "2030-03-09T07:30", "2030-03-10T07:00", "2030-03-11T06:30"],
    ["times that coincide make one run", "0,30 2,3 * * *", "2030-03-10T06:00", "2030-03-10T07:00", "2030-03-10T07:30"],
    ["a repeated time runs the first time", "30 1 * * *", "2030-11-02T05:30", "2030-11-03T05:30", "2030-11-04T06:30"],
    ["0-23 lists times of day", "30 0-23 * * *", "2030-11-03T04:30", "2030-11-03T05:30", "2030-11-03T07:30"],
    ["* runs in both hours", "30 * * * *", "2030-11-03T04:30", "2030-11-03T05:30", "2030-11-03T06:30"],
    ["? does as * does", "30 ? * * *", "2030-11-03T04:30", "2030-11-03T05:30", "2030-11-03T06:30"],
    ["* runs to the end of a long day", "30 * * * sun", "2030-11-04T03:30", "2030-11-04T04:30", "2030-11-10T05:30"],
    ["* stops at the end of a short day", "30 * * * sun", "2030-03-11T02:30", "2030-03-11T03:30", "2030-03-17T04:30"],
    ["seconds do not repeat", "* * 1 * * *", "2030-11-03T05:59:58", "2030-11-03T05:59:59", "2030-11-04T06:00:00"],
    [
      "skipped seconds make one run",
      "* * 2 * * *",
      "2030-03-10T06:59:59",
      "2030-03-10T07:00:00",
      "2030-03-11T06:00:00",
    ],
  ])("in New York, %s", (_, cron, from, ...runs) => {
    expect(runsAfter(cron, "America/New_York", from, runs.length)).toEqual(runs);
  });

  describe.each([
    ["Europe/Paris", "2030-03-31T01:00Z"],
    ["Europe/Paris", "2030-10-27T01:00Z"],
    // Half an hour, and two hours.
    ["Australia/Lord_Howe", "2025-10-04T15:30Z"],
    ["Australia/Lord_Howe", "2025-04-05T15:00Z"],
    ["Antarctica/Troll", "2025-03-30T01:00Z"],
    ["Antarctica/Troll", "2025-10-26T01:00Z"],
    // From midnight, back from midnight, to midnight, back to midnight, and back across midnight.
    ["America/Santiago", "2024-09-08T04:00Z"],
    ["America/Santiago", "2024-04-07T03:00Z"],
    ["America/Nuuk", "2024-03-31T01:00Z"],
    ["America/Havana", "2024-11-03T05:00Z"],
    ["America/St_Johns", "2010-11-07T02:31Z"],
    // A whole day was left out.
    ["Pacific/Apia", "2011-12-30T10:00Z"],
  ])("in %s at %s", (zone, when) => {
    const change = Date.parse(when);
    const [from, to] = [change - DAY - 2 * HOUR, change + DAY + 2 * HOUR];
    const format = new Intl.DateTimeFormat("sv", { timeZone: zone, dateStyle: "short", timeStyle: "short" });
    const clockAt = (instant: number) => Date.parse(`${format.format(instant)}Z`);

    test("each listed time runs when the clocks first reach it", () => {
      expect(clockAt(change) - clockAt(change - MINUTE)).not.toBe(MINUTE);
      // This follows the clock minute by minute, and notes which of its times each minute reaches for the first time.
      const reached: { instant: number; time: Date }[] = [];
      for (let [instant, latest] = [from + MINUTE, clockAt(from)]; instant <= to; instant += MINUTE)
        for (const shown = clockAt(instant); latest < shown; latest += MINUTE)
          reached.push({ instant, time: new Date(latest + MINUTE) });
      const listOf = (values: number[]) => fc.subarray(values, { minLength: 1 });
      const lists = fc.tuple(listOf([0, 1, 15, 30, 59]), listOf([0, 1, 2, 3, 12, 23]), listOf([0, 1, 4, 5, 6]));
      for (const [minutes, hours, weekdays] of fc.sample(lists, { seed: 27, numRuns: 30 })) {
        const cron = `${minutes} ${hours} * * ${weekdays}`;
        const due = reached.filter(
          ({ time }) =>
            minutes.includes(time.getUTCMinutes()) &&
            hours.includes(time.getUTCHours()) &&
            weekdays.includes(time.getUTCDay()),
        );
        const expected = [...new Set(due.map(({ instant }) => instant))];
        expect(runsBetween(cron, zone, from, to), cron).toEqual(expected);
        // A search may also start inside the repeated hour.
        const inside = change + 10 * MINUTE;
        expect(runsBetween(cron, zone, inside, to), cron).toEqual(expected.filter((run) => run > inside));
      }
    });

    test("an hour field of * keeps its interval", () => {
      const runs = runsBetween("*/15 * * * *", zone, from, to);
      expect(new Set(runs.slice(1).map((run, index) => run - runs[index]))).toEqual(new Set([15 * MINUTE]));
    });

    test.each([
      ["@hourly", "every 1 hours synchronized"],
      ["*/20 * * * *", "every 20 minutes synchronized"],
      ["0 */2 * * *", "every 2 hours synchronized"],
      ["@daily", "every day 00:00"],
      ["15 2 * * sun", "every sunday 02:15"],
    ])("%j runs as %j does", (crontab, words) => {
      expect(runsBetween(crontab, zone, from, to)).toEqual(runsBetween(words, zone, from, to));
    });
  });
});

test("a run is shown as its zone's clocks show it, or in UTC if the zone is unknown", () => {
  const run = Date.parse("2030-01-06T23:30Z");
  expect(localTime(run, "Europe/Paris")).toBe("Mon 2030-01-07 00:30");
  expect(localTime(run + 5000, "Mars/Olympus")).toBe("Sun 2030-01-06 23:30:05 UTC");
});
