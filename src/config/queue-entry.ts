import { LIMITS } from "../core/limits.js";
import { type FlowControl, flowControl } from "../core/queues/flow-control.js";
import { type Acl, isEmail } from "../core/queues/principal.js";
import {
  isQueueName,
  QUEUE_NAME_RULE,
  type QueueMode,
  type QueueSettings,
  queueSettings,
} from "../core/queues/queue.js";
import type { ScheduleDefinition } from "../core/schedules/schedule.js";
import { type RetrySettings, retrySettings } from "../core/tasks/retry.js";
import { SECOND } from "../core/time.js";
import { type RetryReader, readSchedules } from "./schedule-entry.js";
import { Fields } from "./syntax/fields.js";
import type { Findings } from "./syntax/findings.js";
import type { Position, Tree } from "./syntax/tree.js";
import {
  anyText,
  backoffSeconds,
  duration,
  oneOf,
  rate,
  size,
  target,
  trueOrFalse,
  type ValueType,
  wholeNumber,
} from "./syntax/values.js";

const PUSH_KEYS = ["rate", "bucket_size", "max_concurrent_requests", "target"] as const;
const QUEUE_KEYS = [
  "name",
  "mode",
  ...PUSH_KEYS,
  "retry_parameters",
  "acl",
  "flow_control",
  "keep_finished",
  "storage_limit",
  "schedules",
] as const;
export const BACKOFF_KEYS = ["min_backoff_seconds", "max_backoff_seconds", "max_doublings"] as const;
const RETRY_KEYS = ["task_retry_limit", "task_age_limit", ...BACKOFF_KEYS] as const;

type QueueFields = Fields<(typeof QUEUE_KEYS)[number]>;
type RetryFields = Fields<(typeof RETRY_KEYS)[number]>;

const APP_ENGINE_CONCURRENT_REQUESTS = 5000;
const APP_ENGINE_TARGET = /^(?:[a-z\d-]{1,100}\.)?[a-z\d-]{1,63}$/;

const queueName: ValueType<string> = { rule: QUEUE_NAME_RULE, parse: (text) => (isQueueName(text) ? text : undefined) };
const email = anyText("an e-mail address");

export interface QueueEntry {
  readonly name: string;
  /** The position of the queue's name in the file. */
  readonly at: Position;
  readonly settings: QueueSettings;
  readonly schedules: readonly ScheduleDefinition[];
}

/** Reads one item of a file's `queue` list. Returns `undefined` if the item has no valid name. */
export function readQueueEntry(tree: Tree, findings: Findings): QueueEntry | undefined {
  const queue = new Fields(tree, "a queue", QUEUE_KEYS, findings);
  const retry = queue.mapping("retry_parameters", RETRY_KEYS);
  const name = queue.required("name", queueName);
  const mode = queue.optional("mode", oneOf("push", "pull"));
  let settings = queueSettings({
    mode,
    ratePerSecond: queue.optional("rate", rate),
    bucketSize: readLimit(queue, "bucket_size", findings),
    maxConcurrentRequests: readLimit(queue, "max_concurrent_requests", findings),
    target: queue.optional("target", target),
    retry: readRetry(retry, "task_retry_limit", "task_age_limit", findings),
    acl: readAcl(queue, findings),
    flowControl: readFlowControl(queue, queue.entry("mode") ? mode : "push", findings),
    keepFinishedMs: readAddition(queue, "keep_finished", duration(0, LIMITS.keepMs, "1d"), findings),
    storageLimitBytes: readAddition(queue, "storage_limit", quotaSize, findings),
  });

  if (mode === "pull") {
    reportPushKeys(queue, retry, findings);
    const { acl, flowControl, keepFinishedMs, storageLimitBytes } = settings;
    const pullRetry = { ...settings.retry, taskAgeLimitSeconds: null };
    settings = queueSettings({ mode, retry: pullRetry, acl, flowControl, keepFinishedMs, storageLimitBytes });
  } else if (queue.isMapping && (mode === "push" || !queue.entry("mode"))) {
    reportLikelyMistakes(queue, retry, settings, findings);
    compareWithAppEngine(queue, settings, findings);
  }
  const retryOfTask: RetryReader = (task) =>
    readRetry(task.mapping("retry_parameters", RETRY_KEYS), "task_retry_limit", "task_age_limit", findings);
  const schedules = readSchedules(queue, { name: name ?? "", settings }, retryOfTask, findings);
  return name === undefined ? undefined : { name, at: queue.positionOf("name"), settings, schedules };
}

/** Reads a limit for which App Engine takes 0 to mean the default. */
function readLimit(queue: QueueFields, key: (typeof PUSH_KEYS)[number], findings: Findings): number | undefined {
  const limit = queue.optional(key, wholeNumber(0));
  if (limit !== 0) return limit;
  const cause = `${findings.spell(key)} 0 stands for the default, as on App Engine; to stop a queue, set its rate to 0`;
  findings.warn(queue.positionOf(key), cause);
  return undefined;
}

/** Reads a setting that App Engine does not have. */
function readAddition(
  queue: QueueFields,
  key: (typeof QUEUE_KEYS)[number],
  type: ValueType<number>,
  findings: Findings,
): number | undefined {
  const entry = queue.entry(key);
  if (entry) findings.beyondAppEngine(entry.at, `App Engine has no ${entry.key}`);
  return queue.optional(key, type);
}

/** An `acl` with no value, as when its last entry is commented out, lists nobody. It must not open the queue. */
function readAcl(queue: QueueFields, findings: Findings): Acl | null {
  const blank = queue.blankEntry("acl");
  if (blank) findings.warn(blank.at, "acl lists nobody, so only admins may use this queue; remove it to let everyone");
  else if (!queue.entry("acl")) return null;
  const keys = ["user_email", "writer_email"] as const;
  const entries = queue.list("acl").map((item) => new Fields(item, "an acl entry", keys, findings));
  const emails = (key: (typeof keys)[number]): string[] =>
    entries.flatMap((entry) => {
      const listed = entry.optional(key, email);
      if (entry.blankEntry(key) || (listed !== undefined && (!isEmail(listed) || listed.includes("*")))) {
        const cause = `${findings.spell(key)} matches nobody: it takes one whole e-mail address, with no wildcard`;
        findings.warn(entry.positionOf(key), cause);
      }
      return listed ?? [];
    });
  return { userEmails: emails("user_email"), writerEmails: emails("writer_email") };
}

function reportPushKeys(queue: QueueFields, retry: RetryFields, findings: Findings): void {
  const entries = [...PUSH_KEYS.map((key) => queue.entry(key)), retry.entry("task_age_limit")];
  for (const entry of entries) {
    if (entry) findings.tolerate(entry.at, `${entry.key} is for push queues, and has no effect on a pull queue`);
  }
  for (const entry of BACKOFF_KEYS.map((key) => retry.entry(key))) {
    if (entry) findings.beyondAppEngine(entry.at, `App Engine has no ${entry.key} on a pull queue`);
  }
}

function reportLikelyMistakes(
  queue: QueueFields,
  retry: RetryFields,
  settings: QueueSettings,
  findings: Findings,
): void {
  if (!queue.entry("rate")) {
    findings.tolerate(queue.at, `a push queue should have a rate; without one it runs at ${settings.ratePerSecond}/s`);
  }
  if (settings.retry.taskRetryLimit !== null && settings.retry.taskAgeLimitSeconds !== null) {
    const cause = "a task is retried until both task_retry_limit and task_age_limit are reached, not just one of them";
    findings.warn(retry.positionOf("task_age_limit"), findings.spell(cause));
  }
}

function compareWithAppEngine(queue: QueueFields, settings: QueueSettings, findings: Findings): void {
  const ceilings = [
    ["rate", settings.ratePerSecond, 500, "/s"],
    ["bucket_size", settings.bucketSize, 500, ""],
  ] as const;
  for (const [key, value, most, unit] of ceilings) {
    if (value > most)
      findings.beyondAppEngine(
        queue.positionOf(key),
        `App Engine allows no ${findings.spell(key)} above ${most}${unit}`,
      );
  }
  if (settings.maxConcurrentRequests > APP_ENGINE_CONCURRENT_REQUESTS) {
    const cause = `App Engine lowers max_concurrent_requests to ${APP_ENGINE_CONCURRENT_REQUESTS}`;
    findings.differsOnAppEngine(queue.positionOf("max_concurrent_requests"), findings.spell(cause));
  }
  if (settings.target !== null && !APP_ENGINE_TARGET.test(queue.textOf("target"))) {
    const cause = "App Engine wants a target in lower case, with at most one dot";
    findings.beyondAppEngine(queue.positionOf("target"), cause);
  }
}

/** Reads the `retry_parameters` of a queue or a cron job, which differ in the names of their two limits. */
export function readRetry<LimitKey extends string>(
  retry: Fields<NoInfer<LimitKey> | (typeof BACKOFF_KEYS)[number]>,
  retryLimitKey: LimitKey,
  ageLimitKey: LimitKey,
  findings: Findings,
): RetrySettings {
  const ageLimitMs = retry.optional(ageLimitKey, duration(1));
  const settings = retrySettings({
    taskRetryLimit: retry.optional(retryLimitKey, wholeNumber(0)),
    // The age limit is rounded down to whole seconds, as App Engine does.
    taskAgeLimitSeconds: ageLimitMs && Math.floor(ageLimitMs / SECOND),
    minBackoffSeconds: retry.optional("min_backoff_seconds", backoffSeconds),
    maxBackoffSeconds: retry.optional("max_backoff_seconds", backoffSeconds),
    maxDoublings: retry.optional("max_doublings", wholeNumber(0)),
  });
  const { minBackoffSeconds: min, maxBackoffSeconds: max } = settings;
  if (min > max) {
    const cause = findings.spell(`min_backoff_seconds (${min}) must not be above max_backoff_seconds (${max})`);
    findings.error(retry.positionOf("min_backoff_seconds"), cause);
  }
  return settings;
}

/** The keys that only a pull queue has, each with the key that does the same for a push queue. */
const PULL_LIMIT_KEYS = [
  ["lease_rate", "rate"],
  ["max_leased_tasks", "max_concurrent_requests"],
] as const;
const FLOW_CONTROL_KEYS = [
  "lease_rate",
  "max_leased_tasks",
  "fair",
  "max_concurrent_per_tag",
  "rate_per_tag",
  "ordered",
  "max_tasks_per_tag",
  "storage_limit_per_tag",
] as const;

const positiveRate: ValueType<number> = {
  ...rate,
  rule: "a number above 0 and /s, /m, /h or /d, such as 5/s",
  parse: (text) => rate.parse(text) || undefined,
};

const quotaSize: ValueType<number> = {
  ...size,
  rule: "a number of bytes above 0, or a number and B, K, M, G or T, such as 20M, below 8192T",
  parse: (text) => size.parse(text) || undefined,
};

function readFlowControl(
  queue: Fields<"flow_control">,
  mode: QueueMode | undefined,
  findings: Findings,
): FlowControl | undefined {
  const entry = queue.entry("flow_control");
  if (entry === undefined) return undefined;
  findings.beyondAppEngine(entry.at, `App Engine has no ${entry.key}`);
  const fields = queue.mapping("flow_control", FLOW_CONTROL_KEYS);
  for (const [key, pushKey] of mode === "push" ? PULL_LIMIT_KEYS : []) {
    const at = fields.entry(key)?.at;
    if (at) findings.error(at, findings.spell(`${key} is for pull queues; a push queue has ${pushKey} instead`));
  }
  const fair = fields.optional("fair", trueOrFalse);
  const settings = flowControl({
    leaseRatePerSecond: fields.optional("lease_rate", positiveRate),
    maxLeasedTasks: fields.optional("max_leased_tasks", wholeNumber(1)),
    fair,
    maxConcurrentPerTag: fields.optional("max_concurrent_per_tag", wholeNumber(1)),
    ratePerTagPerSecond: fields.optional("rate_per_tag", positiveRate),
    ordered: fields.optional("ordered", trueOrFalse),
    maxTasksPerTag: fields.optional("max_tasks_per_tag", wholeNumber(1)),
    storageLimitBytesPerTag: fields.optional("storage_limit_per_tag", quotaSize),
  });
  if (fair === false && settings?.fair) {
    findings.warn(fields.positionOf("fair"), "a queue that limits or orders its tags is always fair");
  }
  return settings;
}
