import { MS_PER_SECOND, pauseForIo } from "../time.js";

/** The handlers of one round may together block the event loop for this share of `leaseSeconds`. */
const BUDGET_SHARE = 0.25;
/** The first round has room for handlers that each compute for this long. */
const ASSUMED_HANDLER_MS = 1000;
const MOST_GROWTH = 4;
const LONGEST_ROUND_MS = 100;
const PAUSE_AFTER_LATE_ROUND_MS = 5;

interface Round {
  readonly startedAt: number;
  readonly timer: NodeJS.Timeout;
  started: number;
  finished: number;
  isEnding: boolean;
}

/**
 * Limits how many of a worker's handlers start together. Handlers that wait for I/O and then compute may all resume in
 * one turn of the event loop, and once they have started nothing can separate them.
 *
 * Handlers start in rounds. A round ends when its handlers have finished, or after a short time even if they have not,
 * so handlers that are slow or wait for each other do not hold back the rest. A round lasts longer than that only if
 * the loop is blocked, so its duration shows how many handlers the next round can afford.
 */
export class SlowStart {
  readonly #budgetMs: number;
  readonly #roundMs: number;
  #roundSize: number;
  #round: Round | undefined;
  #onRoundEnded: (() => void) | undefined;

  constructor(leaseSeconds: number) {
    this.#budgetMs = leaseSeconds * MS_PER_SECOND * BUDGET_SHARE;
    this.#roundMs = Math.min(this.#budgetMs / MOST_GROWTH, LONGEST_ROUND_MS);
    this.#roundSize = Math.ceil(this.#budgetMs / ASSUMED_HANDLER_MS);
  }

  get hasRoom(): boolean {
    return this.#round === undefined || (!this.#round.isEnding && this.#round.started < this.#roundSize);
  }

  /** Resolves when the current round has ended. It serves one caller. */
  nextRound(): Promise<void> {
    return new Promise((resolve) => {
      this.#onRoundEnded = resolve;
    });
  }

  /** Counts a handler that is about to start. Returns the function to call when it has finished. */
  addHandler(): () => void {
    const round = this.#round ?? this.#beginRound();
    round.started++;
    return () => {
      if (++round.finished === round.started) void this.#endRound(round);
    };
  }

  #beginRound(): Round {
    const timer = setTimeout(() => void this.#endRound(round), this.#roundMs);
    const round: Round = { startedAt: performance.now(), timer, started: 0, finished: 0, isEnding: false };
    this.#round = round;
    return round;
  }

  async #endRound(round: Round): Promise<void> {
    if (round.isEnding) return;
    round.isEnding = true;
    clearTimeout(round.timer);
    const tookMs = performance.now() - round.startedAt;
    const growth = Math.min(this.#budgetMs / tookMs, MOST_GROWTH);
    // A round that was neither full nor over its budget says nothing about the right size.
    if (round.started === this.#roundSize || growth < 1) this.#roundSize = Math.ceil(round.started * growth);
    // The deletes of a round that blocked the loop must leave before the next round blocks it again.
    if (tookMs > 2 * this.#roundMs) await pauseForIo(PAUSE_AFTER_LATE_ROUND_MS);
    this.#round = undefined;
    this.#onRoundEnded?.();
  }
}
