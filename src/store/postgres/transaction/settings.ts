import { SECOND } from "../../../core/time.js";
import type { Connection } from "../connection/connector.js";
import { query, VALUE_SETTINGS } from "../session.js";

/** How long a transaction may wait for its server before the database, or another server, ends it. */
export const FROZEN_SECONDS = 8;

/**
 * The settings under which transactions run:
 * - The planner is made to use the indexes, because the tables change between empty and huge faster than their
 *   statistics are updated. That leaves each statement one plan, so it is planned only once.
 * - The timeouts stop a frozen server from holding locks that other servers need. `transaction_timeout` also covers a
 *   server that froze in the middle of a message, but only PostgreSQL 17 and later have it. See `store-check.ts`.
 * - A role's short `lock_timeout` would fail calls that only have to wait.
 * - Warnings must arrive, because only a warning tells that a commit has not reached the synchronous standby.
 */
const TRANSACTION_SETTINGS = {
  ...VALUE_SETTINGS,
  enable_indexscan: "on",
  enable_tidscan: "on",
  enable_nestloop: "on",
  enable_seqscan: "off",
  enable_bitmapscan: "off",
  enable_hashjoin: "off",
  enable_mergejoin: "off",
  jit: "off",
  plan_cache_mode: "force_generic_plan",
  idle_in_transaction_session_timeout: `${FROZEN_SECONDS}s`,
  statement_timeout: "12s",
  lock_timeout: "0",
  client_min_messages: "warning",
} as const;

/** The longest wait for a query. It must be longer than the timeouts that are set in the database. */
export const QUERY_TIMEOUT_MS = 15 * SECOND;

/** Returns a statement that applies the transactions' settings, either to the session or to one transaction. */
export function transactionSettings(scope: "session" | "transaction"): string {
  const set = (name: string, value: string): string => `set_config('${name}', '${value}', ${scope === "transaction"})`;
  const always = Object.entries(TRANSACTION_SETTINGS).map(([name, value]) => set(name, value));
  return `SELECT ${always.join(", ")},
    CASE WHEN current_setting('transaction_timeout', true) IS NOT NULL THEN ${set("transaction_timeout", "12s")} END`;
}

/**
 * The SQL that makes a transaction's commit return only once it is on disk, and on the synchronous standby if there is
 * one. Every transaction sets `synchronous_commit`, changed or not, because a reload of PostgreSQL's configuration can
 * change the default at any moment. Only a `local` that was chosen for the role, the database or the connection lets a
 * commit skip the standby.
 */
export const DURABLE_COMMIT = `
  set_config('synchronous_commit', CASE
    WHEN current_setting('synchronous_commit') NOT IN ('off', 'local') THEN current_setting('synchronous_commit')
    WHEN current_setting('synchronous_commit') = 'off' OR current_setting('synchronous_standby_names') = '' THEN 'on'
    WHEN (SELECT source IN ('user', 'database', 'database user', 'client') FROM pg_settings
          WHERE name = 'synchronous_commit') THEN 'local'
    ELSE 'on' END, true)`;

const appliedSettings = new WeakMap<Connection, string>();

/**
 * Runs `sql` on a direct connection, unless it was the last to be applied there. When connections are scarce, the watch
 * and the transactions take turns on one, and each needs its own timeouts.
 */
export async function applySessionSettings(connection: Connection, sql: string, timeoutMs: number): Promise<void> {
  if (connection.isPooled || appliedSettings.get(connection) === sql) return;
  await query(connection.client, sql, undefined, timeoutMs);
  appliedSettings.set(connection, sql);
}
