import { SAME_KEYSTROKE_MS } from "../../client/worker/stopping.js";
import { SECOND } from "../../core/time.js";

/**
 * Times a worker's stop. The signal is held back for a grace period, in which commands can finish undisturbed. It has
 * to be, because once a command has had the signal, a status of 0 no longer shows that its work is done.
 */
export class Stop {
  readonly #graceSeconds: number;
  #begunAt: number | undefined;
  #onBegin: (signal: NodeJS.Signals) => void = () => {};
  #endGrace: (signal: NodeJS.Signals) => void = () => {};

  constructor(graceSeconds: number) {
    this.#graceSeconds = graceSeconds;
  }

  get hasBegun(): boolean {
    return this.#begunAt !== undefined;
  }

  /** Begins the grace period. A further signal ends it. */
  onSignal(signal: NodeJS.Signals): void {
    if (this.#begunAt !== undefined && performance.now() - this.#begunAt > SAME_KEYSTROKE_MS) this.#endGrace(signal);
    this.begin(signal);
  }

  begin(signal: NodeJS.Signals): void {
    if (this.hasBegun) return;
    this.#begunAt = performance.now();
    this.#onBegin(signal);
  }

  /** Calls `drain` as the stop begins. Resolves with the signal to pass on, when that or the grace period has ended. */
  graceIsOver(drain: () => Promise<unknown>): Promise<NodeJS.Signals> {
    return new Promise((resolve) => {
      this.#onBegin = (first) => {
        const timer = setTimeout(() => this.#endGrace(first), this.#graceSeconds * SECOND);
        this.#endGrace = (signal) => {
          clearTimeout(timer);
          resolve(signal);
        };
        void drain().then(() => this.#endGrace(first));
      };
    });
  }
}
