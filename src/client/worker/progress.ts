import type { LeasedTask } from "../types.js";
import type { WorkerContext } from "./context.js";
import { saveProgress } from "./outcomes.js";

const INTERVAL_MS = 1000;

/**
 * Sends one task's progress: the first value at once, and then the latest one at most once a second. Only one call is
 * open at a time, so an older value cannot overwrite a newer one.
 */
export class ProgressSender {
  readonly #context: WorkerContext;
  readonly #task: LeasedTask;
  #unsent: Uint8Array | undefined;
  /** Set while a call is open, and during the pause after it. */
  #sending: Promise<void> | undefined;
  #endPause: (() => void) | undefined;
  #flushes = 0;

  constructor(context: WorkerContext, task: LeasedTask) {
    this.#context = context;
    this.#task = task;
  }

  set(progress: Uint8Array): void {
    this.#unsent = progress;
    this.#sending ??= this.#sendAll();
  }

  /** Sends what is unsent with no pause, and resolves when the server has responded. Never rejects. */
  async flush(): Promise<void> {
    this.#flushes++;
    this.#endPause?.();
    await this.#sending;
    this.#flushes--;
  }

  async #sendAll(): Promise<void> {
    for (let progress = this.#unsent; progress !== undefined; progress = this.#unsent) {
      this.#unsent = undefined;
      await saveProgress(this.#context, this.#task, progress);
      if (this.#flushes === 0) await this.#pause();
    }
    this.#sending = undefined;
  }

  #pause(): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, INTERVAL_MS);
      this.#endPause = () => resolve(clearTimeout(timer));
    });
  }
}
