import type { Command } from "commander";
import { loadFile } from "../config/load-file.js";
import { ON_SCHEDULE } from "../core/queues/queue-condition.js";
import { counted, size } from "../core/text.js";
import { attemptText, fields, table } from "./format.js";
import { onServer } from "./remote/command.js";
import type { Remote } from "./remote/connect.js";
import type { CommandOutput, Terminal } from "./terminal.js";

// These commands concern a running server as a whole: its queue file, its cron jobs, its storage and its version.

interface ApplyFlags {
  readonly dryRun?: boolean;
  readonly force?: boolean;
}

export function addApplyCommand(program: Command, terminal: Terminal): void {
  const command = program
    .command("apply")
    .description("apply a queue file to a running server")
    .argument("<FILE>", "a queue file in YAML or XML")
    .option("--dry-run", "show the changes and make none")
    .option("--force", "create a queue even though one of its name was deleted lately");
  onServer(command, terminal, apply);
}

async function apply(
  { client, longCallOptions }: Remote,
  path: string,
  { dryRun = false, force }: ApplyFlags,
): Promise<CommandOutput> {
  const content = await loadFile(path);
  const { readQueueFile } = await import("../config/queue-file.js");
  // The file is also parsed here, because the server does not know the file's name and cannot put it in errors and
  // warnings.
  const { warnings } = readQueueFile(content, path);
  const { changes } = await client.applyConfig(content, { ...longCallOptions, dryRun, force });
  const total = counted(changes.length, "change");
  const summary = dryRun ? `Dry run: ${total} would be made.` : `Applied ${total}.`;
  return {
    json: { dryRun, changes, warnings },
    lines: [...changes.map(({ description }) => description), changes.length > 0 ? summary : "Nothing to change."],
    notes: warnings,
  };
}

export function addStatusCommands(program: Command, terminal: Terminal): void {
  onServer(program.command("storage").description("show the storage in use, and its limits"), terminal, showStorage);
  onServer(program.command("info").description("show the server's version and features"), terminal, showInfo);
}

async function showStorage({ client }: Remote): Promise<CommandOutput> {
  const storage = await client.getStorage();
  const lines = fields({
    Tasks: share(storage.usedBytes, storage.limitBytes),
    "Failed tasks": share(storage.failedBytes, storage.failedLimitBytes),
    "Kept tasks": storage.finishedBytes > 0 ? share(storage.finishedBytes, storage.finishedLimitBytes) : undefined,
  });
  return { json: storage, lines };
}

function share(bytes: number, limit: number): string {
  const percent = limit > 0 ? ` (${Math.floor((100 * bytes) / limit)}%)` : "";
  return `${size(bytes)} of ${size(limit)}${percent}`;
}

async function showInfo({ client }: Remote): Promise<CommandOutput> {
  const server = await client.getServerInfo();
  return { json: server, lines: fields({ Version: server.version, Features: server.features.join(", ") }) };
}

export function addCronCommands(program: Command, terminal: Terminal): void {
  const cron = program.command("cron").description("list or run cron jobs");
  onServer(cron.command("list").description("list the jobs, with their last and next runs"), terminal, listJobs);
  onServer(
    cron.command("run").description("start a job now").argument("<JOB>", "as cron list names it"),
    terminal,
    runJob,
  );
}

async function listJobs({ client }: Remote): Promise<CommandOutput> {
  const jobs = await client.listCronJobs();
  const lines = table(jobs, {
    JOB: (job) => job.name,
    URL: (job) => job.url,
    SCHEDULE: (job) => `${job.schedule} (${job.timezone})`,
    DEADLINE: (job) => job.attemptDeadlineSeconds && `${job.attemptDeadlineSeconds} s`,
    "NEXT RUN": (job) => (job.running ? "running" : job.nextRun),
    "LAST RUN": (job) => attemptText(job.lastRun),
    "LAST SUCCESS": (job) => job.lastSuccess,
    WAITING: (job) => (job.waitingReason === ON_SCHEDULE ? undefined : job.waitingReason),
  });
  return { json: { jobs }, lines, notes: jobs.length > 0 ? [] : ["No cron jobs. A server takes them from --cron."] };
}

async function runJob({ client }: Remote, name: string): Promise<CommandOutput> {
  await client.runCronJob(name);
  return { json: { started: name }, lines: [`Started ${name}. "leasehold cron list" shows how it ends.`] };
}
