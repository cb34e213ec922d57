import { type FileKind, kindByName, kindsOf, wrongKindMessage } from "../file-kinds.js";
import { Fields } from "./fields.js";
import { Findings } from "./findings.js";
import { decode, reportUndecodable } from "./source.js";
import { START, type Tree } from "./tree.js";
import { anyText } from "./values.js";
import { xmlTree } from "./xml-tree.js";
import { yamlTree } from "./yaml-tree.js";

export interface ReadOptions {
  /** Whether anything that App Engine would refuse is an error too. */
  readonly strict?: boolean;
}

/** What one of an app's files holds. */
type Parsed<Content> = Content & {
  /** An empty queue or cron file must not be applied. It is more likely cut short than meant to remove everything. */
  readonly isEmpty: boolean;
  /** Each warning has the form `FILE:LINE:COLUMN: cause`. */
  readonly warnings: string[];
};

interface FileFormat<Key extends string, Content> {
  readonly kind: FileKind;
  /** The top-level keys, apart from `application`, which any file may have. */
  readonly keys: readonly Key[];
  /** Ends the warning about an empty file. */
  readonly whenEmpty: string;
  read(file: Fields<Key | "application">, findings: Findings, text: string): Content;
}

type FileParser<Content> = (content: Uint8Array, fileName: string, options?: ReadOptions) => Parsed<Content>;

/** Returns the parser of one kind of file. The parser throws a `ConfigError` that lists all of a file's errors. */
export function fileParser<Key extends string, Content>({
  kind,
  keys,
  whenEmpty,
  read,
}: FileFormat<Key, Content>): FileParser<Content> {
  return (content, fileName, { strict } = {}) => {
    const findings = new Findings(fileName, strict);
    const text = decode(content, findings);
    const tree = readTree(text, findings, kind);
    reportUndecodable(tree, findings);
    const isEmpty = tree.kind === "empty";
    // App Engine accepts an empty dispatch file, although it refuses an empty queue or cron file.
    const report = kind === "dispatch" ? "warn" : "tolerate";
    if (isEmpty) findings[report](START, `the file is empty or has only comments, so ${whenEmpty}`);
    const file = new Fields(tree, "the file", [...keys, "application"], findings);
    file.optional("application", anyText("an application's name"));
    const found = read(file, findings, text);
    findings.throwIfErrors();
    return { ...found, isEmpty, warnings: findings.warnings() };
  };
}

/** Recognises XML by its first character. A YAML file can start with "<" only in the merge key "<<". */
export function isXml(text: string): boolean {
  return /^\s*<(?!<)/.test(text);
}

/**
 * Parses an App Engine file, and detects from the content whether it is YAML or XML. Throws if the file is of a
 * different kind than `expected`.
 *
 * Code that validates the tree uses the YAML key names. `Fields` finds those keys in either syntax, and
 * `findings.spell` converts a key to the file's spelling.
 */
export function readTree(text: string, findings: Findings, expected?: FileKind): Tree {
  const isNamedSettings = kindByName(findings.fileName) === "settings";
  // A settings file is never parsed as XML, because the XML parser's errors repeat the file's text.
  findings.syntax = isXml(text) && !isNamedSettings ? "xml" : "yaml";
  const tree = (findings.syntax === "xml" ? xmlTree : yamlTree)(text, findings);
  const kinds = kindsOf(tree);
  // A file that is not plainly one of an app's files may be a settings file with a mistake in it.
  findings.mayHoldSecrets = isNamedSettings || kinds.length === 0 || kinds.includes("settings");
  if (expected && kinds[0] && !kinds.includes(expected)) {
    findings.fatal(tree.at, wrongKindMessage(kinds[0], expected));
  }
  return tree;
}
