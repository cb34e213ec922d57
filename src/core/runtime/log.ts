import { MINUTE } from "../time.js";
import type { Cancel, Clock } from "./clock.js";

/** The values that are logged with a message. They must never include a payload, a header's value or a secret. */
export type LogFields = Record<string, unknown>;

/** The part of a pino logger that the server uses. */
export interface Log {
  debug(fields: LogFields, message: string): void;
  info(fields: LogFields, message: string): void;
  warn(fields: LogFields, message: string): void;
  error(fields: LogFields, message: string): void;
}

const LINES_PER_WINDOW = 5;
const WINDOW_MS = MINUTE;

interface Messages {
  readonly each: string;
  /** The message of the line that says how many lines were left out. */
  readonly summary: string;
}

interface Window {
  events: number;
  readonly cancelTimer: Cancel;
}

/**
 * Writes one kind of warning at a limited rate for each queue. A queue's first event opens a window, in which only the
 * first few events get a line. When the window closes, one more line says how many were left out.
 */
export class LimitedLog {
  readonly #log: Log;
  readonly #clock: Clock;
  readonly #messages: Messages;
  readonly #windows = new Map<string | undefined, Window>();

  constructor(log: Log, clock: Clock, messages: Messages) {
    this.#log = log;
    this.#clock = clock;
    this.#messages = messages;
  }

  /** The events without a `queue` share one window. */
  warn(queue: string | undefined, fields: LogFields): void {
    const window = this.#windows.get(queue) ?? this.#open(queue);
    window.events++;
    if (window.events <= LINES_PER_WINDOW) this.#log.warn({ queue, ...fields }, this.#messages.each);
  }

  /** Closes every window early, so that a server that stops loses no count and leaves no timer. */
  flush(): void {
    for (const [queue, window] of this.#windows) this.#close(queue, window);
  }

  #open(queue: string | undefined): Window {
    const window: Window = { events: 0, cancelTimer: this.#clock.after(WINDOW_MS, () => this.#close(queue, window)) };
    this.#windows.set(queue, window);
    return window;
  }

  #close(queue: string | undefined, { events, cancelTimer }: Window): void {
    cancelTimer();
    this.#windows.delete(queue);
    const leftOut = events - LINES_PER_WINDOW;
    if (leftOut > 0) this.#log.warn({ queue, leftOut }, this.#messages.summary);
  }
}
