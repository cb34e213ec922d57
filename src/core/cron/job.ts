import { DEFAULT_DISPATCH_DEADLINE_MS } from "../limits.js";
import type { RetrySettings } from "../tasks/retry.js";
import { recurrenceOf } from "./recurrence.js";
import { parseSchedule } from "./schedule.js";

/** One job of a cron file. It is stored, so it must contain only plain JSON values. */
export interface CronJob {
  readonly url: string;
  /** The schedule as it is written in the file, with its whitespace normalized. */
  readonly schedule: string;
  readonly timezone: string;
  readonly target: string | null;
  readonly description: string;
  /** `null` if a failed run is not retried. */
  readonly retry: RetrySettings | null;
  /** How long a request may take. It is absent if the file gives no `attempt_deadline`. */
  readonly attemptDeadlineMs?: number;
}

export function attemptDeadlineOf(job: CronJob): number {
  return job.attemptDeadlineMs ?? DEFAULT_DISPATCH_DEADLINE_MS;
}

/** Returns the first run strictly after `after`, which is the end of the last run or when the job was first applied. */
export function nextRun({ schedule: text, timezone: zone }: CronJob, after: number): number {
  const { schedule } = parseSchedule(text);
  return schedule.kind === "interval" ? after + schedule.everyMs : recurrenceOf(schedule, zone).nextAfter(after);
}

/** Returns the times of the next `count` runs, assuming that each run takes no time. */
export function nextRuns(job: CronJob, from: number, count: number): number[] {
  const runs: number[] = [];
  while (runs.length < count) runs.push(nextRun(job, runs.at(-1) ?? from));
  return runs;
}
