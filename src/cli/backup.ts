import { randomUUID } from "node:crypto";
import { existsSync, rmSync, statSync } from "node:fs";
import { type FileHandle, open, rename } from "node:fs/promises";
import { dirname } from "node:path";
import type { Command } from "commander";
import { SetupError } from "../core/errors.js";
import { size } from "../core/text.js";
import { databaseOf } from "../store/open.js";
import { realPathOf } from "../store/sqlite/files.js";
import { IN_MEMORY } from "../store/store.js";
import { progressBar } from "./progress.js";
import { onServer } from "./remote/command.js";
import type { Remote } from "./remote/connect.js";
import { type CommandOutput, confirm, print, type Terminal, YES_FLAG } from "./terminal.js";

const ENDING_SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

const COPY_HELP = `
A store is a SQLite file or a postgres:// URL. Stop the servers of both first.
No server starts on the target of an interrupted copy: run the copy again.`;

/** A backup and a restored store are written under a temporary name, and get their own only once they are whole. */
export function addBackupCommands(program: Command, terminal: Terminal): void {
  const backupCommand = program
    .command("backup")
    .description("save a consistent copy of a running server's SQLite store")
    .argument("<FILE>", "where to save it, on this machine")
    .option(...YES_FLAG);
  onServer(backupCommand, terminal, (remote, path: string, flags: { yes?: boolean }) =>
    backUp(remote, path, flags).catch((error: NodeJS.ErrnoException) => {
      throw error.syscall ? new SetupError(`cannot write ${path}: ${error.message.split(",")[0]}`) : error;
    }),
  );

  program
    .command("restore")
    .description("put a backup in the place of a stopped server's SQLite store")
    .argument("<FILE>", "the backup")
    .option("--store <FILE>", "the store to replace (default: the one that serve would open)")
    .option("--config <FILE>", "the server's settings (default: ./leasehold.yaml if present)")
    .option(...YES_FLAG)
    .option("--json", "print JSON")
    .action(async (backup: string, flags: RestoreFlags) => {
      const output = await restoreStore(terminal, backup, flags).catch((error: NodeJS.ErrnoException) => {
        throw error.syscall ? new SetupError(`cannot restore ${backup}: ${error.message}`) : error;
      });
      print(terminal, output, flags.json);
    });

  program
    .command("copy")
    .description("copy all queues and tasks to an empty store")
    .requiredOption("--from <STORE>", "the store to read")
    .requiredOption("--to <STORE>", "the store to fill, created if it is not there")
    .addHelpText("after", COPY_HELP)
    .action(copy);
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

interface RestoreFlags {
  readonly store?: string;
  readonly config?: string;
  readonly yes?: boolean;
  readonly json?: boolean;
}

async function restoreStore(terminal: Terminal, backup: string, flags: RestoreFlags): Promise<CommandOutput> {
  const listOf = (flag: string | undefined): string[] | undefined => (flag === undefined ? undefined : [flag]);
  const { loadSettings } = await import("../config/settings.js");
  const settings = await loadSettings({
    flags: { store: listOf(flags.store), config: listOf(flags.config) },
    environment: terminal.env,
  });
  const store = settings.store.trim();
  if (databaseOf(store) === "postgres" || store === IN_MEMORY) {
    throw new SetupError("the store must be a SQLite file; to fill a PostgreSQL store from one, use leasehold copy");
  }
  const { checkRestore, partialNameFor, restore } = await import("../store/sqlite/restore.js");
  checkRestore(backup, store);
  if (existsSync(store)) await confirm(terminal, `replace ${store}`, flags);
  const partial = partialNameFor(store);
  const replaced = await restore(backup, store, partial).finally(removeEvenOnSignal(partial));
  await syncFolder(dirname(partial));
  const kept = replaced === undefined ? [] : [`The earlier store is kept as ${replaced}.`];
  return { json: { store, replaced }, lines: [`Restored ${store} from ${backup}.`, ...kept] };
}

/**
 * Syncs a folder, so that a rename in it survives a power failure. Does nothing on Windows, which cannot sync a folder.
 */
async function syncFolder(path: string): Promise<void> {
  if (process.platform === "win32") return;
  const folder = await open(path, "r");
  await folder.sync().finally(() => folder.close());
}

/**
 * Returns a function that removes the file. Until that function is called, a signal that ends the process also removes
 * the file.
 */
function removeEvenOnSignal(path: string): () => void {
  function remove(): void {
    for (const signal of ENDING_SIGNALS) process.off(signal, removeAndEnd);
    rmSync(path, { force: true });
  }
  function removeAndEnd(signal: NodeJS.Signals): void {
    remove();
    process.kill(process.pid, signal);
  }
  for (const signal of ENDING_SIGNALS) process.on(signal, removeAndEnd);
  return remove;
}

interface CopyOptions {
  readonly from: string;
  readonly to: string;
}

async function copy({ from, to }: CopyOptions): Promise<void> {
  const { copyStore } = await import("../store/copy/copy.js");
  const bar = progressBar("Copying");
  const measures = await copyStore(from.trim(), to.trim(), bar.update).finally(bar.clear);
  const lines = [...measures].map(([table, { rows, bytes }]) => line(table, rows, bytes));
  process.stdout.write(`${line("TABLE", "ROWS", "BYTES")}${lines.join("")}Copied. Both stores have these counts.\n`);
}

function line(table: string, rows: number | string, bytes: number | string): string {
  return `${table.padEnd(12)}${String(rows).padStart(12)}${String(bytes).padStart(16)}\n`;
}
