import { types } from "node:util";
import * as is from "../arguments.js";
import { clientError } from "../error.js";

// Values as JSON. What JSON lacks is written as [tag, content], and so is an array itself: every array in the
// place of a value is therefore a tag, and no data can be mistaken for one.

const MOST_DEPTH = 100;
const CARRIED = "plain data: a primitive, array, plain object, Uint8Array, Date, Map or Set";

/** Throws for what would not come back as it went in. Messages call the value `name`. */
export function encodeValue(value: unknown, name: string, parents: readonly unknown[] = []): unknown {
  if (value === null || typeof value === "string" || typeof value === "boolean") return value;
  if (value === undefined) return ["undefined"];
  if (Object.is(value, -0)) return ["number", "-0"];
  if (typeof value === "number") return Number.isFinite(value) ? value : ["number", String(value)];
  if (typeof value === "bigint") return ["bigint", String(value)];
  if (types.isUint8Array(value)) {
    return [Buffer.isBuffer(value) ? "buffer" : "bytes", Buffer.from(value).toString("base64")];
  }
  if (types.isDate(value)) {
    if (Number.isNaN(value.getTime())) throw is.wrongArgument(name, "a valid Date", value);
    return ["date", value.toISOString()];
  }

  if (parents.includes(value)) throw clientError("INVALID_REQUEST", `${name} is circular`);
  if (parents.length > MOST_DEPTH)
    throw clientError("INVALID_REQUEST", `${name} is more than ${MOST_DEPTH} levels deep`);
  const path = [...parents, value];
  const items = (list: Iterable<unknown>): unknown[] =>
    Array.from(list, (item, index) => encodeValue(item, `${name}[${index}]`, path));
  if (Array.isArray(value)) return ["array", items(value)];
  if (types.isSet(value)) return ["set", items(value)];
  if (types.isMap(value)) return ["map", items(value)];
  if (!isPlainObject(value)) throw is.wrongArgument(name, CARRIED, value);
  return mapValues(value, (item, key) => encodeValue(item, `${name}[${JSON.stringify(key)}]`, path));
}

/** Throws if `json` is not in the form that `encodeValue` writes. */
export function decodeValue(json: unknown): unknown {
  if (typeof json !== "object" || json === null) return json;
  if (!Array.isArray(json)) return mapValues(json, decodeValue);

  const [tag, content] = json as unknown[];
  if (tag === "undefined") return undefined;
  if (typeof content === "string") {
    if (tag === "number") return Number(content);
    if (tag === "bigint") return BigInt(content);
    if (tag === "buffer") return Buffer.from(content, "base64");
    if (tag === "bytes") return new Uint8Array(Buffer.from(content, "base64"));
    if (tag === "date" && !Number.isNaN(Date.parse(content))) return new Date(content);
  } else if (Array.isArray(content)) {
    if (tag === "array") return content.map(decodeValue);
    if (tag === "set") return new Set(content.map(decodeValue));
    if (tag === "map") return new Map(content.map(decodeValue) as [unknown, unknown][]);
  }
  throw new Error("a value has an unknown tag or the wrong content");
}

/** Also true of one from another realm, as a test runner's sandbox is. */
function isPlainObject(value: unknown): value is object {
  if (typeof value !== "object") return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** `Object.fromEntries` keeps a key called `__proto__` as data, where an assignment would obey it. */
function mapValues(object: object, change: (item: unknown, key: string) => unknown): object {
  return Object.fromEntries(Object.entries(object).map(([key, item]) => [key, change(item, key)]));
}
