import { succeeded, toResult } from "../core/errors.js";
import { DEFAULT_POLICY, LIMITS } from "../core/limits.js";
import { PRIORITY } from "../core/queues/flow-control.js";
import type { Queue } from "../core/queues/queue.js";
import { runAfter } from "../core/schedules/planning.js";
import { type ScheduleDefinition, trialTask } from "../core/schedules/schedule.js";
import type { RetrySettings } from "../core/tasks/retry.js";
import { isTaskName, TASK_NAME_RULE } from "../core/tasks/task-name.js";
import { BLANK_SPEC, type TaskSpec } from "../core/tasks/task-spec.js";
import { quote } from "../core/text.js";
import { Fields, readValue } from "./syntax/fields.js";
import type { Findings } from "./syntax/findings.js";
import type { Tree } from "./syntax/tree.js";
import { anyText, duration, oneOf, target, trueOrFalse, type ValueType } from "./syntax/values.js";

const PUSH_KEYS = ["method", "url", "http_url", "headers", "target", "source", "dispatch_deadline"] as const;
const TASK_KEYS = [
  ...["json", "payload", "params", "tag", "priority", "namespace", "dedup_key", "on_duplicate", "keep", "metadata"],
  ...["retry_parameters", ...PUSH_KEYS],
] as const;
const KEYS = ["name", "cron", "timezone", "paused", "allow_overlap", "skip_missed", ...TASK_KEYS] as const;

type ScheduleFields = Fields<(typeof KEYS)[number]>;

/** Reads the `retry_parameters` of a mapping, which a schedule writes as its queue does. */
export type RetryReader = (fields: Fields<"retry_parameters">) => RetrySettings;

const text: ValueType<string> = { rule: "text", parse: (written) => written };
const scheduleName: ValueType<string> = {
  rule: TASK_NAME_RULE,
  parse: (name) => (isTaskName(name) ? name : undefined),
};
const method = {
  ...oneOf("POST", "GET", "HEAD", "PUT", "DELETE", "PATCH", "OPTIONS"),
  respell: (word: string) => word.trim().toUpperCase(),
};
const priority: ValueType<number> = {
  rule: `a whole number from ${PRIORITY.lowest} to ${PRIORITY.highest}`,
  bare: true,
  parse: (written) => (/^(?:0|-?[1-9])$/.test(written) ? Number(written) : undefined),
};
const jsonText: ValueType<string> = {
  rule: 'JSON, such as {"kind": "report"}',
  parse(written) {
    try {
      JSON.parse(written);
      return written.trim();
    } catch {
      return undefined;
    }
  },
};

/** Reads the `schedules` of a queue. */
export function readSchedules(
  fields: Fields<"schedules">,
  queue: Pick<Queue, "name" | "settings">,
  readRetry: RetryReader,
  findings: Findings,
): ScheduleDefinition[] {
  const entry = fields.entry("schedules");
  if (entry) findings.beyondAppEngine(entry.at, `App Engine has no ${entry.key}`);
  const lines = new Map<string, number>();
  return fields.list("schedules").flatMap((item) => {
    const schedule = new Fields(item, "a schedule", KEYS, findings);
    const name = schedule.required("name", scheduleName);
    const times = readTimes(schedule, findings);
    const task = readTask(schedule, readRetry, findings);
    const switches = {
      paused: schedule.optional("paused", trueOrFalse),
      allowOverlap: schedule.optional("allow_overlap", trueOrFalse) ?? false,
      skipMissed: schedule.optional("skip_missed", trueOrFalse) ?? false,
    };
    checkTask(schedule, { name: name ?? "", task }, queue, findings);
    if (name === undefined) return [];
    const at = schedule.positionOf("name");
    if (lines.has(name)) findings.error(at, `schedule ${quote(name)} is already defined on line ${lines.get(name)}`);
    else lines.set(name, at.line);
    return times ? { queue: queue.name, name, ...times, task, ...switches } : [];
  });
}

function readTimes(schedule: ScheduleFields, findings: Findings): { cron: string; timezone: string } | undefined {
  const cron = schedule.required("cron", anyText('times such as "0 9 * * 1-5"'))?.trim();
  const timezone = schedule.optional("timezone", anyText("the name of a time zone"))?.trim() ?? "UTC";
  const isValid = (key: "cron" | "timezone", times: { cron: string; timezone: string }): boolean => {
    const run = toResult(() => runAfter(times, 0));
    if (!succeeded(run)) findings.error(schedule.positionOf(key), run.detail);
    return succeeded(run);
  };
  const hasZone = isValid("timezone", { cron: "@daily", timezone });
  return cron !== undefined && isValid("cron", { cron, timezone: hasZone ? timezone : "UTC" })
    ? { cron, timezone }
    : undefined;
}

function readTask(schedule: ScheduleFields, readRetry: RetryReader, findings: Findings): TaskSpec {
  const json = readJson(schedule, findings);
  if (json !== undefined && schedule.entry("payload")) {
    findings.error(schedule.positionOf("payload"), "give json or payload, not both");
  }
  const metadata = readPairs(schedule, "metadata", findings);
  const httpUrl = schedule.optional("http_url", text);
  return {
    ...BLANK_SPEC,
    payload: Buffer.from(json ?? schedule.optional("payload", text) ?? ""),
    params: readPairs(schedule, "params", findings).map(([key, value]) => ({ key, value })),
    namespace: schedule.optional("namespace", text) ?? "",
    retry: schedule.entry("retry_parameters") && givenRetry(readRetry(schedule)),
    tag: schedule.optional("tag", text) ?? "",
    priority: schedule.optional("priority", priority) ?? 0,
    dedupKey: schedule.optional("dedup_key", text) ?? "",
    onDuplicate: schedule.optional("on_duplicate", oneOf("keep", "replace")),
    method: schedule.optional("method", method),
    url: schedule.optional("url", text) ?? "",
    headers: Object.fromEntries(readPairs(schedule, "headers", findings)),
    target: schedule.optional("target", target) ?? "",
    source: schedule.optional("source", target) ?? "",
    dispatchDeadlineMs: schedule.optional("dispatch_deadline", duration(0.001, LIMITS.dispatchDeadlineMs, "90s")),
    pushDefaults: json === undefined ? undefined : { source: "", contentType: "application/json" },
    keepMs: schedule.optional("keep", duration(0, LIMITS.keepMs, "1d")),
    metadata: metadata.length === 0 ? undefined : Object.fromEntries(metadata),
    http: httpUrl === undefined ? undefined : { field: "http_url", url: httpUrl, refusesRedirects: true },
  };
}

/** In a spec, a limit that is not given is `undefined`. */
function givenRetry({ taskRetryLimit, taskAgeLimitSeconds, ...backoff }: RetrySettings): Partial<RetrySettings> {
  return {
    taskRetryLimit: taskRetryLimit ?? undefined,
    taskAgeLimitSeconds: taskAgeLimitSeconds ?? undefined,
    ...backoff,
  };
}

function readPairs(
  schedule: ScheduleFields,
  key: "params" | "headers" | "metadata",
  findings: Findings,
): [string, string][] {
  const tree = schedule.entry(key)?.value;
  if (tree === undefined) return [];
  if (tree.kind !== "mapping") findings.error(tree.at, `${key} must have a name for each value`);
  return (tree.kind === "mapping" ? tree.entries : []).map(({ key: name, value }) => [
    name,
    value.kind === "empty" ? "" : (readValue(value, `${key}: ${quote(name)}`, text, findings) ?? ""),
  ]);
}

/** `json` is JSON as text. In YAML it may also be a mapping or a list. */
function readJson(schedule: ScheduleFields, findings: Findings): string | undefined {
  const tree = (schedule.entry("json") ?? schedule.blankEntry("json"))?.value;
  if (tree === undefined || tree.kind === "empty") return undefined;
  return tree.kind === "scalar" || findings.syntax === "xml"
    ? readValue(tree, "json", jsonText, findings)
    : jsonOf(tree);
}

/** A value without quotes is a number or a boolean if JSON would read it as one. Its digits stay as they are written. */
function jsonOf(tree: Tree): string {
  switch (tree.kind) {
    case "empty":
      return "null";
    case "list":
      return `[${tree.items.map(jsonOf)}]`;
    case "mapping":
      return `{${tree.entries.map(({ key, value }) => `${JSON.stringify(key)}:${jsonOf(value)}`)}}`;
    case "scalar":
      return !tree.quoted && jsonText.parse(tree.text) !== undefined ? tree.text : JSON.stringify(tree.text);
  }
}

/** Which addresses a task may name depends on the server's settings, so the server checks that when it applies the file. */
function checkTask(
  schedule: ScheduleFields,
  trial: Pick<ScheduleDefinition, "name" | "task">,
  queue: Pick<Queue, "name" | "settings">,
  findings: Findings,
): void {
  const { etaHorizonMs } = DEFAULT_POLICY;
  const rules = {
    queue,
    id: 0,
    now: 0,
    etaHorizonMs,
    appHostname: undefined,
    urlGuard: { blockedReason: () => undefined },
  };
  const task = toResult(() => trialTask(trial, rules));
  if (succeeded(task)) return;
  const cause = task.detail.replace(/^task: /, "");
  // A message about a field starts with its name. Every URL is called "url" there.
  const field = /^\w+/.exec(cause)?.[0] === "url" && schedule.entry("http_url") ? "http_url" : /^\w+/.exec(cause)?.[0];
  const key = TASK_KEYS.find((each) => each === field);
  findings.error(key ? schedule.positionOf(key) : schedule.at, cause);
}
