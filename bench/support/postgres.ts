import pg from "pg";
import { launchPostgres, type PostgresInstance } from "../../test/support/postgres-instance.js";

/** A new server for each system, which syncs every commit. */
export function startPostgres(): Promise<PostgresInstance> {
  return launchPostgres({ fsync: "on", synchronous_commit: "on" });
}

export async function databaseBytes(url: string): Promise<number> {
  const client = new pg.Client(url);
  await client.connect();
  const { rows } = await client.query("SELECT pg_database_size(current_database()) AS bytes");
  await client.end();
  return Number(rows[0].bytes);
}
