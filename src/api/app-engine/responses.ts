import type { MessageInitShape } from "@bufbuild/protobuf";
import { CallError_Code, CallResponseSchema } from "../../../gen/appengine/envelope_pb.js";
import { Result as Code } from "../../../gen/appengine/task_queue_pb.js";
import { type Reason, type Result, ServiceError } from "../../core/errors.js";
import { encodeResponse } from "../codec.js";
import type { HttpResponse } from "../http/routes.js";

/** The SDKs' code for each reason. Any other reason, such as OUTCOME_UNKNOWN, is an INTERNAL_ERROR to them. */
const CODES: Readonly<Partial<Record<Reason, Code>>> = {
  UNKNOWN_QUEUE: Code.UNKNOWN_QUEUE,
  UNKNOWN_TASK: Code.UNKNOWN_TASK,
  TASK_ALREADY_EXISTS: Code.TASK_ALREADY_EXISTS,
  TOMBSTONED_TASK: Code.TOMBSTONED_TASK,
  INVALID_QUEUE_MODE: Code.INVALID_QUEUE_MODE,
  TASK_LEASE_EXPIRED: Code.TASK_LEASE_EXPIRED,
  INVALID_TASK_NAME: Code.INVALID_TASK_NAME,
  INVALID_QUEUE_NAME: Code.INVALID_QUEUE_NAME,
  INVALID_URL: Code.INVALID_URL,
  INVALID_ETA: Code.INVALID_ETA,
  INVALID_TAG: Code.INVALID_TAG,
  INVALID_REQUEST: Code.INVALID_REQUEST,
  TASK_TOO_LARGE: Code.TASK_TOO_LARGE,
  TOO_MANY_TASKS: Code.TOO_MANY_TASKS,
  UNAUTHENTICATED: Code.PERMISSION_DENIED,
  PERMISSION_DENIED: Code.PERMISSION_DENIED,
  TRANSIENT_ERROR: Code.TRANSIENT_ERROR,
  OVERLOADED: Code.TRANSIENT_ERROR,
  // Only a whole call can be over quota, so one item of a batch is told to try again later.
  STORAGE_LIMIT_EXCEEDED: Code.TRANSIENT_ERROR,
  QUOTA_EXCEEDED: Code.TRANSIENT_ERROR,
  DISK_FULL: Code.TRANSIENT_ERROR,
};

export function resultOf(result: Result<unknown>): Code {
  return result instanceof ServiceError ? (CODES[result.reason] ?? Code.INTERNAL_ERROR) : Code.OK;
}

export function isOverQuota({ reason }: ServiceError): boolean {
  return reason === "STORAGE_LIMIT_EXCEEDED" || reason === "QUOTA_EXCEEDED" || reason === "DISK_FULL";
}

export function success(response: Uint8Array): HttpResponse {
  return enveloped({ response });
}

export function methodError(error: ServiceError): HttpResponse {
  if (isOverQuota(error)) return callError(CallError_Code.OVER_QUOTA, error.detail);
  return enveloped({ methodError: { code: resultOf(error), detail: error.detail } });
}

export function callError(code: CallError_Code, detail: string): HttpResponse {
  // Python's SDK uses this detail as a format string, and raises a TypeError if there is a percent sign in it.
  return enveloped({ callError: { code, detail: detail.replaceAll("%", "\\u0025") } });
}

/** The status is 200 even for an error, because the SDKs do not decode the body of any other response. */
function enveloped(fields: MessageInitShape<typeof CallResponseSchema>): HttpResponse {
  const body = encodeResponse(CallResponseSchema, fields);
  return { status: 200, headers: { "content-type": "application/octet-stream" }, body };
}
