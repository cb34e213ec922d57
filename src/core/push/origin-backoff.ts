import { bucketRate } from "../queues/flow-control.js";
import { type Bucket, msUntilToken, refill, take, wholeTokens } from "../queues/token-bucket.js";
import { PARKED } from "../tasks/task.js";
import { HOUR, MINUTE, SECOND } from "../time.js";

// A push queue backs off from an origin that is in trouble. It parks the origin's due tasks, where they cost nothing and
// use no attempts, and sends them from there at a pace of the origin's own. A healthy origin has no record. Any other is
// in one of three phases:
// - probing, after five different tasks in a row have met trouble: each request halves the pace;
// - recovering, after any other response: responses double the pace;
// - over, once the pace is the queue's rate or no task waits for it: the tasks go back, and then the record is removed.

const TASKS_IN_A_ROW = 5;
export const LONGEST_PAUSE_MS = 30 * SECOND;

/** Paces are in requests a second. */
const PACE = { firstProbe: 1, slowest: SECOND / LONGEST_PAUSE_MS, firstRecovery: 2 } as const;

/** An origin gets this long to show that it bears one pace before it is given the next. */
const DOUBLING_MS = SECOND / 2;

/** A server counts failures for at most this many origins, and forgets the one whose count began first. */
const MOST_COUNTED_ORIGINS = 10_000;

/** A lot has this many lanes, which is a prime so that tags spread well. A lane has a place for each number of attempts. */
const LANES = 65_521;
const LANE_SIZE = 2 ** 10;

export interface Backoff {
  readonly origin: string;
  readonly phase: "probing" | "recovering" | "over";
  /** The trouble that began the probing, in words for a person. */
  readonly cause: string;
  readonly pace: number;
  /** When the pace was last set. */
  readonly pacedAt: number;
  readonly bucket: Bucket;
  /** Whether the next probe is the newest task, and not the oldest. */
  readonly takesNewest: boolean;
  /** The number of the lot in which the origin's tasks are parked. */
  readonly lot: number;
  /** The place that a task was last taken from in its lane's turn. The lane after it has the next turn. */
  readonly lastPlace: number;
  /** The place where a task that has had no attempt was last parked, or 0. */
  readonly newestPlace: number;
  /** Whether the pauses between probes have started afresh, which they do at most once. */
  readonly hasRestarted: boolean;
  /** When the dispatcher has to look at the lot next. It is never further ahead than the longest pause. */
  readonly visitAt: number;
}

/** What a request has shown of its origin. `trouble` is `undefined` if the origin gave any other response. */
export interface OriginNews {
  readonly origin: string;
  readonly trouble: string | undefined;
  /** The tag of the task that completed a row of trouble. */
  readonly tag?: string;
}

/** Counts the different tasks in a row that have met trouble at each origin. Every server counts its own requests. */
export class TroubleCounter {
  readonly #taskIds = new Map<string, Set<number>>();

  /** Returns true if this task completes a row, which is then counted afresh. */
  count(queue: string, taskId: number, { origin, trouble }: OriginNews): boolean {
    if (trouble === undefined && this.#taskIds.size === 0) return false;
    const key = `${queue} ${origin}`;
    const ids = trouble === undefined ? undefined : (this.#taskIds.get(key) ?? new Set<number>()).add(taskId);
    if (ids === undefined || ids.size === TASKS_IN_A_ROW) {
      this.#taskIds.delete(key);
      return ids !== undefined;
    }
    this.#taskIds.set(key, ids);
    if (this.#taskIds.size > MOST_COUNTED_ORIGINS) this.#taskIds.delete(this.#taskIds.keys().next().value as string);
    return false;
  }
}

/** Returns an origin's record after a row of tasks has met trouble there. The `tag` of the last one has had its turn. */
export function probing(origin: string, lot: number, cause: string, tag: string, now: number): Backoff {
  const lastPlace = placeInLot(lot, tag, 0);
  const start = { phase: "probing", takesNewest: false, lastPlace, newestPlace: 0, hasRestarted: false } as const;
  return paced({ origin, lot, cause, ...start }, PACE.firstProbe, 0, now);
}

export function afterResponse(backoff: Backoff, queueRate: number, now: number): Backoff {
  const { phase, pace, pacedAt } = backoff;
  if (phase === "over" || (phase === "recovering" && Math.abs(now - pacedAt) < DOUBLING_MS)) return backoff;
  const [faster, tokens] = phase === "probing" ? [PACE.firstRecovery, 1] : [2 * pace, bucketAt(backoff, now).tokens];
  return faster >= queueRate ? over(backoff, now) : paced({ ...backoff, phase: "recovering" }, faster, tokens, now);
}

/** Returns how many requests the origin may be sent now. */
export function requestsAllowed(backoff: Backoff, now: number): number {
  return backoff.phase === "over" ? 0 : wholeTokens(bucketAt(backoff, now));
}

/** The next probe is timed from the start of this one, so a probe that hangs holds no other up. */
export function afterSending(backoff: Backoff, requests: number, now: number): Backoff {
  const { phase, pace, takesNewest } = backoff;
  if (phase !== "probing" || requests === 0) {
    return expectingTasks({ ...backoff, bucket: take(bucketAt(backoff, now), requests) }, now);
  }
  return paced({ ...backoff, takesNewest: !takesNewest }, Math.max(pace / 2, PACE.slowest), 0, now);
}

/**
 * Returns the record after a task has been parked at `place`. If the probes so far have been retries or another tag's, the
 * trouble may be theirs and not the origin's. So a task that has had no attempt does not sit out the pause they have earned.
 */
export function afterParking(backoff: Backoff, place: number, now: number): Backoff {
  const isUntried = place % LANE_SIZE === 0;
  if (isUntried && place !== backoff.lastPlace && backoff.pace < PACE.firstProbe && !backoff.hasRestarted) {
    const restart = { pace: PACE.firstProbe, hasRestarted: true, takesNewest: true, newestPlace: place };
    return expectingTasks({ ...backoff, ...restart }, now);
  }
  const noted = isUntried && place !== backoff.newestPlace ? { ...backoff, newestPlace: place } : backoff;
  // The next visit to a lot that was empty is far off.
  const expecting = expectingTasks(noted, now);
  return expecting.visitAt < noted.visitAt ? expecting : noted;
}

/** Returns the record with a visit as soon as a task may leave its lot. */
function expectingTasks(backoff: Backoff, now: number): Backoff {
  const waitMs = backoff.phase === "over" ? 0 : msUntilToken(bucketAt(backoff, now), bucketRate(backoff.pace), now);
  return { ...backoff, visitAt: now + Math.min(waitMs, LONGEST_PAUSE_MS) };
}

/**
 * Returns the record after its lot was found empty, or `undefined` if it is no longer needed. An origin that has had no
 * probe for a while is forgotten. That takes longer if `hasRetries`, because tasks may still come back for it.
 */
export function afterEmptyLot(backoff: Backoff, hasRetries: boolean, now: number): Backoff | undefined {
  if (backoff.phase !== "probing" || now - backoff.pacedAt >= (hasRetries ? HOUR : MINUTE)) return undefined;
  return { ...backoff, visitAt: now + LONGEST_PAUSE_MS };
}

/**
 * Returns the `due` of a parked task. A lot is a range of such values beyond all real times, so the index of tasks keeps
 * it together. On a fair queue the task's `tag` picks a lane in the lot, and the lanes take turns, so that one tag's
 * backlog hides no other's. In a lane, tasks with fewer attempts stand first, so that probes go round instead of using up
 * one task's attempts.
 */
export function placeInLot(lot: number, tag: string, attempts: number): number {
  const lane = Buffer.from(tag).reduce((hash, byte) => (hash * 257 + byte) % LANES, 0);
  return placesOfLot(lot).from + lane * LANE_SIZE + Math.min(attempts, LANE_SIZE - 1);
}

/** A range of places, without `to`. */
export interface Places {
  readonly from: number;
  readonly to: number;
}

export function placesOfLot(lot: number): Places {
  const from = PARKED + lot * LANES * LANE_SIZE;
  return { from, to: from + LANES * LANE_SIZE };
}

export function laneAround(place: number): Places {
  const from = place - (place % LANE_SIZE);
  return { from, to: from + LANE_SIZE };
}

function over(backoff: Backoff, now: number): Backoff {
  return { ...backoff, phase: "over", visitAt: now };
}

type Pacing = "pace" | "pacedAt" | "bucket" | "visitAt";

function paced(backoff: Omit<Backoff, Pacing>, pace: number, tokens: number, now: number): Backoff {
  return expectingTasks({ ...backoff, pace, pacedAt: now, bucket: { tokens, at: now }, visitAt: now }, now);
}

function bucketAt({ bucket, pace }: Backoff, now: number): Bucket {
  return refill(bucket, bucketRate(pace), now, false);
}
