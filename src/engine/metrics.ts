import { HOUR, MINUTE, SECOND } from "../core/time.js";

const PUSH_BOUNDS_MS = [5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000, 600_000];
/** A task may wait or run for hours, so these buckets are wider. */
const TASK_BOUNDS_MS = [10, 50, 250, SECOND, 5 * SECOND, 15 * SECOND, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR, 6 * HOUR];

export const PUSH_OUTCOMES = ["delivered", "rejected", "unanswered"] as const;

/** The limits that refuse tasks, by their names in the queue file. A tag's own quota goes by the name of the queue's. */
export type LimitName = "total_storage_limit" | "storage_limit" | "max_tasks_per_tag" | "storage_limit_per_tag";

/** A task that a limit has refused. */
export interface Refusal {
  readonly queue: string;
  readonly limit: LimitName;
  /** It is present if the limit is on one tag. */
  readonly tag: string | undefined;
  /** What the limit allows. */
  readonly most: number;
}

export class Histogram {
  /** The upper bounds of the buckets. */
  readonly boundsMs: readonly number[];
  /** The number of durations in each bucket alone. The last bucket has those above every bound. */
  readonly counts: number[];
  sumMs = 0;

  constructor(boundsMs: readonly number[]) {
    this.boundsMs = boundsMs;
    this.counts = [...boundsMs.map(() => 0), 0];
  }

  add(ms: number): void {
    let bucket = 0;
    while (ms > (this.boundsMs[bucket] ?? Infinity)) bucket++;
    (this.counts[bucket] as number)++;
    this.sumMs += Math.max(0, ms);
  }
}

/**
 * What this server has done for one queue since it started. Work is counted after it is committed. The counters are
 * plain numbers to keep them cheap, because every transaction that changes tasks updates them.
 */
export class QueueMetrics {
  enqueued = 0;
  completed = 0;
  cancelled = 0;
  expired = 0;
  failedAttempts = 0;
  /** The tasks that were dropped to keep within a storage limit. */
  readonly dropped = { failed: 0, finished: 0 };
  readonly refused: Partial<Record<LimitName, number>> = {};
  /** `delayed` counts the runs that have had to wait for room, and `skippedAgain` the skips that followed several others. */
  readonly scheduleRuns = { enqueued: 0, skipped: 0, skippedAgain: 0, delayed: 0 };
  readonly pushes: Record<(typeof PUSH_OUTCOMES)[number], number> = { delivered: 0, rejected: 0, unanswered: 0 };
  readonly pushTimes = new Histogram(PUSH_BOUNDS_MS);
  /** From due to leased. */
  readonly waitTimes = new Histogram(TASK_BOUNDS_MS);
  /** From leased to completed. */
  readonly runTimes = new Histogram(TASK_BOUNDS_MS);
}

export class Metrics {
  /** The workflows that were dropped to keep within a storage limit. */
  droppedWorkflows = 0;
  readonly #byQueue = new Map<string, QueueMetrics>();

  /** Returns `undefined` if this server has not yet handled any of the queue's tasks. */
  find(queue: string): QueueMetrics | undefined {
    return this.#byQueue.get(queue);
  }

  of(queue: string): QueueMetrics {
    if (!this.#byQueue.has(queue)) this.#byQueue.set(queue, new QueueMetrics());
    return this.#byQueue.get(queue) as QueueMetrics;
  }

  forget(queue: string): void {
    this.#byQueue.delete(queue);
  }
}
