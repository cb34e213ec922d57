import {
  create,
  type DescField,
  type DescMessage,
  type JsonObject,
  type JsonValue,
  type JsonWriteStringOptions,
  type MessageInitShape,
  toJson,
} from "@bufbuild/protobuf";
import { FeatureSet_FieldPresence, hasCustomJsonRepresentation } from "@bufbuild/protobuf/wkt";

// This writes the same text as the protobuf library's `toJsonString`, which before Node 25 encodes base64 by appending
// one character at a time, and so holds the server up for a tenth of a second for each large payload.

export type JsonFormat = Partial<Pick<JsonWriteStringOptions, "enumAsInteger" | "prettySpaces" | "registry">>;
type Fields = Readonly<Record<string, unknown>>;

export function writeJson(
  schema: DescMessage,
  message: MessageInitShape<DescMessage>,
  format: JsonFormat = {},
): string {
  return JSON.stringify(messageJson(schema, message, format), undefined, format.prettySpaces);
}

function messageJson(schema: DescMessage, message: Fields, format: JsonFormat): JsonValue {
  if (hasCustomJsonRepresentation(schema)) return toJson(schema, create(schema, message), format);
  const json: JsonObject = {};
  for (const field of fieldsOf(schema)) {
    const value = givenValue(field, message);
    if (value !== undefined && value !== null && !isLeftOut(field, value)) {
      json[field.jsonName] = fieldJson(field, value, format);
    }
  }
  return json;
}

const fieldsInOrder = new Map<DescMessage, readonly DescField[]>();

function fieldsOf(schema: DescMessage): readonly DescField[] {
  const fields = fieldsInOrder.get(schema) ?? schema.fields.toSorted((a, b) => a.number - b.number);
  fieldsInOrder.set(schema, fields);
  return fields;
}

function givenValue({ localName, oneof }: DescField, message: Fields): unknown {
  if (oneof === undefined) return message[localName];
  const chosen = message[oneof.localName] as { case?: string; value?: unknown } | undefined;
  return chosen?.case === localName ? chosen.value : undefined;
}

/** JSON leaves out a field that has its default value, unless a reader could tell that from a field that is not set. */
function isLeftOut({ fieldKind, presence }: DescField, value: unknown): boolean {
  if (presence !== FeatureSet_FieldPresence.IMPLICIT) return false;
  if (typeof value !== "object") return !value && !Number.isNaN(value) && !Object.is(value, -0);
  return (fieldKind === "map" ? Object.keys(value as Fields) : (value as ArrayLike<unknown>)).length === 0;
}

function fieldJson(field: DescField, value: unknown, format: JsonFormat): JsonValue {
  if (field.fieldKind === "list") return (value as unknown[]).map((item) => valueJson(field, item, format));
  if (field.fieldKind !== "map") return valueJson(field, value, format);
  return Object.fromEntries(
    Object.entries(value as Fields).map(([key, item]) => [key, valueJson(field, item, format)]),
  );
}

function valueJson(field: DescField, value: unknown, format: JsonFormat): JsonValue {
  if (field.message !== undefined) return messageJson(field.message, value as Fields, format);
  if (field.enum !== undefined && !format.enumAsInteger)
    return field.enum.value[value as number]?.name ?? Number(value);
  if (ArrayBuffer.isView(value))
    return Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString("base64");
  // JSON's numbers can hold neither 64 bits nor infinity.
  const isQuoted = typeof value === "bigint" || (typeof value === "number" && !Number.isFinite(value));
  return isQuoted ? String(value) : (value as JsonValue);
}
