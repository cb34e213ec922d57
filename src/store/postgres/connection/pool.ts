import { SECOND } from "../../../core/time.js";
import { Outage } from "../session.js";
import { type Connection, ConnectionRefusal, type Connector, destroy, TooManyConnections } from "./connector.js";
import { countFreeSlots, probeFreeSlots } from "./free-slots.js";

/** How often the pool checks whether it may grow, or must make room for another server. */
export const RESIZE_MS = 4 * SECOND;
const IDLE_MS = 60 * SECOND;
const CLOSE_TIMEOUT_MS = 3 * SECOND;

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
  readonly #closing = new Set<Promise<void>>();
  readonly #waiters: Waiter[] = [];
  readonly #reservedWaiters: Waiter[] = [];
  readonly #stop = new AbortController();
  readonly #timer: NodeJS.Timeout;
  #reserved: Connection | undefined;
  /** How many connections the pool may have for now, besides the reserved one. It is 0 if it could not open any. */
  #capacity: number;
  #isOpening = false;
  /** True if the database has refused a new reserved connection, so that an open one must take its place. */
  #isReservedRefused = false;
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

  /** Runs `work` on a connection that nothing else uses meanwhile. Throws an `Outage` if none can be had. */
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
    rejectAll(this.#waiters, new Outage(cause));
    rejectAll(this.#reservedWaiters, new Outage(cause));
    for (const connection of this.#open) this.discard(connection, cause);
  }

  /** Ends any attempt to connect, and makes later attempts fail. The open connections can still be used. */
  stopConnecting(): void {
    clearInterval(this.#timer);
    this.#stop.abort(new Error("the server is stopping"));
  }

  /** Fails the waiting callers, waits for the connections that are in use, and closes all connections. */
  async close(): Promise<void> {
    this.stopConnecting();
    rejectAll(this.#waiters, new Outage("the server is stopping"));
    await new Promise<void>((resolve) => {
      this.#onEmpty = resolve;
      this.#dispatch();
    });
    await Promise.all(this.#closing);
  }

  /** The number of open connections, besides the reserved one. */
  get #size(): number {
    return this.#open.size - (this.#reserved === undefined ? 0 : 1);
  }

  async #run<T>(queue: Waiter[], work: Work<T>): Promise<T> {
    const connection = await new Promise<Connection>((resolve, reject) => {
      queue.push({ resolve, reject });
      this.#dispatch();
    });
    try {
      return await work(connection);
    } finally {
      if (this.#open.has(connection)) this.#idle.set(connection, performance.now());
      this.#dispatch();
    }
  }

  /** Gives idle connections to waiters, closes those that are too many, and opens another if one is needed. */
  #dispatch(): void {
    // The most recently used connections go first, so that the others stay idle and can be closed.
    for (const connection of [...this.#idle.keys()].reverse()) {
      if (this.#isReservedRefused) this.#reserve(connection);
      const isReserved = connection === this.#reserved;
      const isSurplus = !isReserved && this.#size > this.#capacity;
      const waiter = isSurplus ? undefined : this.#takeWaiter(isReserved);
      if (waiter !== undefined) {
        this.#idle.delete(connection);
        waiter.resolve(connection);
      } else if (isSurplus || this.#onEmpty !== undefined) {
        this.#end(connection);
      }
    }
    if (!this.#isOpening && this.#needsConnection()) void this.#openOne();
    if (this.#open.size === 0) this.#onEmpty?.();
  }

  #takeWaiter(isReserved: boolean): Waiter | undefined {
    if (!isReserved) return this.#waiters.shift();
    return this.#reservedWaiters.shift() ?? (this.#capacity === 0 ? this.#waiters.shift() : undefined);
  }

  #needsConnection(): boolean {
    if (this.#reservedWaiters.length > 0 && this.#reserved === undefined && !this.#isReservedRefused) return true;
    return this.#waiters.length > 0 && (this.#size < this.#capacity || this.#open.size === 0);
  }

  async #openOne(): Promise<void> {
    this.#isOpening = true;
    try {
      this.#add(await this.#connector.connect(this.#stop.signal));
    } catch (error) {
      this.#onConnectFailure(error);
    }
    this.#isOpening = false;
    this.#dispatch();
  }

  #onConnectFailure(error: unknown): void {
    if (this.#open.size === 0) rejectAll(this.#waiters, error);
    if (this.#reserved === undefined) {
      // Without a response from the database, the open connections are probably dead too. The watch must learn of it.
      this.#isReservedRefused = error instanceof ConnectionRefusal && this.#open.size > 0;
      if (!this.#isReservedRefused) rejectAll(this.#reservedWaiters, error);
    }
    this.#capacity = error instanceof TooManyConnections && this.#size > 1 ? this.#size - 1 : this.#size;
  }

  #add(connection: Connection): void {
    if (this.#open.size === 0) this.#capacity = this.#maximum;
    this.#open.add(connection);
    this.#idle.set(connection, performance.now());
    if (this.#reserved === undefined) this.#reserve(connection);
    connection.client.on("error", (error) => {
      if (!this.#open.has(connection)) return;
      this.discard(connection, error.message);
      this.#dispatch();
    });
  }

  #reserve(connection: Connection): void {
    this.#reserved = connection;
    this.#isReservedRefused = false;
  }

  #remove(connection: Connection): void {
    this.#open.delete(connection);
    this.#idle.delete(connection);
    if (connection === this.#reserved) this.#reserved = undefined;
    if (this.#open.size === 0) this.#isReservedRefused = false;
  }

  #end(connection: Connection): void {
    this.#remove(connection);
    const timer = setTimeout(() => destroy(connection.client, "the database did not respond"), CLOSE_TIMEOUT_MS);
    const closed: Promise<void> = connection.client.end().then(() => {
      clearTimeout(timer);
      this.#closing.delete(closed);
    });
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
    await probeFreeSlots(this.#connector, this.#stop.signal);
    this.#isOpening = false;
    this.#dispatch();
  }

  async #freeSlots(): Promise<number> {
    if (this.#reserved === undefined) return Infinity;
    if (this.#reserved.isPooled) return probeFreeSlots(this.#connector, this.#stop.signal);
    return this.useReserved((connection) => countFreeSlots(connection, RESIZE_MS)).catch(() => Infinity);
  }
}

function rejectAll(waiters: Waiter[], error: unknown): void {
  for (const waiter of waiters.splice(0)) waiter.reject(error);
}
