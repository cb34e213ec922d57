import { statfsSync, statSync } from "node:fs";
import type { Statement } from "better-sqlite3";
import { MIB } from "../../core/limits.js";
import { Database } from "./driver.js";

/**
 * Even a delete has to write to the disk, so this much space is kept free even if the configured reserve is smaller.
 */
const MIN_RESERVE_BYTES = 2 * MIB;

/**
 * Enough space for the write-ahead log to grow until its next checkpoint, and for that checkpoint to copy the log into
 * the database file.
 */
const AMPLE_BYTES = 32 * MIB;

/**
 * Measuring the free space costs as much as storing several tasks, so a measurement that shows ample space is reused
 * for this long.
 */
const FRESH_FOR_MS = 20;

export function freeBytesAt(path: string): number {
  const { bavail, bsize } = statfsSync(path);
  return bavail * bsize;
}

/** Keeps a store from filling its disk so far that tasks could no longer be deleted. */
export class DiskSpace {
  readonly #db: Database;
  readonly #reserveBytes: number;
  readonly #pageBytes: number;
  readonly #pages: Statement<[], number>;
  #freeBytes = 0;
  #measuredAt = -Infinity;
  #shrinkRequested = false;

  constructor(db: Database, reserveBytes: number) {
    this.#db = db;
    this.#reserveBytes = Math.max(reserveBytes, MIN_RESERVE_BYTES);
    this.#pageBytes = db.pragma("page_size", { simple: true }) as number;
    this.#pages = db.prepare<[], number>("PRAGMA page_count").pluck();
  }

  /**
   * Returns a message if tasks of this total size do not fit on the disk, or `undefined` if they fit. Their size counts
   * twice, because they are written first to the write-ahead log and then to the database file.
   */
  shortage(taskBytes: number): string | undefined {
    const neededBytes = this.#reserveBytes + 2 * taskBytes;
    const freeBytes = Math.max(0, this.#free(neededBytes));
    if (freeBytes >= neededBytes) return undefined;
    return `the store's disk has ${freeBytes} bytes free, too few to store this and leave the reserve of ${this.#reserveBytes}`;
  }

  /**
   * Asks the next `checkpointIfNeeded` to release the space that the files no longer need. The database file and the
   * write-ahead log shrink only at a checkpoint.
   */
  requestShrink(): void {
    this.#shrinkRequested = true;
  }

  /**
   * Runs a checkpoint if the disk is nearly full or a shrink was requested. Call it between transactions. After a
   * checkpoint, SQLite writes the log from its start again, so the log reuses its space instead of growing.
   */
  checkpointIfNeeded(): void {
    const freeBytes = this.#free(0);
    if (freeBytes < 0 || (freeBytes >= AMPLE_BYTES && !this.#shrinkRequested)) return;
    // The log is truncated only if that frees enough space for enqueues to be accepted again. Otherwise the log keeps
    // its space, because another program might take whatever is released.
    const truncates = this.#shrinkRequested && freeBytes + sizeOf(`${this.#db.name}-wal`) >= this.#reserveBytes;
    this.#shrinkRequested = false;
    this.#measuredAt = -Infinity;
    try {
      this.#db.pragma(`wal_checkpoint(${truncates ? "TRUNCATE" : "PASSIVE"})`);
    } catch (error) {
      // A failed checkpoint loses nothing, because the data stays in the log. SQLite's automatic checkpoints fail in
      // the same way.
      if (!(error instanceof Database.SqliteError)) throw error;
    }
  }

  /**
   * Returns the bytes that will be free once the log's new pages have been copied into the database file. The result is
   * negative if those pages do not fit.
   */
  #free(neededBytes: number): number {
    if (this.#db.memory) return Infinity;
    if (this.#freeBytes < neededBytes + AMPLE_BYTES || performance.now() - this.#measuredAt > FRESH_FOR_MS) {
      const fileBytes = sizeOf(this.#db.name);
      // A file that was moved or deleted while open can still be used, but no longer measured.
      if (fileBytes === 0) return Infinity;
      this.#freeBytes =
        freeBytesAt(this.#db.name) - Math.max(0, (this.#pages.get() as number) * this.#pageBytes - fileBytes);
      this.#measuredAt = performance.now();
    }
    return this.#freeBytes;
  }
}

function sizeOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.size ?? 0;
}
