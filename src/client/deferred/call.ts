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
  const encoded = Array.from(args, (value, index) => encodeValue(value, [index], []));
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

type Path = (string | number)[];

function nameOf(path: Path): string {
  return `args${path.map((key) => `[${JSON.stringify(key)}]`).join("")}`;
}

/** Throws for a value that would not be the same after decoding. `path` and `parents` are stacks that lead to it. */
function encodeValue(value: unknown, path: Path, parents: unknown[]): unknown {
  if (value === null || typeof value === "string" || typeof value === "boolean") return value;
  if (value === undefined) return ["undefined"];
  if (Object.is(value, -0)) return ["number", "-0"];
  if (typeof value === "number") return Number.isFinite(value) ? value : ["number", String(value)];
  if (typeof value === "bigint") return ["bigint", String(value)];

  if (parents.includes(value)) throw clientError("INVALID_REQUEST", `${nameOf(path)} is circular`);
  const encodeItem = (item: unknown, key: string | number): unknown => {
    path.push(key);
    parents.push(value);
    const encoded = encodeValue(item, path, parents);
    path.pop();
    parents.pop();
    return encoded;
  };
  if (types.isUint8Array(value)) {
    const text = Buffer.from(value.buffer, value.byteOffset, value.length).toString("base64");
    return [Buffer.isBuffer(value) ? "buffer" : "bytes", text];
  }
  if (types.isDate(value)) {
    if (Number.isNaN(value.getTime())) throw is.wrongArgument(nameOf(path), "a valid Date", value);
    return ["date", value.toISOString()];
  }
  if (parents.length > MOST_DEPTH) {
    throw clientError("INVALID_REQUEST", `${nameOf(path)} is more than ${MOST_DEPTH} levels deep`);
  }
  if (Array.isArray(value)) return ["array", [...value].map(encodeItem)];
  if (types.isSet(value)) return ["set", [...value].map(encodeItem)];
  if (types.isMap(value)) return ["map", [...value].map(encodeItem)];
  if (!isPlainObject(value)) throw is.wrongArgument(nameOf(path), SUPPORTED_VALUES, value);
  return mapValues(value, encodeItem);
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

/** The copy already has each key, so even one called `__proto__` is assigned as data, and does not set the prototype. */
function mapValues(object: object, change: (item: unknown, key: string) => unknown): object {
  const copy: Record<string, unknown> = { ...object };
  for (const key of Object.keys(copy)) copy[key] = change(copy[key], key);
  return copy;
}
