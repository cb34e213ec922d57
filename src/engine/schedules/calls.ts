import { ServiceError, succeeded } from "../../core/errors.js";
import { firstWithin, KIB, LIMITS } from "../../core/limits.js";
import { type Caller, foldedEmail, hasRole } from "../../core/queues/principal.js";
import { isQueueName, type Queue } from "../../core/queues/queue.js";
import { withCorrectPlan } from "../../core/schedules/planning.js";
import { keyText, type Schedule, type ScheduleKey } from "../../core/schedules/schedule.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { isTaskName } from "../../core/tasks/task-name.js";
import { quote } from "../../core/text.js";
import type { ScheduleRange } from "../../store/schedule-table.js";
import type { Transaction } from "../../store/store.js";
import type { Context } from "../context.js";
import { checkedPageSize } from "../tasks/list-tasks.js";
import { changeTasks } from "../transaction/change-tasks.js";
import { findQueue } from "../transaction/lookup.js";
import { findSchedule, type ScheduleCall, type ScheduleReport } from "./access.js";
import { afterRun, makeRuns, type RunResult, reportRun } from "./runs.js";
import { deleteSchedules, SCHEDULES_PER_STEP } from "./writes.js";

/** More than a schedule takes in a response, apart from its task. */
const BYTES_BESIDE_TASK = 4 * KIB;

export function getSchedule({ store }: Context, call: ScheduleCall): Promise<ScheduleReport> {
  return store.read(async (tx) => {
    const schedule = await findSchedule(tx, tx.schedules.get, call);
    return { schedule, queue: await findQueue(tx, call.queue), now: tx.now };
  });
}

export function deleteSchedule({ store }: Context, call: ScheduleCall): Promise<void> {
  return store.write(async (tx) => deleteSchedules(tx, [await findSchedule(tx, tx.schedules.lock, call)]));
}

/** Makes a run now, which leaves the next run as it is. */
export async function runSchedule(
  context: Context,
  call: ScheduleCall,
): Promise<ScheduleReport & { isSkipped: boolean }> {
  const { before, ...report } = await changeTasks(context, async (tx, ledger) => {
    const before = await findSchedule(tx, tx.schedules.lock, call);
    const { now } = tx;
    const [result] = (await makeRuns(context, tx, ledger, [{ schedule: before, time: now }])) as [RunResult];
    if (!succeeded(result)) throw result;
    const schedule = afterRun(withCorrectPlan(before, now), now, result);
    await tx.schedules.update([schedule]);
    return { before, schedule, queue: await findQueue(tx, call.queue), now, isSkipped: "skippedFor" in result };
  });
  reportRun(context, before, report.schedule);
  return report;
}

interface ScheduleFilter {
  /** An empty name selects every queue. */
  readonly queue: string;
  readonly caller: Caller;
  readonly pageSize: number;
  readonly pageToken: string;
}

export async function listSchedules(
  { store }: Context,
  filter: ScheduleFilter,
): Promise<{ reports: ScheduleReport[]; nextPageToken: string }> {
  const pageSize = checkedPageSize(filter.pageSize);
  const start = readPageToken(filter.pageToken);
  const queues = await store.read((tx) => readableQueues(tx, filter));
  const bytesOf = ({ schedule }: ScheduleReport): number => schedule.size + BYTES_BESIDE_TASK;
  const found: ScheduleReport[] = [];
  // Each read is short, so that other calls can run in between. One schedule more than fits shows that there is a next page.
  for (;;) {
    const ranges = rangesAfter(found.at(-1)?.schedule ?? start, queues, filter.caller);
    const limit = Math.min(pageSize + 1 - found.length, SCHEDULES_PER_STEP);
    const { read, now } = await store.read(async (tx) => ({
      read: await tx.schedules.list(ranges, limit),
      now: tx.now,
    }));
    found.push(...read.map((schedule) => ({ schedule, queue: queues.get(schedule.queue) as Queue, now })));
    const reports = firstWithin(found.slice(0, pageSize), LIMITS.responseBytes, bytesOf);
    const last = reports.length < found.length ? reports.at(-1) : undefined;
    if (last !== undefined || read.length < limit)
      return { reports, nextPageToken: last ? pageTokenOf(last.schedule) : "" };
  }
}

/** Returns the queues on which the caller has either role, in the order of their names. */
async function readableQueues(tx: Transaction, { queue, caller }: ScheduleFilter): Promise<Map<string, Queue>> {
  const queues = queue === "" ? await tx.queues.all() : [await findQueue(tx, queue)];
  const readable = queues.filter(
    ({ settings: { acl } }) => hasRole(caller, "user", acl) || hasRole(caller, "writer", acl),
  );
  if (queue !== "" && readable.length === 0) {
    throw new ServiceError("PERMISSION_DENIED", `${quote(caller.email)} is not in the acl of queue ${quote(queue)}`);
  }
  return new Map(readable.map((each) => [each.name, each]));
}

function rangesAfter(after: ScheduleKey, queues: ReadonlyMap<string, Queue>, caller: Caller): ScheduleRange[] {
  return [...queues.values()]
    .filter(({ name }) => name >= after.queue)
    .map(({ name, settings }) => ({
      queue: name,
      afterName: name === after.queue ? after.name : "",
      owner: hasRole(caller, "user", settings.acl) ? null : foldedEmail(caller.email),
    }));
}

function pageTokenOf(last: Schedule): string {
  return Buffer.from(keyText(last)).toString("base64url");
}

function readPageToken(token: string): ScheduleKey {
  const [queue = "", name = ""] = Buffer.from(token, "base64url").toString().split("/");
  if (token === "" || (isQueueName(queue) && isTaskName(name))) return { queue, name };
  throw invalidRequest("page_token is not one that this server gave out for this listing");
}
