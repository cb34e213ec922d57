import {
  create,
  type DescField,
  type DescMessage,
  type JsonObject,
  type JsonValue,
  type Message,
  type MessageShape,
  ScalarType,
} from "@bufbuild/protobuf";
import { hasCustomJsonRepresentation } from "@bufbuild/protobuf/wkt";
import { quote } from "../../core/text.js";
import { ANY_TEXT, enumForm, type Form, SCALAR_FORMS, wellKnownForm } from "./forms.js";

// The protobuf library's own reader is not used for requests. Its errors name types instead of fields, and it reads some
// wrong values as other ones: plain text as base64, "1s500ms" as one second, and the 30th of February as a day in March.
// Before Node 25 it also decodes base64 in JavaScript, a character at a time.

/** Returns the path of a value in its request. Only an error needs it. */
type Path = () => string;
type Reader = (json: JsonValue, path: Path) => unknown;
type Fields = Record<string, unknown>;

/**
 * Reads a JSON request into `target`. If it does not fit its schema, the error names the field's path and shows the
 * right form. The error never repeats a value, which may be a payload.
 */
export function readJson<Schema extends DescMessage>(
  schema: Schema,
  json: JsonValue,
  target: Message = create(schema),
): MessageShape<Schema> {
  return readMessage(schema, json, () => "", target) as MessageShape<Schema>;
}

function readMessage(schema: DescMessage, json: JsonValue, path: Path, target: Message): Message {
  if (!isObject(json)) throw wrongType(path() || "the body", "an object", json);
  const readers = readersOf(schema);
  for (const key of Object.keys(json)) {
    const reader = readers.get(key);
    if (reader === undefined) {
      const names = schema.fields.map(({ jsonName }) => jsonName).join(", ");
      throw new Error(`${path() || "it"} has no field ${quote(key)}; ${names ? `its fields are ${names}` : "use {}"}`);
    }
    const { field, read } = reader;
    if (key !== field.jsonName && Object.hasOwn(json, field.jsonName)) throw bothGiven(path, key, field.jsonName);
    const given = json[key] as JsonValue;
    // In protobuf's JSON, null is the same as leaving the field out.
    if (given === null) continue;
    const value = read(given, () => (path() === "" ? key : `${path()}.${key}`));
    const fields = target as Fields;
    if (field.oneof === undefined) {
      fields[field.localName] = value;
    } else {
      const { case: chosen } = fields[field.oneof.localName] as { case?: string };
      if (chosen !== undefined) throw bothGiven(path, chosen, key);
      fields[field.oneof.localName] = { case: field.localName, value };
    }
  }
  return target;
}

type FieldReaders = ReadonlyMap<string, { readonly field: DescField; readonly read: Reader }>;

const knownReaders = new Map<DescMessage, FieldReaders>();

/** Returns the readers of a message's fields, by both of the names that each field has in JSON. */
function readersOf(schema: DescMessage): FieldReaders {
  let readers = knownReaders.get(schema);
  if (readers === undefined) {
    const all = schema.fields.map((field) => ({ field, read: fieldReader(field) }));
    readers = new Map(all.flatMap((each) => [each.field.name, each.field.jsonName].map((key) => [key, each] as const)));
    knownReaders.set(schema, readers);
  }
  return readers;
}

function fieldReader(field: DescField): Reader {
  const read = valueReader(field);
  if (field.fieldKind === "list") {
    return (json, path) => {
      if (!Array.isArray(json)) throw wrongType(path(), "a list", json);
      return json.map((item, index) => read(item, () => `${path()}[${index}]`));
    };
  }
  if (field.fieldKind !== "map") return read;
  const readKey = formReader(SCALAR_FORMS[field.mapKey]);
  return (json, path) => {
    if (!isObject(json)) throw wrongType(path(), 'an object, such as {"name": "value"}', json);
    // The parsed object becomes the map, which spares a copy, and keeps a key called `__proto__` as data.
    for (const key of Object.keys(json)) {
      readKey(key, () => `each key of ${path()}`);
      (json as Fields)[key] = read(json[key] as JsonValue, () => `${path()}[${quote(key)}]`);
    }
    return json;
  };
}

/** Returns the reader of a field's value, or of one item of it if the field is a list or a map. */
function valueReader(field: DescField): Reader {
  const { scalar, message } = field;
  if (scalar === ScalarType.STRING && !field.utf8Validation) return formReader(ANY_TEXT);
  if (scalar !== undefined) return formReader(SCALAR_FORMS[scalar]);
  if (message === undefined) return formReader(enumForm(field.enum));
  if (hasCustomJsonRepresentation(message)) return formReader(wellKnownForm(message));
  return (json, path) => readMessage(message, json, path, create(message));
}

function formReader({ description, types, read }: Form): Reader {
  return (json, path) => {
    if (types !== undefined && !types.includes(typeof json)) throw wrongType(path(), description, json);
    const value = read(json);
    if (value === undefined) throw new Error(`${path()} must be ${description}`);
    return value;
  };
}

function bothGiven(path: Path, key: string, otherKey: string): Error {
  return new Error(`${path() || "it"} may have only one of ${key} and ${otherKey}`);
}

function wrongType(path: string, description: string, json: JsonValue): Error {
  return new Error(`${path} is ${describeType(json)}, but must be ${description}`);
}

function describeType(json: JsonValue): string {
  if (json === null) return "null";
  if (Array.isArray(json)) return "a list";
  return typeof json === "object" ? "an object" : `a ${typeof json}`;
}

function isObject(json: JsonValue): json is JsonObject {
  return typeof json === "object" && json !== null && !Array.isArray(json);
}
