// Reads a store's files directly, because SQLite would replay or delete a log before it could be asked about it.
// https://www.sqlite.org/fileformat2.html describes the layouts.

import {
  accessSync,
  closeSync,
  constants,
  existsSync,
  fstatSync,
  openSync,
  readSync,
  realpathSync,
  statSync,
} from "node:fs";
import { dirname } from "node:path";
import { SetupError } from "../../core/errors.js";

/** The bytes "LsHd", which mark a SQLite file's header as that of a Leasehold store. */
export const APPLICATION_ID = 0x4c734864;

const HEADER_BYTES = 100;
const LOG = { headerBytes: 32, pageBytesAt: 8, saltAt: 16, saltBytes: 8 } as const;
const FRAME = { headerBytes: 24, pageNumberAt: 0, commitAt: 4, saltAt: 8 } as const;
const JOURNAL = { magic: 0xd9d505f9, pagesAt: 16, headerBytes: 28 } as const;

const FIRST_STAMPED_FORMAT = 3;
/** A crash during a checkpoint leaves a file that was changed after its log, but seldom by more than this. */
const CHECKPOINT_MS = 1000;

/** The upgrade from format 1 to format 2 adds this much to the schema cookie. */
const SCHEMA_CHANGES_OF_FORMAT_2 = 21;

export interface Header {
  readonly isSqlite: boolean;
  readonly isLeasehold: boolean;
  readonly usesLog: boolean;
  readonly pages: number;
  readonly format: number;
  /** SQLite's schema cookie. A server sets it to a new random number at each checkpoint, and a backup has 1. */
  readonly stamp: number;
  /** True for a backup whose header nothing has changed since it was made. */
  readonly isBackup: boolean;
}

export function sizeOf(path: string): number {
  return existsSync(path) ? statSync(path).size : 0;
}

/** Follows symbolic links, as SQLite does to find where a database's logs belong. */
export function realPathOf(path: string): string {
  return existsSync(path) ? realpathSync(path) : path;
}

/** Closing a descriptor releases all of this process's locks on the file, so `path` must not be an open database. */
export function withFile<T>(path: string, use: (file: number) => T, flags = constants.O_RDONLY): T {
  const file = openSync(path, flags);
  try {
    return use(file);
  } finally {
    closeSync(file);
  }
}

/** Bytes beyond the file's end are read as zeros. */
function bytesAt(file: number, position: number, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  return bytes.fill(0, readSync(file, bytes, 0, length, position));
}

export function readHeader(file: number, position = 0): Header {
  const bytes = bytesAt(file, position, HEADER_BYTES);
  const isSqlite = bytes.toString("latin1").startsWith("SQLite format 3\0");
  return {
    isSqlite,
    isLeasehold: isSqlite && bytes.readInt32BE(68) === APPLICATION_ID,
    usesLog: bytes[18] === 2,
    pages: bytes.readUInt32BE(28),
    format: bytes.readInt32BE(60),
    stamp: bytes.readInt32BE(40),
    isBackup: bytes.readInt32BE(40) === 1 && bytes.readUInt32BE(24) === 1,
  };
}

/** Returns whether a database has never had a table. A first start that is cut short leaves such a file. */
export function isBlank({ isSqlite, usesLog, pages, format, stamp }: Header): boolean {
  return isSqlite && !usesLog && pages === 1 && format === 0 && stamp === 0;
}

/** Returns where a frame starts in the write-ahead log. Frames are numbered from 1. */
function frameAt(frame: number, pageBytes: number): number {
  return LOG.headerBytes + (frame - 1) * (FRAME.headerBytes + pageBytes);
}

/** Returns false if the write-ahead log was cut off before this frame. Writing on after that leaves zeros in the gap. */
export function isFrameWritten(log: number, frame: number, pageBytes: number): boolean {
  return bytesAt(log, frameAt(frame, pageBytes) + FRAME.saltAt, LOG.saltBytes).some(Boolean);
}

/** Returns whether the write-ahead log has these frames. A frame counts only if it repeats the header's salt. */
export function hasFrames(log: number, frames: readonly number[], pageBytes: number): boolean {
  const salt = bytesAt(log, LOG.saltAt, LOG.saltBytes);
  const isPresent = (frame: number): boolean =>
    salt.equals(bytesAt(log, frameAt(frame, pageBytes) + FRAME.saltAt, LOG.saltBytes));
  return salt.some(Boolean) && frames.every(isPresent);
}

/**
 * Returns the versions of the database's header that are committed in a write-ahead log, and the database's size in
 * pages after the log's first commit. That size is 0 if there is no commit.
 */
function readLog(log: number): { headers: Header[]; pages: number } {
  const pageBytes = bytesAt(log, LOG.pageBytesAt, 4).readUInt32BE();
  const headers: Header[] = [];
  let committed = 0;
  let pages = 0;
  for (let frame = 1; hasFrames(log, [frame], pageBytes); frame++) {
    const at = frameAt(frame, pageBytes);
    const start = bytesAt(log, at, FRAME.headerBytes);
    if (start.readUInt32BE(FRAME.pageNumberAt) === 1) headers.push(readHeader(log, at + FRAME.headerBytes));
    const pagesAfterCommit = start.readUInt32BE(FRAME.commitAt);
    if (pagesAfterCommit !== 0) committed = headers.length;
    pages ||= pagesAfterCommit;
  }
  return { headers: headers.slice(0, committed), pages };
}

/** A log starts with a copy of the header of the file that it continues, so that file's stamp is among the log's. */
function isOwnLog(log: number, file: Header, path: string): boolean {
  const { headers, pages } = readLog(log);
  if (pages === 0) return true;
  // Releases before 0.3.0 wrote no such copy, and their stamp never changed. A store on which one has crashed must still
  // open, so its log is taken unless something speaks against it. One sign is a file that is newer than the log.
  const isUnstamped = [file, ...headers].every(({ format }) => format < FIRST_STAMPED_FORMAT);
  if (isUnstamped && statSync(path).ctimeMs > fstatSync(log).ctimeMs + CHECKPOINT_MS) return false;
  // Such a log may have no header, or only that of the upgraded store.
  if (headers.length === 0) return pages === file.pages && !file.isBackup;
  const isUpgraded = (logged: Header): boolean =>
    file.format === 1 && logged.format === 2 && logged.stamp === file.stamp + SCHEMA_CHANGES_OF_FORMAT_2;
  return headers.some((logged) => logged.stamp === file.stamp || isUpgraded(logged));
}

/** A store in write-ahead mode has a rollback journal only while it enters or leaves that mode, which adds no page. */
function isOwnJournal(journal: number, { usesLog, pages }: Header): boolean {
  const start = bytesAt(journal, 0, JOURNAL.headerBytes);
  return !usesLog || start.readUInt32BE() !== JOURNAL.magic || start.readUInt32BE(JOURNAL.pagesAt) === pages;
}

/**
 * Throws if a log beside the store was written for another file. SQLite would apply it all the same, and so undo a
 * restore or corrupt the store. `header` is `undefined` if the store is missing or empty.
 */
export function checkLogs(path: string, header: Header | undefined): void {
  const [log, journal] = ["-wal", "-journal"].map((suffix) => realPathOf(path) + suffix) as [string, string];
  if (header === undefined) {
    if (sizeOf(log) === 0) return;
    throw new SetupError(
      `the store ${path} is missing or empty, but its log ${log} is there: put the store back, ` +
        "run leasehold restore, or delete the log to start with a new store",
    );
  }
  for (const [name, isOwn] of [[log, isOwnLog] as const, [journal, isOwnJournal] as const]) {
    if (sizeOf(name) === 0 || withFile(name, (file) => isOwn(file, header, path))) continue;
    throw new SetupError(
      `${name} was written for another file than the present ${path}: to serve that file as it is, such as a ` +
        `restored backup, delete ${name}; otherwise put the earlier file back. If a release before 0.3.0 ` +
        "crashed on this very file, start and stop that release once",
    );
  }
}

/** Throws unless the store and its write-ahead log can be written, or else created. */
export function checkWritable(path: string): void {
  for (const file of [path, `${realPathOf(path)}-wal`]) {
    const needed = existsSync(file) ? file : dirname(file);
    try {
      accessSync(needed, constants.W_OK);
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      if (code === "ENOENT") throw error;
      const cause = code === "EROFS" ? "is on a read-only file system" : `is read-only for this user (${code})`;
      throw new SetupError(`cannot write to the store ${path}: ${needed} ${cause}`);
    }
  }
}
