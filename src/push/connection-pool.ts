import type { Agent, ClientRequest, IncomingMessage } from "node:http";
import type { Socket } from "node:net";
import { SECOND } from "../core/time.js";
import { Connector, connectionKey } from "./connector.js";
import type { Destination } from "./routing.js";

/** "pooled" is an idle connection if there is one. "new" is a connection that serves this request only. */
export type ConnectionChoice = "pooled" | "new";

/** Many web servers close an idle connection after 5 s, so the pool closes it before that. */
const IDLE_TIMEOUT_MS = 4 * SECOND;

/**
 * Holds the connections to the handlers. It has no limit, because the push budget already bounds their number.
 *
 * The pool takes the place of Node's `Agent`, which copies its options and searches its busy connections for every
 * request, and so slows push by about an eighth. It meets Node's HTTP client in the way that proxy agents do: the
 * client calls `addRequest`, the pool calls `request.onSocket`, and the socket emits "free" when it can be used again.
 */
export class ConnectionPool {
  readonly #connector = new Connector();
  readonly #busy = new Set<Socket>();
  /**
   * The idle connections, by their `connectionKey`. The one that was used last is taken first, so that those which
   * are no longer needed time out.
   */
  readonly #idle = new Map<string, Socket[]>();
  #closedBy: Error | undefined;

  /** Returns the value for the `agent` option of one request. It throws if the pool is closed. */
  agentFor(destination: Destination, choice: ConnectionChoice): Agent {
    if (this.#closedBy !== undefined) throw this.#closedBy;
    const keepAlive = choice === "pooled";
    const addRequest = (request: ClientRequest): void => {
      const idle = keepAlive ? this.#takeIdle(connectionKey(destination)) : undefined;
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
    const key = connectionKey(destination);
    const socket = this.#connector.connect(destination);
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

/**
 * Follows a response's "Keep-Alive: timeout=N", which says when the app will close the idle connection. The connection
 * is closed a second earlier, so that no request is sent on it at that moment.
 */
export function followKeepAliveHint(request: ClientRequest, { headers, socket }: IncomingMessage): void {
  const seconds = /^timeout=(\d+)/.exec(String(headers["keep-alive"]))?.[1];
  if (seconds === undefined) return;
  const idleMs = (Number(seconds) - 1) * SECOND;
  if (idleMs <= 0) request.shouldKeepAlive = false;
  else if (idleMs < IDLE_TIMEOUT_MS) socket.setTimeout(idleMs);
}
