import { type Result, ServiceError, serverStopping } from "../core/errors.js";
import { LIMITS } from "../core/limits.js";
import type { Background, Loop } from "../core/runtime/background.js";
import type { CancelSignal } from "../core/runtime/cancellation.js";
import { checkDuration } from "../core/tasks/checks.js";
import { type Notice, STARTS_WITH_READ, type Transaction } from "../store/store.js";
import type { Context } from "./context.js";

/** One transaction reads for this many waiters. Other calls run between the transactions. */
const WAITERS_PER_READ = 500;

/** The time between two polls for all the waiters. It grows with their number, so that polling stays cheap. */
const POLL_MS = { least: 100, perWaiter: 0.25 } as const;

/** The queue and the name are those of the notices that concern the request. */
export interface WaitRequest {
  readonly queue: string;
  readonly name: string;
  readonly waitMs: number;
}

export type Waiter<Request> = Request & {
  /** Once this is false, the next read gives the response, whatever it finds. */
  mayWait: boolean;
};

/** What a read has found for a waiter. `undefined` means that it goes on waiting. */
export type Reading<Response> = Result<Response> | "read again" | undefined;

type Reader<Request, Response> = (tx: Transaction, waiters: readonly Waiter<Request>[]) => Promise<Reading<Response>[]>;

type Held<Request, Response> = Waiter<Request> & { settle(result: Response | Error): void };

/**
 * Serves the calls that wait for something stored to change: for a kept task to end or to make progress, or for a
 * workflow to finish.
 *
 * A response always comes from stored state, so it does not matter when the change was made or on which server. The
 * store is read for a waiter when its call arrives, when a notice concerns it, and when its wait is over. One loop does
 * those reads, many in one transaction. A shared store may lose notices, so there it is also polled for all waiters.
 */
export class Waiters<Request extends WaitRequest, Response> {
  readonly #context: Context;
  readonly #read: Reader<Request, Response>;
  /** The waiters by the name of their queue, and then by that of what they wait for. */
  readonly #byName = new Map<string, Map<string, Set<Held<Request, Response>>>>();
  readonly #all = new Set<Held<Request, Response>>();
  /** The waiters for which the store has to be read. */
  readonly #unread = new Set<Held<Request, Response>>();
  readonly #reading: Loop;
  readonly #polling: Loop | undefined;
  #stopping = false;

  constructor(context: Context, background: Background, read: Reader<Request, Response>) {
    this.#read = read;
    this.#context = context;
    this.#reading = background.loop("reading what is awaited", () => this.#readSome());
    if (context.store.isShared) this.#polling = background.loop("polling what is awaited", async () => this.#poll());
    context.store.onNotice((notice) => this.#onNotice(notice));
  }

  get waiting(): number {
    return this.#all.size;
  }

  /** If `signal` is aborted, the wait ends as if its time were over. */
  async wait(request: Request, signal: CancelSignal): Promise<Response> {
    checkDuration("wait", request.waitMs, LIMITS.waitMs);
    if (this.#stopping) throw serverStopping();
    if (this.#all.size >= LIMITS.taskWaits) {
      throw new ServiceError("OVERLOADED", `this server holds ${LIMITS.taskWaits} such waits, which is its limit`);
    }
    return new Promise((resolve, reject) => {
      const endWait = (): void => this.#endWait(waiter);
      const cancelTimer = this.#context.clock.after(request.waitMs, endWait);
      const waiter: Held<Request, Response> = {
        mayWait: request.waitMs > 0 && !signal.aborted,
        settle: (result) => {
          this.#remove(waiter);
          cancelTimer();
          signal.removeEventListener("abort", endWait);
          if (result instanceof Error) reject(result);
          else resolve(result);
        },
        ...request,
      };
      signal.addEventListener("abort", endWait);
      this.#add(waiter);
    });
  }

  /** Ends every wait, and refuses new ones. The server calls this as it stops. */
  async stop(): Promise<void> {
    this.#stopping = true;
    for (const waiter of this.#all) this.#endWait(waiter);
    await this.#polling?.stop();
  }

  #add(waiter: Held<Request, Response>): void {
    const inQueue = this.#byName.get(waiter.queue) ?? new Map<string, Set<Held<Request, Response>>>();
    inQueue.set(waiter.name, (inQueue.get(waiter.name) ?? new Set<Held<Request, Response>>()).add(waiter));
    this.#byName.set(waiter.queue, inQueue);
    this.#all.add(waiter);
    this.#readSoon([waiter]);
    if (this.#all.size === 1) this.#polling?.wake(POLL_MS.least);
  }

  #remove(waiter: Held<Request, Response>): void {
    const inQueue = this.#byName.get(waiter.queue);
    const ofName = inQueue?.get(waiter.name);
    ofName?.delete(waiter);
    if (ofName?.size === 0) inQueue?.delete(waiter.name);
    if (inQueue?.size === 0) this.#byName.delete(waiter.queue);
    this.#all.delete(waiter);
    this.#unread.delete(waiter);
  }

  #endWait(waiter: Held<Request, Response>): void {
    waiter.mayWait = false;
    this.#readSoon([waiter]);
  }

  #onNotice({ queue, names }: Notice): void {
    const inQueue = this.#byName.get(queue);
    if (inQueue !== undefined) for (const name of names ?? inQueue.keys()) this.#readSoon(inQueue.get(name) ?? []);
  }

  #poll(): number | undefined {
    this.#readSoon(this.#all);
    return this.#all.size === 0 ? undefined : Math.max(POLL_MS.least, this.#all.size * POLL_MS.perWaiter);
  }

  #readSoon(waiters: Iterable<Held<Request, Response>>): void {
    for (const waiter of waiters) this.#unread.add(waiter);
    if (this.#unread.size > 0) this.#reading.wake();
  }

  async #readSome(): Promise<number | undefined> {
    // The waiters leave the set before the read, so a notice that arrives during it causes another.
    const batch: Held<Request, Response>[] = [];
    for (const waiter of this.#unread) {
      this.#unread.delete(waiter);
      if (batch.push(waiter) === WAITERS_PER_READ) break;
    }
    if (batch.length === 0) return undefined;
    const results = await this.#context.store
      .read((tx) => this.#read(tx, batch), STARTS_WITH_READ)
      .catch((error: Error) => batch.map(() => error));
    for (const [index, waiter] of batch.entries()) {
      const result = results[index];
      if (result === "read again") this.#unread.add(waiter);
      else if (result !== undefined) waiter.settle(result);
    }
    return this.#unread.size > 0 ? 0 : undefined;
  }
}
