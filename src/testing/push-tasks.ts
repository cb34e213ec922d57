import { setTimeout as sleep } from "node:timers/promises";
import { hasReason } from "../client/error.js";
import type { FlowControl, Leasehold, Queue, QueueInfo, TaskState, TaskSummary } from "../client/index.js";
import { LIMITS } from "../core/limits.js";
import { DEFAULT_QUEUE, type QueueConfig, queueSettings } from "../core/queues/queue.js";
import type { RunningServer } from "../server.js";
import type { PullWorkers } from "./pull-workers.js";

/** The pause between two looks at workers that are busy. */
const WORKER_POLL_MS = 5;

/** How one request to a push handler ended. */
export interface PushOutcome {
  readonly queue: string;
  readonly name: string;
  readonly url: string;
  /** The task's tag. Not set if it has none. */
  readonly tag?: string;
  readonly succeeded: boolean;
  /** Why the request failed. Not set if it succeeded. */
  readonly failure?: string;
}

export interface PushRun {
  readonly server: RunningServer;
  readonly client: Leasehold;
  /** The queues as the test configured them, before `withPushHeld` changed their rates. */
  readonly config: QueueConfig;
  readonly maxRequests: number;
  /** The workers to wait for, if any. */
  readonly workers: PullWorkers | undefined;
}

/** Sets the rate of every push queue to 0, so that a test can inspect a task until `RunTask` sends it. */
export function withPushHeld(config: QueueConfig): QueueConfig {
  const queues = new Map([[DEFAULT_QUEUE, queueSettings()], ...config.queues]);
  for (const [name, settings] of queues) {
    if (settings.mode === "push") queues.set(name, { ...settings, ratePerSecond: 0 });
  }
  return { ...config, queues };
}

/** Push handlers and workers may add tasks for each other, so this ends only after a round in which neither had work. */
export async function runDueTasks(run: PushRun): Promise<PushOutcome[]> {
  const { workers } = run;
  const outcomes: PushOutcome[] = [];
  const leasedBefore = workers?.leased ?? 0;
  const started = (): number => outcomes.length + (workers?.leased ?? 0) - leasedBefore;
  const tooMany = (): Error =>
    new Error(`tasks are still due after ${run.maxRequests} requests; if that is right, raise maxRequests`);
  for (;;) {
    const before = started();
    await waitForPushRequests(run.server);
    const queues = await run.client.listQueues();
    const pulled = queues.filter(({ settings }) => settings.mode === "pull").map(({ name }) => name);
    const wereIdle = (await workers?.areIdle(pulled)) ?? true;
    for (const info of sendingQueues(queues, run.config)) {
      const queue = run.client.queue(info.name);
      for (const { name, url, tag } of inSendingOrder(await listAll(queue, "due"), info.settings.flowControl)) {
        if (started() >= run.maxRequests) throw tooMany();
        if (info.settings.flowControl?.fair && (await isPaused(queue, tag))) continue;
        // The tasks are sent one at a time, so that a test sees the same order on every run.
        if (!(await tryToSend(queue, name))) continue;
        await waitForPushRequests(run.server);
        const outcome = outcomeOf(await unlessGone(queue.getTask(name)));
        outcomes.push({ queue: queue.name, name, url, ...(tag && { tag }), ...outcome });
      }
    }
    if (started() > run.maxRequests) throw tooMany();
    if (!wereIdle) await sleep(WORKER_POLL_MS);
    else if (started() === before) return outcomes;
  }
}

function outcomeOf(stored: TaskSummary | undefined): Pick<PushOutcome, "succeeded" | "failure"> {
  if (stored === undefined || stored.state === "completed") return { succeeded: true };
  return { succeeded: false, failure: stored.state === "cancelled" ? "it was cancelled" : stored.lastAttempt?.outcome };
}

/** `RunTask` ignores a pause, so it has to be asked for. */
async function isPaused(queue: Queue, tag: string): Promise<boolean> {
  return (await queue.listTagSettings({ tag })).tags.some(({ settings }) => settings.paused);
}

/** Resolves with false if an earlier handler has deleted the task, or if it must wait for another task of its tag. */
async function tryToSend(queue: Queue, name: string): Promise<boolean> {
  try {
    await queue.runTask(name);
    return true;
  } catch (error) {
    if (hasReason(error, "OVERLOADED", "UNKNOWN_TASK", "TASK_NOT_WAITING")) return false;
    throw error;
  }
}

function sendingQueues(queues: readonly QueueInfo[], config: QueueConfig): QueueInfo[] {
  return queues
    .filter(({ state, settings }) => settings.mode === "push" && state === "running")
    .filter(({ name }) => config.queues.get(name)?.ratePerSecond !== 0);
}

/** Waits until every request has ended and its outcome is stored. */
async function waitForPushRequests(server: RunningServer): Promise<void> {
  for (await server.settled(); server.load().pushRequests > 0; await server.settled()) await sleep(1);
}

/**
 * Puts due tasks, which are listed by ETA and then arrival, in the order of their queue's priorities and turns. The
 * server cannot be left to choose, because `RunTask` takes a task's name.
 */
function inSendingOrder(due: readonly TaskSummary[], { fair, ordered }: FlowControl = {}): TaskSummary[] {
  const ranked = ordered ? [...due] : due.toSorted((a, b) => b.priority - a.priority);
  if (!fair) return ranked;
  // The tags take turns in the order of their oldest tasks, whatever the priorities.
  const byTag = new Map<string, TaskSummary[]>(due.map(({ tag }) => [tag, []]));
  for (const task of ranked) byTag.get(task.tag)?.push(task);
  return [...byTag.values()]
    .flatMap((tasks) => tasks.map((task, turn) => ({ task, turn })))
    .sort((a, b) => a.turn - b.turn)
    .map(({ task }) => task);
}

export async function listAll(queue: Queue, state?: TaskState): Promise<TaskSummary[]> {
  const tasks: TaskSummary[] = [];
  let pageToken = "";
  do {
    const page = await queue.listTasks({ state, pageSize: LIMITS.batchItems, pageToken });
    tasks.push(...page.tasks);
    pageToken = page.nextPageToken;
  } while (pageToken !== "");
  return tasks;
}

/** Resolves with the call's result, or with `undefined` if the call's task no longer exists. */
export function unlessGone<T>(call: Promise<T>): Promise<T | undefined> {
  return call.catch((error: unknown) => {
    if (hasReason(error, "UNKNOWN_TASK")) return undefined;
    throw error;
  });
}
