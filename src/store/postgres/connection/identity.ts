import type pg from "pg";
import { MIGRATIONS } from "../schema/migrations.js";
import { Outage, query, StoreFault } from "../session.js";

/**
 * The ways to ask a PostgreSQL server what it is, best first. A hardened or managed database may refuse some of them.
 * 1. The control file gives the timeline of a standby too. After a promotion the last checkpoint is still on the old
 *    timeline, and only the end of recovery has the new one.
 * 2. The name of a primary's current log file starts with its timeline.
 * 3. With no timeline at all, a standby is still told from a primary.
 */
const IDENTITY_QUERIES = [
  `SELECT pg_is_in_recovery(),
    concat((pg_control_system()).system_identifier, '/', (SELECT oid FROM pg_database WHERE datname = current_database())),
    greatest((pg_control_recovery()).min_recovery_end_timeline, (pg_control_checkpoint()).timeline_id)`,
  `SELECT pg_is_in_recovery(), current_database(),
    CASE WHEN pg_is_in_recovery() THEN 1 ELSE ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int END`,
  "SELECT pg_is_in_recovery(), current_database(), 1",
] as const;

export type IdentityRow = [isStandby: boolean, database: string, timeline: number];

/**
 * Returns the SQL for a number that changes when the store's tables are created again, and for the store's format.
 * Every transaction and every heartbeat reads them first. A migration locks the table `format`, so it runs between
 * transactions, and those that come after it see the new format. `schema` is quoted.
 */
export function tablesSql(schema: string): string {
  return `'${schema}.format'::regclass::oid, (SELECT version FROM ${schema}.format)`;
}

const RESTART = "If that was intended, as after a restore, restart this server";

/**
 * Remembers which database a server works on, so that it never stores tasks where the other servers, or its own next
 * start, would not find them.
 *
 * A standby has the identity of its primary, and its promotion starts a later timeline. From then on, whatever the old
 * primary accepts will be thrown away. So a server keeps to the database and the tables that it started on, and to the
 * latest timeline that it has seen. It stores none of this, so an operator can move it by restarting it.
 */
export class DatabaseIdentity {
  /** The latest timeline of each database that has been seen. The hosts of a URL may have unrelated databases. */
  readonly #timelines = new Map<string, number>();
  #sql: string | undefined;
  #database: string | undefined;
  #tablesId: number | undefined;
  #onPromotion: ((cause: string) => void) | undefined;

  /** The query for an `IdentityRow`. */
  get sql(): string {
    return this.#sql ?? IDENTITY_QUERIES[0];
  }

  /** Chooses the best query that the database allows. It chooses once, because their results cannot be compared. */
  async chooseSql(client: pg.Client): Promise<void> {
    for (const sql of IDENTITY_QUERIES) {
      if (this.#sql !== undefined) return;
      try {
        await query(client, sql);
        this.#sql ??= sql;
      } catch (error) {
        // A missing privilege is a `StoreFault`. Any other outage says nothing about what is allowed.
        if (error instanceof Outage && !(error instanceof StoreFault)) throw error;
      }
    }
  }

  /** Calls `listener` when a later timeline is found, which makes all open connections unfit for use. */
  onPromotion(listener: (cause: string) => void): void {
    this.#onPromotion = listener;
  }

  /** Takes note of a host's timeline, whether or not the host will be used. Returns true if it shows a promotion. */
  observe([, database, timeline]: IdentityRow): boolean {
    const known = this.#timelines.get(database) ?? 0;
    if (timeline <= known) return false;
    this.#timelines.set(database, timeline);
    if (database !== this.#database) return false;
    this.#onPromotion?.(`a standby has been promoted: timeline ${timeline} replaces timeline ${known}`);
    return true;
  }

  /** Throws if a host must not be written to. The first host that passes decides which database is the server's. */
  checkHost(row: IdentityRow): void {
    this.observe(row);
    const [isStandby, database, timeline] = row;
    if (isStandby) throw new StoreFault("it is a standby, which cannot be written");
    if (database !== (this.#database ?? database))
      throw new StoreFault(`it is not the database that this server started on. ${RESTART}`);
    const latest = this.#timelines.get(database);
    if (timeline !== latest) {
      throw new StoreFault(
        `it is on timeline ${timeline}, which a promotion has replaced with timeline ${latest}. ` +
          "To go back on purpose, restart this server with no host of the later timeline in its URL",
      );
    }
    this.#database = database;
  }

  /** Throws unless the values of `tablesSql` show the tables that were first checked, in this server's format. */
  checkTables(id: number, format: number): void {
    this.#tablesId ??= id;
    if (id !== this.#tablesId)
      throw new StoreFault(`the store's tables have been dropped and created again. ${RESTART}`);
    if (format === MIGRATIONS.length) return;
    const remedy = format > MIGRATIONS.length ? "a newer Leasehold has upgraded this store: upgrade" : "restart";
    throw new StoreFault(`the store has format ${format}, not ${MIGRATIONS.length}; ${remedy} this server`);
  }
}
