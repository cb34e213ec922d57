import { createReadStream } from "node:fs";
import { buffer } from "node:stream/consumers";
import { getSystemErrorMap } from "node:util";
import { messageOf, SetupError } from "../core/errors.js";
import { LIMITS, MIB } from "../core/limits.js";
import { printable } from "../core/text.js";
import type { Findings } from "./findings.js";
import { type Position, START } from "./tree.js";

/** Reads a configuration file, but only far enough past the size limit for `decode` to refuse it. */
export async function loadFile(path: string): Promise<Uint8Array> {
  try {
    return await buffer(createReadStream(path, { end: LIMITS.configFileBytes }));
  } catch (error) {
    const [, cause = messageOf(error)] = getSystemErrorMap().get((error as NodeJS.ErrnoException).errno ?? 0) ?? [];
    throw new SetupError(printable(`cannot read ${path}: ${cause}`), { cause: error });
  }
}

/** What a decoder puts for bytes that it cannot read, and what no text file has. */
const NOT_TEXT = /[\ufffd\0]/;

/** A file's text, without its byte order mark and with `\n` for every line ending. */
export function decode(content: Uint8Array, findings: Findings): string {
  if (content.length > LIMITS.configFileBytes) {
    findings.fatal(START, `the file is larger than the limit of ${LIMITS.configFileBytes / MIB} MiB`);
  }
  const encoding = encodingOf(content);
  const text = new TextDecoder(encoding).decode(content).replace(/\r\n?/g, "\n");
  if (text.includes("\0") || !isValid(content, encoding)) {
    findings.fatal(endOf(text.slice(0, text.search(NOT_TEXT))), `this is not ${encoding} text; save the file as UTF-8`);
  }
  return text;
}

function encodingOf([first, second]: Uint8Array): string {
  if (first === 0xff && second === 0xfe) return "UTF-16LE";
  return first === 0xfe && second === 0xff ? "UTF-16BE" : "UTF-8";
}

function isValid(content: Uint8Array, encoding: string): boolean {
  try {
    new TextDecoder(encoding, { fatal: true }).decode(content);
    return true;
  } catch {
    return false;
  }
}

function endOf(text: string): Position {
  return { line: text.split("\n").length, column: text.length - text.lastIndexOf("\n") };
}
