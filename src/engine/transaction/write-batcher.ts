import { type Result, succeeded } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import { STARTS_WITH_READ, type Transaction } from "../../store/store.js";
import { changeTasks } from "./change-tasks.js";
import type { Ledger, LedgerContext } from "./ledger.js";

/** The writes that one call asks for. */
export interface WriteCall<Item = unknown> {
  readonly items: readonly Item[];
  /** Whether the call needs a transaction to itself, as an all-or-nothing enqueue does. */
  readonly isExclusive?: boolean;
}

/**
 * Does the work of one transaction, and returns one result for each call, in the same order. It records its changes in
 * `ledger`, which keeps the queues' counts in step with the tasks. It must start with a read, as `TransactionOptions`
 * describes.
 */
type BatchHandler<Call, T> = (tx: Transaction, ledger: Ledger, calls: readonly Call[]) => Promise<Result<T>[]>;

/** A call, and the functions that settle its promise. */
interface Submission<Call, T> {
  readonly call: Call;
  resolve(result: T): void;
  reject(error: unknown): void;
}

/**
 * Combines the writes of concurrent requests into shared transactions. A server has one batcher for enqueues and one
 * for deletes. Each request submits its items, and the submissions run in order of arrival.
 *
 * A shared transaction needs the same number of SQL statements, and one sync to disk, for many requests as for one
 * request. Running one at a time also keeps a server's enqueues in order. The price is that a request waits for the
 * transaction before it, and that a failed transaction fails every request in it.
 *
 * The batcher is in one of two states:
 * - Idle: nothing is waiting. The next submission asks the store for a transaction at once, with no timer.
 * - Draining: a transaction has been asked for. Submissions can join it until the store begins to run it. Later ones
 *   wait, and share the next transaction.
 */
export class WriteBatcher<Call extends WriteCall, T> {
  readonly #context: LedgerContext;
  readonly #handler: BatchHandler<Call, T>;
  readonly #waiting: Submission<Call, T>[] = [];
  #isDraining = false;

  constructor(context: LedgerContext, handler: BatchHandler<Call, T>) {
    this.#context = context;
    this.#handler = handler;
  }

  /** Resolves once the call's writes are committed. */
  submit(call: Call): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#waiting.push({ call, resolve, reject });
      if (!this.#isDraining) void this.#drain();
    });
  }

  async #drain(): Promise<void> {
    this.#isDraining = true;
    while (this.#waiting.length > 0) {
      // The submissions are chosen only when the store runs the transaction, so that more of them can share it. If the
      // store runs the transaction again after a conflict, `??=` keeps the same submissions.
      let submissions: Submission<Call, T>[] | undefined;
      try {
        const work = (tx: Transaction, ledger: Ledger): Promise<Result<T>[]> => {
          submissions ??= this.#takeNext();
          const calls = submissions.map(({ call }) => call);
          return this.#handler(tx, ledger, calls);
        };
        const results = await changeTasks(this.#context, work, STARTS_WITH_READ);
        submissions?.forEach(({ resolve, reject }, index) => {
          const result = results[index] as Result<T>;
          if (succeeded(result)) resolve(result);
          else reject(result);
        });
      } catch (error) {
        // If the store failed before it ran the transaction, the submissions that would have been in it get the error.
        // Otherwise this loop would retry them for as long as the store is down.
        for (const { reject } of submissions ?? this.#takeNext()) reject(error);
      }
    }
    this.#isDraining = false;
  }

  /**
   * Removes and returns the submissions for the next transaction: the first one, and those after it for as long as
   * their items together stay within `LIMITS.batchItems`. An exclusive submission is always returned alone.
   */
  #takeNext(): Submission<Call, T>[] {
    let items = 0;
    const firstExcluded = this.#waiting.findIndex(({ call }, index) => {
      // A request with no items counts as one item, so that the number of requests in a transaction is bounded too.
      items += Math.max(call.items.length, 1);
      return index > 0 && (items > LIMITS.batchItems || call.isExclusive || this.#waiting[0]?.call.isExclusive);
    });
    return this.#waiting.splice(0, firstExcluded === -1 ? this.#waiting.length : firstExcluded);
  }
}
