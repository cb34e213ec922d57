import type { LeaseholdError } from "../error.js";
import type { Leasehold } from "../leasehold.js";
import type { TaskSpec } from "../types.js";

/** The outbox names its tasks itself. */
export type OutboxTaskSpec = Omit<TaskSpec, "name">;

/** A task that the server refused for good. It stays in the outbox until it is retried or discarded. */
export interface RefusedTask {
  readonly name: string;
  readonly queue: string;
  /** `undefined` if the row cannot be read. A countdown has become an `eta`. */
  readonly spec: OutboxTaskSpec | undefined;
  readonly reason: string;
  readonly message: string;
}

export interface RelayOptions {
  /** How long to wait after finding nothing to send. Default: 0.2. */
  readonly pollSeconds?: number;
  /** Told of every failure; `refused` is set if the relay has given a task up. Default: prints to stderr. */
  readonly onError?: (error: LeaseholdError, refused?: RefusedTask) => void;
}

export interface Relay {
  /** Resolves once the relay has left the database alone. What it has not cleared waits for the next relay. */
  stop(): Promise<void>;
}

export interface Outbox {
  /** Sends committed tasks through `client` until it is stopped. Any number of relays may run at once. */
  relay(client: Leasehold, options?: RelayOptions): Relay;
  /** Oldest first. `limit` defaults to 100. */
  listRefused(options?: { readonly limit?: number }): Promise<RefusedTask[]>;
  /** Hands a refused task back to the relays. Resolves with false if no refused task has that name. */
  retryRefused(name: string): Promise<boolean>;
  /** Deletes a refused task. Resolves with false if no refused task has that name. */
  discardRefused(name: string): Promise<boolean>;
}
