import { isIPv6 } from "node:net";
import { SetupError } from "../../../core/errors.js";
import { printable } from "../../../core/text.js";
import { type Destination, destinationsOf, socketPath } from "./destination.js";
import { badOption, type Options, withDefaults } from "./options.js";
import { sslModeOfUrl } from "./tls.js";
import { readUrl } from "./url.js";

export interface PostgresAddress {
  /** What the URL may mean. Most URLs have one meaning. Of several, the first that accepts a connection is used. */
  readonly destinations: readonly Destination[];
  /** The schema's name, quoted for use in SQL. */
  readonly schema: string;
  /** The schema's name without quotes. It is also the name of the notification channel. */
  readonly schemaName: string;
  /** The most connections that run transactions. The server opens one more connection to watch for changes. */
  readonly connections: number;
  /** The URL without its password and options, which is safe to show in messages. */
  readonly shown: string;
}

const DEFAULT_SCHEMA = "leasehold";
const DEFAULT_CONNECTIONS = "10";
const MAY_HAVE_SPACES = ["host", "user", "password", "options", "sslrootcert", "sslcert", "sslkey"] as const;
const SCHEMA_NAME = /^[a-z_][a-z0-9_]{0,62}$/;

/** Parses a `postgres://` URL. No error message may quote `url`, because it may contain a password. */
export function parseAddress(url: string): PostgresAddress {
  const given = readUrl(url);
  const { schema: schemaName = DEFAULT_SCHEMA, connections = DEFAULT_CONNECTIONS } = given;
  if (!SCHEMA_NAME.test(schemaName)) {
    throw new SetupError("the schema in the store's URL must be up to 63 lower-case letters, digits or underscores");
  }
  if (!/^[1-9]\d{0,2}$/.test(connections)) throw new SetupError("connections in the store's URL must be from 1 to 999");

  const destinations = readingsOf(url, given).map(completed).flatMap(destinationsOf);
  if (destinations.some(({ options, hosts }) => options.requirepeer !== undefined && hosts.some(socketPath))) {
    throw badOption("requirepeer", "left out, because Node cannot tell which user is behind a Unix socket");
  }
  return {
    destinations,
    schema: `"${schemaName}"`,
    schemaName,
    connections: Number(connections),
    shown: shownUrl(destinations[0] as Destination),
  };
}

/** To psql a "+" in the query is a plus sign. To the driver, and to most programs that write URLs, it is a space. */
function readingsOf(url: string, given: Options): Options[] {
  const withSpaces = readUrl(url, " ");
  const differing = MAY_HAVE_SPACES.filter((name) => withSpaces[name] !== given[name]);
  if (differing.length === 0) return [given];
  return [given, { ...given, ...Object.fromEntries(differing.map((name) => [name, withSpaces[name]])) }];
}

function completed(given: Options): Options {
  const sslmode = sslModeOfUrl(given);
  return withDefaults(sslmode === undefined ? given : { ...given, sslmode });
}

function shownUrl({ user, hosts, database }: Destination): string {
  const hostList = hosts.map(({ name, port }) => `${isIPv6(name) ? `[${name}]` : name.replaceAll("/", "%2F")}:${port}`);
  return printable(`postgres://${user}@${hostList.join(",")}/${database}`);
}
