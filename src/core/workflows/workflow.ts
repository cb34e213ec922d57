import { ServiceError } from "../errors.js";
import { invalidRequest } from "../tasks/checks.js";
import { ON_FINISH_KEY } from "../tasks/task.js";
import { isTaskName, TASK_NAME_RULE } from "../tasks/task-name.js";
import { quote } from "../text.js";
import { DAY, HOUR } from "../time.js";
import { type Member, type MemberState, OUTLOOKS, type Parents, stateCalledFor } from "./member.js";

export type WorkflowState = "running" | "completed" | "failed" | "cancelled";

export const DEFAULT_WORKFLOW_KEEP_MS = 7 * DAY;

/** An open workflow is cancelled once it has had no live task and no call for this long. */
const ABANDONED_AFTER_MS = HOUR;

/** The sizes of tasks that have ended. A workflow counts those of its tasks, and their queues do not. */
export interface EndedBytes {
  /** What counts against the limit on finished tasks. */
  finished: number;
  failed: number;
}

/** A retry whose effects have not reached all of a workflow's tasks. */
export interface Repair {
  /** The room under the total storage limit that has been taken for the tasks which will be live again. */
  reservedBytes: number;
  /** How many tasks have been retried whose events no step has applied. Their members still say that they have failed. */
  waitingRetries: number;
  /** Present while all the tasks that had failed by a time are being retried, in the order of their ids. */
  retrying?: { readonly failedBy: number; afterId: number };
  /** Present while the skipped members above this id are being looked at again, because of `hasUnrestored`. */
  skippedAfterId?: number;
}

/** A transaction changes its own copy of a workflow in place. It is stored as JSON, so its fields keep their names. */
export interface Workflow {
  /** It is taken from the same sequence as the ids of tasks. */
  readonly id: number;
  readonly name: string;
  /** A dropped workflow has no name for callers, and stays stored only until its tasks have been deleted. */
  state: WorkflowState | "dropped";
  readonly creator: string;
  readonly createdAt: number;
  readonly keepMs: number;
  /** The names of the queues in which it has a task. */
  queues: readonly string[];
  isOpen: boolean;
  isCancelled: boolean;
  /** The counts leave `on_finish` out. */
  readonly counts: Record<"total" | "completed" | "failed" | "cancelled" | "skipped", number>;
  readonly bytes: EndedBytes & { skipped: number };
  /** The task that runs at the next finish, or that the latest finish has released. */
  onFinish: {
    readonly id: number;
    readonly queue: string;
    readonly name: string;
    readonly size: number;
    state: MemberState;
  } | null;
  /** After a repair, an earlier `on_finish` may still be live beside the next. */
  liveOnFinishes: number;
  /** When it last had a call, or one of its tasks ended. */
  activeAt: number;
  finishedAt: number | null;
  /** When it had finished and `on_finish` had ended. Until then, none of its tasks is dropped. */
  settledAt: number | null;
  hasPendingMembers: boolean;
  repair: Repair | null;
  /** Present if a repair has kept members blocked. Those above this id are looked at again once it is over. */
  reviewAfterId?: number;
  /** True if a quota has kept a repair from making a skipped task live again. The next repair takes it up. */
  hasUnrestored?: true;
}

export function newWorkflow(
  given: Pick<Workflow, "id" | "name" | "creator" | "createdAt" | "keepMs" | "isOpen">,
): Workflow {
  return {
    state: "running",
    queues: [],
    isCancelled: false,
    counts: { total: 0, completed: 0, failed: 0, cancelled: 0, skipped: 0 },
    bytes: { finished: 0, failed: 0, skipped: 0 },
    onFinish: null,
    liveOnFinishes: 0,
    activeAt: given.createdAt,
    finishedAt: null,
    settledAt: null,
    hasPendingMembers: false,
    repair: null,
    ...given,
  };
}

/** Adds a member in its present state to a workflow's counts, or with -1 takes it out. */
export function countMember(workflow: Workflow, { id, key, state, size, keptSize }: Member, sign: 1 | -1): void {
  const { counts, bytes, onFinish } = workflow;
  bytes.finished += sign * keptSize;
  if (state === "failed" || state === "skipped") bytes[state] += sign * size;
  if (key !== ON_FINISH_KEY) {
    counts.total += sign;
    if (state !== "blocked" && state !== "released") counts[state] += sign;
  } else {
    if (OUTLOOKS[state] === "live") workflow.liveOnFinishes += sign;
    if (onFinish?.id === id) onFinish.state = state;
  }
}

export function liveTasksOf({ counts: { total, completed, failed, cancelled, skipped } }: Workflow): number {
  return total - completed - failed - cancelled - skipped;
}

/**
 * Returns the state that a blocked or skipped member is to have. During a repair, a parent that it counts as broken may
 * be live again. A skip can be taken back and a release cannot, so such a release waits for the end of the repair.
 */
export function nextStateOf(workflow: Workflow, id: number, parents: Parents | undefined): MemberState {
  const state = stateCalledFor(parents);
  if (state !== "released" || !parents?.broken || workflow.repair === null) return state;
  workflow.reviewAfterId = Math.min(workflow.reviewAfterId ?? id, id - 1);
  return "blocked";
}

/** Whether a running workflow has nothing left to wait for. */
export function mayFinish(workflow: Workflow): boolean {
  const { state, isOpen, hasPendingMembers, repair } = workflow;
  return state === "running" && !isOpen && !hasPendingMembers && repair === null && liveTasksOf(workflow) === 0;
}

export function finalStateOf({ isCancelled, counts }: Workflow): WorkflowState {
  if (isCancelled) return "cancelled";
  return counts.completed === counts.total ? "completed" : "failed";
}

export function cancel(workflow: Workflow): void {
  Object.assign(workflow, { isCancelled: true, isOpen: false, reviewAfterId: undefined });
  if (workflow.repair) Object.assign(workflow.repair, { retrying: undefined, skippedAfterId: undefined });
}

/** Returns when an open workflow will be taken for abandoned, or when a settled one will be dropped. */
export function deadlineOf(workflow: Workflow): number | null {
  if (workflow.settledAt !== null) return workflow.settledAt + workflow.keepMs;
  const isIdle = workflow.isOpen && workflow.repair === null && liveTasksOf(workflow) === 0;
  return isIdle ? workflow.activeAt + ABANDONED_AFTER_MS : null;
}

/** Whether a step has work to do on a workflow, even if none of its tasks changes. */
export function needsStep(workflow: Workflow): boolean {
  const { state, isCancelled, hasPendingMembers, repair, reviewAfterId } = workflow;
  if (state === "dropped" || hasPendingMembers || repair !== null || reviewAfterId !== undefined) return true;
  return state === "running" && (isCancelled || mayFinish(workflow));
}

export function checkWorkflowName(name: string): void {
  if (!isTaskName(name)) throw invalidRequest(`the workflow's name ${quote(name)} must be ${TASK_NAME_RULE}`);
}

export function unknownWorkflow(name: string): ServiceError {
  return new ServiceError("UNKNOWN_WORKFLOW", `there is no workflow ${quote(name)}`);
}

/** `refusal` says what cannot be done, such as "it takes no more tasks". */
export function workflowFinished({ name, isCancelled }: Workflow, refusal: string): ServiceError {
  const how = isCancelled ? "has been cancelled" : "has finished";
  return new ServiceError("WORKFLOW_FINISHED", `workflow ${quote(name)} ${how}, so ${refusal}`);
}
