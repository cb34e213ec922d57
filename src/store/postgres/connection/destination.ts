import dns from "node:dns/promises";
import { existsSync } from "node:fs";
import { isIP } from "node:net";
import { userInfo } from "node:os";
import { SECOND } from "../../../core/time.js";
import { type AuthenticationPolicy, authenticationPolicyOf } from "./authentication.js";
import { badOption, integerOption, type Options, oneOf } from "./options.js";
import { type TlsPolicy, tlsPolicyOf } from "./tls.js";

export interface Host {
  /** A host name, an IP address or a socket folder. The certificate and the password file are matched against it. */
  readonly name: string;
  readonly port: number;
  /** The IP address to connect to, if the name is not to be looked up. */
  readonly address: string | undefined;
}

/** A database and the way to connect to it, checked and with all defaults filled in. */
export interface Destination {
  /** The hosts that may have the database's primary, in the order in which they are tried. */
  readonly hosts: readonly Host[];
  readonly user: string;
  readonly database: string;
  readonly tls: TlsPolicy;
  readonly authentication: AuthenticationPolicy;
  /** The time that each host has to accept a connection. */
  readonly timeoutMs: number;
  /** Whether to pass over a primary whose transactions are read-only by default. */
  readonly needsReadWrite: boolean;
  /** The idle time before TCP keep-alives start. It is 0 for the system's default, and `undefined` for none. */
  readonly keepAliveMs: number | undefined;
  readonly options: Options;
}

/** Where psql looks for a socket, as built by Linux distributions and as built from source. */
export const DEFAULT_SOCKET_FOLDERS: readonly string[] = ["/var/run/postgresql", "/tmp"];
const DEFAULT_PORT = "5432";
const CONNECT_TIMEOUT_SECONDS = { default: 3, least: 2, most: 600 } as const;

/**
 * Returns the destinations that the options may mean, in the order in which they are tried. There is one, unless the
 * host is left out. That means `localhost` to the driver and a default socket folder to psql.
 */
export function destinationsOf(options: Options): Destination[] {
  const user = options.user ?? systemUser();
  const session = oneOf(options, "target_session_attrs", ["any", "read-write", "primary", "prefer-standby"]);
  const keepAliveMs = Math.max(0, integerOption(options, "keepalives_idle") ?? 0) * SECOND;
  const shared = {
    user,
    database: options.dbname ?? user,
    tls: tlsPolicyOf(options),
    authentication: authenticationPolicyOf(options),
    timeoutMs: connectTimeoutSeconds(options) * SECOND,
    needsReadWrite: session === "read-write",
    keepAliveMs: integerOption(options, "keepalives") === 0 ? undefined : keepAliveMs,
    options,
  };
  const hasSocket = (folder: string): boolean =>
    hostsOf(options, folder).some((host) => host.name === folder && existsSync(socketPath(host) as string));
  const isHostLeftOut = hostsOf(options, "").some((host) => host.name === "");
  const defaultHosts = ["localhost", ...(isHostLeftOut ? DEFAULT_SOCKET_FOLDERS.filter(hasSocket) : [])];
  return defaultHosts.map((defaultHost) => ({ ...shared, hosts: hostsOf(options, defaultHost) }));
}

/** Returns the path of the host's Unix socket, or `undefined` if the host is reached by TCP. */
export function socketPath({ name, port, address }: Host): string | undefined {
  return address === undefined && name.startsWith("/") ? `${name}/.s.PGSQL.${port}` : undefined;
}

function hostsOf(options: Options, defaultHost: string): Host[] {
  const addresses = options.hostaddr?.split(",");
  const names = options.host?.split(",") ?? addresses ?? [""];
  const ports = options.port?.split(",") ?? [""];
  // Node 20 pads the name of an abstract socket, so it cannot reach PostgreSQL's.
  if (names.some((name) => name.startsWith("@"))) throw badOption("host", "a host or a folder, not an abstract socket");
  if (addresses?.some((address) => address !== "" && !isIP(address))) throw badOption("hostaddr", "an IP address");
  if (addresses && addresses.length !== names.length) throw badOption("hostaddr", "one address for each host");
  if (ports.length > 1 && ports.length !== names.length) throw badOption("port", "one port, or one for each host");
  return names.map((name, index) => {
    const address = addresses?.[index] || undefined;
    const port = integerOption({ port: (ports[index] ?? ports[0]) || DEFAULT_PORT }, "port") as number;
    if (port < 1 || port > 65_535) throw badOption("port", "from 1 to 65535");
    return { name: name || address || defaultHost, port, address };
  });
}

function connectTimeoutSeconds(options: Options): number {
  const { least, most } = CONNECT_TIMEOUT_SECONDS;
  const seconds = integerOption(options, "connect_timeout") ?? CONNECT_TIMEOUT_SECONDS.default;
  // To psql 0 means no limit. A server that waited for ever on one attempt would never reconnect.
  return seconds <= 0 ? most : Math.min(Math.max(seconds, least), most);
}

function systemUser(): string {
  try {
    return process.env.USER || userInfo().username;
  } catch {
    throw badOption("user", "given, because this process's user has no name");
  }
}

/**
 * The servers that a URL's hosts stand for. A name with several addresses may cover a primary and its standbys, so each
 * address counts as a host. A name with one IPv4 and one IPv6 address is taken for one machine.
 */
export class HostList {
  readonly #found: Map<Host, Host[]>;

  constructor(hosts: readonly Host[]) {
    this.#found = new Map(hosts.map((host) => [host, [host]]));
  }

  /** A host stays the same object for as long as its name has its address. */
  get hosts(): Host[] {
    return [...this.#found.values()].flat();
  }

  /** Looks the names up. A name whose look-up fails keeps the addresses that it had. */
  async refresh(): Promise<void> {
    await Promise.allSettled([...this.#found].map(([host, known]) => this.#lookUp(host, known)));
  }

  async #lookUp(host: Host, known: readonly Host[]): Promise<void> {
    if (host.address !== undefined || socketPath(host) !== undefined) return;
    const answers = await dns.lookup(host.name, { all: true });
    const addresses = [...new Set(answers.map(({ address }) => address))];
    const isOneMachine = addresses.length === new Set(answers.map(({ family }) => family)).size;
    const hostAt = (address: string): Host => known.find((each) => each.address === address) ?? { ...host, address };
    this.#found.set(host, isOneMachine ? [host] : addresses.map(hostAt));
  }
}
