import { closest, distance } from "fastest-levenshtein";
import { quote } from "../../core/text.js";
import type { Findings } from "./findings.js";
import type { Entry, Position, Tree } from "./tree.js";
import { badValueMessage, interpret, type ValueType } from "./values.js";

/** Keys are cut to this length, because comparing long keys is slow and no known key is longer. */
const MAX_KEY_LENGTH = 64;

/** Matches a short number, perhaps with a unit. It is too plain to be a token or a password. */
const SHORT_NUMBER = /^-?[\d.]{1,5}[a-z]?$/i;

/** Reads the entries of a mapping whose allowed keys are known. A key with no value counts as not given. */
export class Fields<Key extends string> {
  readonly at: Position;
  /** False if the file has another kind of value in place of the mapping. Missing keys are then not reported. */
  readonly isMapping: boolean;
  readonly #entries = new Map<string, Entry>();
  readonly #findings: Findings;

  /** Reports unknown and repeated keys. `what` names the mapping in messages. */
  constructor(tree: Tree, what: string, keys: readonly Key[], findings: Findings) {
    this.at = tree.at;
    this.isMapping = tree.kind === "mapping" || tree.kind === "empty";
    this.#findings = findings;
    if (!this.isMapping) findings.error(tree.at, `${what} must be ${pairs(findings)}, not ${describe(tree, findings)}`);

    const spellings = keys.map((key) => findings.spell(key));
    for (const entry of tree.kind === "mapping" ? tree.entries : []) {
      const { key: written, at } = entry;
      const typed = written.slice(0, MAX_KEY_LENGTH).toLowerCase();
      const key = keys[spellings.indexOf(typed)];
      const first = key && this.#entries.get(key);
      if (first) findings.error(at, `repeated key ${quote(written)}; it is first given on line ${first.at.line}`);
      else if (key) {
        this.#entries.set(key, entry);
        if (written !== typed) findings.tolerate(at, `the key ${quote(written)} should be written ${typed}`);
      } else {
        const nearest = nearestKey(typed, spellings);
        const isHidden = findings.mayHoldSecrets && !isTypoOf(nearest, typed);
        const unknown = isHidden ? "unknown key" : `unknown key ${quote(written)}`;
        findings.error(at, `${unknown} in ${what}; the nearest known key is ${quote(nearest)}`);
      }
    }
  }

  entry(key: Key): Entry | undefined {
    const entry = this.#entries.get(key);
    return entry && isBlank(entry.value) ? undefined : entry;
  }

  /** Returns the entry of a key that is written with no value, for the few keys whose absence opens something. */
  blankEntry(key: Key): Entry | undefined {
    return this.entry(key) ? undefined : this.#entries.get(key);
  }

  /** Returns the position of a key's value, or the position of the mapping if the key is not given. */
  positionOf(key: Key): Position {
    return this.entry(key)?.value.at ?? this.at;
  }

  /** Returns a key's value as it is written, or "" if the key has no single value. */
  textOf(key: Key): string {
    const value = this.entry(key)?.value;
    return value?.kind === "scalar" ? value.text : "";
  }

  /**
   * Returns the key's value, or `undefined` if the key is not given. An invalid value is reported, and the result is
   * then `undefined` too.
   */
  optional<T>(key: Key, type: ValueType<T>): T | undefined {
    const entry = this.entry(key);
    return entry && readValue(entry.value, this.#findings.spell(key), type, this.#findings);
  }

  required<T>(key: Key, type: ValueType<T>): T | undefined {
    if (this.isMapping && !this.entry(key)) this.#findings.error(this.at, `${this.#findings.spell(key)} is required`);
    return this.optional(key, type);
  }

  list(key: Key): readonly Tree[] {
    const value = this.entry(key)?.value;
    if (value?.kind === "list") return value.items;
    const findings = this.#findings;
    const rule = findings.syntax === "xml" ? pairs(findings) : 'a list, each item after a "- "';
    if (value) findings.error(value.at, `${findings.spell(key)} must be ${rule}, not ${describe(value, findings)}`);
    return [];
  }

  mapping<Inner extends string>(key: Key, keys: readonly Inner[]): Fields<Inner> {
    const tree: Tree = this.entry(key)?.value ?? { kind: "empty", at: this.at };
    return new Fields(tree, this.#findings.spell(key), keys, this.#findings);
  }
}

/** Reads a scalar value. If the value is invalid, reports an error and returns `undefined`. */
export function readValue<T>(tree: Tree, key: string, type: ValueType<T>, findings: Findings): T | undefined {
  if (tree.kind !== "scalar") {
    findings.error(tree.at, `${key} must be ${type.rule}, not ${describe(tree, findings)}`);
    return undefined;
  }
  const { value, spelling } = interpret(type, tree.text);
  if (value === undefined) {
    const isHidden = mayBeSecret(tree.text, findings);
    findings.error(tree.at, isHidden ? `${key} must be ${type.rule}` : badValueMessage(key, type, tree.text));
  } else if (spelling !== tree.text || (tree.quoted && type.bare)) {
    const cause = `${key} ${quote(tree.text)} should be written ${spelling}`;
    if (type.appEngineSpelling?.test(tree.text)) findings.warn(tree.at, cause);
    else findings.tolerate(tree.at, cause);
  }
  return value;
}

/** An empty mapping counts as no value. XML cannot tell the two apart, and YAML files must behave the same. */
export function isBlank(tree: Tree): boolean {
  return tree.kind === "empty" || (tree.kind === "mapping" && tree.entries.length === 0);
}

function nearestKey(typed: string, keys: readonly string[]): string {
  const longer = keys.find((key) => key.replaceAll("-", "_").startsWith(`${typed.replaceAll("-", "_")}_`));
  // `closest` picks the first of equally near keys. Keys with the same first letter go first, because people seldom
  // mistype the first letter.
  return longer ?? closest(typed, [...keys.filter((key) => key[0] === typed[0]), ...keys]);
}

/** Returns whether `typed` is so close to a known key that quoting it gives nothing away. */
function isTypoOf(key: string, typed: string): boolean {
  const lettersOf = (word: string): string => [...word].sort().join("");
  return lettersOf(typed) === lettersOf(key) || distance(typed, key) <= (key.length < 8 ? 1 : 2);
}

function mayBeSecret(text: string, findings: Findings): boolean {
  return findings.mayHoldSecrets && !SHORT_NUMBER.test(text);
}

function pairs({ syntax }: Findings): string {
  return syntax === "xml" ? "a group of elements" : '"key: value" pairs';
}

function describe(tree: Tree, findings: Findings): string {
  if (tree.kind === "scalar") return mayBeSecret(tree.text, findings) ? "a single value" : quote(tree.text);
  return { list: "a list", mapping: pairs(findings), empty: "nothing" }[tree.kind];
}
