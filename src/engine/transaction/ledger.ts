import type { Policy } from "../../core/limits.js";
import { bucketRate, withPriority } from "../../core/queues/flow-control.js";
import { type CountedQueue, NO_COUNTS, type Queue, type QueueCounts } from "../../core/queues/queue.js";
import { refill } from "../../core/queues/token-bucket.js";
import { type FinishedStage, isKept, NO_RESULT, type TaskResult } from "../../core/tasks/ending.js";
import { isGivenBack, isRunningAlone } from "../../core/tasks/lease.js";
import { type EndStage, isLive, type Task, type TaskHead } from "../../core/tasks/task.js";
import { isGeneratedName } from "../../core/tasks/task-name.js";
import type { MemberState } from "../../core/workflows/member.js";
import type { RequestRecord } from "../../store/rows.js";
import type { Store, Transaction } from "../../store/store.js";
import type { NewTask } from "../../store/task-table.js";
import type { MemberChange, WorkflowEvent } from "../../store/workflow-tables.js";
import type { Refusal } from "../metrics.js";
import type { TaskKey } from "./lookup.js";
import { type EventListeners, QueueEvents } from "./queue-events.js";
import { DiskWriteBudget, FinishedRoom } from "./room.js";
import { TagLedger } from "./tag-ledger.js";
import { TaskWrites } from "./task-writes.js";

type MutableCounts = { -readonly [Count in keyof QueueCounts]: number };

interface QueueEntry {
  readonly queue: Queue;
  readonly by: MutableCounts;
  readonly events: QueueEvents;
  /** The names of the kept tasks that have ended or made progress, which someone may be waiting for. */
  readonly noticed: string[];
  /** When the queue may next have a task to send, because of these changes. */
  wakeAt: number;
  /** How many leases have been released as unused. */
  givenBack: number;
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
  /** Work that updates many tasks asks this how many it may. */
  readonly room: DiskWriteBudget;
  readonly #finishedRoom: FinishedRoom;
  readonly #tx: Transaction;
  readonly #entries = new Map<number, QueueEntry>();
  readonly #writes: TaskWrites;
  readonly #requests: RequestRecord[] = [];
  /** The changes to the tasks of workflows, by the workflows' ids. */
  readonly #memberChanges = new Map<number, MemberChange[]>();
  readonly #refusals: Refusal[] = [];
  #nextTaskId = 0;
  #reservedBytes = 0;
  #hasRemovedDueTask = false;
  #hasKeptTask = false;
  #closed: Promise<void> | undefined;

  /** `isDiskFull` says that an earlier run of the transaction has failed for lack of room. */
  constructor(tx: Transaction, context: LedgerContext, isDiskFull: boolean) {
    this.#tx = tx;
    this.#writes = new TaskWrites(tx);
    this.room = new DiskWriteBudget(context.store);
    this.#finishedRoom = new FinishedRoom(context, this.room, isDiskFull);
  }

  get hasKeptTask(): boolean {
    return this.#hasKeptTask;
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
    this.#writes.added.push({ queue, task });
    this.useId(task.id);
    const entry = this.#count(queue, task, +1);
    entry.events.enqueued++;
    entry.priorities = withPriority(entry.priorities, task.priority);
    entry.tags?.record({ kind: "change", before: undefined, after: task });
  }

  /** Records that one of the ids which the transaction has set aside is in use. */
  useId(id: number): void {
    this.#nextTaskId = Math.max(this.#nextTaskId, id + 1);
  }

  /** Takes room under the total storage limit that no task has yet, or gives it back if `bytes` is negative. */
  reserve(bytes: number): void {
    this.#reservedBytes += bytes;
  }

  /** Records a duplicate that is not stored. Its name is used up, as if the task had ended at once. */
  discard(queue: Queue, task: Task): void {
    this.#entryOf(queue);
    this.useId(task.id);
    if (!isGeneratedName(task.name)) this.#writes.discarded.push({ queue, task });
  }

  /** Records a task that a later one of the same transaction replaces. It is cancelled without ever having been live. */
  supersede(queue: Queue, task: Task): void {
    this.discard(queue, task);
    const cancelled: Task = { ...task, stage: "cancelled", due: this.#tx.now };
    const entry = this.#entryOf(queue);
    entry.events.enqueued++;
    if (this.#end(entry, cancelled, NO_RESULT)) this.#writes.superseded.push({ queue, task: cancelled });
  }

  /** Records that a limit has refused a task. */
  noteRefusal(refusal: Refusal): void {
    this.#refusals.push(refusal);
  }

  /** Records that a request with an id has been carried out. */
  remember(request: RequestRecord): void {
    this.#requests.push(request);
  }

  /**
   * A task that is given back unused returns its tokens and its tag's turn. Otherwise a busy worker of several queues,
   * which gives back whatever arrives from an idle one, could use them all up without ever running a task.
   */
  update(queue: Queue, before: TaskHead, after: TaskHead): void {
    const entry = this.#update(queue, before, after);
    const isUnused = isGivenBack(before, after);
    if (isUnused) entry.givenBack++;
    entry.tags?.record({ kind: isUnused ? "unused" : "change", before, after });
  }

  /** Records the lease of a task that was next in its queue. On a fair queue it uses its tag's turn and a token. */
  lease(queue: Queue, before: TaskHead, after: TaskHead): void {
    this.#update(queue, before, after).tags?.record({ kind: "turn", before, after });
  }

  #update(queue: Queue, before: TaskHead, after: TaskHead): QueueEntry {
    this.#writes.updated.set(after.id, after);
    this.room.take(after);
    this.#count(queue, before, -1);
    const entry = this.#count(queue, after, +1);
    // A task's history gains an attempt exactly when an attempt fails, whichever operation ended it.
    if (after.history !== null && after.history.last !== before.history?.last) entry.by.errors++;
    if (isLive(before) && !isLive(after)) this.#end(entry, after, NO_RESULT);
    else if (!isLive(before)) this.#tellWorkflow(after, "released");
    else if (before.stage === "blocked") entry.priorities = withPriority(entry.priorities, after.priority);
    else if (after.progress !== before.progress && isKept(after, queue)) entry.noticed.push(after.name);
    if (after.stage === "leased" && before.stage === "waiting" && after.token !== before.token) {
      // A task whose lease has ended keeps its ETA, but has been due again only since then.
      entry.events.waitedMs.push(this.#tx.now - Math.max(before.eta, before.history?.last.ended ?? 0));
    }
    return entry;
  }

  /** Records an update that was caused by the expiry of the task's lease. */
  expire(queue: Queue, before: TaskHead, after: TaskHead): void {
    this.update(queue, before, after);
    const { events } = this.#entryOf(queue);
    events.expired++;
    if (isRunningAlone(before, queue)) events.expiredAlone.push(after);
  }

  /** Completes or cancels a task. It is moved to the finished tasks if it is to be kept, and is otherwise deleted. */
  finish(queue: Queue, task: TaskHead, stage: FinishedStage, result: TaskResult = NO_RESULT): void {
    const entry = this.#takeOut(queue, task, this.#tx.now);
    // A push task's attempt is counted when its request ends.
    const attempts = task.attempts + Number(stage === "completed" && queue.settings.mode === "push");
    if (!this.#end(entry, { ...task, stage, due: this.#tx.now, attempts }, result)) this.#writes.removed.push(task.id);
  }

  /** Removes a task at a caller's wish. A workflow must keep a record of a failed task, so that one is cancelled too. */
  remove(queue: Queue, task: TaskHead): void {
    if (isLive(task) || task.extras?.workflow !== undefined) this.finish(queue, task, "cancelled");
    else this.drop(queue, task);
  }

  /** Deletes a failed task or a cron job, which leaves no record. A chosen name's tombstone starts at `endedAt`. */
  drop(queue: Queue, task: TaskHead, endedAt: number = this.#tx.now): void {
    this.#takeOut(queue, task, endedAt);
    this.#writes.removed.push(task.id);
  }

  /** Deletes finished tasks of these queues, and returns those that no other transaction had deleted. */
  async dropFinished(queues: readonly Queue[], tasks: readonly { readonly id: number }[]): Promise<TaskKey[]> {
    const byId = new Map(queues.map((queue) => [queue.id, queue]));
    const deleted = await this.#tx.finished.delete(tasks.map(({ id }) => id));
    return deleted.flatMap(({ queueId, generation, name, keptSize }) => {
      const queue = byId.get(queueId);
      // A queue counts neither the tasks that a purge has left behind, nor those of workflows.
      if (queue?.generation === generation) this.#entryOf(queue).by.finishedBytes -= keptSize;
      return queue ? { queue: queue.name, name } : [];
    });
  }

  /** Returns the events so far, which are then not stored. It is for a transaction that has locked their workflows. */
  takeWorkflowEvents(): WorkflowEvent[] {
    const events = this.#workflowEvents();
    this.#memberChanges.clear();
    return events;
  }

  #workflowEvents(): WorkflowEvent[] {
    return [...this.#memberChanges].map(([workflowId, changes]) => ({ workflowId, changes }));
  }

  #tellWorkflow({ id, extras }: TaskHead, state: MemberState, keptSize = 0): void {
    const workflowId = extras?.workflow?.id;
    if (workflowId === undefined) return;
    const change: MemberChange = [id, state, keptSize];
    if (this.#memberChanges.get(workflowId)?.push(change) === undefined) this.#memberChanges.set(workflowId, [change]);
  }

  /**
   * Every task that ends passes through here, in the stage in which it has ended. Returns
   * true if it will be moved to the finished tasks. A failed task stays where it is, because it may be retried.
   */
  #end({ queue, by, events, noticed }: QueueEntry, task: TaskHead, result: TaskResult): boolean {
    if (task.stage === "failed") events.failed.push(task);
    if (task.stage === "cancelled") events.cancelled++;
    if (task.stage === "completed") {
      by.done++;
      if (task.startedAt !== null) events.ranMs.push(task.due - task.startedAt);
    }
    if (!isKept(task, queue)) return false;
    noticed.push(task.name);
    const kept = task.stage === "failed" ? undefined : this.#finishedRoom.fit(task, queue, result);
    this.#tellWorkflow(task, task.stage as EndStage, kept?.keptSize);
    if (kept === undefined) return false;
    this.#writes.kept.push(kept);
    this.#hasKeptTask = true;
    if (task.extras?.workflow === undefined) by.finishedBytes += kept.keptSize;
    return true;
  }

  #takeOut(queue: Queue, task: TaskHead, endedAt: number): QueueEntry {
    this.#writes.takeOut(queue, task, endedAt);
    this.#hasRemovedDueTask ||= task.due <= this.#tx.now;
    const entry = this.#count(queue, task, -1);
    entry.tags?.record({ kind: "change", before: task, after: undefined });
    return entry;
  }

  /** Writes the rows changed so far, so that the transaction's next read sees them. */
  async flush(): Promise<void> {
    await this.#writes.takeNames(await this.#writeTasks());
  }

  /** Writes all that `flush` does except for the names of the added tasks, and returns those tasks. */
  async #writeTasks(): Promise<readonly NewTask[]> {
    for (const { tags } of this.#entries.values())
      if (tags) this.#writes.changeEtas(await tags.beforeTasksAreWritten());
    const added = await this.#writes.write();
    for (const entry of this.#entries.values()) {
      const { queue, priorities, tags } = entry;
      if (tags) entry.wakeAt = Math.min(entry.wakeAt, await tags.afterTasksAreWritten({ ...queue, priorities }));
    }
    return added;
  }

  /**
   * Writes the remaining changes, then the totals, and adds the wakeups. The totals come last because every transaction
   * needs their rows, so those rows should be locked for as short a time as possible.
   */
  close(): Promise<void> {
    this.#closed ??= this.#close();
    return this.#closed;
  }

  async #close(): Promise<void> {
    if (this.#entries.size + this.#requests.length + this.#nextTaskId === 0 && this.#reservedBytes === 0) return;
    const added = await this.#writeTasks();
    const tx = this.#tx;
    const entries = [...this.#entries.values()];
    for (const { queue, priorities, tags } of entries) {
      if (priorities !== queue.priorities) await tx.queues.addPriorities(queue, priorities);
      if (tags) await tags.close();
    }
    for (const entry of entries) if (entry.givenBack > 0) await this.#returnTokens(entry);
    const reservedBytes = this.#reservedBytes;
    const usedBytes = entries.reduce((sum, { by }) => sum + by.bytes, reservedBytes);
    const failedBytes = entries.reduce((sum, { by }) => sum + by.failedBytes, 0);
    if (usedBytes !== 0 || failedBytes !== 0 || reservedBytes !== 0 || this.#nextTaskId !== 0) {
      await tx.account.add({ usedBytes, failedBytes, reservedBytes, nextTaskId: this.#nextTaskId });
    }
    // A transaction that has locked the whole account may want the same names, so they are taken after the account.
    await this.#writes.takeNames(added);
    if (this.#requests.length > 0) await tx.requests.add(this.#requests);
    if (this.#memberChanges.size > 0) await tx.workflows.addEvents(this.#workflowEvents());
    const changed = entries.filter(({ by }) => Object.values(by).some((change) => change !== 0));
    if (changed.length > 0) await tx.queues.count(changed);
    for (const { queue, by, wakeAt, noticed } of entries) {
      if (noticed.length > 0) tx.addNotice({ queue: queue.name, names: noticed });
      const { mode, flowControl } = queue.settings;
      const hasFreedSlot = by.leased < 0 && typeof flowControl?.maxLeasedTasks === "number";
      if (hasFreedSlot || wakeAt !== Infinity) {
        tx.addWakeup({ queue: queue.name, mode, inMs: hasFreedSlot ? 0 : wakeAt - tx.now });
      }
    }
  }

  async #returnTokens(entry: QueueEntry): Promise<void> {
    const { queues, now } = this.#tx;
    const perSecond = entry.queue.settings.flowControl?.leaseRatePerSecond;
    if (!perSecond) return;
    const [{ bucket }] = (await queues.get([entry.queue.name])) as [CountedQueue];
    const rate = bucketRate(perSecond);
    const { tokens, at } = refill(bucket, rate, now, false);
    await queues.setBucket(entry.queue, { tokens: Math.min(tokens + entry.givenBack, rate.bucketSize), at });
    entry.wakeAt = Math.min(entry.wakeAt, now);
  }

  /** Adds this ledger's changes to the metrics and the log. Call it only after the transaction has committed. */
  reportTo(listeners: LedgerContext): void {
    if (this.#memberChanges.size > 0) listeners.workflows.wake();
    for (const { queue, by, events } of this.#entries.values()) events.reportTo(listeners, queue.name, by);
    this.reportRefusalsTo(listeners);
  }

  /** Does the same for the refusals alone, which also stand if one of them has made the transaction fail. */
  reportRefusalsTo({ metrics, failureLog }: EventListeners): void {
    for (const refusal of this.#refusals) {
      const { refused } = metrics.of(refusal.queue);
      refused[refusal.limit] = (refused[refusal.limit] ?? 0) + 1;
      failureLog.taskRefused(refusal);
    }
  }

  #entryOf(queue: Queue): QueueEntry {
    let entry = this.#entries.get(queue.id);
    if (entry === undefined) {
      const { priorities, settings } = queue;
      const tags = settings.flowControl?.fair ? new TagLedger(this.#tx, queue, settings.flowControl) : undefined;
      entry = {
        queue,
        by: { ...NO_COUNTS },
        events: new QueueEvents(),
        noticed: [],
        wakeAt: Infinity,
        givenBack: 0,
        priorities,
        tags,
      };
      this.#entries.set(queue.id, entry);
    }
    return entry;
  }

  #count(queue: Queue, task: TaskHead, sign: 1 | -1): QueueEntry {
    const entry = this.#entryOf(queue);
    const { by } = entry;
    entry.events.hasTasks = true;
    if (isLive(task)) {
      by.tasks += sign;
      by.bytes += sign * task.size;
      if (task.history !== null) by.retrying += sign;
    } else {
      by.failed += sign;
      if (task.extras?.workflow === undefined) by.failedBytes += sign * task.size;
    }
    if (task.stage === "leased") by.leased += sign;
    if (task.stage === "blocked") by.blocked += sign;
    // On a fair queue, the tags say when a task may go.
    if (task.stage === "waiting" && sign > 0 && !entry.tags) entry.wakeAt = Math.min(entry.wakeAt, task.due);
    return entry;
  }
}

/** The parts of the engine's context that a ledger needs. */
export interface LedgerContext extends EventListeners {
  readonly store: Store;
  readonly policy: Policy;
  readonly workflows: WorkflowWatcher;
}

/** What a ledger needs of the part of the server that moves workflows on. */
export interface WorkflowWatcher {
  /** The name of a limit that the ended tasks of unsettled workflows pass by themselves, as last seen. */
  readonly passedLimit: string | undefined;
  /** Says that a committed transaction has recorded an event. */
  wake(): void;
}
