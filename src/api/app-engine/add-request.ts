import { isFieldSet } from "@bufbuild/protobuf";
import { type AddRequest, AddRequestSchema, type Retry, RetrySchema } from "../../../gen/appengine/task_queue_pb.js";
import { invalidRequest } from "../../core/checks.js";
import type { RetrySettings } from "../../core/retry.js";
import type { Addresses } from "../../core/target.js";
import type { HttpMethod } from "../../core/task.js";
import { idOfGeneratedName } from "../../core/task-name.js";
import { BLANK_SPEC, type TaskSpec } from "../../core/task-spec.js";
import type { EnqueueRequest } from "../../engine/tasks/admission.js";
import { queueName } from "../v1/queue-name.js";
import { readHeaders } from "./headers.js";
import { msOfMicros, readText } from "./values.js";

const METHODS: Readonly<Record<number, HttpMethod>> = { 1: "GET", 2: "POST", 3: "HEAD", 4: "PUT", 5: "DELETE" };
const MODE = { push: 0, pull: 1 } as const;

export function readAddRequest(request: AddRequest, addresses: Addresses): EnqueueRequest {
  const { transaction, cloudTransaction } = AddRequestSchema.field;
  if (isFieldSet(request, transaction) || isFieldSet(request, cloudTransaction)) {
    throw invalidRequest("a task cannot be added in a Datastore transaction, because Leasehold cannot see it commit");
  }
  const queue = queueName(request.queue);
  const spec: TaskSpec = {
    ...BLANK_SPEC,
    // When a Go app adds a task that it has leased, the task still has the name that the server generated for it.
    name: idOfGeneratedName(request.name) === undefined ? request.name : "",
    eta: msOfMicros(request.etaMicros),
    payload: request.body,
    tag: readText("tag", request.tag),
    retry: request.retry && readRetry(request.retry, request.mode === MODE.push),
  };
  if (request.mode === MODE.pull) return { queue, spec, pullField: "a pull task" };
  if (request.mode === MODE.push) return { queue, spec: { ...spec, ...readPushFields(request, addresses) } };
  throw invalidRequest(`mode ${request.mode} is not a known mode`);
}

/** The result always has a method, which makes a pull queue refuse the task. */
function readPushFields(request: AddRequest, addresses: Addresses): Partial<TaskSpec> {
  const method = METHODS[request.method];
  if (method === undefined) throw invalidRequest(`method ${request.method} is not a known method`);
  return {
    method,
    url: readText("url", request.url),
    dispatchDeadlineMs: msOfMicros(request.dispatchDeadlineMicros) || undefined,
    ...readHeaders(request.headers, addresses),
  };
}

/** Returns `undefined` if no setting is given, so that the task keeps to the settings of its queue. */
function readRetry(retry: Retry, isPush: boolean): Partial<RetrySettings> | undefined {
  const given = (name: keyof typeof RetrySchema.field): number | undefined =>
    isFieldSet(retry, RetrySchema.field[name]) ? Number(retry[name]) : undefined;
  const settings = {
    taskRetryLimit: given("retryLimit"),
    // Go's SDK sends an age limit with a pull task too, and the engine would refuse the task for it.
    taskAgeLimitSeconds: isPush ? given("ageLimitSeconds") : undefined,
    minBackoffSeconds: given("minBackoffSeconds"),
    maxBackoffSeconds: given("maxBackoffSeconds"),
    maxDoublings: given("maxDoublings"),
  };
  return Object.values(settings).some((value) => value !== undefined) ? settings : undefined;
}
