import { type Dispatch, type DispatchRule, dispatchedTarget, possibleTargets } from "../core/push/dispatch-rules.js";
import { withoutQuery } from "../core/push/http-target.js";
import { type Addresses, DEFAULT_TARGET, hostnameOf, serviceOf } from "../core/push/target.js";
import type { AppConfig } from "../core/queues/app-config.js";
import { DEFAULT_QUEUE, type Queue, type QueueSettings, queueSettings } from "../core/queues/queue.js";
import type { PushRequest } from "../core/tasks/task.js";
import type { Recipients, Routes } from "../engine/queues/send-rights.js";
import { recipientsAt } from "./recipients.js";

const MOST_KEPT_URLS = 1000;

/** Where one request goes. */
export interface Destination {
  readonly origin: string;
  /** The path, including the query string. */
  readonly path: string;
  /** The Host header, if it is not the origin's. */
  readonly host?: string;
}

/** Returns the origin by which the handler knows itself. It has the name in the Host header. */
export function originOfDestination({ origin, host }: Omit<Destination, "path">): string {
  return host === undefined ? origin : `${new URL(origin).protocol}//${host}`;
}

export function urlOfDestination(destination: Destination): string {
  return originOfDestination(destination) + destination.path;
}

/**
 * Finds the address of a request. An HTTP task carries its own address. For every other task, the address comes only
 * from the operator's configuration.
 */
export class Router implements Routes {
  readonly #addresses: Addresses;
  readonly #dispatch: Dispatch;
  readonly #recipientsByUrl = new Map<string, Recipients>();

  constructor(addresses: Addresses, rules: readonly DispatchRule[] = []) {
    this.#addresses = addresses;
    this.#dispatch = { rules, appHostname: addresses.appDomain?.hostname };
  }

  get proxy(): URL | undefined {
    return this.#addresses.proxy;
  }

  /**
   * Returns the reason that a request has no address, or `undefined` if it has one. Without `request`, it returns a
   * reason only if none of the queue's requests that are routed by target can have an address.
   */
  blockedReason(queue: Queue, request: PushRequest | undefined): string | undefined {
    const { services, appDomain } = this.#addresses;
    if (appDomain !== undefined || request?.origin !== undefined) return undefined;
    if (request === undefined && queue.settings.target === null && services.size > 0) return undefined;
    if (request === undefined && queue.settings.httpTarget?.url?.host !== undefined) return undefined;
    const targets = request ? [this.#targetOf(queue, request)] : this.#possibleTargets(queue.settings);
    return targets.some((target) => this.#hasAddress(target)) ? undefined : noAddress(targets.at(-1) as string);
  }

  /** Returns where to send a request. Call it only if `blockedReason` returned `undefined` for that request. */
  destination(queue: Queue, request: PushRequest): Destination {
    if (request.origin !== undefined) return atOrigin(request.origin, request.url);
    const target = this.#targetOf(queue, request);
    const service = mostSpecific(this.#addresses.services, target);
    return service
      ? underBaseUrl(service, request.url)
      : underDomain(this.#addresses.appDomain as URL, target, request.url);
  }

  /** The audience of an OpenID Connect token counts too, because that service would accept the token from anyone. */
  recipientsOf(queue: Queue, request: PushRequest): Recipients {
    const named = request.origin === undefined ? [[serviceOf(this.#targetOf(queue, request))]] : [];
    const to = this.blockedReason(queue, request) === undefined && this.destination(queue, request);
    // Under an app domain that is an IP address, the Host header is no valid host, and the origin has to decide.
    const called = to && (this.#recipientsAt(urlOfDestination(to)) ?? this.#recipientsAt(to.origin + to.path));
    const audience = request.oidc && this.#recipientsAt(request.oidc.audience);
    return [...named, ...(called || []), ...(audience ?? [])];
  }

  /**
   * Returns the targets that the app's configuration files send requests to, and that have no address. Individual tasks
   * may name other targets, which are not checked here.
   */
  targetsWithoutAddress({ queues, cron = [] }: AppConfig): string[] {
    const all = new Map([[DEFAULT_QUEUE, queueSettings()], ...(queues?.queues ?? [])]);
    const targets = [
      ...[...all.values()].filter(({ mode }) => mode === "push").flatMap((each) => this.#possibleTargets(each)),
      ...cron.map(({ target, url }) => dispatchedTarget(this.#dispatch, target ?? DEFAULT_TARGET, url)),
    ];
    return [...new Set(targets)].filter((target) => !this.#hasAddress(target)).sort();
  }

  /** Returns `undefined` if `text` is not a URL. The answers are kept, because most tasks go to the same few URLs. */
  #recipientsAt(text: string): Recipients | undefined {
    const url = withoutQuery(text);
    if (!this.#recipientsByUrl.has(url) && URL.canParse(url)) {
      if (this.#recipientsByUrl.size >= MOST_KEPT_URLS) this.#recipientsByUrl.clear();
      this.#recipientsByUrl.set(url, recipientsAt(new URL(url), this.#addresses, this.#dispatch));
    }
    return this.#recipientsByUrl.get(url);
  }

  #targetOf(queue: Queue, request: PushRequest): string {
    const target = queue.settings.target ?? request.target ?? request.source ?? DEFAULT_TARGET;
    return dispatchedTarget(this.#dispatch, target, request.url || "/");
  }

  #possibleTargets({ target }: QueueSettings): string[] {
    return possibleTargets(this.#dispatch, target ?? DEFAULT_TARGET);
  }

  #hasAddress(target: string): boolean {
    return this.#addresses.appDomain !== undefined || mostSpecific(this.#addresses.services, target) !== undefined;
  }
}

export function noAddress(target: string): string {
  return `target ${target} has no address: start the server with --service ${target}=URL or --app-domain`;
}

function mostSpecific(services: Addresses["services"], target: string): URL | undefined {
  const dot = target.indexOf(".");
  return services.get(target) ?? (dot === -1 ? undefined : mostSpecific(services, target.slice(dot + 1)));
}

/** The path is appended as text and never resolved against the base, so it cannot change the origin. */
function underBaseUrl(base: URL, url: string): Destination {
  return { origin: base.origin, path: url === "" ? base.pathname : base.pathname.replace(/\/$/, "") + url };
}

/**
 * Connects to the app domain itself, and sends the target's host name only in the Host header. That name must not be
 * looked up in DNS: a name such as "x-dot-example.com" may belong to somebody else, and any task could then send its
 * request there.
 */
function underDomain(domain: URL, target: string, url: string): Destination {
  const host = hostnameOf(target, domain.host);
  const { origin, path } = underBaseUrl(domain, url);
  return { origin: reachable(origin), path, host };
}

export function atOrigin(origin: string, path: string): Destination {
  const reached = reachable(origin);
  return reached === origin ? { origin, path } : { origin: reached, path, host: new URL(origin).host };
}

/**
 * Replaces a host that ends in ".localhost" with "localhost". Both mean this machine, but not every resolver knows
 * that.
 */
function reachable(origin: string): string {
  return origin.replace(/\/\/[^:]*\.localhost(?=:|$)/, "//localhost");
}
