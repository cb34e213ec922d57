import type { Command } from "commander";
import type { LeaseholdError } from "../../client/error.js";
import { SetupError } from "../../core/errors.js";
import { printable } from "../../core/text.js";
import { onServer, queueCommand } from "../remote/command.js";
import type { Remote } from "../remote/connect.js";
import type { CommandOutput, Terminal } from "../terminal.js";
import { bytesJson, bytesLines, oneLine } from "./bytes.js";

export interface WaitFlags {
  readonly timeout?: number;
  readonly json?: boolean;
}

const MORE_HELP = `
It waits until --timeout, and without that flag for as long as it takes. The status is 0 only if the task
was completed and its result was not lost.`;

export function addWaitCommand(tasks: Command, terminal: Terminal): void {
  const command = queueCommand(tasks, "wait", "wait for a kept task to end, and print its result")
    .argument("<TASK>")
    .addHelpText("after", MORE_HELP);
  onServer(command, terminal, waitFor);
}

/** Writes the task's progress to stderr, and resolves with its result. */
export async function waitFor(
  { client, terminal }: Remote,
  queue: string,
  name: string,
  flags: WaitFlags,
): Promise<CommandOutput & { readonly json: object }> {
  function showProgress(_parsed: unknown, bytes: Uint8Array): void {
    terminal.stderr.write(`Progress: ${printable(oneLine(bytes))}\n`);
  }

  const options = { timeoutSeconds: flags.timeout, onProgress: flags.json ? undefined : showProgress };
  const { result } = await client.queue(queue).wait(name, options).catch(throwWithLines);
  return { json: { name, ...bytesJson("result", result) }, lines: bytesLines(result), bytes: result };
}

/** A failed task's error often has a stack trace. Its lines are indented, so that none can pass for a message. */
function throwWithLines(error: LeaseholdError): never {
  if (error.reason !== "TASK_FAILED") throw error;
  throw new SetupError(error.message.trimEnd().replace(/\r?\n/g, "\n  "), { cause: error });
}
