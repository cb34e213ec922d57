import { type Schedule as ScheduleMessage, ScheduleService } from "../../gen/leasehold/v1/schedule_service_pb.js";
import * as pb from "../../gen/leasehold/v1/task_pb.js";
import * as is from "./arguments.js";
import type { SendContext } from "./enqueue.js";
import { orElse } from "./error.js";
import { retryOf } from "./responses.js";
import { textOf } from "./results.js";
import { PAGING } from "./shapes.js";
import { checkedSpecMessage, JSON_TYPE, TASK_SPEC } from "./task-spec.js";
import { dateOf, optionalDateOf, secondsOf } from "./time.js";
import { type CallRules, NOT_REPEATABLE, READ_ONLY, REPEATABLE } from "./transport/call.js";
import type * as t from "./types.js";

// The calls on schedules. `Queue` and `Leasehold` describe them.

const SCHEDULES = ScheduleService.method;
const DELETE: CallRules = { repeatable: true, doneOnRepeat: "UNKNOWN_SCHEDULE" };

const { name: _name, eta: _eta, countdownSeconds: _countdown, ...SCHEDULED_TASK } = TASK_SPEC;

/** A put ignores the status, so that a schedule that was read can be changed and put back. */
const STATUS: is.Shape<t.ScheduleStatus> = {
  queue: is.text,
  nextRuns: is.anything,
  lastRun: is.anything,
  lastTask: is.anything,
  skippedRuns: is.anything,
  skippedInARow: is.anything,
  waitingReason: is.anything,
  fromFile: is.anything,
  owner: is.anything,
};

const scheduleSpec = is.shaped<t.ScheduleSpec>({
  name: is.text,
  cron: is.text,
  timezone: is.text,
  task: is.shaped<t.ScheduledTaskSpec>(SCHEDULED_TASK),
  paused: is.flag,
  allowOverlap: is.flag,
  skipMissed: is.flag,
  ...STATUS,
});
const putOptions = is.shaped<t.PutScheduleOptions>({ ...is.CALL_OPTIONS, dryRun: is.flag });
const listOptions = is.shaped<t.ListSchedulesOptions>({ ...is.CALL_OPTIONS, ...PAGING });

/** A put is repeatable, because a second one leaves the next run as the first did. */
export async function putSchedule(
  { transport, defaults }: SendContext,
  queue: string,
  spec: t.ScheduleSpec & Partial<t.ScheduleStatus>,
  options: t.PutScheduleOptions,
): Promise<t.Schedule> {
  scheduleSpec(spec, "spec");
  putOptions(options, "options");
  const { name, cron, timezone, paused, allowOverlap, skipMissed } = spec;
  is.text(name, "spec.name");
  is.text(cron, "spec.cron");
  if ((spec.queue ?? queue) !== queue) throw is.wrongArgument("spec.queue", `${queue}, or left out`, spec.queue);
  const task = checkedSpecMessage(spec.task ?? {}, "spec.task", defaults);
  const schedule = { queue, name, cron, timezone, task, paused, allowOverlap, skipMissed };
  const { dryRun } = options;
  const rules = dryRun ? READ_ONLY : REPEATABLE;
  return scheduleOf((await transport.unary(SCHEDULES.putSchedule, { schedule, dryRun }, rules, options)).schedule);
}

function keyOf(queue: string, name: string, options: t.CallOptions): { queue: string; name: string } {
  is.text(name, "name");
  is.callOptions(options, "options");
  return { queue, name };
}

export async function getSchedule(
  { transport }: SendContext,
  queue: string,
  name: string,
  options: t.CallOptions,
): Promise<t.Schedule> {
  return scheduleOf(
    (await transport.unary(SCHEDULES.getSchedule, keyOf(queue, name, options), READ_ONLY, options)).schedule,
  );
}

export async function deleteSchedule(
  { transport }: SendContext,
  queue: string,
  name: string,
  options: t.CallOptions,
): Promise<void> {
  await transport.unary(SCHEDULES.deleteSchedule, keyOf(queue, name, options), DELETE, options);
}

/** A run is not repeatable, because a second one could enqueue a second task. */
export async function runSchedule(
  { transport }: SendContext,
  queue: string,
  name: string,
  options: t.CallOptions,
): Promise<t.ScheduleRun> {
  const run = await transport.unary(SCHEDULES.runSchedule, keyOf(queue, name, options), NOT_REPEATABLE, options);
  return { schedule: scheduleOf(run.schedule), skipped: run.skipped };
}

/** An empty `queue` stands for every queue. */
export async function listSchedules(
  { transport }: SendContext,
  queue: string,
  options: t.ListSchedulesOptions,
): Promise<t.SchedulePage> {
  listOptions(options, "options");
  const request = { queue, pageSize: options.pageSize, pageToken: options.pageToken };
  const { schedules, nextPageToken } = await transport.unary(SCHEDULES.listSchedules, request, READ_ONLY, options);
  return { schedules: schedules.map(scheduleOf), nextPageToken };
}

function scheduleOf(message: ScheduleMessage | undefined): t.Schedule {
  const schedule = message as ScheduleMessage;
  const { queue, name, cron, timezone, allowOverlap, skipMissed, lastTask, waitingReason, fromFile, owner } = schedule;
  return {
    queue,
    name,
    cron,
    timezone,
    task: taskSpecOf(schedule.task as pb.TaskSpec) as t.Schedule["task"],
    paused: schedule.paused ?? false,
    allowOverlap,
    skipMissed,
    nextRuns: schedule.nextRuns.map(dateOf),
    lastRun: optionalDateOf(schedule.lastRun),
    lastTask,
    skippedRuns: Number(schedule.skippedRuns),
    skippedInARow: Number(schedule.skippedInARow),
    waitingReason,
    fromFile,
    owner,
  };
}

/** Returns the spec that makes this message. It has only the fields that are set. */
function taskSpecOf(spec: pb.TaskSpec): t.ScheduledTaskSpec {
  const params = new Map<string, string[]>();
  for (const { key, value } of spec.params) params.set(key, [...(params.get(key) ?? []), value]);
  const isJson = spec.pushDefaults?.contentType === JSON_TYPE;
  const json: unknown = isJson ? orElse(undefined, () => JSON.parse(textOf(spec.payload))) : undefined;
  const unlessEmpty = <T extends object>(record: T) => (Object.keys(record).length > 0 ? record : undefined);
  const fields = {
    json,
    payload: json === undefined && spec.payload.length > 0 ? spec.payload : undefined,
    params: unlessEmpty(Object.fromEntries(params)),
    namespace: spec.namespace || undefined,
    retry: spec.retry && retryOf(spec.retry),
    tag: spec.tag || undefined,
    priority: spec.priority || undefined,
    dedupKey: spec.dedupKey || undefined,
    onDuplicate: spec.onDuplicate ? pb.OnDuplicate[spec.onDuplicate].toLowerCase() : undefined,
    keepSeconds: secondsOf(spec.keep),
    metadata: unlessEmpty(spec.metadata),
    method: spec.method ? pb.HttpMethod[spec.method] : undefined,
    url: spec.url || undefined,
    httpUrl: spec.httpUrl || undefined,
    headers: unlessEmpty(spec.headers),
    target: spec.target || undefined,
    source: spec.source || undefined,
    dispatchDeadlineSeconds: secondsOf(spec.dispatchDeadline),
  } satisfies Record<keyof t.ScheduledTaskSpec, unknown>;
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined));
}
