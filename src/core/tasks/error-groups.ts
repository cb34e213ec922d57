import { summaryOfOutcome } from "./history.js";
import type { History, TaskSummary } from "./task.js";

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
