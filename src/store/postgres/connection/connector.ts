import { setMaxListeners } from "node:events";
import { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { Outage, outage, query } from "../session.js";
import { AuthenticationCheck } from "./authentication.js";
import { DEFAULT_SOCKET_FOLDERS, type Destination, type Host, socketPath } from "./destination.js";
import { DatabaseIdentity, IDENTITY_SQL, type IdentityRow } from "./identity.js";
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

/** How often a host that is not in use is asked for its timeline, and how soon it is tried again after a failure. */
const OTHER_HOST_MS = { poll: 200, retry: 1000 } as const;

/**
 * Opens connections to a database. It finds out which destination and host work, and remembers them. An old primary
 * does not know that it has been replaced, so the connector also asks the other hosts for their timelines.
 */
export class Connector {
  readonly identity = new DatabaseIdentity();
  #destinations: readonly Destination[];
  /** The host in use. */
  #host: Host | undefined;
  #usesTls = false;
  /** False at the start and after a failure to connect, when a promotion may have gone unnoticed. */
  #knowsOtherHosts = false;

  constructor(destinations: readonly Destination[]) {
    this.#destinations = destinations;
  }

  /** Opens a connection that has run a query. Throws an `Outage` that gives the cause of each failed attempt. */
  async connect(signal?: AbortSignal): Promise<Connection> {
    const causes = new Set<string>();
    let isRefused = false;
    for (const destination of this.#destinations) {
      const hosts = withFirst(destination.hosts, this.#host);
      for (const [index, host] of hosts.entries()) {
        try {
          const connection = await this.#connectToPrimary(destination, host, hosts.slice(index + 1), signal);
          this.#host = host;
          this.#knowsOtherHosts = true;
          // The other destinations may be other databases, so they are never tried again.
          this.#destinations = [destination];
          return connection;
        } catch (error) {
          if (isLimit(error)) throw new TooManyConnections(error.message);
          this.#knowsOtherHosts = false;
          const where = destination.hosts.length > 1 ? `${host.name} port ${host.port}: ` : "";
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

  /** Keeps a connection to each host that is not in use, to learn at once of its promotion, until `signal` aborts. */
  watchOtherHosts(signal: AbortSignal): void {
    const destination = this.#destinations[0] as Destination;
    if (destination.hosts.length === 1) return;
    // Each host adds listeners, and a signal warns if it has more than ten.
    setMaxListeners(0, signal);
    for (const host of destination.hosts) void this.#watchHost(destination, host, signal);
  }

  async #watchHost(destination: Destination, host: Host, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      if (host !== this.#host) await this.#pollHost(destination, host, signal).catch(() => {});
      await sleep(OTHER_HOST_MS.retry, undefined, { signal }).catch(() => {});
    }
  }

  async #pollHost(destination: Destination, host: Host, signal: AbortSignal): Promise<void> {
    const { client, identity } = await this.#connectToHost(destination, host, signal);
    const close = (): void => destroy(client, "the host is no longer watched");
    signal.addEventListener("abort", close);
    try {
      for (let row = identity; host !== this.#host; ) {
        // New connections go straight to a promoted host, because the old primary may take long to respond.
        if (this.identity.observe(row)) this.#host = host;
        await sleep(OTHER_HOST_MS.poll, undefined, { signal });
        [row] = (await query(client, IDENTITY_SQL, undefined, destination)) as [IdentityRow];
      }
    } finally {
      signal.removeEventListener("abort", close);
      close();
    }
  }

  /** Throws if the host is not one that the store can write to. `others` are the hosts that have not been tried yet. */
  async #connectToPrimary(
    destination: Destination,
    host: Host,
    others: Host[],
    signal?: AbortSignal,
  ): Promise<Connection> {
    const ask = async (other: Host): Promise<void> => {
      const { client, identity } = await this.#connectToHost(destination, other, signal);
      this.identity.observe(identity);
      void client.end();
    };
    const { client, isPooled, identity, isReadOnly } = await this.#connectToHost(destination, host, signal);
    try {
      this.identity.observe(identity);
      const [isStandby] = identity;
      if (!isStandby && destination.needsReadWrite && isReadOnly) throw new Error("its transactions are read-only");
      if (!isStandby && !this.#knowsOtherHosts) await Promise.allSettled(others.map(ask));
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
        const connection = await open(destination, host, usesTls, signal);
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

async function open(destination: Destination, host: Host, usesTls: boolean, signal?: AbortSignal): Promise<Candidate> {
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
    return await inspect(client);
  } catch (error) {
    destroy(client, "the connection is not usable");
    throw error;
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
  }
}

async function inspect(client: pg.Client): Promise<Candidate> {
  const sql = `SELECT pg_backend_pid(), current_setting('transaction_read_only')::boolean, * FROM (${IDENTITY_SQL}) AS host`;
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
