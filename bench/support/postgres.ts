import pg from "pg";
import { launchPostgres, type PostgresInstance } from "../../test/support/postgres-instance.js";

const started = new Set<PostgresInstance>();

// A benchmark that fails must leave no server running beside the next one.
process.on("exit", () => {
  for (const postgres of started) void postgres.stop("crash");
});

/** A new server for each system, which syncs every commit. */
export async function startPostgres(): Promise<PostgresInstance> {
  const postgres = await launchPostgres({ fsync: "on", synchronous_commit: "on" });
  started.add(postgres);
  return postgres;
}

export async function databaseBytes(url: string): Promise<number> {
  const client = new pg.Client(url);
  await client.connect();
  const { rows } = await client.query("SELECT pg_database_size(current_database()) AS bytes");
  await client.end();
  return Number(rows[0].bytes);
}
