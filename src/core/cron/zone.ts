import { memoized } from "../memoized.js";
import { DAY, HOUR, MINUTE, SECOND } from "../time.js";

// A "wall time" is the local time that a zone's clocks show. It is represented as the instant at which a clock in UTC
// shows the same date and time.

/**
 * Formats are cached because they are slow to create. The keys are valid zone names in lower case, so the cache holds a
 * few hundred at most.
 */
const formats = new Map<string, Intl.DateTimeFormat>();

function formatOf(zone: string): Intl.DateTimeFormat {
  const key = zone.toLowerCase();
  const format = formats.get(key) ?? new Intl.DateTimeFormat("en-US", { timeZone: zone, timeZoneName: "longOffset" });
  formats.set(key, format);
  return format;
}

/** Returns the zone that a name or an alias stands for, or `undefined` if there is none. */
export function resolveZone(name: string): string | undefined {
  // An offset such as "+01:00" is refused: only some Node.js versions accept it, and a stored job must run on all.
  return /^[a-z][\w/+-]{0,63}$/i.test(name) ? zoneNamed(name) : undefined;
}

const zoneNamed = memoized(2000, (name: string): string | undefined => {
  try {
    return formatOf(name).resolvedOptions().timeZone;
  } catch {
    return undefined;
  }
});

function lookUpOffset(instant: number, zone: string): number {
  const written = /GMT([+-])(\d+):(\d+)(?::(\d+))?/.exec(formatOf(zone).format(instant));
  const [, sign, hours = 0, minutes = 0, seconds = 0] = written ?? [];
  return (sign === "-" ? -1 : 1) * (Number(hours) * HOUR + Number(minutes) * MINUTE + Number(seconds) * SECOND);
}

/**
 * Returns a zone's offsets at the start and the end of a day of UTC, and the instant at which one gives way to the other.
 * A look-up takes microseconds, and schedules that fall due together ask about the same days, so these are remembered.
 */
const offsetsOn = memoized(50_000, (zone: string, day: number) => {
  const [start, end] = [day * DAY, (day + 1) * DAY];
  const [before, after] = [lookUpOffset(start, zone), lookUpOffset(end, zone)];
  return { before, after, changesAt: before === after ? end : changeBetween(start, end, zone, lookUpOffset) };
});

/** Finds by bisection the instant at which the clocks change, given that they do so once between two others. */
function changeBetween(start: number, end: number, zone: string, offsetOf: typeof lookUpOffset): number {
  if (end - start <= 1) return end;
  const middle = Math.floor((start + end) / 2);
  return offsetOf(middle, zone) === offsetOf(start, zone)
    ? changeBetween(middle, end, zone, offsetOf)
    : changeBetween(start, middle, zone, offsetOf);
}

function offsetAt(instant: number, zone: string): number {
  const { before, changesAt, after } = offsetsOn(zone, Math.floor(instant / DAY));
  return instant < changesAt ? before : after;
}

function wallTimeAt(instant: number, zone: string): number {
  return instant + offsetAt(instant, zone);
}

/**
 * Formats an instant as a zone's clocks show it, as in `Mon 2030-01-07 09:00`. The zone may be one that only the server
 * knows, and then the time is given in UTC, which is said.
 */
export function localTime(instant: number, zone: string): string {
  if (resolveZone(zone) === undefined) return `${localTime(instant, "UTC")} UTC`;
  const date = new Date(wallTimeAt(instant, zone));
  return `${date.toUTCString().slice(0, 3)} ${date
    .toISOString()
    .replace("T", " ")
    .replace(/(:00)?\.\d+Z$/, "")}`;
}

/**
 * Returns the instant at which a zone's clocks first reach a wall time. If the time occurs twice, this is the earlier
 * one. If the clocks skip the time, this is the instant at which they jump past it.
 */
export function instantOf(wallTime: number, zone: string): number {
  const offsets = [offsetAt(wallTime - DAY, zone), offsetAt(wallTime + DAY, zone)];
  const [earliest, latest] = [wallTime - Math.max(...offsets), wallTime - Math.min(...offsets)];
  if (earliest === latest || wallTimeAt(earliest, zone) === wallTime) return earliest;
  return wallTimeAt(latest, zone) === wallTime ? latest : changeBetween(earliest, latest, zone, offsetAt);
}

/** Returns the latest wall time that a zone's clocks have shown. It stands still while they repeat an hour. */
export function wallTimeReachedBy(instant: number, zone: string): number {
  const wallTime = wallTimeAt(instant, zone);
  const first = instantOf(wallTime, zone);
  return first < instant ? wallTimeAt(changeBetween(first, instant, zone, offsetAt) - 1, zone) : wallTime;
}
