import type { Command } from "commander";
import { ON_SCHEDULE } from "../core/queues/queue-condition.js";
import { attemptText, table } from "./format.js";
import { onServer } from "./remote/command.js";
import type { Remote } from "./remote/connect.js";
import type { CommandOutput, Terminal } from "./terminal.js";

export function addCronCommands(program: Command, terminal: Terminal): void {
  const cron = program.command("cron").description("list or run cron jobs");
  onServer(cron.command("list").description("list the jobs, with their last and next runs"), terminal, list);
  onServer(
    cron.command("run").description("start a job now").argument("<JOB>", "as cron list names it"),
    terminal,
    run,
  );
}

async function list({ client }: Remote): Promise<CommandOutput> {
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

async function run({ client }: Remote, name: string): Promise<CommandOutput> {
  await client.runCronJob(name);
  return { json: { started: name }, lines: [`Started ${name}. "leasehold cron list" shows how it ends.`] };
}
