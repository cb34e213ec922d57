import type { Command } from "commander";
import { readQueueFile } from "../config/queue-file.js";
import { loadFile } from "../config/syntax/source.js";
import { counted, size } from "../core/text.js";
import { fields } from "./format.js";
import { onServer } from "./remote/command.js";
import type { Remote } from "./remote/connect.js";
import type { CommandOutput, Terminal } from "./terminal.js";

// These commands concern a running server as a whole: its queue file, its storage and its version.

interface ApplyFlags {
  readonly dryRun?: boolean;
  readonly force?: boolean;
}

export function addApplyCommand(program: Command, terminal: Terminal): void {
  const command = program
    .command("apply")
    .description("apply a queue file to a running server")
    .argument("<FILE>", "a queue file in YAML or XML")
    .option("--dry-run", "show the changes and make none")
    .option("--force", "create a queue even though one of its name was deleted lately");
  onServer(command, terminal, apply);
}

async function apply(
  { client, longCallOptions }: Remote,
  path: string,
  { dryRun = false, force }: ApplyFlags,
): Promise<CommandOutput> {
  const content = await loadFile(path);
  // The file is also parsed here, because the server does not know the file's name and cannot put it in errors and
  // warnings.
  const { warnings } = readQueueFile(content, path);
  const { changes } = await client.applyConfig(content, { ...longCallOptions, dryRun, force });
  const total = counted(changes.length, "change");
  const summary = dryRun ? `Dry run: ${total} would be made.` : `Applied ${total}.`;
  return {
    json: { dryRun, changes, warnings },
    lines: [...changes.map(({ description }) => description), changes.length > 0 ? summary : "Nothing to change."],
    notes: warnings,
  };
}

export function addStorageCommand(program: Command, terminal: Terminal): void {
  onServer(program.command("storage").description("show the storage in use, and its limits"), terminal, showStorage);
}

async function showStorage({ client }: Remote): Promise<CommandOutput> {
  const storage = await client.getStorage();
  const lines = fields({
    Tasks: share(storage.usedBytes, storage.limitBytes),
    "Failed tasks": share(storage.failedBytes, storage.failedLimitBytes),
  });
  return { json: storage, lines };
}

function share(bytes: number, limit: number): string {
  const percent = limit > 0 ? ` (${Math.floor((100 * bytes) / limit)}%)` : "";
  return `${size(bytes)} of ${size(limit)}${percent}`;
}

export function addInfoCommand(program: Command, terminal: Terminal): void {
  onServer(program.command("info").description("show the server's version and features"), terminal, showInfo);
}

async function showInfo({ client }: Remote): Promise<CommandOutput> {
  const server = await client.getServerInfo();
  return { json: server, lines: fields({ Version: server.version, Features: server.features.join(", ") }) };
}
