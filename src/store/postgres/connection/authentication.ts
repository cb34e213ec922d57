import type { EventEmitter } from "node:events";
import { readFileSync, statSync } from "node:fs";
import { quote } from "../../../core/text.js";
import { badOption, type Options, oneOf, userFile } from "./options.js";

const METHODS = ["password", "md5", "gss", "sspi", "scram-sha-256", "oauth", "none"];

/** What `require_auth` and `channel_binding` demand of the way in which the server authenticates a connection. */
export interface AuthenticationPolicy {
  readonly methods: readonly string[];
  readonly needsChannelBinding: boolean;
  readonly allowsChannelBinding: boolean;
}

export function authenticationPolicyOf(options: Options): AuthenticationPolicy {
  const listed = options.require_auth?.split(",") ?? [];
  const isExclusion = listed.every((method) => method.startsWith("!"));
  const names = isExclusion ? listed.map((method) => method.slice(1)) : listed;
  if (!names.every((name) => METHODS.includes(name))) {
    throw badOption("require_auth", `a list of ${METHODS.join(", ")}, with "!" before all or none of them`);
  }
  const channelBinding = oneOf(options, "channel_binding", ["disable", "prefer", "require"]);
  return {
    methods: METHODS.filter((method) => names.includes(method) !== isExclusion),
    needsChannelBinding: channelBinding === "require",
    allowsChannelBinding: channelBinding !== "disable",
  };
}

/**
 * Follows the authentication of one connection, since the driver accepts any method. `messages` is the driver's
 * connection. The returned check must pass before the password is sent, and again once the server has accepted.
 */
export function followAuthentication(policy: AuthenticationPolicy, messages: EventEmitter): (isOver: boolean) => void {
  let method = "none";
  let mechanisms: readonly string[] = [];
  let isScramFinished = false;
  const begin = (name: string) => (request: { mechanisms?: string[] }) => {
    method = name;
    mechanisms = request.mechanisms ?? [];
    isScramFinished = false;
  };
  messages.on("authenticationCleartextPassword", begin("password"));
  messages.on("authenticationMD5Password", begin("md5"));
  messages.on("authenticationSASL", begin("scram-sha-256"));
  messages.on("authenticationSASLFinal", () => {
    isScramFinished = true;
  });
  return (isOver) => {
    if (!policy.methods.includes(method))
      throw new Error(`the database's authentication method is "${method}", which require_auth does not allow`);
    if (policy.needsChannelBinding && !mechanisms.includes("SCRAM-SHA-256-PLUS"))
      throw new Error("channel_binding is require, but the database does not offer SCRAM over TLS");
    if (isOver && mechanisms.length > 0 && !isScramFinished)
      throw new Error("the database did not complete its SCRAM authentication");
  };
}

/** The values that a line of the password file may have as its host, its port, its database and its user. */
type Login = readonly (readonly string[])[];

/** A field of the password file. A backslash escapes the next character. */
const FIELD = /(?<=^|:)(?:\\.?|[^\\:])*/g;
const GROUP_AND_OTHERS = 0o077;

/** Returns the password from the options or from psql's password file. Throws if there is none. */
export function passwordFor(login: Login, options: Options): string {
  if (options.password !== undefined) return options.password;
  const file = options.passfile ?? userFile(".pgpass", "pgpass.conf");
  const stats = statSync(file, { throwIfNoEntry: false });
  const missing = "the database asks for a password";
  if (stats?.isFile()) {
    if (process.platform !== "win32" && stats.mode & GROUP_AND_OTHERS) {
      throw new Error(`${missing}, and ${quote(file)} is ignored because other users have access to it: chmod 600 it`);
    }
    const password = findPassword(readFileSync(file, "utf8"), login);
    if (password) return password;
  }
  throw new Error(`${missing}, and there is none in the URL, in PGPASSWORD or in ${quote(file)}`);
}

function findPassword(text: string, wanted: Login): string | undefined {
  for (const line of text.split(/\r?\n/)) {
    const fields = line.match(FIELD) ?? [];
    const values = fields.map((field) => field.replace(/\\(.)/g, "$1"));
    const isMatch = wanted.every((names, index) => fields[index] === "*" || names.includes(values[index] ?? ""));
    if (isMatch && values.length > wanted.length) return values[wanted.length];
  }
  return undefined;
}
