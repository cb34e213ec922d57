import type { DescField, DescMessage, JsonObject, JsonValue } from "@bufbuild/protobuf";
import { hasCustomJsonRepresentation } from "@bufbuild/protobuf/wkt";
import { messageOf } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import { enumForm, type Form, SCALAR_FORMS, wellKnownForm } from "./forms.js";

/**
 * Throws if a JSON request does not fit its schema. The message names the field's path and shows the right form. It
 * never repeats a value, which may be a payload.
 *
 * The protobuf library is not enough for this. Its errors name types instead of fields, and it reads some wrong values
 * as other ones: plain text as base64, "1s500ms" as one second, and the 30th of February as a day in March.
 */
export function checkJsonRequest(schema: DescMessage, text: string): void {
  checkMessage(schema, parse(text), "");
}

function parse(text: string): JsonValue {
  try {
    return JSON.parse(text);
  } catch (error) {
    // Some of the parser's messages quote the text around the mistake, so only the position is passed on.
    const position = / JSON at position (\d+)/.exec(messageOf(error))?.[1];
    throw new Error(`the body is not valid JSON${position === undefined ? "" : `, at position ${position}`}`);
  }
}

function checkMessage(schema: DescMessage, json: JsonValue, path: string): void {
  if (!isObject(json)) throw wrongType(path || "the body", "an object", json);
  for (const [key, value] of Object.entries(json)) {
    const field = schema.fields.find(({ name, jsonName }) => key === jsonName || key === name);
    if (field === undefined) {
      const names = schema.fields.map(({ jsonName }) => jsonName).join(", ");
      throw new Error(`${path || "it"} has no field ${quote(key)}; ${names ? `its fields are ${names}` : "use {}"}`);
    }
    // In protobuf's JSON, null is the same as leaving the field out.
    if (value !== null) checkField(field, value, path === "" ? key : `${path}.${key}`);
  }
}

function checkField(field: DescField, json: JsonValue, path: string): void {
  if (field.fieldKind === "list") {
    if (!Array.isArray(json)) throw wrongType(path, "a list", json);
    for (const [index, item] of json.entries()) checkValue(field, item, `${path}[${index}]`);
  } else if (field.fieldKind === "map") {
    if (!isObject(json)) throw wrongType(path, 'an object, such as {"name": "value"}', json);
    for (const [key, value] of Object.entries(json)) checkValue(field, value, `${path}[${quote(key)}]`);
  } else {
    checkValue(field, json, path);
  }
}

/** Checks a field's value, or one item of it if the field is a list or a map. */
function checkValue(field: DescField, json: JsonValue, path: string): void {
  if (field.scalar !== undefined) checkForm(SCALAR_FORMS[field.scalar], json, path);
  else if (field.enum !== undefined) checkForm(enumForm(field.enum), json, path);
  else if (hasCustomJsonRepresentation(field.message)) checkForm(wellKnownForm(field.message), json, path);
  else checkMessage(field.message, json, path);
}

function checkForm({ description, types, accepts }: Form, json: JsonValue, path: string): void {
  if (types !== undefined && !types.includes(typeof json)) throw wrongType(path, description, json);
  if (!accepts(json)) throw new Error(`${path} must be ${description}`);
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
