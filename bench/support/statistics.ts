export function percentile(values: readonly number[], share: number): number {
  return values.toSorted((a, b) => a - b)[Math.min(values.length - 1, Math.floor(values.length * share))] as number;
}

export function median(values: readonly number[]): number {
  return percentile(values, 0.5);
}

export async function msTakenBy(work: () => Promise<unknown>): Promise<number> {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

export function times<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index));
}

/** One value a round, by the name of what was measured. */
export class Samples {
  readonly #values = new Map<string, number[]>();

  add(name: string, value: number): void {
    this.#values.set(name, [...this.of(name), value]);
    console.error(`  ${name}: ${value.toFixed(2)}`);
  }

  of(name: string): readonly number[] {
    return this.#values.get(name) ?? [];
  }

  /** NaN if it was not measured. */
  median(name: string): number {
    return median(this.of(name)) ?? Number.NaN;
  }
}
