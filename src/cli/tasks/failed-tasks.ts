import type { Command } from "commander";
import type { Queue } from "../../client/queue.js";
import { UsageError } from "../../core/errors.js";
import { counted, taggedText } from "../../core/text.js";
import { type Drain, watchDrain } from "../progress.js";
import { onServer, queueCommand } from "../remote/command.js";
import type { Remote } from "../remote/connect.js";
import { type CommandOutput, confirm, type Terminal, YES_FLAG } from "../terminal.js";

const FAILED_TAG_FLAG = ["--tag <TAG>", 'only the failed tasks with this tag; "" means those with none'] as const;

/** Adds the commands that work on many failed tasks at once. */
export function addFailedTaskCommands(tasks: Command, terminal: Terminal): void {
  const retryCommand = queueCommand(tasks, "retry", "make failed tasks due again")
    .argument("[TASK...]")
    .option("--all", "all of the queue's failed tasks")
    .option(...FAILED_TAG_FLAG);
  onServer(retryCommand, terminal, retry);

  const deleteFailedCommand = queueCommand(tasks, "delete-failed", "delete a queue's failed tasks")
    .option(...FAILED_TAG_FLAG)
    .option(...YES_FLAG);
  onServer(deleteFailedCommand, terminal, deleteFailed);
}

async function retry(
  remote: Remote,
  queue: string,
  names: string[],
  { all = false, tag }: { all?: boolean; tag?: string },
): Promise<CommandOutput> {
  const isBulk = all || tag !== undefined;
  if (isBulk === names.length > 0) throw new UsageError("either name the tasks to retry, or give --all or --tag");
  const retried = await (isBulk ? retryAll(remote, queue, tag) : remote.client.queue(queue).retryFailedTasks(names));
  return { json: { retried }, lines: [`Made ${counted(retried, "failed task")}${taggedText(tag)} due again.`] };
}

async function retryAll(remote: Remote, name: string, tag: string | undefined): Promise<number> {
  const queue = remote.client.queue(name);
  const drain = await failedTasksDrain(queue, tag, "Retrying");
  return watchDrain(remote.terminal, drain, queue.retryFailedTasks({ tag }, remote.longCallOptions));
}

async function deleteFailed(
  { client, terminal, longCallOptions }: Remote,
  name: string,
  flags: { tag?: string; yes?: boolean },
): Promise<CommandOutput> {
  const { tag } = flags;
  const queue = client.queue(name);
  const drain = await failedTasksDrain(queue, tag, "Deleting");
  const amount = drain.isExact ? counted(drain.total, "failed task") : `up to ${counted(drain.total, "failed task")}`;
  await confirm(terminal, `delete ${amount}${taggedText(tag)} from ${queue.name}`, flags);
  const deleted = await watchDrain(terminal, drain, queue.deleteFailedTasks({ ...longCallOptions, tag }));
  return { json: { deleted }, lines: [`Deleted ${counted(deleted, "failed task")}${taggedText(tag)}.`] };
}

/**
 * Counts the failed tasks that `tag` selects. The server cannot count those with no tag, or very many of one tag, so
 * the total is then that of the whole queue, and `isExact` is false.
 */
async function failedTasksDrain(
  queue: Queue,
  tag: string | undefined,
  label: string,
): Promise<Drain & { readonly isExact: boolean }> {
  const failedInQueue = async (signal?: AbortSignal): Promise<number> => (await queue.get({ signal })).stats.failed;
  const all = await failedInQueue();
  const tagged = tag ? (await queue.summarizeTasks({ tag })).failed : undefined;
  const isCounted = tagged !== undefined && !tagged.capped;
  const total = isCounted ? tagged.tasks : all;
  const left = async (signal: AbortSignal): Promise<number> => total - (all - (await failedInQueue(signal)));
  return { label, total, left, isExact: isCounted || tag === undefined };
}
