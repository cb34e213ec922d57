import { createHash } from "node:crypto";

/** Each actor has dice of its own, so that its choices follow from the seed however the actors interleave. */
export class Dice {
  readonly #name: string;
  #rolls = 0;

  constructor(seed: number, actor: string) {
    this.#name = `${seed}/${actor}`;
  }

  /** A whole number from `least` to `most`. */
  between(least: number, most: number): number {
    const roll = createHash("sha256")
      .update(`${this.#name}/${this.#rolls++}`)
      .digest()
      .readUInt32BE();
    return least + (roll % (most - least + 1));
  }

  percent(chance: number): boolean {
    return this.between(1, 100) <= chance;
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.between(0, choices.length - 1)];
  }
}
