import * as yaml from "yaml";
import { quote } from "../core/text.js";
import type { Findings } from "./findings.js";
import { type Entry, type Position, START, type Tree } from "./tree.js";

/** Counts an alias as all the values that it stands for, since a few lines of aliases can stand for billions. */
const MOST_VALUES = 500_000;
const DEEPEST_NESTING = 32;
const NULL = /^(?:|~|null|Null|NULL)$/;
const MERGE_KEY = "<<";

/** In place of the parser's messages that speak of its own workings. */
const PLAINER_CAUSES: Partial<Record<yaml.ErrorCode, string>> = {
  MULTIPLE_DOCS: "a second YAML document starts here, and the file may hold only one",
  MULTILINE_IMPLICIT_KEY: 'expected "key: value" on one line; is a colon, or the space after it, missing?',
  BLOCK_AS_IMPLICIT_KEY: "a key cannot start here; check the indentation of this line and the next",
  RESOURCE_EXHAUSTION: "values are nested too deeply",
};

/** Parses YAML. Broken syntax throws, because whatever was read around it would only mislead. */
export function yamlTree(text: string, findings: Findings): Tree {
  const lines = new yaml.LineCounter();
  const document = yaml.parseDocument(text, {
    schema: "failsafe",
    uniqueKeys: false,
    prettyErrors: false,
    lineCounter: lines,
  });
  const builder = new TreeBuilder(lines, findings);
  for (const { pos, code, message } of document.errors) {
    findings.error(builder.positionOf(pos[0]), PLAINER_CAUSES[code] ?? message);
  }
  findings.throwIfErrors();
  return builder.build(document.contents, START, 0);
}

class TreeBuilder {
  readonly #lines: yaml.LineCounter;
  readonly #findings: Findings;
  readonly #anchors = new Map<string, { tree: Tree; values: number }>();
  #values = 0;

  constructor(lines: yaml.LineCounter, findings: Findings) {
    this.#lines = lines;
    this.#findings = findings;
  }

  positionOf(offset: number): Position {
    const { line, col } = this.#lines.linePos(offset);
    return { line, column: col };
  }

  build(node: unknown, near: Position, depth: number): Tree {
    if (!yaml.isNode(node)) return { kind: "empty", at: near };
    const at = node.range ? this.positionOf(node.range[0]) : near;
    if (depth > DEEPEST_NESTING) this.#findings.fatal(at, "values are nested too deeply");
    if (yaml.isAlias(node)) return this.#follow(node.source, at);

    const valuesBefore = this.#values++;
    const tree = this.#convert(node, at, depth + 1);
    if (node.anchor) this.#anchors.set(node.anchor, { tree, values: this.#values - valuesBefore });
    return tree;
  }

  #convert(node: yaml.Scalar | yaml.YAMLSeq | yaml.YAMLMap, at: Position, depth: number): Tree {
    if (yaml.isSeq(node)) return { kind: "list", at, items: node.items.map((item) => this.build(item, at, depth)) };
    if (yaml.isMap(node)) {
      return { kind: "mapping", at, entries: merged(node.items.flatMap((pair) => this.#entry(pair, at, depth))) };
    }
    const text = node.source ?? "";
    const quoted = node.type !== "PLAIN";
    return !quoted && NULL.test(text) ? { kind: "empty", at } : { kind: "scalar", at, text, quoted };
  }

  #entry(pair: yaml.Pair, near: Position, depth: number): Entry[] {
    const key = this.build(pair.key, near, depth);
    const value = this.build(pair.value, key.at, depth);
    if (key.kind === "scalar") return [{ key: key.text, at: key.at, value }];
    this.#findings.error(key.at, "a key must be a word");
    return [];
  }

  #follow(name: string, at: Position): Tree {
    const anchor = this.#anchors.get(name);
    if (!anchor) return this.#findings.fatal(at, `no complete value above has the anchor ${quote(name)}`);
    this.#values += anchor.values;
    if (this.#values > MOST_VALUES) this.#findings.fatal(at, `aliases expand to more than ${MOST_VALUES} values`);
    this.#findings.beyondAppEngine(at, "App Engine does not read YAML aliases");
    return { ...anchor.tree, at };
  }
}

/** Replaces `<<` by the entries that it brings in. A mapping's own keys win, then those of the earlier source. */
function merged(entries: readonly Entry[]): Entry[] {
  const own: Entry[] = [];
  const inherited: Entry[] = [];
  for (const entry of entries) {
    const sources = entry.value.kind === "list" ? entry.value.items : [entry.value];
    if (entry.key === MERGE_KEY && sources.every((source) => source.kind === "mapping")) {
      for (const each of sources.flatMap((source) => source.entries)) inherited.push(each);
    } else own.push(entry);
  }
  const taken = new Set(own.map(({ key }) => key));
  return [...own, ...inherited.filter(({ key }) => !taken.has(key) && taken.add(key))];
}
