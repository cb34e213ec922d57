import { setTimeout as sleep } from "node:timers/promises";
import type { SendContext } from "../enqueue.js";
import { clientError } from "../error.js";
import { Leases } from "../leases.js";
import { outsideTrace } from "../tracing.js";
import type { LeasedTask } from "../types.js";
import { reporter, type WorkerContext } from "./context.js";
import { type Delivery, Feed, giveBackTime, type Poll } from "./feed.js";
import { Hand } from "./hand.js";
import { setProgress } from "./handled-tasks.js";
import { type Neighbour, PROCESS, type WorkerActivity } from "./process-state.js";
import { MOST_TASKS_PER_LEASE, stopOptions, type WorkSettings } from "./settings.js";
import { SoloRunner } from "./solo-runner.js";
import { StallGuard } from "./stall-guard.js";
import { withinGrace } from "./stopping.js";
import type { BatchHandler, Report, StopOptions, TaskHandler, Worker } from "./types.js";

const LONG_POLL_SECONDS = 20;

/** The limit on the open polls of busy queues. More would only wait for each other in the server. */
const MOST_TURNS = 8;

/** The parts of a client that a worker needs. */
export interface WorkerClient extends SendContext {
  /** The running workers. The client stops them when it closes. */
  readonly workers: Set<Worker>;
}

type Handlers = readonly (readonly [queue: string, handler: BatchHandler])[];

export function startWorker(client: WorkerClient, handlers: Handlers, settings: WorkSettings): Worker {
  return outsideTrace(() => new PollingWorker(client, handlers, settings));
}

export function handlerOfOne<Json>(handler: TaskHandler<Json>): BatchHandler {
  return (tasks, signal) => handler(tasks[0] as LeasedTask<Json>, signal);
}

/**
 * Decides when to poll which of its queues, and for how much. The tasks then go to its `Hand`.
 *
 * The busy queues take turns. A turn is a poll that does not wait. It reserves the slots that it asks for, and asks for
 * extra tasks too if the handlers are quick, so that they need not wait for the next commit. An idle queue has a long
 * poll instead, which reserves nothing and asks for no extra tasks.
 *
 * The worker is halted while it stops, or while the process is paused for a task that runs alone. It then cancels its
 * polls, and releases the tasks that have not started or still arrive.
 */
class PollingWorker implements Neighbour {
  readonly #workers: Set<Worker>;
  readonly #report: Report;
  readonly #guard: StallGuard;
  readonly #hand: Hand;
  readonly #soloRunner: SoloRunner;
  /** The queues, in the order of their next turns. */
  readonly #feeds: Feed[];
  readonly #running: WorkerContext["running"] = new Set();
  readonly #timedOutHandlers: WorkerContext["timedOutHandlers"] = new Set();
  /** The polls, attempts, deletes and releases that `drain` waits for. */
  readonly #inFlight = new Set<Promise<unknown>>();
  /** Cancels the polls that are open. */
  #polling = new AbortController();
  /** Whether cancelled polls may still get responses. No poll starts meanwhile, as it would be waited for with them. */
  #isSettlingPolls = false;
  #isStopping = false;
  #stopped: Promise<void> | undefined;
  #isScheduled = false;
  #openTurns = 0;
  #extraCallsOnTheirWay = 0;

  constructor(client: WorkerClient, handlers: Handlers, settings: WorkSettings) {
    this.#report = reporter(handlers.map(([queue]) => queue).join(", "), settings.onError);
    this.#guard = new StallGuard(settings, this.#report, () => {
      this.#hand.startHandlers();
      this.#schedule();
    });
    this.#hand = new Hand(this.#guard);
    this.#soloRunner = new SoloRunner({
      leaseOne: (feed) => feed.poll({ slots: 1, extraCalls: 0, waitSeconds: 0 }, this.#polling.signal, 1),
      run: (feed, keeper) => this.#hand.run(feed, keeper).then(() => Promise.all(this.#inFlight)),
      accept: (feed, delivery) => this.#accept(feed, delivery),
    });
    const shared = {
      settings,
      guard: this.#guard,
      running: this.#running,
      timedOutHandlers: this.#timedOutHandlers,
      isStopping: () => this.#isStopping,
      track: this.#track,
      schedule: this.#schedule,
      stop: () => void this.stop(),
    };
    this.#feeds = handlers.map(([queue, handler]) => {
      const leases = new Leases(client, queue, { onProgress: setProgress });
      return new Feed({ leases, handler, report: reporter(queue, settings.onError), ...shared });
    });
    this.#workers = client.workers.add(this);
    PROCESS.workers.add(this);
    this.#schedule();
  }

  async stop(options: StopOptions = {}): Promise<void> {
    stopOptions(options, "options");
    this.#stopped ??= this.#stop();
    if (options.graceSeconds === undefined) return this.#stopped;
    const interruptAll = (): void => {
      for (const { interrupt } of this.#running) interrupt?.();
    };
    if (await withinGrace(this.#stopped, options.graceSeconds, interruptAll)) return;
    this.#report(
      clientError("DEADLINE_EXCEEDED", "the server did not respond as the worker stopped, so tasks may stay leased"),
    );
  }

  async #stop(): Promise<void> {
    this.#isStopping = true;
    for (const feed of this.#feeds) feed.stop();
    await Promise.all([this.drain(), this.#soloRunner.stop()]);
    // The solo runner may have handed over a task, whose release is still under way.
    await Promise.all(this.#inFlight);
    this.#guard.stop();
    this.#workers.delete(this);
    PROCESS.workers.delete(this);
  }

  async drain(): Promise<void> {
    if (!this.#isSettlingPolls) this.#track(this.#cancelPolls());
    this.#hand.clear();
    while (this.#isHalted && this.#inFlight.size > 0) await Promise.all(this.#inFlight);
    // A handler that has timed out holds no lease, but it could still kill the process under a task that runs alone.
    if (!this.#isStopping) await Promise.all(this.#timedOutHandlers);
  }

  resume(): void {
    this.#schedule();
  }

  get activities(): WorkerActivity[] {
    const polls = this.#feeds.reduce((sum, { context }) => sum + context.leases.openPolls, 0);
    const onlyPolls = this.#hand.isEmpty && this.#inFlight.size === polls && !this.#isHalted;
    return this.#feeds.map(({ context: { leases }, waitingSlots, givenBack }) => {
      const { addresses, queue, openPolls } = leases;
      return { addresses, queue, openPolls, givenBack, isIdle: onlyPolls && waitingSlots > 0 };
    });
  }

  get #isHalted(): boolean {
    return this.#isStopping || PROCESS.isPaused;
  }

  async #cancelPolls(): Promise<void> {
    this.#isSettlingPolls = true;
    this.#polling.abort();
    this.#polling = new AbortController();
    if ((await Promise.all(this.#feeds.map(({ context }) => context.leases.settlePolls()))).includes(false)) {
      const detail = "the worker's last poll got no response, so any tasks that it leased may stay leased";
      this.#report(clientError("DEADLINE_EXCEEDED", detail));
    }
    this.#isSettlingPolls = false;
    this.#schedule();
  }

  /** Polls and sends deletes at the end of this turn of the event loop, so that all that ends in it shares a request. */
  readonly #schedule = (): void => {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    setImmediate(() => {
      this.#isScheduled = false;
      if (!this.#isHalted && !this.#isSettlingPolls && !this.#hand.isGivingBack) {
        for (const feed of this.#feeds) if (feed.state === "idle") this.#watch(feed);
        while (this.#openTurns < MOST_TURNS && this.#takeTurn());
      }
      if (this.#hand.extraCalls === 0) for (const { completions } of this.#feeds) completions.send?.();
    });
  };

  /** A second poll is worth making only to carry deletes, which may let the queue's next task go in the same commit. */
  #watch(feed: Feed): void {
    const slots = Math.min(this.#hand.freeSlots - feed.waitingSlots, feed.mostSlots);
    if (feed.waitingSlots > 0 && (slots <= 0 || feed.completions.send === undefined)) return;
    this.#track(this.#poll(feed, { slots: Math.max(slots, 1), extraCalls: 0, waitSeconds: LONG_POLL_SECONDS }));
  }

  /** Polls the busy queue whose turn it is, and returns whether it did. The others wait until that is worth doing. */
  #takeTurn(): boolean {
    const busy = this.#feeds.filter(({ state }) => state === "busy");
    const [feed] = busy;
    if (feed === undefined) return false;
    const free = this.#hand.freeSlots - this.#hand.extraCalls - this.#extraCallsOnTheirWay;
    const slots = Math.min(Math.ceil(Math.max(free, 0) / busy.length), feed.mostSlots);
    const mostCalls = Math.floor(MOST_TASKS_PER_LEASE / feed.tasksPerCall);
    const looksAhead = feed.context.settings.lookAhead && feed.isQuick && feed.isNear;
    const pace = looksAhead ? this.#hand.paceAt(performance.now()) : 0;
    const ahead = Math.min(Math.floor(pace), mostCalls);
    const missing = ahead + Math.min(free, 0);
    // With half of the tasks in each poll, the server leases one half while the handlers run the other.
    const limit = Math.min(Math.ceil(ahead / 2), mostCalls - slots, Math.max(feed.extraLimit, Math.sign(slots)));
    const extraCalls = slots < free ? 0 : Math.max(Math.min(missing, limit), 0);
    if (slots === 0 && (extraCalls === 0 || missing < ahead / 2)) return false;
    this.#feeds.push(...this.#feeds.splice(this.#feeds.indexOf(feed), 1));
    feed.lastTurn = this.#poll(feed, { slots, extraCalls, waitSeconds: 0 }, slots === 0 ? feed.lastTurn : undefined);
    this.#track(feed.lastTurn);
    return true;
  }

  /** Two responses can pass each other, so extra tasks wait for those of the `earlier` turn, to keep their order. */
  async #poll(feed: Feed, poll: Poll, earlier?: Promise<void>): Promise<void> {
    const count = (sign: number): void => {
      if (poll.waitSeconds > 0) return;
      this.#openTurns += sign;
      this.#hand.reservedSlots += sign * poll.slots;
      this.#extraCallsOnTheirWay += sign * poll.extraCalls;
    };
    count(1);
    feed.completions.send?.();
    const delivery = await feed.poll(poll, this.#polling.signal);
    if (earlier !== undefined) {
      const leftMs = Math.max(giveBackTime(delivery.request) - performance.now(), 0);
      await Promise.race([earlier, sleep(leftMs, undefined, { ref: false })]);
    }
    count(-1);
    this.#schedule();
    this.#accept(feed, delivery);
  }

  #accept(feed: Feed, delivery: Delivery): void {
    const { tasks, extra } = delivery;
    if (this.#isHalted) {
      this.#hand.giveBack(feed, [...tasks, ...extra]);
    } else if (tasks.some((task) => task.runAlone)) {
      this.#hand.giveBack(feed, extra);
      this.#soloRunner.accept(feed, { ...delivery, extra: [] });
    } else {
      this.#hand.add(feed, delivery);
    }
  }

  readonly #track = (work: Promise<unknown>): void => {
    this.#inFlight.add(work);
    void work.then(() => this.#inFlight.delete(work));
  };
}
