import { SetupError } from "../../core/errors.js";
import { printable } from "../../core/text.js";
import type { Position } from "./tree.js";

/** Reports an invalid file. The message has one line for each error, in the form `FILE:LINE:COLUMN: cause`. */
export class ConfigError extends SetupError {
  override readonly name = "ConfigError";
}

interface Finding {
  readonly at: Position;
  readonly cause: string;
}

/**
 * Limits the lines reported. A file that is not configuration at all could otherwise produce a message many times its
 * own size.
 */
const MAX_LINES = 1000;

/** Collects the errors and warnings of one file, so that they can all be reported together. */
export class Findings {
  /** The file's syntax. `readTree` sets this field when it has detected the syntax from the content. */
  syntax: "yaml" | "xml" = "yaml";
  /**
   * Whether any key or value in the file may be a token or a password in the wrong place. Messages then quote only text
   * that is too plain to be one.
   */
  mayHoldSecrets = false;
  /** Whether the decoder has replaced any of the file's bytes. `decode` sets this field. */
  hasUndecodableBytes = false;
  readonly fileName: string;
  readonly #strict: boolean;
  readonly #errors: Finding[] = [];
  readonly #warnings: Finding[] = [];

  /** With `strict`, anything that App Engine would refuse is an error. */
  constructor(fileName: string, strict = false) {
    this.fileName = fileName;
    this.#strict = strict;
  }

  /** Converts the YAML key names in a text to this file's spelling. XML uses hyphens instead of underscores. */
  spell(key: string): string {
    return this.syntax === "xml" ? key.replaceAll("_", "-") : key;
  }

  error(at: Position, cause: string): void {
    this.#errors.push({ at, cause });
  }

  /** Records an error that makes further reading impossible, and throws all the errors so far. */
  fatal(at: Position, cause: string): never {
    this.error(at, cause);
    throw this.#failure();
  }

  /** Records a warning about something that is valid, but perhaps not what the author meant. */
  warn(at: Position, cause: string): void {
    this.#warnings.push({ at, cause });
  }

  /** Records a small mistake whose meaning is clear. It is an error in strict mode, and otherwise a warning. */
  tolerate(at: Position, cause: string): void {
    if (this.#strict) this.error(at, cause);
    else this.warn(at, cause);
  }

  /**
   * Records something that Leasehold accepts but App Engine does not. It is an error in strict mode, and is otherwise
   * ignored.
   */
  beyondAppEngine(at: Position, cause: string): void {
    if (this.#strict) this.error(at, cause);
  }

  /** Records something that App Engine accepts but reads differently. It is a warning in strict mode only. */
  differsOnAppEngine(at: Position, cause: string): void {
    if (this.#strict) this.warn(at, cause);
  }

  throwIfErrors(): void {
    if (this.#errors.length > 0) throw this.#failure();
  }

  warnings(): string[] {
    return this.#lines(this.#warnings);
  }

  #failure(): ConfigError {
    return new ConfigError(this.#lines(this.#errors).join("\n"));
  }

  #lines(findings: readonly Finding[]): string[] {
    const line = ({ at, cause }: Finding): string => printable(`${this.fileName}:${at.line}:${at.column}: ${cause}`);
    const sorted = findings.toSorted((a, b) => a.at.line - b.at.line || a.at.column - b.at.column);
    const shown = sorted.slice(0, MAX_LINES);
    const next = sorted[MAX_LINES];
    if (next) shown.push({ at: next.at, cause: `and ${sorted.length - MAX_LINES} more from here on` });
    // Duplicate lines are removed, because a value is checked again each time a YAML alias refers to it.
    return [...new Set(shown.map(line))];
  }
}
