import type { LeaseholdError } from "../error.js";
import type { Call, CallScope } from "./call.js";
import type { Channel } from "./channel.js";
import { PROXIED_STREAM_BYTES, type StreamCall, type StreamResult } from "./stream.js";

/** Two batches fit in a stream, so that the client can prepare one while the server works on the other. */
export const BATCH_LIMIT = { items: 1000, bytes: PROXIED_STREAM_BYTES / 2 } as const;

/** The item limit of a batch is never set lower than this, because a second message for so few items gains nothing. */
const LOWEST_ITEM_LIMIT = 32;

/** A call that is waiting to be sent in a batch, or waiting for its batch's response. */
export interface PendingCall {
  readonly call: Call<never>;
  /** Calls with equal keys may share a batch. A call with no key, such as an atomic enqueue, is sent alone. */
  readonly mergeKey: string | undefined;
  readonly items: number;
  readonly bytes: number;
  readonly strategy: BatchStrategy<never>;
}

/** Defines, for one RPC, how calls are merged into one request and how the response is divided among them. */
export interface BatchStrategy<P extends PendingCall> {
  /** Whether the server may wait before it responds. Such a request is cancelled once all its calls have ended. */
  readonly isLongPoll?: boolean;
  /** Whether these are a worker's polls, which may return at once and with no tasks for the sake of deletes. */
  readonly isWorker?: boolean;
  merge(pendingCalls: readonly P[]): StreamCall;
  distribute(pendingCalls: readonly P[], result: StreamResult): void;
  /** Called instead of `distribute` if the request fails. Returns the calls that fail with it. */
  onError?(pendingCalls: readonly P[], error: LeaseholdError): readonly PendingCall[];
}

/** The calls that share one request. */
export interface Batch {
  readonly strategy: BatchStrategy<PendingCall>;
  pendingCalls: PendingCall[];
  items: number;
  bytes: number;
}

/**
 * Collects the calls made in one turn of the event loop, for a subclass to send as batches on a `Pipeline` stream. The
 * server accepts or refuses each item of a batch by itself, so one bad call does not fail the others.
 *
 * The trade-off: a call waits until the end of the turn, and in return many calls share the cost of one message. No
 * timer waits for a batch to fill, so a single call is hardly delayed.
 */
export abstract class Batcher {
  readonly scope: CallScope;
  protected unsent: PendingCall[] = [];
  /** True from when `schedule` is called until the calls are sent, which may be only after a connection is made. */
  #isScheduled = false;

  constructor(scope: CallScope) {
    this.scope = scope;
  }

  add(pending: PendingCall): void {
    pending.call.sentTo = pending.call.onAbandon = undefined;
    this.unsent.push(pending);
    this.schedule();
  }

  /** Whether anything could be sent now. */
  protected abstract isReady(): boolean;
  protected abstract send(channel: Channel): void;
  protected abstract connectFailed(error: LeaseholdError): void;

  protected readonly schedule = (): void => {
    if (!this.#isScheduled) setImmediate(() => this.#flush());
    this.#isScheduled = true;
  };

  /**
   * With all the work in one batch, the client would be idle while the server works, and the other way round. A batch
   * is therefore limited to half as many items as the client has unfinished calls. Most calls have one item.
   */
  protected get mostItems(): number {
    return Math.min(Math.max(Math.ceil(this.scope.open.size / 2), LOWEST_ITEM_LIMIT), BATCH_LIMIT.items);
  }

  /** `connected` is used even if it no longer looks usable, because a proxy may end each connection after one call. */
  #flush(connected?: Channel): void {
    const { connection } = this.scope;
    this.#isScheduled = false;
    this.unsent = this.unsent.filter(isAwaited);
    if (!this.isReady()) return;
    const channel = connected ?? connection.channel;
    this.#isScheduled = channel === undefined;
    const onError = (error: LeaseholdError): void => {
      this.#isScheduled = false;
      this.connectFailed(error);
    };
    if (channel !== undefined) this.send(channel);
    else connection.connect().then((opened) => this.#flush(opened), onError);
  }
}

export function isAwaited({ call }: PendingCall): boolean {
  return !call.done;
}

/** Tells the calls of a failure. Returns the backoff that they share, or `undefined` if none is to be sent again. */
export function failAll(pendingCalls: readonly PendingCall[], error: LeaseholdError): number | undefined {
  return pendingCalls.map(({ call }) => call.failed(error)).find((delayMs) => delayMs !== undefined);
}

export function batchesOf(pendingCalls: readonly PendingCall[], mostItems: number): Batch[] {
  const batches: Batch[] = [];
  const openBatches = new Map<string | undefined, Batch>();
  for (const pending of pendingCalls) {
    const { mergeKey, items, bytes } = pending;
    let batch = openBatches.get(mergeKey);
    if (batch === undefined || batch.items + items > mostItems || batch.bytes + bytes > BATCH_LIMIT.bytes) {
      batch = { strategy: pending.strategy as Batch["strategy"], pendingCalls: [], items: 0, bytes: 0 };
      batches.push(batch);
      // Enqueues must be sent in the order in which they were listed. After a call that is sent alone, which may be an
      // atomic enqueue, later calls therefore start new batches instead of joining earlier ones.
      if (mergeKey === undefined) openBatches.clear();
      else openBatches.set(mergeKey, batch);
    }
    batch.pendingCalls.push(pending);
    batch.items += items;
    batch.bytes += bytes;
  }
  return batches;
}
