/** A token bucket. What it holds just after a change of its rate is left open, so it has a least and a most. */
export class Bucket {
  #least = Infinity;
  #most = Infinity;

  /** Returns the whole tokens that it certainly has, and that it may have. */
  tokens(rate: number | undefined) {
    if (rate === undefined) return { least: Infinity, most: Infinity };
    const whole = (tokens: number) => Math.floor(Math.min(tokens, Math.max(1, rate)) + 1e-9);
    return { least: whole(this.#least), most: whole(this.#most) };
  }

  take(rate: number | undefined) {
    if (rate === undefined) return;
    const less = (tokens: number) => Math.max(0, Math.min(tokens, Math.max(1, rate)) - 1);
    this.#least = less(this.#least);
    this.#most = less(this.#most);
  }

  giveBack(rate: number | undefined) {
    if (rate === undefined) return;
    this.#least++;
    this.#most++;
  }

  fill(rate: number | undefined, ms: number) {
    this.#least += ((rate ?? 0) * ms) / 1000;
    this.#most += ((rate ?? 0) * ms) / 1000;
  }

  changeRate() {
    if (this.#least !== Infinity) this.#least = 0;
    this.#most = Infinity;
  }
}
