import { SetupError } from "../core/errors.js";
import type {
  BackoffSummary,
  CountedQueue,
  Generation,
  Queue,
  QueueCounts,
  QueueMode,
  TagRotation,
} from "../core/queues/queue.js";
import type { Bucket } from "../core/queues/token-bucket.js";
import type { Clock } from "../core/runtime/clock.js";
import type { BackoffTable } from "./backoff-table.js";
import type { FinishedTable } from "./finished-table.js";
import type { RequestRecord } from "./rows.js";
import type { ScheduleTable } from "./schedule-table.js";
import type { TagTable } from "./tag-table.js";
import type { NewTask, TaskRef, TaskTable } from "./task-table.js";
import type { MemberTable, WorkflowTable } from "./workflow-tables.js";

/**
 * A store keeps the data and knows none of the queue rules. The engine builds each operation from the methods of the
 * tables, most of which work on a batch of rows.
 *
 * Where transactions run concurrently, they take locks in this order: `AccountTable.lock`, workflows, schedules, queues,
 * the rows of queues with flow control or a quota, the rows of other queues, dedup keys, tasks, finished tasks, the
 * account's totals, new task names, request ids, the queues' counts, and last the totals of workflows and of schedules.
 * Several rows of queues, or of tasks, are locked in the order of their ids.
 */
export interface Store {
  /**
   * Runs `work` atomically, and resolves once its changes are synced to disk. If it throws, nothing is changed. `work`
   * may run more than once, so it must await only calls on `tx` and have no other side effects.
   */
  write<T>(work: (tx: Transaction) => Promise<T>, options?: TransactionOptions): Promise<T>;
  /** Runs `work`, which must not change or lock anything. `work` sees every write that has already resolved. */
  read<T>(work: (tx: Transaction) => Promise<T>, options?: TransactionOptions): Promise<T>;
  /**
   * Calls `listener` with the wakeups of committed transactions, whichever server ran them. Several wakeups may be
   * merged into one, and a wakeup may arrive when there is no work.
   */
  onWakeup(listener: (wakeup: Wakeup) => void): void;
  /** Calls `listener` with the notices of committed transactions. Only a store that `isShared` may lose some. */
  onNotice(listener: (notice: Notice) => void): void;
  /** Whether other servers may use the store too. */
  readonly isShared: boolean;
  /** Calls `listener` with the cause when the database becomes unavailable, and with `undefined` when it is back. */
  onOutage(listener: (cause: string | undefined) => void): void;
  /** Returns a message if the disk is too full to add tasks of this total size, or `undefined` if they fit. */
  diskShortage(taskBytes: number): string | undefined;
  /** Frees some of the space that deleted rows have left behind. Resolves to true if there is more to free. */
  compact(): Promise<boolean>;
  /**
   * Streams a consistent copy of the store as a file. The copy includes every write that has already resolved. Other
   * work continues during the backup.
   */
  backup(signal: AbortSignal): AsyncIterable<BackupPiece>;
  close(): Promise<void>;
}

export interface TransactionOptions {
  /**
   * Promises that the work will not use `tx.now`, or write anything, until it has awaited a read other than
   * `QueueTable.lockShared`. A database server can then be sent those reads together with the start of the transaction, which
   * saves a round trip.
   */
  readonly startsWithRead?: boolean;
}

export const STARTS_WITH_READ: TransactionOptions = { startsWithRead: true };

/** The location of a store that keeps nothing. */
export const IN_MEMORY = ":memory:";

export interface StoreOptions {
  readonly clock: Clock;
  readonly diskReserveBytes: number;
}

export interface BackupPiece {
  readonly data: Uint8Array;
  /** The size of all the pieces together. */
  readonly totalBytes: number;
}

/** A signal that a queue may have a task to lease or push, `inMs` milliseconds from now. */
export interface Wakeup {
  readonly queue: string;
  readonly mode: QueueMode;
  readonly inMs: number;
}

/** A signal to those who wait for kept tasks, that some of a queue's tasks have ended or have made progress. */
export interface Notice {
  readonly queue: string;
  /** The names of the tasks. If this is absent, any of the queue's tasks may have changed. */
  readonly names?: readonly string[];
}

/** A transaction runs its operations in the order of the calls. A failed write may be reported only at the commit. */
export interface Transaction {
  /** The store's time. It stands still, except that it catches up after a slow read, such as a wait for a lock. */
  readonly now: number;
  readonly account: AccountTable;
  readonly queues: QueueTable;
  readonly tasks: TaskTable;
  readonly finished: FinishedTable;
  readonly tags: TagTable;
  readonly backoffs: BackoffTable;
  readonly names: NameTable;
  readonly requests: RequestTable;
  readonly workflows: WorkflowTable;
  readonly members: MemberTable;
  readonly schedules: ScheduleTable;
  /** Adds a wakeup, which is delivered to the listeners only if the transaction commits. */
  addWakeup(wakeup: Wakeup): void;
  /** Does the same for a notice. */
  addNotice(notice: Notice): void;
}

/** The totals that all queues share. */
export interface Account {
  readonly limitBytes: number;
  readonly usedBytes: number;
  readonly failedBytes: number;
  readonly nextTaskId: number;
}

/** The transaction must change the queues' counts by the same amounts, apart from `reservedBytes`. */
export interface AccountChange {
  readonly usedBytes: number;
  readonly failedBytes: number;
  /** The part of `usedBytes` that is room set aside, which no queue counts. */
  readonly reservedBytes?: number;
  /** The id after the last that the transaction has used, or 0 if it has added no task. */
  readonly nextTaskId: number;
}

export interface AccountTable {
  get(): Promise<Account>;
  /**
   * Reads the account for a transaction that adds to `usedBytes`, and sets aside `idCount` task ids for it, starting at
   * the result's `nextTaskId`. Other transactions may use up the room meanwhile. If what this one adds then passes the
   * limit, it runs again.
   */
  reserve(idCount: number): Promise<Account>;
  /**
   * Waits until no other transaction holds this lock. It orders rare changes, and delays no enqueue, lease or delete.
   */
  lock(): Promise<void>;
  add(change: AccountChange): Promise<void>;
  setLimit(limitBytes: number): Promise<void>;
  signingKey(): Promise<SigningKey | undefined>;
  /** An account has at most one key. A transaction must lock the account before it adds the key. */
  addSigningKey(key: SigningKey): Promise<void>;
}

export type QueueDefinition = Pick<Queue, "name" | "settings" | "origin" | "paused" | "deletedAt" | "purgedAt">;

export interface CountChange {
  readonly queue: Generation;
  readonly by: QueueCounts;
}

export interface QueueActivity {
  readonly oldestEta: number | null;
  readonly doneLastMinute: number;
  readonly doneLastHour: number;
  readonly errorsLastMinute: number;
}

/** The queues. Every method that reads them also returns queues that are marked as deleted. */
export interface QueueTable {
  /** Returns the queues in `names` that exist, in any order. It locks nothing. */
  get(names: readonly string[]): Promise<CountedQueue[]>;
  /**
   * Does the same for a transaction that changes the queues' tasks. Any number of transactions may use a queue at once,
   * and it cannot be redefined or purged until they end. The result may come from a cache, without waiting for the
   * database. If it proves to be out of date, the transaction runs again.
   *
   * A queue with flow control or a quota is used by one transaction at a time, because its limits depend on all of its
   * tasks.
   */
  lockShared(names: readonly string[]): Promise<Queue[]>;
  /** Does the same as `lockShared`, but leaves out those of such queues that another transaction is using. */
  tryLockShared(names: readonly string[]): Promise<Queue[]>;
  /** Uses a queue and locks its row, as a transaction must that leases for the dispatcher or adds a priority. */
  lockForDispatch(name: string): Promise<CountedQueue | undefined>;
  /** Waits until no other transaction uses the queues, and keeps others out. The counts are then exact. */
  lock(names: readonly string[]): Promise<CountedQueue[]>;
  /** Returns all queues, in the byte order of their names. */
  all(): Promise<CountedQueue[]>;
  /** Creates each queue, or changes the definition of one that the transaction has locked. Tasks are not affected. */
  put(definitions: readonly QueueDefinition[]): Promise<void>;
  /** Adds to the counts of queues that the transaction uses. */
  count(changes: readonly CountChange[]): Promise<void>;
  setBucket(queue: Generation, bucket: Bucket): Promise<void>;
  setBackoffs(queue: Generation, summary: BackoffSummary | null): Promise<void>;
  /** Adds to the queue's `priorities`. A transaction must do so for every task that it inserts with a new priority. */
  addPriorities(queue: Generation, priorities: readonly number[]): Promise<void>;
  setTagRotation(queue: Generation, line: TagRotation): Promise<void>;
  /** Returns the names of the queues whose tag rotation has pending work, or has a time at or after `from`. */
  withTagBackfill(from: number): Promise<string[]>;
  /**
   * Starts a new, empty generation of the queue, and a new epoch of its tags, and deletes its backoffs.
   * `TaskTable.reclaim` deletes the old generation's rows later.
   */
  purge(queue: Generation): Promise<void>;
  /** Returns the activity of each queue, in the order of `queues`. */
  activity(queues: readonly CountedQueue[]): Promise<QueueActivity[]>;
  /** Returns the names of the queues that have an expired lease. If `onlyQueue` is given, no other is looked at. */
  withExpiredLeases(onlyQueue?: string): Promise<string[]>;
  /** Deletes up to `limit` of the records that are too old for `activity` to need, and returns how many. */
  forgetActivity(limit: number): Promise<number>;
  /** Removes the queues that were marked as deleted at or before `deletedBy`, once their tasks have been reclaimed. */
  forget(deletedBy: number): Promise<void>;
}

/** The record of a task name that a caller chose. After its task is gone, the record remains as a tombstone. */
export interface NameUse {
  /** When the name's task ended, or `null` while the task is still stored. */
  readonly endedAt: number | null;
}

export interface NameTable {
  /**
   * Returns one result for each ref, in order, looking in every generation of the ref's queue. The name of a purged
   * task counts as ended at the time of the purge.
   */
  find(refs: readonly TaskRef[]): Promise<(NameUse | undefined)[]>;
  /**
   * Records each task's name as in use, replacing any tombstone of that name. If another transaction has taken a name
   * since `find` was asked about it, this transaction runs again.
   */
  take(tasks: readonly NewTask[]): Promise<void>;
  end(names: readonly (TaskRef & { readonly endedAt: number })[]): Promise<void>;
  /** Deletes up to `limit` tombstones that ended at or before `endedBy`, and returns how many it deleted. */
  forget(endedBy: number, limit: number): Promise<number>;
}

export interface RequestTable {
  /** Returns the records that exist, in any order. */
  find(keys: readonly string[]): Promise<RequestRecord[]>;
  /** If another transaction has added one of the keys since `find` was asked about it, this transaction runs again. */
  add(records: readonly RequestRecord[]): Promise<void>;
  /** Deletes up to `limit` records that were made before `madeBefore`. Resolves to true if there may be more. */
  forget(madeBefore: number, limit: number): Promise<boolean>;
}

export interface SigningKey {
  readonly id: string;
  /**
   * The HTTP URL of the server that created the key. It is stored so that the default issuer is the same on every
   * server and after every restart.
   */
  readonly issuer: string;
  /** The private key, as PKCS #8 in PEM. */
  readonly privateKey: string;
}

/**
 * Throws if the store's format is newer than the `known` one, which means that a later release has written the store.
 */
export function checkFormat(store: string, found: number, known: number): void {
  if (found > known) {
    throw new SetupError(
      `the store ${store} has format ${found}, newer than this Leasehold's ${known}: upgrade Leasehold`,
    );
  }
}

export function unfinishedCopy(store: string): SetupError {
  return new SetupError(`the store ${store} is the target of a copy that did not finish: run leasehold copy again`);
}
