import {
  create,
  type DescMessage,
  fromBinary,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from "@bufbuild/protobuf";
import {
  DeleteTaskRequestSchema,
  DeleteTasksRequestSchema,
  FailTaskRequestSchema,
  FailTasksRequestSchema,
} from "../../gen/leasehold/v1/task_service_pb.js";
import { messageOf, ServiceError } from "../core/errors.js";
import { LIMITS } from "../core/limits.js";
import { invalidRequest } from "../core/tasks/checks.js";
import { printable } from "../core/text.js";
import { checkBinaryRequest } from "./check-binary-request.js";
import { shortened } from "./error-info.js";
import { parseRequest } from "./json/parse.js";
import { readJson } from "./json/read.js";

acceptAnyErrorBytes();

export function decodeRequest<Schema extends DescMessage>(schema: Schema, bytes: Uint8Array): MessageShape<Schema> {
  if (bytes.length > LIMITS.smallRequestBytes) return decodeCheckedRequest(schema, bytes);
  return decoded(schema, () => fromBinary(schema, bytes, { readUnknownFields: false }));
}

/** Decodes a binary request after `checkBinaryRequest`, which `decodeRequest` skips for a small one to save time. */
export function decodeCheckedRequest<Schema extends DescMessage>(
  schema: Schema,
  bytes: Uint8Array,
): MessageShape<Schema> {
  return decoded(schema, () => {
    checkBinaryRequest(schema, bytes);
    return fromBinary(schema, bytes, { readUnknownFields: false });
  });
}

/**
 * Decodes a JSON request, and refuses unknown fields. People write JSON by hand, and if a misspelt `leaseToken` were
 * ignored, DeleteTask would delete the task without checking its lease.
 */
export function decodeJsonRequest<Schema extends DescMessage>(schema: Schema, bytes: Uint8Array): MessageShape<Schema> {
  return decoded(schema, () => readJson(schema, parseRequest(jsonTextOf(schema, bytes))));
}

function decoded<Request>(schema: DescMessage, decode: () => Request): Request {
  try {
    return decode();
  } catch (error) {
    if (error instanceof ServiceError) throw error;
    throw invalidRequest(`the request is not a valid ${schema.name}: ${printable(shortened(messageOf(error)))}`);
  }
}

export function encodeResponse<Schema extends DescMessage>(schema: Schema, response: MessageInitShape<Schema>): Buffer {
  const bytes = toBinary(schema, create(schema, response));
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

// A protobuf string must be valid Unicode, but a worker's error may hold any bytes, such as a child process's output.
// The report of a failure must not be refused for that, so the decoders replace what is invalid in it.

const REPORTS_OF_ATTEMPTS: readonly DescMessage[] = [
  FailTaskRequestSchema,
  FailTasksRequestSchema,
  DeleteTaskRequestSchema,
  DeleteTasksRequestSchema,
];

/** Makes both decoders replace what is not Unicode in a worker's errors. Call it before any request is decoded. */
function acceptAnyErrorBytes(): void {
  for (const field of [FailTaskRequestSchema.field.error, DeleteTaskRequestSchema.field.resultError]) {
    Object.assign(field, { utf8Validation: false });
  }
}

const STRICT_UTF8 = new TextDecoder("utf-8", { fatal: true });
const LENIENT_UTF8 = new TextDecoder();

/** Returns the text of a JSON request. It throws on invalid UTF-8, unless the request reports how an attempt ended. */
function jsonTextOf(schema: DescMessage, bytes: Uint8Array): string {
  return (REPORTS_OF_ATTEMPTS.includes(schema) ? LENIENT_UTF8 : STRICT_UTF8).decode(bytes);
}
