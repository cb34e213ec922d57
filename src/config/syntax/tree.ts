import { LineCounter } from "yaml";

/** A place in a file. Both numbers start at 1. */
export interface Position {
  readonly line: number;
  readonly column: number;
}

export const START: Position = { line: 1, column: 1 };

/** Returns a function that converts an offset in the text to a line and a column. */
export function positionsIn(text: string): (offset: number) => Position {
  const lines = new LineCounter();
  lines.addNewLine(0);
  for (let end = text.indexOf("\n"); end !== -1; end = text.indexOf("\n", end + 1)) lines.addNewLine(end + 1);
  return (offset) => {
    const { line, col } = lines.linePos(offset);
    return { line, column: col };
  };
}

/** A single value, kept as the text that was written. Its key decides its type, so `007` can be a name. */
export interface Scalar {
  readonly kind: "scalar";
  readonly at: Position;
  readonly text: string;
  readonly quoted: boolean;
  /** Whether the value is written on several lines of a YAML file. */
  readonly spansLines?: boolean;
}

export interface List {
  readonly kind: "list";
  readonly at: Position;
  readonly items: readonly Tree[];
}

export interface Entry {
  /** The key as the file spells it. */
  readonly key: string;
  /** The position of the key. */
  readonly at: Position;
  readonly value: Tree;
}

interface Mapping {
  readonly kind: "mapping";
  readonly at: Position;
  /** The entries in the file's order, including any repeated keys. */
  readonly entries: readonly Entry[];
}

/** A key with no value, or a file with no content. */
export interface Empty {
  readonly kind: "empty";
  readonly at: Position;
}

/** The content of a configuration file, in a form that is the same for YAML and XML. */
export type Tree = Scalar | List | Mapping | Empty;

// These limits apply to both YAML and XML. They keep a file from blocking the server that parses it.

export const MAX_NESTING = 50;
export const TOO_DEEP = `values are nested deeper than the limit of ${MAX_NESTING} levels`;

export const MAX_TOKENS = 100_000;
export const TOO_MANY_TOKENS = `the file has more than the limit of ${MAX_TOKENS} tokens (words, marks, tags and gaps)`;

/** Returns the position in the file of the character at `offset` in `value`. The value starts at `at`. */
export type WordFinder = (at: Position, value: string, offset: number) => Position;

/** Matches what can come before a value's text: an opening quote, or the header line of a YAML block scalar. */
const OPENING = /^(?:["']|[|>].*)?/;
const SPACE = /\s/;

/**
 * Returns a `WordFinder` for a file's text. The finder handles quoted values and folded lines. If escapes or an alias
 * make the file's text differ from the value, the finder returns the position of the whole value.
 */
export function wordFinder(source: string): WordFinder {
  const positionOf = positionsIn(source);
  const lineStarts = [0, ...Array.from(source.matchAll(/\n/g), ({ index }) => index + 1)];
  return (at, value, offset) => {
    const start = (lineStarts[at.line - 1] ?? 0) + at.column - 1;
    let cursor = start + (OPENING.exec(source.slice(start))?.[0].length ?? 0);
    for (const { 0: character, index } of value.matchAll(/\S/g)) {
      while (SPACE.test(source.charAt(cursor))) cursor++;
      if (source[cursor] !== character) return at;
      if (index >= offset) break;
      cursor++;
    }
    return positionOf(cursor);
  };
}
