import { statfsSync, statSync } from "node:fs";
import Database from "better-sqlite3";
import { MIB } from "../../core/limits.js";

/** Even a delete has to write, so this much is left whatever the reserve. */
const LEAST_RESERVE_BYTES = 2 * MIB;

/** Room for the write-ahead log to grow to its next checkpoint, and for that to copy it. */
const AMPLE_BYTES = 32 * MIB;

/** Asking costs as much as storing several tasks, so an answer that leaves ample room is trusted for a moment. */
const FRESH_FOR_MS = 20;

export function freeBytesAt(path: string): number {
  const { bavail, bsize } = statfsSync(path);
  return bavail * bsize;
}

/** Keeps a store from filling its disk so far that tasks could no longer be deleted. */
export class DiskSpace {
  readonly #db: Database.Database;
  readonly #reserveBytes: number;
  readonly #pageBytes: number;
  readonly #pages: Database.Statement<[], number>;
  #freeBytes = 0;
  #askedAt = -Infinity;
  #owesSpace = false;

  constructor(db: Database.Database, reserveBytes: number) {
    this.#db = db;
    this.#reserveBytes = Math.max(reserveBytes, LEAST_RESERVE_BYTES);
    this.#pageBytes = db.pragma("page_size", { simple: true }) as number;
    this.#pages = db.prepare<[], number>("PRAGMA page_count").pluck();
  }

  /** Why tasks of this size do not fit, if that is so. They are written twice: to the log, then to the file. */
  shortage(taskBytes: number): string | undefined {
    const neededBytes = this.#reserveBytes + 2 * taskBytes;
    const freeBytes = Math.max(0, this.#free(neededBytes));
    if (freeBytes >= neededBytes) return undefined;
    return `the store's disk has ${freeBytes} bytes free, too few to store this and leave the reserve of ${this.#reserveBytes}`;
  }

  /** Has the next `tend` give back what the files no longer need. They shrink only at a checkpoint. */
  giveBack(): void {
    this.#owesSpace = true;
  }

  /** Called between transactions. After a checkpoint the log is written from its start again, in room that it has. */
  tend(): void {
    const freeBytes = this.#free(0);
    if (freeBytes < 0 || (freeBytes >= AMPLE_BYTES && !this.#owesSpace)) return;
    // Where that would not bring enqueues back, the log keeps its room, which another program might take.
    const truncates = this.#owesSpace && freeBytes + sizeOf(`${this.#db.name}-wal`) >= this.#reserveBytes;
    this.#owesSpace = false;
    this.#askedAt = -Infinity;
    try {
      this.#db.pragma(`wal_checkpoint(${truncates ? "TRUNCATE" : "PASSIVE"})`);
    } catch (error) {
      // As with SQLite's own checkpoints, one that fails leaves everything in the log.
      if (!(error instanceof Database.SqliteError)) throw error;
    }
  }

  /** What will be free once the file has taken in the log's new pages. Negative if they do not fit. */
  #free(neededBytes: number): number {
    if (this.#db.memory) return Infinity;
    if (this.#freeBytes < neededBytes + AMPLE_BYTES || performance.now() - this.#askedAt > FRESH_FOR_MS) {
      const fileBytes = sizeOf(this.#db.name);
      // A file that was moved or deleted while open can still be used, but no longer measured.
      if (fileBytes === 0) return Infinity;
      this.#freeBytes =
        freeBytesAt(this.#db.name) - Math.max(0, (this.#pages.get() as number) * this.#pageBytes - fileBytes);
      this.#askedAt = performance.now();
    }
    return this.#freeBytes;
  }
}

function sizeOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.size ?? 0;
}
