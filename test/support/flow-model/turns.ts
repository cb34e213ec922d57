import { expect } from "vitest";

/** Checks that no tag has a second turn while another, which was ready all along, has none. */
export class Turns {
  /** For each ready tag, the tags that have had a turn while it waited. */
  #passedBy = new Map<string, Set<string>>();

  setReady(tags: readonly string[]) {
    this.#passedBy = new Map(tags.map((tag) => [tag, this.#passedBy.get(tag) ?? new Set()]));
  }

  giveBack(tag: string) {
    for (const passers of this.#passedBy.values()) passers.delete(tag);
  }

  /** A worker that asks for one tag passes nobody, but the tag has no more claim to the next turn. */
  take(tag: string, wasAskedFor: boolean) {
    this.#passedBy.delete(tag);
    if (wasAskedFor) return;
    for (const [waiting, passers] of this.#passedBy) {
      if (passers.has(tag)) expect.fail(`tag "${tag}" had a second turn while tag "${waiting}" had none`);
      passers.add(tag);
    }
  }
}
