import { type DescField, type DescMessage, ScalarType } from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { FeatureSet_FieldPresence } from "@bufbuild/protobuf/wkt";
import { ServiceError } from "../core/errors.js";
import { LIMITS } from "../core/limits.js";
import { invalidRequest } from "../core/tasks/checks.js";

const BATCH_FIELDS = ["requests", "names", "delete"];

/** The wire type of each scalar that is not a varint. */
const WIRE_TYPES: Readonly<Partial<Record<ScalarType, WireType>>> = {
  [ScalarType.STRING]: WireType.LengthDelimited,
  [ScalarType.BYTES]: WireType.LengthDelimited,
  [ScalarType.DOUBLE]: WireType.Bit64,
  [ScalarType.FIXED64]: WireType.Bit64,
  [ScalarType.SFIXED64]: WireType.Bit64,
  [ScalarType.FLOAT]: WireType.Bit32,
  [ScalarType.FIXED32]: WireType.Bit32,
  [ScalarType.SFIXED32]: WireType.Bit32,
};

/**
 * Checks a request for what the decoder does not: too many fields, a field of the wrong wire type, and a required field
 * that is missing. The count bounds memory, because two bytes on the wire can decode to a whole object. It is right
 * only if the wire types are, because the decoder ignores them and goes by the schema.
 */
export function checkBinaryRequest(schema: DescMessage, bytes: Uint8Array): void {
  checkFields(schema, new BinaryReader(bytes), { fields: 0 });
}

export function tooManyFields(): ServiceError {
  return invalidRequest(`the request has more than the limit of ${LIMITS.requestFields} fields`);
}

/** Reads to the end of the reader, or to the end of the group that has the number `group`. */
function checkFields(schema: DescMessage, reader: BinaryReader, total: { fields: number }, group?: number): void {
  let missing = schema.fields.filter(({ presence }) => presence === FeatureSet_FieldPresence.LEGACY_REQUIRED);
  let items = 0;
  while (reader.pos < reader.len) {
    const [number, wireType] = reader.tag();
    if (wireType === WireType.EndGroup && number === group) break;
    const field = schema.fields.find((candidate) => candidate.number === number);
    if (field !== undefined && BATCH_FIELDS.includes(field.name) && ++items > LIMITS.batchItems) {
      throw new ServiceError("TOO_MANY_TASKS", `${field.name} has more than the limit of ${LIMITS.batchItems} tasks`);
    }
    if (++total.fields > LIMITS.requestFields) throw tooManyFields();
    if (field !== undefined && !fitsWireType(field, wireType)) throw new Error(`${field.name} has the wrong wire type`);
    if (missing.length > 0) missing = missing.filter((each) => each !== field);
    const inner = field?.fieldKind === "map" ? undefined : field?.message;
    if (inner === undefined) reader.skip(wireType, number);
    else if (wireType === WireType.StartGroup) checkFields(inner, reader, total, number);
    else checkFields(inner, new BinaryReader(reader.bytes()), total);
  }
  if (missing[0] !== undefined) throw new Error(`${missing[0].name} is missing`);
}

function fitsWireType(field: DescField, wireType: WireType): boolean {
  if (field.fieldKind === "map") return wireType === WireType.LengthDelimited;
  if (field.message) return wireType === (field.delimitedEncoding ? WireType.StartGroup : WireType.LengthDelimited);
  const isPacked = field.fieldKind === "list" && wireType === WireType.LengthDelimited;
  return isPacked || wireType === ((field.scalar && WIRE_TYPES[field.scalar]) ?? WireType.Varint);
}
