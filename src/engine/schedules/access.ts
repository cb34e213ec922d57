import { ServiceError } from "../../core/errors.js";
import { isSameEmail } from "../../core/queues/principal.js";
import { checkQueueName, type Queue } from "../../core/queues/queue.js";
import { checkScheduleName, describeSchedule, type Schedule, type ScheduleKey } from "../../core/schedules/schedule.js";
import { quote } from "../../core/text.js";
import type { ScheduleTable } from "../../store/schedule-table.js";
import type { Transaction } from "../../store/store.js";
import { findQueue } from "../transaction/lookup.js";

// The API's guard checks a caller's role on the queue. Whose a schedule is depends on what is stored, so it is checked here.

/** A call on one schedule. */
export interface ScheduleCall extends ScheduleKey {
  /** If given, the schedule must be one that this principal has created. */
  readonly owner: string | undefined;
}

/** A schedule as a transaction has read or left it. */
export interface ScheduleReport {
  readonly schedule: Schedule;
  readonly queue: Queue;
  readonly now: number;
}

export function checkKey({ queue, name }: ScheduleKey): void {
  checkQueueName(queue);
  checkScheduleName(name);
}

export function checkOwner(schedule: Schedule, owner: string | undefined): void {
  if (owner === undefined || isSameEmail(owner, schedule.creator.email)) return;
  throw new ServiceError("PERMISSION_DENIED", `${describeSchedule(schedule)} does not belong to ${quote(owner)}`);
}

/** `read` is `ScheduleTable.get` or `lock`. */
export async function findSchedule(tx: Transaction, read: ScheduleTable["get"], call: ScheduleCall): Promise<Schedule> {
  checkKey(call);
  const [schedule] = await read([call]);
  if (schedule === undefined) {
    await findQueue(tx, call.queue);
    throw new ServiceError("UNKNOWN_SCHEDULE", `queue ${quote(call.queue)} has no schedule ${quote(call.name)}`);
  }
  checkOwner(schedule, call.owner);
  return schedule;
}
