import { inspect, types } from "node:util";
import { clientError, isOfClass } from "./error.js";

// The client checks the type of each argument at once, so that a wrong argument cannot fail the other calls in its
// batch. Checking the values is left to the server.

/** Throws unless `value` has the right type. `name` is what the error message calls the value. */
export type Check = (value: unknown, name: string) => void;

/** One check for each key of an object. Every key is optional in the object. */
export type Shape<T> = { readonly [Key in keyof T]-?: Check };

export function wrongArgument(name: string, expected: string, value: unknown): Error {
  // Text and objects may hold a payload or a secret, so only their type is shown.
  const isShown = value === null || types.isDate(value) || !["string", "object"].includes(typeof value);
  const shown = isShown ? inspect(value) : typeof value === "string" ? "this string" : "this object";
  return clientError("INVALID_REQUEST", `${name} must be ${expected}, not ${shown}`);
}

export function must(expected: string, test: (value: unknown) => boolean): Check {
  return (value, name) => {
    if (!test(value)) throw wrongArgument(name, expected, value);
  };
}

const LARGEST_INT32 = 2 ** 31 - 1;
/** About 10,000 years: the most that a protobuf Duration holds. */
const MOST_SECONDS = 315_576_000_000;

export const anything: Check = () => {};
export const text = must("a string", (value) => typeof value === "string");
export const flag = must("true or false", (value) => typeof value === "boolean");
export const array = must("an array", Array.isArray);
export const callback = must("a function", (value) => typeof value === "function");
export const bytesOrText = must(
  "a string or a Uint8Array",
  (value) => typeof value === "string" || types.isUint8Array(value),
);
export const date = must("a valid Date", (value) => types.isDate(value) && !Number.isNaN(value.getTime()));
export const signal = must("an AbortSignal", (value) => isOfClass(value, "AbortSignal"));
export const amount = must("a number, 0 or more", (value) => isNumber(value) && value >= 0);
export const positiveAmount = must("a number above 0", (value) => isNumber(value) && value > 0);
export const signedAmount = must("a number", isNumber);
export const signedWholeNumber = must(
  "a whole number",
  (value) => Number.isInteger(value) && Math.abs(value as number) <= LARGEST_INT32,
);

function isNumber(value: unknown): value is number {
  return typeof value === "number" && Math.abs(value) <= MOST_SECONDS;
}

export function wholeNumber(least: number): Check {
  const fits = (value: unknown): boolean =>
    Number.isInteger(value) && (value as number) >= least && (value as number) <= LARGEST_INT32;
  return must(`a whole number, ${least} or more`, fits);
}

export function oneOf(...choices: readonly string[]): Check {
  return must(`one of ${choices.join(", ")}`, (value) => choices.includes(value as string));
}

export function listOf(check: Check): Check {
  return (value, name) => {
    array(value, name);
    for (const [index, item] of (value as unknown[]).entries()) check(item, `${name}[${index}]`);
  };
}

export function oneOrListOf(check: Check): Check {
  return (value, name) => (Array.isArray(value) ? listOf(check) : check)(value, name);
}

/** Refuses iterables too, because a Map or a Headers object has no keys of its own and would be read as empty. */
function checkObject(value: unknown, name: string): asserts value is Record<string, unknown> {
  if (typeof value !== "object" || value === null || Symbol.iterator in value) {
    throw wrongArgument(name, "a plain object", value);
  }
}

export function recordOf(check: Check): Check {
  return (value, name) => {
    checkObject(value, name);
    for (const key of Object.keys(value)) check(value[key], `${name}[${JSON.stringify(key)}]`);
  };
}

/** Returns a check for an object of this shape. It refuses an unknown key, which is most likely misspelt. */
export function shaped<T>(shape: Shape<T>): Check {
  const checks = new Map<string, Check>(Object.entries(shape));
  return (value, name) => {
    checkObject(value, name);
    for (const key in value) {
      if (checks.has(key)) continue;
      const known = [...checks.keys()].join(", ");
      throw clientError("INVALID_REQUEST", `${name} has the unknown key ${JSON.stringify(key)}; it takes ${known}`);
    }
    for (const [key, check] of checks) if (value[key] !== undefined) check(value[key], `${name}.${key}`);
  };
}

export const CALL_OPTIONS = { timeoutSeconds: positiveAmount, signal } as const;
export const callOptions = shaped(CALL_OPTIONS);
