import { createInterface } from "node:readline";
import type { Readable, Writable } from "node:stream";
import { UsageError } from "../config/settings.js";
import { SetupError } from "../core/errors.js";
import { printable } from "../core/text.js";

type MaybeTty<Stream> = Stream & { readonly isTTY?: boolean };

/** What a command has of its process. */
export interface Terminal {
  readonly stdin: MaybeTty<Readable>;
  readonly stdout: MaybeTty<Writable>;
  readonly stderr: MaybeTty<Writable>;
  readonly env: Readonly<Record<string, string | undefined>>;
}

/** What a command has to say, to each of its two kinds of reader. */
export interface Answer {
  readonly json: unknown;
  readonly lines: readonly string[];
  /** For people, and no part of the data: it goes to stderr. */
  readonly notes?: readonly string[];
}

/** Every answer leaves through here, so that no text from a task can steer the terminal. */
export function print({ stdout, stderr }: Terminal, { json, lines, notes = [] }: Answer, asJson = false): void {
  // What `printable` writes is a JSON escape too, so JSON keeps its meaning.
  writeLines(stdout, asJson ? JSON.stringify(json, absentAsNull, 2).split("\n") : lines);
  if (!asJson) writeLines(stderr, notes);
}

function writeLines(stream: Writable, lines: readonly string[]): void {
  if (lines.length > 0) stream.write(`${lines.map(printable).join("\n")}\n`);
}

function absentAsNull(_key: string, value: unknown): unknown {
  return value ?? null;
}

export const YES_FLAG = ["-y, --yes", "do not ask first"] as const;

/** Throws unless the user agrees to `deed`, such as "delete the queue". */
export async function confirm({ stdin, stderr }: Terminal, deed: string, { yes }: { yes?: boolean }): Promise<void> {
  if (yes) return;
  if (!stdin.isTTY) throw new UsageError(printable(`there is no terminal to ask on; add --yes to ${deed}`));
  stderr.write(printable(`Really ${deed}? [y/N] `));
  const lines = createInterface({ input: stdin, terminal: false });
  const { value: reply = "" } = await lines[Symbol.asyncIterator]().next();
  lines.close();
  if (!/^y(es)?$/i.test(reply.trim())) throw new SetupError("Nothing was changed.");
}
