import { types } from "node:util";
import { wrongArgument } from "./arguments.js";
import { clientError } from "./error.js";
import { isError, messageOf } from "./thrown.js";

// What becomes of a value that is sent as JSON: the type that arrives, and the values that would not arrive.

type JsonValue = string | number | boolean | null | readonly JsonValue[] | { readonly [key: string]: JsonValue };
/** JSON leaves these out of an object, and writes them as `null` in an array. */
type LeftOut = undefined | symbol | ((...args: never[]) => unknown);
type Refused =
  bigint | ReadonlyMap<unknown, unknown> | ReadonlySet<unknown> | RegExp | Promise<unknown> | ArrayBufferView;
type JsonItem<T> = unknown extends T ? T : T extends LeftOut ? null : Jsonified<T>;
type JsonKey<T, Key extends keyof T> = unknown extends T[Key] ? Key : T[Key] extends LeftOut ? never : Key;

/** The type of a `T` that has been sent as JSON. A `Date` is a `string`, and an object has lost its methods. */
export type Jsonified<T> = unknown extends T
  ? T
  : T extends JsonValue | undefined
    ? T
    : T extends { toJSON(): infer Written }
      ? Jsonified<Written>
      : T extends Refused | LeftOut
        ? never
        : T extends readonly unknown[]
          ? JsonItems<T>
          : { [Key in keyof T as Exclude<JsonKey<T, Key>, symbol>]: Jsonified<T[Key]> };

/** A plain array is spelt out, because only then does TypeScript put off expanding a recursive type. */
type JsonItems<T extends readonly unknown[]> = T[number][] extends T
  ? JsonItem<T[number]>[]
  : { [Index in keyof T]: JsonItem<T[Index]> };

/** Returns the value as JSON, and throws if any part of it would be lost. `name` is what error messages call it. */
export function jsonText(value: unknown, name: string): string {
  let json: string | undefined;
  let loss: string | undefined;
  try {
    json = JSON.stringify(value);
    // A second walk is much cheaper than a replacer, and comes second so that it cannot meet a cycle.
    loss = lossIn(value, "");
  } catch (error) {
    throw clientError("INVALID_REQUEST", `${name} cannot be written as JSON: ${messageOf(error)}`, error);
  }
  if (json === undefined) throw wrongArgument(name, "a value that JSON can hold", value);
  if (loss !== undefined) throw clientError("INVALID_REQUEST", `${name}${loss}, which JSON cannot hold`);
  return json;
}

/** Describes the first part of `given` that JSON would empty, as in `["seen"] is of the class Set`. */
function lossIn(given: unknown, ownKey: string | number): string | undefined {
  const toJSON = typeof given === "object" ? (given as { toJSON?: unknown } | null)?.toJSON : undefined;
  const value: unknown = typeof toJSON === "function" ? toJSON.call(given, String(ownKey)) : given;
  if (typeof value === "number") return Number.isFinite(value) ? undefined : ` is ${value}`;
  if (value === null) return types.isDate(given) ? " is an invalid Date" : undefined;
  if (typeof value !== "object") return undefined;
  if (!Array.isArray(value) && isEmptied(value)) return ` is of the class ${classOf(value)}`;
  for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
    const loss = lossIn((value as Record<string, unknown>)[key], key);
    if (loss !== undefined) return `[${JSON.stringify(key)}]${loss}`;
  }
  return undefined;
}

/** Whether the object keeps its content anywhere but in its own enumerable properties, which are all that JSON reads. */
function isEmptied(value: object): boolean {
  const prototype: object | null = Object.getPrototypeOf(value);
  if (prototype === null || Object.getPrototypeOf(prototype) === null) return false;
  if (isError(value) || types.isMap(value) || types.isSet(value) || types.isPromise(value)) return true;
  if (ArrayBuffer.isView(value)) return true;
  if (Object.keys(value).length > 0 || types.isBoxedPrimitive(value)) return false;
  // An instance with no keys is truly empty only if its class has no getter or method that could give a hidden content.
  return Reflect.ownKeys(prototype).some((key) => key !== "constructor") || Symbol.toStringTag in value;
}

function classOf(value: object): string {
  return value.constructor?.name || Object.prototype.toString.call(value).slice("[object ".length, -1);
}
