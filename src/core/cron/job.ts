import type { RetrySettings } from "../retry.js";
import { runAfter } from "./runs.js";
import { parseSchedule } from "./schedule.js";

/** Plain JSON, since it is stored. */
export interface CronJob {
  readonly url: string;
  /** As written, with its spaces tidied. */
  readonly schedule: string;
  readonly timezone: string;
  readonly target: string | null;
  readonly description: string;
  /** `null` if a failed run is not retried. */
  readonly retry: RetrySettings | null;
}

/** The first run strictly after `after`, which is the end of the last run, or when the job was first applied. */
export function nextRun(job: CronJob, after: number): number {
  return runAfter(parseSchedule(job.schedule).schedule, job.timezone, after);
}

/** The coming runs, supposing that each takes no time. */
export function nextRuns(job: CronJob, from: number, count: number): number[] {
  const runs: number[] = [];
  while (runs.length < count) runs.push(nextRun(job, runs.at(-1) ?? from));
  return runs;
}
