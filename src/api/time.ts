import type { Duration, Timestamp } from "@bufbuild/protobuf/wkt";
import { MICROS_PER_MS, SECOND } from "../core/time.js";

const NANOS_PER_MS = 1_000_000;
const NANOS_PER_MICRO = 1000;
const MICROS_PER_SECOND = 1_000_000;

/** Converts to milliseconds. Rounds up, so that nothing happens earlier than requested. */
export function msOf(value: Timestamp | Duration): number;
export function msOf(value: Timestamp | Duration | undefined): number | undefined;
export function msOf(value: Timestamp | Duration | undefined): number | undefined {
  return value && Number(value.seconds) * SECOND + Math.ceil(value.nanos / NANOS_PER_MS);
}

/** The fields of a Timestamp, or of a Duration that is not negative. */
export interface WireTime {
  seconds: bigint;
  nanos: number;
}

export function wireTime(ms: number): WireTime;
export function wireTime(ms: number | null | undefined): WireTime | undefined;
export function wireTime(ms: number | null | undefined): WireTime | undefined {
  if (ms === null || ms === undefined) return undefined;
  return { seconds: BigInt(Math.floor(ms / SECOND)), nanos: Math.floor((ms % SECOND) * NANOS_PER_MS) };
}

export function timestampOf(ms: number): Timestamp;
export function timestampOf(ms: number | null | undefined): Timestamp | undefined;
export function timestampOf(ms: number | null | undefined): Timestamp | undefined {
  const time = wireTime(ms);
  return time && { $typeName: "google.protobuf.Timestamp", seconds: time.seconds, nanos: time.nanos };
}

export function durationOf(ms: number | undefined): Duration | undefined {
  const time = wireTime(ms);
  return time && { $typeName: "google.protobuf.Duration", seconds: time.seconds, nanos: time.nanos };
}

/** Converts to whole microseconds, rounding down. */
export function microsOf({ seconds, nanos }: WireTime): number {
  return Number(seconds) * MICROS_PER_SECOND + Math.floor(nanos / NANOS_PER_MICRO);
}

export function wireTimeOfMicros(micros: number): WireTime {
  return {
    seconds: BigInt(Math.floor(micros / MICROS_PER_SECOND)),
    nanos: (micros % MICROS_PER_SECOND) * NANOS_PER_MICRO,
  };
}

// These functions convert the times in the messages of App Engine's SDKs.

/**
 * Converts to whole milliseconds. It rounds down, because an SDK gives a task that is due at once the present time as
 * its ETA, and a lease that follows within the same millisecond must find that task.
 */
export function msOfMicros(micros: bigint): number {
  return Math.floor(Number(micros) / MICROS_PER_MS);
}

export function microsOfMs(ms: number): bigint {
  return BigInt(ms * MICROS_PER_MS);
}

/** Converts to whole milliseconds. A duration above 0 stays above 0, because a lease of 0 means a release. */
export function msOfSeconds(seconds: number): number {
  return seconds > 0 ? Math.max(1, Math.round(seconds * SECOND)) : seconds * SECOND;
}
