import type pg from "pg";
import type { ConnectionPool } from "../connection/pool.js";
import { query } from "../session.js";
import { QUERY_TIMEOUT_MS } from "../transaction/settings.js";

/** A vacuum reads every index whole, so a larger table waits for more dead rows: this many, and a share of its size. */
const DEAD_ROWS = { least: 10_000, shareOfTable: 0.1 } as const;

/** After a vacuum, the next waits this many times as long as it took. Behind a long transaction, none achieves much. */
const REST_FACTOR = 10;

/**
 * Vacuums a busy table when this server has left many dead rows in it. Their index entries lie
 * just where a lease begins its search, and autovacuum comes at most once a minute, by when a busy queue has left a
 * million of them.
 *
 * This is only for speed. PostgreSQL skips the table if the role does not own it, or if it is being vacuumed already.
 */
export class Vacuum {
  readonly #pool: ConnectionPool;
  readonly #table: string;
  #deadRows = 0;
  #tableRows = 0;
  #restsUntil = 0;

  constructor(pool: ConnectionPool, table: string) {
    this.#pool = pool;
    this.#table = table;
  }

  readonly addDeadRows = (count: number): void => {
    this.#deadRows += count;
  };

  async runIfDue(): Promise<void> {
    const startedAt = performance.now();
    const isDue = this.#deadRows >= DEAD_ROWS.least + DEAD_ROWS.shareOfTable * this.#tableRows;
    if (!isDue || startedAt < this.#restsUntil || !this.#pool.allowsSeveral) return;
    this.#deadRows = 0;
    // A failure needs no report, because autovacuum still does the work, and the watch reports an outage.
    await this.#pool.use(({ client }) => this.#run(client)).catch(() => {});
    this.#restsUntil = performance.now() + REST_FACTOR * (performance.now() - startedAt);
  }

  async #run(client: pg.Client): Promise<void> {
    // Cutting off the empty end of a table would lock it against every call, and new tasks soon fill it again.
    await query(client, `VACUUM (SKIP_LOCKED, TRUNCATE false) ${this.#table}`, undefined, QUERY_TIMEOUT_MS);
    const sql = "SELECT reltuples FROM pg_class WHERE oid = $1::regclass";
    const [size] = await query<[number]>(client, sql, [this.#table], QUERY_TIMEOUT_MS);
    this.#tableRows = size?.[0] ?? 0;
  }
}
