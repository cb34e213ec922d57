import { DAY, HOUR, MINUTE, SECOND } from "../time.js";

// A wall time is what a zone's clocks show, held as the instant at which clocks in UTC show the same.

/** Formats are slow to make. The keys are valid names in lower case, so there are a few hundred at most. */
const formats = new Map<string, Intl.DateTimeFormat>();

function formatOf(zone: string): Intl.DateTimeFormat {
  const key = zone.toLowerCase();
  const format = formats.get(key) ?? new Intl.DateTimeFormat("en-US", { timeZone: zone, timeZoneName: "longOffset" });
  formats.set(key, format);
  return format;
}

/** The zone that a name or an alias stands for, or `undefined` if there is none. */
export function resolveZone(name: string): string | undefined {
  // Only some versions of Node.js take an offset for a zone, and a stored job must run on all.
  if (!/^[a-z]/i.test(name)) return undefined;
  try {
    return formatOf(name).resolvedOptions().timeZone;
  } catch {
    return undefined;
  }
}

function offsetAt(instant: number, zone: string): number {
  const written = /GMT([+-])(\d+):(\d+)(?::(\d+))?/.exec(formatOf(zone).format(instant));
  const [, sign, hours = 0, minutes = 0, seconds = 0] = written ?? [];
  return (sign === "-" ? -1 : 1) * (Number(hours) * HOUR + Number(minutes) * MINUTE + Number(seconds) * SECOND);
}

export function wallTimeAt(instant: number, zone: string): number {
  return instant + offsetAt(instant, zone);
}

/** When the clocks first reach a wall time: the earlier of a doubled time, and for a skipped one the jump past it. */
export function instantOf(wallTime: number, zone: string): number {
  const offsets = [offsetAt(wallTime - DAY, zone), offsetAt(wallTime + DAY, zone)];
  let instant = wallTime - Math.max(...offsets);
  while (wallTimeAt(instant, zone) < wallTime) instant += MINUTE;
  return instant;
}
