import type { ClientConfig } from "pg";
import { SetupError } from "../../core/errors.js";
import { printable } from "../../core/text.js";
import { SECOND } from "../../core/time.js";

export interface PostgresAddress {
  readonly config: ClientConfig;
  /** Quoted, ready for SQL. */
  readonly schema: string;
  /** Unquoted. It also names the channel of notifications. */
  readonly schemaName: string;
  /** The size of the pool. One more connection watches for changes. */
  readonly connections: number;
  /** For messages: the URL without its password and options. */
  readonly shown: string;
}

const DEFAULT_SCHEMA = "leasehold";
const DEFAULT_CONNECTIONS = "10";
const SCHEMA_NAME = /^[a-z_][a-z0-9_]{0,62}$/;
/** The driver reads these modes so anyway, and would say so in many lines amid the log. */
const MEANS_VERIFY_FULL = /^(prefer|require|verify-ca)$/;

/** The longest that the database is waited for: it must be above the timeouts that each transaction sets there. */
const QUERY_TIMEOUT_MS = 15 * SECOND;
const CONNECT_TIMEOUT_MS = 3 * SECOND;

/** No error may quote the text, which holds a password. */
export function parseAddress(text: string): PostgresAddress {
  const url = /^postgres(ql)?:\/\//i.test(text) && URL.canParse(text) ? new URL(text) : undefined;
  if (url === undefined || isMisread(url)) {
    throw new SetupError(
      "the store's URL must be postgres://USER:PASSWORD@HOST:PORT/DATABASE, with special characters percent-encoded",
    );
  }
  const schemaName = url.searchParams.get("schema") ?? DEFAULT_SCHEMA;
  if (!SCHEMA_NAME.test(schemaName)) {
    throw new SetupError("the schema in the store's URL must be up to 63 lower-case letters, digits or underscores");
  }
  const connections = url.searchParams.get("connections") ?? DEFAULT_CONNECTIONS;
  if (!/^[1-9]\d{0,2}$/.test(connections)) throw new SetupError("connections in the store's URL must be from 1 to 999");
  url.searchParams.delete("schema");
  url.searchParams.delete("connections");
  if (MEANS_VERIFY_FULL.test(url.searchParams.get("sslmode") ?? "") && !url.searchParams.has("uselibpqcompat")) {
    url.searchParams.set("sslmode", "verify-full");
  }
  return {
    config: {
      connectionString: url.href,
      fallback_application_name: "leasehold",
      connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
      query_timeout: QUERY_TIMEOUT_MS,
      keepAlive: true,
    },
    schema: `"${schemaName}"`,
    schemaName,
    connections: Number(connections),
    shown: printable(`postgres://${url.username && `${url.username}@`}${url.host}${url.pathname}`),
  };
}

function isMisread(url: URL): boolean {
  // A "/", "?" or "#" in a password ends the authority early, and leaves the rest of the password in plain sight.
  if (url.hash !== "" || `${url.pathname}${url.search}`.includes("@")) return true;
  try {
    // One stray "%" makes the driver misread the other escapes, and so send a wrong password.
    decodeURIComponent(url.href);
    return false;
  } catch {
    return true;
  }
}
