import { once } from "node:events";
import { createServer, type IncomingMessage, type Server, type ServerResponse } from "node:http";
import type { AddressInfo, Socket } from "node:net";
import { Server as TlsServer } from "node:tls";
import { HTTP_LIMITS } from "../../backpressure/limits.js";
import { succeeded, toResult } from "../../core/errors.js";
import { Cancellation, type CancelSignal } from "../../core/runtime/cancellation.js";
import type { Health } from "../health.js";
import { CLOSE_GRACE_MS, cannotListen, type Listener, type ListenOptions } from "../listener.js";
import { toServiceError } from "../service.js";
import { type BrowserRules, checkNotForeign } from "./browser-guard.js";
import { errorResponse } from "./connect-errors.js";
import { type HttpResponse, type Route, routeFor, text } from "./routes.js";

export type HttpOptions = Omit<ListenOptions, "access"> & BrowserRules;

const DEFAULT_HEADERS = { "cache-control": "no-store", "x-content-type-options": "nosniff" } as const;

export async function serveHttp(routes: readonly Route[], options: HttpOptions): Promise<Listener> {
  const { host, port, access, health, responseBudget } = options;
  const all = [...healthRoutes(health), ...routes];
  const server = await serverFor(options);
  // Sockets are tracked here, because Node's own list leaves out connections that are still in their TLS handshake.
  const sockets = new Set<Socket>();
  let openResponses = 0;
  let onAllClosed: (() => void) | undefined;

  server.on("connection", (socket: Socket) => sockets.add(socket.once("close", () => sockets.delete(socket))));
  serveWithLimits(server, async (request, response) => {
    const disconnected = new Cancellation();
    const counter = responseBudget.counterFor({ disconnect: () => response.destroy() });
    let isOpen = true;
    openResponses++;
    const abort = (): void => {
      if (!response.writableEnded) disconnected.abort();
    };
    // Node sends nothing more once the caller has closed its side, but the response closes only some turns later. Tasks
    // that were leased in between would reach nobody.
    const socket = request.socket.on("end", abort);
    response.once("close", () => {
      abort();
      socket.off("end", abort);
      counter.remove();
      isOpen = false;
      if (--openResponses === 0) onAllClosed?.();
    });
    const { status, headers, body } = await respond(all, request, disconnected, options);
    if (!server.listening) response.setHeader("connection", "close");
    response.statusCode = status;
    for (const [name, value] of Object.entries({ ...DEFAULT_HEADERS, ...headers })) response.setHeader(name, value);
    // A caller with no token must not be able to fill the budget. What it gets is small, or is shared by all callers.
    const isKnownCaller = succeeded(toResult(() => access.authenticate(request.headers.authorization)));
    if (isKnownCaller && isOpen) counter.add(body.length);
    response.end(body);
  });
  await once(server.listen(port, host), "listening").catch((error: Error) => {
    throw cannotListen("HTTP", host, port, error);
  });

  return {
    port: (server.address() as AddressInfo).port,
    replaceTls({ cert, key, clientCa }): void {
      if (server instanceof TlsServer) server.setSecureContext({ cert, key, ca: clientCa });
    },
    async close(): Promise<void> {
      const closed = once(server.close(), "close");
      if (openResponses > 0) {
        await new Promise<void>((resolve) => {
          const timer = setTimeout(resolve, CLOSE_GRACE_MS);
          onAllClosed = () => resolve(clearTimeout(timer));
        });
      }
      for (const socket of sockets) socket.destroy();
      await closed;
    },
  };
}

async function serverFor({ tls }: HttpOptions): Promise<Server> {
  if (tls === undefined) return createServer();
  const https = await import("node:https");
  const { cert, key, clientCa } = tls;
  return https.createServer({ cert, key, ca: clientCa, requestCert: clientCa !== undefined });
}

async function respond(
  routes: readonly Route[],
  request: IncomingMessage,
  signal: CancelSignal,
  options: HttpOptions,
): Promise<HttpResponse> {
  const route = routeFor(routes, request);
  if ("status" in route) return route;
  try {
    if (!route.isPublic) checkNotForeign(request.headers, options);
    return await route.handle(request, signal);
  } catch (error) {
    return (route.errorResponse ?? errorResponse)(toServiceError(error, route.path, options.log));
  }
}

function healthRoutes(health: Health): Route[] {
  const healthResponse = (isHealthy: boolean): HttpResponse => (isHealthy ? text(200, "ok") : text(503, "not serving"));
  return [
    { method: "GET", path: "/healthz", isPublic: true, handle: () => healthResponse(health.hasStore) },
    { method: "GET", path: "/readyz", isPublic: true, handle: () => healthResponse(health.serving) },
  ];
}

type RequestHandler = (request: IncomingMessage, response: ServerResponse) => void;

/** Passes the server's requests to `handle`, and bounds what one connection can make the server keep. */
function serveWithLimits(server: Server, handle: RequestHandler): void {
  server.keepAliveTimeout = HTTP_LIMITS.idleMs;
  // Node applies these two to a connection that has sent nothing yet, and some load balancers open theirs in advance.
  server.headersTimeout = server.requestTimeout = HTTP_LIMITS.idleMs;

  const openRequests = new WeakMap<Socket, { count: number }>();
  server.on("request", (request, response) => {
    const { socket } = request;
    const open = openRequests.get(socket) ?? { count: 0 };
    openRequests.set(socket, open);
    if (++open.count > HTTP_LIMITS.pipelinedRequests) return void socket.destroy();
    response.once("finish", () => {
      open.count--;
      if (!request.complete) closeUnlessCompleted(request);
    });
    // A pipelined request waits until the responses before it have been sent. Otherwise its own would pile up behind
    // them, and if the connection closed first, Node would never report the end of that response.
    if (response.socket === null) response.once("socket", () => process.nextTick(handle, request, response));
    else handle(request, response);
  });
}

/**
 * Closes the connection of a request that has its response, if the body is still arriving much later. Closing it at
 * once could make a client that is still sending report the failed write instead of the response.
 */
function closeUnlessCompleted(request: IncomingMessage): void {
  const { socket } = request;
  const timer = setTimeout(() => socket.destroy(), HTTP_LIMITS.lingerMs).unref();
  const cancel = (): void => {
    clearTimeout(timer);
    socket.off("close", cancel);
  };
  request.once("end", cancel);
  socket.once("close", cancel);
}
