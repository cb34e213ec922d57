import { setMaxListeners } from "node:events";
import { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { Outage, outage, query } from "../session.js";
import { followAuthentication, passwordFor } from "./authentication.js";
import { DEFAULT_SOCKET_FOLDERS, type Destination, type Host, HostList, socketPath } from "./destination.js";
import { DatabaseIdentity, type IdentityRow } from "./identity.js";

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

const CLOSE_TIMEOUT_MS = 3000;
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
  /** The host in use. It is not set after a failure to connect, when a promotion may have gone unnoticed. */
  #host: Host | undefined;

  constructor(destinations: readonly Destination[]) {
    this.#destinations = destinations;
  }

  /** Opens a connection that has run a query. Throws an `Outage` that gives the cause of each failed attempt. */
  async connect(signal?: AbortSignal): Promise<Connection> {
    const known = this.#hostList?.hosts.find((host) => host === this.#host);
    const failures: unknown[] = [];
    for (const destination of this.#destinations) {
      const hostList = this.#hostList ?? new HostList(destination.hosts);
      let connection: Candidate | undefined;
      try {
        const host = known ?? (await this.#findPrimary(destination, hostList, signal));
        connection = await this.#connectToHost(destination, host, signal);
        this.#checkWritable(destination, connection);
        this.#hostList = hostList;
        this.#host = host;
        // The other destinations may be other databases, so they are never tried again.
        this.#destinations = [destination];
        return connection;
      } catch (error) {
        if (connection !== undefined) destroy(connection.client, "the connection is not usable");
        if (isLimit(error)) throw new TooManyConnections(error.message);
        if (this.#host === known) this.#host = undefined;
        if (known !== undefined && hostList.hosts.length > 1) return this.connect(signal);
        failures.push(error);
      }
    }
    throw failureOf(
      failures,
      failures.map((error) => outage(error).message),
    );
  }

  /** Keeps a connection to each standby, to learn at once of its promotion, until `signal` aborts. */
  watchOtherHosts(signal: AbortSignal): void {
    // Each host adds listeners, and a signal warns if it has more than ten.
    setMaxListeners(0, signal);
    const hostList = this.#hostList as HostList;
    const polled = new Set<Host>();
    void repeat(OTHER_HOST_MS.refresh, signal, () => hostList.refresh());
    void repeat(OTHER_HOST_MS.retry, signal, () => {
      for (const host of hostList.hosts.filter((each) => this.#isOther(each) && !polled.has(each))) {
        polled.add(host);
        void Promise.allSettled([this.#poll(host, signal)]).then(() => polled.delete(host));
      }
    });
  }

  #isOther(host: Host): boolean {
    const { hosts } = this.#hostList as HostList;
    return host !== this.#host && hosts.length > 1 && hosts.includes(host);
  }

  async #poll(host: Host, signal: AbortSignal): Promise<void> {
    const destination = patient(this.#destinations[0] as Destination);
    const { client, identity } = await this.#connectToHost(destination, host, signal);
    const stop = (): void => destroy(client, "the host is no longer watched");
    signal.addEventListener("abort", stop);
    try {
      for (let row = identity; this.#isOther(host); ) {
        // New connections go straight to a promoted host, because the old primary may take long to respond.
        if (this.identity.observe(row)) this.#host = host;
        const [isStandby] = row;
        if (!isStandby) {
          // This may be another address of the primary in use, whose connections are limited.
          await close(client);
          return await sleep(OTHER_HOST_MS.refresh - OTHER_HOST_MS.retry, undefined, { signal });
        }
        await sleep(OTHER_HOST_MS.poll, undefined, { signal });
        [row] = (await query(client, this.identity.sql, undefined, destination.timeoutMs)) as [IdentityRow];
      }
    } finally {
      signal.removeEventListener("abort", stop);
      stop();
    }
  }

  /**
   * Asks all hosts for their timelines, and returns the first that the store may write to. A start has no timeline to
   * compare with, and would take an old primary for the current one. So it waits for hosts that are slow, full or starting.
   */
  async #findPrimary(destination: Destination, hostList: HostList, signal?: AbortSignal): Promise<Host> {
    const isStart = this.#hostList === undefined;
    if (isStart) await Promise.race([hostList.refresh(), sleep(destination.timeoutMs, undefined, { ref: false })]);
    const { hosts } = hostList;
    if (hosts.length === 1) return hosts[0] as Host;
    const deadline = performance.now() + (isStart ? OTHER_HOST_MS.patience : 0);
    const answers = hosts.map((host) =>
      this.#ask(isStart ? patient(destination) : destination, host, deadline, signal),
    );
    await Promise.allSettled(answers);
    const failures: unknown[] = [];
    const causes: string[] = [];
    for (const [index, host] of hosts.entries()) {
      try {
        this.#checkWritable(destination, (await answers[index]) as Candidate);
        return host;
      } catch (error) {
        failures.push(error);
        causes.push(`${host.address ?? host.name} port ${host.port}: ${outage(error).message}`);
      }
    }
    throw failures.find(isLimit) ?? failureOf(failures, causes);
  }

  /** Learns a host's timeline, on a connection that it closes. Until `deadline`, a full or starting host is asked again. */
  async #ask(destination: Destination, host: Host, deadline: number, signal?: AbortSignal): Promise<Candidate> {
    try {
      const candidate = await this.#connectToHost(destination, host, signal);
      this.identity.observe(candidate.identity);
      await close(candidate.client);
      return candidate;
    } catch (error) {
      const mayPass = isLimit(error) || (error instanceof pg.DatabaseError && error.code === CANNOT_CONNECT_NOW);
      if (!mayPass || performance.now() >= deadline) throw error;
      await sleep(OTHER_HOST_MS.retry);
      return this.#ask(destination, host, deadline, signal);
    }
  }

  #checkWritable({ needsReadWrite }: Destination, { identity, isReadOnly }: Candidate): void {
    const [isStandby] = identity;
    if (!isStandby && needsReadWrite && isReadOnly) throw new Error("its transactions are read-only");
    this.identity.checkHost(identity);
  }

  async #connectToHost(destination: Destination, host: Host, signal: AbortSignal | undefined): Promise<Candidate> {
    // A Unix socket never uses TLS.
    const allowed = socketPath(host) === undefined ? destination.tls.attempts : [false];
    const errors: unknown[] = [];
    for (const usesTls of allowed) {
      try {
        return await open(destination, host, usesTls, this.identity, signal);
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
    const last = second ?? first;
    const isTlsCheck = !(last instanceof pg.DatabaseError) && /does not support SSL|certificate/.test(last.message);
    if (isTlsCheck && destination.tls.advice !== undefined) last.message += ` (${destination.tls.advice})`;
    throw last;
  }
}

/** Runs `step`, and again `pauseMs` after each of its ends, until `signal` aborts. */
async function repeat(pauseMs: number, signal: AbortSignal, step: () => unknown): Promise<void> {
  while (!signal.aborted) {
    await step();
    await sleep(pauseMs, undefined, { signal }).catch(() => {});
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
      checkAuthentication(false);
      return passwordFor([hosts, [String(host.port)], [database], [user]], options);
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
  const checkAuthentication = followAuthentication(destination.authentication, client.connection);
  const timer = setTimeout(() => destroy(client, "timeout expired"), destination.timeoutMs);
  const abort = (): void => destroy(client, outage(signal?.reason).message);
  signal?.addEventListener("abort", abort);
  try {
    await client.connect();
    checkAuthentication(true);
    await identity.chooseSql(client);
    const sql = `SELECT pg_backend_pid(), current_setting('transaction_read_only')::boolean, * FROM (${identity.sql}) AS host`;
    const [[backend, isReadOnly, ...row]] = (await query(client, sql)) as [[number, boolean, ...IdentityRow]];
    // A pooler gives its client an invented process id, which differs from the backend's.
    const isPooled = backend !== (client as unknown as { processID: number }).processID;
    return { client, isPooled, identity: row, isReadOnly };
  } catch (error) {
    destroy(client, "the connection is not usable");
    throw error;
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
  }
}

/** Closes a connection, and waits a short time for the server to free its slot. */
export async function close(client: pg.Client): Promise<void> {
  const timer = setTimeout(() => destroy(client, "the database did not respond"), CLOSE_TIMEOUT_MS);
  await client.end();
  clearTimeout(timer);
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

function failureOf(errors: readonly unknown[], causes: readonly string[]): Outage {
  const isRefusal = (error: unknown): boolean =>
    error instanceof ConnectionRefusal || (error instanceof pg.DatabaseError && error.code !== CANNOT_CONNECT_NOW);
  return new (errors.some(isRefusal) ? ConnectionRefusal : Outage)([...new Set(causes)].join("; "));
}
