const LONGEST_QUOTE = 120;
const SIZE_UNITS = ["KiB", "MiB", "GiB", "TiB"] as const;

/** Control characters, line separators and the marks that reorder text. */
const UNPRINTABLE = /[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu;

/** Escapes the characters that a terminal or a log viewer would act on instead of showing. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** Formats a user's text for a message: quoted, printable, and shortened if it is long. */
export function quote(text: string): string {
  const shown = text.length > LONGEST_QUOTE ? `${text.slice(0, LONGEST_QUOTE)}...` : text;
  return printable(JSON.stringify(shown));
}

/** Returns the words that follow "tasks" when a tag selects them. */
export function taggedText(tag: string | undefined): string {
  if (tag === undefined) return "";
  return tag === "" ? " with no tag" : ` with the tag ${quote(tag)}`;
}

export function describeTag(tag: string): string {
  return tag === "" ? "the untagged tasks" : `the tag ${quote(tag)}`;
}

export function number(value: number | bigint): string {
  return value.toLocaleString("en");
}

export function counted(count: number | bigint, noun: string): string {
  return `${number(count)} ${noun}${Number(count) === 1 ? "" : "s"}`;
}

export function size(bytes: number | bigint): string {
  const power = SIZE_UNITS.filter((_, index) => bytes >= 1024 ** (index + 1)).length;
  return power === 0 ? `${bytes} B` : `${(Number(bytes) / 1024 ** power).toFixed(1)} ${SIZE_UNITS[power - 1]}`;
}
