import { ServiceError, succeeded, toResult } from "../../core/errors.js";
import type { Caller } from "../../core/queues/principal.js";
import type { QueueConfig, QueueSettings } from "../../core/queues/queue.js";
import { newSchedule, redefined } from "../../core/schedules/planning.js";
import {
  describeSchedule,
  keyText,
  type Schedule,
  type ScheduleKey,
  trialTask,
} from "../../core/schedules/schedule.js";
import type { Transaction } from "../../store/store.js";
import type { AdmissionContext } from "../tasks/admission.js";
import { isUnchanged, ScheduleWrites } from "./writes.js";

/** Only an admin can apply a queue file, so its schedules have an admin's rights. They belong to no principal. */
const QUEUE_FILE: Caller = { email: "", admin: true };

export interface ScheduleChange {
  readonly queue: string;
  readonly kind: "updated";
  readonly description: string;
  readonly isWarning: boolean;
}

/**
 * Makes the schedules that came from a queue file agree with this one. `stored` are those schedules. The transaction must
 * have locked them, and then all the queues. A schedule that the API has made keeps its name, and the file's gives way.
 */
export async function applySchedules(
  { policy, appHostname, urlGuard }: AdmissionContext,
  tx: Transaction,
  stored: readonly Schedule[],
  { schedules: listed = [], queues }: QueueConfig,
  isDryRun: boolean,
): Promise<ScheduleChange[]> {
  if (listed.length + stored.length === 0) return [];
  const [namesakes, { nextTaskId }] = await Promise.all([tx.schedules.get(listed), tx.account.reserve(listed.length)]);
  const byKey = new Map(namesakes.map((schedule) => [keyText(schedule), schedule]));
  const { now } = tx;
  const changes: ScheduleChange[] = [];
  const note = ({ queue, name }: ScheduleKey, what: string, isWarning = false): void =>
    void changes.push({ queue, kind: "updated", description: `schedule ${name} of queue ${queue} ${what}`, isWarning });

  const writes = new ScheduleWrites(tx);
  const unlisted = stored.filter((schedule) => !byKey.has(keyText(schedule)));
  for (const schedule of unlisted) note(schedule, "is no longer listed, and is deleted");
  if (!isDryRun) await writes.delete(unlisted);
  for (const [index, definition] of listed.entries()) {
    const id = nextTaskId + index;
    const queue = { name: definition.queue, settings: queues.get(definition.queue) as QueueSettings };
    const rules = { queue, id, now, etaHorizonMs: policy.etaHorizonMs, appHostname, urlGuard };
    const task = toResult(() => trialTask(definition, rules));
    if (!succeeded(task)) throw new ServiceError(task.reason, `${describeSchedule(definition)}: ${task.detail}`);
    const before = byKey.get(keyText(definition));
    if (before?.isFromFile === false) {
      note(definition, "is not applied, because a schedule that was put through the API has its name", true);
      continue;
    }
    // A file that is silent ends a pause of its own. An admin's pause stays, or any restart would end it.
    const paused = definition.paused ?? (before?.isPausedByFile ? false : undefined);
    const defined = before
      ? redefined(before, { ...definition, paused }, now)
      : newSchedule(definition, { id, creator: QUEUE_FILE, isFromFile: true }, now);
    const after = { ...defined, isPausedByFile: paused || undefined };
    if (before === undefined || !isUnchanged(before, after)) note(definition, before ? "changes" : "is new");
    await writes.put(before, after, isDryRun);
  }
  if (!isDryRun) await tx.account.add({ usedBytes: 0, failedBytes: 0, nextTaskId: nextTaskId + listed.length });
  await writes.close();
  return changes;
}
