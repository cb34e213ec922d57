import { isUtf8 } from "node:buffer";
import { createReadStream } from "node:fs";
import type { Readable } from "node:stream";
import type { LeasedTask, Task, TaskSummary, WorkflowTask } from "../../client/types.js";
import { unreadable } from "../../config/load-file.js";
import { ServiceError } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import { section } from "../format.js";

// Reads and shows the bytes that a task carries: its payload, its progress and its result.

export const STANDARD_INPUT = "-";

const HEX_BYTES_PER_LINE = 16;

/** Reads a file or stdin. It stops once it has more than `limit` bytes, because the input may be endless. */
export async function readInput(path: string, stdin: Readable, limit: number): Promise<Buffer> {
  const pieces: Buffer[] = [];
  let bytes = 0;
  try {
    for await (const piece of path === STANDARD_INPUT ? stdin : createReadStream(path)) {
      pieces.push(piece);
      bytes += piece.length;
      if (bytes > limit) break;
    }
  } catch (error) {
    throw unreadable(path, error);
  }
  return Buffer.concat(pieces);
}

export async function readPayload(path: string, stdin: Readable): Promise<Buffer> {
  const payload = await readInput(path, stdin, LIMITS.payloadBytes);
  if (payload.length <= LIMITS.payloadBytes) return payload;
  throw new ServiceError("TASK_TOO_LARGE", `the payload is larger than the limit of ${LIMITS.payloadBytes} bytes`);
}

/** Returns the two fields in which `--json` prints bytes. The first is `null` if they are not UTF-8. */
export function bytesJson(field: string, bytes: Uint8Array | undefined): object {
  const buffer = bytes && Buffer.from(bytes);
  return {
    [field]: buffer && isUtf8(buffer) ? buffer.toString() : null,
    [`${field}Base64`]: buffer?.toString("base64"),
  };
}

/** Returns a task as `--json` prints it. */
export function taskJson(task: TaskSummary | LeasedTask | Task | WorkflowTask): object {
  const { progressBytes, ...facts } = task;
  return {
    ...facts,
    ...bytesJson("progress", progressBytes),
    ...("payload" in task && bytesJson("payload", task.payload)),
    ...("payload" in task && "result" in task && bytesJson("result", resultOf(task))),
  };
}

/** Returns `undefined` if the task has not been completed, or if its result was lost. */
export function resultOf(task: Task): Uint8Array | undefined {
  return task.state === "completed" && !task.resultError ? task.result : undefined;
}

/** Formats bytes as indented lines, so that none of them can be mistaken for one of the task's fields. */
export function bytesSection(heading: string, bytes: Uint8Array = new Uint8Array()): string[] {
  return section(isUtf8(bytes) ? heading : `${heading}, in hex`, bytesLines(bytes));
}

/** Returns the lines of bytes that are text, and otherwise rows of hex. */
export function bytesLines(bytes: Uint8Array): string[] {
  const buffer = Buffer.from(bytes);
  return buffer.length > 0 && isUtf8(buffer) ? buffer.toString().replace(/\n$/, "").split("\n") : hexLines(buffer);
}

export function oneLine(bytes: Uint8Array): string {
  return bytesLines(bytes).join(" ");
}

function hexLines(bytes: Buffer): string[] {
  return Array.from({ length: Math.ceil(bytes.length / HEX_BYTES_PER_LINE) }, (_, line) =>
    bytes.toString("hex", line * HEX_BYTES_PER_LINE, (line + 1) * HEX_BYTES_PER_LINE).replace(/..(?!$)/g, "$& "),
  );
}
