import { setImmediate as nextTurn } from "node:timers/promises";
import type { MessageInitShape } from "@bufbuild/protobuf";
import type * as pb from "../../../gen/leasehold/v1/schedule_service_pb.js";
import type { Caller } from "../../core/queues/principal.js";
import { runsOf } from "../../core/schedules/planning.js";
import { type ScheduleDefinition, type ScheduleKey, waitingReasonOf } from "../../core/schedules/schedule.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import type { Context } from "../../engine/context.js";
import type { ScheduleCall, ScheduleReport } from "../../engine/schedules/access.js";
import { deleteSchedule, getSchedule, listSchedules, runSchedule } from "../../engine/schedules/calls.js";
import { putSchedule } from "../../engine/schedules/put.js";
import { type Call, type Handlers, queueName } from "../service.js";
import { wireTime } from "../time.js";
import { readTaskSpec, specMessage } from "./task-messages.js";

const RUNS_SHOWN = 3;

/** Finding next runs in a time zone is slow, so a listing lets other calls run after each so many schedules. */
const LISTED_PER_TURN = 50;

type ScheduleMessage = Exclude<MessageInitShape<typeof pb.ScheduleSchema>, pb.Schedule>;

export function scheduleHandlers(context: Context): Handlers<typeof pb.ScheduleService> {
  return {
    async putSchedule({ schedule, dryRun }, { caller }) {
      if (schedule === undefined) throw invalidRequest("schedule is required");
      return {
        schedule: scheduleMessage(await putSchedule(context, readSchedule(schedule), caller as Caller, dryRun)),
      };
    },

    getSchedule: async ({ queue, name }, { owner }) => ({
      schedule: scheduleMessage(await getSchedule(context, { queue: queueName(queue), name, owner })),
    }),

    async deleteSchedule(request, call) {
      await deleteSchedule(context, changeOf(request, call));
      return {};
    },

    async runSchedule(request, call) {
      const report = await runSchedule(context, changeOf(request, call));
      const message = scheduleMessage(report);
      const waitingReason = report.isSkipped ? report.schedule.hindrance : message.waitingReason;
      return { schedule: { ...message, waitingReason }, skipped: report.isSkipped };
    },

    async listSchedules({ queue, pageSize, pageToken }, { caller }) {
      const filter = { queue, pageSize, pageToken, caller: caller as Caller };
      const { reports, nextPageToken } = await listSchedules(context, filter);
      const schedules: ScheduleMessage[] = [];
      for (const report of reports)
        if (schedules.push(scheduleMessage(report)) % LISTED_PER_TURN === 0) await nextTurn();
      return { schedules, nextPageToken };
    },
  };
}

/** Only an admin may delete or run another's schedule. */
function changeOf({ queue, name }: ScheduleKey, call: Call): ScheduleCall {
  const { admin, email } = call.caller as Caller;
  return { queue: queueName(queue), name, owner: admin ? undefined : email };
}

function readSchedule(given: pb.Schedule): ScheduleDefinition {
  const { name, cron, paused, allowOverlap, skipMissed } = given;
  const spec = readTaskSpec(given.task);
  const { source = "", contentType = "" } = spec.pushDefaults ?? {};
  // The spec is stored as JSON, so it must hold plain values and no messages.
  const task = {
    ...spec,
    params: spec.params.map(({ key, value }) => ({ key, value })),
    pushDefaults: source || contentType ? { source, contentType } : undefined,
  };
  const timezone = given.timezone || "UTC";
  return { queue: queueName(given.queue), name, cron, timezone, task, paused, allowOverlap, skipMissed };
}

function scheduleMessage({ schedule, queue, now }: ScheduleReport): ScheduleMessage {
  const { name, cron, timezone, allowOverlap, skipMissed, lastTask } = schedule;
  return {
    queue: schedule.queue,
    name,
    cron,
    timezone,
    task: specMessage(schedule.task),
    paused: schedule.nextRun === null,
    allowOverlap,
    skipMissed,
    nextRuns: runsOf(schedule, now, RUNS_SHOWN).map((time) => wireTime(time)),
    lastRun: wireTime(schedule.lastRun),
    lastTask,
    skippedRuns: BigInt(schedule.skippedRuns),
    waitingReason: waitingReasonOf(schedule, queue),
    fromFile: schedule.isFromFile,
    owner: schedule.creator.email,
    skippedInARow: BigInt(schedule.skippedInARow),
  };
}
