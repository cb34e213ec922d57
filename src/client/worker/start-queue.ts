import { setImmediate as endOfTurn } from "node:timers/promises";
import { microtasksDone, pauseForIo } from "../time.js";
import type { LeaseKeeper } from "./lease-keeper.js";
import type { SlowStart } from "./slow-start.js";

// A handler that computes blocks the event loop, and no delete or extension is sent or confirmed until it returns. So
// handlers are started in time slices, with a pause for I/O after a slice that was used up. Quick handlers start by the
// hundred in one slice. All the workers of a process share the slice, because they share the event loop.

const SLICE_MS = 25;

/** A pause lasts this share of the slice before it, which is the most throughput that the pauses can cost. */
const PAUSE_SHARE = 0.05;
const LONGEST_PAUSE_MS = 50;

let slice: { readonly startedAt: number; readonly ended: Promise<void> } | undefined;

/** Returns `undefined` if a handler may start at once. Otherwise returns a promise to await before asking again. */
function claimTimeSlice(): Promise<void> | undefined {
  const now = performance.now();
  slice ??= { startedAt: now, ended: endSlice(now) };
  return now - slice.startedAt > SLICE_MS ? slice.ended : undefined;
}

async function endSlice(startedAt: number): Promise<void> {
  await endOfTurn();
  const usedMs = performance.now() - startedAt;
  if (usedMs > SLICE_MS) await pauseForIo(Math.min(usedMs * PAUSE_SHARE, LONGEST_PAUSE_MS));
  slice = undefined;
}

/**
 * Holds a worker's leased tasks until their handler may start. The tasks for one call of the handler wait as one
 * `LeaseKeeper`, which extends their leases meanwhile.
 *
 * The keepers leave in order. The first one leaves when its leases are known to be lost, or when they have enough time
 * left and both the `SlowStart` and the time slice have room. Usually nothing waits, and the tasks start in the turn in
 * which they arrive.
 */
export class StartQueue {
  readonly #slowStart: SlowStart;
  readonly #onReady: (keeper: LeaseKeeper) => void;
  readonly #waiting: LeaseKeeper[] = [];
  #isRunning = false;

  constructor(slowStart: SlowStart, onReady: (keeper: LeaseKeeper) => void) {
    this.#slowStart = slowStart;
    this.#onReady = onReady;
  }

  add(keepers: readonly LeaseKeeper[]): void {
    this.#waiting.push(...keepers);
    if (!this.#isRunning) void this.#run();
  }

  /** Removes and returns all the keepers that still wait. */
  takeAll(): LeaseKeeper[] {
    return this.#waiting.splice(0);
  }

  async #run(): Promise<void> {
    this.#isRunning = true;
    for (let keeper = this.#waiting[0]; keeper !== undefined; keeper = this.#waiting[0]) {
      const wait = this.#waitFor(keeper);
      if (wait === undefined) {
        this.#waiting.shift();
        this.#onReady(keeper);
      }
      // A handler may begin to compute only after an `await`. That time must count before the next handler starts.
      await (wait ?? microtasksDone());
    }
    this.#isRunning = false;
  }

  /** Returns `undefined` if the keeper may leave at once. Otherwise returns a promise to await before asking again. */
  #waitFor(keeper: LeaseKeeper): Promise<void> | undefined {
    if (keeper.signal.aborted) return undefined;
    if (!keeper.hasTimeToStart) return keeper.nextUpdate();
    return this.#slowStart.hasRoom ? claimTimeSlice() : this.#slowStart.nextRound();
  }
}
