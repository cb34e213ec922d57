import { stat } from "node:fs/promises";
import { type AppFile, findAppFiles, kindOfFile, loadAppFiles, noFilesIn, readAppFile } from "../config/app-files.js";
import { loadFile } from "../config/load-file.js";
import { readSettingsFile, type SettingsFile } from "../config/settings.js";
import { attemptDeadlineOf, type CronJob, nextRuns } from "../core/cron/job.js";
import { SetupError } from "../core/errors.js";
import type { DispatchRule } from "../core/push/dispatch-rules.js";
import { DEFAULT_QUEUE, type QueueConfig, type QueueSettings, queueSettings } from "../core/queues/queue.js";
import { systemClock } from "../core/runtime/clock.js";
import { runsOf } from "../core/schedules/planning.js";
import { changedBackoff } from "../core/tasks/retry.js";
import { counted, printable, size } from "../core/text.js";
import { describeDuration, SECOND } from "../core/time.js";
import { flowControlText, time } from "./format.js";

export interface CheckOptions {
  readonly json?: boolean;
  readonly strict?: boolean;
}

export async function check(path: string, { json, strict = false }: CheckOptions): Promise<void> {
  // An error from `stat` is ignored, because reading the path then fails too, and reports the cause.
  const isFolder = (await stat(path).catch(() => undefined))?.isDirectory();
  const report = await (isFolder ? checkFolder : checkFile)(path, strict);
  if (json) {
    process.stdout.write(`${JSON.stringify(report.json, null, 2)}\n`);
    return;
  }
  for (const warning of report.warnings) process.stderr.write(`${warning}\n`);
  process.stdout.write(`${report.lines.join("\n")}\n`);
}

async function checkFile(path: string, strict: boolean): Promise<Report> {
  const content = await loadFile(path);
  const kind = kindOfFile(content, path);
  if (kind === "settings") return reportOnSettings(path, readSettingsFile(content, path, { isCheck: true }));
  return reportOn(readAppFile(kind, content, path, strict), systemClock.now());
}

async function checkFolder(folder: string, strict: boolean): Promise<Report> {
  const files = await loadAppFiles(await findAppFiles(folder), { strict });
  if (files.length === 0) throw new SetupError(noFilesIn(folder));
  const reports = files.map((file) => ({ file, ...reportOn(file, systemClock.now()) }));
  return {
    lines: reports.flatMap(({ lines }) => lines),
    warnings: reports.flatMap(({ warnings }) => warnings),
    json: { files: reports.map(({ file, json }) => ({ path: file.path, kind: file.kind, ...json })) },
  };
}

const RUNS_SHOWN = 3;

/** The output of the `check` command for one valid file. */
interface Report {
  readonly lines: readonly string[];
  readonly warnings: readonly string[];
  readonly json: object;
}

interface Contents {
  readonly total: string;
  readonly details?: readonly string[];
  readonly json: object;
}

function reportOn({ path, config, warnings }: AppFile, now: number): Report {
  const { queues, dispatch, cron = [] } = config;
  const contents = queues ? describeQueues(queues, now) : dispatch ? describeRules(dispatch) : describeJobs(cron, now);
  return reportOf(path, contents, warnings);
}

/** The report names the settings but leaves out their values, because a value may hold a password. */
function reportOnSettings(path: string, { values, principals, warnings }: SettingsFile): Report {
  const settings = [...values].filter(([, given]) => given.length > 0).map(([{ key }]) => key);
  const total = `${counted(settings.length, "server setting")}, ${counted(principals.length, "principal")}`;
  const json = { settings, principals: principals.map(({ email, admin }) => ({ email, admin })) };
  return reportOf(path, { total, json }, warnings);
}

function reportOf(path: string, { total, details = [], json }: Contents, warnings: readonly string[]): Report {
  const summary = `${path} is valid: ${total}, ${counted(warnings.length, "warning")}`;
  return { lines: [summary, ...details].map(printable), warnings, json: { ...json, warnings } };
}

function describeQueues({ queues, totalStorageLimitBytes, schedules = [] }: QueueConfig, now: number): Contents {
  const timed = schedules.map(({ task, ...schedule }) => ({
    ...schedule,
    nextRuns: runsOf(schedule, now, RUNS_SHOWN).map((run) => time(new Date(run))),
  }));
  const all = new Map([[DEFAULT_QUEUE, queueSettings()], ...queues]);
  return {
    total: counted(queues.size, "queue") + (timed.length > 0 ? `, ${counted(timed.length, "schedule")}` : ""),
    details: [...queues].flatMap(([name, { flowControl, keepFinishedMs, storageLimitBytes }]) => [
      ...(flowControl ? [`  ${name} has flow control: ${flowControlText(flowControl)}`] : []),
      ...(storageLimitBytes ? [`  ${name} has a storage limit of ${size(storageLimitBytes)}`] : []),
      ...(keepFinishedMs ? [`  ${name} keeps finished tasks for ${describeDuration(keepFinishedMs)}`] : []),
      ...timed
        .filter(({ queue }) => queue === name)
        .flatMap((schedule) => [
          `  ${name} has the schedule ${schedule.name}: ${schedule.cron} (${schedule.timezone})`,
          schedule.paused ? "    paused" : `    next runs: ${schedule.nextRuns.join(", ")}`,
        ]),
    ]),
    json: {
      totalStorageLimitBytes,
      queues: [...all].map(([name, settings]) => effectiveValues(name, settings)),
      ...(timed.length > 0 && { schedules: timed }),
    },
  };
}

function describeRules(rules: readonly DispatchRule[]): Contents {
  return {
    total: counted(rules.length, "dispatch rule"),
    json: { rules: rules.map(({ host, path, service }) => ({ url: host + path, service })) },
  };
}

function describeJobs(jobs: readonly CronJob[], now: number): Contents {
  const timed = jobs.map((job) => ({
    ...job,
    attemptDeadlineMs: undefined,
    attemptDeadlineSeconds: attemptDeadlineOf(job) / SECOND,
    nextRuns: nextRuns(job, now, RUNS_SHOWN).map((run) => time(new Date(run))),
  }));
  return {
    total: counted(jobs.length, "cron job"),
    details: timed.flatMap((job) => [
      `  ${job.url}: ${job.schedule} (${job.timezone})`,
      `    next runs: ${job.nextRuns.join(", ")}`,
    ]),
    json: { jobs: timed },
  };
}

function effectiveValues(name: string, { mode, retry, target, flowControl, ...limits }: QueueSettings): object {
  const ifPush = (value: number | null): number | null => (mode === "push" ? value : null);
  const backoff = mode === "push" ? retry : changedBackoff(retry);
  return {
    name,
    mode,
    ratePerSecond: ifPush(limits.ratePerSecond),
    bucketSize: ifPush(limits.bucketSize),
    maxConcurrentRequests: ifPush(limits.maxConcurrentRequests),
    target,
    retry: {
      taskRetryLimit: retry.taskRetryLimit,
      taskAgeLimitSeconds: ifPush(retry.taskAgeLimitSeconds),
      minBackoffSeconds: backoff.minBackoffSeconds ?? null,
      maxBackoffSeconds: backoff.maxBackoffSeconds ?? null,
      maxDoublings: backoff.maxDoublings ?? null,
    },
    ...(flowControl && { flowControl }),
    ...(limits.keepFinishedMs && { keepFinishedSeconds: limits.keepFinishedMs / SECOND }),
    ...(limits.storageLimitBytes && { storageLimitBytes: limits.storageLimitBytes }),
  };
}
