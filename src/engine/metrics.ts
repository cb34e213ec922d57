/** The upper bounds of the buckets in the histogram of push request durations. */
export const LATENCY_BOUNDS_MS = [5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000, 600_000];

export const PUSH_OUTCOMES = ["delivered", "rejected", "unanswered"] as const;

export type PushOutcome = (typeof PUSH_OUTCOMES)[number];

interface TaskEvents {
  enqueued: number;
  completed: number;
  expired: number;
  failedAttempts: number;
}

/** What this server has done for one queue since it started. */
export interface QueueMetrics extends TaskEvents {
  readonly pushes: Record<PushOutcome, number>;
  /** For each bound in `LATENCY_BOUNDS_MS`, the number of push requests that took no longer than that bound. */
  readonly pushesWithin: number[];
  pushMs: number;
  /** The failed tasks that were dropped to keep within their storage limit. */
  droppedFailed: number;
}

/**
 * Counts work after it is committed. The counters are plain numbers to keep them cheap, because every transaction that
 * changes tasks updates them.
 */
export class Metrics {
  readonly #byQueue = new Map<string, QueueMetrics>();

  read(queue: string): Readonly<QueueMetrics> {
    return this.#byQueue.get(queue) ?? emptyMetrics();
  }

  countTasks(queue: string, { enqueued, completed, expired, failedAttempts }: TaskEvents): void {
    const metrics = this.#metricsOf(queue);
    metrics.enqueued += enqueued;
    metrics.completed += completed;
    metrics.expired += expired;
    metrics.failedAttempts += failedAttempts;
  }

  countPush(queue: string, outcome: PushOutcome, tookMs: number): void {
    const metrics = this.#metricsOf(queue);
    metrics.pushes[outcome]++;
    metrics.pushMs += tookMs;
    LATENCY_BOUNDS_MS.forEach((bound, index) => {
      if (tookMs <= bound) (metrics.pushesWithin[index] as number)++;
    });
  }

  countDropped(queue: string): void {
    this.#metricsOf(queue).droppedFailed++;
  }

  forget(queue: string): void {
    this.#byQueue.delete(queue);
  }

  #metricsOf(queue: string): QueueMetrics {
    if (!this.#byQueue.has(queue)) this.#byQueue.set(queue, emptyMetrics());
    return this.#byQueue.get(queue) as QueueMetrics;
  }
}

function emptyMetrics(): QueueMetrics {
  const pushes = { delivered: 0, rejected: 0, unanswered: 0 };
  const events = { enqueued: 0, completed: 0, expired: 0, failedAttempts: 0 };
  return { ...events, pushes, pushesWithin: LATENCY_BOUNDS_MS.map(() => 0), pushMs: 0, droppedFailed: 0 };
}
