import { setTimeout as sleep } from "node:timers/promises";
import { type LeasedTask, type Queue, RetryLater, type TaskHandler } from "../../dist/src/client/index.js";
import type { SeededRandom } from "../seeded-random.js";
import { type HandlerRun, THROWN_PREFIX } from "./history.js";
import type { SilentLink } from "./silent-link.js";
import type { TickClock } from "./tick-clock.js";

const LEASE_MS = 1000;
const TIMEOUT_MS = 3000;

export const WORK_OPTIONS = {
  concurrency: 8,
  leaseSeconds: LEASE_MS / 1000,
  handlerTimeoutSeconds: TIMEOUT_MS / 1000,
  minBackoffSeconds: 0.02,
  maxBackoffSeconds: 0.1,
  // Errors are expected all the time. The checker judges by what the handlers saw.
  onError: () => {},
};

/** Makes handlers that are quick, slow or stuck, or that throw, and records each of their runs. */
export class Handlers {
  /** How many handlers are still to silence their own link. Doing it from a handler makes sure that a task is out. */
  silencesWanted = 0;
  readonly #runs: HandlerRun[];
  readonly #queue: Queue;
  readonly #ticks: TickClock;
  readonly #running = new Set<Promise<void>>();
  /** The names of the tasks whose handlers silenced a link, until their next run. */
  readonly #silenced = new Set<string>();
  #errors = 0;

  /** `queue` is for reading tasks, and must belong to a client whose link does not go silent. */
  constructor(runs: HandlerRun[], queue: Queue, ticks: TickClock) {
    this.#runs = runs;
    this.#queue = queue;
    this.#ticks = ticks;
  }

  on(link: SilentLink, random: SeededRandom): TaskHandler {
    return (task, signal) => {
      const run = this.#run(task, signal, link, random).finally(() => this.#running.delete(run));
      this.#running.add(run);
      return run;
    };
  }

  /** Waits for the handlers that timed out, which `stop()` does not. */
  async settle(): Promise<void> {
    await Promise.allSettled(this.#running);
  }

  async #run(task: LeasedTask, signal: AbortSignal, link: SilentLink, random: SeededRandom): Promise<void> {
    const [start, startTick] = [Date.now(), this.#ticks.now];
    let abortTick = signal.aborted ? startTick : undefined;
    signal.addEventListener("abort", () => {
      abortTick = this.#ticks.now;
    });
    const habit = this.#chooseHabit(task, random);
    if (habit === "silence") link.silence();
    const shown = task.attempt > 1 ? await this.#failedAttemptsOf(task) : undefined;
    // An aborted handler returns as if all were well, and its task must not be deleted for that.
    await sleep(durationOf(habit, random), undefined, { signal }).catch(() => {});

    const error = habit === "throw" ? `${THROWN_PREFIX}${++this.#errors}` : undefined;
    const ownResult = habit === "throw" || habit === "postpone" ? "threw" : "returned";
    this.#runs.push({
      task: Number(task.text()),
      attempt: task.attempt,
      habit,
      start,
      end: Date.now(),
      leaseExpires: task.leaseExpires.getTime(),
      startTick,
      endTick: abortTick ?? this.#ticks.now,
      result: signal.aborted ? "aborted" : ownResult,
      hasLostLease: signal.reason?.reason === "TASK_LEASE_EXPIRED",
      error,
      shown,
    });
    if (habit === "throw") throw new Error(error);
    if (habit === "postpone") throw new RetryLater({ seconds: 0.05 });
  }

  #chooseHabit({ name, attempt }: LeasedTask, random: SeededRandom): HandlerRun["habit"] {
    if (this.silencesWanted > 0 && attempt === 1) {
      this.silencesWanted--;
      this.#silenced.add(name);
      return "silence";
    }
    const draw = random.between(1, 100);
    // Later attempts are often slow, because an overlap with an earlier attempt shows only if both last a while.
    if (this.#silenced.delete(name) || draw <= (attempt > 1 ? 20 : 5)) return "slow";
    if (draw > 99) return "hang";
    if (draw > 94) return "postpone";
    return draw > 75 ? "throw" : "quick";
  }

  async #failedAttemptsOf({ name }: LeasedTask): Promise<string[] | undefined> {
    const task = await this.#queue.getTask(name, { timeoutSeconds: 0.5 }).catch(() => undefined);
    return task?.attemptHistory.map(({ outcome }) => outcome.split("\n")[0]);
  }
}

function durationOf(habit: HandlerRun["habit"], random: SeededRandom): number {
  if (habit === "hang" || habit === "silence") return 2 * TIMEOUT_MS;
  if (habit === "slow") return random.between(1.1 * LEASE_MS, 1.6 * LEASE_MS);
  // Many handlers end at once, so that their workers keep tasks in hand.
  return random.percent(50) ? 0 : random.between(0, 30);
}
