import { randomBytes } from "node:crypto";
import { times } from "../support/statistics.js";

export interface Input {
  readonly name: string;
  /** The payload as a Node program holds it. */
  readonly content: { readonly payload: Buffer | string } | { readonly json: unknown };
  readonly bytes: Buffer;
  /** How many tasks a caller puts in one batch, and how many callers there are for calls of one task. */
  readonly batch: number;
  readonly callers: number;
}

function input(name: string, content: Input["content"]): Input {
  const bytes = Buffer.from("json" in content ? JSON.stringify(content.json) : content.payload);
  return { name, content, bytes, ...(bytes.length < 1000 ? { batch: 100, callers: 64 } : { batch: 4, callers: 4 }) };
}

function tree(depth: number): unknown {
  const leaf = { id: depth * 7919, price: 19.99, note: "Grüße", seen: [true, null] };
  return depth === 0 ? leaf : { ...leaf, parts: times(2, () => tree(depth - 1)) };
}

export const SMALL = input("100 B", { payload: randomBytes(100) });
export const LARGE = input("900 kB binary", { payload: randomBytes(900_000) });
/** To any caller but a Node program these are only bytes, so few interfaces have rows for them. */
export const VALUES = [
  input("300 kB non-ASCII text", { payload: 'Zażółć "gęślą" 待办 🌍\n'.repeat(8800) }),
  input("140 kB nested JSON", { json: tree(10) }),
];

export const METADATA = Object.fromEntries(times(32, (index) => [`key-${index}`, `värde ${index} `.repeat(8)]));
export const HEADERS = Object.fromEntries(times(100, (index) => [`X-Header-${index}`, `value-${index}`.repeat(6)]));
