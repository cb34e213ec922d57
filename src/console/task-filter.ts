import { type Task, TaskState } from "../../gen/leasehold/v1/task_pb.js";
import type { SummarizeTasksResponse, TaskCount } from "../../gen/leasehold/v1/task_service_pb.js";
import { number, quote } from "../core/text.js";

export const STATES = {
  All: TaskState.UNSPECIFIED,
  Due: TaskState.DUE,
  Scheduled: TaskState.SCHEDULED,
  Leased: TaskState.LEASED,
  Failed: TaskState.FAILED,
} as const;

export type StateTab = keyof typeof STATES;

export const STATE_TABS = Object.keys(STATES) as StateTab[];

/** Says which of a queue's tasks are shown. */
export interface TaskFilter {
  readonly queue: string;
  readonly state: StateTab;
  /** An empty string matches every task. */
  readonly tag: string;
}

export type Count = Pick<TaskCount, "tasks" | "capped">;

export function countOf({ due, scheduled, leased, failed }: SummarizeTasksResponse, state: StateTab): Count {
  const parts = {
    All: [due, scheduled, leased, failed],
    Due: [due],
    Scheduled: [scheduled],
    Leased: [leased],
    Failed: [failed],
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

export function isInBackoff({ state, lastAttempt }: Task): boolean {
  return state === TaskState.SCHEDULED && lastAttempt !== undefined;
}
