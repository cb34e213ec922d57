import { BlockList, isIP } from "node:net";
import { hostname, networkInterfaces } from "node:os";

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet("127.0.0.0", 8);
LOOPBACK.addAddress("::1", "ipv6");

/** Decides which URLs HTTP tasks may be sent to. Other tasks need no check, because they cannot name an address. */
export class UrlGuard {
  readonly #listenHost: string;
  readonly #isOpen: () => boolean;
  #prefixes: readonly URL[];
  readonly #ownPorts = new Set<number>();
  readonly #ownHosts = new Set<string>();

  /** `isOpen` says whether the server has no principals, which a reload can change. */
  constructor(listenHost: string, prefixes: readonly URL[], isOpen: () => boolean) {
    this.#isOpen = isOpen;
    this.#listenHost = listenHost.toLowerCase();
    this.#prefixes = prefixes;
  }

  replacePrefixes(prefixes: readonly URL[]): void {
    this.#prefixes = prefixes;
  }

  /** Forbids tasks to be sent to a port that this server listens on. */
  reserve(port: number, host: string = this.#listenHost): void {
    this.#ownPorts.add(port);
    this.#ownHosts.add(host.toLowerCase());
  }

  /**
   * Returns the reason that no task may be sent to `url`, or `undefined` if the URL is allowed. The text completes a
   * sentence that starts with the URL.
   */
  blockedReason(url: URL): string | undefined {
    const host = withoutBrackets(url.hostname);
    if (this.#ownPorts.has(portOf(url)) && this.#isThisMachine(host)) return "is one of this server's own ports";
    // Every caller of such a server is an admin on this machine, and could make the request itself.
    if (isLoopback(host) && isLoopback(this.#listenHost) && this.#isOpen()) return undefined;
    if (this.#prefixes.some((prefix) => isUnder(url, prefix))) return undefined;
    return `is not allowed: start the server with --allow-url ${url.origin}`;
  }

  #isThisMachine(host: string): boolean {
    const name = host.replace(/\.$/, "");
    if (isLoopback(name) || this.#ownHosts.has(name) || name === hostname().toLowerCase()) return true;
    const own = new BlockList();
    const assigned = Object.values(networkInterfaces()).flatMap((each = []) => each.map(({ address }) => address));
    for (const address of ["0.0.0.0", "::", ...assigned]) own.addAddress(address, familyOf(address));
    return own.check(name, familyOf(name));
  }
}

/**
 * Decides from the text alone, with no DNS lookup, because a name's address could change before the request is sent.
 */
export function isLoopback(host: string): boolean {
  const name = withoutBrackets(host);
  // This runs for every push task and a BlockList is slow, so only IPv6, with its many spellings, is left to one.
  if (name.includes(":")) return LOOPBACK.check(name, "ipv6");
  return name === "localhost" || name.endsWith(".localhost") || (name.startsWith("127.") && isIP(name) === 4);
}

/** Removes the brackets in which a URL writes an IPv6 address. */
export function withoutBrackets(host: string): string {
  return host.startsWith("[") ? host.slice(1, -1) : host;
}

export function portOf({ port, protocol }: URL): number {
  return Number(port || (protocol === "https:" ? 443 : 80));
}

function familyOf(address: string): "ipv4" | "ipv6" {
  return isIP(address) === 6 ? "ipv6" : "ipv4";
}

/** Compares whole path segments: the prefix "/hooks" covers "/hooks/a" but not "/hooks-admin". */
function isUnder(url: URL, prefix: URL): boolean {
  return url.origin === prefix.origin && `${url.pathname}/`.startsWith(prefix.pathname.replace(/\/?$/, "/"));
}

/** Matches a "." or ".." segment as the URL standard defines it: its dots may be percent-encoded. */
const DOT_SEGMENT = /\/(?:\.|%2e){1,2}(?:\/|$)/i;

/**
 * Matches, in a decoded path, what some web server reads as a ".." segment. Windows takes a backslash for a slash and
 * ignores trailing spaces, Java's servers ignore what follows a ";", and a server that is passed the decoded path ends
 * it at "?", "#" or NUL.
 */
const DECODED_PARENT_SEGMENT = /[/\\]\.\. *(?:[/\\;?#\0]|$)/;

/** A load balancer, a proxy and the app's own server may each decode the path once. */
const DECODINGS = 3;

export const DOT_SEGMENT_RULE = 'must not have a "." or ".." segment';

/**
 * Tells whether the path of a URL has a dot segment, which could lead out of a service's path prefix or an allowed
 * prefix. A "." that appears only after decoding, as in "/files/.%2Fa.txt", leads nowhere and does not count.
 */
export function hasDotSegment(url: string): boolean {
  const [path = ""] = url.split("?", 1);
  return DOT_SEGMENT.test(path) || DECODED_PARENT_SEGMENT.test(decodedPath(path));
}

/** Returns a path as it is once everything on the way to the app has decoded it. */
export function decodedPath(given: string): string {
  let path = given;
  for (let round = 0; round < DECODINGS && path.includes("%"); round++) path = decodeAscii(path);
  return path;
}

/**
 * Decodes "%2e", and the form "%u002e" that IIS and Jetty accept. Unlike `decodeURIComponent`, it leaves a malformed
 * escape as it is. Tabs and line breaks are removed, as the URL standard's parser removes them.
 */
function decodeAscii(path: string): string {
  return path
    .replace(/%(?:u00)?([0-7][0-9a-f])/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))
    .replace(/[\t\n\r]/g, "");
}
