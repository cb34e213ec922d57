import type { MessageInitShape } from "@bufbuild/protobuf";
import type * as pb from "../../../gen/leasehold/v1/cron_service_pb.js";
import { type JobTask, lastSuccessOf, upcomingRun } from "../../core/cron/job-task.js";
import type { Attempt } from "../../core/tasks/task.js";
import type { Context } from "../../engine/context.js";
import { listCronJobs, runCronJob } from "../../engine/push/cron.js";
import type { TaskReport } from "../../engine/tasks/inspect.js";
import type { Dispatcher } from "../../push/dispatcher.js";
import { jobWaitingReason } from "../../push/waiting-reason.js";
import type { Handlers } from "../service.js";
import { wireTime } from "../time.js";
import { attemptMessage, retryMessage } from "./task-messages.js";

export function cronHandlers(context: Context, dispatcher: Dispatcher): Handlers<typeof pb.CronService> {
  return {
    async listCronJobs(_, { caller }) {
      const reports = await listCronJobs(context);
      const isAdmin = caller?.admin ?? false;
      return {
        jobs: reports.map((report) => jobMessage(report, dispatcher, isAdmin)),
      };
    },

    async runCronJob({ name }) {
      await runCronJob(context, name, (queue, task) => dispatcher.blockedReason(queue, task));
      return {};
    },
  };
}

/** A cron job has no ACL, and its handler's error page may hold anything. So only an admin is shown more than this. */
function withoutResponse(attempt: Attempt): Attempt {
  return { ...attempt, outcome: attempt.status === 0 ? "no complete response" : `HTTP ${attempt.status}` };
}

function jobMessage(
  report: TaskReport<JobTask>,
  dispatcher: Dispatcher,
  isAdmin: boolean,
): MessageInitShape<typeof pb.CronJobSchema> {
  const { task, now } = report;
  const { url, schedule, timezone, target, description, retry } = task.request.job;
  const last = task.history?.last;
  return {
    name: task.name,
    url,
    schedule,
    timezone,
    target: target ?? "",
    description,
    retry: retry === null ? undefined : retryMessage(retry, true),
    running: task.stage === "leased",
    nextRun: wireTime(upcomingRun(task, now)),
    lastRun: attemptMessage(isAdmin ? last : last && withoutResponse(last)),
    lastSuccess: wireTime(lastSuccessOf(task)),
    waitingReason: jobWaitingReason(report, dispatcher),
    attemptDeadline: wireTime(task.request.deadlineMs),
  };
}
