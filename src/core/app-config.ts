import type { CronJob } from "./cron/job.js";
import type { DispatchRule } from "./dispatch-rules.js";
import type { QueueConfig } from "./queue.js";

/** What an app's files say. A server takes it whole, at its start and at each reload. */
export interface AppConfig {
  /** Absent: the stored queues stay as they are. */
  readonly queues?: QueueConfig;
  /** Absent: no rules, since rules are not stored. */
  readonly dispatch?: readonly DispatchRule[];
  /** Absent: the stored jobs stay as they are. */
  readonly cron?: readonly CronJob[];
}
