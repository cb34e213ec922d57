import { type Command, Option } from "commander";
import type { Attempt, ListTasksOptions, QueueSummary, TaskPage, TaskState, TaskSummary } from "../../client/types.js";
import { UsageError } from "../../config/settings.js";
import { LIMITS } from "../../core/limits.js";
import { size } from "../../core/text.js";
import { wholeNumber } from "../flag-values.js";
import { attemptText, fields, outcomeLines, retryText, section, table } from "../format.js";
import { progressBar } from "../progress.js";
import { onServer, queueCommand } from "../remote/command.js";
import type { Remote } from "../remote/connect.js";
import type { CommandOutput, Terminal } from "../terminal.js";
import { payloadLines, taskJson } from "./payload.js";

const STATES: readonly TaskState[] = ["scheduled", "due", "leased", "failed"];
const DEFAULT_LIMIT = 100;
const TAG_OR_URL: Columns = { "TAG OR URL": (task) => task.tag || task.url };
const TAG_AND_URL: Columns = { TAG: (task) => task.tag, URL: (task) => task.url };

/** The listing is printed as one string, so this limit keeps it below the maximum length of a string. */
const MAX_TASKS = 100_000;

type Columns = Readonly<Record<string, (task: TaskSummary) => string>>;

type ListFlags = Pick<ListTasksOptions, "state" | "tag" | "pageToken" | "newestFirst"> & { readonly limit: number };

/** Adds the commands that only read tasks. */
export function addInspectCommands(tasks: Command, terminal: Terminal): void {
  const listCommand = queueCommand(tasks, "list", "list a queue's tasks")
    .addOption(new Option("--state <STATE>", "only tasks in this state").choices(STATES))
    .option("--tag <TAG>", "only tasks with this tag")
    .option("--newest-first", "list in reverse order, so that the latest failures come first")
    .option("--limit <N>", "list at most N tasks", wholeNumber(1, MAX_TASKS), DEFAULT_LIMIT)
    .option("--page-token <TOKEN>", "go on where an earlier listing ended");
  onServer(listCommand, terminal, list);

  const showCommand = queueCommand(tasks, "show", "show a task, with its payload, its failed attempts and why it waits")
    .argument("<TASK>")
    .addOption(new Option("--raw", "write only the payload's bytes, to a pipe or a file").conflicts("json"));
  onServer(showCommand, terminal, show);

  const summaryCommand = queueCommand(
    tasks,
    "summary",
    "count a queue's tasks by state, and list their commonest errors",
  ).option("--tag <TAG>", "count only tasks with this tag; the errors are still those of the whole queue");
  onServer(summaryCommand, terminal, summarize);
}

async function list(remote: Remote, queue: string, flags: ListFlags): Promise<CommandOutput> {
  const { tasks, nextPageToken } = await fetchPages(remote, queue, flags);
  const hasTagAndUrl = tasks.some((task) => task.tag && task.url);
  const lines = table(tasks, {
    TASK: (task) => task.name,
    STATE: (task) => task.state,
    ETA: (task) => task.eta,
    ATTEMPTS: (task) => task.attempts,
    SIZE: (task) => size(task.sizeBytes),
    ...(tasks.some((task) => task.priority !== 0) && { PRIORITY: (task: TaskSummary) => task.priority }),
    ...(tasks.some((task) => task.dedupKey !== "") && { "DEDUP KEY": (task: TaskSummary) => task.dedupKey }),
    ...(hasTagAndUrl ? TAG_AND_URL : TAG_OR_URL),
    WHY: ({ lastAttempt, waitingReason }) =>
      [lastAttempt && outcomeLines(lastAttempt)[0], waitingReason].filter(Boolean).join("; "),
  });
  const more = `There are more: raise --limit, or go on with --page-token ${nextPageToken}`;
  return {
    json: { tasks, nextPageToken },
    lines,
    notes: nextPageToken ? [more] : tasks.length > 0 ? [] : ["No tasks."],
  };
}

async function fetchPages({ client, terminal }: Remote, queue: string, flags: ListFlags): Promise<TaskPage> {
  const { state, tag, limit, newestFirst } = flags;
  const bar = progressBar("Listing", terminal.stderr);
  const tasks: TaskSummary[] = [];
  let pageToken = flags.pageToken ?? "";
  try {
    for (;;) {
      const pageSize = Math.min(limit - tasks.length, LIMITS.batchItems);
      const page = await client.queue(queue).listTasks({ state, tag, pageSize, pageToken, newestFirst });
      tasks.push(...page.tasks);
      pageToken = page.nextPageToken;
      if (pageToken === "" || tasks.length >= limit) return { tasks, nextPageToken: pageToken };
      bar.update(tasks.length, limit);
    }
  } finally {
    bar.clear();
  }
}

async function show(
  { client, terminal }: Remote,
  queue: string,
  name: string,
  { raw }: { raw?: boolean },
): Promise<CommandOutput | undefined> {
  if (raw && terminal.stdout.isTTY) throw new UsageError("--raw does not write to a terminal; pipe or redirect it");
  const task = await client.queue(queue).getTask(name);
  if (raw) return void terminal.stdout.write(task.payload);

  const facts = fields({
    Task: task.name,
    Queue: task.queue,
    State: task.state,
    Waiting: task.waitingReason,
    Tag: task.tag,
    Priority: task.priority || undefined,
    "Dedup key": task.dedupKey,
    Namespace: task.namespace,
    Created: task.created,
    ETA: task.eta,
    "Lease expires": task.leaseExpires,
    Failed: task.failedAt,
    Attempts: task.attempts,
    "Last attempt": attemptText(task.lastAttempt),
    Retry: retryText(task.retry),
    Request: task.method && `${task.method} ${task.url}`,
    Target: task.target,
    Source: task.source,
    Deadline: task.dispatchDeadlineSeconds && `${task.dispatchDeadlineSeconds} s`,
    Size: size(task.sizeBytes),
  });
  const headers = Object.entries(task.headers).map(([header, value]) => `${header}: ${value}`);
  return {
    json: taskJson(task),
    lines: [
      ...facts,
      ...section("Headers", headers),
      ...section("Failed attempts, oldest first", task.attemptHistory.flatMap(attemptLines)),
      ...payloadLines(task.payload),
    ],
  };
}

/** The further lines of an error are indented more, so that none can be mistaken for an attempt or a field. */
function attemptLines(attempt: Attempt): string[] {
  const [, ...rest] = outcomeLines(attempt);
  return [`${attemptText(attempt)}`, ...rest.map((line) => `  ${line.replaceAll("\t", "    ")}`)];
}

async function summarize({ client }: Remote, queue: string, { tag }: { tag?: string }): Promise<CommandOutput> {
  const summary = await client.queue(queue).summarizeTasks({ tag });
  const countText = ({ tasks, capped }: QueueSummary["due"]): string => `${tasks}${capped ? "+" : ""}`;
  const counts = fields({
    Scheduled: countText(summary.scheduled),
    Due: countText(summary.due),
    Leased: countText(summary.leased),
    Failed: countText(summary.failed),
  });
  return { json: summary, lines: [...counts, ...errorLines(summary)] };
}

export function errorLines({ errors, errorsSampled }: QueueSummary): string[] {
  const rows = table(errors, {
    RETRYING: (group) => group.retrying,
    FAILED: (group) => group.failed,
    TAG: (group) => group.tag,
    "LATEST TASK": (group) => group.latestTask,
    ERROR: (group) => group.error,
  });
  const heading = `Commonest errors in the queue${errorsSampled ? ", counted in a sample of its tasks" : ""}`;
  return section(heading, rows);
}
