import { type Task, TaskState } from "../../gen/leasehold/v1/task_pb.js";
import type { SummarizeTasksResponse, TaskCount } from "../../gen/leasehold/v1/task_service_pb.js";
import { number, quote } from "../core/text.js";

export const STATES = {
  All: TaskState.UNSPECIFIED,
  Due: TaskState.DUE,
  Scheduled: TaskState.SCHEDULED,
  Leased: TaskState.LEASED,
  Blocked: TaskState.BLOCKED,
  Failed: TaskState.FAILED,
  Completed: TaskState.COMPLETED,
  Cancelled: TaskState.CANCELLED,
  Skipped: TaskState.SKIPPED,
} as const;

export type StateTab = keyof typeof STATES;

export const STATE_TABS = Object.keys(STATES) as StateTab[];

/** The tabs of the tasks that are kept after they have finished. "All" leaves these out, as the server does. */
export const FINISHED_TABS: readonly StateTab[] = ["Completed", "Cancelled", "Skipped"];

/** Only the tasks of workflows have these states, so a queue shows their tabs only if it has such tasks. */
export const WORKFLOW_TABS: readonly StateTab[] = ["Blocked", "Skipped"];

/** Says which of a queue's tasks are shown. */
export interface TaskFilter {
  readonly queue: string;
  readonly state: StateTab;
  /** An empty string matches every task. */
  readonly tag: string;
}

export type Count = Pick<TaskCount, "tasks" | "capped">;

export function countOf(summary: SummarizeTasksResponse, state: StateTab | "Live"): Count {
  const { due, scheduled, leased, blocked, failed, completed, cancelled, skipped } = summary;
  const parts = {
    All: [due, scheduled, leased, blocked, failed],
    Live: [due, scheduled, leased, blocked],
    Due: [due],
    Scheduled: [scheduled],
    Leased: [leased],
    Blocked: [blocked],
    Failed: [failed],
    Completed: [completed],
    Cancelled: [cancelled],
    Skipped: [skipped],
  }[state];
  return {
    tasks: parts.reduce((sum, part) => sum + (part?.tasks ?? 0n), 0n),
    capped: parts.some((part) => part?.capped),
  };
}

export function formatCount({ tasks, capped }: Count): string {
  return `${number(tasks)}${capped ? "+" : ""}`;
}

/** Names a filter's tasks in a question, such as `600 failed tasks with the tag "acme"`. */
export function describeTasks({ state, tag }: TaskFilter, count: Count): string {
  const words = [
    formatCount(count),
    state !== "All" && state.toLowerCase(),
    count.tasks === 1n ? "task" : "tasks",
    tag && `with the tag ${quote(tag)}`,
  ];
  return words.filter(Boolean).join(" ");
}

export function isWaiting({ state }: Task): boolean {
  return state === TaskState.DUE || state === TaskState.SCHEDULED;
}

/** Any live task can be cancelled, except a blocked `on_finish`, which is a workflow's only task without a key. */
export function canCancel(task: Task): boolean {
  if (task.state === TaskState.BLOCKED) return task.workflowKey !== "";
  return isWaiting(task) || task.state === TaskState.LEASED;
}

export function isInBackoff({ state, lastAttempt }: Task): boolean {
  return state === TaskState.SCHEDULED && lastAttempt !== undefined;
}
