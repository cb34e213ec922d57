import { InvalidArgumentError } from "commander";
import { duration, interpret, type ValueType } from "../config/syntax/values.js";
import { LIMITS } from "../core/limits.js";
import { SECOND } from "../core/time.js";

const TIME_WITH_ZONE = /^(\d{4}-\d\d-\d\d)T\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)$/;

export function seconds(text: string): number {
  if (!/^\d{1,10}(\.\d+)?$/.test(text)) throw new InvalidArgumentError("It must be a number of seconds.");
  return Number(text);
}

export function positiveSeconds(text: string): number {
  if (seconds(text) === 0) throw new InvalidArgumentError("It must be above 0.");
  return Number(text);
}

/** Returns seconds. It takes a bare number of them, as the other flags do, or what `keep_finished` takes in a file. */
export function keepSeconds(text: string): number {
  const { parse, rule } = duration(0, LIMITS.keepMs, "1d");
  const ms = parse(/\d$/.test(text) ? `${text}s` : text);
  if (ms === undefined) throw new InvalidArgumentError(`It must be a number of seconds, or ${rule}.`);
  return ms / SECOND;
}

/** Returns a parser that takes what a queue file takes, apart from 0. */
export function aboveZero(type: ValueType<number>): (text: string) => number {
  return (text) => {
    const { value } = interpret(type, text);
    if (!value) throw new InvalidArgumentError(`It must be above 0, and ${type.rule}.`);
    return value;
  };
}

export function wholeNumber(least: number, most = 1_000_000_000): (text: string) => number {
  return (text) => {
    if (/^-?\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from ${least} to ${most}.`);
  };
}

export function instant(text: string): Date {
  const day = TIME_WITH_ZONE.exec(text)?.[1];
  const date = new Date(text);
  // The day is checked separately, because `Date` accepts 30 February and turns it into a day in March.
  if (day !== undefined && !Number.isNaN(date.getTime()) && new Date(day).toISOString().startsWith(day)) return date;
  throw new InvalidArgumentError("It must be a time with a zone, such as 2030-01-31T09:00:00Z.");
}

export type Pair = [name: string, value: string];

/** Returns a parser for a repeatable flag whose argument is a name, the separator and a value. */
export function pairs(separator: string): (text: string, earlier?: Pair[]) => Pair[] {
  return (text, earlier = []) => {
    const at = text.indexOf(separator);
    if (at < 1) throw new InvalidArgumentError(`It must have the form NAME${separator}VALUE.`);
    return [...earlier, [text.slice(0, at), text.slice(at + 1)]];
  };
}
