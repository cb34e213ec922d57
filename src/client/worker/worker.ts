import { clientError, hasReason } from "../error.js";
import type { Leases } from "../leases.js";
import { jitteredBackoffMs, MS_PER_SECOND } from "../time.js";
import type { LeasedTask } from "../types.js";
import { attempt } from "./attempt.js";
import { reporter, type WorkerContext } from "./context.js";
import { LeaseKeeper, type LeaseRequest } from "./lease-keeper.js";
import { LeaseLength } from "./lease-length.js";
import { releaseUnused } from "./outcomes.js";
import { type Neighbour, PROCESS, type WorkerActivity } from "./process-state.js";
import { MOST_TASKS_PER_LEASE, stopOptions, type WorkSettings } from "./settings.js";
import { SlowStart } from "./slow-start.js";
import { type Delivery, SoloRunner } from "./solo-runner.js";
import { StartQueue } from "./start-queue.js";
import { withinGrace } from "./stopping.js";
import type { BatchHandler, StopOptions, Worker } from "./types.js";

const POLL_WAIT_SECONDS = 20;

/**
 * The limit on concurrent polls. Several polls keep a busy worker supplied with tasks. More would only pile up on an
 * empty queue, where one waiting poll is enough to receive the next task.
 */
const MOST_POLLS = 8;

/** With no more slots than this, a second poll would cost the server more than it gains. */
const MOST_UNSPLIT_SLOTS = 32;

const BACKOFF = { firstMs: 200, maxMs: 10_000 } as const;

/** After this many failed attempts a task leaves its batch, even if it has retries left. */
const MOST_FAILURES_IN_BATCH = 5;

/**
 * Leases tasks with long polls, and runs the handler on them. There is one slot for each handler that may run at once.
 * A poll reserves slots before it asks for tasks, so its tasks have to wait for a slot only if a batch is split. The
 * tasks keep their slots while they pass through the `StartQueue`.
 *
 * The worker is in one of three states:
 * - Running: it polls whenever slots are free.
 * - Backing off: a poll has failed, and the next must wait.
 * - Halted: it is stopping, or the process is paused for a task that runs alone. It cancels its polls, and releases the
 *   tasks that have not started or still arrive.
 */
export class PollingWorker implements Neighbour {
  readonly #context: WorkerContext;
  readonly #workers: Set<Worker>;
  /** The polls, attempts and releases that `drain` waits for. */
  readonly #inFlight = new Set<Promise<unknown>>();
  readonly #slowStart: SlowStart;
  readonly #startQueue: StartQueue;
  readonly #soloRunner: SoloRunner;
  readonly #waitingForSlot: LeaseKeeper[] = [];
  /** Cancels the polls that are open. */
  #polling = new AbortController();
  /** Whether cancelled polls may still get responses. No poll starts meanwhile, as it would be waited for with them. */
  #isSettlingPolls = false;
  #isStopping = false;
  #stopped: Promise<void> | undefined;
  #freeSlots: number;
  #slotsWithTasks = 0;
  #polls = 0;
  #backoffsInARow = 0;
  #backoff: NodeJS.Timeout | undefined;
  #arePollsScheduled = false;

  constructor(leases: Leases, handler: BatchHandler, settings: WorkSettings, workers: Set<Worker>) {
    const report = reporter(leases.queue, settings.onError);
    const leaseLength = new LeaseLength(settings.leaseSeconds, report, () => this.#slotsWithTasks > 0);
    this.#context = {
      leases,
      handler,
      settings,
      leaseLength,
      report,
      running: new Set(),
      timedOutHandlers: new Set(),
      isStopping: () => this.#isStopping,
    };
    this.#slowStart = new SlowStart(settings.leaseSeconds);
    this.#startQueue = new StartQueue(this.#slowStart, (keeper) => this.#start(keeper));
    this.#soloRunner = new SoloRunner(this.#context, {
      leaseOne: () => this.#lease(1, 0),
      run: (keeper) => {
        this.#takeSlot();
        return attempt(this.#context, keeper, () => this.#freeSlot());
      },
      accept: (delivery) => this.#accept(delivery),
    });
    this.#freeSlots = settings.concurrency;
    this.#workers = workers.add(this);
    PROCESS.workers.add(this);
    this.#schedulePolls();
  }

  async stop(options: StopOptions = {}): Promise<void> {
    stopOptions(options, "options");
    this.#stopped ??= this.#stop();
    if (options.graceSeconds === undefined) return this.#stopped;
    const { running, report } = this.#context;
    const interruptAll = (): void => {
      for (const { interrupt } of running) interrupt?.();
    };
    if (await withinGrace(this.#stopped, options.graceSeconds, interruptAll)) return;
    report(
      clientError("DEADLINE_EXCEEDED", "the server did not respond as the worker stopped, so tasks may stay leased"),
    );
  }

  async #stop(): Promise<void> {
    this.#isStopping = true;
    clearTimeout(this.#backoff);
    await Promise.all([this.drain(), this.#soloRunner.stop()]);
    // The solo runner may have handed over a task, whose release is still under way.
    await Promise.all(this.#inFlight);
    this.#context.leaseLength.stop();
    this.#workers.delete(this);
    PROCESS.workers.delete(this);
  }

  async drain(): Promise<void> {
    if (!this.#isSettlingPolls) this.#track(this.#cancelPolls());
    for (const keeper of this.#waitingForSlot.splice(0)) this.#release(keeper);
    for (const keeper of this.#startQueue.takeAll()) this.#start(keeper);
    while (this.#isHalted && this.#inFlight.size > 0) await Promise.all(this.#inFlight);
    // A handler that has timed out holds no lease, but it could still kill the process under a task that runs alone.
    if (!this.#isStopping) await Promise.all(this.#context.timedOutHandlers);
  }

  resume(): void {
    this.#schedulePolls();
  }

  get activity(): WorkerActivity {
    const { addresses, queue, openPolls } = this.#context.leases;
    const onlyPolls = this.#slotsWithTasks === 0 && this.#inFlight.size === this.#polls;
    return { addresses, queue, openPolls, isIdle: onlyPolls && openPolls > 0 && !this.#isHalted };
  }

  get #isHalted(): boolean {
    return this.#isStopping || PROCESS.isPaused;
  }

  async #cancelPolls(): Promise<void> {
    this.#isSettlingPolls = true;
    this.#polling.abort();
    this.#polling = new AbortController();
    if (!(await this.#context.leases.settlePolls())) {
      const detail = "the worker's last poll got no response, so any tasks that it leased may stay leased";
      this.#context.report(clientError("DEADLINE_EXCEEDED", detail));
    }
    this.#isSettlingPolls = false;
    this.#schedulePolls();
  }

  /**
   * Starts polls for the free slots at the end of this turn of the event loop. Slots that become free together then
   * share one poll. If this is called before a finished task's delete is made, the poll can carry that delete.
   */
  #schedulePolls(): void {
    if (this.#arePollsScheduled) return;
    this.#arePollsScheduled = true;
    setImmediate(() => {
      this.#arePollsScheduled = false;
      if (this.#isHalted || this.#isSettlingPolls || this.#backoff !== undefined) return;
      while (this.#freeSlots > 0 && this.#polls < MOST_POLLS) this.#track(this.#poll());
    });
  }

  async #poll(): Promise<void> {
    const { batchSize, concurrency } = this.#context.settings;
    const slots = batchSize === undefined ? Math.min(this.#freeSlots, mostSlotsPerPoll(concurrency)) : 1;
    this.#freeSlots -= slots;
    this.#polls++;
    const delivery = await this.#lease(batchSize ?? slots, POLL_WAIT_SECONDS);
    this.#polls--;
    this.#freeSlots += slots;
    this.#accept(delivery);
    this.#schedulePolls();
  }

  /** Resolves with no tasks if the call fails. */
  async #lease(maxTasks: number, waitSeconds: number): Promise<Delivery> {
    const { leases, settings, leaseLength } = this.#context;
    const request: LeaseRequest = { sentAt: performance.now(), leaseMs: leaseLength.ms };
    const leaseSeconds = request.leaseMs / MS_PER_SECOND;
    const groupByTag = settings.batchSize !== undefined;
    const { signal } = this.#polling;
    try {
      const tasks = await leases.lease({
        maxTasks,
        leaseSeconds,
        tag: settings.tag,
        groupByTag,
        waitSeconds,
        signal,
      });
      this.#backoffsInARow = 0;
      return { tasks, request };
    } catch (error) {
      if (!signal.aborted) this.#pollFailed(error);
      return { tasks: [], request };
    }
  }

  #accept(delivery: Delivery): void {
    const { tasks, request } = delivery;
    if (this.#isHalted) {
      this.#track(releaseUnused(this.#context, tasks));
    } else if (tasks.some((task) => task.runAlone)) {
      this.#soloRunner.accept(delivery);
    } else {
      const batches = this.#context.settings.batchSize === undefined ? tasks.map((task) => [task]) : batchesOf(tasks);
      for (const batch of batches) this.#waitingForSlot.push(new LeaseKeeper(this.#context, batch, request));
      this.#fillSlots();
    }
  }

  #fillSlots(): void {
    if (this.#waitingForSlot.length === 0) return;
    const keepers = this.#waitingForSlot.splice(0, this.#freeSlots);
    for (const _ of keepers) this.#takeSlot();
    this.#startQueue.add(keepers);
  }

  /** Runs the handler, or releases the tasks if the worker is halted or one of their leases is lost. */
  #start(keeper: LeaseKeeper): void {
    if (this.#isHalted || keeper.signal.aborted) {
      this.#release(keeper);
      this.#freeSlot();
      return;
    }
    const leaveRound = this.#slowStart.addHandler();
    const onHandled = (): void => {
      leaveRound();
      this.#freeSlot();
    };
    this.#track(attempt(this.#context, keeper, onHandled));
  }

  #release(keeper: LeaseKeeper): void {
    keeper.stop();
    this.#track(releaseUnused(this.#context, keeper.held));
  }

  #takeSlot(): void {
    this.#freeSlots--;
    this.#slotsWithTasks++;
    this.#context.leaseLength.watchForStalls();
  }

  #freeSlot(): void {
    this.#slotsWithTasks--;
    this.#freeSlots++;
    this.#fillSlots();
    this.#schedulePolls();
  }

  /** Backs off and reports the error. Other polls that fail during the backoff are not counted or reported. */
  #pollFailed(error: unknown): void {
    if (this.#isStopping || this.#backoff !== undefined) return;
    const endBackoff = (): void => {
      this.#backoff = undefined;
      this.#schedulePolls();
    };
    this.#backoff = setTimeout(endBackoff, jitteredBackoffMs(++this.#backoffsInARow, BACKOFF.firstMs, BACKOFF.maxMs));
    // Apart from the worker itself, only closing the client cancels a poll, and then the worker must stop too.
    if (hasReason(error, "CANCELLED")) void this.stop();
    this.#context.report(error);
  }

  #track(work: Promise<void>): void {
    this.#inFlight.add(work);
    void work.then(() => this.#inFlight.delete(work));
  }
}

/**
 * With all its slots in one poll, a worker would be idle while the server leases, and the server would be idle while
 * the worker runs its handlers. With two polls, one half of the slots is always on its way.
 */
function mostSlotsPerPoll(concurrency: number): number {
  return concurrency <= MOST_UNSPLIT_SLOTS ? concurrency : Math.min(Math.ceil(concurrency / 2), MOST_TASKS_PER_LEASE);
}

/**
 * A handler's error applies to its whole batch, so one bad task would take the others down with it. A task that has
 * failed before therefore gets a call of its own for its last attempt, or once it has failed often.
 */
function batchesOf(tasks: readonly LeasedTask[]): LeasedTask[][] {
  const goesSingly = ({ attempt, isLastAttempt }: LeasedTask): boolean =>
    attempt - 1 >= (isLastAttempt ? 1 : MOST_FAILURES_IN_BATCH);
  const rest = tasks.filter((task) => !goesSingly(task));
  return [...tasks.filter(goesSingly).map((task) => [task]), ...(rest.length > 0 ? [rest] : [])];
}
