import { randomUUID } from "node:crypto";
import { rmSync } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import type Database from "better-sqlite3";
import { messageOf, ServiceError, serverStopping } from "../../core/errors.js";
import { KIB } from "../../core/limits.js";
import type { BackupPiece } from "../store.js";
import { findDamageInCopy, isDamage } from "./damage.js";
import { freeSpaceMeter } from "./disk-space.js";
import type { FileGuard } from "./guard.js";

const PAGES_PER_STEP = 256;
const PIECE_BYTES = 256 * KIB;

/** Copies a store that is in use to a scratch file, checks the copy, and streams it as fast as the caller reads it. */
export class Backups {
  readonly #db: Database.Database;
  readonly #guard: FileGuard | undefined;
  readonly #reserveBytes: number;
  readonly #scratchPath: string;
  #busy = false;
  #stopped = false;
  #copying: Promise<unknown> | undefined;

  constructor(db: Database.Database, guard: FileGuard | undefined, reserveBytes: number) {
    this.#db = db;
    this.#guard = guard;
    this.#reserveBytes = reserveBytes;
    this.#scratchPath = `${db.memory ? join(tmpdir(), `leasehold-${randomUUID()}`) : db.name}-backup-in-progress`;
    // A server that was killed during a backup may have left a scratch file behind.
    this.#removeScratch();
  }

  async *read(signal: AbortSignal): AsyncGenerator<BackupPiece> {
    if (this.#stopped) throw serverStopping();
    if (this.#busy) throw new ServiceError("OVERLOADED", "another backup is under way");
    this.#busy = true;
    let file: FileHandle | undefined;
    try {
      const copying = this.#makeCopy(signal);
      this.#copying = copying.catch(() => {});
      file = await copying;
      const { size: totalBytes } = await file.stat();
      for await (const data of file.createReadStream({ start: 0, highWaterMark: PIECE_BYTES })) {
        yield { data, totalBytes };
      }
    } finally {
      this.#busy = false;
      await file?.close();
    }
  }

  /** Stops any copying in progress, and resolves once no backup needs the database. */
  async stop(): Promise<void> {
    this.#stopped = true;
    await this.#copying;
  }

  /**
   * Returns an open handle to a new copy. The scratch file is already unlinked by then, so its space is freed however
   * the process ends.
   */
  async #makeCopy(signal: AbortSignal): Promise<FileHandle> {
    let file: FileHandle | undefined;
    try {
      this.#guard?.checkReadable();
      file = await open(this.#scratchPath, "wx+", 0o600);
      await this.#copyInto(file, signal);
      const finding = await findDamageInCopy(this.#scratchPath);
      if (finding !== undefined) this.#guard?.noteDamage(finding);
      this.#guard?.checkReadable();
      if (finding !== undefined) throw new Error(`the copy is damaged (${finding})`);
      return file;
    } catch (error) {
      await file?.close();
      if (error instanceof ServiceError) throw error;
      if (isDamage(error)) this.#guard?.noteError(error);
      const isFull = ["ENOSPC", "SQLITE_FULL"].includes((error as NodeJS.ErrnoException).code ?? "");
      throw new ServiceError(isFull ? "DISK_FULL" : "TRANSIENT_ERROR", `the backup failed: ${messageOf(error)}`);
    } finally {
      this.#removeScratch();
    }
  }

  /**
   * Copies the database in steps. Each step runs in its own turn of the event loop. A transaction awaits nothing but
   * the store, so it ends within one turn, and a step always falls between transactions. When a transaction changes a
   * page that is already copied, SQLite updates the copy too.
   */
  async #copyInto(file: FileHandle, signal: AbortSignal): Promise<void> {
    const pageBytes = this.#db.pragma("page_size", { simple: true }) as number;
    const flush = backgroundFlush(file);
    const freeBytes = freeSpaceMeter(dirname(this.#scratchPath));
    let pagesPerStep = PAGES_PER_STEP;
    let copiedBefore = -1;
    const { totalPages } = await this.#db.backup(this.#scratchPath, {
      progress: ({ totalPages, remainingPages }) => {
        if (this.#stopped) throw serverStopping();
        signal.throwIfAborted();
        this.#checkRoom(remainingPages * pageBytes, freeBytes());
        flush();
        // SQLite restarts the copy from the first page after a rollback, and after any write to an in-memory store. The
        // step is doubled at each restart, so that the copy is sure to finish.
        const copied = totalPages - remainingPages;
        if (copied <= copiedBefore) pagesPerStep *= 2;
        copiedBefore = copied;
        return pagesPerStep;
      },
    });
    // If the first step meets an open transaction, better-sqlite3 reports a finished copy of zero pages.
    if (totalPages === 0) throw new Error("the store was busy");
  }

  #checkRoom(neededBytes: number, freeBytes: number): void {
    if (freeBytes - neededBytes >= this.#reserveBytes) return;
    const need = `${neededBytes} bytes on top of the reserve of ${this.#reserveBytes}`;
    throw new ServiceError("DISK_FULL", `the backup needs ${need}, and the server's disk has ${freeBytes} free`);
  }

  #removeScratch(): void {
    for (const suffix of ["", "-journal", "-wal"]) rmSync(this.#scratchPath + suffix, { force: true });
  }
}

/**
 * Returns a function that starts to sync the file in the background. SQLite syncs the copy in its last step, which
 * blocks the event loop. Syncing beforehand leaves little for that step to write.
 */
function backgroundFlush(file: FileHandle): () => void {
  let flushing = false;
  const done = (): void => {
    flushing = false;
  };
  return () => {
    if (flushing) return;
    flushing = true;
    file.datasync().then(done, done);
  };
}
