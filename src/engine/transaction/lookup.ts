import { mapResults, type Result, ServiceError, succeeded } from "../../core/errors.js";
import { isSameEmail } from "../../core/queues/principal.js";
import { type CountedQueue, checkQueueName, isQueueName, type Queue } from "../../core/queues/queue.js";
import { type AnyTask, hasFinished, isKept } from "../../core/tasks/ending.js";
import type { TaskHead } from "../../core/tasks/task.js";
import { isGeneratedName } from "../../core/tasks/task-name.js";
import { quote } from "../../core/text.js";
import type { Transaction } from "../../store/store.js";

/** Identifies a task as API requests do: by its queue's name and its own name. */
export interface TaskKey {
  readonly queue: string;
  readonly name: string;
}

/** Identifies a task for a caller who may have the right only to its own tasks. */
export interface OwnTaskKey extends TaskKey {
  /** If given, the task must be a kept one that this principal has enqueued. */
  readonly owner: string | undefined;
}

export interface QueueTaskRef {
  readonly queue: Queue;
  readonly name: string;
}

type InQueue = Pick<TaskKey, "queue">;

/** Gives a queue by name. It throws a ServiceError if the name is invalid or there is no such queue. */
type QueueLookup<Found extends Queue> = (name: string) => Found;

export function unknownTask({ queue, name }: TaskKey, endedAt?: number | null): ServiceError {
  const when = typeof endedAt === "number" ? `: it ended at ${new Date(endedAt).toISOString()}` : "";
  return new ServiceError("UNKNOWN_TASK", `queue ${quote(queue)} has no task ${quote(name)}${when}`);
}

/** Returns the error for each of these tasks, which were not found. It says when a task ended if its name still tells. */
export async function unknownTasks(tx: Transaction, refs: readonly QueueTaskRef[]): Promise<ServiceError[]> {
  const uses = refs.every(({ name }) => isGeneratedName(name)) ? [] : await tx.names.find(refs);
  return refs.map(({ queue, name }, index) => unknownTask({ queue: queue.name, name }, uses[index]?.endedAt));
}

/** Returns each ref's task, whether it is live, failed or finished, or else the error for it. */
export async function findTasks(tx: Transaction, refs: readonly Result<QueueTaskRef>[]): Promise<Result<AnyTask>[]> {
  const asked = refs.filter(succeeded);
  // The live tasks are read first, so a task that finishes between the two reads is found by the second.
  const [live, finished] = await Promise.all([tx.tasks.find(asked), tx.finished.find(asked)]);
  const found = new Map(asked.map((ref, index) => [ref, live[index] ?? finished[index]]));
  const missing = asked.filter((ref) => found.get(ref) === undefined);
  const errors = (await unknownTasks(tx, missing)).values();
  return mapResults(refs, (ref) => found.get(ref) ?? (errors.next().value as ServiceError));
}

export function checkOwner({ owner, name }: OwnTaskKey, task: TaskHead, queue: Queue): void {
  if (owner === undefined) return;
  if ((hasFinished(task) || isKept(task, queue)) && isSameEmail(owner, task.extras?.owner ?? "")) return;
  const cause = `is not a user_email of queue ${quote(queue.name)}, and ${quote(name)} is not a kept task of its own`;
  throw new ServiceError("PERMISSION_DENIED", `${quote(owner)} ${cause}`);
}

/** Reads a queue with its counts, for a transaction that changes none of its tasks. */
export async function findQueue(tx: Transaction, name: string): Promise<CountedQueue> {
  return (await lookUp([{ queue: name }], tx.queues.get))(name);
}

/** Does the same as `findQueue` for all the queues of a batch, in one query. */
export function findQueues(tx: Transaction, items: readonly InQueue[]): Promise<QueueLookup<CountedQueue>> {
  return lookUp(items, tx.queues.get);
}

/** Returns a queue whose tasks the transaction may change. See `QueueTable.lockShared`. */
export async function lockQueueShared(tx: Transaction, name: string): Promise<Queue> {
  return (await lookUp([{ queue: name }], tx.queues.lockShared))(name);
}

/** Does the same as `lockQueueShared` for all the queues of a batch. */
export function lockQueuesShared(tx: Transaction, items: readonly InQueue[]): Promise<QueueLookup<Queue>> {
  return lookUp(items, tx.queues.lockShared);
}

/** Returns a queue whose definition the transaction may change. See `QueueTable.lock`. */
export async function lockQueue(tx: Transaction, name: string): Promise<CountedQueue> {
  return (await lookUp([{ queue: name }], tx.queues.lock))(name);
}

async function lookUp<Found extends Queue>(
  items: readonly InQueue[],
  read: (names: readonly string[]) => Promise<Found[]>,
): Promise<QueueLookup<Found>> {
  const names = [...new Set(items.map((item) => item.queue))];
  const queues = new Map((await read(names.filter(isQueueName))).map((queue) => [queue.name, queue]));
  return (name) => {
    const queue = queues.get(name);
    if (queue !== undefined && queue.deletedAt === null) return queue;
    checkQueueName(name);
    throw new ServiceError("UNKNOWN_QUEUE", `there is no queue ${quote(name)}`);
  };
}
