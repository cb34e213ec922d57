import { ServiceError } from "../errors.js";
import { SECOND } from "../time.js";
import type { Cancel, Clock } from "./clock.js";
import type { Log } from "./log.js";

/**
 * One iteration of a loop. It returns the delay in milliseconds until the next step, counted from the start of this
 * step, or `undefined` to sleep until the loop is woken.
 */
type Step = () => Promise<number | undefined>;

export interface Loop {
  /** Makes sure that a step starts within `inMs`. */
  wake(inMs?: number): void;
  isAsleep(): boolean;
  /** Prevents further steps, and resolves when the running step has ended. */
  stop(): Promise<void>;
}

const RETRY_MS = SECOND;

/** Limits how often a warning is logged. A full disk or an unreachable database makes every loop fail every second. */
const WARN_EVERY_MS = 10 * SECOND;

/** A loop's timer is never set for longer than this, because timers do not notice when the system clock jumps. */
const LONGEST_SLEEP_MS = 30 * SECOND;

/**
 * Returns a function that runs `work`, one run at a time. All the callers that arrive during one run share the next.
 * With a run for each, the wait would grow without limit whenever callers arrived faster than runs ended.
 */
export function oneAtATime<T>(work: () => Promise<T>): () => Promise<T> {
  let latest: Promise<unknown> = Promise.resolve();
  let next: Promise<T> | undefined;
  return () => {
    if (next === undefined) {
      next = latest.then(() => {
        next = undefined;
        return work();
      });
      latest = next.catch(() => {});
    }
    return next;
  };
}

/** Runs the server's own work as loops that sleep until they are needed, and knows when all of them are asleep. */
export class Background {
  readonly #clock: Clock;
  readonly #log: Log;
  #warnedAt = -Infinity;
  readonly #running = new Set<Promise<void>>();

  constructor(clock: Clock, log: Log) {
    this.#clock = clock;
    this.#log = log;
  }

  /** Creates a loop that runs `step` when woken. Its steps never overlap. A step that throws is logged and retried. */
  loop(name: string, step: Step): Loop {
    let run: Promise<void> | undefined;
    let timer: { readonly at: number; readonly cancel: Cancel } | undefined;
    let again = false;
    let stopped = false;

    const runSteps = async (): Promise<void> => {
      while (again && !stopped) {
        again = false;
        const started = this.#clock.now();
        const nextMs = await step().catch((error: unknown) => this.#report(name, error));
        if (nextMs !== undefined) wake(nextMs - Math.max(0, this.#clock.now() - started));
      }
      run = undefined;
    };

    const wake = (inMs = 0): void => {
      if (stopped) return;
      if (inMs <= 0) {
        again = true;
        run ??= this.track(Promise.resolve().then(runSteps));
        return;
      }
      const sleepMs = Math.min(inMs, LONGEST_SLEEP_MS);
      const at = this.#clock.now() + sleepMs;
      if (timer !== undefined && timer.at <= at) return;
      timer?.cancel();
      const cancel = this.#clock.after(sleepMs, () => {
        timer = undefined;
        wake();
      });
      timer = { at, cancel };
    };

    const stop = async (): Promise<void> => {
      stopped = true;
      timer?.cancel();
      await run;
    };
    return { wake, isAsleep: () => run === undefined, stop };
  }

  /** Counts `work`, which must not reject, as running until it resolves. */
  track(work: Promise<void>): Promise<void> {
    this.#running.add(work);
    void work.then(() => this.#running.delete(work));
    return work;
  }

  /** Resolves when nothing is running. */
  async settled(): Promise<void> {
    while (this.#running.size > 0) await Promise.all(this.#running);
  }

  #report(name: string, error: unknown): number {
    if (!(error instanceof ServiceError)) this.#log.error({ err: error }, `${name} failed`);
    else if (performance.now() - this.#warnedAt >= WARN_EVERY_MS) {
      this.#warnedAt = performance.now();
      this.#log.warn({ cause: error.message }, `${name} has to wait`);
    }
    return RETRY_MS;
  }
}
