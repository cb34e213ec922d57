import type { Call } from "./call.js";
import type { Connection } from "./connection.js";
import { Stream, type StreamCall, type StreamResult } from "./stream.js";

export const BATCH_LIMIT = { items: 1000, bytes: 2 * 1024 * 1024 } as const;

/** A call that travels on the stream. */
export interface Part {
  readonly call: Call<never>;
  /** Parts with equal keys may share a batch. `undefined`: it goes alone. */
  readonly mergeKey: string | undefined;
  readonly items: number;
  readonly bytes: number;
  readonly kind: Kind<never>;
}

/** How the parts of one kind become one request, and get their shares of its answer. */
export interface Kind<P extends Part> {
  /** Whether the server may hold the request, so that it is worth cancelling. */
  readonly waits: boolean;
  /** Whether it waits for room on the stream. The others are small, and a lease must not run out behind a backlog. */
  readonly bulky: boolean;
  merge(parts: readonly P[]): StreamCall;
  share(parts: readonly P[], result: StreamResult): void;
}

interface Batch {
  readonly parts: Part[];
  items: number;
  bytes: number;
}

/** Gathers the calls of one turn of the event loop, and sends them as batches on one stream. */
export class Merger {
  readonly #connection: Connection;
  /** In the order they came, which is the order in which they are sent. */
  readonly #unsent = new Set<Part>();
  readonly #streams = new Set<Stream>();
  #stream: Stream | undefined;
  #scheduled = false;
  #stopWaitingForLink: (() => void) | undefined;
  #onIdle: (() => void) | undefined;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  add(part: Part): void {
    if (part.call.done) return;
    this.#unsent.add(part);
    part.call.onAbandon = () => {
      this.#unsent.delete(part);
      if (this.#unsent.size === 0) this.#schedule();
    };
    this.#schedule();
  }

  /** Resolves when every request has had its answer, even those whose callers have gone. */
  idle(): Promise<void> {
    return new Promise((resolve) => {
      this.#onIdle = resolve;
      this.#schedule();
    });
  }

  close(): void {
    for (const stream of this.#streams) stream.destroy();
  }

  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    setImmediate(() => {
      this.#scheduled = false;
      this.#flush();
    });
  }

  #flush(): void {
    this.#stopWaitingForLink?.();
    this.#stopWaitingForLink = undefined;
    if (this.#unsent.size === 0) {
      if ([...this.#streams].every((stream) => stream.idle)) this.#onIdle?.();
      return;
    }
    const stream = this.#currentStream();
    if (stream === undefined) {
      this.#stopWaitingForLink = this.#connection.whenUp((link) => {
        if (link === undefined) this.#giveUp();
        this.#flush();
      });
    } else {
      for (const { parts } of batchesOf(this.#unsent)) {
        if (stream.hasRoom || !parts[0]?.kind.bulky) this.#send(stream, parts);
      }
    }
  }

  #giveUp(): void {
    for (const { call } of this.#unsent) call.unreachable();
    this.#unsent.clear();
  }

  #currentStream(): Stream | undefined {
    const { link } = this.#connection;
    if (this.#stream?.open && this.#stream.link === link) return this.#stream;
    this.#stream?.end();
    for (const stream of this.#streams) if (stream.idle) this.#streams.delete(stream);
    this.#stream = link && new Stream(this.#connection, link, () => this.#onRoom());
    if (this.#stream !== undefined) this.#streams.add(this.#stream);
    return this.#stream;
  }

  #onRoom(): void {
    if (this.#unsent.size > 0 || this.#onIdle !== undefined) this.#schedule();
  }

  #send(stream: Stream, parts: readonly Part[]): void {
    const kind = (parts[0] as Part).kind as Kind<Part>;
    const cancelIfAllGone = (): void => {
      if (parts.every(({ call }) => call.done)) cancel();
    };
    for (const part of parts) {
      this.#unsent.delete(part);
      part.call.sending(stream.link.address);
      part.call.onAbandon = kind.waits ? cancelIfAllGone : undefined;
    }
    const cancel = stream.send(kind.merge(parts), {
      answered: (result) => kind.share(parts, result),
      failed: (error) => {
        // One timer for all, so that they keep their order and their batch.
        const waits = parts.map(({ call }) => call.failed(error));
        const retryInMs = waits.find((ms) => ms !== undefined);
        if (retryInMs !== undefined) setTimeout(() => this.#addAll(parts), retryInMs).unref();
      },
    });
  }

  #addAll(parts: readonly Part[]): void {
    for (const part of parts) this.add(part);
  }
}

function batchesOf(parts: Iterable<Part>): Batch[] {
  const batches: Batch[] = [];
  const filling = new Map<string | undefined, Batch>();
  for (const part of parts) {
    const { mergeKey, items, bytes } = part;
    let batch = filling.get(mergeKey);
    if (batch === undefined || batch.items + items > BATCH_LIMIT.items || batch.bytes + bytes > BATCH_LIMIT.bytes) {
      batch = { parts: [], items: 0, bytes: 0 };
      batches.push(batch);
      // Nothing overtakes a part that goes alone, so enqueues arrive in the order they were made.
      if (mergeKey === undefined) filling.clear();
      else filling.set(mergeKey, batch);
    }
    batch.parts.push(part);
    batch.items += items;
    batch.bytes += bytes;
  }
  return batches;
}
