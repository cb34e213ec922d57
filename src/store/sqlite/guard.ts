import { randomInt } from "node:crypto";
import {
  closeSync,
  constants,
  copyFileSync,
  fstatSync,
  ftruncateSync,
  openSync,
  renameSync,
  type Stats,
  statSync,
} from "node:fs";
import type { Statement } from "better-sqlite3";
import { messageOf, ServiceError } from "../../core/errors.js";
import type { Clock } from "../../core/runtime/clock.js";
import { SECOND } from "../../core/time.js";
import { damageMessage, findDamage, isDamage } from "./damage.js";
import { setStamp } from "./database.js";
import { Database } from "./driver.js";
import { APPLICATION_ID, hasFrames, isFrameWritten, readHeader, realPathOf, withFile } from "./files.js";

/**
 * Checkpoints are rarer than SQLite's default, because a page that is rewritten many times between two checkpoints is
 * copied to the file only once.
 */
const FRAMES_PER_CHECKPOINT = 4000;

/**
 * How often the log is looked for under its name, which is too slow to do for every commit. A log that was deleted or
 * replaced meanwhile is still open, and its commits are then copied to the database file.
 */
const LOG_SEARCH_MS = 10;

export type CheckpointMode = "PASSIVE" | "TRUNCATE";

/** A file is "moved" if its name leads elsewhere or nowhere, and "overwritten" if another program has written to it. */
type FaultKind = "moved" | "overwritten" | "damaged";

/**
 * Knows whether a store's files can still be trusted. SQLite goes on writing to files that were deleted or replaced, so
 * after each commit, before any caller is answered, the guard checks that the commit is in files that it can keep.
 * The price is two system calls for a group of transactions.
 *
 * A fault ends all use of the store until the server is restarted. An I/O error is only an outage, because a commit that
 * succeeds after it is safe. That outage ends when a checkpoint succeeds.
 *
 * The guard also runs the checkpoints. They are SQLite's only writes to the database file, so any other change to that
 * file is another program's.
 */
export class FileGuard {
  readonly #db: Database;
  readonly #clock: Clock;
  readonly #onOutage: (cause: string | undefined) => void;
  readonly #path: string;
  readonly #logPath: string;
  /** This stays open as long as the database, because closing it would release SQLite's lock. */
  readonly #file: number;
  readonly #pageBytes: number;
  readonly #logFrames: Statement<[], [busy: number, frames: number]>;
  readonly #log: number;
  readonly #logFlags: number;
  /** The database file as the last checkpoint left it. */
  #known: { stats: Stats; stamp: number };
  /** The frames in the log when it was last searched for. It may have more by now. */
  #frames = 0;
  #searchedAt = -Infinity;
  #hasNewStamp = false;
  /** True if a checkpoint could not start the log with a copy of the header. A restart would refuse that log. */
  #lacksHeader = false;
  #ioErrorAt: number | undefined;
  #fault: { readonly kind: FaultKind; readonly cause: string } | undefined;

  constructor(db: Database, clock: Clock, onOutage: (cause: string | undefined) => void) {
    this.#db = db;
    this.#clock = clock;
    this.#onOutage = onOutage;
    this.#path = db.name;
    this.#logPath = `${realPathOf(this.#path)}-wal`;
    this.#file = openSync(this.#path, "r");
    this.#pageBytes = db.pragma("page_size", { simple: true }) as number;
    this.#logFrames = db.prepare<[], [number, number]>("PRAGMA wal_checkpoint(NOOP)").raw();
    // A changed time of access would make the next sync slower. Only a file's owner may ask to leave it as it is.
    this.#logFlags = statSync(this.#logPath).uid === process.geteuid?.() ? (constants.O_NOATIME ?? 0) : 0;
    this.#log = openSync(this.#logPath, constants.O_RDWR | this.#logFlags);
    this.#known = this.#measure();
    db.pragma("wal_autocheckpoint = 0");
    // From here on, no copy that was made of the stopped store fits the log.
    this.#checkpoint("PASSIVE");
  }

  /** Throws if the store has a fault, and otherwise runs a checkpoint if one is due or `wanted`. */
  beforeGroup(wanted: CheckpointMode | undefined): void {
    const isRetryDue = this.#ioErrorAt !== undefined && Math.abs(this.#clock.now() - this.#ioErrorAt) >= SECOND;
    if (wanted !== undefined) this.#countFrames();
    // The first frame is only the copy of the header.
    const isDue = this.#frames >= (wanted === "PASSIVE" ? 2 : FRAMES_PER_CHECKPOINT);
    if (this.#fault === undefined && (isDue || isRetryDue || wanted === "TRUNCATE"))
      this.#checkpoint(wanted ?? "PASSIVE");
    if (this.#fault !== undefined) throw new ServiceError("TRANSIENT_ERROR", this.#fault.cause);
  }

  /** Throws if the commit must not be acknowledged. */
  afterCommit(): void {
    if (Math.abs(this.#clock.now() - this.#searchedAt) >= LOG_SEARCH_MS || !this.#looksUntouched()) this.#inspect();
    if (this.#fault !== undefined) throw new ServiceError("OUTCOME_UNKNOWN", this.#fault.cause);
    if (!this.#lacksHeader || this.#frames === 0) return;
    this.#lacksHeader = !this.#attempt(() => logHeader(this.#db));
    if (this.#lacksHeader) throw new ServiceError("OUTCOME_UNKNOWN", `cannot write to the log ${this.#logPath}`);
  }

  /** Throws unless a backup would be true to the store. A moved store is still whole, so a backup rescues it. */
  checkReadable(): void {
    this.#inspect();
    if (this.#fault === undefined || this.#fault.kind === "moved") return;
    throw new ServiceError("TRANSIENT_ERROR", this.#fault.cause);
  }

  /** Takes note of an error from SQLite, which may show a fault or an outage. */
  noteError(error: unknown): void {
    if (isDamage(error)) {
      // SQLite also takes an overwritten file for a damaged one.
      this.#inspect();
      this.noteDamage(messageOf(error));
    } else if (error instanceof Database.SqliteError && /^SQLITE_(IOERR|READONLY|CANTOPEN)/.test(error.code)) {
      if (this.#ioErrorAt === undefined && this.#fault === undefined) {
        this.#onOutage(`the disk of the store ${this.#path} fails: ${error.message} (${error.code})`);
      }
      this.#ioErrorAt = this.#clock.now();
    }
  }

  noteDamage(finding: string): void {
    this.#fail("damaged", damageMessage(this.#path, finding));
  }

  /**
   * Closes the database. SQLite then copies the log into the database file, which would corrupt a backup that has been
   * copied over that file. The driver cannot turn this off, so after a fault the log is empty while SQLite closes.
   */
  close(): void {
    this.#inspect();
    const hidesLog = this.#fault !== undefined && this.#fault.kind !== "moved";
    const keptLog = hidesLog && this.#isLogInPlace() ? `${this.#logPath}-closing` : undefined;
    if (keptLog !== undefined) copyFileSync(this.#logPath, keptLog);
    if (hidesLog) ftruncateSync(this.#log);
    this.#db.close();
    for (const file of [this.#file, this.#log]) closeSync(file);
    if (keptLog !== undefined) renameSync(keptLog, this.#logPath);
  }

  #looksUntouched(): boolean {
    const [stats, known] = [statSync(this.#path, { throwIfNoEntry: false }), this.#known.stats];
    const isSame = isSameFile(stats, known) && stats?.size === known.size && stats.mtimeMs === known.mtimeMs;
    return isSame && this.#frames > 0 && isFrameWritten(this.#log, this.#frames, this.#pageBytes);
  }

  #inspect(): void {
    if (this.#fault !== undefined) return;
    this.#searchedAt = this.#clock.now();
    const framesBefore = this.#frames;
    this.#countFrames();
    try {
      this.#inspectFile();
      if (this.#fault === undefined) this.#inspectLog(Math.min(framesBefore || 1, this.#frames));
    } catch (error) {
      if (isDamage(error)) this.noteDamage(messageOf(error));
      // A server that has run out of descriptors cannot look at the log, which says nothing against the log.
      else if (!/^E[MN]FILE$/.test((error as NodeJS.ErrnoException).code ?? "")) {
        this.#fail("moved", `the store ${this.#path} was deleted or moved, or is out of reach: ${messageOf(error)}`);
      }
    }
  }

  #inspectFile(): void {
    const stats = statSync(this.#path);
    const known = this.#known.stats;
    if (!isSameFile(stats, known)) {
      this.#fail("moved", `the store ${this.#path} was replaced by another file`);
    } else if (stats.size !== known.size || stats.mtimeMs !== known.mtimeMs) {
      // A new time alone proves nothing, because `touch` and network file systems change it too.
      if (stats.size !== known.size || readHeader(this.#file).stamp !== this.#known.stamp) this.#failOverwritten();
      const finding = this.#fault === undefined ? findDamage(this.#db) : undefined;
      if (finding !== undefined) this.noteDamage(finding);
      this.#known.stats = stats;
    }
  }

  /**
   * Looks for the log's latest frames under its name. A `stat` would be simpler, but Linux then gives the next write an
   * exact time, which makes its sync half as slow again.
   */
  #inspectLog(earlierFrame: number): void {
    if (this.#frames === 0) return;
    const frames = [earlierFrame, this.#frames];
    if (withFile(this.#logPath, (log) => hasFrames(log, frames, this.#pageBytes), this.#logFlags)) return;
    if (this.#isLogInPlace()) this.#failOverwritten(this.#logPath);
    else this.#fail("moved", `the store's log ${this.#logPath} was replaced by another file`);
  }

  #isLogInPlace(): boolean {
    return isSameFile(statSync(this.#logPath, { throwIfNoEntry: false }), fstatSync(this.#log));
  }

  #failOverwritten(path = this.#path): void {
    this.#fail("overwritten", `the store's file ${path} was overwritten or truncated by another program`);
  }

  #fail(kind: FaultKind, cause: string): void {
    if (this.#fault !== undefined) return;
    this.#fault = { kind, cause };
    this.#onOutage(cause);
    // The open files are still whole. This puts all their data into the database file, wherever that is, and leaves no
    // log for the file that has taken its place.
    if (kind === "moved") this.#attempt(() => this.#db.pragma("wal_checkpoint(TRUNCATE)"));
  }

  /**
   * Copies the log into the database file, gives that file a new stamp, and starts the next log with a copy of the
   * stamped header. `checkLogs` can then tell whether the two belong together. A step that fails loses nothing, because
   * the data stays in the log.
   */
  #checkpoint(mode: CheckpointMode): void {
    const db = this.#db;
    this.#hasNewStamp ||= this.#attempt(() => changeStamp(db));
    this.#inspect();
    if (this.#fault !== undefined) return;
    const isCopied = this.#attempt(() => db.pragma(`wal_checkpoint(${mode})`));
    this.#known = this.#measure();
    if (isCopied) {
      this.#hasNewStamp = false;
      if (this.#known.stamp !== db.pragma("schema_version", { simple: true })) this.#failOverwritten();
      else if (this.#attempt(() => logHeader(db)) && this.#ioErrorAt !== undefined && this.#fault === undefined) {
        this.#ioErrorAt = undefined;
        this.#onOutage(undefined);
      }
    }
    this.#countFrames();
    this.#lacksHeader ||= this.#frames === 0;
  }

  #countFrames(): void {
    // SQLite refuses to count during a transaction, in which the number does not change.
    if (!this.#db.inTransaction) this.#attempt(() => (this.#frames = this.#logFrames.get()?.[1] ?? 0));
  }

  #measure(): { stats: Stats; stamp: number } {
    return { stats: fstatSync(this.#file), stamp: readHeader(this.#file).stamp };
  }

  /** Returns whether `step` ran without an error from SQLite. */
  #attempt(step: () => unknown): boolean {
    try {
      step();
      return true;
    } catch (error) {
      if (!(error instanceof Database.SqliteError)) throw error;
      if (isDamage(error)) this.noteDamage(error.message);
      else this.noteError(error);
      return false;
    }
  }
}

/** Writes the database's header, unchanged, to the write-ahead log. `checkLogs` knows the log's file by that copy. */
function logHeader(db: Database): void {
  db.pragma(`application_id = ${APPLICATION_ID}`);
}

function changeStamp(db: Database): void {
  // The log must have the old stamp too, and writing it at the log's start may have failed.
  logHeader(db);
  setStamp(db, randomInt(2 ** 20, 2 ** 30));
}

function isSameFile(one: Stats | undefined, other: Stats): boolean {
  return one?.ino === other.ino && one.dev === other.dev;
}
