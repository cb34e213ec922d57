import { isDeepStrictEqual } from "node:util";
import { type CronJob, nextRun } from "../../core/cron/job.js";
import {
  afterFailedRun,
  afterRun,
  askedToRun,
  CRON_QUEUE,
  type JobTask,
  nameJobs,
  newJobTask,
  withCorrectPlan,
  withJob,
} from "../../core/cron/job-task.js";
import { ServiceError } from "../../core/errors.js";
import { type CountedQueue, type Queue, queueSettings } from "../../core/queues/queue.js";
import { CLOCK_CORRECTION_MS } from "../../core/schedules/planning.js";
import { heldUntil } from "../../core/tasks/lease.js";
import { checkTaskName } from "../../core/tasks/task-name.js";
import { quote } from "../../core/text.js";
import { END_OF_TIME } from "../../core/time.js";
import type { QueueDefinition, Transaction } from "../../store/store.js";
import { FIRST_POSITION, LAST_POSITION } from "../../store/task-table.js";
import type { Context } from "../context.js";
import { define } from "../queues/queues.js";
import { readCurrent, type TaskReport } from "../tasks/inspect.js";
import { changeTasks } from "../transaction/change-tasks.js";
import type { Ledger } from "../transaction/ledger.js";
import { afterInterruption, type Capacity, DISPATCH_LEASE_MS, type DispatchReport } from "./dispatch.js";

const DEFINITION: QueueDefinition = {
  name: CRON_QUEUE,
  settings: queueSettings({ ratePerSecond: 500, bucketSize: 500 }),
  origin: "api",
  paused: false,
  deletedAt: null,
};

const NO_PAYLOAD = new Uint8Array();

/** Makes the stored jobs agree with a cron file. A job that the file leaves unchanged is not touched. */
export function applyCronJobs(context: Context, jobs: readonly CronJob[]): Promise<void> {
  return changeJobs(context, async (tx, ledger) => {
    if (jobs.length > 0 && (await cronQueue(tx)) === undefined) await define(tx, [DEFINITION]);
    const queue = await cronQueue(tx);
    if (queue === undefined) return;

    const stored = new Map<string, JobTask>();
    for (const name of (await storedJobs(tx, queue)).keys()) {
      stored.set(name, (await lockJob(tx, queue, name)) as JobTask);
    }
    const named = nameJobs(jobs, new Map([...stored].map(([name, task]) => [name, task.request.job])));
    for (const [name, task] of stored) {
      const job = named.get(name);
      if (job === undefined) ledger.drop(queue, task);
      else await save(ledger, queue, task, withJob(task, job, tx.now));
    }
    let id = (await tx.account.reserve(jobs.length)).nextTaskId;
    for (const [name, job] of named) {
      if (!stored.has(name)) ledger.add(queue, { ...newJobTask(job, id++, name, tx.now), payload: NO_PAYLOAD });
    }
  });
}

/** Plans again the next run of each job that was last planned while the clock was far ahead. */
export function rescheduleCronJobs(context: Context): Promise<void> {
  return planAgain(context, (task, now) => {
    if ((task.history?.last.ended ?? task.createdAt) <= now + CLOCK_CORRECTION_MS) return task;
    const eta = Math.min(task.eta, nextRun(task.request.job, now));
    return { ...task, eta, due: task.stage === "waiting" ? eta : task.due };
  });
}

/** Plans again each stored job whose next run is at a time that its schedule does not have. */
export function correctCronPlans(context: Context): Promise<void> {
  return planAgain(context, withCorrectPlan);
}

/** `plan` returns the very task that it was given if that needs no change. */
function planAgain(context: Context, plan: (task: JobTask, now: number) => JobTask): Promise<void> {
  return changeJobs(context, async (tx, ledger) => {
    const queue = await cronQueue(tx);
    if (queue === undefined) return;
    for (const [name, stored] of await storedJobs(tx, queue)) {
      const task = plan(stored, tx.now) === stored ? undefined : await lockJob(tx, queue, name);
      if (task !== undefined) await save(ledger, queue, task, plan(task, tx.now));
    }
  });
}

/** Returns the cron jobs, sorted by name. */
export function listCronJobs(context: Context): Promise<TaskReport<JobTask>[]> {
  return readCurrent(context, CRON_QUEUE, async (tx) => {
    const queue = await cronQueue(tx);
    if (queue === undefined) return [];
    const tasks = [...(await storedJobs(tx, queue)).values()].sort((a, b) => (a.name < b.name ? -1 : 1));
    return tasks.map((task) => ({ queue, task, now: tx.now }));
  });
}

/** Makes a job run now, unless it is already running. Its next scheduled run still takes place. */
export function runCronJob(context: Context, name: string, blockedReasonOf: Capacity["blockedReason"]): Promise<void> {
  checkTaskName(name);
  return changeJobs(context, async (tx, ledger) => {
    const queue = await cronQueue(tx);
    const task = queue && (await lockJob(tx, queue, name));
    if (queue === undefined || task === undefined) {
      throw new ServiceError("UNKNOWN_TASK", `there is no cron job ${quote(name)}`);
    }
    const blockedReason = blockedReasonOf(queue, task);
    if (blockedReason !== undefined) throw new ServiceError("NO_ADDRESS", blockedReason);
    await save(ledger, queue, task, askedToRun(task, tx.now));
  });
}

/** Does for cron runs what `recordDispatches` does for tasks. */
export function recordRuns(context: Context, reports: readonly DispatchReport[]): Promise<DispatchReport[]> {
  return changeJobs(context, async (tx, ledger) => {
    const queue = (await cronQueue(tx)) as Queue;
    const stored: DispatchReport[] = [];
    for (const report of reports) {
      const task = await lockJob(tx, queue, report.name);
      if (task?.token !== report.token) continue;
      await save(ledger, queue, task, afterReport(task, queue, report, tx.now));
      stored.push(report);
    }
    return stored;
  });
}

function afterReport(task: JobTask, queue: Queue, { progress }: DispatchReport, now: number): JobTask {
  if (progress.kind === "running") return heldUntil(task, now + DISPATCH_LEASE_MS);
  if (progress.kind === "interrupted") return { ...task, ...afterInterruption(task) };
  const attempt = { started: now - progress.tookMs, ended: now, status: progress.status };
  return progress.kind === "delivered"
    ? afterRun(task, { ...attempt, outcome: `HTTP ${progress.status}` })
    : afterFailedRun(task, queue, { ...attempt, outcome: progress.outcome }, progress);
}

/**
 * Runs a write that changes cron jobs. The account lock makes these writes run one at a time. Without it, a write could
 * wait for a job's row while `save` replaces that row, and would then find the job missing.
 */
function changeJobs<T>(context: Context, work: (tx: Transaction, ledger: Ledger) => Promise<T>): Promise<T> {
  return changeTasks(context, async (tx, ledger) => {
    await tx.account.lock();
    return work(tx, ledger);
  });
}

/**
 * Stores a changed job. The store cannot update a task's request, so if the request has changed, the task is removed
 * and added again with the same id and lease.
 */
async function save(ledger: Ledger, queue: Queue, before: JobTask, after: JobTask): Promise<void> {
  if (isDeepStrictEqual(before, after)) return;
  if (isDeepStrictEqual(before.request, after.request)) return ledger.update(queue, before, after);
  ledger.drop(queue, before);
  await ledger.flush();
  ledger.add(queue, { ...after, payload: NO_PAYLOAD });
}

async function cronQueue(tx: Transaction): Promise<CountedQueue | undefined> {
  return (await tx.queues.get([CRON_QUEUE]))[0];
}

async function lockJob(tx: Transaction, queue: Queue, name: string): Promise<JobTask | undefined> {
  await tx.tasks.lock([{ queue, name }]);
  return (await tx.tasks.get({ queue, name })) as JobTask | undefined;
}

/**
 * Returns all stored jobs by name. Waiting and running jobs are read separately, so a job that changes its stage
 * between the two reads can be missed by both. The reads are repeated until they find as many jobs as the queue counts.
 */
async function storedJobs(tx: Transaction, queue: Queue): Promise<Map<string, JobTask>> {
  const query = { queue, tag: undefined, after: FIRST_POSITION, before: LAST_POSITION, limit: END_OF_TIME };
  const waiting = await tx.tasks.list({ ...query, stage: "waiting" });
  const running = await tx.tasks.list({ ...query, stage: "leased" });
  const found = new Map([...waiting, ...running].map((task) => [task.name, task as JobTask]));
  const { counts } = (await cronQueue(tx)) as CountedQueue;
  return found.size < counts.tasks ? storedJobs(tx, queue) : found;
}
