import { type Command, Option } from "commander";
import type { LeaseholdError } from "../../client/error.js";
import type { Queue } from "../../client/queue.js";
import { UsageError } from "../../config/settings.js";
import { SetupError } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import { counted, printable, size } from "../../core/text.js";
import { taggedText } from "../format.js";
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
    const ended = await endEach(names, (name) => queue.cancelTask(name).then(() => "cancelled"));
    return { json: { cancelled: ended.cancelled.length }, lines: endedLines(ended) };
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
  await confirm(remote.terminal, `cancel or delete ${describe(names, "task")} in ${queue.name}`, flags);
  const ended = await endEach(names, (name) => cancelOrRemove(queue, name));
  return { json: { deleted: names, cancelled: ended.cancelled }, lines: endedLines(ended) };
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
  await queue.deleteTask({ name: names[0] as string, leaseToken }, { result });
  const isLost = result.length > LIMITS.resultBytes;
  return {
    json: { deleted: names, cancelled: [] },
    lines: [`Completed ${describe(names, "task")}.`],
    notes: isLost ? [`Its result is lost, because it is larger than ${size(LIMITS.resultBytes)}.`] : [],
  };
}

type Ending = "cancelled" | "removed";

/** A delete alone would have the same effect, but its response does not say which of the two it did. */
async function cancelOrRemove(queue: Queue, name: string): Promise<Ending> {
  try {
    await queue.cancelTask(name);
    return "cancelled";
  } catch (refusal) {
    if ((refusal as LeaseholdError).reason !== "TASK_NOT_WAITING") throw refusal;
    // A kept task that has finished is unknown to a delete, and the first error says more about it.
    await queue.deleteTask(name).catch((error: LeaseholdError) => {
      throw error.reason === "UNKNOWN_TASK" ? refusal : error;
    });
    return "removed";
  }
}

/** Returns the names by what became of them. If any could not be ended, it throws an error that also says what was. */
async function endEach(given: string[], end: (name: string) => Promise<Ending>): Promise<Record<Ending, string[]>> {
  const remaining = [...new Set(given)];
  const ended: Record<Ending, string[]> = { cancelled: [], removed: [] };
  const failures: { name: string; error: LeaseholdError }[] = [];
  let obstacle: LeaseholdError | undefined;
  while (remaining.length > 0 && !obstacle) {
    const names = remaining.splice(0, CALLS_AT_ONCE);
    const outcomes = await Promise.all(names.map((name) => end(name).catch((error: LeaseholdError) => error)));
    for (const [index, outcome] of outcomes.entries()) {
      const name = names[index] as string;
      if (typeof outcome === "string") ended[outcome].push(name);
      else if (ERRORS_OF_ONE_TASK.includes(outcome.reason)) failures.push({ name, error: outcome });
      else obstacle = outcome;
    }
  }
  if (failures.length === 0 && !obstacle) return ended;
  const lines = [...failures.map(({ name, error }) => `${name}: ${error.message}`), ...endedLines(ended)];
  if (lines.length === 0) throw obstacle;
  throw new SetupError([...lines, ...(obstacle ? [obstacle.message] : [])].map(printable).join("\n"));
}

function endedLines({ cancelled, removed }: Record<Ending, string[]>): string[] {
  return [
    ...(cancelled.length > 0 ? [`Cancelled ${describe(cancelled, "task")}.`] : []),
    ...(removed.length > 0 ? [`Deleted ${describe(removed, "failed task")}.`] : []),
  ];
}

function describe(names: readonly string[], noun: string): string {
  return names.length === 1 ? `the ${noun} ${names[0]}` : counted(names.length, noun);
}
