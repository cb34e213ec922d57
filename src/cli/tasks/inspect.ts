import { type Command, Option } from "commander";
import type { Attempt, ListTasksOptions, QueueSummary, TaskState, TaskSummary } from "../../client/types.js";
import { UsageError } from "../../core/errors.js";
import { elapsed, type Timing, timingOf } from "../../core/tasks/timing.js";
import { size } from "../../core/text.js";
import {
  attemptText,
  fields,
  keepText,
  outcomeLines,
  pairsSection,
  retryText,
  section,
  table,
  time,
} from "../format.js";
import { type ListingFlags, readListing, withListingFlags } from "../listing.js";
import { onServer, queueCommand } from "../remote/command.js";
import type { Remote } from "../remote/connect.js";
import type { CommandOutput, Terminal } from "../terminal.js";
import { bytesSection, oneLine, resultOf, taskJson } from "./bytes.js";

const STATES: readonly TaskState[] = [
  "blocked",
  "scheduled",
  "due",
  "leased",
  "failed",
  "completed",
  "cancelled",
  "skipped",
];
const TAG_OR_URL: Columns = { "TAG OR URL": (task) => task.tag || task.url };
const TAG_AND_URL: Columns = { TAG: (task) => task.tag, URL: (task) => task.url };
const FINISHED: Columns = {
  FINISHED: (task) => task.finishedAt,
  WAITED: (task) => taskTiming(task).waited,
  RAN: (task) => taskTiming(task).ran,
};
const RESULT: Columns = {
  RESULT: ({ resultSize, resultError }) => (resultError ? `lost: ${resultError}` : size(resultSize)),
};
const WORKFLOW: Columns = { WORKFLOW: (task) => task.workflow, KEY: keyOf };
const PROGRESS: Columns = { PROGRESS: ({ progressBytes }) => shortened(oneLine(progressBytes)) };
const WHY: Columns = {
  WHY: ({ lastAttempt, waitingReason }) =>
    [lastAttempt && outcomeLines(lastAttempt)[0], waitingReason].filter(Boolean).join("; "),
};
const PROGRESS_CHARACTERS = 50;

type Columns = Readonly<Record<string, (task: TaskSummary) => string | Date | undefined>>;

type ListFlags = Pick<ListTasksOptions, "state" | "tag" | "newestFirst"> & ListingFlags;

/** Adds the commands that only read tasks. */
export function addInspectCommands(tasks: Command, terminal: Terminal): void {
  const listCommand = queueCommand(tasks, "list", "list a queue's tasks")
    .addOption(
      new Option("--state <STATE>", "only tasks in this state; finished ones are listed only so").choices(STATES),
    )
    .option("--tag <TAG>", "only tasks with this tag")
    .option("--newest-first", "list in reverse order, so that the tasks that ended last come first");
  onServer(withListingFlags(listCommand, "tasks"), terminal, list);

  const showCommand = queueCommand(tasks, "show", "show a task, with its attempts, times, payload, progress and result")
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

async function list({ client, terminal }: Remote, queue: string, flags: ListFlags): Promise<CommandOutput> {
  const { state, tag, newestFirst } = flags;
  const {
    rows: tasks,
    nextPageToken,
    notes,
  } = await readListing(terminal, "tasks", flags, (paging) =>
    client.queue(queue).listTasks({ state, tag, newestFirst, ...paging }),
  );
  const hasTagAndUrl = tasks.some((task) => task.tag && task.url);
  const isCompleted = flags.state === "completed";
  const lines = table(tasks, {
    TASK: (task) => task.name,
    STATE: (task) => task.state,
    ...(isCompleted || flags.state === "cancelled" ? FINISHED : { ETA: etaOf }),
    ATTEMPTS: (task) => task.attempts,
    SIZE: (task) => size(task.sizeBytes),
    ...(tasks.some((task) => task.priority !== 0) && { PRIORITY: (task: TaskSummary) => task.priority }),
    ...(tasks.some((task) => task.dedupKey !== "") && { "DEDUP KEY": (task: TaskSummary) => task.dedupKey }),
    ...(tasks.some((task) => task.workflow !== "") && WORKFLOW),
    ...(hasTagAndUrl ? TAG_AND_URL : TAG_OR_URL),
    ...(!isCompleted && tasks.some((task) => task.progressBytes.length > 0) && PROGRESS),
    ...(isCompleted ? RESULT : WHY),
  });
  return { json: { tasks: tasks.map(taskJson), nextPageToken }, lines, notes };
}

/** A workflow's task gets its ETA when it is released. */
function etaOf({ state, eta }: TaskSummary): Date | undefined {
  return state === "blocked" || state === "skipped" ? undefined : eta;
}

function keyOf({ workflow, workflowKey }: TaskSummary): string {
  return workflow && (workflowKey || "(on_finish)");
}

function shortened(text: string): string {
  return text.length > PROGRESS_CHARACTERS ? `${text.slice(0, PROGRESS_CHARACTERS)}...` : text;
}

function taskTiming({ state, created, eta, started, lastAttempt, finishedAt }: TaskSummary): Timing {
  return timingOf(state, {
    created: created.getTime(),
    eta: eta.getTime(),
    started: started?.getTime(),
    lastFailure: lastAttempt?.ended.getTime(),
    finished: finishedAt?.getTime(),
  });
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

  const { waited, ran, total } = taskTiming(task);
  const facts = fields({
    Task: task.name,
    Queue: task.queue,
    State: task.state,
    [task.state === "skipped" ? "Cause" : "Waiting"]: task.waitingReason,
    Workflow: task.workflow,
    Key: keyOf(task),
    Tag: task.tag,
    Priority: task.priority || undefined,
    "Dedup key": task.dedupKey,
    Namespace: task.namespace,
    Created: task.created,
    ETA: etaOf(task),
    Started: task.started,
    "Lease expires": task.leaseExpires,
    Failed: task.failedAt,
    Completed: task.state === "completed" ? task.finishedAt : undefined,
    Cancelled: task.state === "cancelled" ? task.finishedAt : undefined,
    Skipped: task.state === "skipped" ? task.finishedAt : undefined,
    Waited: waited,
    Ran: ran,
    "In all": total,
    "Result lost": task.resultError,
    Attempts: task.attempts,
    "Last attempt": attemptText(task.lastAttempt),
    Retry: retryText(task.retry),
    Request: task.method && `${task.method} ${task.url}`,
    Target: task.target,
    Source: task.source,
    Deadline: task.dispatchDeadlineSeconds && `${task.dispatchDeadlineSeconds} s`,
    "Once finished": task.keepSeconds === undefined ? undefined : keepText(task.keepSeconds),
    Size: size(task.sizeBytes),
  });
  return {
    json: taskJson(task),
    lines: [
      ...facts,
      ...pairsSection("Headers", task.headers),
      ...pairsSection("Metadata", task.metadata),
      ...section("Failed attempts, oldest first", task.attemptHistory.flatMap(attemptLines)),
      ...bytesSection("Payload", task.payload),
      ...bytesSection("Progress", task.progressBytes),
      ...bytesSection("Result", resultOf(task)),
    ],
  };
}

/** The further lines of an error are indented more, so that none can be mistaken for an attempt or a field. */
function attemptLines(attempt: Attempt): string[] {
  const [first, ...rest] = outcomeLines(attempt);
  const tookMs = attempt.started ? attempt.ended.getTime() - attempt.started.getTime() : 0;
  const took = tookMs > 0 ? ` (after ${elapsed(tookMs)})` : "";
  return [`${time(attempt.ended)} ${first}${took}`, ...rest.map((line) => `  ${line.replaceAll("\t", "    ")}`)];
}

async function summarize({ client }: Remote, queue: string, { tag }: { tag?: string }): Promise<CommandOutput> {
  const summary = await client.queue(queue).summarizeTasks({ tag });
  const countText = ({ tasks, capped }: QueueSummary["due"]): string => `${tasks}${capped ? "+" : ""}`;
  // On a queue that keeps nothing, a 0 would wrongly suggest that no task has finished.
  const keptText = (count: QueueSummary["due"]): string => (count.tasks > 0 ? countText(count) : "");
  const counts = fields({
    Scheduled: countText(summary.scheduled),
    Due: countText(summary.due),
    Leased: countText(summary.leased),
    Blocked: keptText(summary.blocked),
    Failed: countText(summary.failed),
    Completed: keptText(summary.completed),
    Cancelled: keptText(summary.cancelled),
    Skipped: keptText(summary.skipped),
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
