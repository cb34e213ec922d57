import { fitsJavaGrammar, JAVA_GRAMMAR_RULE } from "../core/cron/java-grammar.js";
import type { CronJob } from "../core/cron/job.js";
import { parseSchedule } from "../core/cron/schedule.js";
import { ScheduleError } from "../core/cron/words.js";
import { resolveZone } from "../core/cron/zone.js";
import { succeeded, toResult } from "../core/errors.js";
import { LIMITS } from "../core/limits.js";
import { checkedUrl } from "../core/push/push-request.js";
import { parseTarget } from "../core/push/target.js";
import type { RetrySettings } from "../core/tasks/retry.js";
import { quote } from "../core/text.js";
import { SECOND } from "../core/time.js";
import { BACKOFF_KEYS, readRetry } from "./queue-entry.js";
import { Fields } from "./syntax/fields.js";
import type { Findings } from "./syntax/findings.js";
import { fileParser } from "./syntax/read-tree.js";
import { type Tree, type WordFinder, wordFinder } from "./syntax/tree.js";
import { anyText, duration, target, type ValueType } from "./syntax/values.js";

const JOB_KEYS = [
  "url",
  "schedule",
  "timezone",
  "target",
  "description",
  "retry_parameters",
  "attempt_deadline",
] as const;
const RETRY_KEYS = ["job_retry_limit", "job_age_limit", ...BACKOFF_KEYS] as const;
const APP_ENGINE_JOBS = 250;
const APP_ENGINE_RETRIES = 5;
const APP_ENGINE_LEAST_DEADLINE_SECONDS = 15;
const APP_ENGINE_DESCRIPTION_LENGTH = 499;
const APP_ENGINE_TARGET = /^(?:[a-z\d-]{1,63}:)?[a-z\d-]{1,100}$/;

/** Matches abbreviations such as BST or IST, which mean different time zones in different countries. */
const ABBREVIATION = /^(?!UTC|GMT)[A-Z]{3}$/i;
/** Matches the abbreviations that are names in the time zone database. App Engine refuses the others. */
const ZONE_DATABASE_ABBREVIATION = /^(?:[CEMW]ET|[EHM]ST|PRC|RO[CK]|UCT)$/i;

type JobFields = Fields<(typeof JOB_KEYS)[number]>;

const description: ValueType<string> = { rule: "text", parse: collapseSpaces };
const jobTarget: ValueType<string> = {
  rule: `service:version, ${target.rule}`,
  // A cron file is the only place where App Engine writes the service before the version.
  parse: (text) => parseTarget(text.replace(/^([^.:]+):([^.:]+)$/, "$2.$1")),
};
const zoneName: ValueType<string> = {
  rule: "the name of a time zone, such as Europe/Paris or UTC",
  parse: (text) => resolveZone(text.trim()) && text.trim(),
};

export const readCronFile = fileParser({
  kind: "cron",
  keys: ["cron"],
  whenEmpty: 'it is not applied; to list no jobs, write "cron:"',
  read(file, findings, text): { jobs: CronJob[] } {
    const findWord = wordFinder(text);
    const items = file.list("cron");
    const excess = items[APP_ENGINE_JOBS];
    if (excess) findings.beyondAppEngine(excess.at, `App Engine allows ${APP_ENGINE_JOBS} cron jobs`);
    return { jobs: items.flatMap((item) => readJob(item, findWord, findings) ?? []) };
  },
});

function readJob(tree: Tree, findWord: WordFinder, findings: Findings): CronJob | undefined {
  const job = new Fields(tree, "a cron job", JOB_KEYS, findings);
  const url = readUrl(job, findings);
  const schedule = readSchedule(job, findWord, findings);
  const rest = {
    timezone: readZone(job, findings),
    target: readTarget(job, findings),
    description: readDescription(job, findings),
    retry: readJobRetry(job, findings),
    ...readDeadline(job, findings),
  };
  return url === undefined || schedule === undefined ? undefined : { url, schedule, ...rest };
}

function readUrl(job: JobFields, findings: Findings): string | undefined {
  const written = job.required("url", anyText('a path that starts with "/"'));
  if (written === undefined) return undefined;
  const url = toResult(() => checkedUrl(written.trim()));
  if (succeeded(url)) return url;
  findings.error(job.positionOf("url"), url.detail);
  return undefined;
}

function readSchedule(job: JobFields, findWord: WordFinder, findings: Findings): string | undefined {
  const written = job.required("schedule", anyText('words such as "every 5 minutes"'));
  if (written === undefined) return undefined;
  const at = job.positionOf("schedule");
  try {
    const { schedule, warnings } = parseSchedule(written);
    for (const { offset, message } of warnings) findings.warn(findWord(at, written, offset), message);
    if (schedule.kind === "crontab") {
      findings.beyondAppEngine(at, `App Engine refuses crontab's syntax; it needs words such as "every day 09:00"`);
    } else if (findings.syntax === "xml" && !fitsJavaGrammar(written)) {
      findings.beyondAppEngine(at, `App Engine's Java SDK refuses this schedule; it needs ${JAVA_GRAMMAR_RULE}`);
    }
    return collapseSpaces(written);
  } catch (error) {
    if (!(error instanceof ScheduleError)) throw error;
    findings.error(findWord(at, written, error.offset), error.message);
    return undefined;
  }
}

function readZone(job: JobFields, findings: Findings): string {
  const name = job.optional("timezone", zoneName) ?? "UTC";
  if (ABBREVIATION.test(name)) {
    const zone = resolveZone(name);
    const cause = `timezone ${quote(name)} is read as ${zone}; a name such as Europe/Paris leaves no doubt`;
    if (ZONE_DATABASE_ABBREVIATION.test(name)) findings.warn(job.positionOf("timezone"), cause);
    else findings.tolerate(job.positionOf("timezone"), cause);
  }
  return name;
}

function readTarget(job: JobFields, findings: Findings): string | null {
  const parsed = job.optional("target", jobTarget);
  if (parsed !== undefined && !APP_ENGINE_TARGET.test(job.textOf("target"))) {
    const cause = "App Engine wants a cron job's target in lower case and with no dot, such as worker or worker:v2";
    findings.beyondAppEngine(job.positionOf("target"), cause);
  }
  return parsed ?? null;
}

function readDescription(job: JobFields, findings: Findings): string {
  const written = job.textOf("description").replace(/\n$/, "");
  // The Java SDK joins the lines of a description in XML.
  const hasLines = findings.syntax === "yaml" && written.includes("\n");
  if (hasLines || [...written].length > APP_ENGINE_DESCRIPTION_LENGTH) {
    const cause = `App Engine allows a description of one line and ${APP_ENGINE_DESCRIPTION_LENGTH} characters`;
    findings.beyondAppEngine(job.positionOf("description"), cause);
  }
  return job.optional("description", description) ?? "";
}

function readDeadline(job: JobFields, findings: Findings): Pick<CronJob, "attemptDeadlineMs"> {
  const attemptDeadlineMs = job.optional("attempt_deadline", duration(0.001, LIMITS.dispatchDeadlineMs, "90s"));
  if (attemptDeadlineMs === undefined) return {};
  const isInSeconds = /[\d.]s$/.test(job.textOf("attempt_deadline"));
  if (!isInSeconds || attemptDeadlineMs < APP_ENGINE_LEAST_DEADLINE_SECONDS * SECOND) {
    const cause = `App Engine wants attempt_deadline in seconds, and at least ${APP_ENGINE_LEAST_DEADLINE_SECONDS}s`;
    findings.beyondAppEngine(job.positionOf("attempt_deadline"), findings.spell(cause));
  }
  return { attemptDeadlineMs };
}

function readJobRetry(job: JobFields, findings: Findings): RetrySettings | null {
  if (!job.entry("retry_parameters")) return null;
  const fields = job.mapping("retry_parameters", RETRY_KEYS);
  const retry = readRetry(fields, "job_retry_limit", "job_age_limit", findings);
  if ((retry.taskRetryLimit ?? 0) > APP_ENGINE_RETRIES) {
    findings.beyondAppEngine(fields.positionOf("job_retry_limit"), `App Engine allows ${APP_ENGINE_RETRIES} retries`);
  }
  // A job with no limits gets a default retry limit, because endless retries would block its next run.
  const isEndless = retry.taskRetryLimit === null && retry.taskAgeLimitSeconds === null;
  return isEndless ? { ...retry, taskRetryLimit: APP_ENGINE_RETRIES } : retry;
}

function collapseSpaces(text: string): string {
  return text.trim().replace(/\s+/g, " ");
}
