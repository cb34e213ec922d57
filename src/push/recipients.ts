import { type Dispatch, dispatchedTarget } from "../core/push/dispatch-rules.js";
import { type Addresses, partBeforeDomain, serviceOf } from "../core/push/target.js";
import { decodedPath, isLoopback } from "../core/push/url-guard.js";
import type { Recipients } from "../engine/queues/send-rights.js";

// This file is routing in reverse: it finds the services that may receive a request for a URL. It looks up no name.

type Base = readonly [service: string, url: URL];

/** `url` has the host by which the handler knows itself. */
export function recipientsAt(url: URL, { services, appDomain }: Addresses, dispatch: Dispatch): Recipients {
  const bases = [...services].map(([target, base]): Base => [serviceOf(target), base]);
  const hostname = hostnameOf(url);
  const inDomain = appDomain?.port === url.port ? partBeforeDomain(hostname, appDomain.hostname) : undefined;
  const atPort = bases.filter(([, base]) => base.port === url.port);
  // A request for a host under the app domain is sent to that domain's own address.
  const machines = [hostname, ...(appDomain && inDomain !== undefined ? [appDomain.hostname] : [])].map(machineOf);
  const onMachine = atPort.filter(([, base]) => machines.includes(machineOf(hostnameOf(base))));
  // Services that have names of their own under "localhost" share a port, and are told apart by the Host header.
  const virtual = onMachine.filter(([, base]) => hostname.endsWith(".localhost") && hostnameOf(base) === hostname);
  const atHost = virtual.length > 0 ? virtual : onMachine;

  // Web servers disagree on which paths are the same, so the strictest reading counts, and so does the loosest.
  return [(path: string): string => path, loosely].flatMap((read) => {
    const path = read(url.pathname);
    if (appDomain === undefined || inDomain === undefined) return [innermost(atHost, path, read)];
    const target = inDomain.replaceAll("-dot-", ".");
    const relative = path.slice(prefixOf(appDomain, read).length - 1);
    // What serves the app domain may apply the dispatch rules itself, as App Engine does.
    return [target, dispatchedTarget(dispatch, target, relative)].map((each) =>
      innermost([...atHost, [serviceOf(each), appDomain]], path, read),
    );
  });
}

/** Returns the services with the longest path prefix that covers `path`. */
function innermost(bases: readonly Base[], path: string, read: (path: string) => string): string[] {
  const prefixes = bases.map(([service, url]) => ({ service, prefix: prefixOf(url, read) }));
  const covering = prefixes.filter(({ prefix }) => `${path}/`.startsWith(prefix));
  const longest = Math.max(...covering.map(({ prefix }) => prefix.length));
  return covering.filter(({ prefix }) => prefix.length === longest).map(({ service }) => service);
}

function prefixOf(url: URL, read: (path: string) => string): string {
  return read(url.pathname).replace(/\/?$/, "/");
}

/** Ignores what some web server ignores: escapes, case, path parameters, and repeated or backward slashes. */
function loosely(path: string): string {
  return decodedPath(path)
    .toLowerCase()
    .replace(/;[^/]*/g, "")
    .replace(/[/\\]+(?:\.[/\\]+)*/g, "/");
}

function hostnameOf(url: URL): string {
  return url.hostname.replace(/\.$/, "");
}

/** Returns one name for all the spellings of loopback. */
function machineOf(hostname: string): string {
  return isLoopback(hostname) || hostname === "0.0.0.0" || hostname === "[::]" ? "localhost" : hostname;
}
