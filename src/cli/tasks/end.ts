import { type Command, Option } from "commander";
import type { LeaseholdError } from "../../client/error.js";
import type { Queue } from "../../client/queue.js";
import { SetupError, UsageError } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import { counted, printable, size, taggedText } from "../../core/text.js";
import { onServer, queueCommand } from "../remote/command.js";
import type { Remote } from "../remote/connect.js";
import { type CommandOutput, confirm, type Terminal, YES_FLAG } from "../terminal.js";
import { readInput } from "./bytes.js";

const CALLS_AT_ONCE = 100;

/** After one of these errors, the other tasks of a command are still tried. */
const ERRORS_OF_ONE_TASK: readonly string[] = ["UNKNOWN_TASK", "TASK_NOT_WAITING", "INVALID_TASK_NAME"];

/** A result is read well past its limit, so that the task's error can give its size. An endless one stops here. */
const MAX_READ_BYTES = 64 * LIMITS.resultBytes;

/** Adds the commands that complete, cancel or remove tasks. */
export function addEndCommands(tasks: Command, terminal: Terminal): void {
  const cancelCommand = queueCommand(tasks, "cancel", "cancel tasks that are waiting or running")
    .argument("[TASK...]")
    .option("--tag <TAG>", 'all such tasks with this tag; "" means those with none')
    .option(...YES_FLAG);
  onServer(cancelCommand, terminal, cancel);

  const description = "cancel live tasks and remove failed ones, or complete one that you have leased";
  const deleteCommand = queueCommand(tasks, "delete", description)
    .argument("<TASK...>")
    .option("--lease-token <TOKEN>", "complete the task unless it has gone to another worker, and do not ask")
    .option("--result <TEXT>", "with --lease-token: the task's result, which is stored if the task is kept")
    .addOption(new Option("--result-file <FILE>", "read the result from a file, or - for stdin").conflicts("result"))
    .option(...YES_FLAG);
  onServer(deleteCommand, terminal, remove);
}

async function cancel(
  { client, terminal, longCallOptions }: Remote,
  queueName: string,
  names: string[],
  flags: { tag?: string; yes?: boolean },
): Promise<CommandOutput> {
  const { tag } = flags;
  const queue = client.queue(queueName);
  if ((tag !== undefined) === names.length > 0) throw new UsageError("either name the tasks to cancel, or give --tag");
  if (tag === undefined) {
    const cancelled = await cancelEach(queue, names);
    return { json: { cancelled: cancelled.length }, lines: [`Cancelled ${describe(cancelled)}.`] };
  }
  await confirm(terminal, `cancel all the waiting and running tasks${taggedText(tag)} in ${queue.name}`, flags);
  const cancelled = await queue.cancelTasks({ ...longCallOptions, tag });
  return { json: { cancelled }, lines: [`Cancelled ${counted(cancelled, "task")}${taggedText(tag)}.`] };
}

interface DeleteFlags {
  readonly leaseToken?: string;
  readonly result?: string;
  readonly resultFile?: string;
  readonly yes?: boolean;
}

async function remove(remote: Remote, queueName: string, given: string[], flags: DeleteFlags): Promise<CommandOutput> {
  const queue = remote.client.queue(queueName);
  const names = [...new Set(given)];
  if (flags.leaseToken !== undefined) return complete(queue, names, remote.terminal, flags);
  if ((flags.result ?? flags.resultFile) !== undefined) throw new UsageError("a result needs --lease-token");
  await confirm(remote.terminal, `delete ${describe(names)} from ${queue.name}`, flags);
  return deletion(names, queue.deleteTasks(names));
}

async function complete(
  queue: Queue,
  names: string[],
  { stdin }: Terminal,
  flags: DeleteFlags,
): Promise<CommandOutput> {
  const { leaseToken, resultFile } = flags;
  // An empty token, such as an unset variable in a script, would cancel the task even if another worker has leased it.
  if (!leaseToken) throw new UsageError("--lease-token is empty");
  if (names.length > 1) throw new UsageError("--lease-token goes with one task");
  const result =
    resultFile === undefined ? Buffer.from(flags.result ?? "") : await readInput(resultFile, stdin, MAX_READ_BYTES);
  const output = await deletion(names, queue.deleteTask({ name: names[0] as string, leaseToken }, { result }));
  if (result.length <= LIMITS.resultBytes) return output;
  return { ...output, notes: [`Its result is lost, because it is larger than ${size(LIMITS.resultBytes)}.`] };
}

/** Waits for a call that deletes these tasks. If it fails for some, the error names them and counts the others. */
async function deletion(names: readonly string[], call: Promise<void>): Promise<CommandOutput> {
  await call.catch((error: LeaseholdError) => {
    const { results = names.map(() => error) } = error;
    const failures = results.flatMap((result, at) =>
      result instanceof Error ? `${names[at]}: ${result.message}` : [],
    );
    const summary = `Deleted ${names.length - failures.length} of ${counted(names.length, "task")}.`;
    throw new SetupError([...failures, summary].map(printable).join("\n"));
  });
  return { json: { deleted: names }, lines: [`Deleted ${describe(names)}.`] };
}

/** Returns the names of the cancelled tasks. If any could not be cancelled, it throws an error that also says what was. */
async function cancelEach(queue: Queue, given: string[]): Promise<string[]> {
  const remaining = [...new Set(given)];
  const cancelled: string[] = [];
  const lines: string[] = [];
  let obstacle: LeaseholdError | undefined;
  while (remaining.length > 0 && !obstacle) {
    const names = remaining.splice(0, CALLS_AT_ONCE);
    const errors = await Promise.all(
      names.map((name) => queue.cancelTask(name).catch((error: LeaseholdError) => error)),
    );
    for (const [index, error] of errors.entries()) {
      const name = names[index] as string;
      if (!error) cancelled.push(name);
      else if (ERRORS_OF_ONE_TASK.includes(error.reason)) lines.push(`${name}: ${error.message}`);
      else obstacle = error;
    }
  }
  if (lines.length === 0 && !obstacle) return cancelled;
  if (cancelled.length > 0) lines.push(`Cancelled ${describe(cancelled)}.`);
  if (lines.length === 0) throw obstacle;
  throw new SetupError([...lines, ...(obstacle ? [obstacle.message] : [])].map(printable).join("\n"));
}

function describe(names: readonly string[]): string {
  return names.length === 1 ? `the task ${names[0]}` : counted(names.length, "task");
}
