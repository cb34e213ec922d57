import { SetupError } from "../../../core/errors.js";
import { checkIgnorable, isOptionName, type Options } from "./options.js";

// This file reads URLs by psql's grammar. The URL class and the driver's parser cannot be used, because they refuse an
// empty host and a list of hosts, and give "#", "?" and "+" other meanings.

const SCHEME = /^postgres(?:ql)?:\/\//i;
/** The user and the password. They end at an "@" before the first "/", or at a later "@" that is before the query. */
const CREDENTIALS = /^([^/@]*(?:@[^/?@]*)*)@/;
const HOSTS_DATABASE_QUERY = /^([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s;
const HOST_PORT = /^(?:\[([^\]]+)\]|([^:[]*))(?::(\d*))?$/;
/** An empty value counts as none, except for these options. An unset variable in a template must not weaken them. */
const NEVER_EMPTY = /^(sslmode|sslcertmode|gssencmode|channel_binding)$/;

/**
 * Returns the options that a `postgres://` URL gives, including its user, password, hosts, ports and database. `plus`
 * is what a "+" in the query stands for. No error may quote the URL, because it may contain a password.
 */
export function readUrl(url: string, plus: "+" | " " = "+"): Options {
  // A URL that comes from a file often ends in a line break.
  const text = url.replace(/[\t\r\n]/g, "").trimEnd();
  if (!SCHEME.test(text)) throw malformed();
  const [credentials, rest] = splitCredentials(text.replace(SCHEME, ""));
  const [, hostList = "", database = "", query = ""] = HOSTS_DATABASE_QUERY.exec(rest) ?? [];
  const hosts = hostList.split(",").map((host) => HOST_PORT.exec(host));
  // An unescaped "/" in a password ends the host early. The rest of the password would be shown as the database's name.
  if (hosts.includes(null) || database.includes("@")) throw malformed();

  const [user = "", password = ""] = splitAt(credentials, ":");
  const pairs: string[][] = [
    ["user", user],
    ["password", password],
    ["host", hosts.map((host) => host?.[1] ?? host?.[2]).join(",")],
    ["port", hosts.map((host) => host?.[3]).join(",")],
  ].filter(([, value]) => value !== "");
  for (const pair of query.replaceAll("+", plus).split("&")) pairs.push(splitAt(pair, "="));
  // The path overrides `dbname`, unlike in psql. A store that was created with both is in the path's database.
  return optionsOf([...pairs, ["dbname", database]]);
}

function splitCredentials(text: string): [credentials: string, rest: string] {
  const [match = "", credentials = ""] = CREDENTIALS.exec(text) ?? [];
  // In "host?user=me@example.com" the "@" belongs to an option, although no "/" comes before it.
  const names = credentials.match(/(?<=\?|\?.*&)\w+(?==)/g) ?? [];
  return names.some(isOptionName) ? ["", text] : [credentials, text.slice(match.length)];
}

function optionsOf(pairs: readonly string[][]): Options {
  const options: Options = {};
  for (const [encodedName = "", encodedValue = ""] of pairs) {
    const [name, value] = [decoded(encodedName), decoded(encodedValue)];
    if (!isOptionName(name)) {
      // An unknown option with an "@" is probably the end of a password.
      if (`${encodedName}${encodedValue}`.includes("@")) throw malformed();
      checkIgnorable(name, "the store's URL");
    } else if (!name.endsWith("password") && /[?&;\s]\w*password=/.test(encodedValue)) {
      // A mistyped separator has joined a password to a value that messages may show.
      throw malformed();
    } else if (name === "schema" || name === "connections") {
      options[name] ??= value;
    } else if (value !== "" || NEVER_EMPTY.test(name)) {
      options[name] = value;
    }
  }
  return options;
}

function splitAt(text: string, separator: string): string[] {
  const index = text.indexOf(separator);
  return index < 0 ? [text] : [text.slice(0, index), text.slice(index + 1)];
}

function decoded(text: string): string {
  // A NUL would end the value early in PostgreSQL's protocol.
  if (/\0|%00/.test(text)) throw malformed();
  try {
    return decodeURIComponent(text);
  } catch {
    throw malformed();
  }
}

function malformed(): SetupError {
  return new SetupError(
    "the store's URL must be postgres://USER:PASSWORD@HOST:PORT/DATABASE, with special characters percent-encoded",
  );
}
