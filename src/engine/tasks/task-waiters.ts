import { mapResults, type Result, ServiceError, serverStopping, succeeded, toResult } from "../../core/errors.js";
import { LIMITS, MIB } from "../../core/limits.js";
import type { Queue } from "../../core/queues/queue.js";
import type { Background, Loop } from "../../core/runtime/background.js";
import type { CancelSignal } from "../../core/runtime/cancellation.js";
import { checkDuration } from "../../core/tasks/checks.js";
import { type AnyTask, isKept } from "../../core/tasks/ending.js";
import { isLive, type TaskSummary } from "../../core/tasks/task.js";
import { checkTaskName } from "../../core/tasks/task-name.js";
import { quote } from "../../core/text.js";
import { type Notice, STARTS_WITH_READ, type Transaction } from "../../store/store.js";
import type { Context } from "../context.js";
import { checkOwner, findQueues, findTasks, type OwnTaskKey, type QueueTaskRef } from "../transaction/lookup.js";

/** One step reads this many tasks, and gives out this many bytes of results. Other calls run between the steps. */
const STEP = { waiters: 500, resultBytes: 8 * MIB } as const;

/** The time between two polls of all the awaited tasks. It grows with their number, so that polling stays cheap. */
const POLL_MS = { least: 100, perWaiter: 0.25 } as const;

export interface WaitRequest extends OwnTaskKey {
  readonly waitMs: number;
  /** If given, the wait also ends once the task's progress has been reported more often than this. */
  readonly seenProgress: number | undefined;
}

/** A task as it was stored when a wait for it ended. */
export interface AwaitedTask {
  readonly task: AnyTask;
  readonly result: Uint8Array | undefined;
  readonly now: number;
}

interface Waiter extends WaitRequest {
  /** Once this is false, the next read of the task gives the response, whatever it finds. */
  mayWait: boolean;
  settle(result: AwaitedTask | Error): void;
}

/**
 * Serves the calls that wait for a kept task to end, or to make progress.
 *
 * A response always comes from stored state, so it does not matter when the task ended or on which server. A waiter's
 * task is read when the call arrives, when a notice names the task, and when the wait is over. One loop does those
 * reads, many in one transaction. A shared store may lose notices, so there all the tasks are also polled.
 */
export class TaskWaiters {
  readonly #context: Context;
  /** The waiters by the name of their queue, and then by that of their task. */
  readonly #byTask = new Map<string, Map<string, Set<Waiter>>>();
  readonly #all = new Set<Waiter>();
  /** The waiters whose tasks have to be read. */
  readonly #unread = new Set<Waiter>();
  readonly #reading: Loop;
  readonly #polling: Loop | undefined;
  #stopping = false;

  constructor(context: Context, background: Background) {
    this.#context = context;
    this.#reading = background.loop("reading awaited tasks", () => this.#readSome());
    if (context.store.isShared) this.#polling = background.loop("polling awaited tasks", async () => this.#poll());
    context.store.onNotice((notice) => this.#onNotice(notice));
  }

  get waiting(): number {
    return this.#all.size;
  }

  /** If `signal` is aborted, the wait ends as if its time were over. */
  async wait(request: WaitRequest, signal: CancelSignal): Promise<AwaitedTask> {
    checkTaskName(request.name);
    checkDuration("wait", request.waitMs, LIMITS.waitMs);
    if (this.#stopping) throw serverStopping();
    if (this.#all.size >= LIMITS.taskWaits) {
      throw new ServiceError("OVERLOADED", `this server holds ${LIMITS.taskWaits} waits for tasks, which is its limit`);
    }
    return new Promise((resolve, reject) => {
      const endWait = (): void => this.#endWait(waiter);
      const cancelTimer = this.#context.clock.after(request.waitMs, endWait);
      const waiter: Waiter = {
        mayWait: request.waitMs > 0 && !signal.aborted,
        settle: (result) => {
          this.#remove(waiter);
          cancelTimer();
          signal.removeEventListener("abort", endWait);
          if (result instanceof Error) reject(result);
          else resolve(result);
        },
        ...request,
      };
      signal.addEventListener("abort", endWait);
      this.#add(waiter);
    });
  }

  /** Ends every wait, and refuses new ones. The server calls this as it stops. */
  async stop(): Promise<void> {
    this.#stopping = true;
    for (const waiter of this.#all) this.#endWait(waiter);
    await this.#polling?.stop();
  }

  #add(waiter: Waiter): void {
    const inQueue = this.#byTask.get(waiter.queue) ?? new Map<string, Set<Waiter>>();
    inQueue.set(waiter.name, (inQueue.get(waiter.name) ?? new Set<Waiter>()).add(waiter));
    this.#byTask.set(waiter.queue, inQueue);
    this.#all.add(waiter);
    this.#readSoon([waiter]);
    if (this.#all.size === 1) this.#polling?.wake(POLL_MS.least);
  }

  #remove(waiter: Waiter): void {
    const inQueue = this.#byTask.get(waiter.queue);
    const ofTask = inQueue?.get(waiter.name);
    ofTask?.delete(waiter);
    if (ofTask?.size === 0) inQueue?.delete(waiter.name);
    if (inQueue?.size === 0) this.#byTask.delete(waiter.queue);
    this.#all.delete(waiter);
    this.#unread.delete(waiter);
  }

  #endWait(waiter: Waiter): void {
    waiter.mayWait = false;
    this.#readSoon([waiter]);
  }

  #onNotice({ queue, names }: Notice): void {
    const inQueue = this.#byTask.get(queue);
    if (inQueue !== undefined) for (const name of names ?? inQueue.keys()) this.#readSoon(inQueue.get(name) ?? []);
  }

  #poll(): number | undefined {
    this.#readSoon(this.#all);
    return this.#all.size === 0 ? undefined : Math.max(POLL_MS.least, this.#all.size * POLL_MS.perWaiter);
  }

  #readSoon(waiters: Iterable<Waiter>): void {
    for (const waiter of waiters) this.#unread.add(waiter);
    if (this.#unread.size > 0) this.#reading.wake();
  }

  async #readSome(): Promise<number | undefined> {
    // The waiters leave the set before the read, so a notice that arrives during it causes another.
    const batch: Waiter[] = [];
    for (const waiter of this.#unread) {
      this.#unread.delete(waiter);
      if (batch.push(waiter) === STEP.waiters) break;
    }
    if (batch.length === 0) return undefined;
    const results = await this.#context.store
      .read((tx) => readAwaited(tx, batch), STARTS_WITH_READ)
      .catch((error: Error) => batch.map(() => error));
    for (const [index, waiter] of batch.entries()) {
      const result = results[index];
      if (result === "read again") this.#unread.add(waiter);
      else if (result !== undefined) waiter.settle(result);
    }
    return this.#unread.size > 0 ? 0 : undefined;
  }
}

/** Returns each waiter's response, or `undefined` if it has to go on waiting. */
async function readAwaited(
  tx: Transaction,
  waiters: readonly Waiter[],
): Promise<(Result<AwaitedTask> | "read again" | undefined)[]> {
  const queueNamed = await findQueues(tx, waiters);
  const refs = mapResults(waiters, ({ queue, name }): QueueTaskRef => ({ queue: queueNamed(queue), name }));
  const found = await findTasks(tx, refs);
  let resultBytes = 0;
  const awaited = waiters.map((waiter, index) =>
    toResult(() => {
      const task = found[index] as Result<AnyTask>;
      if (!succeeded(task)) return task;
      if (!endsWait(waiter, task, queueNamed(waiter.queue))) return undefined;
      resultBytes += task.resultSize ?? 0;
      return resultBytes > STEP.resultBytes ? "read again" : { task };
    }),
  );
  const ids = awaited.flatMap((each) =>
    typeof each === "object" && "task" in each && each.task.resultSize ? each.task.id : [],
  );
  const results = ids.length === 0 ? undefined : await tx.finished.results(ids);
  return awaited.map((each) => {
    if (typeof each !== "object" || !succeeded(each)) return each;
    const result = results?.get(each.task.id);
    // The task was dropped between the two reads.
    if (each.task.resultSize && result === undefined) return "read again";
    return { task: each.task, result, now: tx.now };
  });
}

function endsWait(waiter: Waiter, task: TaskSummary, queue: Queue): boolean {
  checkOwner(waiter, task, queue);
  if (!isLive(task)) return true;
  if (!isKept(task, queue)) {
    const advice = "give the task a keep, or its queue a keep_finished";
    throw new ServiceError("TASK_NOT_KEPT", `task ${quote(task.name)} will be gone when it ends: ${advice}`);
  }
  return !waiter.mayWait || (task.progress?.count ?? 0) > (waiter.seenProgress ?? Infinity);
}
