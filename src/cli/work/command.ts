import type { Command } from "commander";
import { LIMITS } from "../../core/limits.js";
import { SECOND } from "../../core/time.js";
import { wholeNumber } from "../flag-values.js";
import { asClient, queueCommand } from "../remote/command.js";
import type { Remote } from "../remote/connect.js";
import type { Terminal } from "../terminal.js";
import type { WorkFlags } from "./worker.js";

const MOST_SECONDS = LIMITS.leaseMs / SECOND;

const MORE_HELP = `
The command gets the payload on stdin, and the task's fields in LEASEHOLD_TASK_* variables. Its stdout is the result.
A status other than 0 fails the attempt. No shell is involved.`;

export function addWorkCommand(program: Command, terminal: Terminal): void {
  const command = queueCommand(program, "work", "run a command for each task of a pull queue")
    .argument("<COMMAND...>")
    .usage("<QUEUE> [options] -- <COMMAND...>")
    .option("--concurrency <N>", "how many commands may run at once", wholeNumber(1, LIMITS.batchItems), 1)
    .option("--tag <TAG>", "only tasks with this tag")
    .option("--task-timeout <SECONDS>", "end a command after this long, as a failure", wholeNumber(1, MOST_SECONDS))
    .option("--permanent-status <N>", "the exit status that fails a task for good", wholeNumber(1, 255))
    .option("--lease <SECONDS>", "how long a task stays leased if the worker dies", wholeNumber(1, MOST_SECONDS), 60)
    .option(
      "--grace <SECONDS>",
      "how long commands may finish before they get a signal to stop",
      wholeNumber(0, MOST_SECONDS),
      5,
    )
    .option("--pass-credentials", "let the command have the variables for the token and the client certificate")
    .addHelpText("after", MORE_HELP);
  asClient(command, terminal, async (remote: Remote, queue: string, commandLine: string[], flags: WorkFlags) => {
    // The worker is imported only here, because it loads the client.
    const { work } = await import("./worker.js");
    await work(remote, queue, commandLine, flags);
    return undefined;
  });
}
