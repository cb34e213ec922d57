import type { Backoff } from "../core/push/origin-backoff.js";
import type { Generation } from "../core/queues/queue.js";
import { columnList, type RowOf } from "./columns.js";

/** The origins that push queues back off from. Only a transaction that has locked a queue for dispatch may write its own. */
export interface BackoffTable {
  /** Returns those of the records that exist, in any order. */
  get(queue: Generation, origins: readonly string[]): Promise<Backoff[]>;
  /** Returns the first records in the order of their `visitAt`. */
  first(queue: Generation, limit: number): Promise<Backoff[]>;
  /** Returns the record with the lowest pace, of those whose backoff is not over. */
  slowest(queue: Generation): Promise<Backoff | undefined>;
  put(queue: Generation, backoffs: readonly Backoff[]): Promise<void>;
  delete(queue: Generation, origins: readonly string[]): Promise<void>;
}

// The rest of this file defines how a record is laid out in a row, which is the same in every database. The column
// `record` holds all of it, and the others repeat what a query needs.

export const BACKOFF = [
  ["origin", "text"],
  ["visit_at", "bigint"],
  ["pace", "float8", "null"],
  ["record", "text"],
] as const;
export const BACKOFF_COLUMNS = columnList(BACKOFF);

export function backoffOf([record]: readonly [string]): Backoff {
  return JSON.parse(record) as Backoff;
}

export function backoffRowOf(backoff: Backoff): RowOf<typeof BACKOFF> {
  return [backoff.origin, backoff.visitAt, backoff.phase === "over" ? null : backoff.pace, JSON.stringify(backoff)];
}

/** The clause that makes an insert into `origin_backoffs` replace the record that is there. It works in both databases. */
export const REPLACE_BACKOFF = `ON CONFLICT (queue_id, origin) DO UPDATE
  SET visit_at = excluded.visit_at, pace = excluded.pace, record = excluded.record`;
