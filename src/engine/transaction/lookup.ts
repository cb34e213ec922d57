import { ServiceError } from "../../core/errors.js";
import { type CountedQueue, checkQueueName, isQueueName, type Queue } from "../../core/queues/queue.js";
import { quote } from "../../core/text.js";
import type { Transaction } from "../../store/store.js";

/** Identifies a task as API requests do: by its queue's name and its own name. */
export interface TaskKey {
  readonly queue: string;
  readonly name: string;
}

type InQueue = Pick<TaskKey, "queue">;

/** Gives a queue by name. It throws a ServiceError if the name is invalid or there is no such queue. */
type QueueLookup<Found extends Queue> = (name: string) => Found;

export function unknownTask({ queue, name }: TaskKey): ServiceError {
  return new ServiceError("UNKNOWN_TASK", `queue ${quote(queue)} has no task ${quote(name)}`);
}

/** Reads a queue with its counts, for a transaction that changes none of its tasks. */
export async function findQueue(tx: Transaction, name: string): Promise<CountedQueue> {
  return (await lookUp([{ queue: name }], tx.queues.get))(name);
}

/** Does the same as `findQueue` for all the queues of a batch, in one query. */
export function findQueues(tx: Transaction, items: readonly InQueue[]): Promise<QueueLookup<Queue>> {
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
