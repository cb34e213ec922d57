import { once } from "node:events";
import { clientError, resultOrThrow } from "../error.js";
import { MS_PER_SECOND } from "../time.js";
import type { LeasedTask } from "../types.js";
import type { WorkerContext } from "./context.js";
import type { Delivery, Feed } from "./feed.js";
import { LeaseKeeper } from "./lease-keeper.js";
import { postpone, releaseUnused } from "./outcomes.js";
import { PROCESS } from "./process-state.js";

/** What a `SoloRunner` needs from its worker. None of the functions rejects. */
export interface SoloWorker {
  /** Asks for one task, without waiting for one. */
  leaseOne(feed: Feed): Promise<Delivery>;
  /** Runs the handler, and resolves when the server has responded to the outcome. */
  run(feed: Feed, keeper: LeaseKeeper): Promise<unknown>;
  /** Takes tasks that need not run alone. */
  accept(feed: Feed, delivery: Delivery): void;
}

const FIRST_WAIT_MS = 5 * 60 * MS_PER_SECOND;
const MOST_DOUBLINGS = 10;

/**
 * Runs the tasks that the server suspects of killing their workers, each with no other lease in the process. If one
 * does kill it, no other task loses an attempt.
 *
 * It pauses all the workers of the process, keeps one such task, releases the rest of the delivery, and waits until
 * every other lease has ended. Only then does it announce the task's start. Until that moment the server counts the
 * lease as unused, so the task is safe if a neighbour crashes. A crash leaves many suspects next to each other in the
 * queue, so the runner goes on leasing single tasks, and ends the pause at the first that is no suspect.
 *
 * The price is a process that takes no work while its longest handler finishes. That handler may never finish, or may
 * be waiting for a task that this process should run. So the wait is limited. After it, the process works for equally
 * long and postpones the suspects, and the next wait may take twice as long.
 */
export class SoloRunner {
  readonly #worker: SoloWorker;
  #finished: Promise<unknown> = Promise.resolve();
  /** The keeper of the task that is waiting for the other leases to end. */
  #waiting: LeaseKeeper | undefined;
  #isStopped = false;

  constructor(worker: SoloWorker) {
    this.#worker = worker;
  }

  /** Takes a delivery that has a task which must run alone, and no extra tasks. The process must not be paused. */
  accept(feed: Feed, delivery: Delivery): void {
    const postponeMs = PROCESS.postponesUntil - performance.now();
    const work = postponeMs > 0 ? this.#postpone(feed, delivery, postponeMs) : this.#runSeries(feed, delivery);
    this.#finished = Promise.all([this.#finished, work]).then(() => {});
  }

  /** Releases the task that waits, and resolves when the one that runs has ended. */
  stop(): Promise<unknown> {
    this.#isStopped = true;
    this.#waiting?.abort(clientError("CANCELLED", "the worker is stopping"));
    return this.#finished;
  }

  #postpone(feed: Feed, { tasks, ...rest }: Delivery, ms: number): Promise<void> {
    this.#worker.accept(feed, { tasks: tasks.filter((task) => !task.runAlone), ...rest });
    const suspects = tasks.filter((task) => task.runAlone);
    return postpone(feed.context, suspects, ms / MS_PER_SECOND);
  }

  async #runSeries(feed: Feed, first: Delivery): Promise<void> {
    PROCESS.isPaused = true;
    let delivery = first;
    while (!this.#isStopped && delivery.tasks.some((task) => task.runAlone)) {
      const hasRun = await this.#runOne(feed, delivery);
      delivery = hasRun && !this.#isStopped ? await this.#worker.leaseOne(feed) : { ...delivery, tasks: [] };
    }
    PROCESS.isPaused = false;
    for (const worker of PROCESS.workers) worker.resume();
    this.#worker.accept(feed, delivery);
  }

  /** Ends every lease of the delivery, and returns whether a task was run. */
  async #runOne(feed: Feed, { tasks, request }: Delivery): Promise<boolean> {
    const { context } = feed;
    const task = tasks.find((each) => each.runAlone) as LeasedTask;
    const keeper = new LeaseKeeper(context, [task], request);
    const others = tasks.filter((other) => other !== task);
    const released = releaseUnused(context, others);
    this.#waiting = keeper;
    await waitUntilAlone(keeper, released);
    const mayStart = !keeper.signal.aborted && (await this.#announceStart(context, keeper, task));
    this.#waiting = undefined;
    if (mayStart) {
      await this.#worker.run(feed, keeper);
    } else {
      keeper.stop();
      await Promise.all([released, releaseUnused(context, keeper.held)]);
    }
    return mayStart;
  }

  /** Returns whether the server knows of the start, and the lease has enough time left. */
  async #announceStart(
    { leases, guard, report }: WorkerContext,
    keeper: LeaseKeeper,
    task: LeasedTask,
  ): Promise<boolean> {
    try {
      resultOrThrow(await leases.modify([task], guard.leaseMs / MS_PER_SECOND, {}, true));
    } catch (error) {
      report(error, task);
      return false;
    }
    while (!keeper.signal.aborted && !keeper.hasTimeToStart) await keeper.nextUpdate();
    return !keeper.signal.aborted;
  }
}

/** Resolves when all the other leases of the process have ended, or else with the keeper's signal aborted. */
async function waitUntilAlone(keeper: LeaseKeeper, released: Promise<void>): Promise<void> {
  const waitMs = FIRST_WAIT_MS * 2 ** Math.min(PROCESS.failedWaits, MOST_DOUBLINGS);
  const timer = setTimeout(() => {
    PROCESS.failedWaits++;
    PROCESS.postponesUntil = performance.now() + waitMs;
    keeper.abort(clientError("DEADLINE_EXCEEDED", "the other handlers did not finish"));
  }, waitMs);
  const drained = Promise.all([released, ...[...PROCESS.workers].map((worker) => worker.drain())]);
  await Promise.race([drained, once(keeper.signal, "abort")]);
  clearTimeout(timer);
  if (!keeper.signal.aborted) PROCESS.failedWaits = 0;
}
