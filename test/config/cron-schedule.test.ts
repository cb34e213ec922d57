import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { fitsJavaGrammar } from "../../src/core/cron/java-grammar.js";
import { nextRun, nextRuns } from "../../src/core/cron/job.js";
import { parseSchedule } from "../../src/core/cron/schedule.js";
import { ScheduleError } from "../../src/core/cron/words.js";
import { DAY, HOUR, MINUTE } from "../../src/core/time.js";

const job = (schedule: string, timezone = "UTC") => ({
  url: "/job",
  schedule,
  timezone,
  target: null,
  description: "",
  retry: null,
});

const runs = (schedule: string, timezone: string, from: string, count: number) =>
  nextRuns(job(schedule, timezone), Date.parse(from), count).map((run) => new Date(run).toISOString().slice(0, 16));

// The oracle shares nothing with the product: it watches a clock tick through 2028, with the changes written out.
const START = Date.parse("2028-01-01T00:00Z");
const END = Date.parse("2029-01-01T00:00Z");
const TICK = 15 * MINUTE;
const ZONES = [
  { zone: "America/New_York", changes: ["2028-03-12T07:00Z", "2028-11-05T06:00Z"], outside: -5, between: -4 },
  { zone: "Australia/Lord_Howe", changes: ["2028-04-01T15:00Z", "2028-09-30T15:30Z"], outside: 11, between: 10.5 },
];

interface Face {
  month: number;
  date: number;
  weekday: number;
  time: number;
}

/** Each tick, with what the clock shows and the times that it has reached or passed for the first time. */
function watchClock({ changes, outside, between }: (typeof ZONES)[number]) {
  const [first = 0, second = 0] = changes.map(Date.parse);
  const faceOf = (wall: number): Face => {
    const date = new Date(wall);
    const time = date.getUTCHours() * 100 + date.getUTCMinutes();
    return { month: date.getUTCMonth() + 1, date: date.getUTCDate(), weekday: date.getUTCDay(), time };
  };
  const ticks = [];
  let latest = START + outside * HOUR;
  for (let instant = START + TICK; instant < END; instant += TICK) {
    const wall = instant + (instant >= first && instant < second ? between : outside) * HOUR;
    const reached = [];
    for (; latest < wall; latest += TICK) reached.push(faceOf(latest + TICK));
    ticks.push({ instant, shown: faceOf(wall), reached });
  }
  return ticks;
}

const BY_THE_CLOCK: [string, (face: Face) => boolean][] = [
  ["every day 09:00", (f) => f.time === 900],
  ["every day 02:15", (f) => f.time === 215],
  ["every day 1:30", (f) => f.time === 130],
  ["every sun,Wednesday 02:00", (f) => [0, 3].includes(f.weekday) && f.time === 200],
  ["every sat of mar,nov 23:45", (f) => f.weekday === 6 && [3, 11].includes(f.month) && f.time === 2345],
  ["1st,third monday of month", (f) => f.weekday === 1 && (f.date < 8 || (f.date > 14 && f.date < 22)) && !f.time],
  [
    "2nd friday of jan,jul 17:00",
    (f) => f.weekday === 5 && f.date > 7 && f.date < 15 && [1, 7].includes(f.month) && f.time === 1700,
  ],
  ["5th tue 08:00", (f) => f.weekday === 2 && f.date > 28 && f.time === 800],
  ["1st day of month 08:00", (f) => f.date === 1 && f.time === 800],
  ["2nd day of month 12:00", (f) => f.date === 2 && f.time === 1200],
  ["third,5th day 12:00", (f) => [3, 5].includes(f.date) && f.time === 1200],
  ["15th day of feb 12:00", (f) => f.month === 2 && f.date === 15 && f.time === 1200],
  ["1st mon,day of month 08:00", (f) => f.date < 8 && f.time === 800],
  ["1,12,31 of month 02:30", (f) => [1, 12, 31].includes(f.date) && f.time === 230],
  ["22nd,thirtyfirst of month 00:00", (f) => [22, 31].includes(f.date) && f.time === 0],
  ["29 of february 12:00", (f) => f.month === 2 && f.date === 29 && f.time === 1200],
  ["1 of quarter 06:00", (f) => [1, 4, 7, 10].includes(f.month) && f.date === 1 && f.time === 600],
  ["9 of 3rd month of quarter 06:00", (f) => [3, 6, 9, 12].includes(f.month) && f.date === 9 && f.time === 600],
  ["every 2 hours synchronized", (f) => f.time % 200 === 0],
  ["every 24 hours synchronized", (f) => f.time === 0],
  ["every 90 mins from 22:00 to 04:00", (f) => [2200, 2330, 100, 230, 400].includes(f.time)],
  ["every 5 hours from 09:00 to 17:00", (f) => [900, 1400].includes(f.time)],
  ["every 45 minutes from 10:00 to 12:00", (f) => [1000, 1045, 1130].includes(f.time)],
];

const STEADY: [string, (face: Face) => boolean][] = [
  ["every 30 minutes synchronized", (f) => [0, 30].includes(f.time % 100)],
  ["every 15 minutes from 23:00 to 03:00", (f) => f.time >= 2300 || f.time <= 300],
];

describe.each(ZONES)("over a year in $zone", (clock) => {
  const ticks = watchClock(clock);

  function expectRuns(schedule: string, expected: { instant: number }[]) {
    const actual = nextRuns(job(schedule, clock.zone), START, expected.length + 1);
    expect(actual.pop()).toBeGreaterThanOrEqual(END);
    expect(actual).toEqual(expected.map(({ instant }) => instant));
  }

  test.each(BY_THE_CLOCK)("%s runs when the clock first reaches its time", (schedule, matches) => {
    expectRuns(
      schedule,
      ticks.filter(({ reached }) => reached.some(matches)),
    );
  });

  test.each(STEADY)("%s keeps its pace", (schedule, matches) => {
    expectRuns(
      schedule,
      ticks.filter(({ shown }) => matches(shown)),
    );
  });

  test("a plain interval takes no notice of the clocks", () => {
    expectRuns(
      "every 7 hours",
      ticks.filter(({ instant }) => (instant - START) % (7 * HOUR) === 0),
    );
  });
});

test("a plain interval counts from the end of the last run", () => {
  expect(nextRun(job("every 5 minutes"), 1234)).toBe(301_234);
});

test("a run that is still going at a start time skips it", () => {
  expect(runs("every 5 minutes from 10:00 to 14:00", "UTC", "2028-01-01T10:07Z", 1)).toEqual(["2028-01-01T10:10"]);
});

test("a window may leave out only a few minutes of the day", () => {
  const expected = ["2028-01-01T05:10", "2028-01-01T05:30", "2028-01-01T05:40"];
  expect(runs("every 10 minutes from 5:30 to 5:19", "UTC", "2028-01-01T05:00Z", 3)).toEqual(expected);
});

test("a skipped midnight and a skipped day each run once", () => {
  const midnights = ["2028-03-12T05:00", "2028-03-13T04:00"];
  expect(runs("every day 00:00", "America/Havana", "2028-03-11T12:00Z", 2)).toEqual(midnights);
  const noons = ["2011-12-29T22:00", "2011-12-30T10:00", "2011-12-30T22:00"];
  expect(runs("every day 12:00", "Pacific/Apia", "2011-12-29T00:00Z", 3)).toEqual(noons);
});

test("the rarest schedule is found", () => {
  expect(runs("5th monday of feb 09:00", "UTC", "2073-01-01T00:00Z", 1)).toEqual(["2112-02-29T09:00"]);
});

test.each([
  ["everyday 7:05", "every day 07:05"],
  ["EVERY Tuesday , thu\t07:05", "every tue,thursday 07:05"],
  ["every hour synchronized", "every 60 minutes from 00:00 to 23:59"],
  ["every minute", "every 1 mins"],
  ["every 5mins from9:00to10:00", "every 5 minutes from 09:00 to 10:00"],
  ["01,21st of month 09:00", "first,twentyfirst of month 09:00"],
  ["1, 2, 3, 4, 5 of month 09:00", "1,2,3,4,5 of month 09:00"],
  ["1 , 2 , 3 of month 09:00", "00001,002,3 of month 09:00"],
  ["firstmondayofsecondmonthofquarter9:00", "1st mon of 2nd month of quarter 09:00"],
])("%j means %j", (odd, plain) => {
  expect(parseSchedule(odd)).toEqual(parseSchedule(plain));
});

test.each([
  ["1 ^2 3 of month 09:00", 'a weekday or "of"'],
  ["^daily", '"every", an ordinal'],
  ["every 5 ^seconds", '"minutes", "mins" or "hours"'],
  ["every 2 ^days", 'has "days"'],
  ["every ^1.5 hours", "a whole number"],
  ["every ^0 minutes", "from 1 minute to 100 years"],
  ["every ^99999999999999999999 hours", "from 1 minute to 100 years"],
  ["every ^7 hours synchronized", "divides 24 hours"],
  ["every 6 hours ^mon,wed", '"synchronized", "from" or nothing more'],
  ["every 5 mins from 10:00^", 'ends where it needs "to"'],
  ["every 5 mins from 10:00 to 11:00 ^synchronized", "nothing more"],
  ["every ^mondey 09:00", 'has "mondey"'],
  ["every day ^24:00", "00:00 to 23:59"],
  ["every day ^9:00pm", 'has "9:00pm"'],
  ["1st,^6th monday 09:00", "1st to 5th"],
  ["^2 monday 09:00", "1st to 5th"],
  ["1,^32 of month 09:00", "from 1 to 31"],
  ["30,31 of ^feb 09:00", "never run"],
  ["31 of ^apr,jun 09:00", "never run"],
])("%j is refused at the mark, with a form that is right", (marked, cause) => {
  const error = errorOf(marked.replace("^", ""));
  expect(error).toMatchObject({ offset: marked.indexOf("^"), message: expect.stringContaining(cause) });
  expect(errorOf(/a right form is "(.*)"$/.exec(error?.message ?? "")?.[1] ?? "")).toBeUndefined();
});

test("every form of the Java SDK's grammar has its meaning, with or without spaces", () => {
  const all = (last: number) => Array.from({ length: last }, (_, index) => index + 1);
  const weekdays = [0, ...all(6)];
  const days = [
    ["every day", all(31), weekdays],
    ["every sun , wednesday", all(31), [0, 3]],
    ["second day", [2], weekdays],
    ["1st , fourth day", [1, 4], weekdays],
    ["first saturday", all(7), [6]],
    ["3rd , fifth thu , friday", [15, 16, 17, 18, 19, 20, 21, 29, 30, 31, 32, 33, 34, 35], [4, 5]],
    ["7 , 021", [7, 21], weekdays],
  ] as const;
  const months = [
    ["", all(12)],
    ["of month", all(12)],
    ["of quarter", [1, 4, 7, 10]],
    ["of mar , may , september", [3, 5, 9]],
    ["of third month of quarter", [3, 6, 9, 12]],
    ["of 1st , second month of quarter", [1, 2, 4, 5, 7, 8, 10, 11]],
  ] as const;
  for (const [dayWords, dates, chosenWeekdays] of days) {
    for (const [monthWords, chosenMonths] of months.slice(dayWords.startsWith("7") ? 1 : 0)) {
      const spaced = `${dayWords} ${monthWords} 7:45`;
      for (const text of [spaced, spaced.replaceAll(" ", "")]) {
        const meaning = { days: dates, weekdays: chosenWeekdays, months: chosenMonths.map((month) => month - 1) };
        const schedule = { kind: "calendar", ...meaning, timeMs: 7 * HOUR + 45 * MINUTE };
        expect(parseSchedule(text), text).toEqual({ schedule, warnings: [] });
        expect(fitsJavaGrammar(text), text).toBe(true);
      }
    }
  }
});

function errorOf(schedule: string) {
  try {
    parseSchedule(schedule);
    return undefined;
  } catch (error) {
    if (error instanceof ScheduleError) return error;
    throw error;
  }
}

test("a mutated schedule has a next run or an error within it", () => {
  const samples = [...BY_THE_CLOCK, ...STEADY].map(([schedule]) => schedule);
  const piece = fc.oneof(fc.constantFrom("", ...samples.join(" ").split(/\b/)), fc.string({ unit: "binary" }));
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(1), piece), { minLength: 1, maxLength: 3 });
  let accepted = 0;
  const property = fc.property(fc.constantFrom(...samples), edits, fc.nat(366), (sample, changes, days) => {
    const pieces = sample.split(/\b/);
    for (const [at, removed, added] of changes) pieces.splice(at % pieces.length, removed, added);
    const schedule = pieces.join("");
    const error = errorOf(schedule);
    if (error) return error.offset >= 0 && error.offset <= schedule.length;
    accepted++;
    const after = START + days * DAY;
    const run = nextRun(job(schedule, "Europe/London"), after);
    return Number.isSafeInteger(run) && run > after;
  });
  fc.assert(property, { seed: 6, numRuns: 5000 });
  expect(accepted).toBeGreaterThan(100);
});

test("a frequent job keeps its pace where the clocks go back at midnight", () => {
  const from = Date.parse("2028-04-02T01:00Z");
  const found = nextRuns(job("every 30 minutes synchronized", "America/Santiago"), from, 8);
  expect(found).toEqual(Array.from({ length: 8 }, (_, index) => from + (index + 1) * 30 * MINUTE));
});
