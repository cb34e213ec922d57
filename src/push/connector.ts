import { connect, isIP, type Socket } from "node:net";
import { type ConnectionOptions, connect as connectWithTls } from "node:tls";
import { describeDuration, SECOND } from "../core/time.js";
import { withoutBrackets } from "../core/url-guard.js";
import { lookupHost } from "./host-lookup.js";
import { ReadPacer } from "./read-pacer.js";
import type { Destination } from "./routing.js";

/** The time allowed for the DNS lookup, the TCP connection and the TLS handshake together. */
const CONNECT_TIMEOUT_MS = 10 * SECOND;

const MOST_TLS_SESSIONS = 100;

/**
 * Destinations with the same key can share connections and TLS sessions. The Host header is part of the key, because
 * the certificate is verified for the name in that header.
 */
export function connectionKey({ origin, host }: Destination): string {
  return host === undefined ? origin : `${origin} ${host}`;
}

/** Opens connections to the handlers. It remembers their TLS sessions, which shortens later handshakes. */
export class Connector {
  readonly #sessions = new Map<string, Buffer>();
  readonly #readPacer = new ReadPacer();

  connect(destination: Destination): Socket {
    const origin = new URL(destination.origin);
    const isTls = origin.protocol === "https:";
    const port = Number(origin.port || (isTls ? 443 : 80));
    const address = { host: withoutBrackets(origin.hostname), port, lookup: lookupHost };
    const servername = tlsServerName(destination.host ?? origin.host);
    const socket = isTls
      ? this.#connectWithTls(connectionKey(destination), { ...address, servername })
      : connect(address);
    limitConnectTime(socket, isTls);
    keepReadingAfterFailedWrite(socket);
    this.#readPacer.pace(socket);
    return socket.setNoDelay(true).setKeepAlive(true, SECOND);
  }

  #connectWithTls(key: string, options: ConnectionOptions): Socket {
    const socket = connectWithTls({ ...options, session: this.#sessions.get(key) });
    socket.on("session", (session) => {
      if (this.#sessions.size >= MOST_TLS_SESSIONS) this.#sessions.clear();
      this.#sessions.set(key, session);
    });
    return socket.on("error", () => this.#sessions.delete(key));
  }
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
