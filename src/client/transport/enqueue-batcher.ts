import type { EnqueueTasksRequest } from "../../../gen/leasehold/v1/task_service_pb.js";
import type { LeaseholdError } from "../error.js";
import { type Batch, Batcher, batchesOf, failAll, isAwaited } from "./batcher.js";
import { newRequestId } from "./call.js";
import type { Channel } from "./channel.js";
import { Lane, type Stream } from "./stream.js";

/** The limits on what is in flight. Further enqueues wait in the client, where they can still be withdrawn. */
const WINDOW = { batches: 32, bytes: 4 * 1024 * 1024 } as const;

/** A repeat does no harm, so a link is doubted after a short pause, as when a serverless function was frozen. */
const TRUST_MS = 500;

/** A batch that has been sent, and has no results yet. */
interface SentBatch extends Batch {
  readonly requestId: string;
  /** When it was sent, or first sent if it is in doubt. The wall clock goes on while the machine is suspended. */
  sentAt: number;
  /** Where it is in flight. This is `undefined` while it waits to be sent again. */
  stream?: Stream;
  /** Whether a server may have stored it. Every repeat must then be identical. */
  isInDoubt?: boolean;
}

/**
 * Sends enqueues so that each is stored once, and all in the order in which they were made.
 *
 * Each batch has a request id, which makes it safe to repeat. A batch that is sent while another is in flight also
 * names that one, and the server refuses it with `SKIPPED` unless the other has been carried out. After a failure, the
 * batches that have been sent go again one at a time, and only then do new ones follow.
 */
export class EnqueueBatcher extends Batcher {
  readonly #lane = new Lane(TRUST_MS);
  #sent: SentBatch[] = [];
  #backoff: NodeJS.Timeout | undefined;

  protected isReady(): boolean {
    for (const { isInDoubt, sentAt, pendingCalls } of this.#sent) {
      if (isInDoubt) for (const { call } of pendingCalls) call.giveUpIfForgotten(sentAt);
    }
    this.#sent = this.#sent.filter(({ pendingCalls }) => pendingCalls.some(isAwaited));
    if (this.#backoff !== undefined) return false;
    return this.#mustRepeatFirst || (this.unsent.length > 0 && this.#hasRoom);
  }

  protected send(channel: Channel): void {
    const [first] = this.#sent;
    if (first !== undefined && this.#mustRepeatFirst) {
      if (!first.isInDoubt)
        Object.assign(first, { pendingCalls: first.pendingCalls.filter(isAwaited), sentAt: Date.now() });
      this.#write(first, this.#lane.streamFor(channel, first.bytes));
      return;
    }
    // The rest of a long backlog need not be looked at before the next turn.
    for (const batch of batchesOf(this.unsent.slice(0, this.mostItems), this.mostItems)) {
      const previous = this.#sent.at(-1);
      const stream = this.#lane.streamFor(channel, batch.bytes);
      // On another stream the batch could overtake the previous one, and would have been sent in vain.
      if (!this.#hasRoom || (previous !== undefined && previous.stream !== stream)) return;
      this.unsent.splice(0, batch.pendingCalls.length);
      const sent = { requestId: newRequestId(), sentAt: Date.now(), ...batch };
      this.#sent.push(sent);
      this.#write(sent, stream, previous?.requestId);
    }
    if (this.unsent.length > 0) this.schedule();
  }

  protected connectFailed(error: LeaseholdError): void {
    const waiting = this.#sent.filter(({ stream }) => stream === undefined);
    this.#backOff(failAll([...waiting.flatMap(({ pendingCalls }) => pendingCalls), ...this.unsent], error));
  }

  get #mustRepeatFirst(): boolean {
    return this.#sent.length > 0 && this.#sent[0]?.stream === undefined;
  }

  get #hasRoom(): boolean {
    const bytes = this.#sent.reduce((sum, batch) => sum + batch.bytes, 0);
    return this.#sent.length < WINDOW.batches && bytes < WINDOW.bytes && this.#sent.every(({ stream }) => stream);
  }

  #write(batch: SentBatch, stream: Stream, afterRequestId = ""): void {
    const { strategy, pendingCalls, requestId, isInDoubt: isRepeat } = batch;
    batch.stream = stream;
    for (const { call } of pendingCalls) {
      call.sentTo = stream.channel.address;
      // Later calls may be waiting for this one to end.
      call.onAbandon = this.schedule;
    }
    const { requests, atomic } = (strategy.merge(pendingCalls) as { value: EnqueueTasksRequest }).value;
    stream.send(
      { case: "enqueueTasks", value: { requests, atomic, requestId, afterRequestId, isRepeat } },
      {
        onResponse: (result) => {
          strategy.distribute(pendingCalls, result);
          this.schedule();
        },
        onError: (error) => this.#failed(batch, error),
      },
    );
  }

  #failed(batch: SentBatch, error: LeaseholdError): void {
    batch.stream = undefined;
    batch.isInDoubt ||= error.reason === "OUTCOME_UNKNOWN";
    if (error.reason === "SKIPPED") for (const { call } of batch.pendingCalls) call.sentTo = undefined;
    this.#backOff(error.reason === "SKIPPED" ? undefined : failAll(batch.pendingCalls, error));
  }

  #backOff(delayMs: number | undefined): void {
    const end = (): void => {
      this.#backoff = undefined;
      this.schedule();
    };
    if (delayMs === undefined) this.schedule();
    else this.#backoff ??= setTimeout(end, delayMs).unref();
  }
}
