import { expect, test } from "vitest";
import { ALLOWED_OVERLAP_TICKS, checkWork, type WorkGuarantee } from "../../soak/work/checker.js";
import { untestedPaths } from "../../soak/work/coverage.js";
import { emptyWorkHistory, type HandlerRun, type Stop, type WorkHistory } from "../../soak/work/history.js";

const ERROR = "thrown by run 1";
const ENQUEUE = { task: 1, start: 0, end: 1, verdict: "ok", name: "worked/a" } as const;
const RUN = { task: 1, attempt: 1, start: 10, end: 20, leaseExpires: 1000, startTick: 0, endTick: 1 };
const THREW: HandlerRun = { ...RUN, habit: "throw", result: "threw", error: ERROR };
const RETRY: HandlerRun = {
  ...RUN,
  attempt: 2,
  habit: "slow",
  result: "returned",
  start: 100,
  end: 1300,
  startTick: 5,
  endTick: 80,
  shown: [ERROR],
};
const STOP: Stop = {
  start: 5000,
  end: 5100,
  handlerRuns: 3,
  errors: [],
  leased: [],
  attempted: [],
  concurrency: 2,
  mostRunning: 2,
  mostFromOneLease: 3,
};
const LEAK: Stop = { ...STOP, leased: ["a"] };

/** The task's first handler throws, its second succeeds, and a worker stops long after the only fault. */
function historyWith(changes: Partial<WorkHistory>): WorkHistory {
  const faults = [{ start: 0, end: 100 }];
  return { enqueues: [ENQUEUE], runs: [THREW, RETRY], stops: [STOP], faults, remaining: [], ...changes };
}

/** The first handler goes on for `ticks` after the second has started. */
function overlapping(ticks: number): HandlerRun[] {
  return [{ ...THREW, result: "aborted", endTick: RETRY.startTick + ticks }, RETRY];
}

test.each<[string, WorkGuarantee, Partial<WorkHistory>]>([
  ["a task that no handler saw", "work() loses no accepted task", { runs: [] }],
  ["a delete after a throw", "work() deletes no task whose handler never succeeded", { runs: [THREW] }],
  [
    "a delete after an abort",
    "work() deletes no task whose handler never succeeded",
    { runs: [THREW, { ...RETRY, result: "aborted" }] },
  ],
  ["a task that is left over", "work() finishes every task", { runs: [THREW], remaining: [1] }],
  [
    "a signal that is aborted late",
    "no two handlers run one task unless a signal is aborted",
    { runs: overlapping(ALLOWED_OVERLAP_TICKS + 1) },
  ],
  [
    "an error that is dropped",
    "a task shows the errors that its handlers threw",
    { runs: [THREW, { ...RETRY, shown: ["lease expired"] }] },
  ],
  [
    "another task's error",
    "a task shows the errors that its handlers threw",
    { runs: [THREW, { ...RETRY, shown: [ERROR, "thrown by run 2"] }] },
  ],
  ["a lease that outlives its worker", "stop() leaves nothing leased", { stops: [LEAK] }],
  ["an attempt that a stop has cost", "stop() costs no task an attempt", { stops: [{ ...STOP, attempted: ["a"] }] }],
  ["a handler too many", "work() keeps to its concurrency", { stops: [{ ...STOP, mostRunning: 3 }] }],
])("the checker catches %s", (_, guarantee, changes) => {
  expect(checkWork(historyWith(changes)).map((violation) => violation.guarantee)).toEqual([guarantee]);
});

test.each<[string, Partial<WorkHistory>]>([
  ["a sound history", {}],
  ["an enqueue with an unknown outcome", { enqueues: [{ ...ENQUEUE, verdict: "unknown" }], runs: [] }],
  ["a task that is done again after its delete was lost", { runs: [THREW, RETRY, { ...RETRY, startTick: 80 }] }],
  ["a signal that is aborted within the grace", { runs: overlapping(ALLOWED_OVERLAP_TICKS) }],
  ["an error that is missing after its lease ran out", { runs: [THREW, { ...RETRY, start: 1000, shown: [] }] }],
  ["an error that newer ones pushed out", { runs: [THREW, { ...RETRY, shown: Array(10).fill("lease expired") }] }],
  ["a task that could not be read", { runs: [THREW, { ...RETRY, shown: undefined }] }],
  ["a lease that is left during a fault", { stops: [LEAK], faults: [{ start: 5050, end: 6000 }] }],
  ["a lease that is left just after a fault", { stops: [LEAK], faults: [{ start: 4000, end: 4500 }] }],
  ["a lease that is left by a worker that reported an error", { stops: [{ ...LEAK, errors: ["no response"] }] }],
])("the checker accepts %s", (_, changes) => {
  expect(checkWork(historyWith(changes))).toEqual([]);
});

test("a run names the paths that it did not exercise", () => {
  expect(untestedPaths(emptyWorkHistory())).toHaveLength(6);
  expect(untestedPaths(historyWith({}))).toEqual([
    "handlers that postponed their task",
    "handlers aborted on a silent link",
  ]);
  expect(untestedPaths(historyWith({ faults: [STOP] }))).toContain("stops on a healthy link");
});

test.each<[string, HandlerRun, Partial<HandlerRun>]>([
  ["handlers that outlasted their first lease", RETRY, { leaseExpires: 2000 }],
  [
    "handlers aborted on a silent link",
    { ...RUN, habit: "silence", result: "aborted", hasLostLease: true },
    { hasLostLease: false },
  ],
])("%s count only if the lease was reached", (path, run, withLongLease) => {
  expect(untestedPaths(historyWith({ runs: [run] }))).not.toContain(path);
  expect(untestedPaths(historyWith({ runs: [{ ...run, ...withLongLease }] }))).toContain(path);
});
