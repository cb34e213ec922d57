import { setImmediate as endOfTurn } from "node:timers/promises";
import { microtasksDone, pauseForIo } from "../time.js";
import type { LeasedTask } from "../types.js";
import { attempt } from "./attempt.js";
import { type Delivery, type Feed, giveBackTime } from "./feed.js";
import { LeaseKeeper, type LeaseRequest } from "./lease-keeper.js";
import { releaseUnused } from "./outcomes.js";
import type { StallGuard } from "./stall-guard.js";

/** A worker keeps as many extra tasks in hand as it finishes in this time. */
const LOOK_AHEAD_MS = 20;

/** The tasks for one call of a handler, which were leased as extra tasks. */
interface Extra {
  readonly feed: Feed;
  readonly tasks: readonly LeasedTask[];
  readonly request: LeaseRequest;
}

/**
 * Holds a worker's leased tasks, and starts their handlers. It counts in calls of a handler, each of which takes a slot.
 * A call is in one of three states:
 * - Extra: it was leased ahead, and waits for a slot. If the oldest waits too long, all are given back. That is so soon
 *   that their leases need no extension.
 * - Ready: it has a slot, and waits only for a time slice or for its leases to be confirmed. Usually neither takes time.
 * - Running.
 */
export class Hand {
  /** The slots that are kept for the responses to open polls. */
  reservedSlots = 0;
  readonly #guard: StallGuard;
  readonly #extra: Extra[] = [];
  readonly #ready: { readonly feed: Feed; readonly keeper: LeaseKeeper }[] = [];
  #isStarting = false;
  #waitTimer: NodeJS.Timeout | undefined;
  #gaveBackAt = 0;
  #openReleases = 0;
  /** The number of quick calls that have ended, each with a weight that decays, and when that number was right. */
  #pace = { calls: 0, at: 0 };

  constructor(guard: StallGuard) {
    this.#guard = guard;
  }

  get freeSlots(): number {
    return this.#guard.freeSlots - this.#ready.length - this.reservedSlots;
  }

  get extraCalls(): number {
    return this.#extra.length;
  }

  get isEmpty(): boolean {
    return this.#extra.length + this.#ready.length === 0;
  }

  /** Whether tasks are on their way back. A poll must wait for that, or it would lease later tasks ahead of them. */
  get isGivingBack(): boolean {
    return this.#openReleases > 0;
  }

  /** How many calls have lately been ending in `LOOK_AHEAD_MS`. Calls that took longer than that do not count. */
  paceAt(now: number): number {
    return this.#pace.calls * Math.exp((this.#pace.at - now) / LOOK_AHEAD_MS);
  }

  add(feed: Feed, { tasks, extra, request }: Delivery): void {
    const room = Math.max(this.freeSlots, 0) * feed.tasksPerCall;
    if (tasks.length > room) this.giveBack(feed, [...tasks.slice(room), ...extra]);
    else for (const call of feed.callsOf(extra)) this.#extra.push({ feed, tasks: call, request });
    for (const call of feed.callsOf(tasks.slice(0, room))) this.#makeReady({ feed, tasks: call, request });
    this.#giveBackIfLate();
    this.startHandlers();
  }

  /** Gives back all that has not started. */
  clear(): void {
    for (const { feed, keeper } of this.#ready.splice(0)) this.#drop(feed, keeper);
    this.#giveBackExtra();
  }

  giveBack(feed: Feed, tasks: readonly LeasedTask[]): void {
    if (tasks.length === 0) return;
    this.#openReleases++;
    feed.noteGivenBack(tasks.length);
    const onReleased = (): void => {
      this.#openReleases--;
      feed.context.schedule();
    };
    feed.context.track(releaseUnused(feed.context, tasks).then(onReleased));
  }

  /** Runs the handler at once, and resolves as `attempt` does. */
  run(feed: Feed, keeper: LeaseKeeper): Promise<void> {
    const startedAt = performance.now();
    this.#guard.handlerStarted();
    return attempt(feed, keeper, () => {
      const now = performance.now();
      feed.isQuick = now - startedAt < LOOK_AHEAD_MS;
      if (feed.isQuick) this.#pace = { calls: this.paceAt(now) + 1, at: now };
      this.#guard.handlerEnded(now);
      this.startHandlers();
      feed.context.schedule();
    });
  }

  startHandlers(): void {
    if (!this.#isStarting && !this.isEmpty) void this.#startAll();
  }

  async #startAll(): Promise<void> {
    this.#isStarting = true;
    // A handler may begin to compute only after an `await`. That time must count before the next handler starts.
    while (this.#canStart) await (claimTimeSlice() ?? this.#startNext() ?? microtasksDone());
    this.#isStarting = false;
  }

  get #canStart(): boolean {
    return this.#ready.length > 0 ? this.#guard.freeSlots > 0 : this.#extra.length > 0 && this.freeSlots > 0;
  }

  /** Returns a promise if the next call must wait for the confirmation of its leases. */
  #startNext(): Promise<void> | undefined {
    this.#giveBackIfLate();
    const extra = this.#ready.length === 0 && this.#extra.shift();
    if (extra) this.#makeReady(extra);
    const [next] = this.#ready;
    if (next === undefined) return undefined;
    const { feed, keeper } = next;
    if (!keeper.signal.aborted && !keeper.hasTimeToStart) return keeper.nextUpdate();
    this.#ready.shift();
    if (keeper.signal.aborted) this.#drop(feed, keeper);
    else feed.context.track(this.run(feed, keeper));
    return undefined;
  }

  #makeReady({ feed, tasks, request }: Extra): void {
    this.#ready.push({ feed, keeper: new LeaseKeeper(feed.context, tasks, request) });
  }

  #drop(feed: Feed, keeper: LeaseKeeper): void {
    keeper.stop();
    this.giveBack(feed, keeper.held);
    feed.context.schedule();
  }

  /** Tasks that were on their way when others were given back come after those in the queue, so they are late too. */
  #giveBackIfLate(): void {
    const request = this.#extra[0]?.request;
    if (request === undefined) return;
    const leftMs = giveBackTime(request) - performance.now();
    const checkAgain = (): void => {
      this.#waitTimer = undefined;
      this.#giveBackIfLate();
    };
    if (leftMs <= 0 || request.sentAt < this.#gaveBackAt) this.#giveBackExtra();
    else this.#waitTimer ??= setTimeout(checkAgain, leftMs).unref();
  }

  #giveBackExtra(): void {
    const extra = this.#extra.splice(0);
    this.#gaveBackAt = performance.now();
    for (const feed of new Set(extra.map(({ feed }) => feed))) {
      this.giveBack(
        feed,
        extra.flatMap((call) => (call.feed === feed ? call.tasks : [])),
      );
    }
  }
}

// Nothing is sent or received while handlers compute. So they are started in time slices, with a pause for I/O after a
// slice that was used up. All the workers of a process share the slice, because they share the event loop.

const SLICE_MS = 4;

/** After a long slice, the pause lasts this share of it, so that responses can arrive too. */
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
  if (usedMs > SLICE_MS) {
    // A call that is made in this turn is batched in the next, and written to the socket in the one after that.
    await endOfTurn();
    await (usedMs * PAUSE_SHARE > 1 ? pauseForIo(Math.min(usedMs * PAUSE_SHARE, LONGEST_PAUSE_MS)) : endOfTurn());
  }
  slice = undefined;
}
