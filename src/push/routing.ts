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

/** Finds the address of a request, from what the operator configured and nothing else. */
export class Router {
  readonly #addresses: Addresses;

  constructor(addresses: Addresses) {
    this.#addresses = addresses;
  }

  /** Why a request has no address, if that is so. With no request: why none of the queue's has. */
  obstacle(queue: Queue, request: PushRequest | undefined): string | undefined {
    const { services, appDomain } = this.#addresses;
    if (appDomain !== undefined) return undefined;
    if (request === undefined && queue.settings.target === null && services.size > 0) return undefined;
    const target = targetOf(queue, request);
    if (mostSpecific(services, target) !== undefined) return undefined;
    return `target ${target} has no address: start the server with --service ${target}=URL or --app-domain`;
  }

  /** Only for a request that has no obstacle. */
  destination(queue: Queue, request: PushRequest): Destination {
    const target = targetOf(queue, request);
    const service = mostSpecific(this.#addresses.services, target);
    return service ? at(service, request.url) : underDomain(this.#addresses.appDomain as URL, target, request.url);
  }
}

function targetOf(queue: Queue, request: PushRequest | undefined): string {
  return queue.settings.target ?? request?.target ?? request?.source ?? DEFAULT_TARGET;
}

function mostSpecific(services: Addresses["services"], target: string): URL | undefined {
  const dot = target.indexOf(".");
  return services.get(target) ?? (dot === -1 ? undefined : mostSpecific(services, target.slice(dot + 1)));
}

/** The path is appended as text and never resolved against the base, so it cannot change the origin. */
function at(base: URL, url: string): Destination {
  return { origin: base.origin, path: base.pathname.replace(/\/$/, "") + url };
}

/**
 * The target's name travels as the Host header, and the connection goes to the app domain itself. Looked up, a name
 * such as "x-dot-example.com" would be somebody else's, and any task could send its request there.
 */
function underDomain(domain: URL, target: string, url: string): Destination {
  const prefix = target === DEFAULT_TARGET ? "" : `${target.replaceAll(".", "-dot-")}-dot-`;
  const { origin, path } = at(domain, url);
  // Names under "localhost" mean this machine, but not every resolver knows that.
  return { origin: origin.replace(/\/\/[^:]+\.localhost(?=:|$)/, "//localhost"), path, host: prefix + domain.host };
}
