import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../core/errors.js";
import type { QueueSettings } from "../../core/queue.js";
import { SECOND } from "../../core/time.js";
import type { Wakeup } from "../store.js";
import type { PostgresAddress } from "./address.js";
import type { Connection } from "./connection/connector.js";
import type { ConnectionPool, Work } from "./connection/pool.js";
import { endFrozenTransactionsSql } from "./frozen-servers.js";
import { HEARTBEAT_MS, heartbeatSql, leaveSql } from "./servers.js";
import { Outage, query } from "./session.js";
import { applySessionSettings } from "./settings.js";

export interface WatchListener {
  wakeup(wakeup: Wakeup): void;
  /** Receives the cause while the database is unavailable, and `undefined` while it is available. */
  outage(cause: string | undefined): void;
  /** Throws if the database cannot serve as the store. It is called before each heartbeat. */
  check(connection: Connection): Promise<void>;
}

/**
 * The time between polls. No notification arrives through a pooler such as PgBouncer, so polls are more frequent there.
 */
const POLL_MS = { listening: 500, pooled: 100 } as const;
const POLL_TIMEOUT_MS = 3 * SECOND;

/**
 * The session settings of a direct connection, which override those of the role. The driver's timeout only stops the
 * client from waiting. Without `statement_timeout`, the database would keep running the query, and each reconnection
 * would add another. PostgreSQL 13 has no `idle_session_timeout`.
 */
const SESSION_SETTINGS = `
  SET statement_timeout = ${POLL_TIMEOUT_MS}; SET lock_timeout = 0; SET jit = off;
  SET default_transaction_isolation = 'read committed';
  SELECT set_config(name, '0', false) FROM pg_settings WHERE name = 'idle_session_timeout'`;

/**
 * How often a pull queue that has unleased tasks gets a wakeup even though its rows have not changed. A lease request
 * skips a task that another transaction has locked. If that transaction ends without changing the task, no row changes,
 * and nothing else would wake the request.
 */
const RECHECK_MS = 5 * SECOND;

/**
 * The shortest time between two notifications. All commits that include a NOTIFY share one lock, so notifications are
 * sent outside the transactions that do the work, and not too often.
 */
const NOTIFY_GAP_MS = 5;
/**
 * This limit keeps a notification under PostgreSQL's 8000 bytes. Further wakeups are dropped, and the poll covers them.
 */
const WAKEUPS_PER_NOTIFY = 40;

/**
 * Uses the pool's reserved connection to learn which queues other servers have changed, and whether the database is
 * available. Notifications report a change quickly but can be lost, so the class also polls. The same connection sends
 * this server's heartbeat and its wakeups.
 */
export class Watch {
  readonly #address: PostgresAddress;
  readonly #pool: ConnectionPool;
  readonly #listener: WatchListener;
  readonly #id: string;
  readonly #stop = new AbortController();
  readonly #running: Promise<void>;
  readonly #unsent = new Map<string, Wakeup>();
  /** The connection that was last set up for listening. */
  #connection: Connection | undefined;
  #isAvailable = true;
  #versions = new Map<string, string>();
  #recheckedAt = performance.now();
  #heartbeatAt = performance.now();
  #notifying: Promise<void> | undefined;

  constructor(address: PostgresAddress, pool: ConnectionPool, serverId: string, listener: WatchListener) {
    this.#pool = pool;
    this.#id = serverId;
    this.#address = address;
    this.#listener = listener;
    this.#running = this.#run();
  }

  /** Sends a wakeup to the other servers. Of the unsent wakeups for one queue, only the earliest is kept. */
  publish(wakeup: Wakeup): void {
    if (wakeup.inMs < (this.#unsent.get(wakeup.queue)?.inMs ?? Infinity)) this.#unsent.set(wakeup.queue, wakeup);
    this.#notifying ??= this.#notify();
  }

  /** Reports an outage that was found elsewhere. It lasts until a check and a heartbeat have succeeded. */
  reportOutage(cause: string): void {
    if (this.#stop.signal.aborted) return;
    this.#isAvailable = false;
    this.#heartbeatAt = -Infinity;
    this.#listener.outage(cause);
  }

  async stop(): Promise<void> {
    this.#stop.abort();
    await Promise.all([this.#running, this.#notifying]);
    // If this delete fails, the server's heartbeat expires by itself.
    await this.#query(leaveSql(this.#address), [this.#id]).catch(() => {});
  }

  async #run(): Promise<void> {
    const { signal } = this.#stop;
    let mayRetry = true;
    while (!signal.aborted) {
      try {
        await this.#heartbeatIfDue();
        await this.#poll();
        // An outage that was reported during this round has not been checked yet.
        if (this.#heartbeatAt === -Infinity) continue;
        this.#isAvailable = true;
        mayRetry = true;
        this.#listener.outage(undefined);
      } catch (error) {
        // A broken connection counts as an outage only if another connection fails too, so the loop retries at once.
        if (mayRetry || signal.aborted) {
          mayRetry = false;
          continue;
        }
        this.reportOutage(messageOf(error));
      }
      const isFrequent = this.#isAvailable && this.#connection?.isPooled;
      await sleep(isFrequent ? POLL_MS.pooled : POLL_MS.listening, undefined, { signal }).catch(() => {});
    }
  }

  #query<Row extends unknown[]>(sql: string, values?: unknown[]): Promise<Row[]> {
    return this.#use(({ client }) => query<Row>(client, sql, values, { timeoutMs: POLL_TIMEOUT_MS }));
  }

  #use<T>(work: Work<T>): Promise<T> {
    return this.#pool.useReserved(async (connection) => {
      try {
        await applySessionSettings(connection, `${SESSION_SETTINGS}; LISTEN ${this.#address.schema}`, POLL_TIMEOUT_MS);
        if (connection !== this.#connection) this.#listenOn(connection);
        return await work(connection);
      } catch (error) {
        if (error instanceof Outage) this.#pool.discard(connection, error.message);
        throw error;
      }
    });
  }

  #listenOn(connection: Connection): void {
    connection.client.on("notification", ({ payload = "" }) => this.#onNotification(payload));
    this.#connection = connection;
  }

  async #heartbeatIfDue(): Promise<void> {
    if (performance.now() - this.#heartbeatAt < HEARTBEAT_MS) return;
    await this.#use(this.#listener.check);
    await this.#query(heartbeatSql(this.#address), [this.#id]);
    this.#heartbeatAt = performance.now();
    // The role may be allowed to see a session and not to end it, which says nothing about the database's health.
    await this.#query(endFrozenTransactionsSql(this.#address.schema)).catch(() => {});
  }

  /**
   * Emits a wakeup for each queue whose rows have changed. Every transaction that gives a queue work to do also
   * updates the queue's row or one of its rows of counts, which changes that row's `xmin`.
   */
  async #poll(): Promise<void> {
    const queues = `${this.#address.schema}.task_queues`;
    const found = await this.#query<[string, string, boolean]>(
      `SELECT name, concat(q.xmin, ' ', versions), tasks - leased + coalesce(waiting, 0) > 0
       FROM ${queues} q, LATERAL (
         SELECT sum(xmin::text::bigint) AS versions, sum(tasks - leased) AS waiting
         FROM ${this.#address.schema}.queue_counts WHERE queue_id = q.id) AS added`,
    );
    const isRecheck = performance.now() - this.#recheckedAt >= RECHECK_MS;
    const isChanged = (name: string, version: string): boolean => this.#versions.get(name) !== version;
    const names = found.filter(([name, version, waiting]) => isChanged(name, version) || (isRecheck && waiting));
    const versions = new Map(found.map(([name, version]) => [name, version]));
    if (names.length > 0) {
      const sql = `SELECT name, settings FROM ${queues} WHERE name = ANY($1)`;
      for (const [queue, settings] of await this.#query<[string, string]>(sql, [names.map(([name]) => name)])) {
        const { mode } = JSON.parse(settings) as QueueSettings;
        if (mode === "pull" || isChanged(queue, versions.get(queue) as string))
          this.#listener.wakeup({ queue, mode, inMs: 0 });
      }
    }
    this.#versions = versions;
    if (isRecheck) this.#recheckedAt = performance.now();
  }

  async #notify(): Promise<void> {
    await new Promise(setImmediate);
    while (this.#unsent.size > 0) {
      const wakeups = [...this.#unsent.values()].slice(0, WAKEUPS_PER_NOTIFY);
      this.#unsent.clear();
      // The key must stay `hints`, because servers of other releases that share the database read it.
      const payload = JSON.stringify({ from: this.#id, hints: wakeups });
      // A lost notification only delays work until the next poll, so it is neither synced to disk nor sent again.
      const sql = "SELECT set_config('synchronous_commit', 'off', true), pg_notify($1, $2)";
      if (this.#isAvailable) await this.#query(sql, [this.#address.schemaName, payload]).catch(() => {});
      await sleep(NOTIFY_GAP_MS);
    }
    this.#notifying = undefined;
  }

  #onNotification(payload: string): void {
    try {
      const { from, hints: wakeups } = JSON.parse(payload) as { from: string; hints: Wakeup[] };
      if (from !== this.#id) for (const wakeup of wakeups) this.#listener.wakeup(wakeup);
    } catch {
      // A malformed payload is ignored, because any user of the database may send a notification on any channel.
    }
  }
}
