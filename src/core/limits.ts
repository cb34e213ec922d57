import { DAY, HOUR, MINUTE, SECOND } from "./time.js";

export const KIB = 1024;
export const MIB = 1024 * KIB;

/** The fixed limits of the API. */
export const LIMITS = {
  taskNameLength: 500,
  queueNameLength: 100,
  namespaceLength: 100,
  tagBytes: 500,
  dedupKeyBytes: 500,
  requestIdBytes: 64,
  /** How long a request id is remembered, at least. */
  requestIdMs: 10 * MINUTE,
  urlLength: 2083,
  emailLength: 254,
  headerBytes: 16 * KIB,
  payloadBytes: MIB,
  resultBytes: MIB,
  progressBytes: 4 * KIB,
  metadataEntries: 32,
  metadataBytes: 8 * KIB,
  workflowTasks: 1_000_000,
  /** The most entries that the `after` lists of one call may have together. */
  afterEntries: 10_000,
  schedules: 1_000_000,
  scheduleTaskBytes: 16 * KIB,
  /** The size of the tasks of all schedules together. */
  scheduleBytes: 256 * MIB,
  keepMs: 365 * DAY,
  batchItems: 1000,
  requestBytes: 32 * MIB,
  /** This is the largest message that gRPC clients accept by default. */
  responseBytes: 4 * MIB,
  configFileBytes: MIB,
  leaseMs: 7 * DAY,
  waitMs: 60 * SECOND,
  dispatchDeadlineMs: 24 * HOUR,
  backoffMs: 365 * DAY,
  ageLimitMs: 100 * 365 * DAY,
  /** The most fields that one request may have, counting each list item and map entry. */
  requestFields: 250_000,
  waitingLeases: 10_000,
  taskWaits: 20_000,
  /** A request up to this size is cheap to hold and to decode, whatever is in it. */
  smallRequestBytes: 64 * KIB,
} as const;

export const DEFAULT_DISPATCH_DEADLINE_MS = 10 * MINUTE;
export const DEFAULT_STORAGE_LIMIT_BYTES = 100 * MIB;

/** The limits that an operator can set. */
export interface Policy {
  /** How far ahead an ETA may lie. */
  readonly etaHorizonMs: number;
  /** How long a task name that a caller chose cannot be used again after its task ends. */
  readonly taskTombstoneMs: number;
  /** How long the name of a deleted queue cannot be used again. */
  readonly queueTombstoneMs: number;
  readonly failedRetentionMs: number;
  /** The limit on the total size of all failed tasks. */
  readonly failedStorageLimitBytes: number;
  /** The limit on the total size of the completed and cancelled tasks that are kept. */
  readonly finishedStorageLimitBytes: number;
  /** The free space that enqueues leave on a SQLite store's disk. */
  readonly diskReserveBytes: number;
  /** How long running push requests get to finish when the server stops. */
  readonly shutdownGraceMs: number;
}

export const DEFAULT_POLICY: Policy = {
  etaHorizonMs: 30 * DAY,
  taskTombstoneMs: 9 * DAY,
  queueTombstoneMs: 7 * DAY,
  failedRetentionMs: 7 * DAY,
  failedStorageLimitBytes: 100 * MIB,
  finishedStorageLimitBytes: 1024 * MIB,
  diskReserveBytes: 64 * MIB,
  shutdownGraceMs: 5 * SECOND,
};

/** Returns the first items whose sizes add up to at most `limit`. The first item is included whatever its size. */
export function firstWithin<Item>(items: readonly Item[], limit: number, sizeOf: (item: Item) => number): Item[] {
  let total = 0;
  return items.filter((item, index) => {
    total += sizeOf(item);
    return index === 0 || total <= limit;
  });
}
