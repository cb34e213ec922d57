import type { Cancel } from "../core/runtime/clock.js";
import { SECOND } from "../core/time.js";
import { RESPONSE_LIMITS } from "./limits.js";

/** A call or a stream that responses are written to. */
export interface ResponseReader {
  /** Ends the call abruptly, which frees the responses that it has not read. */
  disconnect(): void;
}

/** Counts the unread responses of one reader. */
export interface ResponseCounter {
  /** Counts a response that has been written. */
  add(bytes: number): void;
  /** Stops counting bytes that have been read. Without `bytes`, it stops counting all of them. */
  remove(bytes?: number): void;
}

/** A reader that has unread responses. */
interface Backlog {
  /** This is cleared when the backlog ends. */
  reader: ResponseReader | undefined;
  bytes: number;
  lastReadAt: number;
}

/**
 * Bounds the memory that unread responses take, over all ports together. While the budget is full, leases are parked
 * (see `withBackpressure`), and callers that have stopped reading are disconnected to make room.
 */
export class ResponseBudget {
  readonly unread = new UnreadBytes(RESPONSE_LIMITS.unreadBytes);
  readonly #backlogs = new Set<Backlog>();
  #stallTimer: NodeJS.Timeout | undefined;

  constructor() {
    this.unread.watch(() => {
      clearInterval(this.#stallTimer);
      if (this.unread.isFull) this.#stallTimer = setInterval(() => this.#disconnectStalled(), SECOND / 4).unref();
    });
  }

  /** Returns a new counter. Its owner must remove whatever is left in it when the reader has gone. */
  counterFor(reader: ResponseReader): ResponseCounter {
    let backlog: Backlog | undefined;
    return {
      add: (bytes) => {
        if (backlog?.reader === undefined) {
          backlog = { reader, bytes: 0, lastReadAt: performance.now() };
          this.#backlogs.add(backlog);
        }
        backlog.bytes += bytes;
        this.unread.add(bytes);
      },
      remove: (bytes = Infinity) => {
        if (backlog !== undefined) this.#reduce(backlog, bytes);
      },
    };
  }

  #reduce(backlog: Backlog, bytes: number): void {
    const read = Math.min(bytes, backlog.bytes);
    backlog.bytes -= read;
    backlog.lastReadAt = performance.now();
    if (backlog.bytes === 0) {
      this.#backlogs.delete(backlog);
      // The set's old hash tables refer to a deleted entry until the next full garbage collection. If the entry kept
      // its reader, every unary call would stay in memory that long, which slows them by a fifth.
      backlog.reader = undefined;
    }
    this.unread.add(-read);
  }

  #disconnectStalled(): void {
    for (const backlog of this.#backlogs) {
      if (performance.now() - backlog.lastReadAt < RESPONSE_LIMITS.stallMs) continue;
      backlog.reader?.disconnect();
      this.#reduce(backlog, Infinity);
    }
  }
}

/** A count of response bytes that have been written and not yet read, which reports when it crosses its limit. */
export class UnreadBytes {
  readonly #limit: number;
  readonly #watchers = new Set<() => void>();
  #bytes = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  get isFull(): boolean {
    return this.#bytes >= this.#limit;
  }

  /** Calls `watcher` whenever `isFull` changes. */
  watch(watcher: () => void): Cancel {
    this.#watchers.add(watcher);
    return () => void this.#watchers.delete(watcher);
  }

  /** Adds to the count, or subtracts from it if `bytes` is negative. */
  add(bytes: number): void {
    const wasFull = this.isFull;
    this.#bytes += bytes;
    if (this.isFull !== wasFull) for (const watcher of this.#watchers) watcher();
  }
}
