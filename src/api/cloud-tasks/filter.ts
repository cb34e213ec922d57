import { type DescField, type DescMessage, fromJson, ScalarType } from "@bufbuild/protobuf";
import { isReflectList, isReflectMessage, type ReflectMessage } from "@bufbuild/protobuf/reflect";
import { type Duration, DurationSchema, type Timestamp, TimestampSchema } from "@bufbuild/protobuf/wkt";
import { messageOf } from "../../core/errors.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { quote } from "../../core/text.js";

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
    return parseTokens(schema, filter.match(TOKEN) ?? []);
  } catch (error) {
    throw invalidRequest(`filter ${quote(filter)} is not valid: ${messageOf(error)}`);
  }
}

/** In this language OR binds more tightly than AND, and a space between two terms means AND. */
function parseTokens(schema: DescMessage, tokens: string[]): Condition {
  function conjunction(): Condition {
    const parts = [disjunction()];
    while (accept("AND") || (tokens.length > 0 && tokens[0] !== ")")) parts.push(disjunction());
    return (message) => parts.every((part) => part(message));
  }

  function disjunction(): Condition {
    const parts = [term()];
    while (accept("OR")) parts.push(term());
    return (message) => parts.some((part) => part(message));
  }

  function term(): Condition {
    if (accept("NOT") || accept("-")) {
      const negated = term();
      return (message) => !negated(message);
    }
    if (accept("(")) {
      const inner = conjunction();
      if (!accept(")")) throw new Error('a "(" has no ")"');
      return inner;
    }
    const [path, operator, value] = tokens.splice(0, 3);
    if (path === undefined || operator === undefined || value === undefined) {
      throw new Error('it ends where a comparison such as "state: PAUSED" should be');
    }
    if (operator === ":" && value === "*") return presence(schema, path);
    const text = /^".*"$/s.test(value) ? value.slice(1, -1).replace(/\\(.)/gs, "$1") : value;
    return comparison(schema, path, operator, text);
  }

  function accept(token: string): boolean {
    if (tokens[0] !== token) return false;
    tokens.shift();
    return true;
  }

  const condition = conjunction();
  if (tokens.length > 0) throw new Error('a ")" has no "("');
  return condition;
}

// The rest of this file gives the meaning of one comparison in a filter, such as `rate_limits.max_burst_size >= 10`.

type Condition = (message: ReflectMessage) => boolean;

type Value = string | number;

const TIME_SCHEMAS = [DurationSchema, TimestampSchema];

const OPERATORS: Readonly<Record<string, (actual: Value, wanted: Value) => boolean>> = {
  "=": (actual, wanted) => actual === wanted,
  "!=": (actual, wanted) => actual !== wanted,
  "<": (actual, wanted) => actual < wanted,
  "<=": (actual, wanted) => actual <= wanted,
  ">": (actual, wanted) => actual > wanted,
  ">=": (actual, wanted) => actual >= wanted,
  ":": (actual, wanted) =>
    typeof actual === "string" ? actual.toLowerCase().includes(String(wanted).toLowerCase()) : actual === wanted,
};

/** Returns the condition that a field is set. It throws if the path names no field. */
function presence(schema: DescMessage, path: string): Condition {
  const [parents, field] = resolve(schema, path);
  return (message) => holders(message, parents).some((holder) => holder.isSet(field));
}

/** Returns the condition that compares a field with a value. It throws if the operator or value does not fit. */
function comparison(schema: DescMessage, path: string, operator: string, text: string): Condition {
  const [parents, field] = resolve(schema, path);
  const compare = Object.hasOwn(OPERATORS, operator) ? OPERATORS[operator] : undefined;
  if (compare === undefined) throw new Error(`${quote(path)} must be followed by an operator`);
  const wanted = parseValue(field, text);
  if (wanted === undefined) throw new Error(`${field.name} cannot be compared with ${quote(text)}`);
  return (message) => holders(message, parents).some((holder) => compare(comparable(holder.get(field)), wanted));
}

function resolve(schema: DescMessage, path: string): [parents: DescField[], field: DescField] {
  const fields: DescField[] = [];
  for (const name of path.toLowerCase().split(".")) {
    const parent = fields.length === 0 ? schema : fields.at(-1)?.message;
    const field = parent?.fields.find((each) => each.name === name || each.jsonName.toLowerCase() === name);
    if (field === undefined) throw new Error(`${quote(path)} is no field of ${schema.name}`);
    fields.push(field);
  }
  return [fields.slice(0, -1), fields.at(-1) as DescField];
}

/** Returns the messages at the end of a path. A list gives one for each item, and an unset field an empty one. */
function holders(message: ReflectMessage, [field, ...rest]: readonly DescField[]): ReflectMessage[] {
  if (field === undefined) return [message];
  const value = message.get(field);
  return (isReflectList(value) ? [...value] : [value]).flatMap((child) => holders(child as ReflectMessage, rest));
}

function comparable(value: unknown): Value {
  if (isReflectMessage(value)) return secondsOf(value.message as Duration | Timestamp);
  return typeof value === "string" ? value : Number(value);
}

function parseValue(field: DescField, text: string): Value | undefined {
  if (field.enum !== undefined) return field.enum.values.find(({ name }) => name === text.toUpperCase())?.number;
  if (field.message !== undefined) return parseTime(field.message, text);
  if (field.scalar === ScalarType.STRING) return text;
  if (field.scalar === ScalarType.BOOL)
    return text === "true" || text === "false" ? Number(text === "true") : undefined;
  return text.trim() === "" || Number.isNaN(Number(text)) ? undefined : Number(text);
}

function parseTime({ typeName }: DescMessage, text: string): number | undefined {
  const schema = TIME_SCHEMAS.find((each) => each.typeName === typeName);
  try {
    return schema && secondsOf(fromJson(schema, text));
  } catch {
    return undefined;
  }
}

function secondsOf({ seconds, nanos }: Duration | Timestamp): number {
  return Number(seconds) + nanos / 1e9;
}
