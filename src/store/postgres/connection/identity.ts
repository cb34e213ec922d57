import { StoreFault } from "../session.js";

/**
 * Asks a PostgreSQL server what it is. The timeline comes from the control file, which any role may read, on a standby
 * too. After a promotion the last checkpoint is still on the old timeline, and only the end of recovery has the new one.
 */
export const IDENTITY_SQL = `
  SELECT pg_is_in_recovery(),
    concat((pg_control_system()).system_identifier, '/', (SELECT oid FROM pg_database WHERE datname = current_database())),
    greatest((pg_control_recovery()).min_recovery_end_timeline, (pg_control_checkpoint()).timeline_id)`;

export type IdentityRow = [isStandby: boolean, database: string, timeline: number];

/** Returns the SQL for a number that changes when the store's tables are created again. `schema` is quoted. */
export function tablesIdSql(schema: string): string {
  return `'${schema}.format'::regclass::oid`;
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
  #database: string | undefined;
  #tablesId: number | undefined;
  #onPromotion: ((cause: string) => void) | undefined;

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

  /** Throws if the value of `tablesIdSql` is not the first that was checked. */
  checkTables(id: number): void {
    this.#tablesId ??= id;
    if (id !== this.#tablesId)
      throw new StoreFault(`the store's tables have been dropped and created again. ${RESTART}`);
  }
}
