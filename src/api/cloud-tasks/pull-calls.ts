import type { Duration } from "@bufbuild/protobuf/wkt";
import type * as pb from "../../../gen-google/google/cloud/tasks/v2beta2/cloudtasks_pb.js";
import { only, ServiceError, toResult } from "../../core/errors.js";
import { KIB, LIMITS } from "../../core/limits.js";
import { checkPositiveDuration, checkTag, invalidRequest } from "../../core/tasks/checks.js";
import { quote } from "../../core/text.js";
import { SECOND } from "../../core/time.js";
import type { LeaseParams } from "../../engine/pull/lease-rounds.js";
import { modifyLeases } from "../../engine/pull/modify-leases.js";
import { deleteTasks } from "../../engine/tasks/delete-tasks.js";
import type { Handlers } from "../service.js";
import type { TaskServiceParts } from "../v1/task-service.js";
import { readQueuePath, readTaskPath } from "./names.js";
import { getLiveTask } from "./task-calls.js";
import { readLeaseStamp, readViewOptions, type TaskView, taskView } from "./task-view.js";

type PullCalls = Pick<Handlers<typeof pb.CloudTasks>, "leaseTasks" | "acknowledgeTask" | "renewLease" | "cancelLease">;
type TaskMessage = Awaited<ReturnType<PullCalls["renewLease"]>>;

/** The room reserved in a response for each task's resource name and status, which the task's size leaves out. */
const FRAMING_BYTES = KIB;

export function pullCalls(
  { context, leaseWaiters }: TaskServiceParts,
  write: (view: TaskView) => TaskMessage,
): PullCalls {
  async function changeLease(
    request: pb.RenewLeaseRequest | pb.CancelLeaseRequest,
    leaseMs: number,
  ): Promise<TaskMessage> {
    const path = readTaskPath("name", request.name);
    const viewOptions = readViewOptions(path, request.responseView, context.appHostname);
    const token = readLeaseStamp(request.scheduleTime);
    // The task is read before the lease changes. A later read might return the schedule_time of the next worker's
    // lease, and that value serves as the lease token.
    const { task } = await getLiveTask(context, path);
    const { after } = only(await modifyLeases(context, [{ ...path, token, leaseMs, unused: false }]));
    return write(taskView({ task: { ...task, ...after } }, viewOptions));
  }

  return {
    async leaseTasks({ parent, maxTasks, leaseDuration, responseView, filter }, { signal }) {
      const viewOptions = readViewOptions(readQueuePath("parent", parent), responseView, context.appHostname);
      const params = { ...readFilter(filter), maxTasks, leaseMs: readLeaseMs(leaseDuration) };
      const request = { ...params, reservedBytes: maxTasks * FRAMING_BYTES, waitMs: 0, deletions: [] };
      const { tasks } = await leaseWaiters.lease({ ...request, queue: viewOptions.path.queue }, signal);
      return { tasks: tasks.map(({ task }) => write(taskView({ task }, viewOptions))) };
    },

    async acknowledgeTask({ name, scheduleTime }) {
      only(await deleteTasks(context, [{ ...readTaskPath("name", name), token: readLeaseStamp(scheduleTime) }]));
      return {};
    },

    renewLease: (request) => changeLease(request, readLeaseMs(request.leaseDuration)),
    cancelLease: (request) => changeLease(request, 0),
  };
}

/** Reads the lease duration in whole seconds, because Cloud Tasks ignores the fraction of a second. */
function readLeaseMs(duration: Duration | undefined): number {
  const ms = Number(duration?.seconds ?? 0) * SECOND;
  checkPositiveDuration("lease_duration, in whole seconds,", ms, LIMITS.leaseMs);
  return ms;
}

function readFilter(filter: string): Pick<LeaseParams, "tag" | "groupByTag"> {
  if (filter === "") return { tag: "", groupByTag: false };
  if (filter === "tag_function=oldest_tag()") return { tag: "", groupByTag: true };
  const tag = /^tag=(.+)$/s.exec(filter)?.[1];
  if (tag === undefined) {
    throw invalidRequest(`filter ${quote(filter)} must be "tag=TAG" or "tag_function=oldest_tag()"`);
  }
  const checked = toResult(() => checkTag(tag));
  if (checked instanceof ServiceError) throw new ServiceError(checked.reason, `filter: ${checked.detail}`);
  return { tag, groupByTag: false };
}
