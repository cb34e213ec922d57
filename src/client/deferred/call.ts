import { Failure } from "./failure.js";
import { decodeValue, encodeValue } from "./values.js";

/** Calls wait in queues across upgrades: any change to this form or to the tags needs a new number. */
const FORMAT = 1;

export interface Call {
  readonly name: string;
  readonly args: readonly unknown[];
}

export function encodeCall({ name, args }: Call): string {
  const encoded = Array.from(args, (value, index) => encodeValue(value, `args[${index}]`));
  return JSON.stringify({ deferred: FORMAT, function: name, args: encoded });
}

/** Takes the payload, or what a body parser made of it. */
export function decodeCall(body: unknown): Call {
  const isPayload = body instanceof Uint8Array;
  try {
    const json = isPayload ? new TextDecoder("utf-8", { fatal: true }).decode(body) : body;
    return callOf(typeof json === "string" ? JSON.parse(json) : json);
  } catch (error) {
    if (error instanceof Failure) throw error;
    // The parser's error is left out, since it would quote the payload into a log.
    if (isPayload) throw new Failure("UNREADABLE_PAYLOAD", "the payload is not a deferred call; the task is dropped");
    // The task may be sound, so it is kept for when the application has been put right.
    throw new Failure(
      "BODY_LOST",
      "other code read the body and left no call in request.body; mount the handler first",
    );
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
