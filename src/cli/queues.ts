import type { Command } from "commander";
import type { LeaseholdError } from "../client/error.js";
import type { Queue } from "../client/queue.js";
import type { QueueInfo } from "../client/types.js";
import { count, fields, flowControlText, retryText, size, table } from "./format.js";
import { onServer } from "./remote/command.js";
import type { Remote } from "./remote/connect.js";
import { watchDrain } from "./remote/drain.js";
import { addTagsCommand, tagLines, tagNotes } from "./tags.js";
import { errorLines } from "./tasks/summary.js";
import { type CommandOutput, confirm, type Terminal, YES_FLAG } from "./terminal.js";

export function addQueueCommands(program: Command, terminal: Terminal): void {
  const queues = program.command("queues").description("list, show, pause, resume, purge or delete queues");
  const onQueue = (name: string, description: string): Command =>
    queues.command(name).description(description).argument("<QUEUE>");

  onServer(queues.command("list").description("list the queues, with their backlogs"), terminal, list);
  onServer(onQueue("show", "show a queue's settings, statistics, busiest tags and commonest errors"), terminal, show);
  addTagsCommand(queues, terminal);
  onServer(onQueue("pause", "stop handing out a queue's tasks; it still takes new ones"), terminal, pause);
  onServer(onQueue("resume", "hand out a paused queue's tasks again"), terminal, resume);
  onServer(onQueue("purge", "remove all of a queue's tasks").option(...YES_FLAG), terminal, purge);
  onServer(onQueue("delete", "remove a queue, with its tasks").option(...YES_FLAG), terminal, remove);
}

async function list({ client }: Remote): Promise<CommandOutput> {
  const [queues, info] = await Promise.all([client.listQueues(), unlessTooOld(client.getServerInfo())]);
  const lines = table(queues, {
    QUEUE: ({ name }) => name,
    MODE: ({ settings }) => settings.mode,
    STATE: stateText,
    TASKS: ({ stats }) => stats.tasks,
    LEASED: ({ stats }) => stats.leased,
    RETRYING: ({ stats }) => info && stats.retrying,
    FAILED: ({ stats }) => stats.failed,
    "DONE/MIN": ({ stats }) => stats.doneLastMinute,
    "ERRORS/MIN": ({ stats }) => info && stats.errorsLastMinute,
    "OLDEST ETA": ({ stats }) => stats.oldestEta,
  });
  return { json: { queues }, lines, notes: queues.length > 0 ? [] : ["There is no queue that this token may read."] };
}

async function show({ client }: Remote, name: string): Promise<CommandOutput> {
  const queue = await client.queue(name).get();
  const summary = await unlessTooOld(client.queue(name).summarizeTasks());
  const { settings, stats } = queue;
  const tagList = settings.flowControl?.fair ? await client.queue(name).listTags() : undefined;
  const pushFields = {
    Rate: `${settings.ratePerSecond}/s`,
    "Enforced rate": `${stats.enforcedRate}/s`,
    "Bucket size": settings.bucketSize,
    "Max concurrent": settings.maxConcurrentRequests,
    Target: settings.target,
  };
  const lines = fields({
    Queue: queue.name,
    Mode: settings.mode,
    State: stateText(queue),
    "In queue file": queue.listedInFile ? "yes" : "no",
    ...(settings.mode === "push" && pushFields),
    Retry: retryText(settings.retry),
    "Flow control": flowControlText(settings.flowControl),
    Users: settings.acl && (settings.acl.userEmails?.join(", ") || "admins only"),
    Writers: settings.acl && (settings.acl.writerEmails?.join(", ") || "admins only"),
    Tasks: stats.tasks,
    Leased: stats.leased,
    Retrying: summary && stats.retrying,
    Failed: stats.failed,
    Size: size(stats.bytes),
    "Oldest ETA": stats.oldestEta,
    Done: `${stats.doneLastMinute} in the last minute, ${stats.doneLastHour} in the last hour`,
    Errors: summary && `${stats.errorsLastMinute} in the last minute`,
  });
  if (summary === undefined) return { json: queue, lines };
  const { errors, errorsSampled } = summary;
  return {
    json: { ...queue, errors, errorsSampled, ...tagList },
    lines: [...lines, ...(tagList ? tagLines(tagList) : []), ...errorLines(summary)],
    notes: tagList && tagNotes(tagList),
  };
}

/** A push queue with a rate of 0 sends nothing, so it is not shown as running. */
function stateText({ state, settings }: QueueInfo): string {
  return state === "running" && settings.mode === "push" && !settings.ratePerSecond ? "rate 0" : state;
}

/** A server of version 0.1.0 does not count failed attempts. Showing its zeros would make a broken queue look well. */
function unlessTooOld<T>(call: Promise<T>): Promise<T | undefined> {
  return call.catch((error: LeaseholdError) => {
    if (error.reason === "UNIMPLEMENTED") return undefined;
    throw error;
  });
}

async function pause({ client }: Remote, name: string): Promise<CommandOutput> {
  return stateOf(await client.queue(name).pause());
}

async function resume({ client }: Remote, name: string): Promise<CommandOutput> {
  return stateOf(await client.queue(name).resume());
}

function stateOf(queue: QueueInfo): CommandOutput {
  return { json: queue, lines: [`Queue ${queue.name} is ${queue.state}.`] };
}

async function purge(
  { client, terminal, longCallOptions }: Remote,
  name: string,
  flags: { yes?: boolean },
): Promise<CommandOutput> {
  const queue = client.queue(name);
  const total = await tasksIn(queue);
  await confirm(terminal, `purge the queue ${queue.name} of ${count(total, "task")}`, flags);
  const drain = { label: "Purging", total, left: (signal: AbortSignal) => tasksIn(queue, signal) };
  const purged = await watchDrain(terminal, drain, queue.purge(longCallOptions));
  return { json: { purged }, lines: [`Purged ${count(purged, "task")} from ${queue.name}.`] };
}

async function remove(
  { client, terminal, longCallOptions }: Remote,
  name: string,
  flags: { yes?: boolean },
): Promise<CommandOutput> {
  const queue = client.queue(name);
  const total = await tasksIn(queue);
  await confirm(terminal, `delete the queue ${queue.name} with ${count(total, "task")}`, flags);
  const drain = { label: "Deleting", total, left: (signal: AbortSignal) => tasksIn(queue, signal) };
  await watchDrain(terminal, drain, queue.deleteQueue(longCallOptions));
  return { json: { deleted: queue.name }, lines: [`Deleted the queue ${queue.name}.`] };
}

async function tasksIn(queue: Queue, signal?: AbortSignal): Promise<number> {
  const { stats } = await queue.get({ signal });
  return stats.tasks + stats.failed;
}
