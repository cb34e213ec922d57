import { ServiceError } from "../errors.js";
import { LIMITS } from "../limits.js";
import type { Queue } from "../queues/queue.js";
import { quote } from "../text.js";
import { checkDuration, invalidRequest } from "./checks.js";
import { attemptHistory } from "./history.js";
import { isHeldForFinish, type TaskHead, type TaskSummary } from "./task.js";

// A task that is completed, cancelled or skipped has finished. It is then gone, unless it is kept. This file has the rules for
// what a finished task leaves behind, and for the progress that it reports on its way there.

export type FinishedStage = "completed" | "cancelled" | "skipped";

/** What a task's handler has returned. If that could not be kept, `error` says why, and there are no bytes. */
export interface TaskResult {
  readonly bytes: Uint8Array;
  readonly error: string;
}

export const NO_RESULT: TaskResult = { bytes: new Uint8Array(), error: "" };

/** A task that is kept after its end, without its payload and its result. Its `due` is when it finished. */
export interface FinishedTask extends TaskSummary {
  readonly resultSize: number;
  /** Why the task has no result. For a skipped task, that is why it was skipped. */
  readonly resultError: string;
}

/** A task in any stage. */
export type AnyTask = TaskSummary & Partial<FinishedTask>;

export function hasFinished({ stage }: Pick<TaskHead, "stage">): boolean {
  return stage === "completed" || stage === "cancelled" || stage === "skipped";
}

/** Returns how long a task would be kept if it finished now. 0 means not at all. A workflow drops its own. */
export function keepMsOf({ extras }: TaskHead, queue: Pick<Queue, "settings">): number {
  if (extras?.workflow !== undefined) return Infinity;
  return extras?.keepMs ?? queue.settings.keepFinishedMs ?? 0;
}

export function isKept(task: TaskHead, queue: Pick<Queue, "settings">): boolean {
  return keepMsOf(task, queue) > 0;
}

/** Throws for a task that no cancel may end. */
export function checkNotHeld(task: TaskHead): void {
  if (!isHeldForFinish(task)) return;
  const workflow = quote(task.extras?.workflow?.name ?? "");
  throw new ServiceError(
    "TASK_NOT_WAITING",
    `task ${quote(task.name)} is the on_finish of workflow ${workflow}, and must run`,
  );
}

export function checkKeep(field: string, ms: number | undefined): void {
  checkDuration(field, ms ?? 0, LIMITS.keepMs);
}

export function lostResult(error: string): TaskResult {
  return { bytes: NO_RESULT.bytes, error };
}

export function oversizedResult(bytes: number): TaskResult {
  return lostResult(`the result was ${bytes} bytes; the limit is ${LIMITS.resultBytes}`);
}

/** Returns what a finished task counts against the limit on finished tasks, apart from its result. */
export function finishedSize({ size, progress, history }: TaskHead): number {
  const outcomeBytes = attemptHistory(history).reduce((sum, { outcome }) => sum + Buffer.byteLength(outcome), 0);
  return size + (progress?.bytes.length ?? 0) + outcomeBytes;
}

export function checkProgress(bytes: Uint8Array | undefined): void {
  if (bytes !== undefined && bytes.length > LIMITS.progressBytes) {
    throw invalidRequest(`progress is ${bytes.length} bytes; the limit is ${LIMITS.progressBytes} (4 KiB)`);
  }
}

export function withProgress(task: TaskHead, bytes: Uint8Array | undefined): TaskHead {
  return bytes === undefined ? task : { ...task, progress: { bytes, count: (task.progress?.count ?? 0) + 1 } };
}
