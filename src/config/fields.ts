import { closest } from "fastest-levenshtein";
import { quote } from "../core/text.js";
import type { Findings } from "./findings.js";
import type { Entry, Position, Tree } from "./tree.js";
import { complaint, interpret, type ValueType } from "./values.js";

/** No known key is longer, and comparing costs time. */
const LONGEST_KEY = 64;

/** The entries of a mapping with known keys. A key with no value counts as not given. */
export class Fields<Key extends string> {
  readonly at: Position;
  /** False if there was something else where the mapping belongs, so that missing keys are not worth reporting. */
  readonly isMapping: boolean;
  readonly #entries = new Map<string, Entry>();
  readonly #findings: Findings;

  /** Reports unknown and repeated keys. `what` names the mapping in messages. */
  constructor(tree: Tree, what: string, keys: readonly Key[], findings: Findings) {
    this.at = tree.at;
    this.isMapping = tree.kind === "mapping" || tree.kind === "empty";
    this.#findings = findings;
    if (!this.isMapping) findings.error(tree.at, `${what} must be "key: value" pairs, not ${describe(tree)}`);

    for (const entry of tree.kind === "mapping" ? tree.entries : []) {
      const { key, at } = entry;
      const first = this.#entries.get(key);
      if (first) findings.error(at, `repeated key ${quote(key)}; it is first given on line ${first.at.line}`);
      else if (keys.includes(key as Key)) this.#entries.set(key, entry);
      else {
        const typed = key.slice(0, LONGEST_KEY).toLowerCase();
        const nearest = keys.find((known) => known.startsWith(`${typed}_`)) ?? closest(typed, keys);
        findings.error(at, `unknown key ${quote(key)} in ${what}; the nearest known key is ${quote(nearest)}`);
      }
    }
  }

  entry(key: Key): Entry | undefined {
    const entry = this.#entries.get(key);
    return entry?.value.kind === "empty" ? undefined : entry;
  }

  /** Where a key's value is, or the mapping itself if the key is not given. */
  positionOf(key: Key): Position {
    return this.entry(key)?.value.at ?? this.at;
  }

  /** `undefined` if the key is not given, or if its value is bad, which is reported. */
  optional<T>(key: Key, type: ValueType<T>): T | undefined {
    const entry = this.entry(key);
    return entry && readValue(entry.value, key, type, this.#findings);
  }

  required<T>(key: Key, type: ValueType<T>): T | undefined {
    if (this.isMapping && !this.entry(key)) this.#findings.error(this.at, `${key} is required`);
    return this.optional(key, type);
  }

  list(key: Key): readonly Tree[] {
    const value = this.entry(key)?.value;
    if (value?.kind === "list") return value.items;
    if (value) this.#findings.error(value.at, `${key} must be a list, each item after a "- ", not ${describe(value)}`);
    return [];
  }

  mapping<Inner extends string>(key: Key, keys: readonly Inner[]): Fields<Inner> {
    return new Fields(this.entry(key)?.value ?? { kind: "empty", at: this.at }, key, keys, this.#findings);
  }
}

/** Reads a single value. A bad one is reported, and gives `undefined`. */
export function readValue<T>(tree: Tree, key: string, type: ValueType<T>, findings: Findings): T | undefined {
  if (tree.kind !== "scalar") {
    findings.error(tree.at, `${key} must be ${type.rule}, not ${describe(tree)}`);
    return undefined;
  }
  const { value, spelling } = interpret(type, tree.text);
  if (value === undefined) findings.error(tree.at, complaint(key, type, tree.text));
  else if (spelling !== tree.text || (tree.quoted && type.bare)) {
    findings.tolerate(tree.at, `${key} ${quote(tree.text)} should be written ${spelling}`);
  }
  return value;
}

function describe(tree: Tree): string {
  if (tree.kind === "scalar") return quote(tree.text);
  return { list: "a list", mapping: '"key: value" pairs', empty: "nothing" }[tree.kind];
}
