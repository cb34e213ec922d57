import { expect, test } from "vitest";
import { checkEndings, type EndingGuarantee, type EndingHistory, endingCoverage } from "../../soak/ending/checker.js";
import { rareCases } from "../../soak/run.js";

const DONE = "completed with 12";

/**
 * A delete beats a cancel for the first task. The second task's delete never got its response, and its wait was held up
 * by a long fault. A cancel beats a delete for the third.
 */
function soundHistory(): EndingHistory {
  return {
    servers: 2,
    faults: [{ start: 205, end: 30_000 }],
    tasks: [
      {
        name: "a",
        stored: DONE,
        endings: [
          { server: 0, start: 100, end: 110, outcome: DONE, verdict: "ok" },
          { server: 1, start: 101, end: 111, outcome: "cancelled", verdict: "refused", wasTooLate: true },
        ],
        waits: [
          { server: 1, start: 50, end: 108, outcome: DONE },
          { server: 1, start: 150, end: 155, outcome: DONE },
        ],
      },
      {
        name: "b",
        stored: DONE,
        endings: [
          { server: 0, start: 200, end: 210, outcome: DONE, verdict: "unknown" },
          { server: 1, start: 300, end: 310, outcome: "cancelled", verdict: "refused", wasTooLate: true },
        ],
        waits: [{ server: 0, start: 190, end: 31_000, outcome: DONE }],
      },
      {
        name: "c",
        stored: "cancelled",
        endings: [
          { server: 0, start: 400, end: 410, outcome: "cancelled", verdict: "ok" },
          { server: 0, start: 400, end: 412, outcome: DONE, verdict: "refused", wasTooLate: true },
        ],
        waits: [{ server: 0, start: 195, end: 411, outcome: "cancelled" }],
      },
    ],
  };
}

test("a sound history passes, and only its tasks with a known winner count as cases", () => {
  expect(checkEndings(soundHistory())).toEqual([]);
  expect(endingCoverage(soundHistory())).toEqual({
    "waits that began before the end": 2,
    "waits that began after the end": 1,
    "waits that a fault struck": 1,
    "waits woken from another server": 1,
    "races that a cancel won": 1,
    "races that a delete won": 1,
  });
});

test("a case is too rare below five, and one server needs no waits on another", () => {
  const history = soundHistory();
  const [first] = history.tasks;
  const rareEndingCases = (of: EndingHistory) => rareCases(endingCoverage(of));
  expect(rareEndingCases(history)).toEqual(Object.keys(endingCoverage(history)));
  expect(rareEndingCases({ ...history, servers: 1 })).not.toContain("waits woken from another server");
  expect(rareEndingCases({ ...history, tasks: Array(5).fill(first) })).toEqual([
    "waits that a fault struck",
    "races that a cancel won",
  ]);
});

const { assign } = Object;

test.each<[EndingGuarantee, string, (tasks: EndingHistory["tasks"]) => unknown]>([
  ["no task ends twice", "both sides win", ([a]) => assign(a.endings[1], { verdict: "ok" })],
  ["a task ends as its winner asked", "the loser's outcome is stored", ([a]) => assign(a, { stored: "cancelled" })],
  ["a task ends as its winner asked", "the result is lost", ([a]) => assign(a, { stored: "completed with " })],
  ["a task ends as its winner asked", "a refused call takes effect", ([, b]) => assign(b, { stored: "cancelled" })],
  ["a task ends as its winner asked", "every call is refused", ([a]) => assign(a.endings[0], { verdict: "refused" })],
  [
    "no call loses without a winner",
    "both sides lose, and a later cancel wins",
    ([, , c]) => {
      c.endings.push({ ...c.endings[0], start: 600, end: 610 });
      assign(c.endings[0], { verdict: "refused", wasTooLate: true });
      assign(c.waits[0], { end: 611 });
    },
  ],
  ["every wait ends with its task's outcome", "another state", ([a]) => assign(a.waits[0], { outcome: "cancelled" })],
  ["every wait ends with its task's outcome", "another result", ([a]) => assign(a.waits[1], { outcome: `${DONE}3` })],
  ["every wait ends with its task's outcome", "an error", ([, b]) => assign(b.waits[0], { outcome: "UNKNOWN_TASK" })],
  ["no wait ends before its task", "it is early", ([a]) => assign(a.waits[0], { end: 99 })],
  ["no wait sleeps through its task's end", "it is late", ([, b]) => assign(b.waits[0], { end: 45_001 })],
])("a planted fault breaks: %s (%s)", (guarantee, _, plant) => {
  const history = soundHistory();
  plant(history.tasks);
  expect(checkEndings(history).map((violation) => violation.guarantee)).toEqual([guarantee]);
});
