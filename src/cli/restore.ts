import { existsSync } from "node:fs";
import { dirname } from "node:path";
import type { Command } from "commander";
import { loadSettings } from "../config/settings.js";
import { SetupError } from "../core/errors.js";
import { databaseOf } from "../store/open.js";
import { IN_MEMORY } from "../store/store.js";
import { removeEvenOnSignal, syncFolder } from "./partial-file.js";
import { type CommandOutput, confirm, print, type Terminal, YES_FLAG } from "./terminal.js";

interface RestoreFlags {
  readonly store?: string;
  readonly config?: string;
  readonly yes?: boolean;
  readonly json?: boolean;
}

export function addRestoreCommand(program: Command, terminal: Terminal): void {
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
}

async function restoreStore(terminal: Terminal, backup: string, flags: RestoreFlags): Promise<CommandOutput> {
  const listOf = (flag: string | undefined): string[] | undefined => (flag === undefined ? undefined : [flag]);
  const settings = await loadSettings({
    flags: { store: listOf(flags.store), config: listOf(flags.config) },
    environment: terminal.env,
  });
  const store = settings.store.trim();
  if (databaseOf(store) === "postgres" || store === IN_MEMORY) {
    throw new SetupError("the store must be a SQLite file; to fill a PostgreSQL store from one, use leasehold copy");
  }
  // SQLite is imported only here, so that other commands do not wait for it to load.
  const { checkRestore, partialNameFor, restore } = await import("../store/sqlite/restore.js");
  checkRestore(backup, store);
  if (existsSync(store)) await confirm(terminal, `replace ${store}`, flags);
  const partial = partialNameFor(store);
  const replaced = await restore(backup, store, partial).finally(removeEvenOnSignal(partial));
  await syncFolder(dirname(partial));
  const kept = replaced === undefined ? [] : [`The earlier store is kept as ${replaced}.`];
  return { json: { store, replaced }, lines: [`Restored ${store} from ${backup}.`, ...kept] };
}
