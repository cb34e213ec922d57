import { KIB } from "../limits.js";
import type { Attempt, History, TaskSummary } from "./task.js";

const KEPT_ATTEMPTS = 10;
const OUTCOME_BYTES = 4 * KIB;
const SUMMARY_CHARACTERS = 200;

/** The most that a task's history can add to its row. */
export const HISTORY_BYTES = OUTCOME_BYTES + KEPT_ATTEMPTS * KIB;

/** Returns a task's failed attempts, oldest first. */
export function attemptHistory(history: History | null): Attempt[] {
  return history === null ? [] : [...(history.earlier ?? []), history.last];
}

/** Returns the attempts to store after `last` has failed. Only the latest attempt keeps its whole outcome. */
export function withAttempt(history: History | null, last: Attempt): Pick<History, "last" | "earlier"> {
  if (history === null) return { last };
  const previous = { ...history.last, outcome: summaryOfOutcome(history.last.outcome) };
  return { last, earlier: [...(history.earlier ?? []), previous].slice(1 - KEPT_ATTEMPTS) };
}

/** Returns the start of an outcome's first line, which is where an error has its message. */
export function summaryOfOutcome(outcome: string): string {
  // A character may take two UTF-16 units, so twice as many units hold all the characters that are kept.
  const [line = ""] = outcome.slice(0, 2 * SUMMARY_CHARACTERS).split(/[\r\n]/, 1);
  return line.length <= SUMMARY_CHARACTERS ? line : [...line].slice(0, SUMMARY_CHARACTERS).join("");
}

/** Returns an outcome without the start of the response's body, which it has if the attempt got a status. */
export function outcomeWithoutResponse({ status, outcome }: Pick<Attempt, "status" | "outcome">): string {
  return status === 0 ? outcome : `HTTP ${status}`;
}

/** Turns any error that a worker reports into a text that both stores can hold. It never cuts a character in two. */
export function storableError(error: string): string {
  const text = error.slice(0, OUTCOME_BYTES).replaceAll("\0", "\ufffd");
  const bytes = Buffer.allocUnsafe(OUTCOME_BYTES);
  return bytes.toString("utf8", 0, bytes.write(text));
}

const MAX_GROUPS = 10;

/** Matches a word that has a digit in it, such as a number, an id or part of a UUID. An HTTP status is left alone. */
const NUMBER = /(?<!^HTTP )\b[a-z]*\d\w*/gi;

/** Tasks whose last attempts failed in the same way. */
export interface ErrorGroup {
  readonly error: string;
  readonly failed: number;
  readonly retrying: number;
  readonly latestTask: string;
  readonly latestTime: number;
  /** The tag that all the tasks have, or an empty string if they differ. */
  readonly tag: string;
}

interface TaskError {
  readonly task: TaskSummary;
  readonly line: string;
  readonly ended: number;
}

/**
 * Groups tasks, which must each have a history, by the first line of their last error. Returns the largest groups
 * first. Messages often hold an id, which would give each task a group of its own. So if there are too many different
 * lines to list, the lines that differ only in their numbers are grouped together.
 */
export function groupErrors(tasks: readonly TaskSummary[]): ErrorGroup[] {
  const errors = tasks.map((task) => {
    const { outcome, ended } = (task.history as History).last;
    return { task, line: summaryOfOutcome(outcome), ended };
  });
  const isVaried = new Set(errors.map(({ line }) => line)).size > MAX_GROUPS;
  const groups = new Map<string, TaskError[]>();
  for (const error of errors.toSorted((a, b) => b.ended - a.ended)) {
    const key = isVaried ? error.line.replace(NUMBER, "#").replace(/#(-(#|[a-f]+\b))+/gi, "#") : error.line;
    if (groups.get(key)?.push(error) === undefined) groups.set(key, [error]);
  }
  const largest = [...groups].toSorted(([, a], [, b]) => b.length - a.length).slice(0, MAX_GROUPS);
  return largest.map(([key, members]) => describeGroup(key, members));
}

/** `members` has the latest error first. */
function describeGroup(key: string, members: readonly TaskError[]): ErrorGroup {
  const latest = members[0] as TaskError;
  const failed = members.filter(({ task }) => task.stage === "failed").length;
  return {
    error: members.every(({ line }) => line === latest.line) ? latest.line : key,
    failed,
    retrying: members.length - failed,
    latestTask: latest.task.name,
    latestTime: latest.ended,
    tag: members.every(({ task }) => task.tag === latest.task.tag) ? latest.task.tag : "",
  };
}
