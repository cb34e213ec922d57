import { bucketRate } from "../../core/queues/flow-control.js";
import type { CountedQueue, Queue } from "../../core/queues/queue.js";
import { type Bucket, msUntilToken, type Rate, refill, take, wholeTokens } from "../../core/queues/token-bucket.js";
import type { Transaction } from "../../store/store.js";
import type { Ledger } from "../transaction/ledger.js";

/**
 * Tracks how many tasks a queue's limits still let a transaction lease. For a pull queue they are `lease_rate` and
 * `max_leased_tasks`, and for a push queue `rate` and `max_concurrent_requests`.
 */
export class LeaseAllowance {
  readonly #queue: CountedQueue;
  readonly #now: number;
  readonly #rate: Rate | undefined;
  #freeSlots: number;
  #bucket: Bucket | undefined;

  /** `refill` explains `isRateLimited`. */
  constructor(queue: CountedQueue, leased: number, now: number, isRateLimited = false) {
    const { mode, maxConcurrentRequests, flowControl } = queue.settings;
    const { maxLeasedTasks, leaseRatePerSecond } = flowControl ?? {};
    this.#queue = queue;
    this.#now = now;
    this.#rate = mode === "push" ? queue.settings : leaseRatePerSecond ? bucketRate(leaseRatePerSecond) : undefined;
    this.#freeSlots = Math.max(0, (mode === "push" ? maxConcurrentRequests : (maxLeasedTasks ?? Infinity)) - leased);
    this.#bucket = this.#rate && refill(queue.bucket, this.#rate, now, isRateLimited);
  }

  /** Returns `undefined`, and reads nothing, if the queue has neither limit. */
  static async of(tx: Transaction, ledger: Ledger, queue: Queue): Promise<LeaseAllowance | undefined> {
    const { maxLeasedTasks, leaseRatePerSecond } = queue.settings.flowControl ?? {};
    if (!maxLeasedTasks && !leaseRatePerSecond) return undefined;
    const counted = (await tx.queues.get([queue.name]))[0] as CountedQueue;
    return new LeaseAllowance(counted, ledger.leasedIn(counted), tx.now);
  }

  get tasks(): number {
    return Math.min(this.#freeSlots, this.#bucket === undefined ? Infinity : wholeTokens(this.#bucket));
  }

  /** Whether a lease has to end before another may begin. */
  get isFull(): boolean {
    return this.#freeSlots === 0;
  }

  get tokenInMs(): number {
    return this.#bucket && this.#rate ? msUntilToken(this.#bucket, this.#rate, this.#now) : 0;
  }

  /** Takes the allowance for the tasks that the transaction has leased. */
  async spend(tx: Transaction, tasks: number): Promise<void> {
    this.#freeSlots -= tasks;
    if (this.#bucket === undefined) return;
    this.#bucket = take(this.#bucket, tasks);
    const hasClockSteppedBack = this.#bucket.at < (this.#queue.bucket?.at ?? 0);
    if (tasks > 0 || hasClockSteppedBack) await tx.queues.setBucket(this.#queue, this.#bucket);
  }
}
