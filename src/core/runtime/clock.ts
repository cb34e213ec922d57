export type Cancel = () => void;

/** The server's only source of time, so that a test can move it. */
export interface Clock {
  /** Whole milliseconds since the Unix epoch. */
  now(): number;
  /** Calls back once, when `delayMs` have passed. */
  after(delayMs: number, callback: () => void): Cancel;
}

/** The longest delay that `setTimeout` supports. Node.js fires a timer with a longer delay after 1 ms. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: Date.now,
  after(delayMs: number, callback: () => void): Cancel {
    let timer: NodeJS.Timeout;
    const wait = (remainingMs: number): void => {
      timer =
        remainingMs > LONGEST_TIMER_MS
          ? setTimeout(wait, LONGEST_TIMER_MS, remainingMs - LONGEST_TIMER_MS)
          : setTimeout(callback, Math.max(0, remainingMs));
    };
    wait(delayMs);
    return () => clearTimeout(timer);
  },
};

/** Returns the milliseconds since it was started. */
export type Stopwatch = () => number;

/**
 * Starts a stopwatch that never reads too little. The system clock can step back, and the monotonic clock stands still
 * while the machine is suspended, so it follows whichever has moved further.
 */
export function startStopwatch(clock: Clock): Stopwatch {
  const [wall, monotonic] = [clock.now(), performance.now()];
  return () => Math.max(clock.now() - wall, performance.now() - monotonic);
}

interface Timer {
  readonly at: number;
  readonly callback: () => void;
}

/** A clock that stands still until it is told to move. */
export class ManualClock implements Clock {
  #now: number;
  readonly #timers = new Set<Timer>();

  constructor(start: number = Date.now()) {
    this.#now = start;
  }

  now(): number {
    return this.#now;
  }

  after(delayMs: number, callback: () => void): Cancel {
    const timer = { at: this.#now + delayMs, callback };
    this.#timers.add(timer);
    if (delayMs <= 0) setImmediate(() => this.#fire(timer));
    return () => void this.#timers.delete(timer);
  }

  /** Jumps to the new time, then fires the timers that it passed, earliest first. */
  advance(ms: number): void {
    this.#now += Math.round(ms);
    const passed = [...this.#timers].filter((timer) => timer.at <= this.#now);
    for (const timer of passed.sort((a, b) => a.at - b.at)) this.#fire(timer);
  }

  #fire(timer: Timer): void {
    if (this.#timers.delete(timer)) timer.callback();
  }
}
