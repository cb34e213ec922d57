import type pg from "pg";
import { SetupError } from "../../core/errors.js";
import { unfinishedCopy } from "../format.js";
import type { PostgresAddress } from "./address.js";
import { query } from "./session.js";

// Servers and copies keep out of each other's way through the table `servers`: a server keeps a fresh row in it, and a
// copy keeps it locked.

export const HEARTBEAT_MS = 2000;
const SILENT_SECONDS_UNTIL_DEAD = 10;

/** Takes the server's id. A lost heartbeat is made up for by the next, so it is not synced. */
export function heartbeatSql({ schema }: PostgresAddress): string {
  return `
    INSERT INTO ${schema}.servers VALUES ($1, clock_timestamp())
    ON CONFLICT (id) DO UPDATE SET seen_at = excluded.seen_at
    RETURNING set_config('synchronous_commit', 'off', true)`;
}

/** Records a starting server, unless a copy is using the store or has left it unfinished. */
export async function admitServer(client: pg.Client, address: PostgresAddress, id: string): Promise<void> {
  await lockServers(client, address, "ROW EXCLUSIVE");
  await checkWhole(client, address);
  await query(client, `DELETE FROM ${address.schema}.servers WHERE seen_at < now() - interval '1 day'`);
  await query(client, `INSERT INTO ${address.schema}.servers VALUES ($1, clock_timestamp())`, [id]);
}

/** Refuses a store that is being served, and lets no server start until the transaction ends. */
export async function keepServersOut(client: pg.Client, address: PostgresAddress): Promise<void> {
  await lockServers(client, address, "EXCLUSIVE");
  const sql = `SELECT FROM ${address.schema}.servers WHERE seen_at > clock_timestamp() - make_interval(secs => $1)`;
  if ((await query(client, sql, [SILENT_SECONDS_UNTIL_DEAD])).length === 0) return;
  throw new SetupError(
    `the store ${address.shown} is in use by a server: stop them all (one that was killed counts for ${SILENT_SECONDS_UNTIL_DEAD} s)`,
  );
}

export async function checkWhole(client: pg.Client, { schema, shown }: PostgresAddress): Promise<void> {
  if ((await query(client, `SELECT FROM ${schema}.unfinished_copy`)).length > 0) throw unfinishedCopy(shown);
}

async function lockServers(client: pg.Client, { schema, shown }: PostgresAddress, mode: string): Promise<void> {
  // Long enough for a heartbeat or a refused copy to pass, and for PostgreSQL to cancel an autovacuum.
  await query(client, "SET LOCAL lock_timeout = '2s'");
  await client.query(`LOCK ${schema}.servers IN ${mode} MODE`).catch((error: pg.DatabaseError) => {
    const LOCK_NOT_AVAILABLE = "55P03";
    throw error.code === LOCK_NOT_AVAILABLE ? new SetupError(`the store ${shown} is in use by a copy`) : error;
  });
  await query(client, "SET LOCAL lock_timeout = 0");
}
