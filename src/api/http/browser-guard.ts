import type { IncomingHttpHeaders } from "node:http";
import { isIP } from "node:net";
import { ServiceError } from "../../core/errors.js";
import { memoized } from "../../core/memoized.js";
import { quote } from "../../core/text.js";
import type { Authenticator } from "../access/access.js";
import type { ListenOptions } from "../listener.js";

export interface BrowserRules extends Pick<ListenOptions, "host"> {
  readonly access: Authenticator;
  /** The host names, in lower case, that the operator has declared for this server with --allow-host. */
  readonly allowHosts: readonly string[];
}

/** A server hears the same few Host headers again and again, and parsing one is among the dearest steps of a call. */
const hostNameIn = memoized(16, (host: string) => urlOf(`http://${host}`)?.hostname.replace(/\.$/, "") ?? host);

/** Refuses a request that a page from another site made a browser send (cross-site requests and DNS rebinding). */
export function checkNotForeign({ host, origin }: IncomingHttpHeaders, rules: BrowserRules): void {
  // Only a port that needs no token checks the Host header. A page that points its own DNS name at this server has no
  // token, so a port that requires tokens can accept any host name.
  if (rules.access.isOpen && host !== undefined) {
    const name = hostNameIn(host);
    if (!isOwnName(name, rules)) {
      throw new ServiceError(
        "PERMISSION_DENIED",
        `the host name ${quote(name)} is not this server's: see --allow-host`,
      );
    }
  }
  if (origin !== undefined && !isOwnOrigin(origin, host, rules)) {
    throw new ServiceError(
      "PERMISSION_DENIED",
      `a page from ${quote(origin)} may not call this server: see --allow-host`,
    );
  }
}

/** IP addresses and localhost are always accepted, because no other site's DNS controls where they lead. */
function isOwnName(name: string, { host, allowHosts }: BrowserRules): boolean {
  if (isIP(name.replace(/^\[|\]$/g, "")) !== 0 || name === "localhost" || name.endsWith(".localhost")) return true;
  return [host.toLowerCase(), ...allowHosts].some((own) => own === name || own === `${name}.`);
}

/**
 * Whether the page is on the request's host or on an allowed host. The allowed hosts are needed because a proxy may
 * replace the Host header, and then only the operator knows the page's host name.
 */
function isOwnOrigin(origin: string, host: string | undefined, { allowHosts }: BrowserRules): boolean {
  const page = urlOf(origin);
  if (page === undefined) return false;
  // A Host header may spell out the default port, which an Origin header leaves out.
  return (
    (host !== undefined && page.host === urlOf(`${page.protocol}//${host}`)?.host) || allowHosts.includes(page.hostname)
  );
}

function urlOf(text: string): URL | undefined {
  return URL.canParse(text) ? new URL(text) : undefined;
}
