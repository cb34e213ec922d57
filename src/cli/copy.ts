import type { Command } from "commander";
import { copyStore } from "../store/copy/copy.js";
import { progressBar } from "./progress.js";

interface CopyOptions {
  readonly from: string;
  readonly to: string;
}

const MORE_HELP = `
A store is a SQLite file or a postgres:// URL. Stop the servers of both first.
No server starts on the target of an interrupted copy: run the copy again.`;

export function addCopyCommand(program: Command): void {
  program
    .command("copy")
    .description("copy all queues and tasks to an empty store")
    .requiredOption("--from <STORE>", "the store to read")
    .requiredOption("--to <STORE>", "the store to fill, created if it is not there")
    .addHelpText("after", MORE_HELP)
    .action(copy);
}

async function copy({ from, to }: CopyOptions): Promise<void> {
  const bar = progressBar("Copying");
  const measures = await copyStore(from.trim(), to.trim(), bar.update).finally(bar.clear);
  const lines = [...measures].map(([table, { rows, bytes }]) => line(table, rows, bytes));
  process.stdout.write(`${line("TABLE", "ROWS", "BYTES")}${lines.join("")}Copied. Both stores have these counts.\n`);
}

function line(table: string, rows: number | string, bytes: number | string): string {
  return `${table.padEnd(12)}${String(rows).padStart(12)}${String(bytes).padStart(16)}\n`;
}
