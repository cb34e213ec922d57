import { randomUUID } from "node:crypto";
import type pg from "pg";
import { inject, onTestFinished } from "vitest";
import { freshDatabase, poolOf } from "../support/postgres.js";

/** An empty database, and a role that may do no more than connect to it. `admin` is a superuser's pool there. */
export async function databaseWithRole(password = "secret") {
  const role = `leasehold_test_${randomUUID().replaceAll("-", "")}`;
  const server = poolOf(inject("postgresUrl"));
  await server.query(`CREATE ROLE ${role} LOGIN PASSWORD '${password}'`);
  // Runs after the database, which holds the role's privileges, is dropped.
  onTestFinished(async () => void (await server.query(`DROP ROLE ${role}`)));
  const adminUrl = await freshDatabase();
  const url = new URL(adminUrl);
  url.username = role;
  url.password = encodeURIComponent(password);
  return { role, url, database: url.pathname.slice(1), adminUrl, admin: poolOf(adminUrl) };
}

/** Returns the process of a role's oldest session. A store keeps its first connection for the watch. */
export async function watchPid(admin: Pick<pg.Pool, "query">, role: string): Promise<number> {
  const sql = "SELECT pid FROM pg_stat_activity WHERE usename = $1 ORDER BY backend_start LIMIT 1";
  return (await admin.query(sql, [role])).rows[0].pid;
}
