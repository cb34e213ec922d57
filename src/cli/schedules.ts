import type { Command } from "commander";
import type { Schedule, ScheduleSpec } from "../client/types.js";
import { localTime } from "../core/cron/zone.js";
import { SetupError } from "../core/errors.js";
import { fields, keepText, pairsSection, retryText, section, table, time } from "./format.js";
import { type ListingFlags, readListing, withListingFlags } from "./listing.js";
import { onServer, queueCommand } from "./remote/command.js";
import type { Remote } from "./remote/connect.js";
import { bytesJson, bytesSection } from "./tasks/bytes.js";
import { type TaskFlags, taskFrom, withTaskFlags } from "./tasks/task-flags.js";
import { type CommandOutput, print, type Terminal } from "./terminal.js";

interface PutFlags extends TaskFlags, Omit<ScheduleSpec, "name" | "task"> {
  readonly dryRun?: boolean;
}

export function addScheduleCommands(program: Command, terminal: Terminal): void {
  const schedules = program.command("schedules").description("list, show, put, delete or run schedules");
  const named = (name: string, description: string): Command =>
    queueCommand(schedules, name, description).argument("<SCHEDULE>");

  const listCommand = schedules
    .command("list")
    .description("list the schedules of one queue or of all, with their next and last runs")
    .argument("[QUEUE]");
  onServer(withListingFlags(listCommand, "schedules"), terminal, list);
  onServer(named("show", "show a schedule, with its next runs and its task"), terminal, show);
  const putCommand = named("put", "create a schedule, or replace all of it")
    .requiredOption("--cron <TIMES>", 'when it runs, such as "0 9 * * mon", @daily or "every monday 09:00"')
    .option("--timezone <ZONE>", "the zone of those times, such as Europe/Paris (default: UTC)")
    .option("--paused", "make no runs (default: as it was)")
    .option("--no-paused", "end a pause")
    .option("--allow-overlap", "run even while the last run's task is live")
    .option("--skip-missed", "do not make up for runs that were missed while no server was up")
    .option("--dry-run", "check it and show its next runs, but store nothing");
  onServer(withTaskFlags(putCommand), terminal, put);
  onServer(named("delete", "delete a schedule, but not the tasks that it has enqueued"), terminal, remove);
  onServer(named("run", "enqueue a schedule's task now, and print the task's name"), terminal, run);
}

async function list(
  { client, terminal }: Remote,
  queue: string | undefined,
  flags: ListingFlags,
): Promise<CommandOutput> {
  const { rows, nextPageToken, notes } = await readListing(terminal, "schedules", flags, (paging) =>
    (queue === undefined ? client : client.queue(queue)).listSchedules(paging),
  );
  const lines = table<Schedule>(rows, {
    QUEUE: (schedule) => schedule.queue,
    SCHEDULE: (schedule) => schedule.name,
    CRON: ({ cron, timezone }) => `${cron} (${timezone})`,
    "NEXT RUN": ({ paused, nextRuns }) => (paused ? "paused" : nextRuns[0]),
    "LAST RUN": (schedule) => schedule.lastRun,
    "LAST TASK": (schedule) => schedule.lastTask,
    SKIPPED: (schedule) => schedule.skippedRuns,
    WAITING: (schedule) => schedule.waitingReason,
  });
  return { json: { schedules: rows.map(scheduleJson), nextPageToken }, lines, notes };
}

async function show({ client }: Remote, queue: string, name: string): Promise<CommandOutput> {
  const schedule = await client.queue(queue).getSchedule(name);
  const { task, skippedRuns, skippedInARow } = schedule;
  const facts = fields({
    Schedule: schedule.name,
    Queue: schedule.queue,
    Cron: schedule.cron,
    "Time zone": schedule.timezone,
    Owner: schedule.fromFile ? "the queue file" : schedule.owner,
    Waiting: schedule.waitingReason,
    Overlap: schedule.allowOverlap ? "allowed" : "a run is skipped while the last task is live",
    "Missed runs": schedule.skipMissed ? "skipped" : "made up for by one run",
    "Last run": schedule.lastRun,
    "Last task": schedule.lastTask,
    "Skipped runs": skippedInARow > 0 ? `${skippedRuns}, of which ${skippedInARow} since the last task` : skippedRuns,
    Tag: task.tag,
    Priority: task.priority,
    "Dedup key": task.dedupKey,
    "On duplicate": task.onDuplicate,
    Namespace: task.namespace,
    Retry: retryText(task.retry),
    Method: task.method,
    URL: task.url ?? task.httpUrl,
    Target: task.target,
    Source: task.source,
    Deadline: task.dispatchDeadlineSeconds && `${task.dispatchDeadlineSeconds} s`,
    "Once finished": task.keepSeconds === undefined ? undefined : keepText(task.keepSeconds),
  });
  const params = Object.entries(task.params ?? {}).map(([key, values]) => `${key}: ${[values].flat().join(", ")}`);
  return {
    json: scheduleJson(schedule),
    lines: [
      ...facts,
      ...nextRunsSection(schedule),
      ...pairsSection("Headers", task.headers ?? {}),
      ...pairsSection("Metadata", task.metadata ?? {}),
      ...section("Form fields", params),
      ...bytesSection("Payload", payloadOf(schedule)),
    ],
  };
}

async function put(
  { client, terminal }: Remote,
  queue: string,
  name: string,
  text: string | undefined,
  flags: PutFlags,
): Promise<CommandOutput> {
  const { cron, timezone, paused, allowOverlap, skipMissed, dryRun } = flags;
  const task = await taskFrom(text, flags, terminal.stdin);
  const spec = { name, cron, timezone, task, paused, allowOverlap, skipMissed };
  const schedule = await client.queue(queue).putSchedule(spec, { dryRun });
  const done = dryRun ? `Dry run: the schedule ${name} would be put.` : `Put the schedule ${name}.`;
  return { json: scheduleJson(schedule), lines: [done, ...nextRunsSection(schedule)] };
}

async function remove({ client }: Remote, queue: string, name: string): Promise<CommandOutput> {
  await client.queue(queue).deleteSchedule(name);
  return { json: { deleted: name }, lines: [`Deleted the schedule ${name}.`] };
}

/** A skipped run is a failure, so that a script does not go on as if it had a task. */
async function run(remote: Remote, queue: string, name: string, flags: { json?: boolean }): Promise<CommandOutput> {
  const { schedule, skipped } = await remote.client.queue(queue).runSchedule(name);
  const json = { schedule: scheduleJson(schedule), skipped };
  if (!skipped) return { json, lines: [schedule.lastTask] };
  print(remote.terminal, { json, lines: [] }, flags.json);
  throw new SetupError(`Nothing was enqueued: ${schedule.waitingReason}`);
}

/** Each run is also shown in the schedule's own zone, where it can be compared with the `cron`. */
function nextRunsSection({ nextRuns, timezone, paused }: Schedule): string[] {
  const lines = nextRuns.map((run) => `${time(run)}  ${localTime(run.getTime(), timezone)}`);
  return section(`Next runs${paused ? " if it were not paused" : ""}, in UTC and in its own zone`, lines);
}

function payloadOf({ task: { json, payload } }: Schedule): Uint8Array {
  return payload ?? Buffer.from(JSON.stringify(json) ?? "");
}

function scheduleJson(schedule: Schedule): object {
  return { ...schedule, task: { ...schedule.task, ...bytesJson("payload", payloadOf(schedule)) } };
}
