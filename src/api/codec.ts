import {
  create,
  type DescMessage,
  fromBinary,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { invalidRequest } from "../core/checks.js";
import { messageOf, Refusal } from "../core/errors.js";
import { KIB, LIMITS } from "../core/limits.js";

/** A request up to this size is cheap to decode, whatever it holds. */
const SMALL_REQUEST_BYTES = 64 * KIB;

const BATCH_FIELDS = ["requests", "names"];

export function decodeRequest<Schema extends DescMessage>(schema: Schema, bytes: Uint8Array): MessageShape<Schema> {
  try {
    if (bytes.length > SMALL_REQUEST_BYTES) checkFieldCount(schema, bytes, { fields: 0 });
    return fromBinary(schema, bytes, { readUnknownFields: false });
  } catch (error) {
    if (error instanceof Refusal) throw error;
    throw invalidRequest(`the request is not a valid ${schema.name}: ${messageOf(error)}`);
  }
}

export function encodeResponse<Schema extends DescMessage>(schema: Schema, response: MessageInitShape<Schema>): Buffer {
  const bytes = toBinary(schema, create(schema, response));
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Two bytes on the wire can become a whole object, so a large request is counted before it is decoded. */
function checkFieldCount(schema: DescMessage, bytes: Uint8Array, total: { fields: number }): void {
  const reader = new BinaryReader(bytes);
  let items = 0;
  while (reader.pos < reader.len) {
    const [number, wireType] = reader.tag();
    const field = schema.fields.find((candidate) => candidate.number === number);
    if (field !== undefined && BATCH_FIELDS.includes(field.name) && ++items > LIMITS.batchItems) {
      throw new Refusal("TOO_MANY_TASKS", `${field.name} has more than the limit of ${LIMITS.batchItems} tasks`);
    }
    if (++total.fields > LIMITS.requestFields) {
      throw invalidRequest(`the request has more than the limit of ${LIMITS.requestFields} fields`);
    }
    const inner = field?.fieldKind === "map" ? undefined : field?.message;
    if (inner !== undefined && wireType === WireType.LengthDelimited) checkFieldCount(inner, reader.bytes(), total);
    else reader.skip(wireType, number);
  }
}
