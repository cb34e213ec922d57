import { only, Refusal } from "../core/errors.js";
import { afterFailedRequest, backInLine, heldUntil, leasedToDispatcher } from "../core/lease.js";
import { checkMode, type Queue, stateOfQueue } from "../core/queue.js";
import type { Task, TaskSummary } from "../core/task.js";
import { quote } from "../core/text.js";
import { SECOND } from "../core/time.js";
import { msUntilToken, refill, take, wholeTokens } from "../core/token-bucket.js";
import { amendTasks } from "./amend.js";
import type { Context } from "./context.js";
import type { QueuedTask } from "./enqueue.js";
import { expireLeasesOf } from "./expiry.js";
import { changeTasks } from "./ledger.js";
import { lockQueue, type TaskKey } from "./lookup.js";

// The push dispatcher's side of a lease. The bucket and the count of leases are stored with the queue, so its rate and
// concurrency hold however many servers dispatch from it.

/** Short, and renewed while the request runs, so that a dead server's tasks are soon sent again. */
export const DISPATCH_LEASE_MS = 15 * SECOND;

const TASKS_PER_CLAIM = 250;

/** How soon to look again when the due tasks are held by another transaction. */
const CONTENDED_MS = 20;

/** What the dispatcher can take on for one queue. */
export interface Capacity {
  /** The ids of the tasks that it is sending already. */
  readonly sending: Pick<ReadonlySet<number>, "has" | "size">;
  readonly maxBytes: number;
  /** Why a task cannot be sent anywhere, if that is so. */
  obstacle(queue: Queue, task: TaskSummary): string | undefined;
}

export interface Claim {
  readonly tasks: readonly QueuedTask[];
  /** When to claim again. `undefined`: after a hint, or when a request ends. */
  readonly againInMs: number | undefined;
}

const NOTHING: Claim = { tasks: [], againInMs: undefined };

/** Leases as many due tasks as the queue's bucket and concurrency allow. */
export function claimDueTasks({ store }: Context, queueName: string, capacity: Capacity): Promise<Claim> {
  return changeTasks(store, async (tx, ledger) => {
    const queue = await tx.queues.lock(queueName);
    if (queue === undefined || enforcedRate(queue) === 0 || queue.counts.tasks === 0) return NOTHING;
    const { now } = tx;
    const slots = freeSlots(queue, await expireLeasesOf(tx, ledger, queue), capacity);
    if (slots <= 0) return NOTHING;

    let bucket = refill(queue.bucket, queue.settings, now);
    const limit = Math.min(wholeTokens(bucket), slots, TASKS_PER_CLAIM);
    const due = limit > 0 ? await tx.tasks.lockDue({ queue, tag: undefined, limit, maxBytes: capacity.maxBytes }) : [];
    const tasks: QueuedTask[] = [];
    for (const task of due) {
      let after: Task;
      if (capacity.sending.has(task.id)) {
        // The lease ran out under a request that still runs, as when the clock jumps.
        after = heldUntil(task, now + DISPATCH_LEASE_MS);
      } else if (capacity.obstacle(queue, task) !== undefined) {
        after = { ...task, due: now + addressRecheckMs(queue) };
      } else {
        after = leasedToDispatcher(task, now + DISPATCH_LEASE_MS, now);
        tasks.push({ queue, task: after });
      }
      ledger.update(queue, task, after);
    }
    // A bucket from the future, left by a clock that stepped back, would not refill until the clock caught up.
    if (tasks.length > 0 || now < (queue.bucket?.at ?? now)) {
      bucket = take(bucket, tasks.length);
      await tx.queues.setBucket(queue, bucket);
    }

    await ledger.flush();
    const nextDue = tasks.length < slots ? await tx.tasks.nextDue(queue, 0) : undefined;
    if (nextDue === undefined) return { tasks, againInMs: undefined };
    const contended = limit > 0 && due.length === 0 && nextDue <= now;
    return {
      tasks,
      againInMs: Math.max(nextDue - now, msUntilToken(bucket, queue.settings), contended ? CONTENDED_MS : 0),
    };
  });
}

export function enforcedRate(queue: Queue): number {
  return queue.settings.mode === "push" && stateOfQueue(queue) === "running" ? queue.settings.ratePerSecond : 0;
}

/** A request outlives its lease when its task is purged or deleted, so the larger of the two counts holds. */
function freeSlots(queue: Queue, justExpired: number, { sending }: Capacity): number {
  return queue.settings.maxConcurrentRequests - Math.max(queue.counts.leased - justExpired, sending.size);
}

/** Grows with the backlog, so that a queue with nowhere to go rewrites at most 500 tasks a second. */
function addressRecheckMs(queue: Queue): number {
  return Math.max(3 * SECOND, 2 * queue.counts.tasks);
}

/** Leases one waiting task, whatever its ETA and its queue's state and bucket. Nothing if it is not waiting. */
export function claimTask({ store }: Context, key: TaskKey, capacity: Capacity): Promise<QueuedTask | undefined> {
  return changeTasks(store, async (tx, ledger) => {
    const found = await amendTasks(tx, ledger, [key], {
      check: (_key, queue) => checkMode(queue, "push", "RunTask"),
      apply: (held) => held.task,
    });
    const { id, stage } = only(found);
    if (stage !== "waiting" || capacity.sending.has(id)) return undefined;
    const queue = await lockQueue(tx, key.queue);
    const task = await tx.tasks.get({ queue, name: key.name });
    if (task === undefined) return undefined;
    const obstacle = capacity.obstacle(queue, task);
    if (obstacle !== undefined) throw new Refusal("NO_ADDRESS", obstacle);
    if (freeSlots(queue, 0, capacity) <= 0) {
      const limit = `max_concurrent_requests (${queue.settings.maxConcurrentRequests})`;
      throw new Refusal("OVERLOADED", `queue ${quote(queue.name)} has its ${limit} in flight`);
    }
    const leased = leasedToDispatcher(task, tx.now + DISPATCH_LEASE_MS, tx.now);
    ledger.update(queue, task, leased);
    return { queue, task: leased };
  });
}

/** How a request stands. */
export type Progress =
  | { readonly kind: "running" }
  | { readonly kind: "delivered" }
  | { readonly kind: "cut short" }
  | {
      readonly kind: "failed";
      readonly tookMs: number;
      /** 0 if there was no answer. */
      readonly status: number;
      readonly outcome: string;
      readonly retryAfterMs: number;
    };

export interface DispatchReport extends TaskKey {
  readonly token: number;
  readonly progress: Progress;
}

/** Stores how requests stand. A report on a task that has gone, or gone to another holder, changes nothing. */
export async function recordDispatches({ store }: Context, reports: readonly DispatchReport[]): Promise<void> {
  await changeTasks(store, (tx, ledger) =>
    amendTasks(tx, ledger, reports, {
      apply({ queue, task, update, remove }, { token, progress }) {
        if (task.token !== token) return;
        if (progress.kind === "delivered") remove();
        else if (progress.kind === "running") update(heldUntil(task, tx.now + DISPATCH_LEASE_MS));
        else if (progress.kind === "cut short") update(backInLine(task));
        else {
          const { tookMs, status, outcome, retryAfterMs } = progress;
          const attempt = { started: tx.now - tookMs, ended: tx.now, status, outcome };
          update(afterFailedRequest(task, queue, attempt, retryAfterMs));
        }
      },
    }),
  );
}
