import * as is from "../arguments.js";
import type { Leasehold } from "../leasehold.js";
import { untraced } from "../tracing.js";
import { OutboxRelay, type Relay, type RelayOptions } from "./relay.js";
import { type RefusedTask, refusedTaskOf } from "./row.js";
import { OutboxTable, type Sql } from "./table.js";

export interface Outbox {
  /** Starts a relay, which sends committed tasks through `client` until it is stopped. Several may run at once. */
  relay(client: Leasehold, options?: RelayOptions): Relay;
  /** Lists the refused tasks, oldest first. `limit` defaults to 100. */
  listRefused(options?: { readonly limit?: number }): Promise<RefusedTask[]>;
  /** Lets the relays send a refused task again. Resolves with false if no refused task has that name. */
  retryRefused(name: string): Promise<boolean>;
  /** Deletes a refused task. Resolves with false if no refused task has that name. */
  discardRefused(name: string): Promise<boolean>;
}

const DEFAULT_LIST_LIMIT = 100;
const MOST_POLL_SECONDS = 3600;

const leasehold = is.must("a Leasehold client", (value) => hasMethods(value, "queue", "enqueueAll"));
const listOptions = is.shaped<{ limit: number }>({ limit: is.wholeNumber(1) });
const relayOptions = is.shaped<RelayOptions>({
  pollSeconds: is.must(
    `a number above 0, at most ${MOST_POLL_SECONDS}`,
    (value) => typeof value === "number" && value > 0 && value <= MOST_POLL_SECONDS,
  ),
  onError: is.callback,
});

export function hasMethods(value: unknown, ...names: readonly string[]): boolean {
  return names.every((name) => typeof (value as Record<string, unknown> | undefined)?.[name] === "function");
}

/** Builds the methods that are the same for every database. Each database supplies its own `add`. */
export function outboxOn(sql: Sql): Outbox {
  const table = new OutboxTable(sql);
  return {
    relay(client: Leasehold, options: RelayOptions = {}): OutboxRelay {
      leasehold(client, "client");
      relayOptions(options, "options");
      // Each row has the context of the code that added it, and the relay must not give it another.
      return untraced(() => new OutboxRelay(table, client, options));
    },
    async listRefused(options = {}): ReturnType<Outbox["listRefused"]> {
      listOptions(options, "options");
      return (await table.refused(options.limit ?? DEFAULT_LIST_LIMIT)).map(refusedTaskOf);
    },
    async retryRefused(name: string): Promise<boolean> {
      is.text(name, "name");
      return table.retry(name);
    },
    async discardRefused(name: string): Promise<boolean> {
      is.text(name, "name");
      return table.discard(name);
    },
  };
}
