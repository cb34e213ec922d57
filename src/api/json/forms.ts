import { type DescEnum, type DescMessage, fromJson, type JsonValue, ScalarType } from "@bufbuild/protobuf";
import { base64Decode } from "@bufbuild/protobuf/wire";
import { DurationSchema, TimestampSchema } from "@bufbuild/protobuf/wkt";

/** How the values of one protobuf type are written in JSON. */
export interface Form {
  /** Completes the sentence "The field must be ...". */
  readonly description: string;
  /** The results of `typeof` that a value may have. By default it may have any. */
  readonly types?: readonly string[];
  /** Converts a value that has one of those types. Returns `undefined` if the value does not have this form. */
  read(json: JsonValue): unknown;
}

const LONE_SURROGATES = /\p{Surrogate}/gu;

const STRING: Form = {
  description: "a string of Unicode text",
  types: ["string"],
  read: (json) => ((json as string).search(LONE_SURROGATES) < 0 ? json : undefined),
};

/** The form of a string in which whatever is not Unicode is replaced, instead of being refused. */
export const ANY_TEXT: Form = { ...STRING, read: (json) => (json as string).replace(LONE_SURROGATES, "\ufffd") };

const BYTES: Form = {
  description: 'a string in base64, such as "aGVsbG8=" for the text hello',
  types: ["string"],
  read: (json) => bytesOfBase64(json as string),
};

const BOOLEAN: Form = { description: "true or false", types: ["boolean"], read: (json) => json };

const FLOAT: Form = {
  description: "a number, such as 1.5",
  types: ["number", "string"],
  read(json): number | undefined {
    const number = numberIn(json);
    return Number.isFinite(number) || json === String(number) ? number : undefined;
  },
};

const INT32 = integerForm(-(2n ** 31n), 2n ** 31n - 1n, Number);
const UINT32 = integerForm(0n, 2n ** 32n - 1n, Number);
const INT64 = integerForm(-(2n ** 63n), 2n ** 63n - 1n, BigInt);
const UINT64 = integerForm(0n, 2n ** 64n - 1n, BigInt);

export const SCALAR_FORMS: Readonly<Record<ScalarType, Form>> = {
  [ScalarType.STRING]: STRING,
  [ScalarType.BYTES]: BYTES,
  [ScalarType.BOOL]: BOOLEAN,
  [ScalarType.FLOAT]: FLOAT,
  [ScalarType.DOUBLE]: FLOAT,
  [ScalarType.INT32]: INT32,
  [ScalarType.SINT32]: INT32,
  [ScalarType.SFIXED32]: INT32,
  [ScalarType.UINT32]: UINT32,
  [ScalarType.FIXED32]: UINT32,
  [ScalarType.INT64]: INT64,
  [ScalarType.SINT64]: INT64,
  [ScalarType.SFIXED64]: INT64,
  [ScalarType.UINT64]: UINT64,
  [ScalarType.FIXED64]: UINT64,
};

/** The protobuf library ignores whatever follows the first "s". That is harmless only if it is the rest of the word. */
const SECONDS = /^-?\d+(?:\.\d+)?s(?:ec(?:ond)?s?)?\s*$/;

const DURATION: Form = {
  description: 'a string of seconds that ends in "s", such as "60s" or "1.5s"',
  types: ["string"],
  read: (json) => (SECONDS.test(json as string) ? messageIn(DurationSchema, json) : undefined),
};

const TIMESTAMP: Form = {
  description: 'a string with an RFC 3339 time and its zone, such as "2030-01-31T12:00:00Z"',
  types: ["string"],
  read(json): unknown {
    const time = messageIn(TimestampSchema, json);
    return time && isCalendarDate((json as string).slice(0, 10)) ? time : undefined;
  },
};

export function enumForm(schema: DescEnum): Form {
  return {
    description: `one of ${schema.values.map(({ name }) => `"${name}"`).join(", ")}`,
    types: ["string", "number"],
    read: (json) =>
      typeof json === "number" ? INT32.read(json) : schema.values.find(({ name }) => name === json)?.number,
  };
}

/** Returns the form of a `google.protobuf` message that JSON does not write as an object of its fields. */
export function wellKnownForm(schema: DescMessage): Form {
  if (schema.typeName === DurationSchema.typeName) return DURATION;
  if (schema.typeName === TimestampSchema.typeName) return TIMESTAMP;
  return { description: `the JSON form of ${schema.typeName}`, read: (json) => messageIn(schema, json) };
}

function integerForm(min: bigint, max: bigint, convert: (value: bigint) => number | bigint): Form {
  return {
    description: `a whole number from ${min} to ${max}`,
    types: ["number", "string"],
    read(json): number | bigint | undefined {
      const exact = integerIn(json);
      return exact !== undefined && exact >= min && exact <= max ? convert(exact) : undefined;
    },
  };
}

/** A string can hold more digits than a number keeps. It is read exactly or refused, but never rounded. */
function integerIn(json: JsonValue): bigint | undefined {
  const number = numberIn(json);
  if (!Number.isInteger(number)) return undefined;
  if (typeof json !== "string" || Number.isSafeInteger(number)) return BigInt(number);
  return /^[+-]?\d+$/.test(json) ? BigInt(json) : undefined;
}

/** Protobuf's JSON allows any number to be written as a string. Returns NaN for a string that is not a number. */
function numberIn(json: JsonValue): number {
  return typeof json === "string" && !/^\S+$/.test(json) ? Number.NaN : Number(json);
}

function messageIn(schema: DescMessage, json: JsonValue): object | undefined {
  try {
    return fromJson(schema, json);
  } catch {
    return undefined;
  }
}

/** `Date` moves a day that its month does not have into the next month. */
function isCalendarDate(date: string): boolean {
  return new Date(date).toISOString().startsWith(date);
}

/** Node's decoder is fast, but skips what it cannot read. Its result is right if it encodes to the same text again. */
function bytesOfBase64(text: string): Uint8Array | undefined {
  const bytes = Buffer.from(text, "base64");
  if (bytes.toString("base64") === text) return bytes;
  return isBase64(text) ? base64Decode(text.trim()) : undefined;
}

/**
 * Tools wrap base64 into lines of 60 to 76 characters, and a shell turns those line breaks into spaces if a variable
 * is not quoted. A space elsewhere within the text is the sign of plain text.
 */
const LINE_BREAKS = /[\r\n]+| (?<=\S{60} )/g;

const DIGIT = "[A-Za-z0-9+/_-]";
// A group of only one or two bytes has spare bits, which an encoder leaves at zero. Most plain words fail this test.
const ONE_BYTE = `${DIGIT}[AQgw]`;
const TWO_BYTES = `${DIGIT}{2}[AEIMQUYcgkosw048]`;

/** Matches the groups of four characters at the start. It takes a thousand at a time, or the stack would overflow. */
const WHOLE_GROUPS = new RegExp(`(?:${DIGIT}{4}|${TWO_BYTES}=|${ONE_BYTE}==){1,1000}`, "gy");
const UNPADDED_END = new RegExp(`^(?:${ONE_BYTE}|${TWO_BYTES})?$`);

/**
 * Whether an encoder could have written `text`: standard or URL-safe, padded or not, on one line or on several. Padding
 * may come in the middle, as it does when each chunk of a stream is encoded separately.
 */
export function isBase64(text: string): boolean {
  const mixesAlphabets = /[+/]/.test(text) && /[_-]/.test(text);
  return !mixesAlphabets && UNPADDED_END.test(text.trim().replace(LINE_BREAKS, "").replace(WHOLE_GROUPS, ""));
}
