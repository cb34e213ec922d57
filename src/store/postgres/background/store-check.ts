import type pg from "pg";
import { SECOND } from "../../../core/time.js";
import { type Connection, destroy } from "../connection/connector.js";
import { type IdentityRow, tablesSql } from "../connection/identity.js";
import { type FailedStatement, Outage, query, type Session, StoreFault } from "../session.js";
import { lockSpace, SERVER_TRANSACTION_LOCK } from "../transaction/advisory-locks.js";
import { OpenTransaction, type TransactionParams } from "../transaction/open-transaction.js";
import { FROZEN_SECONDS, transactionSettings } from "../transaction/settings.js";

/** How long a commit may wait for a synchronous standby before that counts as an outage. */
const STANDBY_WAIT_SECONDS = 4;
const STANDBY_AWAY = "commits are waiting for a synchronous standby that does not confirm them";
const TIMEOUT_MS = 3 * SECOND;

type StateRow = [tablesId: number, format: number, unloggedTable: string | null, hasStandbys: boolean];

/**
 * Decides whether a database that responds can also keep what it is given. The server runs the check as it starts and
 * with every heartbeat. A failed check is an outage, which lasts until a check passes.
 *
 * Two kinds of fault cannot be asked about, and show only when a transaction meets them:
 * - A commit waits for a synchronous standby without any timeout, even after its connection has closed. The check looks
 *   for such commits. The outage keeps further ones from piling up, and ends when the standby has confirmed them.
 * - A statement meets a `StoreFault`, such as a damaged page. The check repeats that statement, and rolls it back,
 *   until it works again.
 */
export class StoreCheck {
  readonly #params: TransactionParams;
  #failedStatement: FailedStatement | undefined;

  constructor(params: TransactionParams) {
    this.#params = params;
  }

  /** Makes the checks fail for as long as a fault that a transaction has met is still there. */
  remember({ statement }: StoreFault): void {
    this.#failedStatement ??= statement;
  }

  /**
   * Throws an `Outage` that names the cause. The connection may then be in a transaction, and must be closed.
   * `isResuming` is true if the server will begin to take calls when the check passes. Resolves to true if commits
   * wait for a standby.
   */
  async run(connection: Connection, { isResuming }: { readonly isResuming: boolean }): Promise<boolean> {
    const { client } = connection;
    // Behind a pooler, the same connection can lead to another host at any time.
    const [identity] = await query<IdentityRow>(client, this.#params.identity.sql, undefined, TIMEOUT_MS);
    this.#params.identity.checkHost(identity as IdentityRow);
    const [state] = await query<StateRow>(client, stateSql(this.#params.schema), undefined, TIMEOUT_MS);
    const [tablesId, format, unloggedTable, hasStandbys] = state as StateRow;
    this.#params.identity.checkTables(tablesId, format);
    if (unloggedTable !== null)
      throw new Outage(
        `a crash would empty the unlogged table ${unloggedTable}: run ALTER TABLE on it with SET LOGGED`,
      );
    if (hasStandbys && (await this.#isStandbyAway(client))) throw new Outage(STANDBY_AWAY);
    if (this.#failedStatement !== undefined) await this.#repeat(client, this.#failedStatement);
    if (isResuming && hasStandbys) await this.#awaitStandbys(connection);
    return hasStandbys;
  }

  /** Gives false if the role may not see the database's sessions. */
  async #isStandbyAway(client: pg.Client): Promise<boolean> {
    const sql = `
      SELECT FROM pg_stat_activity
      WHERE datname = current_database() AND wait_event = 'SyncRep'
        AND query_start < now() - interval '${STANDBY_WAIT_SECONDS} seconds'
        AND pid IN (${serverTransactionsSql(this.#params.schema)})`;
    try {
      return (await query(client, sql, undefined, TIMEOUT_MS)).length > 0;
    } catch (error) {
      if (error instanceof StoreFault) return false;
      throw error;
    }
  }

  /**
   * A commit whose wait was cancelled, or ended by a restart, is visible although no standby may have it. A caller must
   * not be told that its task exists until a later commit has been confirmed, which confirms all earlier ones.
   */
  async #awaitStandbys(connection: Connection): Promise<void> {
    // The extra second lets the next check find this commit, instead of adding another.
    const timer = setTimeout(() => destroy(connection.client, STANDBY_AWAY), (STANDBY_WAIT_SECONDS + 1) * SECOND);
    try {
      await new OpenTransaction(connection, this.#params).run((session) =>
        Promise.all([session.rows(transactionSettings("transaction")), writeToStandbys(session)]),
      );
    } finally {
      clearTimeout(timer);
    }
  }

  async #repeat(client: pg.Client, { sql, values }: FailedStatement): Promise<void> {
    await query(client, `BEGIN; ${transactionSettings("transaction")}`, undefined, TIMEOUT_MS);
    await query(client, sql, [...values], TIMEOUT_MS).catch((error: unknown) => {
      // Without the rest of its transaction, the statement may well fail for another reason.
      if (error instanceof Outage) throw error;
    });
    await query(client, "ROLLBACK", undefined, TIMEOUT_MS);
    this.#failedStatement = undefined;
  }
}

/**
 * Gives a transaction a commit that the standbys must confirm. Locking a row writes to PostgreSQL's log, and this lock
 * holds up no other transaction.
 */
export async function writeToStandbys({ schema, rows }: Session): Promise<void> {
  await rows(`SELECT FROM ${schema}.format FOR KEY SHARE`);
}

/** The tables are found through `pg_depend`, because `pg_class` has no index on the schema. */
function stateSql(schema: string): string {
  return `
    SELECT ${tablesSql(schema)},
      (SELECT min(oid::regclass::text) FROM pg_depend JOIN pg_class ON oid = objid AND classid = 'pg_class'::regclass
       WHERE refclassid = 'pg_namespace'::regclass AND refobjid = '${schema}'::regnamespace
         AND relkind = 'r' AND relpersistence = 'u'),
      current_setting('synchronous_standby_names') <> ''`;
}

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
function serverTransactionsSql(schema: string): string {
  return `
    SELECT pid FROM pg_locks
    WHERE locktype = 'advisory' AND classid = ${lockSpace(schema)}::oid AND objid = ${SERVER_TRANSACTION_LOCK}`;
}
