import { closeSync, existsSync, openSync, readSync, realpathSync } from "node:fs";
import Database from "better-sqlite3";
import { messageOf, SetupError } from "../../core/errors.js";
import { MIB } from "../../core/limits.js";
import { checkFormat, unfinishedCopy } from "../format.js";
import { MIGRATIONS } from "./migrations.js";

export const IN_MEMORY = ":memory:";

/** "LsHd", in the file's header. */
const APPLICATION_ID = 0x4c734864;
const FORMAT_VERSION = MIGRATIONS.length;

const HEADER = { bytes: 100, magic: "SQLite format 3\0", userVersionAt: 60, applicationIdAt: 68 } as const;

/** By real path. Reading a header would drop the lock that this process holds on the file, so these are not read. */
const openHere = new Map<string, Database.Database>();

/** Opens a store for this server alone, and brings it to the current format. Any other file is left as it is. */
export function openDatabase(path: string): Database.Database {
  let db: Database.Database | undefined;
  try {
    if (path !== IN_MEMORY && existsSync(path)) {
      if (openHere.get(realpathSync(path))?.open) throw inUse(path);
      checkHeader(path);
    } else if (path !== IN_MEMORY) {
      // It will hold payloads and the signing key. SQLite gives the log the same mode.
      closeSync(openSync(path, "a", 0o600));
    }
    db = new Database(path, { timeout: 0 });
    // The lock is kept until the file is closed or the process dies, which keeps a second server out.
    db.pragma("locking_mode = EXCLUSIVE");
    db.pragma("synchronous = FULL");
    // On macOS a plain fsync leaves the data in the drive's cache. Elsewhere this changes nothing.
    db.pragma("fullfsync = ON");
    migrate(db, path);
    db.pragma("journal_mode = WAL");
    db.pragma(`journal_size_limit = ${32 * MIB}`);
    // A page that is rewritten many times between two checkpoints is copied to the file only once.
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

/** Also refuses what an interrupted copy has left. */
export function openWholeDatabase(path: string): Database.Database {
  const db = openDatabase(path);
  if (db.prepare("SELECT 1 FROM unfinished_copy").get() === undefined) return db;
  db.close();
  throw unfinishedCopy(path);
}

function inUse(path: string): SetupError {
  return new SetupError(`the store ${path} is in use by another server or a copy`);
}

/** Done without SQLite, which would replay or checkpoint the journal of a file that is not ours to change. */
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

function migrate(db: Database.Database, path: string): void {
  const formatVersion = (): number => db.pragma("user_version", { simple: true }) as number;
  // This can only be chosen before the first table exists.
  if (formatVersion() === 0) db.pragma("auto_vacuum = INCREMENTAL");
  db.transaction(() => {
    const version = formatVersion();
    // The header lags behind a write-ahead log that a crash left.
    checkFormat(path, version, FORMAT_VERSION);
    if (version === FORMAT_VERSION) return;
    for (const migration of MIGRATIONS.slice(version)) db.exec(migration);
    db.pragma(`application_id = ${APPLICATION_ID}`);
    db.pragma(`user_version = ${FORMAT_VERSION}`);
  }).exclusive();
}
