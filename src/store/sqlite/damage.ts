import { once } from "node:events";
import { createRequire } from "node:module";
import { Worker } from "node:worker_threads";
import { MIB } from "../../core/limits.js";
import { Database, DRIVER_PACKAGE } from "./driver.js";
import { sizeOf } from "./files.js";

/** Checking an open store holds up the server for about a second for each 500 MiB, so a larger one is not checked. */
const LARGEST_CHECKED_BYTES = 256 * MIB;

const DAMAGE_CODE = /^SQLITE_(CORRUPT|NOTADB)/;

const CHECKING_THREAD = `
  const { parentPort, workerData: { driver, path } } = require("node:worker_threads");
  const db = new (require(driver))(path, { fileMustExist: true });
  let verdict;
  try {
    db.pragma("locking_mode = EXCLUSIVE");
    verdict = db.pragma("integrity_check(1)", { simple: true });
  } catch (error) {
    if (!${DAMAGE_CODE}.test(error.code)) throw new Error(error.message);
    verdict = error.message;
  } finally {
    db.close();
  }
  parentPort.postMessage(verdict);`;

export function isDamage(error: unknown): boolean {
  return error instanceof Database.SqliteError && DAMAGE_CODE.test(error.code);
}

export function damageMessage(path: string, finding: string): string {
  return `the store ${path} is damaged (${finding}): put a backup in its place with leasehold restore`;
}

/** Reads all the pages of an open store from its files, and returns the first fault in their structure. */
export function findDamage(db: Database): string | undefined {
  if (db.memory || sizeOf(db.name) > LARGEST_CHECKED_BYTES) return undefined;
  db.pragma("shrink_memory");
  return findingOf(db.pragma("quick_check(1)", { simple: true }) as string);
}

/** Checks a copy that nothing has open, indexes included, and returns the first fault. It runs in another thread. */
export async function findDamageInCopy(path: string): Promise<string | undefined> {
  const workerData = { driver: createRequire(import.meta.url).resolve(DRIVER_PACKAGE), path };
  const [verdict] = await once(new Worker(CHECKING_THREAD, { eval: true, execArgv: [], workerData }), "message");
  return findingOf(verdict);
}

function findingOf(verdict: string): string | undefined {
  return verdict === "ok" ? undefined : verdict.split("\n").at(-1);
}
