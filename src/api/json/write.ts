import {
  create,
  type DescField,
  type DescMessage,
  type JsonWriteStringOptions,
  type MessageInitShape,
  toJsonString,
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
  return messageText(schema, message, format, format.prettySpaces ? "\n" : "");
}

/** `margin` starts a line at the message's depth. It is empty if all the text is on one line. */
function messageText(schema: DescMessage, message: Fields, format: JsonFormat, margin: string): string {
  if (hasCustomJsonRepresentation(schema)) {
    return toJsonString(schema, create(schema, message), format).replaceAll("\n", margin);
  }
  const inner = deeper(margin, format);
  const members: string[] = [];
  for (const field of fieldsOf(schema)) {
    const value = givenValue(field, message);
    if (value === undefined || value === null || isLeftOut(field, value)) continue;
    members.push(`"${field.jsonName}":${margin && " "}${fieldText(field, value, format, inner)}`);
  }
  return enclosed("{", members, "}", margin, inner);
}

function deeper(margin: string, { prettySpaces = 0 }: JsonFormat): string {
  return margin && margin + " ".repeat(prettySpaces);
}

/** The parts are appended instead of joined, so that a payload is not copied once for each level. */
function enclosed(open: string, parts: readonly string[], close: string, margin: string, inner: string): string {
  if (parts.length === 0) return open + close;
  return open + inner + parts.reduce((text, part) => `${text},${inner}${part}`) + margin + close;
}

const fieldsInOrder = new Map<DescMessage, readonly DescField[]>();

function fieldsOf(schema: DescMessage): readonly DescField[] {
  let fields = fieldsInOrder.get(schema);
  if (fields === undefined) {
    fields = schema.fields.toSorted((a, b) => a.number - b.number);
    fieldsInOrder.set(schema, fields);
  }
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

function fieldText(field: DescField, value: unknown, format: JsonFormat, margin: string): string {
  if (field.fieldKind !== "list" && field.fieldKind !== "map") return valueText(field, value, format, margin);
  const inner = deeper(margin, format);
  const textOf = (item: unknown): string => valueText(field, item, format, inner);
  if (Array.isArray(value)) return enclosed("[", value.map(textOf), "]", margin, inner);
  const map = value as Fields;
  const entries = Object.keys(map).map((key) => `${JSON.stringify(key)}:${margin && " "}${textOf(map[key])}`);
  return enclosed("{", entries, "}", margin, inner);
}

function valueText(field: DescField, value: unknown, format: JsonFormat, margin: string): string {
  if (field.message !== undefined) return messageText(field.message, value as Fields, format, margin);
  if (typeof value === "string") return JSON.stringify(value);
  // Base64 needs no escapes, and `JSON.stringify` would look for them a character at a time.
  if (ArrayBuffer.isView(value))
    return `"${Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString("base64")}"`;
  const name = format.enumAsInteger ? undefined : field.enum?.value[value as number]?.name;
  if (name !== undefined) return `"${name}"`;
  // JSON's numbers can hold neither 64 bits nor infinity.
  const isQuoted = typeof value === "bigint" || (typeof value === "number" && !Number.isFinite(value));
  return isQuoted ? `"${value}"` : String(value);
}
