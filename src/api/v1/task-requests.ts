import type { Duration } from "@bufbuild/protobuf/wkt";
import type * as pb from "../../../gen/leasehold/v1/task_service_pb.js";
import { type Result, toResult } from "../../core/errors.js";
import { KIB } from "../../core/limits.js";
import { checkBatchSize, invalidRequest } from "../../core/tasks/checks.js";
import type { FailureReport } from "../../engine/pull/fail-tasks.js";
import type { LeaseRequest } from "../../engine/pull/lease-waiters.js";
import type { LeaseChange } from "../../engine/pull/modify-leases.js";
import type { EnqueueRequest } from "../../engine/tasks/admission.js";
import type { Deletion } from "../../engine/tasks/delete-tasks.js";
import { type Call, queueName } from "../service.js";
import { msOf } from "../time.js";
import { readTaskSpec } from "./task-messages.js";

// These functions turn the requests of TaskService into the values that the engine takes.

/** The room that a lease response keeps for each delete's result, which may be an error with a message. */
const DELETE_RESULT_BYTES = KIB;

/** An item that the caller was denied becomes that error. */
export function readBatch<Request, Item>(
  requests: readonly Request[],
  read: (request: Request) => Item,
  denials?: Call["itemErrors"],
): Result<Item>[] {
  checkBatchSize("requests", requests.length);
  return requests.map((request, index) => denials?.[index] ?? toResult(() => read(request)));
}

export function readEnqueueItem(request: pb.EnqueueTaskRequest, call: Call): EnqueueRequest {
  if (request.requestId !== "") throw invalidRequest("request_id belongs to the batch, and not to one of its items");
  return readEnqueue(request, call);
}

export function readEnqueue({ queue, task }: pb.EnqueueTaskRequest, { caller }: Call): EnqueueRequest {
  return { queue: queueName(queue), spec: readTaskSpec(task), sender: caller };
}

export function readLeaseChange(request: pb.ModifyLeaseRequest): LeaseChange {
  const { queue, name, leaseToken, leaseDuration, unused, start } = request;
  return { queue: queueName(queue), name, token: leaseToken, leaseMs: readLeaseDuration(leaseDuration), unused, start };
}

export function readDeletion({ queue, name, leaseToken }: pb.DeleteTaskRequest): Deletion {
  return { queue: queueName(queue), name, token: leaseToken };
}

export function readLeaseRequest(request: pb.LeaseTasksRequest, deniedDeletes: Call["itemErrors"]): LeaseRequest {
  const { queue, maxTasks, leaseDuration, tag, groupByTag, announcesStart, wait } = request;
  return {
    queue: queueName(queue),
    maxTasks,
    leaseMs: readLeaseDuration(leaseDuration),
    tag,
    groupByTag,
    announcesStart,
    waitMs: msOf(wait) ?? 0,
    deletions: request.delete.map((item, index) => deniedDeletes?.[index] ?? readDeletion(item)),
    reservedBytes: request.delete.length * DELETE_RESULT_BYTES,
  };
}

export function readFailureReport(request: pb.FailTaskRequest): FailureReport {
  const { queue, name, leaseToken, error, retryAfter, permanent } = request;
  return { queue: queueName(queue), name, token: leaseToken, error, retryAfterMs: msOf(retryAfter), permanent };
}

function readLeaseDuration(duration: Duration | undefined): number {
  if (duration === undefined) throw invalidRequest("lease_duration is required");
  return msOf(duration);
}
