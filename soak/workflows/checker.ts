import type { Span } from "../ending/checker.js";
import { rareCases } from "../run.js";
import type { Plan, PlannedTask } from "./plan.js";

/** One call of a handler. It ends before the server hears of its outcome. */
export interface Run extends Span {
  /** The key of its task. For an `on_finish` task it is the task's name. */
  readonly key: string;
  /** What it returns if it succeeds. No other run returns the same. */
  readonly result: string;
  readonly outcome: "succeeded" | "failed" | "gave up";
}

export interface Finish {
  readonly state: string;
  /** When the response came that showed it. */
  readonly seenAt: number;
  /** The name of the task that the server says it has released. */
  readonly onFinish: string | undefined;
}

export interface FollowedWorkflow extends Plan {
  readonly name: string;
  readonly runs: Run[];
  readonly onFinishRuns: Run[];
  /** The finishes that were seen. After an early retry, there may have been another before them. */
  readonly finishes: Finish[];
  /** The keys of the tasks that a handler was not allowed to add. */
  refusedKeys?: readonly string[];
  /** When its creation was confirmed. */
  createdAt?: number;
  /** When the first call began that cancels or retries. */
  eventAt?: number;
  /** Its state after the last fault, and its tasks by their keys. */
  stored?: { state: string; tasks: Record<string, { state: string; result: string } | undefined> };
}

export interface WorkflowHistory {
  readonly workflows: FollowedWorkflow[];
  readonly faults: readonly Span[];
}

export type WorkflowGuarantee =
  | "no task starts before its after have completed"
  | "every workflow finishes"
  | "a workflow finishes as its tasks call for"
  | "on_finish is released once for each finish";

interface Violation {
  readonly guarantee: WorkflowGuarantee;
  readonly evidence: FollowedWorkflow;
}

const ENDED = ["completed", "failed", "cancelled", "skipped"];

/** A run must have this many of each case that `workflowCoverage` counts. */
const LEAST_CASES = 3;

export function checkWorkflows({ workflows }: WorkflowHistory): Violation[] {
  return workflows.flatMap((evidence) => Array.from(brokenBy(evidence), (guarantee) => ({ guarantee, evidence })));
}

function* brokenBy(workflow: FollowedWorkflow): Generator<WorkflowGuarantee> {
  const { runs, stored } = workflow;
  if (stored && runs.some((run) => isEarly(workflow, run))) yield "no task starts before its after have completed";
  if (stored === undefined || stored.state === "running") return yield "every workflow finishes";
  if (!hasRightState(workflow)) yield "a workflow finishes as its tasks call for";
  if (!hasRightOnFinishes(workflow)) yield "on_finish is released once for each finish";
}

function taskOf({ tasks }: Plan, key: string): PlannedTask {
  return tasks.find((task) => task.key === key) as PlannedTask;
}

/** Returns the run that the stored result came from. A run that succeeded may have lost its lease, and counts for nothing. */
function completionOf({ runs, stored }: FollowedWorkflow, key: string): Run | undefined {
  const task = stored?.tasks[key];
  return task?.state === "completed" ? runs.find((run) => run.key === key && run.result === task.result) : undefined;
}

function isEarly(workflow: FollowedWorkflow, { key, start }: Run): boolean {
  const { after, always } = taskOf(workflow, key);
  const hasCompleted = (parent: string): boolean => (completionOf(workflow, parent)?.end ?? Infinity) <= start;
  return !after.every((parent) => hasCompleted(parent) || (always && mayBeBroken(workflow, parent, start)));
}

/** Whether a task can have failed, been cancelled or been skipped by a time. */
function mayBeBroken(workflow: FollowedWorkflow, key: string, time: number): boolean {
  const { runs, event, victim, eventAt = Infinity } = workflow;
  if (runs.some((run) => run.key === key && run.outcome === "gave up" && run.end <= time)) return true;
  if (event === "cancel of a task" && key === victim && eventAt <= time) return true;
  const { after, always } = taskOf(workflow, key);
  return !always && after.some((parent) => mayBeBroken(workflow, parent, time));
}

function hasRightState(workflow: FollowedWorkflow): boolean {
  const { tasks, event, stored, refusedKeys = [] } = workflow;
  const stateOf = (key: string): string => stored?.tasks[key]?.state ?? "missing";
  // A task that did not complete may not have added its tasks.
  // Nor has one that came after a cancel, which refuses additions at once, but reaches the running tasks in steps.
  const wasTooLate = (key: string): boolean => stored?.state === "cancelled" && refusedKeys.includes(key);
  const added = tasks.filter(
    ({ key, addedBy }) => !addedBy || stored?.tasks[key] || (stateOf(addedBy) === "completed" && !wasTooLate(key)),
  );
  if (!added.every(({ key }) => ENDED.includes(stateOf(key)))) return false;
  if (stored?.state === "cancelled") return event === "cancel";
  if (added.every(({ key }) => completionOf(workflow, key))) return stored?.state === "completed";
  // After a retry no task gives up, so the repair must complete the workflow.
  return stored?.state === "failed" && (event === "failure" || event === "cancel of a task");
}

function hasRightOnFinishes(workflow: FollowedWorkflow): boolean {
  const { tasks, event, victim, finishes, onFinishRuns } = workflow;
  const started = new Set(onFinishRuns.map(({ key }) => key));
  const named = new Set(finishes.map(({ onFinish }) => onFinish as string));
  if (named.size < finishes.length || ![...named].every((name) => started.has(name))) return false;
  if (started.size > (event === "early retry" ? 2 : finishes.length)) return false;

  const lastCompletion = Math.max(...tasks.map(({ key }) => completionOf(workflow, key)?.end ?? 0));
  // Any finish but the last has followed the victim's failure.
  return onFinishRuns.every(({ key, start }) =>
    key === finishes.at(-1)?.onFinish ? lastCompletion <= start : mayBeBroken(workflow, victim, start),
  );
}

/** Counts the workflows that had each of the cases that the checks rest on. */
export function workflowCoverage({ workflows, faults }: WorkflowHistory): Record<string, number> {
  const count = (matches: (workflow: FollowedWorkflow) => unknown): number => workflows.filter(matches).length;
  const ran = (matches: (task: PlannedTask, workflow: FollowedWorkflow) => unknown): number =>
    count((workflow) => workflow.runs.some(({ key }) => matches(taskOf(workflow, key), workflow)));
  return {
    "workflows that a fault struck": count(({ createdAt = Infinity, finishes }) =>
      faults.some(({ start }) => createdAt < start && start < (finishes.at(-1)?.seenAt ?? 0)),
    ),
    "workflows with a join": ran(({ after }) => after.length > 1),
    "workflows that released a push task": ran(({ after, isPush }) => isPush && after.length > 0),
    "workflows that grew": ran(({ addedBy }) => addedBy),
    "workflows that ran a task despite a broken one": ran(({ after }, workflow) =>
      after.some((key) => workflow.stored && !completionOf(workflow, key)),
    ),
    "workflows that skipped a task": count(({ stored }) =>
      Object.values(stored?.tasks ?? {}).some((task) => task?.state === "skipped"),
    ),
    "cancelled workflows": count(({ stored }) => stored?.state === "cancelled"),
    "workflows that finished twice": count(({ finishes }) => finishes.length > 1),
  };
}

export function rareWorkflowCases(history: WorkflowHistory): string[] {
  return rareCases(workflowCoverage(history), LEAST_CASES);
}
