import { closeSync, existsSync, openSync, realpathSync } from "node:fs";
import { resolve } from "node:path";
import { messageOf, SetupError } from "../../core/errors.js";
import { MIB } from "../../core/limits.js";
import { checkFormat, IN_MEMORY, unfinishedCopy } from "../store.js";
import { damageMessage, isDamage } from "./damage.js";
import { Database } from "./driver.js";
import {
  APPLICATION_ID,
  checkLogs,
  checkWritable,
  type Header,
  isBlank,
  readHeader,
  sizeOf,
  withFile,
} from "./files.js";
import { MIGRATIONS } from "./migrations.js";

const FORMAT_VERSION = MIGRATIONS.length;

/**
 * The databases that this process has opened, by real path. The header of an open one must not be read, because closing
 * any descriptor of a file releases the lock that this process holds on the file.
 */
const openHere = new Map<string, Database>();

/**
 * Opens a store for this process's exclusive use, and brings it to the current format. A file that is not a Leasehold
 * store, or whose log is another file's, is refused and left unchanged.
 */
export function openDatabase(path: string): Database {
  let db: Database | undefined;
  try {
    if (path !== IN_MEMORY) {
      checkFiles(path);
      checkWritable(path);
      // Only the owner may read the file, because it will hold payloads and the signing key. SQLite gives the
      // write-ahead log the same mode.
      if (!existsSync(path)) closeSync(openSync(path, "a", 0o600));
    }
    // The path is made absolute, so that the driver cannot take it for a URI.
    db = new Database(path === IN_MEMORY ? path : resolve(path), { timeout: 0 });
    // The lock is kept until the file is closed or the process dies, which keeps a second server out.
    db.pragma("locking_mode = EXCLUSIVE");
    db.pragma("synchronous = FULL");
    // On macOS, a plain fsync leaves the data in the drive's cache. On other systems this setting has no effect.
    db.pragma("fullfsync = ON");
    // An upgrade sorts rows to build indexes, and there may be no folder for temporary files.
    db.pragma("temp_store = MEMORY");
    migrate(db, path);
    db.pragma("journal_mode = WAL");
    db.pragma(`journal_size_limit = ${32 * MIB}`);
    if (path !== IN_MEMORY) openHere.set(realpathSync(path), db);
    return db;
  } catch (error) {
    db?.close();
    throw openingError(path, error);
  }
}

function checkFiles(path: string): void {
  const header = checkHeader(path);
  try {
    checkLogs(path, header);
  } catch (error) {
    // The log may be that of a running server, and then nobody must be told to delete it.
    if (header !== undefined) checkNotInUse(path);
    throw error;
  }
}

/** Explains an error that occurred while a store was being opened. */
export function openingError(path: string, error: unknown): SetupError {
  if (error instanceof SetupError) return error;
  if (isBusy(error)) return inUse(path);
  if (isDamage(error)) return new SetupError(damageMessage(path, messageOf(error)));
  if (/bindings file|NODE_MODULE_VERSION/.test(messageOf(error))) {
    return new SetupError(
      'SQLite is not built for this Node: run "npm rebuild better-sqlite3", with its script allowed',
    );
  }
  const code = error instanceof Database.SqliteError ? ` (${error.code})` : "";
  return new SetupError(`cannot open the store ${path}: ${messageOf(error)}${code}`, { cause: error });
}

/** Opens a store as `openDatabase` does, but refuses a store that an interrupted copy has left unfinished. */
export function openCompleteDatabase(path: string): Database {
  const db = openDatabase(path);
  if (db.prepare("SELECT 1 FROM unfinished_copy").get() === undefined) return db;
  db.close();
  throw unfinishedCopy(path);
}

/** Throws if a server or a copy has the store open. The store may be damaged, and is left unchanged. */
export function checkNotInUse(path: string): void {
  // A connection that only reads does not copy the log into the database file.
  const db = new Database(resolve(path), { readonly: true, timeout: 0 });
  try {
    db.pragma("user_version");
  } catch (error) {
    if (isBusy(error)) throw inUse(path);
  } finally {
    db.close();
  }
}

function isBusy(error: unknown): boolean {
  return error instanceof Database.SqliteError && error.code.startsWith("SQLITE_BUSY");
}

function inUse(path: string): SetupError {
  return new SetupError(`the store ${path} is in use by another server or a copy`);
}

/** Returns the file's header, or `undefined` if it holds nothing. Throws if it is not a store of a known format. */
export function checkHeader(path: string): Header | undefined {
  if (sizeOf(path) === 0) return undefined;
  if (openHere.get(realpathSync(path))?.open) throw inUse(path);
  const header = withFile(path, readHeader);
  if (isBlank(header)) return undefined;
  if (!header.isLeasehold) throw new SetupError(`${path} is not a Leasehold store`);
  checkFormat(path, header.format, FORMAT_VERSION);
  return header;
}

/** The stamp is SQLite's schema cookie. Setting it only makes SQLite read the schema again. */
export function setStamp(db: Database, stamp: number): void {
  db.unsafeMode(true);
  try {
    db.pragma(`schema_version = ${stamp}`);
  } finally {
    db.unsafeMode(false);
  }
}

function migrate(db: Database, path: string): void {
  const formatVersion = (): number => db.pragma("user_version", { simple: true }) as number;
  // The auto-vacuum mode can be chosen only before the first table exists.
  if (formatVersion() === 0) db.pragma("auto_vacuum = INCREMENTAL");
  db.transaction(() => {
    const version = formatVersion();
    // The format is checked again, because after a crash the write-ahead log may hold a newer format than the header.
    checkFormat(path, version, FORMAT_VERSION);
    if (version === FORMAT_VERSION) return;
    const stamp = db.pragma("schema_version", { simple: true }) as number;
    for (const migration of MIGRATIONS.slice(version)) db.exec(migration);
    // An upgrade keeps the stamp, so that after a crash its log fits the file that is not yet upgraded.
    if (version > 0) setStamp(db, stamp);
    db.pragma(`application_id = ${APPLICATION_ID}`);
    db.pragma(`user_version = ${FORMAT_VERSION}`);
  }).exclusive();
}
