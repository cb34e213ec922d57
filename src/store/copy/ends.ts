import { SetupError } from "../../core/errors.js";
import { MIB } from "../../core/limits.js";
import { type Row, TABLES, type Table } from "./tables.js";

/** The limits of one batch of rows. A batch ends with the row that reaches either limit. */
export const BATCH = { rows: 2000, bytes: 4 * MIB } as const;

export interface Measure {
  readonly rows: number;
  /** The total size of the text and payload columns. */
  readonly bytes: number;
}

/** One end of a copy: the source or the target. No server and no other copy can use the store until it is closed. */
export interface End {
  /** The store's name for use in messages. It contains no password. */
  readonly shown: string;
  measure(table: Table): Promise<Measure>;
  close(): Promise<void>;
}

export interface Source extends End {
  /** Yields the table's rows in batches, in the order of the table's key. */
  batches(table: Table): AsyncIterable<Row[]>;
  /**
   * Returns the highest queue id that was ever assigned. The target must not reuse an id, because the tombstones of
   * task names can outlast their queue.
   */
  lastQueueId(): Promise<number>;
}

/**
 * The store that a copy writes to. Opening it marks it as an unfinished copy. One transaction then inserts all the rows
 * and removes the mark.
 */
export interface Target extends End {
  load(table: Table, rows: readonly Row[]): Promise<void>;
  commit(lastQueueId: number): Promise<void>;
}

export function missingSource(shown: string): SetupError {
  return new SetupError(`there is no store to copy at ${shown}`);
}

export async function checkEmpty(shown: string, hasRows: (table: Table) => Promise<boolean>): Promise<void> {
  for (const table of TABLES) {
    if (!table.isPreset && (await hasRows(table))) {
      throw new SetupError(`the store ${shown} already holds data: copy to a new one`);
    }
  }
}

/** Groups rows, or whatever stands for them, into batches within the limits of `BATCH`. */
export function* inBatches<Item>(items: Iterable<Item>, sizeOf: (item: Item) => number): Iterable<Item[]> {
  let batch: Item[] = [];
  let bytes = 0;
  for (const item of items) {
    bytes += sizeOf(item);
    if (batch.push(item) < BATCH.rows && bytes < BATCH.bytes) continue;
    yield batch;
    batch = [];
    bytes = 0;
  }
  if (batch.length > 0) yield batch;
}
