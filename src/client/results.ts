import { types } from "node:util";
import { clientError, detailOf, LeaseholdError, orElse, withTaskName } from "./error.js";
import { jsonText } from "./json.js";
import { messageOf } from "./thrown.js";
import type { TaskResult } from "./types.js";

// Encodes and decodes results and progress. Both are JSON, unless the application gives bytes.

const RESULT_LIMIT_BYTES = 1024 * 1024;
const PROGRESS_LIMIT_BYTES = 4096;

/** The reason for a lost result may quote the value, and must not make the request too large to complete its task. */
const LONGEST_REASON = 4096;

/** A result's bytes, or the reason why it has none. */
export interface EncodedResult {
  readonly result?: Uint8Array;
  readonly resultError?: string;
}

/** Bytes are copied, so that the application may reuse its buffer at once. */
function bytesOf(value: unknown, name: string, limit: number): Uint8Array {
  const content = types.isUint8Array(value) ? value : jsonText(value, name);
  const size = Buffer.byteLength(content);
  if (size <= limit) return Buffer.from(content);
  const rounded = limit < RESULT_LIMIT_BYTES ? `${limit / 1024} KiB` : "1 MiB";
  throw clientError("INVALID_REQUEST", `${name} is ${size} bytes; the limit is ${limit} (${rounded})`);
}

/** Stands for a result that the command line has not kept, since it could not be stored. */
export class LostResult extends Error {}

/** Never throws, because a result must not stop its task from completing. */
export function encodeResult(value: unknown): EncodedResult {
  try {
    if (value instanceof LostResult) throw value;
    return value === undefined ? {} : { result: bytesOf(value, "the result", RESULT_LIMIT_BYTES) };
  } catch (error) {
    const reason = error instanceof LeaseholdError ? detailOf(error) : messageOf(error);
    return { resultError: reason.slice(0, LONGEST_REASON) };
  }
}

export function encodeProgress(value: unknown): Uint8Array {
  return bytesOf(value, "progress", PROGRESS_LIMIT_BYTES);
}

export function textOf(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString();
}

/** A worker in another language may have saved any bytes. */
export function decodeProgress(bytes: Uint8Array): unknown {
  return bytes.length === 0 ? undefined : orElse(undefined, () => JSON.parse(textOf(bytes)));
}

export class StoredResult implements TaskResult {
  readonly name: string;
  readonly result: Uint8Array;

  /** Throws `RESULT_LOST` if there is a `resultError`. */
  constructor(name: string, { result, resultError }: Required<EncodedResult>) {
    if (resultError !== "") {
      throw withTaskName(
        name,
        clientError("RESULT_LOST", `task ${name} completed, but its result was lost: ${resultError}`),
      );
    }
    this.name = name;
    this.result = result;
  }

  text(): string {
    return textOf(this.result);
  }

  json<T>(): T {
    try {
      return this.result.length === 0 ? (undefined as T) : JSON.parse(this.text());
    } catch (error) {
      throw withTaskName(
        this.name,
        clientError("INVALID_REQUEST", `the result of task ${this.name} is not JSON`, error),
      );
    }
  }
}
