import { types } from "node:util";
import * as is from "../arguments.js";
import { clientError } from "../error.js";
import { Failure } from "./failure.js";

/**
 * The version of the payload format. Calls stay in queues across upgrades, so any change to the format, or to the tags
 * of its values, needs a new number.
 */
const FORMAT = 1;

export interface Call {
  readonly name: string;
  readonly args: readonly unknown[];
}

export function encodeCall({ name, args }: Call): string {
  const encoded = Array.from(args, (value, index) => encodeValue(value, `args[${index}]`));
  return JSON.stringify({ deferred: FORMAT, function: name, args: encoded });
}

export function decodeCall(payload: Uint8Array): Call {
  try {
    return callOf(JSON.parse(new TextDecoder("utf-8", { fatal: true }).decode(payload)));
  } catch (error) {
    if (error instanceof Failure) throw error;
    // The parser's error is left out, since it would quote the payload into a log.
    throw new Failure("UNREADABLE_PAYLOAD", "the payload is not a deferred call");
  }
}

function callOf(json: unknown): Call {
  const { deferred: format, function: name, args } = json as Record<string, unknown>;
  if (typeof format === "number" && format > FORMAT) {
    throw new Failure("UNKNOWN_FORMAT", `the call is in format ${format}, and this client reads format ${FORMAT}`);
  }
  if (format !== FORMAT || typeof name !== "string" || !Array.isArray(args)) throw new Error("not a call");
  return { name, args: args.map(decodeValue) };
}

// Encodes values as JSON. A value that JSON cannot represent is written as [tag, content]. Real arrays are written that
// way too, so every encoded value that is an array starts with a tag, and data is never mistaken for a tag.

const MOST_DEPTH = 100;
const SUPPORTED_VALUES = "plain data: a primitive, array, plain object, Uint8Array, Date, Map or Set";

/** Throws for a value that would not be the same after decoding. `name` is what error messages call the value. */
function encodeValue(value: unknown, name: string, parents: readonly unknown[] = []): unknown {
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
  if (!isPlainObject(value)) throw is.wrongArgument(name, SUPPORTED_VALUES, value);
  return mapValues(value, (item, key) => encodeValue(item, `${name}[${JSON.stringify(key)}]`, path));
}

/** Throws if `json` is not in the form that `encodeValue` writes. */
function decodeValue(json: unknown): unknown {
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

/** Also accepts a plain object from another realm, such as a test runner's sandbox. */
function isPlainObject(value: unknown): value is object {
  if (typeof value !== "object") return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** `Object.fromEntries` keeps a key called `__proto__` as data, whereas an assignment would set the prototype. */
function mapValues(object: object, change: (item: unknown, key: string) => unknown): object {
  return Object.fromEntries(Object.entries(object).map(([key, item]) => [key, change(item, key)]));
}
