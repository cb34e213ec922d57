import {
  create,
  type DescMessage,
  fromBinary,
  fromJsonString,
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
import { checkBinaryRequest, tooManyFields } from "./check-binary-request.js";
import { shortened } from "./error-info.js";
import { checkJsonRequest } from "./json/check-request.js";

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
  return decoded(schema, () => {
    if (bytes.length > LIMITS.smallRequestBytes) checkJsonFieldCount(bytes);
    const text = jsonTextOf(schema, bytes);
    checkJsonRequest(schema, text);
    // The library is given the text, and not the parsed value, because only then does it refuse a repeated key.
    return fromJsonString(schema, text);
  });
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

const [QUOTE, BACKSLASH, COMMA, BRACKET, BRACE] = Buffer.from('"\\,[{');

/**
 * Applies the limit on fields to JSON, without parsing it. Every member or array item follows a comma or an opening
 * bracket, so it is enough to count those characters outside strings.
 */
function checkJsonFieldCount(bytes: Uint8Array): void {
  let fields = 0;
  let inString = false;
  for (let at = 0; at < bytes.length; at++) {
    const byte = bytes[at];
    if (byte === QUOTE) inString = !inString;
    else if (byte === BACKSLASH) at++;
    else if (!inString && (byte === COMMA || byte === BRACKET || byte === BRACE) && ++fields > LIMITS.requestFields) {
      throw tooManyFields();
    }
  }
}

// A protobuf string must be valid Unicode, but a worker's error may hold any bytes, such as a child process's output.
// The report of a failure must not be refused for that, so the decoders replace what is invalid in it.

/** Matches one escape of a JSON string, or the two escapes of a surrogate pair. It captures a lone surrogate. */
const JSON_ESCAPE = /\\ud[89ab]\w\w\\ud[c-f]\w\w|\\(ud[89a-f]\w\w)|\\./gi;

const REPORTS_OF_ATTEMPTS: readonly DescMessage[] = [
  FailTaskRequestSchema,
  FailTasksRequestSchema,
  DeleteTaskRequestSchema,
  DeleteTasksRequestSchema,
];

/** Makes the binary decoder replace invalid UTF-8 in a worker's errors. Call it before any request is decoded. */
function acceptAnyErrorBytes(): void {
  for (const field of [FailTaskRequestSchema.field.error, DeleteTaskRequestSchema.field.resultError]) {
    Object.assign(field, { utf8Validation: false });
  }
}

/** Returns the text of a JSON request. It throws on invalid UTF-8, unless the request reports how an attempt ended. */
function jsonTextOf(schema: DescMessage, bytes: Uint8Array): string {
  const reportsFailure = REPORTS_OF_ATTEMPTS.includes(schema);
  const text = new TextDecoder("utf-8", { fatal: !reportsFailure }).decode(bytes);
  return reportsFailure ? text.replace(JSON_ESCAPE, (found, surrogate) => (surrogate ? "\ufffd" : found)) : text;
}
