import type { IncomingMessage } from "node:http";
import { types } from "node:util";
import { isFetchRequest } from "../push/task-headers.js";
import { PAYLOAD_LIMIT_BYTES } from "../task-spec.js";
import { Failure } from "./failure.js";

/** Returns the body's bytes, also if a body parser has already read the request. */
export async function bodyOf(request: IncomingMessage | Request): Promise<Uint8Array> {
  if (isFetchRequest(request)) {
    if (request.bodyUsed) throw bodyLost();
    return collect(request.body ?? []);
  }
  if (request.readableEnded || request.readableDidRead) return unparsed(request);
  try {
    // Destroying the request would close the socket, which is still needed for the response.
    return await collect(request.iterator({ destroyOnReturn: false }));
  } finally {
    request.resume();
  }
}

/** Undoes a body parser. A call was written by `JSON.stringify`, so writing it again gives the very same bytes. */
function unparsed({ body, headers }: IncomingMessage & { body?: unknown }): Uint8Array {
  if (types.isUint8Array(body)) return body;
  if (typeof body === "string") return Buffer.from(body);
  if (typeof body !== "object" || body === null) throw bodyLost();
  const bytes = Buffer.from(JSON.stringify(body));
  // Other JSON of the right length is the payload too, and its task should fail as unreadable.
  if ("deferred" in body || String(bytes.length) === headers["content-length"]) return bytes;
  throw bodyLost();
}

/** The task itself may be valid, so a retry can succeed once the application is fixed. */
function bodyLost(): Failure {
  return new Failure("BODY_LOST", "other code read the body and left no call in request.body; mount the handler first");
}

async function collect(chunks: AsyncIterable<Uint8Array | string> | Iterable<Uint8Array>): Promise<Uint8Array> {
  const kept: Uint8Array[] = [];
  let size = 0;
  try {
    for await (const chunk of chunks) {
      const bytes = typeof chunk === "string" ? Buffer.from(chunk) : chunk;
      size += bytes.length;
      if (size > PAYLOAD_LIMIT_BYTES) break;
      kept.push(bytes);
    }
  } catch (error) {
    throw new Failure("BODY_LOST", "the body could not be read to its end", error);
  }
  if (size > PAYLOAD_LIMIT_BYTES) throw new Failure("TASK_TOO_LARGE", `the body is over ${PAYLOAD_LIMIT_BYTES} bytes`);
  return Buffer.concat(kept);
}
