import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Wakeup } from "../../store.js";

/**
 * The shortest time between two notifications. All commits that include a NOTIFY share one lock, so notifications are
 * sent outside the transactions that do the work, and not too often.
 */
const NOTIFY_GAP_MS = 5;
/**
 * This limit keeps a notification under PostgreSQL's 8000 bytes. Further wakeups are dropped, and the poll covers them.
 */
const WAKEUPS_PER_NOTIFY = 40;

/** Carries wakeups between servers, in PostgreSQL's notifications. */
export class Notifications {
  readonly #sender = randomUUID();
  readonly #send: (payload: string) => Promise<unknown>;
  readonly #unsent = new Map<string, Wakeup>();
  /** Resolves when no wakeup is left to send. */
  sending: Promise<void> | undefined;

  constructor(send: (payload: string) => Promise<unknown>) {
    this.#send = send;
  }

  /** Sends a wakeup to the other servers. Of the unsent wakeups for one queue, only the earliest is kept. */
  publish(wakeup: Wakeup): void {
    if (wakeup.inMs < (this.#unsent.get(wakeup.queue)?.inMs ?? Infinity)) this.#unsent.set(wakeup.queue, wakeup);
    this.sending ??= this.#sendAll();
  }

  /** Emits the wakeups of a notification, unless this server has sent it. */
  receive(payload: string, emit: (wakeup: Wakeup) => void): void {
    try {
      const { from, wakeups } = JSON.parse(payload) as { from: string; wakeups: Wakeup[] };
      if (from !== this.#sender) for (const wakeup of wakeups) emit(wakeup);
    } catch {
      // A malformed payload is ignored, because any user of the database may send a notification on any channel.
    }
  }

  async #sendAll(): Promise<void> {
    await new Promise(setImmediate);
    while (this.#unsent.size > 0) {
      const wakeups = [...this.#unsent.values()].slice(0, WAKEUPS_PER_NOTIFY);
      this.#unsent.clear();
      // A lost notification only delays work until the next poll, so it is not sent again.
      await this.#send(JSON.stringify({ from: this.#sender, wakeups })).catch(() => {});
      await sleep(NOTIFY_GAP_MS);
    }
    this.sending = undefined;
  }
}
