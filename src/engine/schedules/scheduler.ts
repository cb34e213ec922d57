import { firstWithin, MIB } from "../../core/limits.js";
import type { Background, Loop } from "../../core/runtime/background.js";
import {
  CATCH_UP_MS,
  CLOCK_CORRECTION_MS,
  type DueRun,
  dueRun,
  withCorrectPlan,
} from "../../core/schedules/planning.js";
import type { Schedule } from "../../core/schedules/schedule.js";
import { firstFreeTaskId } from "../../core/tasks/task-name.js";
import { END_OF_TIME, SECOND } from "../../core/time.js";
import { STARTS_WITH_READ, type Transaction } from "../../store/store.js";
import { FIRST_POSITION, type Position } from "../../store/task-table.js";
import type { AdmissionContext } from "../tasks/admission.js";
import { changeTasks } from "../transaction/change-tasks.js";
import type { Ledger } from "../transaction/ledger.js";
import { afterRun, lacksRoom, makeRuns, type RunResult, reportRun, waitingForRoom } from "./runs.js";
import { SCHEDULES_PER_STEP } from "./writes.js";

/** How often an idle server looks for the next run, which another server may have put or left behind. */
const POLL_MS = SECOND;
/** A server that is behind renews its note once in `POLL_MS`. If the note is this old, that server has stopped or caught up. */
const NOTE_LASTS_MS = 2 * POLL_MS;
/** The pause between two pages of the runs that wait for room, while none of them finds any. */
const WAITING_PAGE_MS = SECOND / 4;
/** A step takes no more schedules after this many bytes of tasks, or once it has planned for this long. */
const STEP = { bytes: MIB, planningMs: 10 } as const;

interface Step {
  /** Each schedule that the step has changed, before and after. */
  readonly changes: readonly (readonly [Schedule, Schedule])[];
  /** Where the step stopped, if there may be more schedules behind that. */
  readonly end: Position | undefined;
}

/**
 * Makes the runs of schedules, on one server. Each step locks some schedules whose next runs have come, enqueues their
 * tasks and moves them on, in one transaction. Other servers skip what it has locked, so each run is made once.
 *
 * A pass of its loop reads only the earliest next run, unless there is work. Then it makes one step of each kind:
 * - The runs that have come, oldest first.
 * - The runs that wait for room. They are tried in turn at a limited pace, so any number of them costs little.
 * - After the clock has stepped far back, the search for the plans that were made at the wrong time.
 */
export class Scheduler {
  readonly #context: AdmissionContext;
  #loop: Loop | undefined;
  /** The store's time at the last pass. */
  #seenAt: number | undefined;
  /** Since when some server has been making runs without a break, as far as this one knows. */
  #upSince = 0;
  #notedAt = 0;
  #waiting = { after: FIRST_POSITION, dueAt: 0 };
  #correctingAfter: Position | undefined;

  constructor(context: AdmissionContext) {
    this.#context = context;
  }

  start(background: Background): Loop {
    this.#loop = background.loop("running schedules", () => this.#pass());
    this.#loop.wake();
    return this.#loop;
  }

  wake(inMs = 0): void {
    this.#loop?.wake(inMs);
  }

  /** Returns the earliest next run that does not wait for room, or `null` if there is none. */
  async nextRun(): Promise<number | null> {
    return (await this.#context.store.read((tx) => tx.schedules.first())).nextRun;
  }

  async #pass(): Promise<number> {
    const { now, nextRun, hasWaiting } = await this.#context.store.read(
      async (tx) => ({ ...(await tx.schedules.first()), now: tx.now }),
      STARTS_WITH_READ,
    );
    await this.#followClock(now, nextRun !== null);
    const delays = [POLL_MS];
    if (hasWaiting) delays.push(await this.#retryWaiting(now));
    if (nextRun !== null) delays.push(nextRun > now ? nextRun - now : await this.#runDue(now));
    if (this.#correctingAfter !== undefined) delays.push(await this.#correctPlans(this.#correctingAfter));
    return Math.min(...delays);
  }

  /** A long gap between two passes is an outage, a sleeping machine or a step of the clock. Its runs were missed. */
  async #followClock(now: number, hasRuns: boolean): Promise<void> {
    const seenAt = this.#seenAt;
    if (seenAt === undefined || now < seenAt || now > seenAt + CATCH_UP_MS) {
      const found = hasRuns ? await this.#context.store.read((tx) => this.#readHistory(tx, now)) : undefined;
      this.#upSince = found?.upSince ?? (seenAt === undefined ? now : now - CATCH_UP_MS);
      this.#waiting.dueAt = 0;
      if (found?.hasBeenAhead) this.#correctingAfter = FIRST_POSITION;
    }
    this.#seenAt = now;
  }

  async #readHistory(tx: Transaction, now: number): Promise<{ upSince: number | undefined; hasBeenAhead: boolean }> {
    const [{ upSince, notedAt }, { nextTaskId }] = await Promise.all([tx.schedules.backlogNote(), tx.account.get()]);
    return {
      upSince: Math.abs(now - notedAt) < NOTE_LASTS_MS ? upSince : undefined,
      hasBeenAhead: now < (this.#seenAt ?? Infinity) && nextTaskId > firstFreeTaskId(0, now + CLOCK_CORRECTION_MS),
    };
  }

  /** Each of the three kinds of step returns the time until its next. */
  async #runDue(now: number): Promise<number> {
    const { changes, end } = await this.#step(false, FIRST_POSITION, now);
    if (end !== undefined && Math.abs(now - this.#notedAt) >= POLL_MS) {
      this.#notedAt = now;
      await this.#context.store.write((tx) => tx.schedules.setBacklogNote({ upSince: this.#upSince, notedAt: now }));
    }
    // If there was nothing to take, another server is making the runs.
    return changes.length > 0 ? 0 : POLL_MS;
  }

  async #retryWaiting(now: number): Promise<number> {
    if (now >= this.#waiting.dueAt) {
      const { changes, end } = await this.#step(true, this.#waiting.after, END_OF_TIME);
      const hasFoundRoom = changes.some(([, after]) => !after.isWaiting);
      const pauseMs = end === undefined ? POLL_MS : hasFoundRoom ? 0 : WAITING_PAGE_MS;
      this.#waiting = { after: end ?? FIRST_POSITION, dueAt: now + pauseMs };
      // The schedules that have moved on have new next runs, which this pass has not seen.
      if (hasFoundRoom) return 0;
    }
    return this.#waiting.dueAt - now;
  }

  async #correctPlans(after: Position): Promise<number> {
    this.#correctingAfter = await this.#context.store.write(async (tx) => {
      const found = await tx.schedules.lockNext({
        isWaiting: false,
        after,
        until: END_OF_TIME,
        limit: SCHEDULES_PER_STEP,
      });
      const corrected = found.map((schedule) => withCorrectPlan(schedule, tx.now));
      const changed = corrected.filter((schedule, index) => schedule !== found[index]);
      if (changed.length > 0) await tx.schedules.update(changed);
      return positionOf(found[SCHEDULES_PER_STEP - 1]);
    });
    return 0;
  }

  async #step(isWaiting: boolean, after: Position, until: number): Promise<Step> {
    const work = async (tx: Transaction, ledger: Ledger): Promise<Step> =>
      this.#runFirst(tx, ledger, await tx.schedules.lockNext({ isWaiting, after, until, limit: SCHEDULES_PER_STEP }));
    const step = await changeTasks(this.#context, work, STARTS_WITH_READ);
    for (const [before, changed] of step.changes) reportRun(this.#context, before, changed);
    return step;
  }

  /** Makes the runs of as many of the locked schedules as one step may. */
  async #runFirst(tx: Transaction, ledger: Ledger, found: readonly Schedule[]): Promise<Step> {
    if (found.length === 0) return { changes: [], end: undefined };
    const deadline = performance.now() + STEP.planningMs;
    const runs: (DueRun & { readonly schedule: Schedule })[] = [];
    for (const schedule of firstWithin(found, STEP.bytes, ({ size }) => size)) {
      runs.push({ schedule, ...dueRun(schedule, tx.now, this.#upSince) });
      if (performance.now() > deadline) break;
    }
    const results = await makeRuns(this.#context, tx, ledger, runs);
    const changes = runs.flatMap(({ schedule, time, movedOn }, index) => {
      const result = results[index] as RunResult;
      if (!lacksRoom(result)) return [[schedule, withCorrectPlan(afterRun(movedOn, time, result), tx.now)] as const];
      const waiting = waitingForRoom(schedule, result);
      return waiting === schedule ? [] : [[schedule, waiting] as const];
    });
    if (changes.length > 0) await tx.schedules.update(changes.map(([, changed]) => changed));
    const hasMore = runs.length < found.length || found.length === SCHEDULES_PER_STEP;
    return { changes, end: hasMore ? positionOf(runs.at(-1)?.schedule) : undefined };
  }
}

function positionOf(schedule: Schedule | undefined): Position | undefined {
  return schedule && { due: schedule.nextRun as number, id: schedule.id };
}
