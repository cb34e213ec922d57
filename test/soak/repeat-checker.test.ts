import { expect, test } from "vitest";
import { checkRepeats, type RepeatGuarantee, type RepeatHistory, repeatsAfterLoss } from "../../soak/repeat/checker.js";

/** Task 2 was sent again after it was stored, 3 was refused, and 4 was given up and stored late. Task 1 was seen twice. */
function soundHistory(): RepeatHistory {
  return {
    made: [
      { task: 2, client: "one", verdict: "ok", name: "c", lastSentAt: 25 },
      { task: 1, client: "one", verdict: "ok", name: "b", lastSentAt: 10 },
      { task: 3, client: "one", verdict: "refused", lastSentAt: 30 },
      { task: 4, client: "one", verdict: "unknown" },
      { task: 5, client: "one", verdict: "ok", name: "d", lastSentAt: 19 },
      { task: 6, client: "two", verdict: "ok", name: "a", lastSentAt: 4 },
    ],
    stored: [
      { task: 1, name: "b", eta: 10 },
      { task: 1, name: "b", eta: 10 },
      { task: 2, name: "c", eta: 20 },
      { task: 4, name: "e", eta: 90 },
      { task: 5, name: "d", eta: 20 },
      { task: 6, name: "a", eta: 5 },
    ],
  };
}

test("a sound history passes, and only a task sent after it was stored counts as repeated", () => {
  expect(checkRepeats(soundHistory())).toEqual([]);
  expect(repeatsAfterLoss(soundHistory())).toEqual({ one: 1, two: 0 });
});

test.each<[RepeatGuarantee, (history: RepeatHistory) => unknown]>([
  ["no task is stored twice", ({ stored }) => stored.push({ task: 2, name: "f", eta: 25 })],
  ["no task is stored twice", ({ stored }) => stored.push({ task: 4, name: "f", eta: 95 })],
  ["every acknowledged task is stored under its name", ({ stored }) => stored.pop()],
  ["every acknowledged task is stored under its name", ({ made }) => Object.assign(made[0], { name: "x" })],
  ["no refused task is stored", ({ stored }) => stored.push({ task: 3, name: "f", eta: 30 })],
  ["a client's tasks are stored in order", ({ stored }) => Object.assign(stored[2], { eta: 21 })],
  [
    "a client's tasks are stored in order",
    ({ made, stored }) => [made[0], stored[2]].map((task) => Object.assign(task, { name: "z" })),
  ],
])("a planted fault breaks: %s", (guarantee, plant) => {
  const history = soundHistory();
  plant(history);
  expect(checkRepeats(history).map((violation) => violation.guarantee)).toEqual([guarantee]);
});
