import { databaseBytes, startPostgres } from "./postgres.js";
import { type Server, type ServerOptions, startLeasehold } from "./server.js";

export const STORES = ["SQLite", "PostgreSQL"] as const;
export type StoreName = (typeof STORES)[number];

/** Starts a server on a new store of its own, which goes when the server stops. */
export async function startOn(
  store: StoreName,
  queues: readonly object[],
  options: ServerOptions = {},
): Promise<Server> {
  if (store === "SQLite") return startLeasehold(queues, options);
  const postgres = await startPostgres();
  const server = await startLeasehold(queues, {
    ...options,
    flags: [...(options.flags ?? []), "--store", postgres.url],
  });
  return { ...server, storeBytes: () => databaseBytes(postgres.url), stop: () => server.stop().then(postgres.remove) };
}
