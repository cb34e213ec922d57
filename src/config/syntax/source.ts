import { decodeBuffer, getEncoding } from "encoding-sniffer";
import { LIMITS, MIB } from "../../core/limits.js";
import type { Findings } from "./findings.js";
import { positionsIn, START, type Tree } from "./tree.js";

/** An XML declaration fits in `maxBytes`. The library would otherwise look further, for an HTML `<meta>` tag. */
const SNIFFING = { defaultEncoding: "utf-8", maxBytes: 100 } as const;

/** Matches U+FFFD, which the decoder writes in place of bytes that it cannot decode. */
const UNDECODABLE = /\ufffd/;

/** Returns a file's text, in the encoding that its byte order mark or XML declaration names, or else in UTF-8. */
export function textOf(content: Uint8Array): string {
  return decodeBuffer(Buffer.from(content), SNIFFING);
}

/** Whether the file is valid UTF-8 or UTF-16, so that any U+FFFD in its text is one that its author wrote. */
function isValidUnicode(content: Uint8Array): boolean {
  const encoding = getEncoding(content, SNIFFING);
  try {
    new TextDecoder(encoding, { fatal: true }).decode(content);
    return encoding.startsWith("UTF-");
  } catch {
    return false;
  }
}

/** Returns a configuration file's text, with `\n` for every line ending. */
export function decode(content: Uint8Array, findings: Findings): string {
  if (content.length > LIMITS.configFileBytes) {
    findings.fatal(START, `the file is larger than the limit of ${LIMITS.configFileBytes / MIB} MiB`);
  }
  let text: string;
  try {
    text = textOf(content).replace(/\r\n?/g, "\n");
  } catch {
    return findings.fatal(START, "the declared encoding is not supported; save the file as UTF-8");
  }
  const nul = text.indexOf("\0");
  if (nul !== -1) findings.fatal(positionsIn(text)(nul), "this is not UTF-8 text; save the file as UTF-8");
  findings.hasUndecodableBytes = UNDECODABLE.test(text) && !isValidUnicode(content);
  return text;
}

/** Reports each key and value that has undecodable bytes. A description is only shown to people, so it may have them. */
export function reportUndecodable(tree: Tree, findings: Findings, key = ""): void {
  if (!findings.hasUndecodableBytes) return;
  const cause = "has bytes that cannot be decoded; save the file as UTF-8";
  if (tree.kind === "scalar" && UNDECODABLE.test(tree.text)) {
    if (key.toLowerCase() === "description") findings.tolerate(tree.at, `this description ${cause}`);
    else findings.error(tree.at, `this value ${cause}`);
  }
  for (const item of tree.kind === "list" ? tree.items : []) reportUndecodable(item, findings);
  for (const entry of tree.kind === "mapping" ? tree.entries : []) {
    if (UNDECODABLE.test(entry.key)) findings.error(entry.at, `this key ${cause}`);
    reportUndecodable(entry.value, findings, entry.key);
  }
}
