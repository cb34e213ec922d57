#!/usr/bin/env node
import { createRequire } from "node:module";
import { Command, CommanderError } from "commander";
import { UsageError } from "../config/settings.js";
import { Refusal, SetupError } from "../core/errors.js";
import { printable } from "../core/text.js";
import { addCheckCommand } from "./check.js";
import { addCopyCommand } from "./copy.js";
import { addServeCommand } from "./serve.js";

const FAILED = 1;
const WRONG_USAGE = 2;

const { version } = createRequire(import.meta.url)("../../../package.json") as { version: string };

function tell(text: string): void {
  process.stderr.write(text.split("\n").map(printable).join("\n"));
}

/** Explains an error that is the user's to mend. Any other is a bug, and keeps its stack trace. */
function exitStatusOf(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : WRONG_USAGE;
  if (!(error instanceof SetupError || error instanceof Refusal)) throw error;
  tell(`${error.message}\n`);
  return error instanceof UsageError ? WRONG_USAGE : FAILED;
}

// A reader that has seen enough, such as `head`, is no failure.
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  if (error.code !== "EPIPE") throw error;
});

const program = new Command("leasehold")
  .description("A durable task queue server with pull and push queues.")
  .version(version)
  .configureOutput({ writeErr: tell })
  .showHelpAfterError("Add --help to see the usage.")
  .exitOverride();
addServeCommand(program);
addCheckCommand(program);
addCopyCommand(program);

try {
  await program.parseAsync();
} catch (error) {
  process.exitCode = exitStatusOf(error);
}
