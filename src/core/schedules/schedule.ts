import { ServiceError } from "../errors.js";
import { LIMITS } from "../limits.js";
import type { Caller } from "../queues/principal.js";
import { type Queue, stateOfQueue } from "../queues/queue.js";
import { invalidRequest } from "../tasks/checks.js";
import { type NewTaskContext, newTask } from "../tasks/new-task.js";
import type { Task } from "../tasks/task.js";
import { isTaskName, TASK_NAME_RULE } from "../tasks/task-name.js";
import { BLANK_SPEC, type TaskSpec } from "../tasks/task-spec.js";
import { quote } from "../text.js";
import type { ScheduleDefinition, ScheduleKey } from "./definition.js";

export type { ScheduleDefinition, ScheduleKey };

/** The part of a schedule that its runs change. */
export interface ScheduleStatus {
  /** It is `null` while the schedule is paused. */
  readonly nextRun: number | null;
  /** True if the next run has come, and has found no room. */
  readonly isWaiting: boolean;
  /** The latest time at which a next run was chosen. */
  readonly plannedAt: number;
  readonly lastRun: number | null;
  readonly lastTask: string;
  readonly skippedRuns: number;
  readonly skippedInARow: number;
  /** Why the next run waits, or why the latest was skipped. */
  readonly hindrance: string;
}

export interface Schedule extends Omit<ScheduleDefinition, "paused">, ScheduleStatus {
  readonly id: number;
  /** The schedule belongs to this caller, and its tasks have this caller's rights. */
  readonly creator: Caller;
  readonly isFromFile: boolean;
  /** It is present if the queue file said `paused: true` when it was last applied. */
  readonly isPausedByFile?: true;
  /** What the task counts towards the limits. */
  readonly size: number;
}

/** No name can contain a slash, so no two keys give the same text. */
export function keyText({ queue, name }: ScheduleKey): string {
  return `${queue}/${name}`;
}

export function describeSchedule({ queue, name }: ScheduleKey): string {
  return `schedule ${quote(name)} of queue ${quote(queue)}`;
}

export function checkScheduleName(name: string): void {
  if (!isTaskName(name)) throw invalidRequest(`name ${quote(name)} must be ${TASK_NAME_RULE}`);
}

/** Returns the fields of a spec that are given, apart from its payload, as JSON. It is empty if there are none. */
export function specText({ payload, ...fields }: TaskSpec): string {
  const blank: Readonly<Record<string, unknown>> = { ...BLANK_SPEC };
  const given = Object.entries(fields).filter(([key, value]) => JSON.stringify(value) !== JSON.stringify(blank[key]));
  return given.length === 0 ? "" : JSON.stringify(Object.fromEntries(given));
}

export function sizeOfSpec(spec: TaskSpec): number {
  return spec.payload.length + Buffer.byteLength(specText(spec));
}

/** Returns the spec of the run that is scheduled for `time`. */
export function specOfRun({ name, task }: Pick<Schedule, "name" | "task">, time: number): TaskSpec {
  const added = { "leasehold-schedule": name, "leasehold-scheduled-time": new Date(time).toISOString() };
  // Each run starts a trace of its own. With a stored context, all of them would join one trace that never ends.
  const { traceparent, tracestate, ...metadata } = task.metadata ?? {};
  return { ...task, metadata: { ...metadata, ...added } };
}

/** Checks a schedule's task against every limit, and returns what a run would make of it now. */
export function trialTask(schedule: Pick<Schedule, "name" | "task">, context: NewTaskContext): Task {
  const { name, eta, countdownMs } = schedule.task;
  const field = name !== "" ? "name" : eta !== undefined ? "eta" : countdownMs !== undefined ? "countdown" : undefined;
  if (field !== undefined) throw invalidRequest(`task.${field} cannot be given, because each run has its own`);
  const size = sizeOfSpec(schedule.task);
  if (size > LIMITS.scheduleTaskBytes) {
    const limit = `the limit for a schedule is ${LIMITS.scheduleTaskBytes} (16 KiB)`;
    throw new ServiceError("TASK_TOO_LARGE", `task is ${size} bytes; ${limit}`);
  }
  try {
    return newTask(specOfRun(schedule, context.now), context);
  } catch (error) {
    if (!(error instanceof ServiceError)) throw error;
    const note = error.detail.startsWith("metadata") ? ", with the two entries that a run adds" : "";
    throw new ServiceError(error.reason, `task: ${error.detail}${note}`);
  }
}

/** Returns why a queue takes no runs, or `undefined` if it does. */
export function queueHindrance(queue: Queue): string | undefined {
  const state = stateOfQueue(queue);
  return state === "running" ? undefined : `its queue is ${state}`;
}

export function waitingReasonOf(schedule: Schedule, queue: Queue): string {
  return schedule.nextRun === null ? "the schedule is paused" : (queueHindrance(queue) ?? schedule.hindrance);
}
