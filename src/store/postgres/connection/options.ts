import { existsSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { SetupError } from "../../../core/errors.js";
import { quote } from "../../../core/text.js";

/** The connection options that are followed or refused, each with the variable from which psql takes its default. */
const VARIABLES = {
  host: "PGHOST",
  hostaddr: "PGHOSTADDR",
  port: "PGPORT",
  dbname: "PGDATABASE",
  user: "PGUSER",
  password: "PGPASSWORD",
  passfile: "PGPASSFILE",
  service: "PGSERVICE",
  options: "PGOPTIONS",
  application_name: "PGAPPNAME",
  fallback_application_name: undefined,
  connect_timeout: "PGCONNECT_TIMEOUT",
  keepalives: undefined,
  keepalives_idle: undefined,
  target_session_attrs: "PGTARGETSESSIONATTRS",
  require_auth: "PGREQUIREAUTH",
  requirepeer: "PGREQUIREPEER",
  channel_binding: "PGCHANNELBINDING",
  gssencmode: "PGGSSENCMODE",
  sslmode: "PGSSLMODE",
  requiressl: "PGREQUIRESSL",
  sslnegotiation: "PGSSLNEGOTIATION",
  sslrootcert: "PGSSLROOTCERT",
  sslcrl: "PGSSLCRL",
  sslcrldir: "PGSSLCRLDIR",
  sslsni: "PGSSLSNI",
  sslcertmode: "PGSSLCERTMODE",
  sslcert: "PGSSLCERT",
  sslkey: "PGSSLKEY",
  sslpassword: undefined,
  ssl_min_protocol_version: "PGSSLMINPROTOCOLVERSION",
  ssl_max_protocol_version: "PGSSLMAXPROTOCOLVERSION",
  // These two come from the driver, pg.
  ssl: undefined,
  uselibpqcompat: undefined,
  // These two are Leasehold's own.
  schema: undefined,
  connections: undefined,
} as const;

export type OptionName = keyof typeof VARIABLES;
export type Options = { [Name in OptionName]?: string };

export function isOptionName(name: string): name is OptionName {
  return Object.hasOwn(VARIABLES, name);
}

/** Names that look like those of security options, apart from psql's options that make no connection safer. */
const SECURITY_NAME = /^(?!sslcompression$|sslkeylogfile$|gsslib$)[\w-]*(ssl|tls|gssenc|binding|require|cert)[\w-]*$/i;

/** Other programs add options of their own, which are ignored. But a mistyped `sslmode` must not mean no check. */
export function checkIgnorable(name: string, source: string): void {
  if (SECURITY_NAME.test(name)) throw new SetupError(`${name} in ${source} is not an option that Leasehold supports`);
}

/** Fills in the options that a URL leaves out: first from the service file, and then from the environment. */
export function withDefaults(given: Options): Options {
  const environment: Options = {};
  for (const [name, variable] of Object.entries(VARIABLES)) {
    if (variable !== undefined && process.env[variable]) environment[name as OptionName] = process.env[variable];
  }
  const service = given.service ?? environment.service;
  return { ...environment, ...(service !== undefined && readService(service)), ...given };
}

/** Returns the option's value, which must be one of `values`. The error omits it, as it may be part of a password. */
export function oneOf<Value extends string>(
  options: Options,
  name: OptionName,
  values: readonly Value[],
): Value | undefined {
  const value = options[name] as Value | undefined;
  if (value === undefined || values.includes(value)) return value;
  throw badOption(name, `one of ${values.join(", ")}`);
}

export function integerOption(options: Options, name: OptionName): number | undefined {
  const value = options[name];
  if (value === undefined) return undefined;
  if (!/^\s*[+-]?\d{1,9}\s*$/.test(value)) throw badOption(name, "a whole number");
  return Number(value);
}

export function badOption(name: OptionName, rule: string): SetupError {
  const variable = VARIABLES[name];
  const orVariable = variable !== undefined && process.env[variable] ? ` or in ${variable}` : "";
  return new SetupError(`${name} in the store's URL${orVariable} must be ${rule}`);
}

/** Returns the path of one of psql's files in the user's home folder. Windows has another folder and other names. */
export function userFile(path: string, nameOnWindows: string): string {
  if (process.platform === "win32") return join(process.env.APPDATA ?? "", "postgresql", nameOnWindows);
  try {
    return join(homedir(), path);
  } catch {
    // A container may run as a user id that has no account, and so no home folder.
    return join("/", path);
  }
}

function readService(service: string): Options {
  const files = [
    process.env.PGSERVICEFILE || userFile(".pg_service.conf", ".pg_service.conf"),
    join(process.env.PGSYSCONFDIR || "/etc/postgresql-common", "pg_service.conf"),
  ];
  for (const file of files.filter((path) => existsSync(path))) {
    const lines = readFileSync(file, "utf8").split("\n");
    const start = lines.findIndex((line) => line.trim().startsWith(`[${service}]`));
    if (start < 0) continue;
    const options: Options = {};
    for (const line of lines.slice(start + 1).map((text) => text.trim())) {
      if (line.startsWith("[")) break;
      if (line === "" || line.startsWith("#")) continue;
      const [, name, value] = /^(\w+)=(.+)?$/.exec(line) ?? [];
      const source = `the service ${quote(service)} of ${quote(file)}`;
      if (name === undefined)
        throw new SetupError(`each line in ${source} must be NAME=VALUE, with no space before "="`);
      if (!isOptionName(name)) checkIgnorable(name, source);
      else if (value !== undefined) options[name] ??= value;
    }
    return options;
  }
  throw new SetupError(`the PostgreSQL service ${quote(service)} is not defined in ${files.map(quote).join(" or ")}`);
}
