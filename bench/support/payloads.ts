export const PAYLOAD_BYTES = 256;

/** Each task carries its number, so that its way through the queue can be checked. */
export function payloadOf(index: number, bytes = PAYLOAD_BYTES): string {
  return String(index).padEnd(bytes, ".");
}

/** Checks that each of `count` tasks comes out exactly once, and whole. */
export class Tally {
  readonly count: number;
  received = 0;
  firstAt = Number.NaN;
  /** Resolves when every task has been received. */
  readonly complete: Promise<void>;
  readonly #seen: Uint8Array;
  readonly #payloadBytes: number;
  #faults = 0;
  #onComplete = (): void => {};

  constructor(count: number, payloadBytes = PAYLOAD_BYTES) {
    this.#payloadBytes = payloadBytes;
    this.count = count;
    this.#seen = new Uint8Array(count);
    this.complete = new Promise((resolve) => {
      this.#onComplete = resolve;
    });
  }

  receive(payload: string): void {
    if (this.received === 0) this.firstAt = performance.now();
    const index = Number.parseInt(payload, 10);
    if (payload.length !== this.#payloadBytes || this.#seen[index] !== 0) this.#faults++;
    this.#seen[index] = 1;
    if (++this.received === this.count) this.#onComplete();
  }

  check(system: string): void {
    if (this.#faults > 0 || this.received !== this.count) {
      throw new Error(`${system}: ${this.received} of ${this.count} tasks came out, ${this.#faults} twice or damaged`);
    }
  }
}
