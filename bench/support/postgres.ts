import { launchPostgres, type PostgresInstance } from "../../test/support/postgres-instance.js";

/** A new server for each system, which syncs every commit. */
export function startPostgres(): Promise<PostgresInstance> {
  return launchPostgres({ fsync: "on", synchronous_commit: "on" });
}
