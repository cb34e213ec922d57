import { ServiceError } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import type { Backoff } from "../../core/push/origin-backoff.js";
import type { CountedQueue } from "../../core/queues/queue.js";
import { quotasOf, type Tag, type TagSettings } from "../../core/queues/tag.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import type { AnyTask } from "../../core/tasks/ending.js";
import type { Task, TaskSummary } from "../../core/tasks/task.js";
import { checkTaskName } from "../../core/tasks/task-name.js";
import { type Account, type QueueActivity, STARTS_WITH_READ, type Transaction } from "../../store/store.js";
import type { TaskRef } from "../../store/task-table.js";
import type { Context } from "../context.js";
import { limitsOnTasks } from "../flow/holding-limits.js";
import { nextInOrder } from "../flow/next-tasks.js";
import { findQueue, type TaskKey, unknownTasks } from "../transaction/lookup.js";

export interface QueueReport extends QueueActivity {
  readonly queue: CountedQueue;
  readonly now: number;
  /** The slowest of the origins that the queue backs off from. */
  readonly backoff: Backoff | undefined;
}

export interface TaskReport<T extends TaskSummary = TaskSummary> {
  readonly queue: CountedQueue;
  readonly task: T;
  readonly now: number;
  /** The limit on the task's tag that holds the task if it is waiting, in words for a person. */
  readonly limit?: string;
}

/**
 * Runs `work` in a read transaction. The expired leases of `queue`, or of all queues if it is `undefined`, are ended
 * first, so that the reader never sees one. If the disk is too full for that write, the read still goes ahead.
 */
export async function readCurrent<T>(
  context: Context,
  queue: string | undefined,
  work: (tx: Transaction) => Promise<T>,
): Promise<T> {
  await context.expiry.endAll(queue).catch((error: unknown) => {
    if (!(error instanceof ServiceError && error.reason === "DISK_FULL")) throw error;
  });
  return context.store.read(work, STARTS_WITH_READ);
}

async function report(tx: Transaction, queues: readonly CountedQueue[]): Promise<QueueReport[]> {
  const activity = await tx.queues.activity(queues);
  const backoffs = await Promise.all(queues.map((queue) => (queue.backoffs ? tx.backoffs.slowest(queue) : undefined)));
  return queues.map((queue, at) => ({ queue, now: tx.now, backoff: backoffs[at], ...(activity[at] as QueueActivity) }));
}

export function getQueue(context: Context, name: string): Promise<QueueReport> {
  return readCurrent(context, name, async (tx) => (await report(tx, [await findQueue(tx, name)]))[0] as QueueReport);
}

export function listQueues(context: Context): Promise<QueueReport[]> {
  return readCurrent(context, undefined, async (tx) => {
    const queues = (await tx.queues.all()).filter((queue) => queue.deletedAt === null && !queue.holdsCronJobs);
    return report(tx, queues);
  });
}

export function getStorage(context: Context): Promise<Account & { readonly finishedBytes: number }> {
  return readCurrent(context, undefined, async (tx) => {
    const reads = [tx.account.get(), tx.finished.totalBytes(), tx.workflows.totals()] as const;
    const [account, finishedBytes, { held, settled }] = await Promise.all(reads);
    return {
      ...account,
      failedBytes: account.failedBytes + held.failed + settled.failed,
      finishedBytes: finishedBytes + held.finished + settled.finished,
    };
  });
}

/** A task in any stage, with all that is stored of it. */
export type WholeTask = Task & AnyTask & { readonly result?: Uint8Array };

export function getTask(context: Context, key: TaskKey): Promise<TaskReport<WholeTask>> {
  return readCurrent(context, key.queue, async (tx) => {
    const queue = await findQueue(tx, key.queue);
    checkTaskName(key.name);
    const ref = { queue, name: key.name };
    const task = (await tx.tasks.get(ref)) ?? (await getFinished(tx, ref));
    if (task === undefined) throw (await unknownTasks(tx, [ref]))[0];
    const [limit] = await limitsOnTasks(tx, queue, [task]);
    return { queue, task, now: tx.now, limit };
  });
}

async function getFinished({ finished }: Transaction, ref: TaskRef): Promise<WholeTask | undefined> {
  const [task] = await finished.find([ref]);
  if (task === undefined) return undefined;
  const ids = [task.id];
  const [payloads, results] = await Promise.all([finished.payloads(ids, LIMITS.payloadBytes), finished.results(ids)]);
  const [payload, result] = [payloads.get(task.id), results.get(task.id)];
  return payload && result && { ...task, payload, result };
}

const DEFAULT_TAGS = 10;

export interface TagsReport {
  /** Each tag has the first of its waiting tasks, if it has any. */
  readonly tags: readonly { readonly tag: Tag; readonly quotas: TagSettings; readonly next: TaskReport | undefined }[];
  readonly isCounting: boolean;
}

/** Returns the tags of a fair queue that have the most tasks. A `count` of 0 selects the default. */
export function listTags(context: Context, queueName: string, count: number): Promise<TagsReport> {
  if (count < 0 || count > LIMITS.batchItems) throw invalidRequest(`limit must be between 1 and ${LIMITS.batchItems}`);
  return readCurrent(context, queueName, async (tx) => {
    const queue = await findQueue(tx, queueName);
    const settings = queue.settings.flowControl;
    if (!settings?.fair) return { tags: [], isCounting: false };
    const largest = await tx.tags.largest(queue, count || DEFAULT_TAGS);
    // The holder of an ordered tag does not wait while it is under lease, so the task behind it is asked for.
    const ids = await nextInOrder(
      tx,
      queue,
      largest.map((tag) => (tag.leased > 0 ? { ...tag, holder: null } : tag)),
    );
    const tasks = await tx.tasks.getByIds(ids.flatMap((id) => id ?? []));
    const limits = await limitsOnTasks(tx, queue, tasks);
    const reports = new Map(tasks.map((task, index) => [task.tag, { queue, task, now: tx.now, limit: limits[index] }]));
    const tags = largest.map((tag) => ({ tag, quotas: quotasOf(tag, settings), next: reports.get(tag.name) }));
    return { tags, isCounting: queue.tagRotation.pending?.backfillCursor !== undefined };
  });
}
