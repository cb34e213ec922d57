import type { Agent, ClientRequest } from "node:http";
import { connect, isIP, type Socket } from "node:net";
import { connect as connectWithTls } from "node:tls";
import { describeDuration, SECOND } from "../core/time.js";
import { withoutBrackets } from "../core/url-guard.js";
import type { Destination } from "./routing.js";

/** "pooled" is an idle connection if there is one. "new" is a connection that serves this request only. */
export type ConnectionChoice = "pooled" | "new";

/** Many web servers close an idle connection after 5 s, so the pool closes it before that. */
const IDLE_TIMEOUT_MS = 4 * SECOND;

/** The time allowed for the DNS lookup, the TCP connection and the TLS handshake together. */
const CONNECT_TIMEOUT_MS = 10 * SECOND;

/**
 * Holds the connections to the handlers. It has no limit, because the push budget already bounds their number.
 *
 * The pool takes the place of Node's `Agent`, which copies its options and searches its busy connections for every
 * request, and so slows push by about an eighth. It meets Node's HTTP client in the way that proxy agents do: the client
 * calls `addRequest`, the pool calls `request.onSocket`, and the socket emits "free" when it can be used again.
 */
export class ConnectionPool {
  readonly #busy = new Set<Socket>();
  /**
   * The idle connections, by origin and Host header. The one that was used last is taken first, so that those which
   * are no longer needed time out.
   */
  readonly #idle = new Map<string, Socket[]>();
  #closedBy: Error | undefined;

  /** Returns the value for the `agent` option of one request. It throws if the pool is closed. */
  agentFor(destination: Destination, choice: ConnectionChoice): Agent {
    if (this.#closedBy !== undefined) throw this.#closedBy;
    const keepAlive = choice === "pooled";
    const addRequest = (request: ClientRequest): void => {
      const idle = keepAlive ? this.#takeIdle(keyOf(destination)) : undefined;
      const socket = idle ?? this.#connect(destination);
      this.#busy.add(socket);
      request.reusedSocket = idle !== undefined;
      request.onSocket(socket);
    };
    return { keepAlive, addRequest } as unknown as Agent;
  }

  /** Closes every connection. The requests that are running fail with `cause`. */
  close(cause: Error): void {
    this.#closedBy = cause;
    for (const socket of [...this.#busy, ...[...this.#idle.values()].flat()]) socket.destroy(cause);
  }

  #connect(destination: Destination): Socket {
    const key = keyOf(destination);
    const socket = openSocket(destination);
    const closeIfIdle = (): void => {
      if (!this.#busy.has(socket)) socket.destroy();
    };
    socket.setTimeout(IDLE_TIMEOUT_MS).on("timeout", closeIfIdle);
    // Bytes that arrive while no request is running could be taken for the response to the next one.
    socket.on("data", closeIfIdle);
    // An error closes the socket. If a request is running, that request reports it.
    socket.on("error", () => {});
    return socket.on("free", () => this.#keepIdle(key, socket)).on("close", () => this.#forget(key, socket));
  }

  #takeIdle(key: string): Socket | undefined {
    const idle = this.#idle.get(key);
    let socket = idle?.pop();
    // A connection stays in the list for a moment after it has begun to close.
    while (socket?.writable === false) socket = idle?.pop();
    return socket;
  }

  #keepIdle(key: string, socket: Socket): void {
    if (!this.#busy.delete(socket)) return;
    // The socket would otherwise keep its last request, and with it that task's payload, in memory.
    Object.assign(socket, { _httpMessage: null });
    const idle = this.#idle.get(key);
    if (idle === undefined) this.#idle.set(key, [socket]);
    else idle.push(socket);
  }

  #forget(key: string, socket: Socket): void {
    this.#busy.delete(socket);
    const idle = this.#idle.get(key) ?? [];
    const index = idle.indexOf(socket);
    if (index >= 0) idle.splice(index, 1);
    if (idle.length === 0) this.#idle.delete(key);
  }
}

/** The Host header is part of the key, because a TLS connection is verified for the name in that header. */
function keyOf({ origin, host }: Destination): string {
  return host === undefined ? origin : `${origin} ${host}`;
}

function openSocket(destination: Destination): Socket {
  const origin = new URL(destination.origin);
  const isTls = origin.protocol === "https:";
  const address = { host: withoutBrackets(origin.hostname), port: Number(origin.port || (isTls ? 443 : 80)) };
  const socket = isTls
    ? connectWithTls({ ...address, servername: tlsServerName(destination.host ?? origin.host) })
    : connect(address);
  limitConnectTime(socket, isTls);
  keepReadingAfterFailedWrite(socket);
  return socket.setNoDelay(true).setKeepAlive(true, SECOND);
}

/** Returns the name in a Host header. For an IP address it returns "", because TLS allows only names. */
function tlsServerName(host: string): string {
  const name = withoutBrackets(host.replace(/:\d+$/, ""));
  return isIP(name) === 0 ? name : "";
}

/** The limit is in real time, so that a test that moves the server's `Clock` does not break a new connection. */
function limitConnectTime(socket: Socket, isTls: boolean): void {
  const giveUp = (): void =>
    void socket.destroy(new Error(`no connection within ${describeDuration(CONNECT_TIMEOUT_MS)}`));
  const timer = setTimeout(giveUp, CONNECT_TIMEOUT_MS);
  const cancel = (): void => clearTimeout(timer);
  socket.once(isTls ? "secureConnect" : "connect", cancel).once("close", cancel);
}

/**
 * An app may respond and close the connection without reading the payload. Writing the payload then fails, and Node
 * would destroy the socket with the response still unread. So such a failure is ignored. The connection is already
 * closed, so reading gives what the app had sent, and then ends.
 */
function keepReadingAfterFailedWrite(socket: Socket): void {
  type Callback = (error?: NodeJS.ErrnoException | null) => void;
  const ignoringClose =
    (callback: Callback): Callback =>
    (error) =>
      callback(error?.code === "EPIPE" || error?.code === "ECONNRESET" ? null : error);
  const { _write: write, _writev: writev } = socket;
  socket._write = (chunk, encoding, callback) => write.call(socket, chunk, encoding, ignoringClose(callback));
  socket._writev = (chunks, callback) => writev?.call(socket, chunks, ignoringClose(callback));
}
