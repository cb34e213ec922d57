import { Failure } from "./failure.js";
import { decodeValue, encodeValue } from "./values.js";

/**
 * The version of the payload format. Calls stay in queues across upgrades, so any change to the format, or to the tags
 * in values.ts, needs a new number.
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
