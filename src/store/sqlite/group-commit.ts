import type { Statement } from "better-sqlite3";
import { ServiceError } from "../../core/errors.js";
import { isDamage } from "./damage.js";
import type { DiskSpace } from "./disk-space.js";
import { Database } from "./driver.js";
import type { FileGuard } from "./guard.js";

interface Job {
  /** Does the work, and returns a function that resolves the caller's promise. It is called after the commit. */
  run(): Promise<() => void>;
  reject(error: unknown): void;
}

/** Runs whenever the changes of the last job or of its whole group are undone, before any other job starts. */
type OnRollback = (isWholeGroup: boolean) => void;

/** A group starts no more jobs after this long, so that a flood of work cannot block the event loop. */
const GROUP_BUDGET_MS = 25;

/**
 * Runs all the jobs that arrive in one turn of the event loop in one transaction, so that they share one sync to disk.
 * No job's promise resolves until that sync is done, even if the job only reads.
 */
export class GroupCommit {
  readonly #db: Database;
  readonly #sql: Record<"begin" | "commit" | "rollback" | "save" | "keep" | "undo", Statement>;
  readonly #guard: FileGuard | undefined;
  readonly #disk: DiskSpace | undefined;
  readonly #onRollback: OnRollback;
  #waiting: Job[] = [];
  #draining: Promise<void> | undefined;

  constructor(db: Database, guard: FileGuard | undefined, disk: DiskSpace | undefined, onRollback: OnRollback) {
    this.#db = db;
    this.#guard = guard;
    this.#disk = disk;
    this.#onRollback = onRollback;
    this.#sql = {
      begin: db.prepare("BEGIN IMMEDIATE"),
      commit: db.prepare("COMMIT"),
      rollback: db.prepare("ROLLBACK"),
      save: db.prepare("SAVEPOINT job"),
      keep: db.prepare("RELEASE job"),
      undo: db.prepare("ROLLBACK TO job"),
    };
  }

  run<T>(work: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const run = async (): Promise<() => void> => {
        const result = await work();
        return () => resolve(result);
      };
      this.#waiting.push({ run, reject });
      this.#draining ??= this.#drain();
    });
  }

  async idle(): Promise<void> {
    while (this.#draining !== undefined) await this.#draining;
  }

  async #drain(): Promise<void> {
    while (this.#waiting.length > 0) {
      await new Promise(setImmediate);
      const jobs = this.#waiting;
      this.#waiting = [];
      const taken = await this.#commitGroup(jobs);
      this.#waiting = jobs.slice(taken).concat(this.#waiting);
    }
    this.#draining = undefined;
  }

  /** Runs as many of `jobs` as the time budget allows in one transaction, settles them, and returns their number. */
  async #commitGroup(jobs: readonly Job[]): Promise<number> {
    const deadline = performance.now() + GROUP_BUDGET_MS;
    const settlers: (() => void)[] = [];
    let taken = 0;
    let committing = false;
    try {
      this.#guard?.beforeGroup(this.#disk?.takeCheckpoint());
      this.#sql.begin.run();
      for (const job of jobs) {
        taken++;
        settlers.push(await this.#runIsolated(job, taken === 1));
        if (performance.now() > deadline) break;
      }
      committing = true;
      this.#sql.commit.run();
      this.#guard?.afterCommit();
    } catch (error) {
      this.#onRollback(true);
      if (this.#db.inTransaction) this.#sql.rollback.run();
      this.#guard?.noteError(error);
      const group = jobs.slice(0, taken || jobs.length);
      await this.#recover(group, storeError(error, committing));
      return group.length;
    }
    for (const settle of settlers) settle();
    return taken;
  }

  /**
   * Runs one job, and returns a function that settles its promise. If the job fails, only its own changes are rolled
   * back, unless SQLite has already rolled back the whole transaction, or has found the store damaged.
   *
   * Each job but the first runs in a savepoint. A savepoint costs a copy of every page that is written, and the first
   * job needs none, because there is no earlier work to keep.
   */
  async #runIsolated(job: Job, isFirst: boolean): Promise<() => void> {
    const { begin, rollback, save, keep, undo } = this.#sql;
    if (!isFirst) save.run();
    try {
      const settle = await job.run();
      if (!isFirst) keep.run();
      return settle;
    } catch (error) {
      if (!this.#db.inTransaction || isDamage(error)) throw error;
      this.#onRollback(false);
      for (const statement of isFirst ? [rollback, begin] : [undo, keep]) statement.run();
      this.#guard?.noteError(error);
      return () => job.reject(storeError(error, false));
    }
  }

  /**
   * Rejects the jobs of a group that failed. If the disk is full, each job is first retried in its own transaction, so
   * that a job that needs little space does not fail because another job needs a lot.
   */
  async #recover(group: readonly Job[], error: unknown): Promise<void> {
    const mayFitAlone = group.length > 1 && error instanceof ServiceError && error.reason === "DISK_FULL";
    for (const job of group) {
      if (mayFitAlone) await this.#commitGroup([job]);
      else job.reject(error);
    }
  }
}

function storeError(error: unknown, committing: boolean): unknown {
  if (!(error instanceof Database.SqliteError)) return error;
  const options = { cause: error };
  if (error.code === "SQLITE_FULL") return new ServiceError("DISK_FULL", "the store's disk has no room left", options);
  if (committing)
    return new ServiceError("OUTCOME_UNKNOWN", `the store failed while committing: ${error.message}`, options);
  if (isDamage(error) || /^SQLITE_(IOERR|NOMEM|BUSY|READONLY)/.test(error.code)) {
    return new ServiceError("TRANSIENT_ERROR", `the store failed: ${error.message}`, options);
  }
  return error;
}
