import { lockSpace, SERVER_TRANSACTION_LOCK } from "./advisory-locks.js";
import { FROZEN_SECONDS } from "./settings.js";

/**
 * Returns a statement that ends the transactions of frozen servers, and so frees their locks.
 *
 * PostgreSQL ends an idle transaction by itself. But a server can also freeze halfway through sending a large statement
 * or receiving a large result, and before version 17 no timeout covers that. So the other servers look for a
 * transaction that has long been waiting for its client. A role can see and end only its own sessions, unless it has
 * been given more rights.
 */
export function endFrozenTransactionsSql(schema: string): string {
  return `
    WITH stalled AS MATERIALIZED (
      SELECT pid FROM pg_stat_activity
      WHERE datname = current_database() AND xact_start IS NOT NULL AND wait_event IN ('ClientRead', 'ClientWrite')
        AND state_change < now() - interval '${FROZEN_SECONDS} seconds')
    SELECT pg_terminate_backend(pid) FROM stalled
    WHERE pid IN (${serverTransactionsSql(schema)})`;
}

/** Returns a query for the process ids of the sessions in which a server of this store has an open transaction. */
export function serverTransactionsSql(schema: string): string {
  return `
    SELECT pid FROM pg_locks
    WHERE locktype = 'advisory' AND classid = ${lockSpace(schema)}::oid AND objid = ${SERVER_TRANSACTION_LOCK}`;
}
