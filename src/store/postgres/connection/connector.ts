import { setMaxListeners } from "node:events";
import { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { Outage, outage, query } from "../session.js";
import { AuthenticationCheck } from "./authentication.js";
import { DEFAULT_SOCKET_FOLDERS, type Destination, type Host, socketPath } from "./destination.js";
import { HostList } from "./host-list.js";
import { DatabaseIdentity, type IdentityRow } from "./identity.js";
import { passwordFor } from "./password.js";

export interface Connection {
  readonly client: pg.Client;
  /** True if the connection goes through a pooler such as PgBouncer, where no state may outlive a transaction. */
  readonly isPooled: boolean;
}

/** A connection to a host that has not been checked yet, with what the host has said about itself. */
interface Candidate extends Connection {
  readonly identity: IdentityRow;
  readonly isReadOnly: boolean;
}

/** The database is running, but it has refused a connection. */
export class ConnectionRefusal extends Outage {}

/** The role, the database, the server or a pooler already has as many connections as it allows. */
export class TooManyConnections extends ConnectionRefusal {}

const TOO_MANY_CONNECTIONS = "53300";
/** PgBouncer gives nearly all its errors one SQLSTATE, so its limits can be told only by their messages. */
const POOLER_IS_FULL = /no more connections allowed|client connections exceeded/i;
/** The SQLSTATE of a server that is starting or stopping. */
const CANNOT_CONNECT_NOW = "57P03";
/** The SQLSTATEs with which PostgreSQL and PgBouncer refuse a connection for having TLS, or for not having it. */
const WRONG_ENCRYPTION = /^(28000|08P01)$/;
/** Node's codes for a TLS handshake that has failed. A revoked certificate is no reason to go on without TLS. */
const FAILED_HANDSHAKE = /^(?!CERT_REVOKED).*(CERT|CRL|SSL|UNABLE_TO|EPROTO)/;
/** The driver's error has no code. */
const SERVER_HAS_NO_TLS = /does not support SSL/;

const OTHER_HOST_MS = {
  /** How often a standby is asked for its timeline. */
  poll: 200,
  /** How soon a host is tried again after a failure. */
  retry: 1000,
  /** How often names are looked up, and how soon a host that is not a standby is asked again. */
  refresh: 4000,
  /** How long a host has to give its timeline, unless `connect_timeout` is set. A new primary may be slow. */
  patience: 10_000,
} as const;

/**
 * Opens connections to a database. It finds out which destination and host work, and remembers them. An old primary
 * does not know that it has been replaced, so the connector also asks the other hosts for their timelines.
 */
export class Connector {
  readonly identity = new DatabaseIdentity();
  #destinations: readonly Destination[];
  /** The hosts of the destination that has worked. It is not set before the first connection. */
  #hostList: HostList | undefined;
  /** The host in use. */
  #host: Host | undefined;
  #usesTls = false;
  /** False after a failure to connect, when a promotion may have gone unnoticed. */
  #knowsOtherHosts = false;

  constructor(destinations: readonly Destination[]) {
    this.#destinations = destinations;
  }

  /** Opens a connection that has run a query. Throws an `Outage` that gives the cause of each failed attempt. */
  async connect(signal?: AbortSignal): Promise<Connection> {
    const causes = new Set<string>();
    let isRefused = false;
    for (const destination of this.#destinations) {
      const hostList = this.#hostList ?? new HostList(destination.hosts);
      const first = this.#hostList ? this.#host : await this.#survey(destination, hostList);
      const hosts = withFirst(hostList.hosts, first);
      for (const [index, host] of hosts.entries()) {
        try {
          const others = this.#hostList ? hosts.slice(index + 1) : [];
          const connection = await this.#connectToPrimary(destination, host, others, signal);
          this.#hostList = hostList;
          this.#host = host;
          this.#knowsOtherHosts = true;
          // The other destinations may be other databases, so they are never tried again.
          this.#destinations = [destination];
          return connection;
        } catch (error) {
          if (isLimit(error)) throw new TooManyConnections(error.message);
          this.#knowsOtherHosts = false;
          const where = hosts.length > 1 ? `${host.address ?? host.name} port ${host.port}: ` : "";
          causes.add(`${where}${causeOf(error, destination)}`);
          if (!(error instanceof pg.DatabaseError) || error.code === CANNOT_CONNECT_NOW) continue;
          // As in psql, a refusal such as a wrong password ends the search, since the other hosts would repeat it.
          isRefused = true;
          break;
        }
      }
    }
    throw new (isRefused ? ConnectionRefusal : Outage)([...causes].join("; "));
  }

  /** Keeps a connection to each standby, to learn at once of its promotion, until `signal` aborts. */
  watchOtherHosts(signal: AbortSignal): void {
    // Each host adds listeners, and a signal warns if it has more than ten.
    setMaxListeners(0, signal);
    void this.#watchList(this.#hostList as HostList, signal);
  }

  async #watchList(hostList: HostList, signal: AbortSignal): Promise<void> {
    const watched = new Set<Host>();
    while (!signal.aborted) {
      for (const host of hostList.hosts.filter((each) => !watched.has(each))) {
        watched.add(host);
        void this.#watchHost(hostList, host, signal).then(() => watched.delete(host));
      }
      await sleep(OTHER_HOST_MS.refresh, undefined, { signal }).then(
        () => hostList.refresh(),
        () => {},
      );
    }
  }

  async #watchHost(hostList: HostList, host: Host, signal: AbortSignal): Promise<void> {
    const destination = patient(this.#destinations[0] as Destination);
    const isOther = (): boolean => host !== this.#host && hostList.hosts.length > 1 && hostList.hosts.includes(host);
    while (!signal.aborted && hostList.hosts.includes(host)) {
      if (isOther()) await this.#pollHost(destination, host, isOther, signal).catch(() => {});
      await sleep(OTHER_HOST_MS.retry, undefined, { signal }).catch(() => {});
    }
  }

  async #pollHost(destination: Destination, host: Host, isOther: () => boolean, signal: AbortSignal): Promise<void> {
    const { client, identity } = await this.#connectToHost(destination, host, signal);
    const close = (): void => destroy(client, "the host is no longer watched");
    signal.addEventListener("abort", close);
    try {
      for (let row = identity; isOther(); ) {
        // New connections go straight to a promoted host, because the old primary may take long to respond.
        if (this.identity.observe(row)) this.#host = host;
        const [isStandby] = row;
        if (!isStandby) {
          // This may be another address of the primary in use, whose connections are limited.
          await client.end();
          return await sleep(OTHER_HOST_MS.refresh - OTHER_HOST_MS.retry, undefined, { signal });
        }
        await sleep(OTHER_HOST_MS.poll, undefined, { signal });
        [row] = (await query(client, this.identity.sql, undefined, destination)) as [IdentityRow];
      }
    } finally {
      signal.removeEventListener("abort", close);
      close();
    }
  }

  /**
   * Returns the host that a start tries first. A start has no timeline to compare with, and would take an old primary
   * for the current one. So it asks all hosts, and waits for those that are slow, full or starting.
   */
  async #survey(destination: Destination, hostList: HostList): Promise<Host | undefined> {
    await Promise.race([hostList.refresh(), sleep(destination.timeoutMs, undefined, { ref: false })]);
    const { hosts } = hostList;
    if (hosts.length === 1) return undefined;
    const deadline = performance.now() + OTHER_HOST_MS.patience;
    const ask = (host: Host): Promise<IdentityRow | undefined> =>
      this.#ask(patient(destination), host).catch(async (error: unknown) => {
        const mayPass = isLimit(error) || (error instanceof pg.DatabaseError && error.code === CANNOT_CONNECT_NOW);
        return mayPass && performance.now() < deadline ? ask(await sleep(OTHER_HOST_MS.retry, host)) : undefined;
      });
    const rows = await Promise.all(hosts.map(ask));
    return hosts[rows.findIndex((row) => row !== undefined && this.identity.isLatestPrimary(row))];
  }

  /** Learns a host's timeline. */
  async #ask(destination: Destination, host: Host, signal?: AbortSignal): Promise<IdentityRow> {
    const { client, identity } = await this.#connectToHost(destination, host, signal);
    this.identity.observe(identity);
    void client.end();
    return identity;
  }

  /** Throws if the host is not one that the store can write to. `others` may have a later timeline. */
  async #connectToPrimary(
    destination: Destination,
    host: Host,
    others: Host[],
    signal?: AbortSignal,
  ): Promise<Connection> {
    const { client, isPooled, identity, isReadOnly } = await this.#connectToHost(destination, host, signal);
    try {
      this.identity.observe(identity);
      const [isStandby] = identity;
      if (!isStandby && destination.needsReadWrite && isReadOnly) throw new Error("its transactions are read-only");
      if (!isStandby && !this.#knowsOtherHosts)
        await Promise.allSettled(others.map((other) => this.#ask(destination, other, signal)));
      this.identity.checkHost(identity);
      return { client, isPooled };
    } catch (error) {
      destroy(client, "the connection is not usable");
      throw error;
    }
  }

  async #connectToHost(destination: Destination, host: Host, signal: AbortSignal | undefined): Promise<Candidate> {
    // A Unix socket never uses TLS. Elsewhere, a server that has needed TLS is not asked without it first.
    const allowed = socketPath(host) === undefined ? destination.tls.attempts : [false];
    const errors: unknown[] = [];
    for (const usesTls of withFirst(allowed, this.#usesTls || undefined)) {
      try {
        const connection = await open(destination, host, usesTls, this.identity, signal);
        this.#usesTls = usesTls;
        return connection;
      } catch (error) {
        errors.push(error);
        if (!mayBeWrongEncryption(error)) break;
      }
    }
    // If both attempts have failed, either may have the cause that the user needs.
    const [first, second] = errors as [Error, Error?];
    if (second !== undefined && !SERVER_HAS_NO_TLS.test(first.message)) {
      second.message = `${first.message}; without TLS: ${second.message}`;
    }
    throw second ?? first;
  }
}

function patient(destination: Destination): Destination {
  const isChosen = destination.options.connect_timeout !== undefined;
  return isChosen ? destination : { ...destination, timeoutMs: OTHER_HOST_MS.patience };
}

async function open(
  destination: Destination,
  host: Host,
  usesTls: boolean,
  identity: DatabaseIdentity,
  signal?: AbortSignal,
): Promise<Candidate> {
  signal?.throwIfAborted();
  const { user, database, tls, options, keepAliveMs } = destination;
  const hosts = DEFAULT_SOCKET_FOLDERS.includes(host.name) ? [host.name, "localhost"] : [host.name];
  const client: pg.Client = new pg.Client({
    host: host.name,
    port: host.port,
    stream: () => new HostSocket(host),
    user,
    database,
    password() {
      authentication.checkMethod();
      return passwordFor({ hosts, port: host.port, database, user }, options);
    },
    ssl: usesTls && tls.load(),
    sslnegotiation: usesTls && tls.isDirect ? "direct" : "postgres",
    enableChannelBinding: usesTls && destination.authentication.allowsChannelBinding,
    options: options.options,
    application_name: options.application_name ?? options.fallback_application_name ?? "leasehold",
    keepAlive: keepAliveMs !== undefined,
    keepAliveInitialDelayMillis: keepAliveMs,
    pipeline: true,
  });
  // An error event must not end the process. A connection that breaks also fails its queries.
  client.on("error", () => {});
  const authentication = new AuthenticationCheck(destination.authentication, client.connection);
  const timer = setTimeout(() => destroy(client, "timeout expired"), destination.timeoutMs);
  const abort = (): void => destroy(client, outage(signal?.reason).message);
  signal?.addEventListener("abort", abort);
  try {
    await client.connect();
    authentication.checkCompleted();
    await identity.chooseSql(client);
    return await inspect(client, identity.sql);
  } catch (error) {
    destroy(client, "the connection is not usable");
    throw error;
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
  }
}

async function inspect(client: pg.Client, identitySql: string): Promise<Candidate> {
  const sql = `SELECT pg_backend_pid(), current_setting('transaction_read_only')::boolean, * FROM (${identitySql}) AS host`;
  const [[backend, isReadOnly, ...identity]] = (await query(client, sql)) as [[number, boolean, ...IdentityRow]];
  // A pooler gives its client an invented process id, which differs from the backend's.
  return { client, isPooled: backend !== (client as unknown as { processID: number }).processID, identity, isReadOnly };
}

/** Closes a connection without waiting for the server, and fails its queries with `cause`. */
export function destroy(client: pg.Client, cause: string): void {
  client.connection.stream.destroy(new Error(cause));
}

/** A socket that connects to its own host. The driver would connect to the name that it checks the certificate for. */
class HostSocket extends Socket {
  readonly #host: Host;

  constructor(host: Host) {
    super();
    this.#host = host;
  }

  override connect(): this {
    const { name, port, address } = this.#host;
    const path = socketPath(this.#host);
    return super.connect(path === undefined ? { host: address ?? name, port } : { path });
  }
}

function isLimit(error: unknown): error is pg.DatabaseError {
  if (!(error instanceof pg.DatabaseError)) return false;
  return error.code === TOO_MANY_CONNECTIONS || POOLER_IS_FULL.test(error.message);
}

function mayBeWrongEncryption(error: unknown): boolean {
  if (error instanceof pg.DatabaseError) return WRONG_ENCRYPTION.test(error.code ?? "") && !isLimit(error);
  return (
    SERVER_HAS_NO_TLS.test(outage(error).message) || FAILED_HANDSHAKE.test((error as { code?: string }).code ?? "")
  );
}

function causeOf(error: unknown, { tls }: Destination): string {
  const { message } = outage(error);
  const isTlsCheck = !(error instanceof pg.DatabaseError) && /does not support SSL|certificate/.test(message);
  return isTlsCheck && tls.advice !== undefined ? `${message} (${tls.advice})` : message;
}

/** Returns the items with `first` moved to the front, if it is among them. */
function withFirst<Item>(items: readonly Item[], first: Item | undefined): Item[] {
  return [...items.filter((item) => item === first), ...items.filter((item) => item !== first)];
}
