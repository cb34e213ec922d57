import * as yaml from "yaml";
import { CRONTAB_PATTERN, crontabError } from "../../core/cron/schedule.js";
import type { Findings } from "./findings.js";
import { MAX_NESTING, MAX_TOKENS, type Position, positionsIn, TOO_DEEP, TOO_MANY_TOKENS } from "./tree.js";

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

/** Matches an unquoted crontab schedule that is not valid YAML, and a line of a crontab file. */
const CRONTAB = new RegExp(String.raw`(?:(?=[*@])(?<=schedule: {1,40})|^(?=[\d*]|@[a-z]+ +/))${CRONTAB_PATTERN}`, "m");

/**
 * Mistakes that come from pasting text. They are searched for separately, because the parser reports its error later in
 * the file, at text that looks correct.
 */
const HIDDEN_CAUSES = [
  [/^ *\t[ \t]*[^\s#]/m, "YAML is indented with spaces, not tabs"],
  [/^[ \w-]*:?\u00a0/m, "this line has a no-break space; type a plain one"],
  [/^```/m, "this line is a Markdown fence; remove it"],
] as const;

export interface ParsedYaml {
  readonly root: yaml.ParsedNode | null;
  readonly text: string;
  positionOf(offset: number): Position;
}

/** Parses YAML. Throws on a syntax error, because checking a partly parsed file would give misleading errors. */
export function parseYaml(text: string, findings: Findings): ParsedYaml {
  const positionOf = positionsIn(text);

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
  const crontab = document?.errors.length || !yaml.isMap(document?.contents) ? CRONTAB.exec(text) : null;
  if (crontab) findings.fatal(positionOf(crontab.index), crontabError(crontab[0]).message);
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
  return { root: document?.contents ?? null, text, positionOf };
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
