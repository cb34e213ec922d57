import { type Command, Option } from "commander";
import type { LeaseholdError } from "../../client/error.js";
import { UsageError } from "../../config/settings.js";
import { SetupError } from "../../core/errors.js";
import { counted, printable } from "../../core/text.js";
import { instant, seconds } from "../flag-values.js";
import { time } from "../format.js";
import { onServer, queueCommand } from "../remote/command.js";
import type { Remote } from "../remote/connect.js";
import { type CommandOutput, confirm, type Terminal, YES_FLAG } from "../terminal.js";

interface RescheduleFlags {
  readonly countdown?: number;
  readonly eta?: Date;
  readonly leaseToken?: string;
}

/** Adds the commands that change the tasks that they name. */
export function addChangeCommands(tasks: Command, terminal: Terminal): void {
  const rescheduleCommand = queueCommand(tasks, "reschedule", "change when a task is due")
    .argument("<TASK>")
    .option("--countdown <SECONDS>", "make it due after this long (default: 0)", seconds)
    .addOption(
      new Option("--eta <TIME>", "make it due at this ISO 8601 time").argParser(instant).conflicts("countdown"),
    )
    .option("--lease-token <TOKEN>", "end this lease on the task, with no attempt counted");
  onServer(rescheduleCommand, terminal, reschedule);

  const deleteCommand = queueCommand(tasks, "delete", "delete tasks in any state, or finish one that you have leased")
    .argument("<TASK...>")
    .option("--lease-token <TOKEN>", "delete the task unless it has gone to another worker, and do not ask")
    .option(...YES_FLAG);
  onServer(deleteCommand, terminal, remove);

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

interface DeleteFlags {
  readonly leaseToken?: string;
  readonly yes?: boolean;
}

async function remove(
  { client, terminal }: Remote,
  queueName: string,
  given: string[],
  flags: DeleteFlags,
): Promise<CommandOutput> {
  const { leaseToken } = flags;
  const queue = client.queue(queueName);
  const names = [...new Set(given)];
  // An empty token, such as an unset variable in a script, would delete the task even if another worker has leased it.
  if (leaseToken === "") throw new UsageError("--lease-token is empty");
  if (leaseToken !== undefined && names.length > 1) throw new UsageError("--lease-token goes with one task");
  const which = names.length === 1 ? `the task ${names[0]}` : counted(names.length, "task");
  if (leaseToken === undefined) await confirm(terminal, `delete ${which} from ${queue.name}`, flags);

  try {
    await queue.deleteTasks(names.map((name) => ({ name, leaseToken })));
  } catch (error) {
    const { results = [] } = error as LeaseholdError;
    const failures = results.flatMap((result, at) =>
      result instanceof Error ? `${names[at]}: ${result.message}` : [],
    );
    if (failures.length === 0) throw error;
    const summary = `Deleted ${names.length - failures.length} of ${counted(names.length, "task")}.`;
    throw new SetupError([...failures, summary].map(printable).join("\n"));
  }
  return { json: { deleted: names }, lines: [`Deleted ${which}.`] };
}

async function run({ client }: Remote, queue: string, name: string): Promise<CommandOutput> {
  await client.queue(queue).runTask(name);
  return { json: { started: name }, lines: [`Started ${name}.`] };
}
