import { create } from "@bufbuild/protobuf";
import { timestampFromDate } from "@bufbuild/protobuf/wkt";
import * as pb from "../../gen/leasehold/v1/task_pb.js";
import * as is from "./arguments.js";
import { clientError, isOfClass } from "./error.js";
import { jsonText } from "./json.js";
import { durationOf } from "./time.js";
import type { ClientOptions, RetryParameters, TaskSpec } from "./types.js";

export const PAYLOAD_LIMIT_BYTES = 1024 * 1024;
export const JSON_TYPE = "application/json";

export const retryParameters = is.shaped<RetryParameters>({
  taskRetryLimit: is.wholeNumber(0),
  taskAgeLimitSeconds: is.amount,
  minBackoffSeconds: is.amount,
  maxBackoffSeconds: is.amount,
  maxDoublings: is.wholeNumber(0),
});

const formFields = is.recordOf(is.oneOrListOf(is.text));

export const TASK_SPEC: is.Shape<TaskSpec> = {
  name: is.text,
  payload: is.bytesOrText,
  json: is.anything,
  params: (value, name) => isOfClass(value, "URLSearchParams") || formFields(value, name),
  eta: is.date,
  countdownSeconds: is.signedAmount,
  namespace: is.text,
  retry: retryParameters,
  tag: is.text,
  priority: is.signedWholeNumber,
  dedupKey: is.text,
  onDuplicate: is.oneOf("keep", "replace"),
  keepSeconds: is.amount,
  metadata: is.recordOf(is.text),
  method: is.oneOf("POST", "GET", "HEAD", "PUT", "DELETE", "PATCH", "OPTIONS"),
  url: is.text,
  httpUrl: is.text,
  headers: is.recordOf(is.text),
  target: is.text,
  source: is.text,
  dispatchDeadlineSeconds: is.positiveAmount,
};

const NO_BYTES = new Uint8Array();
const ON_DUPLICATE = { keep: pb.OnDuplicate.KEEP, replace: pb.OnDuplicate.REPLACE } as const;

const taskSpec = is.shaped(TASK_SPEC);

export type SpecDefaults = Pick<ClientOptions, "namespace" | "source">;

/**
 * Checks a spec and copies it into a message, so that the application may reuse its buffers at once. `name` is what
 * error messages call the spec.
 */
export function specMessage(spec: TaskSpec, name: string, defaults: SpecDefaults): pb.TaskSpec {
  taskSpec(spec, name);
  return checkedSpecMessage(spec, name, defaults);
}

/** Works like `specMessage`, for a spec whose fields are known to have the right types. */
export function checkedSpecMessage(spec: TaskSpec, name: string, defaults: SpecDefaults): pb.TaskSpec {
  const contentType = spec.json === undefined ? undefined : JSON_TYPE;
  const hasPushDefaults = defaults.source || contentType;
  // Every task passes here, and a complete message is much cheaper than `create`.
  return {
    $typeName: "leasehold.v1.TaskSpec",
    name: spec.name ?? "",
    payload: payloadOf(spec, name) ?? NO_BYTES,
    params: spec.params ? paramsOf(spec.params) : [],
    eta: spec.eta && timestampFromDate(spec.eta),
    countdown: durationOf(spec.countdownSeconds),
    namespace: spec.namespace ?? defaults.namespace ?? "",
    retry: spec.retry && retryMessage(spec.retry),
    tag: spec.tag ?? "",
    priority: spec.priority ?? 0,
    dedupKey: spec.dedupKey ?? "",
    onDuplicate: spec.onDuplicate ? ON_DUPLICATE[spec.onDuplicate] : pb.OnDuplicate.UNSPECIFIED,
    keep: durationOf(spec.keepSeconds),
    metadata: { ...spec.metadata },
    method: pb.HttpMethod[spec.method ?? "UNSPECIFIED"],
    url: spec.url ?? "",
    httpUrl: spec.httpUrl ?? "",
    headers: { ...spec.headers },
    target: spec.target ?? "",
    source: spec.source ?? "",
    dispatchDeadline: durationOf(spec.dispatchDeadlineSeconds),
    pushDefaults: hasPushDefaults ? create(pb.PushDefaultsSchema, { source: defaults.source, contentType }) : undefined,
  };
}

export function retryMessage({ taskAgeLimitSeconds, ...rest }: RetryParameters): pb.RetryParameters {
  return create(pb.RetryParametersSchema, { ...rest, taskAgeLimit: durationOf(taskAgeLimitSeconds) });
}

function payloadOf({ payload, json }: TaskSpec, name: string): Uint8Array | undefined {
  if (json !== undefined && payload !== undefined) {
    throw clientError("INVALID_REQUEST", `${name} must have payload or json, not both`);
  }
  const content = json === undefined ? payload : jsonText(json, `${name}.json`);
  if (content === undefined) return undefined;
  const bytes = Buffer.byteLength(content);
  if (bytes > PAYLOAD_LIMIT_BYTES) {
    throw clientError("TASK_TOO_LARGE", `${name}.payload is ${bytes} bytes; the limit is ${PAYLOAD_LIMIT_BYTES}`);
  }
  return Buffer.from(content);
}

function paramsOf(params: NonNullable<TaskSpec["params"]>): pb.Param[] {
  const entries = Symbol.iterator in params ? [...params] : Object.entries(params);
  return entries.flatMap(([key, values]) => [values].flat().map((value) => create(pb.ParamSchema, { key, value })));
}

/**
 * The size added for each parameter, header or entry of metadata. It is more than the real framing, so that a batch within the limit on
 * bytes is also within the server's limit on the number of fields.
 */
const PAIR_OVERHEAD = 16;

/** Returns an upper bound on the spec's encoded size, which is much cheaper to compute than the exact size. */
export function sizeBound(spec: pb.TaskSpec): number {
  const { name, namespace, tag, dedupKey, url, httpUrl, target, source, params, headers, metadata } = spec;
  let characters = name.length + namespace.length + tag.length + dedupKey.length;
  characters += url.length + httpUrl.length + target.length + source.length;
  for (const { key, value } of params) characters += key.length + value.length + PAIR_OVERHEAD;
  for (const key in headers) characters += key.length + (headers[key] as string).length + PAIR_OVERHEAD;
  for (const key in metadata) characters += key.length + (metadata[key] as string).length + PAIR_OVERHEAD;
  return spec.payload.length + 3 * characters + 512;
}
