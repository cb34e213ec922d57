import { KIB } from "../limits.js";
import type { Attempt, History } from "./task.js";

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

/** Turns any text that a worker reports into an outcome that both stores can hold. It never cuts a character in two. */
export function outcomeOfError(error: string): string {
  if (error === "") return "the worker reported a failure";
  const text = error.slice(0, OUTCOME_BYTES).replaceAll("\0", "\ufffd");
  const bytes = Buffer.allocUnsafe(OUTCOME_BYTES);
  return bytes.toString("utf8", 0, bytes.write(text));
}
