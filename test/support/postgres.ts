import { randomUUID } from "node:crypto";
import pg from "pg";
import { inject, onTestFinished } from "vitest";
import { launchPostgres, type PostgresInstance } from "./postgres-instance.js";

/** The URL of an empty database on the run's shared server, and how to drop it. */
export async function createDatabase(): Promise<{ url: string; remove(): Promise<void> }> {
  const name = `leasehold_test_${randomUUID().replaceAll("-", "")}`;
  await administer(`CREATE DATABASE ${name}`);
  const url = new URL(inject("postgresUrl"));
  url.pathname = name;
  return { url: url.href, remove: () => administer(`DROP DATABASE ${name} WITH (FORCE)`) };
}

/** A store's URL that names a schema of its own, which is far quicker to make than a database. */
export function createSchema(): { location: string; remove(): Promise<void> } {
  const schema = `leasehold_test_${randomUUID().replaceAll("-", "")}`;
  const url = new URL(inject("postgresUrl"));
  url.searchParams.set("schema", schema);
  // Enough for transactions to race. A new connection costs more than most tests.
  url.searchParams.set("connections", "2");
  return { location: url.href, remove: () => administer(`DROP SCHEMA IF EXISTS ${schema} CASCADE`) };
}

/** The URL of an empty database that is dropped when the test ends. */
export async function freshDatabase(): Promise<string> {
  const { url, remove } = await createDatabase();
  onTestFinished(remove);
  return url;
}

/** A server for this test alone, to stop and start. It is removed when the test ends. */
export async function startPrivatePostgres(): Promise<PostgresInstance> {
  const instance = await launchPostgres();
  onTestFinished(instance.remove);
  return instance;
}

/** A pool that is closed when the test ends. */
export function poolOf(url: string, config: pg.PoolConfig = {}): pg.Pool {
  const pool = new pg.Pool({ connectionString: url, ...config });
  // Idle connections break when their server stops or their database is dropped.
  pool.on("error", () => {});
  onTestFinished(() => pool.end());
  return pool;
}

async function administer(statement: string): Promise<void> {
  const client = new pg.Client(inject("postgresUrl"));
  await client.connect();
  await client.query(statement).finally(() => client.end());
}
