import type { JsonValue } from "@bufbuild/protobuf";
import { messageOf } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import { quote } from "../../core/text.js";
import { tooManyFields } from "../check-binary-request.js";

/** Parses a request. It refuses one that has too many fields, before it is in memory, and one that repeats a key. */
export function parseRequest(text: string): JsonValue {
  checkStructure(text);
  try {
    return JSON.parse(text);
  } catch (error) {
    // Some of the parser's messages quote the text around the mistake, so only the position is passed on.
    const position = / JSON at position (\d+)/.exec(messageOf(error))?.[1];
    throw new Error(`the body is not valid JSON${position === undefined ? "" : `, at position ${position}`}`);
  }
}

const [QUOTE, BACKSLASH, COLON, COMMA, BRACKET, BRACE, CLOSING_BRACE] = Buffer.from('"\\:,[{}');

/** Every member or array item follows a comma or an opening bracket, so fields are counted by those characters. */
function checkStructure(text: string): void {
  const openObjects: Set<string>[] = [];
  let fields = 0;
  /** The first string after a comma or a bracket is a key if a colon follows it. */
  let firstString: string | undefined;
  let hasKey = true;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code === QUOTE) {
      const end = closingQuote(text, at);
      firstString ??= text.slice(at + 1, end);
      at = end;
    } else if (code === COLON) {
      if (!hasKey && firstString !== undefined) addKey(openObjects.at(-1), firstString);
      hasKey = true;
    } else if (code === CLOSING_BRACE) {
      openObjects.pop();
    } else if (code === COMMA || code === BRACKET || code === BRACE) {
      if (++fields > LIMITS.requestFields) throw tooManyFields();
      if (code === BRACE) openObjects.push(new Set());
      firstString = undefined;
      hasKey = false;
    }
  }
}

/** Finds a string's end with the engine's own search, since nearly all of a large request is a payload's base64. */
function closingQuote(text: string, opening: number): number {
  for (let at = text.indexOf('"', opening + 1); at >= 0; at = text.indexOf('"', at + 1)) {
    let backslashes = 0;
    while (text.charCodeAt(at - backslashes - 1) === BACKSLASH) backslashes++;
    if (backslashes % 2 === 0) return at;
  }
  return text.length;
}

function addKey(keys: Set<string> | undefined, written: string): void {
  const key = written.includes("\\") ? unescaped(written) : written;
  if (keys?.has(key)) throw new Error(`the body has the duplicate object key ${quote(key)}`);
  keys?.add(key);
}

/** A wrong escape is left for the parsing of the whole request to report, with its position there. */
function unescaped(written: string): string {
  try {
    return JSON.parse(`"${written}"`);
  } catch {
    return written;
  }
}
