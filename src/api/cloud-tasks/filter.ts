import type { DescMessage } from "@bufbuild/protobuf";
import { messageOf } from "../../core/errors.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { quote } from "../../core/text.js";
import { type Condition, comparison, presence } from "./filter-fields.js";

/** The limit also bounds the parser's recursion, and the work for each queue. */
const MAX_LENGTH = 1000;

/** A token is a quoted text, an operator, a parenthesis, a leading minus or a word. Anything else is a stray mark. */
const TOKEN = /"(?:[^"\\]|\\.)*"|[<>!]=|[:=<>()]|-(?![\d.])|[^\s:=<>!()"]+|\S/g;

/** Parses a filter in the language of Google's list methods. */
export function parseFilter(schema: DescMessage, filter: string): Condition {
  if (filter.length > MAX_LENGTH) {
    throw invalidRequest(`filter is ${filter.length} characters; the limit is ${MAX_LENGTH}`);
  }
  try {
    return new FilterParser(schema, filter.match(TOKEN) ?? []).whole();
  } catch (error) {
    throw invalidRequest(`filter ${quote(filter)} is not valid: ${messageOf(error)}`);
  }
}

/** In this language OR binds more tightly than AND, and a space between two terms means AND. */
class FilterParser {
  readonly #schema: DescMessage;
  readonly #tokens: string[];

  constructor(schema: DescMessage, tokens: string[]) {
    this.#schema = schema;
    this.#tokens = tokens;
  }

  whole(): Condition {
    const condition = this.#conjunction();
    if (this.#tokens.length > 0) throw new Error('a ")" has no "("');
    return condition;
  }

  #conjunction(): Condition {
    const parts = [this.#disjunction()];
    while (this.#accept("AND") || (this.#tokens.length > 0 && this.#tokens[0] !== ")")) parts.push(this.#disjunction());
    return (message) => parts.every((part) => part(message));
  }

  #disjunction(): Condition {
    const parts = [this.#term()];
    while (this.#accept("OR")) parts.push(this.#term());
    return (message) => parts.some((part) => part(message));
  }

  #term(): Condition {
    if (this.#accept("NOT") || this.#accept("-")) {
      const negated = this.#term();
      return (message) => !negated(message);
    }
    if (this.#accept("(")) {
      const inner = this.#conjunction();
      if (!this.#accept(")")) throw new Error('a "(" has no ")"');
      return inner;
    }
    const [path, operator, value] = this.#tokens.splice(0, 3);
    if (path === undefined || operator === undefined || value === undefined) {
      throw new Error('it ends where a comparison such as "state: PAUSED" should be');
    }
    if (operator === ":" && value === "*") return presence(this.#schema, path);
    const text = /^".*"$/s.test(value) ? value.slice(1, -1).replace(/\\(.)/gs, "$1") : value;
    return comparison(this.#schema, path, operator, text);
  }

  #accept(token: string): boolean {
    if (this.#tokens[0] !== token) return false;
    this.#tokens.shift();
    return true;
  }
}
