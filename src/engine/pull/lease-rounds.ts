import { firstWithin, KIB, LIMITS, MIB } from "../../core/limits.js";
import type { Queue } from "../../core/queues/queue.js";
import { type LeasedTask, leasedToWorker, mayWaitInWorker } from "../../core/tasks/lease.js";
import { bytesBeyondSize, type Task } from "../../core/tasks/task.js";
import type { Transaction } from "../../store/store.js";
import { lockNextTasks } from "../flow/next-tasks.js";
import type { Ledger } from "../transaction/ledger.js";

/** The parameters of one worker's lease request. */
export interface LeaseParams {
  readonly maxTasks: number;
  /** How many more tasks the worker would keep in hand, of those that may wait there. */
  readonly extraTasks?: number;
  readonly leaseMs: number;
  /** Only tasks with this tag are leased. An empty string matches every task. */
  readonly tag: string;
  readonly groupByTag: boolean;
  /** Whether the worker tells the server before it starts a task that must run alone. */
  readonly announcesStart?: boolean;
  /** The bytes that the response needs for something other than the tasks' sizes, such as the results of deletions. */
  readonly reservedBytes: number;
}

/**
 * The total task size that fits in one response. A task's `size` includes an overhead that is larger than its framing
 * on the wire, so room is reserved only for the response's own envelope.
 */
const RESPONSE_BYTES = LIMITS.responseBytes - KIB;

/** No task is larger than this: its payload and its metadata, and room for its name, its tag and the like. */
const LARGEST_TASK_BYTES = LIMITS.payloadBytes + LIMITS.metadataBytes + 2 * KIB;

/** A transaction serves no further requests once it has leased this many tasks or bytes, or run this many rounds. */
const TRANSACTION_LIMIT = { tasks: LIMITS.batchItems, bytes: 8 * MIB, rounds: 4 } as const;
const TAGS_PER_ROUND = 16;

/** Requests that share one query, by the tag that the query selects. The key `undefined` selects every tag. */
type Round<Params> = Map<string | undefined, Params[]>;

/** The due tasks that one query has locked, and the requests that they are for. */
interface Pool<Params> {
  readonly tag: string | undefined;
  readonly requests: readonly Params[];
  tasks: Task[];
  /** True if the query stopped at one of its limits, so that more tasks may be due. */
  readonly mayHaveMore: boolean;
}

/**
 * Serves the lease requests of one transaction in rounds. A round sends its queries to the store together, one for each
 * tag, and then hands out the locked tasks to the requests in order. A query for each request would cost a round trip
 * for each waiting worker.
 *
 * A query for one tag and a query for every tag could return the same task, so they are never in the same round.
 *
 * The queries also lock the extra tasks that the requests ask for. Those are handed out last, and only if every request
 * has been served, so that no task waits in one worker while another has a free slot.
 */
export class LeaseRounds<Params extends LeaseParams> {
  readonly #tx: Transaction;
  readonly #ledger: Ledger;
  readonly #queue: Queue;
  readonly #tasksFor = new Map<Params, readonly LeasedTask[]>();
  /** The requests that no round has taken yet, in order. */
  #pending: Params[] = [];
  #pools: Pool<Params>[] = [];
  /** The requests that have their `maxTasks` and ask for more, each with the pool that it was served from. */
  readonly #wantExtra = new Map<Params, Pool<Params>>();
  readonly #requestCount: number;
  #leasedTasks = 0;
  #leasedBytes = 0;
  /** How many more tasks the queue's limits let the transaction lease. */
  #allowedTasks: number;

  private constructor(tx: Transaction, ledger: Ledger, queue: Queue, requestCount: number, allowedTasks: number) {
    this.#requestCount = requestCount;
    this.#allowedTasks = allowedTasks;
    this.#tx = tx;
    this.#ledger = ledger;
    this.#queue = queue;
  }

  /**
   * Locks the tasks of the first round. It changes nothing, so its result may be dropped. A request for one of the
   * `idleTags` gets no tasks, and costs no query.
   */
  static async start<Params extends LeaseParams>(
    tx: Transaction,
    ledger: Ledger,
    queue: Queue,
    requests: readonly Params[],
    { idleTags, allowedTasks }: { readonly idleTags: ReadonlySet<string>; readonly allowedTasks: number },
  ): Promise<LeaseRounds<Params>> {
    const rounds = new LeaseRounds<Params>(tx, ledger, queue, requests.length, allowedTasks);
    for (const request of requests) {
      const mostTasks = Math.min(request.maxTasks + rounds.#extraTasksOf(request), allowedTasks);
      if (mostTasks === 0 || idleTags.has(request.tag)) rounds.#tasksFor.set(request, []);
      else rounds.#pending.push(request);
    }
    await rounds.#lock(rounds.#takeRound());
    return rounds;
  }

  /** Leases the tasks, and returns them by request. A request that was not tried is missing from the result. */
  async finish(): Promise<ReadonlyMap<Params, readonly LeasedTask[]>> {
    for (let rounds = 1; this.#pools.length > 0; rounds++) {
      const unfinished: Round<Params> = new Map();
      for (const pool of this.#pools) this.#handOut(pool, unfinished);
      const isFull =
        rounds >= TRANSACTION_LIMIT.rounds ||
        this.#leasedTasks >= TRANSACTION_LIMIT.tasks ||
        this.#leasedBytes >= TRANSACTION_LIMIT.bytes;
      const next = unfinished.size > 0 || isFull ? unfinished : this.#takeRound();
      if (this.#allowedTasks === 0) break;
      if (next.size > 0) await this.#ledger.flush();
      await this.#lock(next);
    }
    if (this.#wantExtra.size > 0 && this.#tasksFor.size === this.#requestCount) this.#handOutExtra();
    return this.#tasksFor;
  }

  /** Flow control counts a leased task as running, so no task of such a queue may wait in a worker. */
  #extraTasksOf({ extraTasks = 0 }: Params): number {
    return this.#queue.settings.flowControl === undefined ? extraTasks : 0;
  }

  /** Takes the first pending requests, for as long as they fit in one round. */
  #takeRound(): Round<Params> {
    const round: Round<Params> = new Map();
    let taken = 0;
    let tasks = this.#leasedTasks;
    for (const request of this.#pending) {
      const tag = selectedTag(request);
      const fitsBeside = tag !== undefined && !round.has(undefined) && round.size < TAGS_PER_ROUND;
      if (tasks >= TRANSACTION_LIMIT.tasks || !(round.size === 0 || round.has(tag) || fitsBeside)) break;
      if (round.get(tag)?.push(request) === undefined) round.set(tag, [request]);
      tasks += request.maxTasks;
      taken++;
    }
    this.#pending.splice(0, taken);
    return round;
  }

  async #lock(round: Round<Params>): Promise<void> {
    const bytesPerQuery = Math.floor(TRANSACTION_LIMIT.bytes / round.size);
    const pools = [...round].map(async ([tag, requests]) => {
      const extra = Math.min(sum(requests.map((request) => this.#extraTasksOf(request))), TRANSACTION_LIMIT.tasks);
      const needed = needsOnlyTag(requests, tag) ? 1 : sum(requests.map(({ maxTasks }) => maxTasks)) + extra;
      const limit = Math.min(needed, this.#allowedTasks);
      const maxBytes = Math.min(sum(requests.map(responseBytesOf)), bytesPerQuery);
      const tasks = await lockNextTasks(this.#tx, this.#ledger, { queue: this.#queue, tag, limit, maxBytes });
      const isNearBytes = tasks.length > 0 && sum(tasks.map(sizeOf)) + LARGEST_TASK_BYTES > maxBytes;
      return { tag, requests, tasks, mayHaveMore: tasks.length === limit || isNearBytes };
    });
    this.#pools = await Promise.all(pools);
  }

  /** Hands out a pool's tasks. A request that groups by tag, and may find more of its tag, is added to `unfinished`. */
  #handOut(pool: Pool<Params>, unfinished: Round<Params>): void {
    for (const request of pool.requests) {
      const first = pool.tasks[0];
      const maxTasks = Math.min(request.maxTasks, this.#allowedTasks);
      const extraTasks = this.#extraTasksOf(request);
      if (first === undefined || maxTasks + extraTasks === 0) {
        if (pool.mayHaveMore && maxTasks > 0) this.#leaveRestUntried();
        else this.#tasksFor.set(request, []);
        continue;
      }
      if (extraTasks > 0 && needsOnlyTag(pool.requests, pool.tag)) {
        unfinished.set(first.tag, [request]);
        continue;
      }
      const groups = pool.tag === undefined && request.groupByTag;
      const candidates = groups ? pool.tasks.filter(({ tag }) => tag === first.tag) : pool.tasks;
      const wanted = firstWithin(candidates.slice(0, maxTasks), responseBytesOf(request), sizeOf);
      const tasks = this.#ledger.room.firstThatFit(wanted);
      if (tasks.length === 0 && maxTasks > 0) {
        this.#leaveRestUntried();
        continue;
      }
      const taken = new Set(tasks);
      pool.tasks = pool.tasks.filter((task) => !taken.has(task));
      const mayFindMore = pool.mayHaveMore && tasks.length === candidates.length && tasks.length < maxTasks;
      // A pool's first request would find no more in another transaction, because it has had all of the query's bytes.
      if (!mayFindMore || (!groups && request === pool.requests[0])) this.#lease(request, tasks);
      else if (groups && unfinished.size < TAGS_PER_ROUND) unfinished.set(first.tag, [request]);
      else this.#leaveRestUntried();
      if (extraTasks > 0 && tasks.length === maxTasks) this.#wantExtra.set(request, pool);
    }
    if (pool.tasks.length === 0 && !pool.mayHaveMore) this.#giveNothingFor(pool.tag);
  }

  /** Hands out what is left in the pools. If that is too little, each request gets a share in proportion to its wish. */
  #handOutExtra(): void {
    const leasedIds = new Set<number>();
    for (const leased of this.#tasksFor.values()) for (const { task } of leased) leasedIds.add(task.id);
    const wishes = new Map<Pool<Params>, number>();
    for (const [request, pool] of this.#wantExtra)
      wishes.set(pool, (wishes.get(pool) ?? 0) + this.#extraTasksOf(request));
    for (const [request, pool] of this.#wantExtra) {
      const own = (this.#tasksFor.get(request) ?? []).map(({ task }) => task);
      const left = pool.tasks.filter(({ id }) => !leasedIds.has(id));
      const wish = this.#extraTasksOf(request);
      const allWishes = wishes.get(pool) ?? wish;
      wishes.set(pool, allWishes - wish);
      const share = Math.min(wish, Math.ceil((left.length * wish) / allWishes));
      const groupTag = (own[0] ?? left[0])?.tag;
      const next = (request.groupByTag ? left.filter(({ tag }) => tag === groupTag) : left).slice(0, share);
      const stop = next.findIndex((task) => !mayWaitInWorker(task, this.#queue));
      const all = firstWithin([...own, ...(stop < 0 ? next : next.slice(0, stop))], responseBytesOf(request), sizeOf);
      const tasks = this.#ledger.room.firstThatFit(all.slice(own.length));
      for (const { id } of tasks) leasedIds.add(id);
      this.#lease(request, tasks);
    }
  }

  /** A request must wait for the next transaction, so the pending ones must too, or they would take its tasks. */
  #leaveRestUntried(): void {
    this.#pending = [];
  }

  /**
   * Gives no tasks to the pending requests that a query has shown to have none. If they were left untried, the next
   * transaction would begin with the same waiting requests as this one, and would never reach them either.
   */
  #giveNothingFor(tag: string | undefined): void {
    for (const request of this.#pending) {
      if (tag === undefined || tag === selectedTag(request)) this.#tasksFor.set(request, []);
    }
    this.#pending = this.#pending.filter((request) => !this.#tasksFor.has(request));
  }

  #lease(request: Params, tasks: readonly Task[]): void {
    const leased = tasks.map((task) => {
      const after = leasedToWorker(task, this.#queue, this.#tx.now, request.leaseMs, request.announcesStart ?? false);
      this.#ledger.lease(this.#queue, task, after.task);
      this.#leasedBytes += task.size;
      return after;
    });
    this.#leasedTasks += leased.length;
    this.#allowedTasks -= leased.length;
    this.#tasksFor.set(request, this.#tasksFor.get(request)?.concat(leased) ?? leased);
  }
}

/**
 * For a lone request that groups by tag, one task is enough to tell it its tag, and the next round then locks only tasks
 * that it will take.
 */
function needsOnlyTag(requests: readonly LeaseParams[], tag: string | undefined): boolean {
  return tag === undefined && requests.length === 1 && requests[0]?.groupByTag === true;
}

function selectedTag({ tag }: LeaseParams): string | undefined {
  return tag === "" ? undefined : tag;
}

function responseBytesOf({ reservedBytes }: LeaseParams): number {
  return RESPONSE_BYTES - reservedBytes;
}

/** Returns the room that a task takes in a response. */
function sizeOf(task: Task): number {
  return task.size + bytesBeyondSize(task);
}

function sum(numbers: readonly number[]): number {
  return numbers.reduce((total, each) => total + each, 0);
}
