import { closeSync, existsSync, openSync, readSync, realpathSync } from "node:fs";
import { messageOf, SetupError } from "../../core/errors.js";
import { MIB } from "../../core/limits.js";
import { checkFormat, unfinishedCopy } from "../format.js";
import { Database } from "./driver.js";
import { MIGRATIONS } from "./migrations.js";

export const IN_MEMORY = ":memory:";

/** The bytes "LsHd", which mark a SQLite file's header as that of a Leasehold store. */
const APPLICATION_ID = 0x4c734864;
const FORMAT_VERSION = MIGRATIONS.length;

const HEADER = { bytes: 100, magic: "SQLite format 3\0", userVersionAt: 60, applicationIdAt: 68 } as const;

/**
 * The databases that this process has opened, by real path. The header of an open one must not be read, because closing
 * any descriptor of a file releases the lock that this process holds on the file.
 */
const openHere = new Map<string, Database>();

/**
 * Opens a store for this process's exclusive use, and brings it to the current format. A file that is not a Leasehold
 * store is refused and left unchanged.
 */
export function openDatabase(path: string): Database {
  let db: Database | undefined;
  try {
    if (path !== IN_MEMORY && existsSync(path)) {
      if (openHere.get(realpathSync(path))?.open) throw inUse(path);
      checkHeader(path);
    } else if (path !== IN_MEMORY) {
      // Only the owner may read the file, because it will hold payloads and the signing key. SQLite gives the
      // write-ahead log the same mode.
      closeSync(openSync(path, "a", 0o600));
    }
    db = new Database(path, { timeout: 0 });
    // The lock is kept until the file is closed or the process dies, which keeps a second server out.
    db.pragma("locking_mode = EXCLUSIVE");
    db.pragma("synchronous = FULL");
    // On macOS, a plain fsync leaves the data in the drive's cache. On other systems this setting has no effect.
    db.pragma("fullfsync = ON");
    migrate(db, path);
    db.pragma("journal_mode = WAL");
    db.pragma(`journal_size_limit = ${32 * MIB}`);
    // Checkpoints are rarer than by default, because a page that is rewritten many times between two checkpoints is
    // copied to the file only once.
    db.pragma("wal_autocheckpoint = 4000");
    db.pragma("temp_store = MEMORY");
    if (path !== IN_MEMORY) openHere.set(realpathSync(path), db);
    return db;
  } catch (error) {
    db?.close();
    if (error instanceof SetupError) throw error;
    if (error instanceof Database.SqliteError && error.code.startsWith("SQLITE_BUSY")) throw inUse(path);
    if (/bindings file|NODE_MODULE_VERSION/.test(messageOf(error))) {
      throw new SetupError(
        'SQLite is not built for this Node: run "npm rebuild better-sqlite3", with its script allowed',
      );
    }
    throw new SetupError(`cannot open the store ${path}: ${messageOf(error)}`, { cause: error });
  }
}

/** Opens a store as `openDatabase` does, but refuses a store that an interrupted copy has left unfinished. */
export function openCompleteDatabase(path: string): Database {
  const db = openDatabase(path);
  if (db.prepare("SELECT 1 FROM unfinished_copy").get() === undefined) return db;
  db.close();
  throw unfinishedCopy(path);
}

function inUse(path: string): SetupError {
  return new SetupError(`the store ${path} is in use by another server or a copy`);
}

/**
 * Checks that the file is empty or is a Leasehold store of a known format. The header is read directly, because SQLite
 * would replay or checkpoint the journal, and so change a file that may belong to another program.
 */
function checkHeader(path: string): void {
  const header = Buffer.alloc(HEADER.bytes);
  const file = openSync(path, "r");
  try {
    if (readSync(file, header) === 0) return;
  } finally {
    closeSync(file);
  }
  const isSqlite = header.toString("latin1").startsWith(HEADER.magic);
  if (!isSqlite || header.readInt32BE(HEADER.applicationIdAt) !== APPLICATION_ID) {
    throw new SetupError(`${path} is not a Leasehold store`);
  }
  checkFormat(path, header.readInt32BE(HEADER.userVersionAt), FORMAT_VERSION);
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
    for (const migration of MIGRATIONS.slice(version)) db.exec(migration);
    db.pragma(`application_id = ${APPLICATION_ID}`);
    db.pragma(`user_version = ${FORMAT_VERSION}`);
  }).exclusive();
}
