import type { Attempt, FlowControl, RetryParameters } from "../client/types.js";
import { describeRate } from "../core/queues/flow-control.js";
import { printable, size } from "../core/text.js";
import { describeDuration, SECOND } from "../core/time.js";

type Cell = string | number | Date | undefined;

const GAP = "  ";
/** Limits the padding, so that one long tag or name widens only its own row instead of every row. */
const MAX_COLUMN_WIDTH = 60;

/** Returns the lines of a table, with numbers aligned to the right. Returns no lines at all if there are no rows. */
export function table<Row>(rows: readonly Row[], columns: Readonly<Record<string, (row: Row) => Cell>>): string[] {
  if (rows.length === 0) return [];
  const padded = Object.entries(columns).map(([heading, cellOf]) => {
    const cells = rows.map(cellOf);
    const texts = [heading, ...cells.map(cellText)];
    const width = texts.reduce((widest, text) => Math.max(widest, Math.min(text.length, MAX_COLUMN_WIDTH)), 0);
    return texts.map((text) => (typeof cells[0] === "number" ? text.padStart(width) : text.padEnd(width)));
  });
  return Array.from({ length: rows.length + 1 }, (_, line) =>
    padded
      .map((column) => column[line])
      .join(GAP)
      .trimEnd(),
  );
}

/** Returns one line for each label that has a value. */
export function fields(values: Readonly<Record<string, Cell>>): string[] {
  const given = Object.entries(values).filter(([, value]) => !isEmpty(value));
  const width = Math.max(...given.map(([label]) => label.length));
  return given.map(([label, value]) => label.padEnd(width) + GAP + cellText(value));
}

/** Returns the lines indented under a heading, so that none can be mistaken for a field. No lines need no heading. */
export function section(heading: string, lines: readonly string[]): string[] {
  return lines.length === 0 ? [] : [heading, ...lines.map((line) => `  ${line}`)];
}

export function pairsSection(heading: string, values: Readonly<Record<string, string>>): string[] {
  return section(
    heading,
    Object.entries(values).map(([name, value]) => `${name}: ${value}`),
  );
}

/** Says how long finished tasks are kept, for a `keep` or a `keep_finished`. */
export function keepText(seconds: number | undefined): string {
  return seconds ? `kept for ${describeDuration(seconds * SECOND)}` : "not kept";
}

function isEmpty(cell: Cell): boolean {
  return cell === undefined || cell === "";
}

function cellText(cell: Cell): string {
  if (isEmpty(cell)) return "-";
  return cell instanceof Date ? time(cell) : printable(String(cell));
}

export function time(date: Date): string {
  return date.toISOString().replace(/\.\d+Z$/, "Z");
}

/** Splits an attempt's outcome into its lines, of which a worker's stack trace has many. */
export function outcomeLines({ outcome }: Attempt): string[] {
  return outcome.trim().split(/\r?\n/);
}

/** Returns when an attempt ended, with the first line of its outcome. */
export function attemptText(attempt: Attempt | undefined): string | undefined {
  return attempt && `${time(attempt.ended)} ${outcomeLines(attempt)[0]}`;
}

/** Formats retry parameters with the key names that a queue file uses. */
export function retryText(retry: RetryParameters = {}): string {
  return settingsText({
    task_retry_limit: retry.taskRetryLimit,
    task_age_limit: retry.taskAgeLimitSeconds === undefined ? undefined : `${retry.taskAgeLimitSeconds}s`,
    min_backoff_seconds: retry.minBackoffSeconds,
    max_backoff_seconds: retry.maxBackoffSeconds,
    max_doublings: retry.maxDoublings,
  });
}

/** Formats flow control with the key names that a queue file uses. A limit that is not set may be `null`. */
export function flowControlText(flow: { readonly [Key in keyof FlowControl]: FlowControl[Key] | null } = {}): string {
  const rateText = (perSecond?: number | null): string | undefined => (perSecond ? describeRate(perSecond) : undefined);
  return settingsText({
    lease_rate: rateText(flow.leaseRatePerSecond),
    max_leased_tasks: flow.maxLeasedTasks ?? undefined,
    fair: flow.fair || undefined,
    max_concurrent_per_tag: flow.maxConcurrentPerTag ?? undefined,
    rate_per_tag: rateText(flow.ratePerTagPerSecond),
    max_tasks_per_tag: flow.maxTasksPerTag ?? undefined,
    storage_limit_per_tag: flow.storageLimitBytesPerTag ? size(flow.storageLimitBytesPerTag) : undefined,
    ordered: flow.ordered || undefined,
  });
}

export function settingsText(values: Readonly<Record<string, string | number | boolean | undefined>>): string {
  return Object.entries(values)
    .flatMap(([key, value]) => (value === undefined ? [] : `${key}: ${value}`))
    .join(", ");
}
