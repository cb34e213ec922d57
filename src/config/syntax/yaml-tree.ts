import * as yaml from "yaml";
import { LIMITS, MIB } from "../../core/limits.js";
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

/**
 * Limits the size of a file with its aliases expanded, roughly in characters. A few lines of aliases can expand to
 * billions of characters.
 */
const MAX_EXPANSION = 2 * LIMITS.configFileBytes;
const NULL = /^(?:|~|null|Null|NULL)$/;
const BLOCK_HEADER = /^[|>].*/;
const MERGE_KEY = "<<";

/** Reads YAML, with its aliases and merges resolved. */
export function yamlTree(source: string, findings: Findings): Tree {
  const positionOf = positionsIn(source);
  const anchors = new Map<string, { tree: Tree; size: number }>();
  let size = 0;

  function build(node: unknown, near: Position): Tree {
    if (!yaml.isNode(node)) return { kind: "empty", at: near };
    const at = node.range ? positionOf(node.range[0]) : near;
    if (yaml.isAlias(node)) return follow(node.source, at);

    const sizeBefore = size;
    const tree = convert(node, at);
    size += 1 + (tree.kind === "scalar" ? tree.text.length : 0);
    if (node.anchor) {
      anchors.set(node.anchor, { tree, size: size - sizeBefore });
      findings.beyondAppEngine(at, "App Engine does not read YAML anchors");
    }
    return tree;
  }

  function convert(node: yaml.Scalar | yaml.YAMLSeq | yaml.YAMLMap, at: Position): Tree {
    if (yaml.isSeq(node)) return { kind: "list", at, items: node.items.map((item) => build(item, at)) };
    if (yaml.isMap(node)) {
      return { kind: "mapping", at, entries: merged(node.items.flatMap((pair) => entriesOf(pair, at))) };
    }
    const text = node.source ?? "";
    const quoted = node.type !== "PLAIN";
    if (!quoted && NULL.test(text)) return { kind: "empty", at };
    const [start = 0, end = 0] = node.range ?? [];
    const spansLines = source.slice(start, end).replace(BLOCK_HEADER, "").trim().includes("\n");
    return { kind: "scalar", at, text, quoted, spansLines };
  }

  function entriesOf(pair: yaml.Pair, near: Position): Entry[] {
    const key = build(pair.key, near);
    const value = build(pair.value, key.at);
    if (key.kind === "scalar") return [{ key: key.text, at: key.at, value }];
    findings.error(key.at, "a key must be a word");
    return [];
  }

  function follow(name: string, at: Position): Tree {
    const anchor = anchors.get(name);
    // An unquoted URL pattern in a dispatch file starts with "*", so YAML reads it as an alias.
    if (!anchor && name.includes("/")) return findings.fatal(at, "a value that starts with * must be in quotes");
    // The name is not quoted, because it may be a token or a password that starts with "*".
    if (!anchor) return findings.fatal(at, "no complete value above has this anchor; put text in quotes");
    size += anchor.size;
    if (size > MAX_EXPANSION) findings.fatal(at, `aliases expand the file to more than ${MAX_EXPANSION / MIB} MiB`);
    findings.beyondAppEngine(at, "App Engine does not read YAML aliases");
    return { ...anchor.tree, at };
  }

  return build(parseYaml(source, positionOf, findings), START);
}

/**
 * Replaces each merge key (`<<`) with the entries that it refers to. If a key repeats, the mapping's own entry has
 * priority, and then the entry from the earliest merged mapping.
 */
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

const MAX_ERROR_TOKENS = 100;

/**
 * These messages replace the parser's own, which describe its internals instead of the user's mistake, or repeat the
 * file's text. A syntax error must not repeat it, because a broken file cannot be told from one that holds secrets.
 */
const PLAINER_CAUSES: Partial<Record<yaml.ErrorCode, string>> = {
  MULTILINE_IMPLICIT_KEY: 'expected "key: value" on one line; is a colon, or the space after it, missing?',
  BLOCK_AS_IMPLICIT_KEY: "a key cannot start here; check the indentation of this line and the next",
  UNEXPECTED_TOKEN: "this text is not expected here; check the indentation, the quotes and the brackets",
  BAD_SCALAR_START: "a value that starts with this character must be in quotes",
  BAD_DQ_ESCAPE: "this backslash starts no valid escape; use single quotes, or write two backslashes",
  TAG_RESOLVE_FAILED: "a value that starts with ! must be in quotes",
  BAD_DIRECTIVE: "a line that starts with % must be a YAML directive",
};

/** The ways in which crontab's syntax makes a file that is not a YAML mapping, with what to do about each. */
const CRONTAB_MISTAKES: readonly [RegExp, string][] = [
  [/(?=[*@])(?<=(?:schedule|cron): {1,40})(?:@|\*[/, ])/, "a schedule that starts with * or @ must be in quotes"],
  [
    /^(?:@[a-z]+ +\/|(?:[\d*][\d*,/-]*[ \t]+){2}[\d*?]\S*(?:[ \t]+\S+){2})/m,
    'this is a line of a crontab; list each job under "cron:", with a url and its schedule in quotes',
  ],
];

/**
 * Mistakes that come from pasting text. They are searched for separately, because the parser reports its error later in
 * the file, at text that looks correct.
 */
const HIDDEN_CAUSES = [
  [/^ *\t[ \t]*[^\s#]/m, "YAML is indented with spaces, not tabs"],
  [/^[ \w-]*:?\u00a0/m, "this line has a no-break space; type a plain one"],
  [/^```/m, "this line is a Markdown fence; remove it"],
] as const;

/** Parses YAML. Throws on a syntax error, because checking a partly parsed file would give misleading errors. */
function parseYaml(
  text: string,
  positionOf: (offset: number) => Position,
  findings: Findings,
): yaml.ParsedNode | undefined {
  // The parser is fed one token at a time, so that it can be stopped early. Otherwise a megabyte of brackets would use
  // a gigabyte of memory.
  function* tokens(): Generator<yaml.CST.Token> {
    const parser = new yaml.Parser();
    let errorTokens = 0;
    let count = 0;
    for (const lexeme of new yaml.Lexer().lex(text)) {
      if (lexeme !== yaml.CST.SCALAR && ++count > MAX_TOKENS)
        findings.fatal(positionOf(parser.offset), TOO_MANY_TOKENS);
      for (const token of parser.next(lexeme)) {
        if (token.type === "error" && ++errorTokens > MAX_ERROR_TOKENS) return;
        yield token;
      }
      // The first item on the parser's stack is the document, which does not count as a level of nesting.
      const tooDeep = parser.stack[MAX_NESTING + 1];
      if (tooDeep && "items" in tooDeep) findings.fatal(positionOf(tooDeep.offset), TOO_DEEP);
    }
    yield* parser.end();
  }

  const composer = new yaml.Composer({ schema: "failsafe", uniqueKeys: false });
  const [document, second] = withoutStackTraces(() => {
    const [one, two] = composer.compose(tokens(), true, text.length);
    return [one, two];
  });
  if (document?.errors.length || !yaml.isMap(document?.contents)) {
    for (const [pattern, cause] of CRONTAB_MISTAKES) {
      const offset = text.search(pattern);
      if (offset !== -1) findings.fatal(positionOf(offset), cause);
    }
  }
  if (document?.errors.length) {
    for (const [pattern, cause] of HIDDEN_CAUSES) {
      const offset = text.search(pattern);
      if (offset !== -1) findings.error(positionOf(offset), cause);
    }
  }
  for (const { pos, code, message } of document?.errors ?? []) {
    findings.error(positionOf(pos[0]), PLAINER_CAUSES[code] ?? message);
  }
  if (second) findings.error(positionOf(second.range[0]), "a second YAML document starts here; only one is allowed");
  findings.throwIfErrors();
  return document?.contents ?? undefined;
}

/**
 * Runs `work` with stack traces turned off. The parser creates an `Error` for each mistake, and their stack traces are
 * most of the cost of parsing a broken file.
 */
function withoutStackTraces<T>(work: () => T): T {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 0;
  try {
    return work();
  } finally {
    Error.stackTraceLimit = stackTraceLimit;
  }
}
