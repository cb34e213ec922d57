import type { CronJob } from "../cron/job.js";
import type { DispatchRule } from "../push/dispatch-rules.js";
import type { QueueConfig } from "./queue.js";

/** The contents of an app's configuration files. The server applies them together, at its start and at each reload. */
export interface AppConfig {
  /** If this is absent, the stored queues stay as they are. */
  readonly queues?: QueueConfig;
  /** If this is absent, there are no dispatch rules, because rules are not stored. */
  readonly dispatch?: readonly DispatchRule[];
  /** If this is absent, the stored cron jobs stay as they are. */
  readonly cron?: readonly CronJob[];
}
