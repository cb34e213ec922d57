import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

// For the benchmark and the soak, which run outside the test runner. Whatever they start ends when they do.

const children = new Set<ChildProcess>();
const folders = new Set<string>();

process.on("exit", () => {
  for (const child of children) child.kill("SIGKILL");
  for (const folder of folders) rmSync(folder, { recursive: true, force: true });
});

export const LEASEHOLD = fileURLToPath(new URL("../../dist/src/cli/main.js", import.meta.url));

/** Where PostgreSQL's files go too: as root, it runs as a user to whom root's own temporary folder may be closed. */
export const SCRATCH_PARENT = process.getuid?.() === 0 ? "/tmp" : tmpdir();

export function scratchFolder(): string {
  const folder = mkdtempSync(join(SCRATCH_PARENT, "leasehold-run-"));
  folders.add(folder);
  return folder;
}

export function run(command: string, args: readonly string[], cwd: string): ChildProcess {
  const child = spawn(command, args, { cwd, stdio: ["ignore", "pipe", "inherit"] });
  children.add(child.once("exit", () => children.delete(child)));
  return child;
}

export async function end(child: ChildProcess): Promise<void> {
  if (child.kill("SIGTERM")) await once(child, "exit");
}

/** Resolves with the first match in the child's output. */
export function outputOf(child: ChildProcess, pattern: RegExp): Promise<RegExpExecArray> {
  return new Promise((resolve, reject) => {
    child.stdout?.on("data", (text) => {
      const match = pattern.exec(String(text));
      if (match !== null) resolve(match);
    });
    child.once("exit", () => reject(new Error(`${child.spawnfile} ended before it was ready`)));
  });
}

export async function until(isSo: () => boolean | Promise<boolean>, limitMs = 120_000): Promise<void> {
  const deadline = performance.now() + limitMs;
  while (!(await isSo())) {
    if (performance.now() > deadline) throw new Error(`still waiting after ${limitMs} ms`);
    await sleep(2);
  }
}
