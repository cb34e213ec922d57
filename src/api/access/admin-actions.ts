import type {
  ApplyConfigRequest,
  ApplyConfigResponse,
  PutTagSettingsRequest,
} from "../../../gen/leasehold/v1/queue_service_pb.js";
import type { PutScheduleRequest } from "../../../gen/leasehold/v1/schedule_service_pb.js";
import type * as tasks from "../../../gen/leasehold/v1/task_service_pb.js";
import { readQueuePath, readTaskPath } from "../cloud-tasks/names.js";
import { queueName } from "../service.js";

// These functions choose what the log says of each admin action. Nothing else of a request or a response is logged, so
// they must never choose a payload, a header's value or a token.

/** The fields of a log line. Those that are `undefined` are left out. */
export type ActionFields = Record<string, string | number | boolean | readonly string[] | undefined>;

export interface AdminAction {
  /** Returns what the call acts on. It may throw a ServiceError if the request is malformed. */
  target?(request: unknown): ActionFields;
  /** Returns what a call that succeeded has done. */
  result?(response: unknown): ActionFields;
  /** Whether the call can fail after it has done part of its work, in which case its error says how much. */
  readonly worksInSteps?: boolean;
}

interface Named {
  readonly name: string;
}

/** The action of a method that has no single target. */
export const ON_SERVER: AdminAction = {};

export const ON_QUEUE: AdminAction = { target: ({ name }: Named) => ({ queue: queueName(name) }) };

export const ON_TASK: AdminAction = {
  target: ({ queue, name }: tasks.RunTaskRequest) => ({ queue: queueName(queue), task: name }),
};

export const ON_CRON_JOB: AdminAction = { target: ({ name }: Named) => ({ cronJob: name }) };

export const ON_WORKFLOW: AdminAction = { target: ({ name }: Named) => ({ workflow: name }) };

const scheduleIn = ({ queue, name }: Named & { queue: string }): ActionFields => ({
  queue: queueName(queue),
  schedule: name,
});

export const ON_SCHEDULE: AdminAction = { target: scheduleIn };

export const PUT_SCHEDULE: AdminAction = {
  target: ({ schedule, dryRun }: PutScheduleRequest) => ({ ...(schedule && scheduleIn(schedule)), dryRun }),
};

export const PUT_QUEUE: AdminAction = {
  target: ({ queue }: { queue?: Named }) => ({ queue: queue && queueName(queue.name) }),
};

export const PUT_TAG_SETTINGS: AdminAction = {
  target: ({ queue, tag, settings }: PutTagSettingsRequest) => ({
    queue: queueName(queue),
    tag,
    paused: settings?.paused ?? false,
    maxConcurrent: settings?.maxConcurrent,
    ratePerSecond: settings?.ratePerSecond,
    maxTasks: settings?.maxTasks,
    storageLimitBytes: settings?.storageLimitBytes === undefined ? undefined : Number(settings.storageLimitBytes),
  }),
};

export const PURGE_QUEUE: AdminAction = {
  ...ON_QUEUE,
  result: ({ purged }: { purged: bigint }) => ({ purged: Number(purged) }),
};

export const APPLY_CONFIG: AdminAction = {
  target: ({ dryRun }: ApplyConfigRequest) => ({ dryRun }),
  result: ({ changes }: ApplyConfigResponse) => ({ changes: changes.map(({ description }) => description) }),
};

export const RETRY_FAILED_TASKS: AdminAction = {
  target: ({ queue, tag, names }: tasks.RetryFailedTasksRequest) => ({
    queue: queueName(queue),
    tag,
    tasks: names.length > 0 ? names : undefined,
  }),
  result: ({ retried }: tasks.RetryFailedTasksResponse) => ({ retried }),
  worksInSteps: true,
};

export const DELETE_FAILED_TASKS: AdminAction = {
  target: ({ queue, tag }: tasks.DeleteFailedTasksRequest) => ({ queue: queueName(queue), tag }),
  result: ({ deleted }: tasks.DeleteFailedTasksResponse) => ({ deleted }),
  worksInSteps: true,
};

export const CANCEL_TASKS: AdminAction = {
  target: ({ queue, tag }: tasks.CancelTasksRequest) => ({ queue: queueName(queue), tag }),
  result: ({ cancelled }: tasks.CancelTasksResponse) => ({ cancelled }),
  worksInSteps: true,
};

// Cloud Tasks names a queue or a task by a path. The log has the plain names, as it has for the other APIs.

const queueAt = (path = ""): ActionFields => ({ queue: readQueuePath("name", path).queue });

export const ON_QUEUE_PATH: AdminAction = { target: ({ name }: Named) => queueAt(name) };

export const ON_QUEUE_MESSAGE: AdminAction = { target: ({ queue }: { queue?: Named }) => queueAt(queue?.name) };

export const ON_QUEUE_RESOURCE: AdminAction = { target: ({ resource }: { resource: string }) => queueAt(resource) };

export const ON_TASK_PATH: AdminAction = {
  target(request: Named) {
    const { queue, name } = readTaskPath("name", request.name);
    return { queue, task: name };
  },
};
