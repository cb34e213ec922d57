import { setTimeout as sleep } from "node:timers/promises";

/** How long processes get to clean up between SIGTERM and SIGKILL. */
export const CLEAN_UP_MS = 5000;

const CHECK_INTERVAL_MS = 20;

/** Returns whether the group had a process that could be signalled. */
export function signalGroup(id: number, signal: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(-id, signal);
  } catch {
    return false;
  }
}

/** Ends every process of the group: with SIGTERM, and with SIGKILL if that has not done it in time. */
export async function endGroup(id: number, cleanUpMs = CLEAN_UP_MS): Promise<void> {
  const deadline = performance.now() + cleanUpMs;
  for (let isAlive = signalGroup(id, "SIGTERM"); isAlive; isAlive = signalGroup(id, 0)) {
    if (performance.now() >= deadline) return void signalGroup(id, "SIGKILL");
    await sleep(CHECK_INTERVAL_MS);
  }
}
