import { KIB, LIMITS } from "../../core/limits.js";
import { parseTarget, TARGET_RULE } from "../../core/push/target.js";
import { quote } from "../../core/text.js";
import { DAY, describeDuration, HOUR, MINUTE, SECOND } from "../../core/time.js";

/** Describes how one kind of value is written in a file, a flag or an environment variable. */
export interface ValueType<T> {
  /** Describes the valid values. Error messages put this text after "must be". */
  readonly rule: string;
  /** Whether the value should be written without quotes in a file. */
  readonly bare?: boolean;
  /** Converts an unambiguous variant spelling to the standard spelling. Returns the standard spelling unchanged. */
  respell?(text: string): string;
  /** Matches the variant spellings, quoted or not, that App Engine reads too. Strict mode only warns of these. */
  readonly appEngineSpelling?: RegExp;
  /** Parses the standard spelling. Returns `undefined` if the text breaks the rule. */
  parse(text: string): T | undefined;
}

export function interpret<T>(type: ValueType<T>, text: string): { value: T | undefined; spelling: string } {
  const spelling = type.respell?.(text) ?? text;
  return { value: type.parse(spelling), spelling };
}

export function badValueMessage(name: string, type: ValueType<unknown>, text: string): string {
  const withoutPassword = text.replace(/:(\/\/)?.*@/s, ":$1***@");
  return `${name} must be ${type.rule}, not ${quote(withoutPassword)}`;
}

const LARGEST_INT32 = 2 ** 31 - 1;
const MS_OF_UNIT: Record<string, number> = { s: SECOND, m: MINUTE, h: HOUR, d: DAY };
const UNIT_WORD = /(?<=[\d./])(?:s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:(?:ou)?rs?)?|d(?:ays?)?)$/;
const SIZE_UNITS = "BKMGT";
const DECIMAL = /^(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?$/i;

/** Removes spaces, except between two digits, and puts a zero before a leading decimal point. */
function compact(text: string): string {
  const words = text.trim().split(/\s+/).join(" ");
  return words.replace(/(?<![\d.]) | (?![\d.])/g, "").replace(/^\./, "0.");
}

/** Removes a plus sign, and the underscores that group digits. */
function withoutNumberMarks(text: string): string {
  return text.replace(/^\+|(?<=\d)_(?=\d)/g, "");
}

function respellTime(text: string): string {
  return compact(text)
    .toLowerCase()
    .replace(UNIT_WORD, (word) => word.charAt(0));
}

function within(value: number, least: number, most: number): number | undefined {
  return value >= least && value <= most ? value : undefined;
}

export const target: ValueType<string> = { rule: TARGET_RULE, parse: parseTarget };

export function anyText(rule: string): ValueType<string> {
  return { rule, parse: (text) => (text.trim() === "" ? undefined : text) };
}

export function oneOf<const Word extends string>(...words: Word[]): ValueType<Word> {
  return {
    rule: `${words.slice(0, -1).join(", ")} or ${words.at(-1)}`,
    respell: (text) => text.trim().toLowerCase(),
    parse: (text) => words.find((word) => word === text),
  };
}

export const trueOrFalse: ValueType<boolean> = {
  rule: "true or false",
  bare: true,
  appEngineSpelling: /^(?:True|False)$/,
  parse(text: string): boolean | undefined {
    if (/^(?:true|yes|on)$/i.test(text)) return true;
    return /^(?:false|no|off)$/i.test(text) ? false : undefined;
  },
};

export function wholeNumber(least: number, most: number = LARGEST_INT32): ValueType<number> {
  return {
    rule: `a whole number from ${least} to ${most}`,
    bare: true,
    appEngineSpelling: /^\+?[\d_]+(?:\.0*)?$/,
    respell: (text) =>
      withoutNumberMarks(compact(text))
        .replace(/\.0*$/, "")
        .replace(/^0+(?=\d$)/, ""),
    // `010` is refused, because App Engine reads it as octal 8 and most people read it as 10.
    parse: (text) => (/^(?:0|[1-9]\d*)$/.test(text) ? within(Number(text), least, most) : undefined),
  };
}

export const backoffSeconds: ValueType<number> = {
  rule: `a number of seconds from 0 to ${LIMITS.backoffMs / SECOND} (a year)`,
  bare: true,
  appEngineSpelling: /^[\d._eE+-]+$/,
  respell: (text) => (DECIMAL.test(text) ? text : withoutNumberMarks(respellTime(text)).replace(/s$/, "")),
  parse: (text) => (DECIMAL.test(text) ? within(Number(text), 0, LIMITS.backoffMs / SECOND) : undefined),
};

/** Parses a rate into tasks per second. */
export const rate: ValueType<number> = {
  rule: "a number and /s, /m, /h or /d, such as 5/s",
  respell: respellTime,
  parse(text: string): number | undefined {
    if (text === "0") return 0;
    const [, amount, unit = ""] = /^(\d+(?:\.\d*)?)\/([smhd])$/.exec(text) ?? [];
    return within(Number(amount) / ((MS_OF_UNIT[unit] ?? NaN) / SECOND), 0, Number.MAX_SAFE_INTEGER);
  },
};

/** Returns a value type that parses a duration into whole milliseconds. */
export function duration(leastSeconds: number, mostMs: number = LIMITS.ageLimitMs, example = "2d"): ValueType<number> {
  return {
    rule: `a number and s, m, h or d, such as ${example}, from ${leastSeconds}s to ${describeDuration(mostMs)}`,
    respell: (text) => (Number.isNaN(msOfDuration(text)) ? respellTime(text) : text),
    parse: (text) => within(msOfDuration(text === "0" ? "0s" : text), leastSeconds * SECOND, mostMs),
  };
}

/** Returns `NaN` if the text is not a number and a unit's letter. */
function msOfDuration(text: string): number {
  const amount = text.slice(0, -1);
  return DECIMAL.test(amount) ? Math.round(Number(amount) * (MS_OF_UNIT[text.slice(-1)] ?? NaN)) : NaN;
}

/** Parses a size into whole bytes. */
export const size: ValueType<number> = {
  rule: "a number of bytes, or a number and B, K, M, G or T, such as 100M, below 8192T",
  respell: (text) =>
    compact(text)
      .toUpperCase()
      .replace(/(?<=[KMGT])I?B$/, "")
      .replace(/^(\d+\.\d*)$/, "$1B"),
  parse(text: string): number | undefined {
    const [, amount, unit = "B"] = /^(\d+(?:\.\d*)?)([BKMGT])?$/.exec(text) ?? [];
    return within(Math.floor(Number(amount) * KIB ** SIZE_UNITS.indexOf(unit)), 0, Number.MAX_SAFE_INTEGER);
  },
};
