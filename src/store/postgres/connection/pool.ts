import { SECOND } from "../../../core/time.js";
import { Outage, outage, query } from "../session.js";
import { type Connection, ConnectionRefusal, type Connector, close, destroy, TooManyConnections } from "./connector.js";

/** How often the pool checks whether it may grow, or must make room for another server. */
export const RESIZE_MS = 4 * SECOND;
const IDLE_MS = 60 * SECOND;
const STOPPING = "the server is stopping";

/** The connections that the tightest limit still allows. A superuser is bound by `max_connections` alone. */
const FREE_SLOTS = `
  SELECT least(
    current_setting('max_connections')::int - count(*) - CASE WHEN rolsuper THEN 0 ELSE
      current_setting('superuser_reserved_connections')::int
      + coalesce(current_setting('reserved_connections', true)::int, 0) END,
    CASE WHEN NOT rolsuper THEN nullif(rolconnlimit, -1) - count(*) FILTER (WHERE usename = rolname) END,
    CASE WHEN NOT rolsuper THEN nullif(datconnlimit, -1) - count(*) FILTER (WHERE datid = d.oid) END)
  FROM pg_catalog.pg_roles, pg_catalog.pg_database d, pg_catalog.pg_stat_activity
  WHERE rolname = session_user AND d.datname = current_database() AND datid IS NOT NULL AND usename IS NOT NULL
  GROUP BY rolsuper, rolconnlimit, datconnlimit`;

export type Work<T> = (connection: Connection) => Promise<T>;

interface Waiter {
  resolve(connection: Connection): void;
  reject(error: unknown): void;
}

/**
 * Holds all of a server's connections. One is reserved for the watch, and the others run transactions.
 *
 * The database may allow fewer connections than the pool's maximum, and other servers and programs compete for them.
 * The driver's pool fails a caller whose new connection is refused. In this pool a caller waits for whichever
 * connection is free first, and fails only if the pool has none and cannot open one:
 * - If only the reserved connection is left, transactions take turns on it with the watch.
 * - If the reserved connection breaks and a new one is refused, the next free connection becomes the reserved one.
 * - The pool leaves one of the database's slots free, so that another server can start.
 *
 * Connections are opened one at a time, because PostgreSQL may refuse both of two that race for its last slot.
 */
export class ConnectionPool {
  readonly #connector: Connector;
  readonly #maximum: number;
  readonly #open = new Set<Connection>();
  /** The connections that are not in use, each with the time of its release. The most recently used one is last. */
  readonly #idle = new Map<Connection, number>();
  readonly #closing = new Set<Promise<unknown>>();
  readonly #waiters: Waiter[] = [];
  readonly #reservedWaiters: Waiter[] = [];
  readonly #stop = new AbortController();
  readonly #timer: NodeJS.Timeout;
  #reserved: Connection | undefined;
  /** How many connections the pool may have for now, besides the reserved one. It is 0 if it could not open any. */
  #capacity: number;
  #isOpening = false;
  #onEmpty: (() => void) | undefined;

  /** `first` becomes the reserved connection. `maximum` does not count it. */
  constructor(connector: Connector, first: Connection, maximum: number) {
    this.#connector = connector;
    this.#maximum = maximum;
    this.#capacity = maximum;
    this.#add(first);
    connector.watchOtherHosts(this.#stop.signal);
    this.#timer = setInterval(() => void this.#resize(), RESIZE_MS).unref();
  }

  /** True if transactions can go on while one connection is taken for slow work. */
  get allowsSeveral(): boolean {
    return this.#capacity > 1;
  }

  /**
   * Runs `work` on a connection that nothing else uses meanwhile. Throws an `Outage` if none can be had. If `work`
   * throws one, the connection is discarded.
   */
  use<T>(work: Work<T>): Promise<T> {
    return this.#run(this.#waiters, work);
  }

  /** Runs `work` on the reserved connection, ahead of any transaction that waits for it. */
  useReserved<T>(work: Work<T>): Promise<T> {
    return this.#run(this.#reservedWaiters, work);
  }

  /** Closes a connection that is broken, or in an unknown state. */
  discard(connection: Connection, cause: string): void {
    this.#remove(connection);
    destroy(connection.client, cause);
  }

  /** Fails all callers and discards all connections. The pool opens new ones when it is next used. */
  reset(cause: string): void {
    this.#failWaiters(cause);
    this.#capacity = this.#maximum;
    for (const connection of this.#open) this.discard(connection, cause);
  }

  /** Ends any attempt to connect, and makes later attempts fail. The open connections can still be used. */
  stopConnecting(): void {
    clearInterval(this.#timer);
    this.#stop.abort(new Error(STOPPING));
  }

  /** Fails the waiting callers, waits for the connections that are in use, and closes all connections. */
  async close(): Promise<void> {
    this.stopConnecting();
    this.#failWaiters(STOPPING);
    await new Promise<void>((resolve) => {
      this.#onEmpty = resolve;
      this.#dispatch();
    });
    await Promise.all(this.#closing);
  }

  /** The number of open connections, less one that is or will become the reserved one. */
  get #size(): number {
    return this.#open.size - 1;
  }

  async #run<T>(queue: Waiter[], work: Work<T>): Promise<T> {
    if (this.#onEmpty !== undefined) throw new Outage(STOPPING);
    const connection = await new Promise<Connection>((resolve, reject) => {
      queue.push({ resolve, reject });
      this.#dispatch();
    });
    try {
      return await work(connection);
    } catch (error) {
      if (error instanceof Outage) this.discard(connection, error.message);
      throw error;
    } finally {
      if (this.#open.has(connection)) this.#idle.set(connection, performance.now());
      this.#dispatch();
    }
  }

  /** Gives idle connections to waiters, closes those that are too many, and opens another if one is needed. */
  #dispatch(): void {
    // The most recently used connections go first, so that the others stay idle and can be closed.
    for (const connection of [...this.#idle.keys()].reverse()) {
      if (this.#size >= this.#capacity) this.#reserved ??= connection;
      const isReserved = connection === this.#reserved;
      const isSurplus = this.#onEmpty !== undefined || (!isReserved && this.#size > this.#capacity);
      const waiter = isSurplus ? undefined : this.#takeWaiter(isReserved);
      if (isSurplus) this.#end(connection);
      if (waiter === undefined) continue;
      this.#idle.delete(connection);
      waiter.resolve(connection);
    }
    const isWanted = this.#waiters.length > 0 || (this.#reservedWaiters.length > 0 && this.#reserved === undefined);
    if (isWanted && this.#size < this.#capacity && !this.#isOpening) void this.#openOne();
    if (this.#open.size === 0) this.#onEmpty?.();
  }

  #failWaiters(cause: string): void {
    for (const { reject } of [...this.#waiters.splice(0), ...this.#reservedWaiters.splice(0)])
      reject(new Outage(cause));
  }

  #takeWaiter(isReserved: boolean): Waiter | undefined {
    if (!isReserved) return this.#waiters.shift();
    return this.#reservedWaiters.shift() ?? (this.#capacity === 0 ? this.#waiters.shift() : undefined);
  }

  async #openOne(): Promise<void> {
    this.#isOpening = true;
    try {
      this.#add(await this.#connector.connect(this.#stop.signal));
    } catch (error) {
      // If the database has neither kept the reserved connection nor responded, the others are probably dead too.
      const isAway = this.#reserved === undefined && !(error instanceof ConnectionRefusal);
      if (isAway || this.#open.size === 0) this.reset(outage(error).message);
      else this.#capacity = error instanceof TooManyConnections && this.#size > 1 ? this.#size - 1 : this.#size;
    }
    this.#isOpening = false;
    this.#dispatch();
  }

  #add(connection: Connection): void {
    this.#open.add(connection);
    this.#idle.set(connection, performance.now());
    this.#reserved ??= connection;
    connection.client.on("error", (error) => {
      this.discard(connection, error.message);
      this.#dispatch();
    });
  }

  #remove(connection: Connection): void {
    this.#open.delete(connection);
    this.#idle.delete(connection);
    if (connection === this.#reserved) this.#reserved = undefined;
  }

  #end(connection: Connection): void {
    this.#remove(connection);
    const closed: Promise<unknown> = close(connection.client).then(() => this.#closing.delete(closed));
    this.#closing.add(closed);
  }

  /** Closes the connections that have long been idle, and sets the capacity so that one slot stays free. */
  async #resize(): Promise<void> {
    for (const [connection, releasedAt] of this.#idle) {
      if (connection !== this.#reserved && performance.now() - releasedAt > IDLE_MS) this.#end(connection);
    }
    if (this.#size > 0 && this.#capacity === this.#maximum) await this.#connectAfresh();
    if (this.#size <= 1 && this.#capacity === this.#maximum) return;
    const sizeBefore = this.#size;
    const freeSlots = await this.#freeSlots();
    this.#capacity = Math.max(1, Math.min(sizeBefore + freeSlots - 1, this.#maximum));
    this.#dispatch();
  }

  /**
   * Has a new connection opened, within the pool's maximum. A name or a proxy can be pointed at a promoted standby
   * while the open connections still lead to the old primary, and only a new connection shows that.
   */
  async #connectAfresh(): Promise<void> {
    if (this.#size === this.#maximum) return this.use(async (connection) => this.#end(connection)).catch(() => {});
    if (this.#isOpening) return;
    this.#isOpening = true;
    await this.#probe();
    this.#isOpening = false;
    this.#dispatch();
  }

  /** Returns how many more connections this role may open, or `Infinity` if it may not see that. */
  async #freeSlots(): Promise<number> {
    if (this.#reserved === undefined) return Infinity;
    // A pooler tells its limit only to its administrator, but a connection to it costs little.
    if (this.#reserved.isPooled) return this.#probe();
    const count: Work<[number][]> = ({ client }) =>
      query<[number]>(client, FREE_SLOTS, undefined, RESIZE_MS).catch(() => []);
    const [row] = await this.useReserved(count).catch(() => []);
    return row?.[0] ?? Infinity;
  }

  /** Tries one more connection, and gives 0 if a limit refuses it and `Infinity` otherwise. */
  async #probe(): Promise<number> {
    try {
      await close((await this.#connector.connect(this.#stop.signal)).client);
    } catch (error) {
      if (error instanceof TooManyConnections) return 0;
    }
    return Infinity;
  }
}
