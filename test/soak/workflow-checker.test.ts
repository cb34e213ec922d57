import { expect, test } from "vitest";
import {
  checkWorkflows,
  type FollowedWorkflow,
  type Run,
  rareWorkflowCases,
  type WorkflowGuarantee,
  workflowCoverage,
} from "../../soak/workflows/checker.js";

function run(key: string, start: number, outcome: Run["outcome"] = "succeeded"): Run {
  return { key, start, end: start + 5, outcome, result: `run at ${start}` };
}

/**
 * The task "a" fails for good, so "b" is skipped and "tidy" runs all the same. After a retry "a" succeeds twice, of which
 * the second counts, and it adds "join".
 */
function repaired(): Required<FollowedWorkflow> {
  const completed = (start: number) => ({ state: "completed", result: `run at ${start}` });
  return {
    name: "import",
    tasks: [
      { key: "a", after: [], always: false, isPush: false },
      { key: "b", after: ["a"], always: false, isPush: true },
      { key: "tidy", after: ["b"], always: true, isPush: false },
      { key: "join", after: ["a", "b"], always: false, isPush: false, addedBy: "a" },
    ],
    event: "retry",
    victim: "a",
    refusedKeys: [],
    createdAt: 0,
    eventAt: 50,
    runs: [run("a", 10, "gave up"), run("tidy", 20), run("a", 60), run("a", 70), run("b", 80), run("join", 90)],
    onFinishRuns: [run("first", 30), run("second", 100, "failed"), run("second", 110)],
    finishes: [
      { state: "failed", seenAt: 40, onFinish: "first" },
      { state: "completed", seenAt: 105, onFinish: "second" },
    ],
    stored: {
      state: "completed",
      tasks: { a: completed(70), b: completed(80), tidy: completed(20), join: completed(90) },
    },
  };
}

const brokenIn = (workflow: FollowedWorkflow): WorkflowGuarantee[] =>
  checkWorkflows({ workflows: [workflow], faults: [] }).map(({ guarantee }) => guarantee);

test("a sound history passes, and an early retry may hide a finish", () => {
  const workflow = repaired();
  expect(brokenIn(workflow)).toEqual([]);
  expect(brokenIn({ ...workflow, event: "early retry", finishes: workflow.finishes.slice(1) })).toEqual([]);
});

test("an added task may be missing only if a cancelled workflow has refused it", () => {
  const workflow = { ...repaired(), refusedKeys: ["join"] };
  workflow.stored.tasks.join = undefined;
  const cancelled = { ...workflow, event: "cancel" as const, stored: { ...workflow.stored, state: "cancelled" } };
  expect(brokenIn(cancelled)).toEqual([]);
  expect(brokenIn({ ...cancelled, refusedKeys: [] })).toEqual([STATE]);
  expect(brokenIn(workflow)).toEqual([STATE]);
});

test("a case is too rare below three", () => {
  const history = { workflows: [repaired(), repaired()], faults: [{ start: 65, end: 68 }] };
  expect(rareWorkflowCases(history)).toEqual(Object.keys(workflowCoverage(history)));
  history.workflows.push(repaired());
  expect(rareWorkflowCases(history)).toEqual([
    "workflows that ran a task despite a broken one",
    "workflows that skipped a task",
    "cancelled workflows",
  ]);
});

const { assign } = Object;
const EARLY = "no task starts before its after have completed";
const STATE = "a workflow finishes as its tasks call for";
const ONCE = "on_finish is released once for each finish";

test.each<[WorkflowGuarantee, string, (workflow: Required<FollowedWorkflow>) => unknown]>([
  [EARLY, "a join waits for only one", ({ runs }) => assign(runs[5], { start: 82 })],
  [EARLY, "a run that did not count releases a task", ({ runs }) => assign(runs[4], { start: 66 })],
  [EARLY, "a failure releases a task", ({ runs }) => runs.push(run("b", 20, "failed"))],
  [EARLY, "a task with always does not wait", ({ runs }) => assign(runs[1], { start: 12 })],
  ["every workflow finishes", "it still runs", ({ stored }) => assign(stored, { state: "running" })],
  ["every workflow finishes", "it is gone", (workflow) => assign(workflow, { stored: undefined })],
  [STATE, "a task is still live", ({ stored }) => assign(stored.tasks, { join: { state: "blocked" } })],
  [STATE, "an added task is lost", ({ stored }) => assign(stored.tasks, { join: undefined })],
  [STATE, "a repair leaves a task out", ({ stored }) => assign(stored.tasks, { join: { state: "skipped" } })],
  [STATE, "it fails with no cause", ({ stored }) => assign(stored, { state: "failed" })],
  [STATE, "it is cancelled with no cause", ({ stored }) => assign(stored, { state: "cancelled" })],
  [ONCE, "it never runs", ({ onFinishRuns }) => onFinishRuns.shift()],
  [ONCE, "there is one too many", ({ onFinishRuns }) => onFinishRuns.push(run("third", 120))],
  [ONCE, "two finishes share one", ({ finishes }) => assign(finishes[0], { onFinish: "second" })],
  [ONCE, "the first is early", ({ onFinishRuns }) => assign(onFinishRuns[0], { start: 12 })],
  [ONCE, "the last is early", ({ onFinishRuns }) => assign(onFinishRuns[1], { start: 92 })],
])("a planted fault breaks: %s (%s)", (guarantee, _, plant) => {
  const workflow = repaired();
  plant(workflow);
  expect(brokenIn(workflow)).toEqual([guarantee]);
});
