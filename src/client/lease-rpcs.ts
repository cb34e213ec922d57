import type * as pb from "../../gen/leasehold/v1/task_service_pb.js";
import { failResultOf } from "./responses.js";
import { optionalDateOf, secondsOf } from "./time.js";
import type { BatchRpc } from "./transport/batch-rpc.js";
import type { FailTaskResult } from "./types.js";

// The batch RPCs that change or end a lease, and what their responses mean when a call had to be repeated.

export const MODIFY_LEASE: BatchRpc<pb.ModifyLeaseRequest, Date> = {
  mergeKey: "modify",
  repeatable: true,
  sizeBound: (request) => taskKeySizeBound(request) + (request.progress?.length ?? 0),
  message: (requests) => ({ case: "modifyLeases", value: { requests } }),
  result: ({ leaseExpires }: pb.ModifyLeaseResult) => optionalDateOf(leaseExpires) ?? new Date(),
  succeededEarlier: ({ leaseDuration }, reason) => reason === "TASK_LEASE_EXPIRED" && secondsOf(leaseDuration) === 0,
};

export const DELETE: BatchRpc<pb.DeleteTaskRequest, void> = {
  mergeKey: "delete",
  repeatable: true,
  sizeBound: (request) => taskKeySizeBound(request) + request.result.length + 3 * request.resultError.length,
  message: (requests) => ({ case: "deleteTasks", value: { requests } }),
  result: () => {},
  succeededEarlier: (_, reason) => reason === "UNKNOWN_TASK",
};

/** A worker's deletes, which may travel in a lease request. */
export const FINISH: typeof DELETE = { ...DELETE, mergeKey: "finish" };

export const FAIL: BatchRpc<pb.FailTaskRequest, FailTaskResult> = {
  mergeKey: "fail",
  repeatable: true,
  sizeBound: (request) => taskKeySizeBound(request) + Buffer.byteLength(request.error),
  message: (requests) => ({ case: "failTasks", value: { requests } }),
  result: failResultOf,
  succeededEarlier: (_, reason) => reason === "TASK_LEASE_EXPIRED",
};

function taskKeySizeBound({
  queue,
  name,
  leaseToken,
}: Pick<pb.DeleteTaskRequest, "queue" | "name" | "leaseToken">): number {
  return 3 * (queue.length + name.length + (leaseToken?.length ?? 0)) + 64;
}
