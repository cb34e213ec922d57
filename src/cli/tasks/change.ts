import { type Command, Option } from "commander";
import { instant, seconds } from "../flag-values.js";
import { time } from "../format.js";
import { onServer, queueCommand } from "../remote/command.js";
import type { Remote } from "../remote/connect.js";
import type { CommandOutput, Terminal } from "../terminal.js";

interface RescheduleFlags {
  readonly countdown?: number;
  readonly eta?: Date;
  readonly leaseToken?: string;
}

/** Adds the commands that change when a task runs. */
export function addChangeCommands(tasks: Command, terminal: Terminal): void {
  const rescheduleCommand = queueCommand(tasks, "reschedule", "change when a task is due")
    .argument("<TASK>")
    .option("--countdown <SECONDS>", "make it due after this long (default: 0)", seconds)
    .addOption(
      new Option("--eta <TIME>", "make it due at this ISO 8601 time").argParser(instant).conflicts("countdown"),
    )
    .option("--lease-token <TOKEN>", "end this lease on the task, with no attempt counted");
  onServer(rescheduleCommand, terminal, reschedule);

  const runCommand = queueCommand(tasks, "run", "send a push task now, past its ETA, a pause and the rate").argument(
    "<TASK>",
  );
  onServer(runCommand, terminal, run);
}

async function reschedule(
  { client }: Remote,
  queue: string,
  name: string,
  flags: RescheduleFlags,
): Promise<CommandOutput> {
  const when = { eta: flags.eta, countdownSeconds: flags.countdown };
  const eta = await client.queue(queue).rescheduleTask({ name, leaseToken: flags.leaseToken }, when);
  return { json: { name, eta }, lines: [`${name} is due at ${time(eta)}.`] };
}

async function run({ client }: Remote, queue: string, name: string): Promise<CommandOutput> {
  await client.queue(queue).runTask(name);
  return { json: { started: name }, lines: [`Started ${name}.`] };
}
