import { createInterface } from "node:readline";
import type { Readable, Writable } from "node:stream";
import { SetupError, UsageError } from "../core/errors.js";
import { printable } from "../core/text.js";

type MaybeTty<Stream> = Stream & { readonly isTTY?: boolean };

/** The parts of the process that a command may use. */
export interface Terminal {
  readonly stdin: MaybeTty<Readable>;
  readonly stdout: MaybeTty<Writable>;
  readonly stderr: MaybeTty<Writable>;
  readonly env: Readonly<Record<string, string | undefined>>;
}

/** The result of a command in two forms: `json` for scripts, and `lines` for people. */
export interface CommandOutput {
  readonly json: unknown;
  readonly lines: readonly string[];
  /** If given, a pipe or a file gets exactly these bytes, and only a terminal gets `lines`. */
  readonly bytes?: Uint8Array;
  /** Remarks for people. They go to stderr, because they are not part of the data. */
  readonly notes?: readonly string[];
}

/**
 * Prints a command's output with control characters escaped. All command output goes through this function, so that
 * text from a task cannot control the terminal.
 */
export function print({ stdout, stderr }: Terminal, output: CommandOutput, asJson = false): void {
  const { json, lines, bytes, notes = [] } = output;
  // The escapes that `printable` writes are also valid JSON escapes, so the JSON keeps its meaning.
  if (asJson) writeLines(stdout, JSON.stringify(json, absentAsNull, 2).split("\n"));
  else if (bytes && !stdout.isTTY) stdout.write(bytes);
  else writeLines(stdout, lines);
  if (!asJson) writeLines(stderr, notes);
}

function writeLines(stream: Writable, lines: readonly string[]): void {
  if (lines.length > 0) stream.write(`${lines.map(printable).join("\n")}\n`);
}

function absentAsNull(_key: string, value: unknown): unknown {
  return value ?? null;
}

export const YES_FLAG = ["-y, --yes", "do not ask first"] as const;

/** Throws unless the user agrees to `action`, which is a phrase such as "delete the queue". */
export async function confirm({ stdin, stderr }: Terminal, action: string, { yes }: { yes?: boolean }): Promise<void> {
  if (yes) return;
  if (!stdin.isTTY) throw new UsageError(printable(`there is no terminal to ask on; add --yes to ${action}`));
  stderr.write(printable(`Really ${action}? [y/N] `));
  const lines = createInterface({ input: stdin, terminal: false });
  const { value: reply = "" } = await lines[Symbol.asyncIterator]().next();
  lines.close();
  if (!/^y(es)?$/i.test(reply.trim())) throw new SetupError("Nothing was changed.");
}
