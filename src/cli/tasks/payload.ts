import { isUtf8 } from "node:buffer";
import { createReadStream } from "node:fs";
import type { Readable } from "node:stream";
import type { Payload } from "../../client/types.js";
import { unreadable } from "../../config/syntax/source.js";
import { ServiceError } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import { section } from "../format.js";

export const STANDARD_INPUT = "-";

const HEX_BYTES_PER_LINE = 16;

/** Reads a payload from a file or stdin. Reading stops at the size limit, so that an endless input is refused too. */
export async function readPayload(path: string, stdin: Readable): Promise<Buffer> {
  const pieces: Buffer[] = [];
  let bytes = 0;
  try {
    for await (const piece of path === STANDARD_INPUT ? stdin : createReadStream(path)) {
      pieces.push(piece);
      bytes += piece.length;
      if (bytes > LIMITS.payloadBytes) break;
    }
  } catch (error) {
    throw unreadable(path, error);
  }
  if (bytes <= LIMITS.payloadBytes) return Buffer.concat(pieces);
  throw new ServiceError("TASK_TOO_LARGE", `the payload is larger than the limit of ${LIMITS.payloadBytes} bytes`);
}

/** Returns a task as `--json` prints it. `payload` is `null` if the bytes are not UTF-8. */
export function taskJson({ payload, text: _text, json: _json, ...facts }: Payload): object {
  const bytes = Buffer.from(payload);
  return { ...facts, payload: isUtf8(bytes) ? bytes.toString() : null, payloadBase64: bytes.toString("base64") };
}

/** Formats a payload as indented lines, so that no line of it can be mistaken for one of the task's fields. */
export function payloadLines(payload: Uint8Array): string[] {
  const bytes = Buffer.from(payload);
  if (bytes.length === 0) return [];
  return isUtf8(bytes) ? section("Payload", bytes.toString().split("\n")) : section("Payload, in hex", hexLines(bytes));
}

function hexLines(bytes: Buffer): string[] {
  return Array.from({ length: Math.ceil(bytes.length / HEX_BYTES_PER_LINE) }, (_, line) =>
    bytes.toString("hex", line * HEX_BYTES_PER_LINE, (line + 1) * HEX_BYTES_PER_LINE).replace(/..(?!$)/g, "$& "),
  );
}
