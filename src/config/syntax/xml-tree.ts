import { SaxesParser } from "saxes";
import { quote } from "../../core/text.js";
import type { Findings } from "./findings.js";
import {
  type Entry,
  MAX_NESTING,
  MAX_TOKENS,
  type Position,
  positionsIn,
  START,
  TOO_DEEP,
  TOO_MANY_TOKENS,
  type Tree,
} from "./tree.js";

/** Maps the name of each root element to the name of the element that repeats inside it. */
const ITEM_OF_ROOT = new Map([
  ["queue-entries", "queue"],
  ["dispatch-entries", "dispatch"],
  ["cronentries", "cron"],
]);

/** In YAML, the children of this element are written as a list of mappings with one entry each. */
const LIST_OF_PAIRS = "acl";

/** Each child of this element is an item of a list in YAML, and must have the name in `LIST_ITEM`. */
const LIST = "schedules";
const LIST_ITEM = "schedule";

/** Parses an App Engine XML file into the same shape as the equivalent YAML file. Keys keep their hyphens. */
export function xmlTree(text: string, findings: Findings): Tree {
  function entriesOf({ name, at, text, children }: Element): Entry[] {
    if (text.trim() !== "") findings.error(at, `${quote(name)} has text outside its elements: ${quote(text.trim())}`);
    return children.map((child) => ({ key: child.name, at: child.at, value: treeOf(child) }));
  }

  function treeOf(element: Element): Tree {
    const { name, at, textAt, children } = element;
    if (children.length === 0) {
      const text = element.text.trim();
      return text === "" ? { kind: "empty", at } : { kind: "scalar", at: textAt, text, quoted: false };
    }
    const entries = entriesOf(element);
    if (name.toLowerCase() === LIST) {
      const stray = entries.find(({ key }) => key.toLowerCase() !== LIST_ITEM);
      if (stray) findings.fatal(stray.at, `${LIST} holds only ${LIST_ITEM} elements, not ${quote(stray.key)}`);
      return { kind: "list", at, items: entries.map(({ value }) => value) };
    }
    if (name.toLowerCase() !== LIST_OF_PAIRS) return { kind: "mapping", at, entries };
    return { kind: "list", at, items: entries.map((entry) => ({ kind: "mapping", at: entry.at, entries: [entry] })) };
  }

  const root = parseXml(text, findings);
  const { at } = root;
  const key = ITEM_OF_ROOT.get(root.name.toLowerCase());
  if (key === undefined) {
    const known = [...ITEM_OF_ROOT.keys()].join(", ");
    const cause = `the root element must be one of ${known}, not ${quote(root.name)}`;
    return findings.fatal(at, `${cause}; this is not a queue, dispatch or cron file`);
  }
  const entries = entriesOf(root);
  const isItem = (entry: Entry): boolean => entry.key.toLowerCase() === key;
  const list: Tree = { kind: "list", at, items: entries.filter(isItem).map(({ value }) => value) };
  return { kind: "mapping", at, entries: [{ key, at, value: list }, ...entries.filter((entry) => !isItem(entry))] };
}

interface Element {
  /** The element's name, without its namespace prefix. */
  readonly name: string;
  readonly at: Position;
  readonly children: Element[];
  /** All the text and CDATA directly inside the element, without the text of its children. */
  text: string;
  readonly textAt: Position;
}

const DECLARATION = /<\?xml\s[^<>]*\?>/i;
const BEFORE_VALUE = /(?:\s+|<!--.*?(?:-->|$))*(?:<!\[CDATA\[\s*)?/sy;
const UNREADABLE_AMPERSAND = /<!--.*?(?:-->|$)|<!\[CDATA\[.*?(?:\]\]>|$)|&(?!(?:amp|lt|gt|quot|apos|#\w+);)(\w+;)?/gs;

/**
 * Returns the root element, and throws on a syntax error. The parser skips a DTD, so no entity is ever fetched or
 * expanded.
 */
function parseXml(source: string, findings: Findings): Element {
  // The XML declaration was needed only for decoding. It is replaced with spaces, because real files often have an
  // empty line or a licence before it, which the parser would refuse.
  const text = source.replace(DECLARATION, (declaration) => declaration.replace(/./g, " "));
  const positionOf = positionsIn(text);
  const parser = new SaxesParser({ position: false });
  const here = (): Position => positionOf(Math.max(parser.position - 1, 0));
  const document: Element = { name: "", at: START, children: [], text: "", textAt: START };
  const open = [document];
  const current = (): Element => open.at(-1) ?? document;
  let closed = document;
  let tokens = 0;

  function count(): void {
    if (++tokens > MAX_TOKENS) findings.fatal(here(), TOO_MANY_TOKENS);
  }

  function addText(more: string): void {
    count();
    current().text += more;
  }

  parser.on("opentag", ({ name, attributes }) => {
    count();
    const at = positionOf(text.lastIndexOf("<", parser.position - 1));
    if (open.length > MAX_NESTING) findings.fatal(at, TOO_DEEP);
    const attribute = Object.keys(attributes).find((key) => key !== "xmlns" && !key.includes(":"));
    if (attribute !== undefined && current() !== document) {
      findings.error(at, `the attribute ${quote(attribute)} is not read; write each setting as an element`);
    }
    BEFORE_VALUE.lastIndex = parser.position;
    BEFORE_VALUE.test(text);
    const textAt = positionOf(BEFORE_VALUE.lastIndex);
    const element: Element = { name: name.slice(name.indexOf(":") + 1), at, children: [], text: "", textAt };
    current().children.push(element);
    open.push(element);
  });
  parser.on("closetag", () => {
    closed = open.pop() ?? document;
  });
  parser.on("attribute", count);
  parser.on("text", addText);
  parser.on("cdata", addText);
  parser.on("error", ({ message }) => {
    // Look for a bad "&" first, because the parser notices one only at the next ";", which may be far away.
    for (const { 0: found, 1: entity, index } of text.slice(0, parser.position).matchAll(UNREADABLE_AMPERSAND)) {
      if (entity) findings.fatal(positionOf(index), `the entity ${quote(found)} is not expanded; write its text here`);
      if (found === "&") findings.fatal(positionOf(index), 'in XML, "&" must be written "&amp;"');
    }
    if (message.startsWith("unclosed tag")) {
      findings.fatal(here(), `the file ends with the unclosed tag ${quote(current().name)}; was it cut short?`);
    }
    const unclosed = `expected the closing tag of ${quote(closed.name)}, which opens on line ${closed.at.line}`;
    findings.fatal(
      here(),
      message.startsWith("unexpected close tag") ? unclosed : `broken XML: ${message.slice(0, 120)}`,
    );
  });

  parser.write(text).close();
  return document.children[0] ?? findings.fatal(START, "the file has no root element");
}
