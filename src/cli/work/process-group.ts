import { setTimeout as sleep } from "node:timers/promises";

/** How long processes get to clean up between the signal to stop and SIGKILL. */
export const CLEAN_UP_MS = 5000;

const CHECK_INTERVAL_MS = 20;

/** Returns whether the group had a process that could be signalled. */
function signalGroup(id: number, signal: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(-id, signal);
  } catch {
    return false;
  }
}

/** Ends every process of the group: with this signal, and with SIGKILL if that has not done it in time. */
export async function endGroup(id: number, signal: NodeJS.Signals = "SIGTERM"): Promise<void> {
  const deadline = performance.now() + CLEAN_UP_MS;
  for (let isAlive = signalGroup(id, signal); isAlive; isAlive = signalGroup(id, 0)) {
    if (performance.now() >= deadline) return void signalGroup(id, "SIGKILL");
    await sleep(CHECK_INTERVAL_MS);
  }
}
