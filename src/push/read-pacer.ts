import type { Socket } from "node:net";
import { KIB } from "../core/limits.js";

/** A response is left alone up to this size. */
const LONG_RESPONSE_BYTES = 32 * KIB;
const READING_MS_PER_TURN = 10;

/** While a stream has a listener for "readable" it does not flow, even though Node's HTTP client keeps resuming it. */
const holdBack = (): void => {};

/**
 * Keeps long responses from taking over the event loop. Node reads up to 2 MiB from every socket in one turn, which
 * takes seconds if a few handlers send without end, above all in tiny chunks.
 *
 * Once long responses have used their time in a turn, each that reads more is held. Every turn releases the one that
 * has read least, so a response of ordinary length does not wait behind endless ones.
 */
export class ReadPacer {
  /** The held sockets, with the bytes that their responses have had. */
  readonly #held = new Map<Socket, number>();
  /** When this turn's time began, in real time. It is `undefined` if no end of the turn is scheduled. */
  #turnStartedAt: number | undefined;

  pace(socket: Socket): void {
    let bytesWritten = 0;
    let bytes = 0;
    socket.on("close", () => this.#held.delete(socket));
    socket.on("data", ({ length }: Buffer) => {
      // If more has been written, the socket has gone on to another request.
      bytes = length + (socket.bytesWritten === bytesWritten ? bytes : 0);
      bytesWritten = socket.bytesWritten;
      if (bytes <= LONG_RESPONSE_BYTES || this.#timeInTurn() <= READING_MS_PER_TURN) return;
      if (!this.#held.has(socket)) socket.on("readable", holdBack);
      this.#held.set(socket, bytes);
    });
  }

  #timeInTurn(): number {
    const startedAt = this.#turnStartedAt ?? this.#startTurn();
    return performance.now() - startedAt;
  }

  #startTurn(): number {
    setImmediate(() => this.#endTurn());
    this.#turnStartedAt = performance.now();
    return this.#turnStartedAt;
  }

  #endTurn(): void {
    this.#turnStartedAt = undefined;
    if (this.#held.size === 0) return;
    const [socket] = [...this.#held].reduce((least, each) => (each[1] < least[1] ? each : least));
    this.#held.delete(socket);
    socket.off("readable", holdBack);
    this.#startTurn();
  }
}
