import { randomUUID } from "node:crypto";
import { existsSync, statSync } from "node:fs";
import { type FileHandle, open, rename } from "node:fs/promises";
import { dirname } from "node:path";
import type { Command } from "commander";
import { SetupError } from "../core/errors.js";
import { realPathOf } from "../store/sqlite/files.js";
import { size } from "./format.js";
import { removeEvenOnSignal, syncFolder } from "./partial-file.js";
import { progressBar } from "./progress.js";
import { onServer } from "./remote/command.js";
import type { Remote } from "./remote/connect.js";
import { type CommandOutput, confirm, type Terminal, YES_FLAG } from "./terminal.js";

export function addBackupCommand(program: Command, terminal: Terminal): void {
  const command = program
    .command("backup")
    .description("save a consistent copy of a running server's SQLite store")
    .argument("<FILE>", "where to save it, on this machine")
    .option(...YES_FLAG);
  onServer(command, terminal, (remote, path: string, flags: { yes?: boolean }) =>
    backUp(remote, path, flags).catch((error: NodeJS.ErrnoException) => {
      throw error.syscall ? new SetupError(`cannot write ${path}: ${error.message.split(",")[0]}`) : error;
    }),
  );
}

async function backUp(remote: Remote, path: string, flags: { yes?: boolean }): Promise<CommandOutput> {
  const checkTarget = (): Promise<boolean> => mayReplace(remote.terminal, path, flags);
  const existed = await checkTarget();
  const partial = `${path}.${randomUUID()}.partial`;
  const removePartial = removeEvenOnSignal(partial);
  try {
    // Only the owner may read the file, because the store holds payloads and the key that signs requests.
    const file = await open(partial, "wx", 0o600);
    const bytes = await download(remote, file).finally(() => file.close());
    if (!existed) await checkTarget();
    await rename(partial, path);
    await syncFolder(dirname(path));
    return { json: { path, bytes }, lines: [`Saved ${size(bytes)} to ${path}.`] };
  } finally {
    removePartial();
  }
}

/** Returns whether a file exists at `path`. Throws if that file may not be overwritten. */
async function mayReplace(terminal: Terminal, path: string, flags: { yes?: boolean }): Promise<boolean> {
  // A `-wal` file is SQLite's write-ahead log. SQLite would replay the log onto the backup, and a server that has the
  // store open would keep using the old, replaced file.
  const log = `${realPathOf(path)}-wal`;
  if (existsSync(log)) {
    throw new SetupError(`${path} is a store in use, or was left open: ${log} exists. Choose another name.`);
  }
  if (/-(wal|journal)$/.test(path)) throw new SetupError(`${path} is the name of a store's log. Choose another name.`);
  const stats = statSync(path, { throwIfNoEntry: false });
  if (stats === undefined) return false;
  if (!stats.isFile()) throw new SetupError(`cannot write ${path}: it is not a regular file`);
  await confirm(terminal, `overwrite ${path}`, flags);
  return true;
}

async function download({ backupPieces, terminal }: Remote, file: FileHandle): Promise<number> {
  const bar = progressBar("Backing up", terminal.stderr);
  let expected: number | undefined;
  let received = 0;
  try {
    bar.update(0, 1);
    for await (const { data, totalBytes } of backupPieces()) {
      await file.appendFile(data);
      expected = totalBytes;
      received += data.length;
      bar.update(received, totalBytes);
    }
    await file.sync();
  } finally {
    bar.clear();
  }
  const { size: saved } = await file.stat();
  if (saved !== expected) throw new SetupError(`the backup broke off after ${saved} bytes, and was not kept`);
  return saved;
}
