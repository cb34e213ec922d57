import type { Duration } from "@bufbuild/protobuf/wkt";
import type * as pb from "../../../gen/leasehold/v1/task_service_pb.js";
import { only, type Result, type ServiceError, succeeded, toResult } from "../../core/errors.js";
import { KIB } from "../../core/limits.js";
import type { Caller } from "../../core/queues/principal.js";
import { checkBatchSize, invalidRequest } from "../../core/tasks/checks.js";
import { lostResult, type TaskResult } from "../../core/tasks/ending.js";
import { storableError } from "../../core/tasks/history.js";
import type { Context } from "../../engine/context.js";
import { type FailureReport, failTasks } from "../../engine/pull/fail-tasks.js";
import type { LeaseRequest, LeaseWaiters } from "../../engine/pull/lease-waiters.js";
import { type ChangedLease, type LeaseChange, modifyLeases } from "../../engine/pull/modify-leases.js";
import type { EnqueueRequest } from "../../engine/tasks/admission.js";
import { cancelTask, cancelTasks } from "../../engine/tasks/cancel-tasks.js";
import { type Deletion, deleteTasks } from "../../engine/tasks/delete-tasks.js";
import { enqueueOnce } from "../../engine/tasks/enqueue.js";
import { deleteFailedTasks, retryFailedTasks } from "../../engine/tasks/failed-tasks.js";
import { getTask, listTags, type TaskReport } from "../../engine/tasks/inspect.js";
import { listTasks } from "../../engine/tasks/list-tasks.js";
import { identityOf, type Receipt } from "../../engine/tasks/request-ids.js";
import { rescheduleTask } from "../../engine/tasks/reschedule.js";
import { summarizeTasks } from "../../engine/tasks/summarize-tasks.js";
import type { AwaitedTask, TaskWait } from "../../engine/tasks/wait-task.js";
import type { Waiters } from "../../engine/waiters.js";
import { confirmRequest } from "../../push/confirmation.js";
import type { Dispatcher } from "../../push/dispatcher.js";
import { waitingReason } from "../../push/waiting-reason.js";
import { type Call, type Handlers, queueName } from "../service.js";
import { msOf, timestampOf, type WireTime, wireTime } from "../time.js";
import { mayWait } from "../with-backpressure.js";
import {
  enumKey,
  failureMessage,
  leasedTaskMessage,
  readTaskSpec,
  summaryMessage,
  TASK_STATES,
  tagsMessage,
  taskMessage,
  waitMessage,
  withDetails,
} from "./task-messages.js";

export interface TaskServiceParts {
  readonly context: Context;
  readonly leaseWaiters: LeaseWaiters;
  readonly taskWaiters: Waiters<TaskWait, AwaitedTask>;
  readonly dispatcher: Dispatcher;
}

export function taskHandlers(parts: TaskServiceParts): Handlers<typeof pb.TaskService> {
  const { context, leaseWaiters, taskWaiters, dispatcher } = parts;
  const describe = (report: TaskReport): ReturnType<typeof taskMessage> =>
    taskMessage(report, waitingReason(report, dispatcher));

  return {
    async enqueueTask(request, call) {
      const items = [readEnqueue(request, call)];
      const identity = identityOf(request, items, call.caller);
      return enqueued(only(await enqueueOnce(context, items, { isAllOrNothing: true, identity })));
    },

    async enqueueTasks(request, call) {
      const items = readBatch(request.requests, (item) => readEnqueueItem(item, call));
      const identity = identityOf(request, items, call.caller);
      const options = { isAllOrNothing: request.atomic, identity, denials: call.itemErrors };
      return results(await enqueueOnce(context, items, options), enqueueResult);
    },

    async leaseTasks(request, { signal, itemErrors }) {
      const { tasks, deleteResults } = await leaseWaiters.lease(readLeaseRequest(request, itemErrors), signal);
      return { tasks: tasks.map(leasedTaskMessage), deleteResults: results(deleteResults, () => DELETED).results };
    },

    modifyLease: async (request) => modified(only(await modifyLeases(context, [readLeaseChange(request)]))),

    async modifyLeases({ requests }, { itemErrors }) {
      return results(await modifyLeases(context, readBatch(requests, readLeaseChange, itemErrors)), modified);
    },

    async deleteTask(request) {
      only(await deleteTasks(context, [readDeletion(request)]));
      return {};
    },

    async deleteTasks({ requests }, { itemErrors }) {
      return results(await deleteTasks(context, readBatch(requests, readDeletion, itemErrors)), () => DELETED);
    },

    failTask: async (request) => failureMessage(only(await failTasks(context, [readFailureReport(request)]))),

    async failTasks({ requests }, { itemErrors }) {
      return results(await failTasks(context, readBatch(requests, readFailureReport, itemErrors)), failureMessage);
    },

    async rescheduleTask({ queue, name, eta, countdown, leaseToken }) {
      const request = { queue: queueName(queue), name, eta: msOf(eta), countdownMs: msOf(countdown) };
      return { eta: wireTime(await rescheduleTask(context, { ...request, token: leaseToken })) };
    },

    async cancelTask({ queue, name }, { owner }) {
      await cancelTask(context, { queue: queueName(queue), name, owner });
      return {};
    },

    async cancelTasks({ queue, tag }) {
      if (tag === undefined) throw invalidRequest("tag is required; an empty one stands for the untagged tasks");
      return { cancelled: await cancelTasks(context, queueName(queue), tag) };
    },

    async waitTask({ queue, name, wait, seenProgress }, { owner, signal, requestBytes = 0 }) {
      const waitMs = mayWait(requestBytes) ? (msOf(wait) ?? 0) : 0;
      const request = { queue: queueName(queue), name, owner, waitMs, seenProgress };
      return waitMessage(await taskWaiters.wait(request, signal), owner !== undefined);
    },

    async getTask({ queue, name }) {
      const report = await getTask(context, { queue: queueName(queue), name });
      return { task: withDetails(describe(report), report.task) };
    },

    async listTasks({ queue, state, tag, pageSize, pageToken, newestFirst, payloadPreviews }) {
      const filter = {
        queue: queueName(queue),
        state: enumKey("state", TASK_STATES, state),
        tag,
        pageSize,
        pageToken,
        newestFirst,
      };
      const page = await listTasks(context, { ...filter, payloads: payloadPreviews ? "preview" : undefined });
      const tasks = page.tasks.map((report) =>
        Object.assign(describe(report), report.task.payload && { payloadPreview: report.task.payload }),
      );
      return { tasks, nextPageToken: page.nextPageToken };
    },

    async runTask({ queue, name }) {
      await dispatcher.runTask({ queue: queueName(queue), name });
      return {};
    },

    retryFailedTasks: async ({ queue, names, tag }) => ({
      retried: await retryFailedTasks(context, { queue: queueName(queue), tag }, names),
    }),

    deleteFailedTasks: async ({ queue, tag }) => ({
      deleted: await deleteFailedTasks(context, { queue: queueName(queue), tag }),
    }),

    summarizeTasks: async ({ queue, tag }) => summaryMessage(await summarizeTasks(context, queueName(queue), tag)),

    listTags: async ({ queue, limit }) => tagsMessage(await listTags(context, queueName(queue), limit), dispatcher),

    async confirmPushRequest({ queue, name, headers, bodySha256, trustedQueue }, { caller }) {
      const received = { queue: queueName(queue), name, headers, bodySha256, trustedQueue: queueName(trustedQueue) };
      await confirmRequest(context, received, caller as Caller);
      return {};
    },
  };
}

function enqueued({ name, eta, isDuplicate }: Receipt): { name: string; eta: WireTime; deduplicated: boolean } {
  return { name, eta: wireTime(eta), deduplicated: isDuplicate };
}

// The results of the busiest batches are complete messages, which the encoder need not copy first.

const DELETED: pb.DeleteResult = { $typeName: "leasehold.v1.DeleteResult" };

function enqueueResult({ name, eta, isDuplicate }: Receipt): pb.EnqueueResult {
  return { $typeName: "leasehold.v1.EnqueueResult", name, eta: timestampOf(eta), deduplicated: isDuplicate };
}

function modified({ leaseEnd }: ChangedLease): { leaseExpires: WireTime } {
  return { leaseExpires: wireTime(leaseEnd) };
}

function results<T, Message>(
  outcomes: readonly Result<T>[],
  result: (value: T) => Message,
): { results: (Message | FailedItem)[] } {
  return { results: outcomes.map((outcome) => (succeeded(outcome) ? result(outcome) : failedItem(outcome))) };
}

type FailedItem = { error: Pick<pb.ItemError, "code" | "reason" | "message"> };

function failedItem({ code, reason, message }: ServiceError): FailedItem {
  return { error: { code, reason, message } };
}

// These functions turn the requests of TaskService into the values that the engine takes.

/** The room that a lease response keeps for each delete's result, which may be an error with a message. */
const DELETE_RESULT_BYTES = KIB;

/** An item that the caller was denied becomes that error. */
function readBatch<Request, Item>(
  requests: readonly Request[],
  read: (request: Request) => Item,
  denials?: Call["itemErrors"],
): Result<Item>[] {
  checkBatchSize("requests", requests.length);
  return requests.map((request, index) => denials?.[index] ?? toResult(() => read(request)));
}

function readEnqueueItem(request: pb.EnqueueTaskRequest, call: Call): EnqueueRequest {
  if (request.requestId !== "") throw invalidRequest("request_id belongs to the batch, and not to one of its items");
  return readEnqueue(request, call);
}

function readEnqueue({ queue, task }: pb.EnqueueTaskRequest, { caller }: Call): EnqueueRequest {
  return { queue: queueName(queue), spec: readTaskSpec(task), sender: caller };
}

function readLeaseChange(request: pb.ModifyLeaseRequest): LeaseChange {
  const { queue, name, leaseToken, leaseDuration, unused, start, progress } = request;
  const leaseMs = readLeaseDuration(leaseDuration);
  return { queue: queueName(queue), name, token: leaseToken, leaseMs, unused, start, progress };
}

function readDeletion(request: pb.DeleteTaskRequest): Deletion {
  return {
    queue: queueName(request.queue),
    name: request.name,
    token: request.leaseToken,
    result: readResult(request),
  };
}

function readResult({ result, resultError }: pb.DeleteTaskRequest): TaskResult | undefined {
  if (resultError !== "") return lostResult(storableError(resultError));
  return result.length === 0 ? undefined : { bytes: result, error: "" };
}

function readLeaseRequest(request: pb.LeaseTasksRequest, deniedDeletes: Call["itemErrors"]): LeaseRequest {
  const { queue, maxTasks, extraTasks, leaseDuration, tag, groupByTag, announcesStart, wait } = request;
  return {
    queue: queueName(queue),
    maxTasks,
    extraTasks,
    leaseMs: readLeaseDuration(leaseDuration),
    tag,
    groupByTag,
    announcesStart,
    waitMs: msOf(wait) ?? 0,
    deletions: request.delete.map((item, index) => deniedDeletes?.[index] ?? readDeletion(item)),
    reservedBytes: request.delete.length * DELETE_RESULT_BYTES,
  };
}

function readFailureReport(request: pb.FailTaskRequest): FailureReport {
  const { queue, name, leaseToken, error, retryAfter, permanent } = request;
  return { queue: queueName(queue), name, token: leaseToken, error, retryAfterMs: msOf(retryAfter), permanent };
}

function readLeaseDuration(duration: Duration | undefined): number {
  if (duration === undefined) throw invalidRequest("lease_duration is required");
  return msOf(duration);
}
