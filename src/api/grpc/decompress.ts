import { promisify } from "node:util";
import { gunzip, gunzipSync, inflate, inflateSync } from "node:zlib";
import { Code } from "../../core/errors.js";
import { KIB } from "../../core/limits.js";
import { quote } from "../../core/text.js";
import { ProtocolError } from "../error-info.js";

const DECOMPRESSORS = {
  gzip: { sync: gunzipSync, async: promisify(gunzip) },
  deflate: { sync: inflateSync, async: promisify(inflate) },
};

/** zlib takes a turn of the event loop for each chunk of output, and its default of 16 KiB would need thousands. */
const LARGE_CHUNK_BYTES = 256 * KIB;

/** Decompresses a message at once. Returns `undefined` if the result would be larger than `maxBytes`. */
export function decompressSmall(encoding: string, message: Buffer, maxBytes: number): Buffer | undefined {
  const { sync } = decompressorOf(encoding);
  try {
    // The result is copied, because it is a part of a larger buffer, which a waiting lease would keep in memory.
    return Buffer.from(sync(message, { maxOutputLength: maxBytes }));
  } catch (error) {
    return void throwUnlessTooLarge(encoding, error);
  }
}

/** Does the same as `decompressSmall`, without blocking the event loop. */
export function decompressLarge(encoding: string, message: Buffer, maxBytes: number): Promise<Buffer | undefined> {
  return decompressorOf(encoding)
    .async(message, { maxOutputLength: maxBytes, chunkSize: Math.min(maxBytes, LARGE_CHUNK_BYTES) })
    .catch((error: unknown) => void throwUnlessTooLarge(encoding, error));
}

/** Returns the size that a message claims to have once it is decompressed. Only gzip records one, in its last bytes. */
export function claimedSize(encoding: string, message: Buffer): number | undefined {
  return encoding === "gzip" && message.length >= 4 ? message.readUInt32LE(message.length - 4) : undefined;
}

function decompressorOf(encoding: string): (typeof DECOMPRESSORS)[keyof typeof DECOMPRESSORS] {
  if (encoding === "gzip" || encoding === "deflate") return DECOMPRESSORS[encoding];
  throw new ProtocolError(
    Code.UNIMPLEMENTED,
    `grpc-encoding must be gzip, deflate or identity, not ${quote(encoding)}`,
  );
}

function throwUnlessTooLarge(encoding: string, error: unknown): void {
  if ((error as NodeJS.ErrnoException).code === "ERR_BUFFER_TOO_LARGE") return;
  throw new ProtocolError(Code.INTERNAL, `the request is not valid ${encoding} data`);
}
