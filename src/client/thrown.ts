import { format, inspect } from "node:util";
import * as is from "./arguments.js";
import { isOfClass, orElse, shareAcrossCopies } from "./error.js";

/**
 * Throw this if no retry could succeed. From a worker's handler or a deferred function, it makes the task fail at once,
 * whatever retries it has left.
 */
export class PermanentTaskFailure extends Error {
  override readonly name: string = "PermanentTaskFailure";
}
shareAcrossCopies(PermanentTaskFailure, "PermanentTaskFailure");

/** Throw this from a worker's handler to run the task again after `seconds`. The attempt does not count. */
export class RetryLater extends Error {
  override readonly name: string = "RetryLater";
  readonly seconds: number;

  constructor(options: { readonly seconds: number }) {
    is.shaped({ seconds: is.anything })(options, "options");
    is.amount(options.seconds, "options.seconds");
    super(`the task is to run again in ${options.seconds} s`);
    this.seconds = options.seconds;
  }
}
shareAcrossCopies(RetryLater, "RetryLater");

// JavaScript can throw any value, including one whose getters throw in turn. None of the functions below throws.

/** The server keeps 4 KiB of an error, so more characters than this would be sent for nothing. */
const LONGEST_TEXT = 4096;

/** A message that is longer than this is shortened where it would leave no room for the stack. */
const LONG_MESSAGE = 3072;

const MOST_CAUSES = 3;

/** An `AggregateError` shows this many inner errors, and the first lines of each one's stack, so that all of them fit. */
const INNER = { errors: 10, lines: 3, messageLength: 250 } as const;

export function isError(thrown: unknown): thrown is Error {
  return isOfClass(thrown, "Error");
}

/** Returns an error's message. That of an `AggregateError`, which is often empty, is followed by its inner errors'. */
export function messageOf(thrown: unknown, depth = 0): string {
  return orElse("a value that cannot be shown", () => {
    if (typeof thrown === "string") return thrown;
    if (!isError(thrown)) return inspect(thrown);
    const own = String(thrown.message || thrown.name);
    const inner = depth < MOST_CAUSES ? innerErrorsOf(thrown) : [];
    if (inner.length === 0) return own;
    const shown = inner
      .slice(0, INNER.errors)
      .map((error) => messageOf(error, depth + 1).slice(0, INNER.messageLength));
    if (inner.length > shown.length) shown.push(`and ${inner.length - shown.length} more`);
    return `${own}: ${shown.join("; ")}`;
  }).slice(0, LONGEST_TEXT);
}

/** Returns an error's stack, followed by those of its causes. It is empty for a value that has no stack. */
export function stackOf(thrown: unknown): string {
  const stacks = [ownStackOf(thrown), ...innerStacksOf(thrown)];
  for (const cause of causesOf(thrown)) {
    stacks.push(`Caused by: ${ownStackOf(cause) || messageOf(cause)}`, ...innerStacksOf(cause));
  }
  return stacks.filter(Boolean).join("\n").slice(0, LONGEST_TEXT);
}

function causesOf(thrown: unknown, most = MOST_CAUSES): unknown[] {
  const cause = causeOf(thrown);
  return cause === undefined || most === 0 ? [] : [cause, ...causesOf(cause, most - 1)];
}

function innerErrorsOf(thrown: unknown): unknown[] {
  return isOfClass(thrown, "AggregateError") ? orElse([], () => [...(thrown as AggregateError).errors]) : [];
}

function innerStacksOf(thrown: unknown): string[] {
  return innerErrorsOf(thrown)
    .slice(0, INNER.errors)
    .flatMap((error) => {
      const stack = innerErrorsOf(error).length > 0 ? "" : ownStackOf(error).split("\n", INNER.lines).join("\n");
      const causes = causesOf(error).map((cause) => `  Caused by: ${messageOf(cause)}`);
      return [`Inner error: ${stack || messageOf(error)}`, ...causes];
    });
}

/** Returns the text that a failed attempt is recorded with: the message, and then the stack. */
export function errorText(thrown: unknown): string {
  const [message, stack] = [messageOf(thrown), stackOf(thrown)];
  if (stack === "") return message;
  return `${firstBytes(message, LONG_MESSAGE)}\n${stack}`.slice(0, LONGEST_TEXT);
}

export function causeOf(thrown: unknown): unknown {
  return isError(thrown) ? orElse(undefined, () => thrown.cause) : undefined;
}

/** A stack begins by repeating its message. A long message is left out there, so that the frames are not cut off. */
function ownStackOf(thrown: unknown): string {
  if (!isError(thrown)) return "";
  return orElse("", () => {
    const { stack = "", message } = thrown;
    return (message.length > LONGEST_TEXT - LONG_MESSAGE ? stack.replace(message, "...") : stack).slice(
      0,
      LONGEST_TEXT,
    );
  });
}

function firstBytes(text: string, bytes: number): string {
  return text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(bytes)).read);
}

/**
 * Control characters other than the line feed, line separators, and the marks that reorder text. The server escapes the
 * same ones in `core/text.ts`, which the client cannot import because it is also packed alone.
 */
const UNPRINTABLE = /(?!\n)[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu;

/**
 * Works like `console.error`, but escapes the characters that a terminal would act on instead of showing. An error may
 * quote a payload, which anyone who can enqueue has written.
 */
export function printError(...values: unknown[]): void {
  const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  console.error(format(...values).replace(UNPRINTABLE, escaped));
}
