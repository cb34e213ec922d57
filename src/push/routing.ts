import { isIP } from "node:net";
import type { Queue } from "../core/queue.js";
import { type Addresses, DEFAULT_TARGET } from "../core/target.js";
import type { PushRequest } from "../core/task.js";

/** Where one request goes. */
export interface Destination {
  readonly origin: string;
  /** With its query. */
  readonly path: string;
  /** The Host header, if it is not the origin's. */
  readonly host?: string;
}

/** Why a request cannot go anywhere. */
export interface NoRoute {
  readonly obstacle: string;
}

export type Router = (queue: Queue, request: PushRequest) => Destination | NoRoute;

export function router({ services, appDomain }: Addresses): Router {
  return (queue, request) => {
    const target = queue.settings.target ?? request.target ?? request.source ?? DEFAULT_TARGET;
    const service = mostSpecific(services, target);
    if (service !== undefined) return at(service, request.url);
    if (appDomain !== undefined) return underDomain(appDomain, target, request.url);
    return {
      obstacle: `target ${target} has no address: start the server with --service ${target}=URL or --app-domain`,
    };
  };
}

function mostSpecific(services: Addresses["services"], target: string): URL | undefined {
  const dot = target.indexOf(".");
  return services.get(target) ?? (dot === -1 ? undefined : mostSpecific(services, target.slice(dot + 1)));
}

/** The path is appended as text and never resolved against the base, so it cannot change the origin. */
function at(base: URL, url: string): Destination {
  return { origin: base.origin, path: base.pathname.replace(/\/$/, "") + url };
}

function underDomain(domain: URL, target: string, url: string): Destination {
  const prefix = target === DEFAULT_TARGET ? "" : `${target.replaceAll(".", "-dot-")}-dot-`;
  const host = prefix + domain.host;
  const { path } = at(domain, url);
  const { protocol, hostname, port } = domain;
  // Such names mean this machine, but not every resolver knows that.
  if (hostname.endsWith(".localhost")) return { origin: `${protocol}//localhost${port && `:${port}`}`, path, host };
  // A prefix on an IP address is no name at all, and one on "example.com" is somebody else's domain.
  if (isIP(hostname) !== 0 || hostname.split(".").length <= 2) return { origin: domain.origin, path, host };
  return { origin: `${protocol}//${host}`, path };
}
