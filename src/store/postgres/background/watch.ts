import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../../core/errors.js";
import { SECOND } from "../../../core/time.js";
import type { PostgresAddress } from "../connection/address.js";
import type { Connection } from "../connection/connector.js";
import type { ConnectionPool, Work } from "../connection/pool.js";
import { HEARTBEAT_MS, heartbeatSql, leaveSql } from "../schema/servers.js";
import { query, type Session } from "../session.js";
import { applySessionSettings } from "../transaction/settings.js";
import { Notifications, type SignalListener } from "./notifications.js";
import { QueuePoll } from "./queue-poll.js";
import { endFrozenTransactionsSql } from "./store-check.js";

export interface WatchListener extends SignalListener {
  /** Receives each new cause of an outage, and `undefined` when the outage has ended. */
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
 * Uses the pool's reserved connection to send this server's heartbeat, and to decide whether the database is available.
 * The poll of the queues and the notifications share that connection.
 */
export class Watch {
  readonly #address: PostgresAddress;
  readonly #pool: ConnectionPool;
  readonly #listener: WatchListener;
  readonly #id: string;
  readonly #stop = new AbortController();
  readonly #running: Promise<void>;
  readonly #poll = new QueuePoll();
  readonly notifications = new Notifications((payload) => this.#notify(payload));
  /** The causes that the current outage has had. The first is often only a symptom, such as a timeout. */
  readonly #causes = new Set<string>();
  #outage: string | undefined;
  /** The connection that was last set up for listening. */
  #connection: Connection | undefined;
  #heartbeatAt = performance.now();

  constructor(address: PostgresAddress, pool: ConnectionPool, serverId: string, listener: WatchListener) {
    this.#pool = pool;
    this.#id = serverId;
    this.#address = address;
    this.#listener = listener;
    this.#running = this.#run();
  }

  /** The latest cause of the current outage, if there is one. */
  get outage(): string | undefined {
    return this.#outage;
  }

  /** Reports an outage that was found elsewhere. It lasts until a check and a heartbeat have succeeded. */
  reportOutage(cause: string): void {
    if (this.#stop.signal.aborted) return;
    this.#outage = cause;
    this.#heartbeatAt = -Infinity;
    // A host that has vanished does not close its connections, and each would block a call until its query timed out.
    this.#pool.reset(cause);
    if (!this.#causes.has(cause)) this.#listener.outage(cause);
    this.#causes.add(cause);
  }

  async stop(): Promise<void> {
    this.#stop.abort();
    await Promise.all([this.#running, this.notifications.sending]);
    // If this delete fails, the server's heartbeat expires by itself.
    await this.#query(leaveSql(this.#address), [this.#id]).catch(() => {});
  }

  async #run(): Promise<void> {
    const { signal } = this.#stop;
    let mayRetry = true;
    while (!signal.aborted) {
      try {
        await this.#heartbeatIfDue();
        await this.#poll.run(this.#query, this.#address.schema, this.#listener.wakeup);
        // An outage that was reported during this round has not been checked yet.
        if (this.#heartbeatAt === -Infinity) continue;
        mayRetry = true;
        this.#outage = undefined;
        if (this.#causes.size > 0) this.#listener.outage(undefined);
        this.#causes.clear();
      } catch (error) {
        // A broken connection counts as an outage only if another connection fails too, so the loop retries at once.
        if (mayRetry || signal.aborted) {
          mayRetry = false;
          continue;
        }
        this.reportOutage(messageOf(error));
      }
      const isFrequent = this.#outage === undefined && this.#connection?.isPooled;
      await sleep(isFrequent ? POLL_MS.pooled : POLL_MS.listening, undefined, { signal }).catch(() => {});
    }
  }

  readonly #query: Session["rows"] = (sql, values) =>
    this.#use(({ client }) => query(client, sql, values, POLL_TIMEOUT_MS));

  #use<T>(work: Work<T>): Promise<T> {
    return this.#pool.useReserved(async (connection) => {
      await applySessionSettings(connection, `${SESSION_SETTINGS}; LISTEN ${this.#address.schema}`, POLL_TIMEOUT_MS);
      if (connection !== this.#connection)
        connection.client.on("notification", ({ payload = "" }) => this.notifications.receive(payload, this.#listener));
      this.#connection = connection;
      return work(connection);
    });
  }

  async #heartbeatIfDue(): Promise<void> {
    if (performance.now() - this.#heartbeatAt < HEARTBEAT_MS) return;
    await this.#use(this.#listener.check);
    await this.#query(heartbeatSql(this.#address), [this.#id]);
    this.#heartbeatAt = performance.now();
    // The role may be allowed to see a session and not to end it, which says nothing about the database's health.
    await this.#query(endFrozenTransactionsSql(this.#address.schema)).catch(() => {});
  }

  /** A notification is not synced to disk, since the poll makes up for a lost one. */
  async #notify(payload: string): Promise<void> {
    const sql = "SELECT set_config('synchronous_commit', 'off', true), pg_notify($1, $2)";
    if (this.#outage === undefined) await this.#query(sql, [this.#address.schemaName, payload]);
  }
}
