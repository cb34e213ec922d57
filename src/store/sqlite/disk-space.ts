import { statfsSync } from "node:fs";

/** Asking costs as much as storing several tasks, and the reserve covers what can be written in this time. */
const FRESH_FOR_MS = 20;

export function freeBytesAt(path: string): number {
  const { bavail, bsize } = statfsSync(path);
  return bavail * bsize;
}

/** Returns what tells why a file's disk is short of space, if it is. */
export function diskWatch(path: string, reserveBytes: number): () => string | undefined {
  let freeBytes = 0;
  let askedAt = -Infinity;
  return () => {
    if (freeBytes < reserveBytes || performance.now() - askedAt > FRESH_FOR_MS) {
      freeBytes = freeBytesAt(path);
      askedAt = performance.now();
    }
    if (freeBytes >= reserveBytes) return undefined;
    return `the store's disk has ${freeBytes} bytes free, less than the reserve of ${reserveBytes}`;
  };
}
