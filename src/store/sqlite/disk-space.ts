import { spawnSync } from "node:child_process";
import { statfsSync } from "node:fs";
import type { Statement } from "better-sqlite3";
import { KIB, MIB } from "../../core/limits.js";
import type { Database } from "./driver.js";
import { realPathOf, sizeOf } from "./files.js";
import type { CheckpointMode } from "./guard.js";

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

/**
 * Returns a function that measures the free bytes of the disk that holds `path`.
 *
 * Linux counts free space in fragments, but Node reports only the size that is best for a transfer. On a folder that
 * Docker Desktop shares, that is 256 times as much. So if it is above the usual size, `stat` is asked for the right one.
 */
export function freeSpaceMeter(path: string): () => number {
  let unit = statfsSync(path).bsize;
  if (process.platform === "linux" && unit > 4 * KIB) {
    unit = Number(spawnSync("stat", ["-f", "-c", "%S", path], { encoding: "utf8" }).stdout) || unit;
  }
  return () => statfsSync(path).bavail * unit;
}

/** Keeps a store from filling its disk so far that tasks could no longer be deleted. */
export class DiskSpace {
  readonly #db: Database;
  readonly #reserveBytes: number;
  readonly #pageBytes: number;
  readonly #pages: Statement<[], number>;
  readonly #measureFreeBytes: () => number;
  #freeBytes = 0;
  #measuredAt = -Infinity;
  #shrinkRequested = false;

  constructor(db: Database, reserveBytes: number) {
    this.#db = db;
    this.#reserveBytes = Math.max(reserveBytes, MIN_RESERVE_BYTES);
    this.#pageBytes = db.pragma("page_size", { simple: true }) as number;
    this.#pages = db.prepare<[], number>("PRAGMA page_count").pluck();
    this.#measureFreeBytes = freeSpaceMeter(db.name);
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
   * Asks the next checkpoint to release the space that the files no longer need. The database file and the
   * write-ahead log shrink only at a checkpoint.
   */
  requestShrink(): void {
    this.#shrinkRequested = true;
  }

  /**
   * Returns the checkpoint that the caller must run, if the disk is nearly full or a shrink was requested. After a
   * checkpoint, SQLite writes the log from its start again, so the log reuses its space instead of growing.
   */
  takeCheckpoint(): CheckpointMode | undefined {
    const freeBytes = this.#free(0);
    if (freeBytes < 0 || (freeBytes >= AMPLE_BYTES && !this.#shrinkRequested)) return undefined;
    // The log is truncated only if that frees enough space for enqueues to be accepted again. Otherwise the log keeps
    // its space, because another program might take whatever is released.
    const truncates =
      this.#shrinkRequested && freeBytes + sizeOf(`${realPathOf(this.#db.name)}-wal`) >= this.#reserveBytes;
    this.#shrinkRequested = false;
    this.#measuredAt = -Infinity;
    return truncates ? "TRUNCATE" : "PASSIVE";
  }

  /**
   * Returns the bytes that will be free once the log's new pages have been copied into the database file. The result is
   * negative if those pages do not fit.
   */
  #free(neededBytes: number): number {
    if (this.#freeBytes < neededBytes + AMPLE_BYTES || performance.now() - this.#measuredAt > FRESH_FOR_MS) {
      try {
        const loggedBytes = (this.#pages.get() as number) * this.#pageBytes - sizeOf(this.#db.name);
        this.#freeBytes = this.#measureFreeBytes() - Math.max(0, loggedBytes);
      } catch {
        // The file is out of reach, which the guard reports before anything is acknowledged.
        return Infinity;
      }
      this.#measuredAt = performance.now();
    }
    return this.#freeBytes;
  }
}
