import { expect, test } from "vitest";
import { check } from "../../soak/checker.js";
import type { History } from "../../soak/history.js";

/** Task 1 goes to a second worker after its lease ends, task 2 is pushed twice, and task 3 is refused. */
function soundHistory(): History {
  const call = (start: number, task = 1) => ({ task, start, end: start + 1 });
  return {
    enqueues: [
      { ...call(0), verdict: "ok", name: "pull/a" },
      { ...call(0, 2), verdict: "ok", name: "push/a" },
      { ...call(0, 3), verdict: "refused", name: undefined },
      { ...call(0, 4), verdict: "unknown", name: undefined },
    ],
    leases: [
      { ...call(10), name: "pull/a", attempt: 1, token: "first", expires: 20 },
      { ...call(30), name: "pull/a", attempt: 2, token: "second", expires: 50 },
    ],
    uses: [
      { ...call(15), kind: "extend", token: "first", verdict: "ok", expires: 25 },
      { ...call(35), kind: "extend", token: "first", verdict: "refused" },
      { ...call(37), kind: "delete", token: "first", verdict: "refused" },
      { ...call(40), kind: "delete", token: "second", verdict: "ok" },
    ],
    deliveries: [500, 200].map((status) => ({ task: 2, name: "push/a", status })),
    storage: [{ usedBytes: 100, limitBytes: 100, listedBytes: 100 }],
  };
}

test("a sound history passes", () => {
  expect(check(soundHistory())).toEqual([]);
});

test("a release, even one that may not have arrived, frees the task early", () => {
  const history = soundHistory();
  history.uses[0].expires = 99;
  history.uses.push({ task: 1, start: 17, end: 18, kind: "release", token: "first", verdict: "unknown" });
  expect(check(history)).toEqual([]);
});

test.each([
  ["no acknowledged task is lost", (history) => history.uses.pop()],
  ["no acknowledged task is lost", (history) => history.deliveries.pop()],
  ["no refused task is stored", (history) => history.deliveries.push({ task: 3, name: "push/b", status: 200 })],
  [
    "no deleted task comes back",
    ({ leases }) => leases.push({ ...leases[1], start: 60, end: 61, attempt: 3, token: "third" }),
  ],
  ["no two leases on a task are live at once", ({ leases }) => Object.assign(leases[0], { expires: 40 })],
  ["no two leases on a task are live at once", ({ uses }) => Object.assign(uses[0], { expires: 40 })],
  ["no two leases on a task are live at once", ({ leases }) => Object.assign(leases[1], { attempt: 1 })],
  ["no stale token is accepted", ({ uses }) => Object.assign(uses[1], { verdict: "ok" })],
  ["no stale token is accepted", ({ uses }) => Object.assign(uses[2], { verdict: "ok" })],
  ["no name is accepted twice", (history) => history.deliveries.push({ task: 4, name: "push/a", status: 200 })],
  ["the storage account is exact", ({ storage }) => Object.assign(storage[0], { listedBytes: 99 })],
  ["storage stays within its limit", ({ storage }) => Object.assign(storage[0], { limitBytes: 99 })],
])("a planted fault breaks: %s", (guarantee, plant) => {
  const history = soundHistory();
  plant(history);
  expect(check(history).map((violation) => violation.guarantee)).toContain(guarantee);
});
