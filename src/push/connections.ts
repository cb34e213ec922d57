import { once } from "node:events";
import type { ClientRequest } from "node:http";
import { Agent, request as httpsRequest, type RequestOptions } from "node:https";
import { isIP, type Socket } from "node:net";
import { KIB } from "../core/limits.js";
import { hasBody, withoutHeader } from "../core/push/push-request.js";
import { isLoopback, withoutBrackets } from "../core/push/url-guard.js";
import { type Clock, type Stopwatch, startStopwatch } from "../core/runtime/clock.js";
import type { HttpMethod } from "../core/tasks/task.js";
import { describeDuration, SECOND } from "../core/time.js";
import { dial, proxyHeaders } from "./dial.js";
import { ReadPacer } from "./read-pacer.js";
import { type Destination, originOfDestination } from "./routing.js";

export interface HttpRequest {
  readonly destination: Destination;
  readonly proxy: URL | undefined;
  readonly method: HttpMethod;
  readonly headers: Record<string, string>;
  readonly body: Uint8Array;
}

/** Node passes a request's options on to the agent's methods. */
interface ConnectOptions extends RequestOptions {
  /** Requests with the same name share connections and TLS sessions. */
  readonly poolName: string;
  readonly peer: Omit<Destination, "path">;
  readonly tunnelThrough: URL | undefined;
  readonly connecting: AbortController;
}

/** The time allowed for the DNS lookup, the TCP connection, a proxy's tunnel and the TLS handshake together. */
const CONNECT_TIMEOUT_MS = 10 * SECOND;

/** Many web servers close an idle connection after 5 s, so the agent closes it before that. */
const IDLE_TIMEOUT_MS = 4 * SECOND;

/** An older connection is closed when its request ends, so that even a busy queue follows a changed DNS name. */
const LIFETIME_MS = 30 * SECOND;

/** With Node's default limit of 16 KiB, a successful response that sets large cookies would count as a failure. */
const RESPONSE_HEADER_BYTES = 256 * KIB;

/**
 * Holds the connections to the handlers. It has no limit, because the push budget already bounds their number. One agent
 * serves both schemes, and leaves out the TLS handshake for http. It is Node's own client, because undici treats a
 * "100 Continue" that it did not ask for as an error.
 */
export class Connections extends Agent {
  readonly #clock: Clock;
  readonly #readPacer = new ReadPacer();
  readonly #ages = new WeakMap<Socket, Stopwatch>();

  constructor(clock: Clock) {
    super({ keepAlive: true, timeout: IDLE_TIMEOUT_MS, maxFreeSockets: Infinity });
    this.#clock = clock;
  }

  /**
   * Prepares a request, which emits "socket" once it is connected. Nothing is sent until the caller ends it with its
   * body. `connecting` cancels the making of a connection. With `isFresh`, the idle connections are closed first.
   */
  prepare(request: HttpRequest, connecting: AbortController, isFresh = false): ClientRequest {
    const { destination, method, body } = request;
    const { origin, host, path } = destination;
    // To a proxy, loopback would mean its own machine.
    const proxy = request.proxy && !isLoopback(new URL(origin).hostname) ? request.proxy : undefined;
    // Most proxies allow no tunnel to port 80, so they get an http request itself. But they would replace its Host.
    const isForwarded = proxy !== undefined && origin.startsWith("http:") && host === undefined;
    const peer = isForwarded ? { origin: proxy.origin } : destination;
    const headers = isForwarded ? forwardedHeaders(request, proxy) : request.headers;
    // The headers are given as a list, so that Node sends them as they are, even two whose names differ only in case.
    const headerList = ["Host", host ?? origin.replace(/^https?:\/\//, "")];
    for (const [name, value] of Object.entries(headers)) headerList.push(name, value);
    if (hasBody(method)) headerList.push("Content-Length", String(body.length));
    // The Host header is part of the name, because the certificate is verified for it.
    const poolName = `${peer.origin} ${host} ${proxy?.host}`;
    if (isFresh) for (const idle of this.freeSockets[poolName] ?? []) idle.destroy();
    const options: ConnectOptions = {
      agent: this,
      poolName,
      peer,
      tunnelThrough: isForwarded ? undefined : proxy,
      connecting,
      method,
      path: isForwarded ? origin + path : path,
      headers: headerList,
      maxHeaderSize: RESPONSE_HEADER_BYTES,
      // A handler that has done its work must not run again because of a flaw in its response, such as a line that ends
      // without a carriage return. A strict parser guards a proxy against request smuggling, but nothing is passed on
      // from here.
      insecureHTTPParser: true,
    };
    return httpsRequest(options);
  }

  override getName({ poolName }: ConnectOptions): string {
    return poolName;
  }

  /** The time limit is in real time, so that a test that moves the server's `Clock` does not break a new connection. */
  override createConnection(options: ConnectOptions, done?: (error: Error | null, socket: Socket) => void): undefined {
    const { connecting } = options;
    const giveUp = (): void =>
      connecting.abort(new Error(`no connection within ${describeDuration(CONNECT_TIMEOUT_MS)}`));
    const timer = setTimeout(giveUp, CONNECT_TIMEOUT_MS);
    new Promise<Socket>((resolve, reject) => {
      connecting.signal.onabort = () => reject(connecting.signal.reason);
      this.#connect(options).then(resolve, reject);
    })
      .finally(() => {
        clearTimeout(timer);
        // The connection keeps the signal, whose listener would keep the first request's payload in memory.
        connecting.signal.onabort = null;
      })
      .then((socket) => done?.(null, socket), done as (error: Error) => void);
  }

  override keepSocketAlive(socket: Socket): boolean {
    // Bytes that arrive while no request is running could be taken for the response to the next one.
    socket.on("data", closeSocket);
    return (this.#ages.get(socket) as Stopwatch)() < LIFETIME_MS && Boolean(super.keepSocketAlive(socket));
  }

  override reuseSocket(socket: Socket, request: ClientRequest): void {
    super.reuseSocket(socket.off("data", closeSocket), request);
  }

  async #connect(options: ConnectOptions): Promise<Socket> {
    const { peer, tunnelThrough, connecting } = options;
    const age = startStopwatch(this.#clock);
    const origin = new URL(peer.origin);
    let socket = await dial(origin, tunnelThrough, connecting.signal);
    // An error closes the socket. If a request is running, that request reports it.
    socket.on("error", () => {}).setKeepAlive(true, SECOND);
    socket.setNoDelay(true);
    if (origin.protocol === "https:") {
      const name = withoutBrackets(originOfDestination(peer).replace(/^https:\/\/|:\d+$/g, ""));
      // TLS allows only a name as the server name, and not an IP address.
      const names = { host: withoutBrackets(origin.hostname), servername: isIP(name) === 0 ? name : "" };
      socket = super.createConnection(Object.assign({ socket }, options, names)) as Socket;
      await once(socket, "secureConnect");
    }
    keepReadingAfterFailedWrite(socket);
    this.#readPacer.pace(socket);
    this.#ages.set(socket, age);
    return socket;
  }
}

function closeSocket(this: Socket): void {
  this.destroy();
}

/** A task may not speak to the proxy, and a response from the proxy's cache would finish a task that never ran. */
function forwardedHeaders({ headers, method }: HttpRequest, proxy: URL): Record<string, string> {
  const own = withoutHeader(headers, "proxy-authorization");
  if (method !== "GET" && method !== "HEAD") return Object.assign(own, proxyHeaders(proxy));
  return Object.assign(withoutHeader(own, "cache-control"), proxyHeaders(proxy), { "Cache-Control": "no-cache" });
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
