import { isUtf8 } from "node:buffer";
import { isFieldSet } from "@bufbuild/protobuf";
import {
  type AddRequest,
  type AddRequest_Headers,
  AddRequestSchema,
  type Retry,
  RetrySchema,
} from "../../../gen/appengine/task_queue_pb.js";
import { ServiceError } from "../../core/errors.js";
import { type Addresses, isInAppDomain } from "../../core/push/target.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import type { RetrySettings } from "../../core/tasks/retry.js";
import type { HttpMethod } from "../../core/tasks/task.js";
import { idOfGeneratedName } from "../../core/tasks/task-name.js";
import { BLANK_SPEC, type TaskSpec } from "../../core/tasks/task-spec.js";
import type { EnqueueRequest } from "../../engine/tasks/admission.js";
import { queueName } from "../service.js";
import { msOfMicros } from "../time.js";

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

/**
 * Reads the headers of a push task. The SDKs have no fields for a task's namespace and target, and put them in headers
 * instead.
 */
function readHeaders(
  given: readonly AddRequest_Headers[],
  addresses: Addresses,
): Pick<TaskSpec, "headers" | "namespace" | "source"> {
  const byName = joinRepeats(given);
  const namespace = byName.get("x-appengine-current-namespace")?.[1] ?? "";
  const host = byName.get("host")?.[1].toLowerCase() ?? "";
  const source = serviceAt(host, addresses);
  // The engine reads Host as the target. But for a task without a target, Python's SDK copies the Host of the request
  // that its app is serving, which may be any name or address.
  if (source !== undefined || !isInAppDomain(host, addresses.appDomain?.hostname)) byName.delete("host");
  return { headers: Object.fromEntries(byName.values()), namespace, source: source ?? "" };
}

/** Returns each header's first spelling and its joined values, by its name in lower case. */
function joinRepeats(given: readonly AddRequest_Headers[]): Map<string, [name: string, value: string]> {
  const byName = new Map<string, [string, string]>();
  for (const { key, value } of given) {
    // Latin-1 has one character for each byte, so the handler gets the bytes that the app gave.
    const text = Buffer.from(value).toString("latin1");
    const earlier = byName.get(key.toLowerCase());
    if (earlier === undefined) byName.set(key.toLowerCase(), [key, text]);
    else earlier[1] += `, ${text}`;
  }
  return byName;
}

/** Returns the service whose address has this host and port, unless another service or the app domain shares them. */
function serviceAt(host: string, { services, appDomain }: Addresses): string | undefined {
  const targets = [...services].filter(([, url]) => url.host === host).map(([target]) => target);
  return targets.length === 1 && host !== appDomain?.host ? targets[0] : undefined;
}

/** Reads bytes that Leasehold keeps as text. Replacing the invalid ones would silently change a tag or a URL. */
export function readText(field: "tag" | "url", bytes: Uint8Array): string {
  if (isUtf8(bytes)) return Buffer.from(bytes).toString();
  throw new ServiceError(field === "tag" ? "INVALID_TAG" : "INVALID_URL", `${field} must be UTF-8`);
}
