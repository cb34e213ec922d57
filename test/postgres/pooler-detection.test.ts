import { expect, onTestFinished, test } from "vitest";
import { parseAddress } from "../../src/store/postgres/connection/address.js";
import { type Connection, Connector } from "../../src/store/postgres/connection/connector.js";
import { freshDatabase } from "../support/postgres.js";
import { PGBOUNCER, startPgBouncer } from "./pgbouncer.js";

// The store recognises a pooler by `processID`, a field that `pg` does not document. If an upgrade of `pg` removed it,
// every connection would count as pooled. The store would still work, but more slowly, so only these tests would fail.

async function connectTo(url: string): Promise<Connection> {
  const connection = await new Connector(parseAddress(url).destinations).connect();
  onTestFinished(() => connection.client.end());
  return connection;
}

test("a direct connection has its backend's process id, and does not count as pooled", async () => {
  const { client, isPooled } = await connectTo(await freshDatabase());
  const { rows } = await client.query<{ id: number }>("SELECT pg_backend_pid() AS id");
  expect(client).toHaveProperty("processID", Number(rows[0]?.id));
  expect(isPooled).toBe(false);
});

test.skipIf(!PGBOUNCER)("a connection through PgBouncer counts as pooled", async () => {
  const { client, isPooled } = await connectTo(await startPgBouncer(await freshDatabase()));
  expect(client).toHaveProperty("processID", expect.any(Number));
  expect(isPooled).toBe(true);
});
