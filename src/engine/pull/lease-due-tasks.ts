import { checkMode, type Queue, stateOfQueue } from "../../core/queues/queue.js";
import type { LeasedTask } from "../../core/tasks/lease.js";
import type { TaskHead } from "../../core/tasks/task.js";
import type { Transaction } from "../../store/store.js";
import { LeaseAllowance } from "../flow/lease-allowance.js";
import { nextTaskTime, tagsWithNextTask } from "../flow/next-tasks.js";
import { endExpiredLeases, LEASES_PER_STEP } from "../maintenance/expiry.js";
import type { Ledger } from "../transaction/ledger.js";
import { lockQueueShared } from "../transaction/lookup.js";
import { type LeaseParams, LeaseRounds } from "./lease-rounds.js";

export interface LeaseResults<Params extends LeaseParams> {
  /**
   * The tasks leased for each request, which may be none. A request that is missing from the map was not tried, and
   * needs another transaction.
   */
  readonly tasksFor: ReadonlyMap<Params, readonly LeasedTask[]>;
  /** The time until the next task becomes due. It is set only if some request got no tasks, or a rate is used up. */
  readonly nextDueInMs: number | undefined;
}

/** The delay before the next try when tasks are due but none could be taken, as when another transaction locks them. */
export const CONTENDED_MS = 20;

/**
 * Leases due tasks to the requests, in the order of the requests. However many requests there are, it waits for the
 * store only a few times, so the leases are still fresh when the transaction commits.
 *
 * `deleting` is the transaction's deletion of tasks, which may still be under way. The result is as if it had ended.
 */
export async function leaseDueTasks<Params extends LeaseParams>(
  tx: Transaction,
  ledger: Ledger,
  queueName: string,
  requests: readonly Params[],
  deleting: Promise<unknown>,
): Promise<LeaseResults<Params>> {
  const queue = await lockQueueShared(tx, queueName);
  checkMode(queue, "pull", "LeaseTasks");
  if (stateOfQueue(queue) !== "running") {
    return { tasksFor: new Map(requests.map((request) => [request, []])), nextDueInMs: undefined };
  }
  if (queue.settings.flowControl !== undefined) {
    // The deletions decide what the limits allow, so here the search cannot begin before they have ended.
    await deleting;
    await ledger.flush();
  }
  const started = await readAfterExpiry(tx, ledger, queue, deleting, async () => {
    const [allowance, idleTags] = await Promise.all([
      LeaseAllowance.of(tx, ledger, queue),
      tagsWithNothingDue(tx, ledger, queue, requests),
    ]);
    const allowedTasks = allowance?.tasks ?? Infinity;
    return { allowance, rounds: await LeaseRounds.start(tx, ledger, queue, requests, { idleTags, allowedTasks }) };
  });
  if (started === undefined) return { tasksFor: new Map(), nextDueInMs: undefined };
  const { allowance, rounds } = started;
  const tasksFor = await rounds.finish();
  await allowance?.spend(tx, [...tasksFor.values()].flat().length);
  if (allowance?.tasks === 0) return { tasksFor, nextDueInMs: allowance.isFull ? undefined : allowance.tokenInMs };
  const unserved = [...tasksFor.keys()].filter((request) => request.maxTasks > 0 && !tasksFor.get(request)?.length);
  return { tasksFor, nextDueInMs: await timeUntilDue(tx, ledger, queue, unserved) };
}

/**
 * Waits for `deleting`, ends the queue's expired leases, and returns what `read` finds after that. Usually the deleted
 * tasks were under lease and no lease has expired, so all three start at once and share a round trip. The searches run
 * again only if that guess was wrong.
 *
 * Returns `undefined` if more expired leases may remain. One of them may hold the oldest due task, or the only task
 * with some tag, so no request is served until a later transaction has ended them all.
 */
async function readAfterExpiry<T>(
  tx: Transaction,
  ledger: Ledger,
  queue: Queue,
  deleting: Promise<unknown>,
  read: () => Promise<T>,
): Promise<T | undefined> {
  const search = (): Promise<[TaskHead[], T]> => Promise.all([tx.tasks.lockExpired(queue, LEASES_PER_STEP), read()]);
  let [[expired, result]] = await Promise.all([search(), deleting]);
  if (ledger.hasRemovedDueTask) {
    await ledger.flush();
    [expired, result] = await search();
  }
  if (expired.length === 0) return result;
  const ended = endExpiredLeases(ledger, queue, expired);
  await ledger.flush();
  return ended === expired.length && ended < LEASES_PER_STEP ? read() : undefined;
}

/**
 * Finds the requested tags that have no due task, all at once instead of with one query for each waiting worker. With
 * fewer than two tags there is nothing to save, so nothing is checked.
 */
async function tagsWithNothingDue(
  tx: Transaction,
  ledger: Ledger,
  queue: Queue,
  requests: readonly LeaseParams[],
): Promise<ReadonlySet<string>> {
  const tags = new Set(requests.map((request) => request.tag));
  tags.delete("");
  if (tags.size < 2) return new Set();
  for (const tag of await tagsWithNextTask(tx, ledger, queue, [...tags])) tags.delete(tag);
  return tags;
}

/** Returns when the requests that got no task should be tried again. */
async function timeUntilDue(
  tx: Transaction,
  ledger: Ledger,
  queue: Queue,
  unserved: readonly LeaseParams[],
): Promise<number | undefined> {
  if (unserved.length === 0) return undefined;
  await ledger.flush();
  // A request for any tag would have taken a due task, so one that is still due must be locked by another transaction.
  const tags = unserved.map(({ tag }) => tag);
  const nextDue = await nextTaskTime(tx, ledger, queue, tags.includes("") ? undefined : tags);
  if (nextDue === undefined) return undefined;
  return nextDue > tx.now ? nextDue - tx.now : CONTENDED_MS;
}
