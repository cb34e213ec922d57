import { type Command, Option } from "commander";
import { UsageError } from "../../core/errors.js";
import { instant, keepSeconds, seconds } from "../flag-values.js";
import { onServer, queueCommand } from "../remote/command.js";
import type { Remote } from "../remote/connect.js";
import { type CommandOutput, print, type Terminal } from "../terminal.js";
import { DEFAULT_KEEP, type TaskFlags, taskFrom, withTaskFlags } from "./task-flags.js";
import { type WaitFlags, waitFor } from "./wait.js";

interface AddFlags extends TaskFlags, WaitFlags {
  readonly name?: string;
  readonly eta?: Date;
  readonly countdown?: number;
  readonly wait?: boolean;
}

export function addAddCommand(tasks: Command, terminal: Terminal): void {
  const command = queueCommand(tasks, "add", "add a task, and print its name")
    .option("--name <NAME>", "the task's name, which makes the command safe to repeat")
    .option("--countdown <SECONDS>", "hold the task back for this long", seconds)
    .addOption(
      new Option("--eta <TIME>", "hold it back until this ISO 8601 time").argParser(instant).conflicts("countdown"),
    )
    .option("--wait", `wait as tasks wait does, and print the result; implies --keep ${DEFAULT_KEEP}`);
  onServer(withTaskFlags(command), terminal, add);
}

async function add(remote: Remote, queue: string, text: string | undefined, flags: AddFlags): Promise<CommandOutput> {
  const { client, terminal } = remote;
  if (flags.wait && flags.keep === 0) throw new UsageError("--wait needs a --keep above 0");
  const task = await client.queue(queue).enqueue({
    ...(await taskFrom(text, flags, terminal.stdin)),
    name: flags.name,
    eta: flags.eta,
    countdownSeconds: flags.countdown,
    keepSeconds: flags.keep ?? (flags.wait ? keepSeconds(DEFAULT_KEEP) : undefined),
  });
  const effect = flags.onDuplicate === "replace" ? "This task has replaced it." : "It was kept, and nothing was added.";
  const notes = task.deduplicated ? [`A waiting task had the same dedup key. ${effect}`] : [];
  if (!flags.wait) return { json: task, lines: [task.name], notes };

  // The name is shown before the wait, so that a user who gives up can still find the task.
  if (!flags.json) print(terminal, { json: task, lines: [], notes: [...notes, `Waiting for ${task.name}.`] });
  const ending = await waitFor(remote, queue, task.name, flags);
  return { ...ending, json: { ...task, ...ending.json } };
}
