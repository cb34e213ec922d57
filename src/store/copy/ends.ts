import { SetupError } from "../../core/errors.js";
import { MIB } from "../../core/limits.js";
import { type Row, TABLES, type Table } from "./tables.js";

/** A batch ends with the row that reaches either bound. */
export const BATCH = { rows: 2000, bytes: 4 * MIB } as const;

export interface Measure {
  readonly rows: number;
  /** In texts and payloads. */
  readonly bytes: number;
}

/** A store that is held for a copy: no server and no other copy can use it until it is closed. */
export interface End {
  /** For messages: it holds no password. */
  readonly shown: string;
  measure(table: Table): Promise<Measure>;
  close(): Promise<void>;
}

export interface Source extends End {
  /** In key order. */
  batches(table: Table): AsyncIterable<Row[]>;
  /** The highest that was ever given out. Tombstones can outlast their queue, so no id may be used twice. */
  lastQueueId(): Promise<number>;
}

/** Is marked as an unfinished copy when it is opened. The rows arrive, and the mark goes, in one transaction. */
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
