import { randomUUID } from "node:crypto";
import { create, type DescMessage, type MessageInitShape } from "@bufbuild/protobuf";
import { type Any, anyPack, EmptySchema, type Timestamp, timestampNow } from "@bufbuild/protobuf/wkt";
import type * as v2 from "../../../gen-google/google/cloud/tasks/v2/cloudtasks_pb.js";
import type * as v2beta3 from "../../../gen-google/google/cloud/tasks/v2beta3/cloudtasks_pb.js";
import type { OperationSchema } from "../../../gen-google/google/longrunning/operations_pb.js";
import { Code, mapResults, type Result, ServiceError, succeeded } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { quote } from "../../core/text.js";
import { deleteTasks } from "../../engine/tasks/delete-tasks.js";
import type { Call } from "../service.js";
import { type CloudTasksParts, createTasks, readChosenName } from "./create-tasks.js";
import { checkUnder, type QueuePath, queueResource, readQueuePath, readTaskPath, taskResource } from "./names.js";
import type { TaskDialect } from "./task-calls.js";
import type { GivenTask } from "./task-spec.js";

// Each of these calls returns an operation that is already done. The server keeps no record of it.

type Operation = Promise<MessageInitShape<typeof OperationSchema>>;
type Create<Given> = Pick<v2.CreateTaskRequest, "parent" | "responseView"> & { readonly task?: Given };

interface BatchCalls<Given> {
  batchCreateTasks(request: { parent: string; requests: Create<Given>[]; requestId: string }, call: Call): Operation;
  batchDeleteTasks(request: { parent: string; names: string[]; requestId: string }): Operation;
}

const MOST_CREATES = 100;
const REQUEST_ID = /^[\w-]{0,100}$/;

/** `pb` holds the messages of the API version. They have the same fields in each version, but other type names. */
export function batchCalls<Given extends { name: string }>(
  parts: CloudTasksParts,
  { pathField, read, write }: TaskDialect<Given, unknown>,
  pb: typeof v2 | typeof v2beta3,
): BatchCalls<Given> {
  return {
    async batchCreateTasks({ parent, requests, requestId }, call) {
      const startTime = timestampNow();
      const path = readQueuePath("parent", parent);
      const name = operationName(path, requestId);
      checkCount("requests", requests.length, MOST_CREATES);
      checkCreates(path, requests);
      const given = requests.map(({ task, responseView }, index) => ({
        task: task && withNameFor(requestId, index, path, read(task)),
        responseView,
      }));
      const outcomes = await createTasks(parts, path, given, { pathField, call });
      const tasks = outcomes.filter(succeeded).map(write);
      const { SUCCEEDED, PARTIALLY_SUCCEEDED, FAILED } = pb.BatchCreateTasksMetadata_State;
      const stateAfterFailure = tasks.length > 0 ? PARTIALLY_SUCCEEDED : FAILED;
      const state = outcomes.every(succeeded) ? SUCCEEDED : stateAfterFailure;
      return {
        name,
        done: true,
        metadata: packed(pb.BatchCreateTasksMetadataSchema, { ...progress(startTime, outcomes), state }),
        result:
          state === FAILED
            ? undefined
            : { case: "response", value: packed(pb.BatchCreateTasksResponseSchema, { tasks }) },
      };
    },

    async batchDeleteTasks({ parent, names, requestId }) {
      const startTime = timestampNow();
      const name = operationName(readQueuePath("parent", parent), requestId);
      checkCount("names", names.length, LIMITS.batchItems);
      // A name that is repeated gets the same result each time.
      const distinct = [...new Set(names)];
      const deletions = mapResults(distinct, (resource) => {
        checkUnder(parent, "name", resource);
        return { ...readTaskPath("name", resource), token: undefined, ignoresFailed: true };
      });
      const results = await deleteTasks(parts.context, deletions);
      const resultOf = new Map(distinct.map((resource, index) => [resource, results[index]]));
      const outcomes = names.map((resource) => resultOf.get(resource));
      const { SUCCEEDED, PARTIALLY_SUCCEEDED } = pb.BatchDeleteTasksMetadata_State;
      const state = outcomes.every(succeeded) ? SUCCEEDED : PARTIALLY_SUCCEEDED;
      return {
        name,
        done: true,
        metadata: packed(pb.BatchDeleteTasksMetadataSchema, { ...progress(startTime, outcomes), state }),
        result: outcomes.some(succeeded)
          ? { case: "response", value: packed(EmptySchema, {}) }
          : { case: "error", value: { code: Code.ABORTED, message: "no task was deleted; the metadata says why" } },
      };
    },
  };
}

function operationName({ location }: QueuePath, requestId: string): string {
  if (!REQUEST_ID.test(requestId)) throw invalidRequest(`request_id ${quote(requestId)} must be a UUID`);
  return `${location}/operations/${requestId || randomUUID()}`;
}

function checkCount(field: string, count: number, most: number): void {
  if (count < 1 || count > most) throw invalidRequest(`${field} has ${count} items; it must have 1 to ${most}`);
}

/** Cloud Tasks refuses the whole batch for these mistakes. */
function checkCreates(path: QueuePath, requests: readonly Create<{ name: string }>[]): void {
  const names = new Set<string>();
  for (const { parent, task } of requests) {
    if (parent !== queueResource(path))
      throw invalidRequest(`requests.parent ${quote(parent)} must be the batch's parent`);
    const name = readChosenName(path, task?.name ?? "");
    if (name !== "" && names.has(name)) throw invalidRequest(`requests has two tasks with the name ${quote(name)}`);
    names.add(name);
  }
}

/** Names a task after the batch's request id, if it has no name, so that a repeated batch adds nothing. */
function withNameFor(requestId: string, index: number, path: QueuePath, task: GivenTask): GivenTask {
  if (requestId === "" || task.name !== "") return task;
  return { ...task, name: taskResource(path, `batch-${requestId}-${index}`) };
}

function progress(startTime: Timestamp, outcomes: readonly Result<unknown>[]): object {
  const failures = outcomes.flatMap((outcome, index) =>
    outcome instanceof ServiceError ? [[index, { code: outcome.code, message: outcome.message }]] : [],
  );
  return { startTime, endTime: timestampNow(), failedRequests: Object.fromEntries(failures) };
}

function packed(schema: DescMessage, init: Record<string, unknown>): Any {
  return anyPack(schema, create(schema, init));
}
