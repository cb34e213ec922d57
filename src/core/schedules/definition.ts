import type { TaskSpec } from "../tasks/task-spec.js";

export interface ScheduleKey {
  readonly queue: string;
  readonly name: string;
}

/** What a put or the queue file says of a schedule. */
export interface ScheduleDefinition extends ScheduleKey {
  readonly cron: string;
  readonly timezone: string;
  readonly task: TaskSpec;
  /** `undefined` keeps what the schedule has. */
  readonly paused: boolean | undefined;
  readonly allowOverlap: boolean;
  readonly skipMissed: boolean;
}
