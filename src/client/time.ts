import { setImmediate as endOfTurn, setTimeout as sleep } from "node:timers/promises";
import { type Duration, durationFromMs, durationMs, type Timestamp, timestampDate } from "@bufbuild/protobuf/wkt";

export const MS_PER_SECOND = 1000;

export function durationOf(seconds: number | undefined): Duration | undefined {
  // A duration that would round to 0 ms becomes 1 ms, because a duration of 0 releases a lease.
  return seconds === undefined ? undefined : durationFromMs(Math.round(seconds * MS_PER_SECOND) || Math.sign(seconds));
}

export function secondsOf(duration: Duration | undefined): number | undefined {
  return duration && durationMs(duration) / MS_PER_SECOND;
}

/** Converts a timestamp field that the server always sets. */
export function dateOf(timestamp: Timestamp | undefined): Date {
  return timestampDate(timestamp as Timestamp);
}

export function optionalDateOf(timestamp: Timestamp | undefined): Date | undefined {
  return timestamp && timestampDate(timestamp);
}

/**
 * Returns the delay after `failures` consecutive failures. It doubles up to `maxMs`, with jitter so that clients do not
 * all retry at the same moment.
 */
export function jitteredBackoffMs(failures: number, firstMs: number, maxMs: number): number {
  return Math.min(firstMs * 2 ** (failures - 1), maxMs) * (0.5 + Math.random() / 2);
}

/**
 * Waits for `ms`, and then until the sockets have been read. A timer alone does not ensure that, because Node runs all
 * the timers that are due before it reads.
 */
export async function pauseForIo(ms: number): Promise<void> {
  await sleep(ms);
  await endOfTurn();
}

/** Resolves when the promise callbacks that are ready have run, and all those that they make ready in turn. */
export function microtasksDone(): Promise<void> {
  // Node runs a tick callback that a microtask has added only when no microtask is left.
  return new Promise((resolve) => queueMicrotask(() => process.nextTick(resolve)));
}
