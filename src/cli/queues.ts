import type { Command } from "commander";
import type { Queue } from "../client/queue.js";
import type { QueueInfo } from "../client/types.js";
import { describeRate } from "../core/queues/flow-control.js";
import { queueCondition } from "../core/queues/queue-condition.js";
import { counted, size } from "../core/text.js";
import { fields, flowControlText, keepText, retryText, section, table } from "./format.js";
import { type Drain, watchDrain } from "./progress.js";
import { onServer, queueCommand } from "./remote/command.js";
import type { Remote } from "./remote/connect.js";
import { addTagCommands, tagNotes, tagTable } from "./tags.js";
import { errorLines } from "./tasks/inspect.js";
import { type CommandOutput, confirm, type Terminal, YES_FLAG } from "./terminal.js";

export function addQueueCommands(program: Command, terminal: Terminal): void {
  const queues = program.command("queues").description("list, show, pause, resume, purge or delete queues");

  onServer(queues.command("list").description("list the queues, with their backlogs"), terminal, list);
  onServer(
    queueCommand(queues, "show", "show a queue's settings, statistics, busiest tags and commonest errors"),
    terminal,
    show,
  );
  addTagCommands(queues, terminal);
  onServer(queueCommand(queues, "pause", "stop handing out a queue's tasks; it still takes new ones"), terminal, pause);
  onServer(queueCommand(queues, "resume", "hand out a paused queue's tasks again"), terminal, resume);
  onServer(queueCommand(queues, "purge", "remove all of a queue's tasks").option(...YES_FLAG), terminal, purge);
  onServer(queueCommand(queues, "delete", "remove a queue, with its tasks").option(...YES_FLAG), terminal, remove);
}

async function list({ client }: Remote): Promise<CommandOutput> {
  const queues = await client.listQueues();
  const lines = table(queues, {
    QUEUE: ({ name }) => name,
    MODE: ({ settings }) => settings.mode,
    STATE: conditionOf,
    TASKS: ({ stats }) => stats.tasks,
    LEASED: ({ stats }) => stats.leased,
    ...(queues.some(({ stats }) => stats.blocked > 0) && { BLOCKED: ({ stats }: QueueInfo) => stats.blocked }),
    RETRYING: ({ stats }) => stats.retrying,
    FAILED: ({ stats }) => stats.failed,
    "DONE/MIN": ({ stats }) => stats.doneLastMinute,
    "ERRORS/MIN": ({ stats }) => stats.errorsLastMinute,
    "OLDEST ETA": ({ stats }) => stats.oldestEta,
  });
  return { json: { queues }, lines, notes: queues.length > 0 ? [] : ["There is no queue that this token may read."] };
}

async function show({ client }: Remote, name: string): Promise<CommandOutput> {
  const queue = await client.queue(name).get();
  const summary = await client.queue(name).summarizeTasks();
  const { settings, stats } = queue;
  const tagList = settings.flowControl?.fair ? await client.queue(name).listTags() : undefined;
  const pushFields = {
    Rate: describeRate(settings.ratePerSecond ?? 0),
    "Enforced rate": describeRate(stats.enforcedRate),
    "Bucket size": settings.bucketSize,
    "Max concurrent": settings.maxConcurrentRequests,
    Target: settings.target,
  };
  const lines = fields({
    Queue: queue.name,
    Mode: settings.mode,
    State: conditionOf(queue),
    "Held by": stats.waitingReason || undefined,
    "In queue file": queue.listedInFile ? "yes" : "no",
    ...(settings.mode === "push" && pushFields),
    Retry: retryText(settings.retry),
    "Flow control": flowControlText(settings.flowControl),
    "Storage limit": settings.storageLimitBytes ? size(settings.storageLimitBytes) : undefined,
    "Once finished": settings.keepFinishedSeconds && keepText(settings.keepFinishedSeconds),
    Users: settings.acl && (settings.acl.userEmails?.join(", ") || "admins only"),
    Writers: settings.acl && (settings.acl.writerEmails?.join(", ") || "admins only"),
    Tasks: stats.tasks,
    Leased: stats.leased,
    Blocked: stats.blocked || undefined,
    Retrying: stats.retrying,
    Failed: stats.failed,
    Size: size(stats.bytes),
    "Kept size": stats.finishedBytes > 0 ? size(stats.finishedBytes) : undefined,
    "Oldest ETA": stats.oldestEta,
    Done: `${stats.doneLastMinute} in the last minute, ${stats.doneLastHour} in the last hour`,
    Errors: `${stats.errorsLastMinute} in the last minute`,
  });
  const { errors, errorsSampled } = summary;
  return {
    json: { ...queue, errors, errorsSampled, ...tagList },
    lines: [
      ...lines,
      ...(tagList ? section("Tags with the most tasks", tagTable(tagList)) : []),
      ...errorLines(summary),
    ],
    notes: tagList && tagNotes(tagList),
  };
}

function conditionOf({ state, settings, stats }: QueueInfo): string {
  return queueCondition(state, settings.mode === "push" ? (settings.ratePerSecond ?? 0) : undefined, stats);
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

async function purge(remote: Remote, name: string, flags: { yes?: boolean }): Promise<CommandOutput> {
  const queue = remote.client.queue(name);
  const drain = await queueDrain(queue, "Purging");
  await confirm(remote.terminal, `purge the queue ${queue.name} of ${drain.contents}`, flags);
  const purged = await watchDrain(remote.terminal, drain, queue.purge(remote.longCallOptions));
  return { json: { purged }, lines: [`Purged ${counted(purged, "task")} from ${queue.name}.`] };
}

async function remove(remote: Remote, name: string, flags: { yes?: boolean }): Promise<CommandOutput> {
  const queue = remote.client.queue(name);
  const drain = await queueDrain(queue, "Deleting");
  await confirm(remote.terminal, `delete the queue ${queue.name} with ${drain.contents}`, flags);
  await watchDrain(remote.terminal, drain, queue.deleteQueue(remote.longCallOptions));
  return { json: { deleted: queue.name }, lines: [`Deleted the queue ${queue.name}.`] };
}

async function queueDrain(queue: Queue, label: string): Promise<Drain & { readonly contents: string }> {
  async function left(signal: AbortSignal): Promise<number> {
    const { stats } = await queue.get({ signal });
    return stats.tasks + stats.failed;
  }
  const { tasks, failed, finishedBytes } = (await queue.get()).stats;
  const total = tasks + failed;
  const kept = finishedBytes > 0 ? ` and ${size(finishedBytes)} of finished ones` : "";
  return { label, total, left, contents: counted(total, "task") + kept };
}
