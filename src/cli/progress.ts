import { setTimeout as sleep } from "node:timers/promises";
import type { Terminal } from "./terminal.js";

const WIDTH = 30;
const ERASE_LINE = "\r\x1b[K";
const POLL_MS = 500;

interface ProgressBar {
  update(done: number, total: number): void;
  /** Erases the bar, so that what follows starts on a clean line. */
  clear(): void;
}

interface Screen {
  readonly isTTY?: boolean;
  write(text: string): unknown;
}

/** Creates a progress bar that draws only on a terminal, and only when the percentage changes. */
export function progressBar(label: string, screen: Screen = process.stderr): ProgressBar {
  let drawn: number | undefined;
  return {
    update(done, total) {
      const percent = done >= total ? 100 : Math.floor((100 * done) / total);
      if (!screen.isTTY || percent === drawn) return;
      drawn = percent;
      const bar = "#".repeat(Math.floor((WIDTH * percent) / 100)).padEnd(WIDTH, "-");
      screen.write(`${ERASE_LINE}${label} [${bar}] ${percent}%`);
    },

    clear() {
      if (drawn !== undefined) screen.write(ERASE_LINE);
      drawn = undefined;
    },
  };
}

export interface Drain {
  readonly label: string;
  readonly total: number;
  left(signal: AbortSignal): Promise<number>;
}

/** Waits for one long call, and meanwhile shows its progress by asking the server how much is left. */
export async function watchDrain<T>({ stderr }: Terminal, { label, total, left }: Drain, call: Promise<T>): Promise<T> {
  if (!stderr.isTTY) return call;
  const bar = progressBar(label, stderr);
  const ended = new AbortController();
  const { signal } = ended;
  async function poll(): Promise<never> {
    for (;;) {
      await sleep(POLL_MS, undefined, { signal });
      bar.update(Math.max(0, total - (await left(signal))), total);
    }
  }
  // A polling error is ignored, because only the result of `call` says whether the work failed.
  const polling = poll().catch(() => {});
  try {
    return await call;
  } finally {
    ended.abort();
    await polling;
    bar.clear();
  }
}
