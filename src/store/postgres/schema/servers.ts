import type pg from "pg";
import { SetupError } from "../../../core/errors.js";
import { unfinishedCopy } from "../../store.js";
import type { PostgresAddress } from "../connection/address.js";
import { query } from "../session.js";
import { MIGRATIONS } from "./migrations.js";

// The table `servers` stops servers and `leasehold copy` from using a store at the same time. A running server keeps a
// row with a recent heartbeat in the table, and a running copy keeps the table locked.

export const HEARTBEAT_MS = 2000;
const SILENT_SECONDS_UNTIL_DEAD = 10;

/**
 * Returns the SQL that records a heartbeat, with the server's id as `$1`. The write is not synced to disk, because the
 * next heartbeat replaces a lost one.
 */
export function heartbeatSql({ schema }: PostgresAddress): string {
  return `
    INSERT INTO ${schema}.servers VALUES ($1, clock_timestamp(), ${MIGRATIONS.length})
    ON CONFLICT (id) DO UPDATE SET seen_at = excluded.seen_at
    RETURNING set_config('synchronous_commit', 'off', true)`;
}

/** Returns the SQL that removes the heartbeat of the server `$1`. It waits for neither the disk nor a standby. */
export function leaveSql({ schema }: PostgresAddress): string {
  return `DELETE FROM ${schema}.servers WHERE id = $1 RETURNING set_config('synchronous_commit', 'off', true)`;
}

/** Records a starting server. Throws if a copy is using the store or has left it unfinished. */
export async function admitServer(client: pg.Client, address: PostgresAddress, id: string): Promise<void> {
  await lockServers(client, address, "ROW EXCLUSIVE");
  await checkNoUnfinishedCopy(client, address);
  await query(client, `DELETE FROM ${address.schema}.servers WHERE seen_at < now() - interval '1 day'`);
  // This also makes the commit asynchronous, so a start cannot wait for ever on a synchronous standby that is away. The
  // next synchronous commit of any server makes it durable, along with a migration in the same transaction.
  await query(client, heartbeatSql(address), [id]);
}

/** Throws if a server is using the store. Otherwise, stops any server from starting until the transaction ends. */
export async function keepServersOut(client: pg.Client, address: PostgresAddress): Promise<void> {
  await lockServers(client, address, "EXCLUSIVE");
  const sql = `SELECT FROM ${address.schema}.servers WHERE seen_at > clock_timestamp() - make_interval(secs => $1)`;
  if ((await query(client, sql, [SILENT_SECONDS_UNTIL_DEAD])).length === 0) return;
  throw new SetupError(
    `the store ${address.shown} is in use by a server: stop them all (one that was killed counts for ${SILENT_SECONDS_UNTIL_DEAD} s)`,
  );
}

export async function checkNoUnfinishedCopy(client: pg.Client, { schema, shown }: PostgresAddress): Promise<void> {
  if ((await query(client, `SELECT FROM ${schema}.unfinished_copy`)).length > 0) throw unfinishedCopy(shown);
}

async function lockServers(client: pg.Client, { schema, shown }: PostgresAddress, mode: string): Promise<void> {
  // This timeout is long enough for a heartbeat or a refused copy to release its lock, and for PostgreSQL to cancel an
  // autovacuum that holds the lock.
  await query(client, "SET LOCAL lock_timeout = '2s'");
  await client.query(`LOCK ${schema}.servers IN ${mode} MODE`).catch((error: pg.DatabaseError) => {
    const LOCK_NOT_AVAILABLE = "55P03";
    throw error.code === LOCK_NOT_AVAILABLE ? new SetupError(`the store ${shown} is in use by a copy`) : error;
  });
  await query(client, "SET LOCAL lock_timeout = 0");
}
