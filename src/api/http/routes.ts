import type { IncomingMessage } from "node:http";
import type { ServiceError } from "../../core/errors.js";
import type { CancelSignal } from "../../core/runtime/cancellation.js";

export interface HttpResponse {
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  readonly body: string | Uint8Array;
}

export interface Route {
  /** A route for GET serves HEAD too. A route without a method serves all of them. */
  readonly method?: "GET" | "POST";
  /** A path that ends in "/*" stands for every path that starts with the part before the star. */
  readonly path: string;
  /** A public route reveals no secret and changes nothing, so any web page may call it, under any host name. */
  readonly isPublic?: true;
  /** `signal` is aborted if the caller disconnects. */
  handle(request: IncomingMessage, signal: CancelSignal): HttpResponse | Promise<HttpResponse>;
  /** Writes an error in the format of the route's protocol. The default is Connect's format. */
  errorResponse?(error: ServiceError): HttpResponse;
}

export function text(status: number, line: string, headers: HttpResponse["headers"] = {}): HttpResponse {
  return { status, headers: { "content-type": "text/plain", ...headers }, body: `${line}\n` };
}

export function json(value: object): HttpResponse {
  return { status: 200, headers: { "content-type": "application/json" }, body: JSON.stringify(value) };
}

/** Returns the route that matches the request, or a 404 or 405 response if no route matches. */
export function routeFor(routes: readonly Route[], request: IncomingMessage): Route | HttpResponse {
  const path = request.url?.split("?")[0] ?? "";
  const atPath = routes.filter((route) => isAt(route, path));
  if (atPath.length === 0) return text(404, "not found");
  const route = atPath.find((each) => each.method === undefined || methodsOf(each).includes(request.method ?? ""));
  return route ?? text(405, "method not allowed", { allow: atPath.flatMap(methodsOf).join(", ") });
}

function isAt(route: Route, path: string): boolean {
  return route.path.endsWith("/*") ? path.startsWith(route.path.slice(0, -1)) : route.path === path;
}

function methodsOf({ method }: Route): string[] {
  return method === "GET" ? ["GET", "HEAD"] : ["POST"];
}
