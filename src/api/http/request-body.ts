import type { IncomingMessage } from "node:http";
import type { RequestBudget, Upload } from "../../backpressure/request-budget.js";
import { ServiceError } from "../../core/errors.js";
import { LIMITS, MIB } from "../../core/limits.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { quote } from "../../core/text.js";

export const BODY_TOO_LARGE = `the request is larger than the limit of ${LIMITS.requestBytes / MIB} MiB`;

/** Returns a request's Content-Type in lower case, without its parameters. */
export function mediaTypeOf({ headers }: IncomingMessage): string {
  return (headers["content-type"]?.split(";")[0] ?? "").trim().toLowerCase();
}

export function checkNotCompressed({ headers: { "content-encoding": encoding = "identity" } }: IncomingMessage): void {
  if (!/^(?:identity|[\s,])*$/i.test(encoding)) {
    throw new ServiceError("UNIMPLEMENTED", `Content-Encoding must be identity, not ${quote(encoding)}`);
  }
}

/**
 * Reads a request's body, or returns `undefined` as soon as the body is known to be too large. A large body is read
 * only when the budget has room for it. The rest of a refused body is discarded as it arrives, because a client that
 * is still sending may not read its response.
 */
export async function readBody(request: IncomingMessage, requestBudget: RequestBudget): Promise<Buffer | undefined> {
  const declared = Number(request.headers["content-length"] ?? 0);
  if (declared > LIMITS.requestBytes) return undefined;
  const maxBytes = declared || LIMITS.requestBytes;
  // The chunks are copied into one buffer. A list of them would take a hundred times the memory if each had one byte.
  let body: Buffer = Buffer.alloc(0);
  let bytes = 0;
  let upload: Upload | undefined;
  try {
    return await new Promise((resolve, reject) => {
      request.on("data", (chunk: Buffer) => {
        const needed = bytes + chunk.length;
        if (needed > LIMITS.requestBytes) return resolve(undefined);
        // Once a body has room, it gets a buffer of its declared size. Otherwise its buffer doubles as it grows.
        if (needed > body.length) body = grown(body, upload && declared ? declared : Math.min(2 * needed, maxBytes));
        bytes += chunk.copy(body, bytes);
        if (upload !== undefined || Math.max(bytes, declared) <= LIMITS.smallRequestBytes) return;
        request.pause();
        const receivedBytes = (): number => bytes + request.readableLength;
        upload = { bytes: maxBytes, receivedBytes, admit: () => request.resume(), refuse: reject };
        requestBudget.requestRoom(upload);
      });
      request.on("end", () => resolve(body.subarray(0, bytes)));
      request.on("error", () => reject(invalidRequest("the request was cut short")));
    });
  } finally {
    body = Buffer.alloc(0);
    request.removeAllListeners("data").resume();
    // The route counts the same bytes later in this turn of the event loop. If the room were returned before that, the
    // budget would look emptier than it is, and would admit another large request.
    if (upload !== undefined) setImmediate(() => requestBudget.releaseRoom(upload as Upload));
  }
}

function grown(buffer: Buffer, length: number): Buffer {
  const larger = Buffer.allocUnsafe(length);
  buffer.copy(larger);
  return larger;
}
