import type { CallOptions, TaskSpec } from "./task-types.js";

// The types of the calls on schedules.

/** What each run of a schedule enqueues. The run decides its name and its time. At most 16 KiB. */
export type ScheduledTaskSpec<Json = unknown> = Omit<TaskSpec<Json>, "name" | "eta" | "countdownSeconds">;

export interface ScheduleSpec<Json = unknown> {
  /** Unique within the queue: 1 to 500 letters, digits, hyphens or underscores. */
  readonly name: string;
  /**
   * Crontab's five fields, six with the seconds first, a name such as `@daily`, or App Engine's syntax for fixed times,
   * such as `every monday 09:00`.
   */
  readonly cron: string;
  /** The zone that the times are in, such as `Europe/Paris`. Default: `UTC`. */
  readonly timezone?: string;
  /** Default: an empty task. */
  readonly task?: ScheduledTaskSpec<Json>;
  /** If true, the schedule makes no runs. If this is left out, a schedule stays as it is, and a new one runs. */
  readonly paused?: boolean;
  /** Unless this is true, a run is skipped while the task of the last run is live. */
  readonly allowOverlap?: boolean;
  /** Runs that were missed while no server was up make one run, or none if this is true. */
  readonly skipMissed?: boolean;
}

/** What the server adds to a schedule's spec. */
export interface ScheduleStatus {
  readonly queue: string;
  /** The next three runs. The first is in the past while it waits for room. A paused schedule does not make them. */
  readonly nextRuns: Date[];
  /** The scheduled time of the latest run that enqueued a task. */
  readonly lastRun: Date | undefined;
  /** The name of that run's task. Empty before the first. */
  readonly lastTask: string;
  readonly skippedRuns: number;
  /** How many runs have been skipped since the last that enqueued a task. */
  readonly skippedInARow: number;
  /** Why the schedule is not enqueueing, in words for a person. Empty if it only waits for its time. */
  readonly waitingReason: string;
  /** Whether it comes from the queue file. If so, only the file can change or remove it. */
  readonly fromFile: boolean;
  /** The principal that it belongs to. Empty if it comes from the queue file, or the server has no principals. */
  readonly owner: string;
}

/** A stored schedule, in a form that `putSchedule` accepts. Its task has `json` if it was given one, and else bytes. */
export interface Schedule extends Required<Omit<ScheduleSpec, "task">>, ScheduleStatus {
  readonly task: ScheduledTaskSpec & { readonly payload?: Uint8Array };
}

export interface PutScheduleOptions extends CallOptions {
  /** If true, checks the schedule and returns it with its next runs, but stores nothing. */
  readonly dryRun?: boolean;
}

export interface ScheduleRun {
  /** Unless the run was skipped, `lastTask` is the new task. */
  readonly schedule: Schedule;
  /** Whether the run enqueued nothing. The schedule's `waitingReason` then says why. */
  readonly skipped: boolean;
}

export interface ListSchedulesOptions extends CallOptions {
  /** The largest number of schedules in a page. At most 1000. Default: 100. */
  readonly pageSize?: number;
  /** The `nextPageToken` of the page before. */
  readonly pageToken?: string;
}

export interface SchedulePage {
  /** By queue, and then by name. A page may be short, or even empty, although it is not the last. */
  readonly schedules: Schedule[];
  /** Empty on the last page. */
  readonly nextPageToken: string;
}
