import { hasReason } from "../error.js";
import { jitteredBackoffMs, MS_PER_SECOND } from "../time.js";
import type { LeasedTask } from "../types.js";
import type { WorkerContext } from "./context.js";
import type { LeaseRequest } from "./lease-keeper.js";
import { Completions } from "./outcomes.js";
import { MOST_TASKS_PER_LEASE } from "./settings.js";

const BACKOFF = { firstMs: 200, maxMs: 10_000 } as const;

/** After this many failed attempts a task leaves its batch, even if it has retries left. */
const MOST_FAILURES_IN_BATCH = 5;

const EXTRA_GROWTH = 4;

/** Returns when a poll's extra tasks are given back, which is so soon that the server has them within 100 ms. */
export function giveBackTime({ sentAt, leaseMs }: LeaseRequest): number {
  return sentAt + Math.min(90, leaseMs / 3);
}

/** What one poll asks for, in calls of the handler. */
export interface Poll {
  readonly slots: number;
  readonly extraCalls: number;
  readonly waitSeconds: number;
}

/** The tasks that one poll has leased: those for its slots, and those that may wait in hand. */
export interface Delivery {
  readonly tasks: readonly LeasedTask[];
  readonly extra: readonly LeasedTask[];
  readonly request: LeaseRequest;
}

/** Makes a worker's polls of one queue, and remembers what their responses say about that queue. */
export class Feed {
  readonly context: WorkerContext;
  readonly completions: Completions;
  readonly tasksPerCall: number;
  /** The most slots that one poll can fill. The tasks of a batch share a tag, so each batch needs a poll. */
  readonly mostSlots: number;
  /** Whether the latest call of the handler was quick enough for tasks to wait for the next. */
  isQuick = false;
  /** Whether the latest turn had its response in time. Over a slower link, extra tasks would only be given back. */
  isNear = true;
  /**
   * The most extra calls that are worth asking for. It grows while the server gives them all. The server reads what it is
   * asked for even if none of it may wait in a worker, so on such a queue this stays at 0.
   */
  extraLimit = 0;
  /** The slots that the open long polls have asked for. */
  waitingSlots = 0;
  /** How many tasks have been given back from the hand. */
  givenBack = 0;
  /** Resolves when the tasks of the latest turn are in hand. */
  lastTurn: Promise<void> | undefined;
  #hadTooFew = false;
  #failuresInARow = 0;
  #backoff: NodeJS.Timeout | undefined;

  constructor(context: WorkerContext) {
    this.context = context;
    this.completions = new Completions(context);
    this.tasksPerCall = context.settings.batchSize ?? 1;
    this.mostSlots = context.settings.batchSize === undefined ? MOST_TASKS_PER_LEASE : 1;
  }

  /** A queue is busy for as long as it fills the slots that it is offered. */
  get state(): "busy" | "idle" | "backing off" {
    if (this.#backoff !== undefined) return "backing off";
    return this.#hadTooFew || this.waitingSlots > 0 ? "idle" : "busy";
  }

  /** Resolves with no tasks if the call fails. */
  async poll(
    { slots, extraCalls, waitSeconds }: Poll,
    signal: AbortSignal,
    tasksPerCall = this.tasksPerCall,
  ): Promise<Delivery> {
    const { leases, settings, guard } = this.context;
    const request: LeaseRequest = { sentAt: performance.now(), leaseMs: guard.leaseMs };
    const [maxTasks, extraTasks] = [slots * tasksPerCall, extraCalls * tasksPerCall];
    const leaseSeconds = request.leaseMs / MS_PER_SECOND;
    const groupByTag = settings.batchSize !== undefined;
    let leased: LeasedTask[] = [];
    if (waitSeconds > 0) this.waitingSlots += slots;
    try {
      const options = { maxTasks, leaseSeconds, tag: settings.tag, groupByTag, waitSeconds, signal };
      leased = await leases.lease(options, extraTasks);
      this.#failuresInARow = 0;
    } catch (error) {
      if (!signal.aborted) this.#backOff(error);
    }
    if (waitSeconds > 0) this.waitingSlots -= slots;
    else this.isNear = performance.now() < giveBackTime(request);
    const calls = Math.ceil(leased.length / tasksPerCall);
    const given = Math.max(calls - slots, 0);
    this.#hadTooFew = calls < slots;
    if (extraCalls > 0) this.extraLimit = given < extraCalls ? given : Math.max(this.extraLimit, given * EXTRA_GROWTH);
    return { tasks: leased.slice(0, maxTasks), extra: leased.slice(maxTasks), request };
  }

  /**
   * Divides tasks among calls of the handler. A handler's error applies to its whole batch, so one bad task would take
   * the others down with it. A task that has failed before therefore gets a call of its own for its last attempt, or
   * once it has failed often.
   */
  callsOf(tasks: readonly LeasedTask[]): LeasedTask[][] {
    const goesSingly = ({ attempt, isLastAttempt }: LeasedTask): boolean =>
      this.tasksPerCall === 1 || attempt - 1 >= (isLastAttempt ? 1 : MOST_FAILURES_IN_BATCH);
    const calls = tasks.filter(goesSingly).map((task) => [task]);
    const rest = tasks.filter((task) => !goesSingly(task));
    while (rest.length > 0) calls.push(rest.splice(0, this.tasksPerCall));
    return calls;
  }

  /** The tasks are due again, so the queue is busy. Its next long poll could find the slots taken, again and again. */
  noteGivenBack(tasks: number): void {
    this.givenBack += tasks;
    this.#hadTooFew = false;
    this.extraLimit = 0;
  }

  stop(): void {
    clearTimeout(this.#backoff);
  }

  /** Other polls that fail during the backoff are not counted or reported. */
  #backOff(error: unknown): void {
    if (this.#backoff !== undefined) return;
    const end = (): void => {
      this.#backoff = undefined;
      this.context.schedule();
    };
    this.#backoff = setTimeout(end, jitteredBackoffMs(++this.#failuresInARow, BACKOFF.firstMs, BACKOFF.maxMs));
    // Apart from the worker itself, only closing the client cancels a poll, and then the worker must stop too.
    if (hasReason(error, "CANCELLED")) this.context.stop();
    this.context.report(error);
  }
}
