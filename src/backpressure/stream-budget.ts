import { STREAM_LIMITS } from "./limits.js";
import type { RequestBudget } from "./request-budget.js";
import { type ResponseBudget, type ResponseCounter, type ResponseReader, UnreadBytes } from "./response-budget.js";

/** The budgets that all the calls of a server share. */
export interface ServerBudgets {
  readonly requestBudget: RequestBudget;
  readonly responseBudget: ResponseBudget;
}

export interface PausableStream extends ResponseReader {
  /** While a stream is paused, no further requests are read from it. */
  setPaused(isPaused: boolean): void;
}

/**
 * Bounds the memory that one stream takes, so that a single caller cannot use up the server's budgets. It counts the
 * stream's running requests and unread responses, and pauses the stream while they reach the limit. Whatever it counts
 * is charged to the server's budgets too.
 */
export class StreamBudget {
  readonly unread = new UnreadBytes(STREAM_LIMITS.bytes);
  readonly #stream: PausableStream;
  readonly #server: ServerBudgets;
  readonly #unreadOnServer: ResponseCounter;
  #bytes = 0;
  #messages = 0;

  constructor(stream: PausableStream, server: ServerBudgets) {
    this.#stream = stream;
    this.#server = server;
    this.#unreadOnServer = server.responseBudget.counterFor(stream);
  }

  /** Counts a request while `handle` runs. Rejects with OVERLOADED if the server's request budget is used up. */
  async whileHolding<T>(bytes: number, handle: () => Promise<T>): Promise<T> {
    this.#count(bytes, +1);
    try {
      return await this.#server.requestBudget.whileHolding(bytes, handle);
    } finally {
      this.#count(-bytes, -1);
    }
  }

  /** Counts a response until the returned function is called, which must happen once the response has been sent. */
  addResponse(bytes: number): () => void {
    this.#unreadOnServer.add(bytes);
    this.#count(bytes, +1);
    this.unread.add(bytes);
    return () => {
      this.#unreadOnServer.remove(bytes);
      this.#count(-bytes, -1);
      this.unread.add(-bytes);
    };
  }

  /** Stops charging the server for the responses of a stream that has ended, since they will never be sent. */
  close(): void {
    this.#unreadOnServer.remove();
  }

  #count(bytes: number, messages: number): void {
    this.#bytes += bytes;
    this.#messages += messages;
    this.#stream.setPaused(this.#bytes >= STREAM_LIMITS.bytes || this.#messages >= STREAM_LIMITS.messages);
  }
}
