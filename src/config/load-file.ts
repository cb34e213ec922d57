import { createReadStream } from "node:fs";
import { buffer } from "node:stream/consumers";
import { getSystemErrorMap } from "node:util";
import { messageOf, SetupError } from "../core/errors.js";
import { LIMITS } from "../core/limits.js";
import { printable } from "../core/text.js";

/**
 * Reads a configuration file. Reading stops one byte past the size limit, which is enough for `decode` to refuse the
 * file.
 */
export async function loadFile(path: string): Promise<Uint8Array> {
  try {
    return await buffer(createReadStream(path, { end: LIMITS.configFileBytes }));
  } catch (error) {
    throw unreadable(path, error);
  }
}

export function unreadable(path: string, error: unknown): SetupError {
  const [, cause = messageOf(error)] = getSystemErrorMap().get((error as NodeJS.ErrnoException).errno ?? 0) ?? [];
  return new SetupError(printable(`cannot read ${path}: ${cause}`), { cause: error });
}
