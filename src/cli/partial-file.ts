// A backup and a restored store are written under a temporary name, and get their own only once they are whole.

import { rmSync } from "node:fs";
import { open } from "node:fs/promises";

const ENDING_SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

/**
 * Syncs a folder, so that a rename in it survives a power failure. Does nothing on Windows, which cannot sync a folder.
 */
export async function syncFolder(path: string): Promise<void> {
  if (process.platform === "win32") return;
  const folder = await open(path, "r");
  await folder.sync().finally(() => folder.close());
}

/**
 * Returns a function that removes the file. Until that function is called, a signal that ends the process also removes
 * the file.
 */
export function removeEvenOnSignal(path: string): () => void {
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
