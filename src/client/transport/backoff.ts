/** The wait after `failures` failures in a row: it doubles up to `maxMs`, with jitter so that callers spread out. */
export function jitteredBackoffMs(failures: number, firstMs: number, maxMs: number): number {
  return Math.min(firstMs * 2 ** (failures - 1), maxMs) * (0.5 + Math.random() / 2);
}
