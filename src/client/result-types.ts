import type { Jsonified } from "./json.js";

// The types of what a task reports while it runs and when it ends, and of waiting for that.

/** What a task's handler has returned. */
export interface TaskResult<Result = unknown> {
  /** The name of the task. */
  readonly name: string;
  /** The result's bytes. Empty if the handler returned nothing. */
  readonly result: Uint8Array;
  /** Returns the result decoded as UTF-8. */
  text(): string;
  /** Returns the result parsed as JSON, or `undefined` if it is empty. It is not checked against `T`. */
  json<T extends Jsonified<Result> = Jsonified<Result>>(): T;
}

/** The progress that a task's worker has last saved, in any attempt. */
export interface SavedProgress {
  /** The progress parsed as JSON. `undefined` if there is none, or if it is not JSON. */
  readonly progress: unknown;
  /** The progress as it is stored. Empty if there is none. */
  readonly progressBytes: Uint8Array;
}

export interface WaitOptions {
  /** How long to wait. The task goes on after that. Default: no limit, whatever the client's own timeout is. */
  readonly timeoutSeconds?: number;
  /** Aborting this signal rejects the call with `CANCELLED`. The task goes on. */
  readonly signal?: AbortSignal;
  /**
   * Called with the task's latest progress, as in `SavedProgress`, whenever there is new progress. The wait goes on once
   * a promise that it returns has resolved, but still ends on time. If it throws, the call rejects with `CANCELLED`.
   */
  readonly onProgress?: (progress: unknown, bytes: Uint8Array) => unknown;
}
