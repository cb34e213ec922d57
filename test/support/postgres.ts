import { randomUUID } from "node:crypto";
import pg from "pg";
import { inject, onTestFinished } from "vitest";
import { DEFAULT_STORAGE_LIMIT_BYTES } from "../../src/core/limits.js";
import { TABLES } from "../../src/store/copy/tables.js";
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

const emptiedSchemas: string[] = [];
const EMPTY_ACCOUNT = `limit_bytes = ${DEFAULT_STORAGE_LIMIT_BYTES}, used_bytes = 0, failed_bytes = 0, next_task_id = 1`;

/**
 * The same, but emptied and lent again when it is given back: making and dropping tables costs more than most tests.
 */
export function borrowSchema(): { location: string; remove(): Promise<void> } {
  // Another server's schemas must not be left behind.
  if (process.env.LEASEHOLD_TEST_POSTGRES) return createSchema();
  const location = emptiedSchemas.pop() ?? createSchema().location;
  const schema = new URL(location).searchParams.get("schema");
  const statements = TABLES.map(({ name }) =>
    name === "account" ? `UPDATE ${schema}.account SET ${EMPTY_ACCOUNT}` : `DELETE FROM ${schema}.${name}`,
  );
  statements.push(
    `INSERT INTO ${schema}.workflow_totals VALUES (true, 0, 0, 0, 0)`,
    `INSERT INTO ${schema}.schedule_totals VALUES (true, 0, 0, 0, 0)`,
    `DELETE FROM ${schema}.queue_counts`,
    `UPDATE ${schema}.account_shares SET used_bytes = 0, failed_bytes = 0, room = NULL`,
    `SELECT setval('${schema}.task_ids', 1, false)`,
  );
  return { location, remove: () => administer(statements.join(";")).then(() => void emptiedSchemas.push(location)) };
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

let administrator: pg.Pool | undefined;

async function administer(statement: string): Promise<void> {
  administrator ??= new pg.Pool({ connectionString: inject("postgresUrl"), allowExitOnIdle: true }).on(
    "error",
    () => {},
  );
  await administrator.query(statement);
}
