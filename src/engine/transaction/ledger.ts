import { withPriority } from "../../core/queues/flow-control.js";
import { type CountedQueue, NO_COUNTS, type Queue, type QueueCounts } from "../../core/queues/queue.js";
import { isRunningAlone } from "../../core/tasks/lease.js";
import type { Task, TaskHead } from "../../core/tasks/task.js";
import { isGeneratedName } from "../../core/tasks/task-name.js";
import type { RequestRecord, Store, Transaction, TransactionOptions } from "../../store/store.js";
import type { NewTask, TaskRef } from "../../store/task-table.js";
import type { FailureLog } from "../failure-log.js";
import type { Metrics } from "../metrics.js";
import { DiskWriteBudget } from "./room.js";
import { TagLedger } from "./tag-ledger.js";

type MutableCounts = { -readonly [Count in keyof QueueCounts]: number };

interface QueueEntry {
  readonly queue: Queue;
  readonly by: MutableCounts;
  enqueued: number;
  expired: number;
  /** When the queue may next have a task to send, because of these changes. */
  wakeAt: number;
  /** The queue's priorities, with those of the added tasks. */
  priorities: readonly number[];
  /** Only a fair queue has this. */
  readonly tags: TagLedger | undefined;
}

/**
 * Records the changes that one transaction makes to tasks. Every change goes through a ledger, so that the queues'
 * counts, the storage account, the task names in use, the tags' records and the wakeups always agree with the tasks.
 */
export class Ledger {
  /** The tasks that have failed for good in this transaction. */
  readonly #failed: [queue: string, task: TaskHead][] = [];
  /** The tasks whose leases ran out although they were run alone. */
  readonly #expiredAlone: [queue: string, task: TaskHead][] = [];
  /** Work that updates many tasks asks this how many it may. */
  readonly room: DiskWriteBudget;
  readonly #tx: Transaction;
  readonly #entries = new Map<number, QueueEntry>();
  readonly #updated = new Map<number, TaskHead>();
  readonly #requests: RequestRecord[] = [];
  #added: NewTask[] = [];
  /** The tasks that were accepted and not stored. Only their names are recorded. */
  #discarded: NewTask[] = [];
  #removed: number[] = [];
  #endedNames: (TaskRef & { endedAt: number })[] = [];
  #nextTaskId = 0;
  #hasRemovedDueTask = false;

  constructor(tx: Transaction, store: Store) {
    this.#tx = tx;
    this.room = new DiskWriteBudget(store);
  }

  /** True if a task has been removed that a search for due tasks, or for expired leases, could have found. */
  get hasRemovedDueTask(): boolean {
    return this.#hasRemovedDueTask;
  }

  /** Returns the ledger of a fair queue's tags, or `undefined` for any other queue. */
  tagsOf(queue: Queue): TagLedger | undefined {
    return queue.settings.flowControl?.fair ? this.#entryOf(queue).tags : undefined;
  }

  /** Returns how many of a queue's tasks are under lease, with the changes that have been recorded here. */
  leasedIn(queue: CountedQueue): number {
    return queue.counts.leased + (this.#entries.get(queue.id)?.by.leased ?? 0);
  }

  add(queue: Queue, task: Task): void {
    this.#added.push({ queue, task });
    this.#nextTaskId = Math.max(this.#nextTaskId, task.id + 1);
    const entry = this.#count(queue, task, +1);
    entry.enqueued++;
    entry.priorities = withPriority(entry.priorities, task.priority);
    entry.tags?.record({ kind: "change", before: undefined, after: task });
  }

  /** Records a duplicate that is not stored. Its name is used up, as if the task had ended at once. */
  discard(queue: Queue, task: Task): void {
    this.#entryOf(queue);
    this.#nextTaskId = Math.max(this.#nextTaskId, task.id + 1);
    if (!isGeneratedName(task.name)) this.#discarded.push({ queue, task });
  }

  /** Records that a request with an id has been carried out. */
  remember(request: RequestRecord): void {
    this.#requests.push(request);
  }

  update(queue: Queue, before: TaskHead, after: TaskHead): void {
    this.#update(queue, before, after).tags?.record({ kind: "change", before, after });
  }

  /** Records the lease of a task that was next in its queue. On a fair queue it uses its tag's turn and a token. */
  lease(queue: Queue, before: TaskHead, after: TaskHead): void {
    this.#update(queue, before, after).tags?.record({ kind: "turn", before, after });
  }

  #update(queue: Queue, before: TaskHead, after: TaskHead): QueueEntry {
    this.#updated.set(after.id, after);
    this.room.take(after);
    this.#count(queue, before, -1);
    const entry = this.#count(queue, after, +1);
    // A task's history gains an attempt exactly when an attempt fails, whichever operation ended it.
    if (after.history !== null && after.history.last !== before.history?.last) entry.by.errors++;
    if (after.stage === "failed" && before.stage !== "failed") this.#failed.push([queue.name, after]);
    return entry;
  }

  /** Records an update that was caused by the expiry of the task's lease. */
  expire(queue: Queue, before: TaskHead, after: TaskHead): void {
    this.update(queue, before, after);
    this.#entryOf(queue).expired++;
    if (isRunningAlone(before, queue)) this.#expiredAlone.push([queue.name, after]);
  }

  /** Removes a task. If the client chose the task's name, the name gets a tombstone that starts at `endedAt`. */
  remove(queue: Queue, task: TaskHead, endedAt: number = this.#tx.now): void {
    const { by } = this.#remove(queue, task, endedAt);
    if (task.stage !== "failed") by.done++;
  }

  /** Removes a task whose place a duplicate takes. It does not count as done. */
  removeReplaced(queue: Queue, task: TaskHead): void {
    this.#remove(queue, task, this.#tx.now);
  }

  #remove(queue: Queue, task: TaskHead, endedAt: number): QueueEntry {
    this.#updated.delete(task.id);
    this.#removed.push(task.id);
    this.#hasRemovedDueTask ||= task.due <= this.#tx.now;
    if (!isGeneratedName(task.name)) this.#endedNames.push({ queue, name: task.name, endedAt });
    const entry = this.#count(queue, task, -1);
    entry.tags?.record({ kind: "change", before: task, after: undefined });
    return entry;
  }

  /** Writes the rows changed so far, so that the transaction's next read sees them. */
  async flush(): Promise<void> {
    await this.#takeNames(await this.#writeTasks());
  }

  /** Writes all that `flush` does except for the names of the added tasks, and returns those tasks. */
  async #writeTasks(): Promise<readonly NewTask[]> {
    const { tasks, names } = this.#tx;
    for (const { tags } of this.#entries.values()) if (tags) this.#changeEtas(await tags.beforeTasksAreWritten());
    const added = this.#added;
    // Removals go first, because an added task may take the dedup key of a removed one.
    if (this.#removed.length > 0) await tasks.delete(this.#removed);
    if (added.length > 0) await tasks.insert(added);
    if (this.#updated.size > 0) await tasks.update([...this.#updated.values()]);
    if (this.#endedNames.length > 0) await names.end(this.#endedNames);
    this.#added = [];
    this.#updated.clear();
    this.#removed = [];
    this.#endedNames = [];
    for (const entry of this.#entries.values()) {
      const { queue, priorities, tags } = entry;
      if (tags) entry.wakeAt = Math.min(entry.wakeAt, await tags.afterTasksAreWritten({ ...queue, priorities }));
    }
    return added;
  }

  #changeEtas(etas: ReadonlyMap<number, number>): void {
    if (etas.size === 0) return;
    const moved = <Moved extends TaskHead>(task: Moved): Moved => {
      const eta = etas.get(task.id);
      return eta === undefined ? task : { ...task, eta, due: eta };
    };
    this.#added = this.#added.map(({ queue, task }) => ({ queue, task: moved(task) }));
    for (const [id, task] of this.#updated) this.#updated.set(id, moved(task));
  }

  async #takeNames(added: readonly NewTask[]): Promise<void> {
    const { names } = this.#tx;
    const discarded = this.#discarded.splice(0);
    const named = [...added.filter(({ task }) => !isGeneratedName(task.name)), ...discarded];
    if (named.length > 0) await names.take(named);
    if (discarded.length > 0) {
      await names.end(discarded.map(({ queue, task }) => ({ queue, name: task.name, endedAt: this.#tx.now })));
    }
  }

  /**
   * Writes the remaining changes, then the totals, and adds the wakeups. The totals come last because every transaction
   * needs their rows, so those rows should be locked for as short a time as possible.
   */
  async close(): Promise<void> {
    if (this.#entries.size === 0 && this.#requests.length === 0) return;
    const added = await this.#writeTasks();
    const tx = this.#tx;
    const entries = [...this.#entries.values()];
    for (const { queue, priorities, tags } of entries) {
      if (priorities !== queue.priorities) await tx.queues.addPriorities(queue, priorities);
      if (tags) await tags.close();
    }
    const usedBytes = entries.reduce((sum, { by }) => sum + by.bytes, 0);
    const failedBytes = entries.reduce((sum, { by }) => sum + by.failedBytes, 0);
    if (usedBytes !== 0 || failedBytes !== 0 || this.#nextTaskId !== 0) {
      await tx.account.add({ usedBytes, failedBytes, nextTaskId: this.#nextTaskId });
    }
    // A transaction that has locked the whole account may want the same names, so they are taken after the account.
    await this.#takeNames(added);
    if (this.#requests.length > 0) await tx.requests.add(this.#requests);
    const changed = entries.filter(({ by }) => Object.values(by).some((change) => change !== 0));
    if (changed.length > 0) await tx.queues.count(changed);
    for (const { queue, by, wakeAt } of entries) {
      const { mode, flowControl } = queue.settings;
      const hasFreedSlot = by.leased < 0 && typeof flowControl?.maxLeasedTasks === "number";
      if (hasFreedSlot || wakeAt !== Infinity) {
        tx.addWakeup({ queue: queue.name, mode, inMs: hasFreedSlot ? 0 : wakeAt - tx.now });
      }
    }
  }

  /** Adds this ledger's changes to the metrics and the log. Call it only after the transaction has committed. */
  reportTo({ metrics, failureLog }: LedgerContext): void {
    for (const { queue, by, enqueued, expired } of this.#entries.values()) {
      metrics.countTasks(queue.name, { enqueued, completed: by.done, expired, failedAttempts: by.errors });
    }
    for (const [queue, task] of this.#expiredAlone) failureLog.expiredAlone(queue, task);
    for (const [queue, task] of this.#failed) failureLog.taskFailed(queue, task);
  }

  #entryOf(queue: Queue): QueueEntry {
    let entry = this.#entries.get(queue.id);
    if (entry === undefined) {
      const { priorities, settings } = queue;
      const tags = settings.flowControl?.fair ? new TagLedger(this.#tx, queue, settings.flowControl) : undefined;
      entry = { queue, by: { ...NO_COUNTS }, enqueued: 0, expired: 0, wakeAt: Infinity, priorities, tags };
      this.#entries.set(queue.id, entry);
    }
    return entry;
  }

  #count(queue: Queue, task: TaskHead, sign: 1 | -1): QueueEntry {
    const entry = this.#entryOf(queue);
    const { by } = entry;
    if (task.stage === "failed") {
      by.failed += sign;
      by.failedBytes += sign * task.size;
    } else {
      by.tasks += sign;
      by.bytes += sign * task.size;
      if (task.history !== null) by.retrying += sign;
    }
    if (task.stage === "leased") by.leased += sign;
    // On a fair queue, the tags say when a task may go.
    if (task.stage === "waiting" && sign > 0 && !entry.tags) entry.wakeAt = Math.min(entry.wakeAt, task.due);
    return entry;
  }
}

/** The parts of the engine's context that `changeTasks` needs. */
export interface LedgerContext {
  readonly store: Store;
  readonly metrics: Metrics;
  readonly failureLog: FailureLog;
}

/** Runs `work` in a write transaction with a new ledger, and tells the metrics and the log after the commit. */
export async function changeTasks<T>(
  context: LedgerContext,
  work: (tx: Transaction, ledger: Ledger) => Promise<T>,
  options?: TransactionOptions,
): Promise<T> {
  const committed = await context.store.write(async (tx) => {
    const ledger = new Ledger(tx, context.store);
    const result = await work(tx, ledger);
    await ledger.close();
    return { ledger, result };
  }, options);
  committed.ledger.reportTo(context);
  return committed.result;
}
