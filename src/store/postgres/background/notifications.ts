import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { firstWithin } from "../../../core/limits.js";
import type { Notice, Wakeup } from "../../store.js";

/**
 * The shortest time between two notifications. All commits that include a NOTIFY share one lock, so notifications are
 * sent outside the transactions that do the work, and not too often.
 */
const NOTIFY_GAP_MS = 5;
/** PostgreSQL allows 8000 bytes. The wakeups and notices that do not fit are dropped, and polls make up for them. */
const MOST_BYTES = 7900;
/** The size of a notice in JSON, without its names and that of its queue. */
const NOTICE_BYTES = 24;

export interface SignalListener {
  wakeup(wakeup: Wakeup): void;
  notice(notice: Notice): void;
}

/** Carries wakeups and notices between servers, in PostgreSQL's notifications. */
export class Notifications {
  readonly #sender = randomUUID();
  readonly #send: (payload: string) => Promise<unknown>;
  readonly #wakeups = new Map<string, Wakeup>();
  #notices: Notice[] = [];
  /** Resolves when nothing is left to send. */
  sending: Promise<void> | undefined;

  constructor(send: (payload: string) => Promise<unknown>) {
    this.#send = send;
  }

  /** Sends signals to the other servers. Of the unsent wakeups for one queue, only the earliest is kept. */
  publish(wakeups: readonly Wakeup[], notices: readonly Notice[]): void {
    for (const wakeup of wakeups) {
      if (wakeup.inMs < (this.#wakeups.get(wakeup.queue)?.inMs ?? Infinity)) this.#wakeups.set(wakeup.queue, wakeup);
    }
    for (const notice of notices) this.#notices.push(notice);
    if (this.#hasUnsent) this.sending ??= this.#sendAll();
  }

  /** Passes on the signals of a notification, unless this server has sent it. */
  receive(payload: string, listener: SignalListener): void {
    try {
      const { from, signals } = JSON.parse(payload) as { from: string; signals: (Wakeup | Notice)[] };
      for (const signal of from === this.#sender ? [] : signals) {
        if ("mode" in signal) listener.wakeup(signal);
        else listener.notice(signal);
      }
    } catch {
      // A malformed payload is ignored, because any user of the database may send a notification on any channel.
    }
  }

  get #hasUnsent(): boolean {
    return this.#wakeups.size + this.#notices.length > 0;
  }

  async #sendAll(): Promise<void> {
    await new Promise(setImmediate);
    while (this.#hasUnsent) {
      const signals = firstThatFit([...this.#wakeups.values(), ...this.#notices]);
      this.#wakeups.clear();
      this.#notices = [];
      // A lost notification only delays work until the next poll, so it is not sent again.
      await this.#send(JSON.stringify({ from: this.#sender, signals })).catch(() => {});
      await sleep(NOTIFY_GAP_MS);
    }
    this.sending = undefined;
  }
}

/** Names are ASCII, so the length of their JSON is its size. A notice may lose its last names. */
function firstThatFit(signals: readonly (Wakeup | Notice)[]): (Wakeup | Notice)[] {
  const fitting: (Wakeup | Notice)[] = [];
  let room = MOST_BYTES;
  for (const signal of signals) {
    const { queue, names }: Notice = signal;
    const cut = names && firstWithin(names, room - queue.length - NOTICE_BYTES, ({ length }) => length + 3);
    const sent = cut ? { queue, names: cut } : signal;
    room -= JSON.stringify(sent).length + 1;
    if (room < 0) break;
    fitting.push(sent);
  }
  return fitting;
}
