import { DEFAULT_DISPATCH_DEADLINE_MS } from "../limits.js";
import type { RetrySettings } from "../tasks/retry.js";
import { DAY, HOUR, MINUTE } from "../time.js";
import { type Calendar, parseSchedule, type Window } from "./schedule.js";
import { instantOf, wallTimeAt } from "./zone.js";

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
  if (schedule.kind === "interval") return after + schedule.everyMs;
  const today = Math.floor(wallTimeAt(after, zone) / DAY) * DAY;
  // The search starts yesterday, because yesterday's window may still be open. The loop always ends, because the parser
  // refuses a schedule that never runs.
  for (let day = today - DAY; ; day += DAY) {
    const run =
      schedule.kind === "window" ? windowRun(schedule, day, zone, after) : calendarRun(schedule, day, zone, after);
    if (run !== undefined) return run;
  }
}

/** Returns the times of the next `count` runs, assuming that each run takes no time. */
export function nextRuns(job: CronJob, from: number, count: number): number[] {
  const runs: number[] = [];
  while (runs.length < count) runs.push(nextRun(job, runs.at(-1) ?? from));
  return runs;
}

function calendarRun(calendar: Calendar, day: number, zone: string, after: number): number | undefined {
  const date = new Date(day);
  const isChosen =
    calendar.months.includes(date.getUTCMonth()) &&
    calendar.days.includes(date.getUTCDate()) &&
    calendar.weekdays.includes(date.getUTCDay());
  if (!isChosen) return undefined;
  const run = instantOf(day + calendar.timeMs, zone);
  return run > after ? run : undefined;
}

function windowRun({ everyMs, fromMs, toMs }: Window, day: number, zone: string, after: number): number | undefined {
  if (everyMs > HOUR) {
    for (let timeMs = fromMs; timeMs <= toMs; timeMs += everyMs) {
      const run = instantOf(day + timeMs, zone);
      if (run > after) return run;
    }
    return undefined;
  }
  // A job that runs at least hourly is scheduled by elapsed time. By local time, it would not run during the hour that
  // is repeated when the clocks go back.
  const opens = instantOf(day + fromMs, zone);
  const run = opens + Math.max(0, Math.floor((after - opens) / everyMs) + 1) * everyMs;
  // If the closing minute occurs twice because the clocks go back, the window lasts until its second occurrence.
  const closes = Math.max(instantOf(day + toMs, zone), instantOf(day + toMs + MINUTE, zone) - MINUTE);
  return run <= closes ? run : undefined;
}
