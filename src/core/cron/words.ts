import { quote } from "../text.js";
import { MONTHS, ORDINALS, UNITS, type Vocabulary, WEEKDAYS } from "./vocabulary.js";

/** Something to say about one word of a schedule. */
export interface Remark {
  /** Where the word starts in the schedule's text. */
  readonly offset: number;
  readonly message: string;
}

export class ScheduleError extends Error implements Remark {
  override readonly name = "ScheduleError";
  readonly offset: number;

  constructor(offset: number, cause: string, example: string) {
    super(`${cause}; a right form is "${example}"`);
    this.offset = offset;
  }
}

const KEYWORDS = ["every", "of", "from", "to", "synchronized"];
const KNOWN = [...KEYWORDS, ...[WEEKDAYS, MONTHS, UNITS, ORDINALS].flatMap((vocabulary) => [...vocabulary.keys()])];
const KNOWN_WORD = `(?:${KNOWN.toSorted((a, b) => b.length - a.length).join("|")})`;

/** App Engine needs no space between words, as in `everyday`. An unknown word stays whole, to be shown whole. */
const WORD = new RegExp(`${KNOWN_WORD}(?=${KNOWN_WORD}{0,3}(?![a-z]))|[\\d:]{1,9}(?=${KNOWN_WORD})|,|[^\\s,]+`, "gi");

/** A schedule's text, read a word at a time, in any letter case. */
export class Words {
  readonly #text: string;
  readonly #rest: Iterator<RegExpExecArray, undefined>;
  #next: RegExpExecArray | undefined;

  constructor(text: string) {
    this.#text = text;
    this.#rest = text.matchAll(WORD);
    this.skip();
  }

  /** In lower case; empty at the end. */
  get next(): string {
    return this.#next?.[0].toLowerCase() ?? "";
  }

  get offset(): number {
    return this.#next?.index ?? this.#text.trimEnd().length;
  }

  skip(): void {
    this.#next = this.#rest.next().value;
  }

  /** Moves past the next word if it is this one. */
  accept(word: string): boolean {
    const isNext = this.next === word;
    if (isNext) this.skip();
    return isNext;
  }

  take<T>(vocabulary: Vocabulary<T>, wanted: string, example: string): T {
    const meaning = vocabulary.get(this.next) ?? this.refuse(wanted, example);
    this.skip();
    return meaning;
  }

  /** One word or more, with commas between. */
  list<T>(vocabulary: Vocabulary<T>, wanted: string, example: string): T[] {
    const meanings = new Set([this.take(vocabulary, wanted, example)]);
    while (this.accept(",")) meanings.add(this.take(vocabulary, wanted, example));
    return [...meanings];
  }

  refuse(wanted: string, example: string): never {
    throw this.fault(wanted, example);
  }

  /** The error for a next word that is not the one wanted. */
  fault(wanted: string, example: string): ScheduleError {
    const found = this.#next ? `has ${quote(this.#next[0])}` : "ends";
    return new ScheduleError(this.offset, `schedule ${found} where it needs ${wanted}`, example);
  }
}
