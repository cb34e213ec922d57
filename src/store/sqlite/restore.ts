import { randomUUID } from "node:crypto";
import { chownSync, createReadStream, existsSync, renameSync, rmSync, statSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { dirname, resolve } from "node:path";
import { SetupError } from "../../core/errors.js";
import { findDamageInCopy } from "./damage.js";
import { checkHeader, checkNotInUse } from "./database.js";
import { isBlank, readHeader, realPathOf, sizeOf, withFile } from "./files.js";

const LOGS = ["-wal", "-journal"];

/** Throws unless `backup` is a store in one file, and `store` is a place where it may go. */
export function checkRestore(backup: string, store: string): void {
  const log = LOGS.map((suffix) => realPathOf(backup) + suffix).find((name) => sizeOf(name) > 0);
  if (log !== undefined) throw new SetupError(`${backup} is a store in use, or was left open: ${log} exists`);
  if (checkHeader(backup) === undefined) throw new SetupError(`there is no backup at ${backup}`);
  if (!existsSync(store)) return;
  if (realPathOf(store) === realPathOf(backup)) throw new SetupError("the backup and the store are the same file");
  if (!statSync(store).isFile()) throw new SetupError(`${store} is not a regular file`);
  if (sizeOf(store) > 0) checkNotInUse(store);
  // A file that is no database at all may be a store whose first page is damaged.
  const header = withFile(store, readHeader);
  if (header.isSqlite && !header.isLeasehold && !isBlank(header))
    throw new SetupError(`${store} is not a Leasehold store`);
}

export function partialNameFor(store: string): string {
  return resolve(`${realPathOf(store)}.${randomUUID()}.partial`);
}

/**
 * Copies a backup to `partial`, checks the copy, and puts it in the store's place. The earlier store and its logs are
 * kept under another name, which is returned.
 */
export async function restore(backup: string, store: string, partial: string): Promise<string | undefined> {
  const path = realPathOf(store);
  await writeFile(partial, createReadStream(backup), { flag: "wx", mode: 0o600, flush: true });
  const finding = await findDamageInCopy(partial);
  if (finding !== undefined) throw new SetupError(`the backup ${backup} is damaged (${finding}); nothing was changed`);
  if (process.geteuid?.() === 0) {
    // The server's user must be able to open what root has restored.
    const { uid, gid } = statSync(existsSync(path) ? path : dirname(path));
    chownSync(partial, uid, gid);
  }
  // A server may have started during the copying.
  checkRestore(backup, store);
  const kept = `${path}.replaced-${new Date().toISOString().replace(/[-:.]/g, "")}`;
  const present = ["", ...LOGS].filter((suffix) => sizeOf(path + suffix) > 0);
  for (const suffix of present) renameSync(path + suffix, kept + suffix);
  for (const suffix of [...LOGS, "-shm"]) rmSync(path + suffix, { force: true });
  renameSync(partial, path);
  return present.length > 0 ? kept : undefined;
}
