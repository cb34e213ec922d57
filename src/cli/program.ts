import { Command, CommanderError } from "commander";
import { ServiceError, SetupError, UsageError } from "../core/errors.js";
import { VERSION } from "../core/runtime/version.js";
import { printable } from "../core/text.js";
import { addBackupCommands } from "./backup.js";
import { addQueueCommands } from "./queues.js";
import { addScheduleCommands } from "./schedules.js";
import { addCheckCommand, addServeCommand } from "./serve.js";
import { addAddCommand } from "./tasks/add.js";
import { addChangeCommands } from "./tasks/change.js";
import { addEndCommands } from "./tasks/end.js";
import { addFailedTaskCommands } from "./tasks/failed-tasks.js";
import { addInspectCommands } from "./tasks/inspect.js";
import { addLeaseCommands } from "./tasks/lease.js";
import { addWaitCommand } from "./tasks/wait.js";
import type { Terminal } from "./terminal.js";
import { addTokenCommand } from "./token.js";
import { addApplyCommand, addCronCommands, addStatusCommands } from "./whole-server.js";
import { addWorkCommand } from "./work/command.js";
import { addWorkflowCommands } from "./workflows/commands.js";

// Every command waits for what these modules import. So a command imports the server, the stores, the client and the
// parsers of files only when it runs.

const DONE = 0;
const FAILED = 1;
const WRONG_USAGE = 2;

/**
 * Runs one command, and resolves with its exit status. An error that the user can fix is printed. Any other error is
 * thrown.
 */
export async function run(args: readonly string[], terminal: Terminal): Promise<number> {
  const writeError = (text: string): void => void terminal.stderr.write(text.split("\n").map(printable).join("\n"));
  const program = new Command("leasehold")
    .description("A durable task queue server with pull and push queues.")
    .version(VERSION)
    .configureOutput({ writeOut: (text) => void terminal.stdout.write(text), writeErr: writeError })
    .showHelpAfterError("Add --help to see the usage.")
    .exitOverride();
  addServeCommand(program);
  addCheckCommand(program);
  addApplyCommand(program, terminal);
  addQueueCommands(program, terminal);
  const tasks = program.command("tasks").description("add, inspect, wait for, lease, repair or cancel tasks");
  addAddCommand(tasks, terminal);
  addInspectCommands(tasks, terminal);
  addWaitCommand(tasks, terminal);
  addLeaseCommands(tasks, terminal);
  addChangeCommands(tasks, terminal);
  addEndCommands(tasks, terminal);
  addFailedTaskCommands(tasks, terminal);
  addWorkCommand(program, terminal);
  addWorkflowCommands(program, terminal);
  addScheduleCommands(program, terminal);
  addCronCommands(program, terminal);
  addStatusCommands(program, terminal);
  addTokenCommand(program, terminal);
  addBackupCommands(program, terminal);

  try {
    await program.parseAsync(args, { from: "user" });
    return DONE;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? DONE : WRONG_USAGE;
    if (!(error instanceof SetupError || error instanceof ServiceError)) throw error;
    writeError(`${error.message}\n`);
    return error instanceof UsageError ? WRONG_USAGE : FAILED;
  }
}
