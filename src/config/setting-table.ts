import { resolve } from "node:path";
import { DEFAULT_POLICY } from "../core/limits.js";
import { parseTarget } from "../core/push/target.js";
import { isEmail, type Principal } from "../core/queues/principal.js";
import { anyText, duration, oneOf, size, trueOrFalse, type ValueType, wholeNumber } from "./syntax/values.js";

export interface Setting<T = unknown> {
  /** The setting's key in leasehold.yaml. The names of its flag and its environment variable derive from the key. */
  readonly key: string;
  readonly type: ValueType<T>;
  readonly default?: T;
  /** Present if the setting has a flag. A flag that takes no argument sets the value to "true". */
  readonly flag?: { readonly argument?: string; readonly help: string };
  /**
   * Marks a setting whose value is a list. To give several values, repeat the flag, separate them with commas in the
   * environment variable, or write a list in the file.
   */
  readonly repeatable?: true;
  /** Resolves a relative path in leasehold.yaml against that file's directory, not the working directory. */
  locate?(value: T, directory: string): T;
}

const path = anyText("a file's path");
const port = wholeNumber(0, 65535);
const besideFile = (file: string, directory: string): string => resolve(directory, file);
/**
 * Matches store locations that must not be resolved as paths. A mistyped URL matches too, so that the store receives it
 * unchanged and refuses it.
 */
const NOT_A_PATH = /^:memory:$|^postgres(ql)?:|:\/\//i;

/** Matches one host. A wildcard, a leading dot or a list would be compared as plain text, and so match nothing. */
const ONE_HOST = /^(?:[\w-]+(?:\.[\w-]+)*\.?|\[.*\])$/;

const baseUrl: ValueType<URL> = {
  rule: "an http:// or https:// URL with no wildcard, user, query or fragment",
  parse(text: string): URL | undefined {
    if (!/^https?:\/\/[^\s?#*]+$/i.test(text) || /,https?:/i.test(text) || !URL.canParse(text)) return undefined;
    const url = new URL(text);
    return ONE_HOST.test(url.hostname) && url.port !== "0" && url.username === "" && url.password === ""
      ? url
      : undefined;
  },
};

const proxyUrl: ValueType<URL> = {
  rule: "an http:// URL with no path, and with any user and password percent-encoded",
  parse(text: string): URL | undefined {
    if (!/^http:\/\/(?:(?:[^\s/?#%]|%[\da-f]{2})*@)?[^\s/?#@]+\/?$/i.test(text)) return undefined;
    return URL.canParse(text) ? new URL(text) : undefined;
  },
};

const hostName: ValueType<string> = {
  rule: "a host name with no scheme or port",
  parse: (text: string): string | undefined =>
    ONE_HOST.test(text) && !text.startsWith("[") ? text.toLowerCase() : undefined,
};

const listenHost: ValueType<string> = {
  ...anyText("a host name or an IP address"),
  respell: (text: string): string => text.replace(/^\[(.*)\]$/, "$1"),
};

const email: ValueType<string> = {
  rule: "an e-mail address",
  // A misplaced database URL has an "@" too, after its password.
  parse: (text: string): string | undefined => (isEmail(text) && !text.includes("://") ? text : undefined),
};

const service: ValueType<[string, URL]> = {
  rule: `TARGET=URL, with a target such as worker or v2.worker and ${baseUrl.rule}`,
  parse(text: string): [string, URL] | undefined {
    const [, name = "", address = ""] = /^([^=]*)=(.*)$/.exec(text) ?? [];
    const target = parseTarget(name);
    const url = baseUrl.parse(address);
    return target && url ? [target, url] : undefined;
  },
};

/** This setting names the file that holds the other settings, so it cannot be a key in that file. */
export const CONFIG_SETTING: Setting<string> = {
  key: "config",
  type: path,
  flag: { argument: "FILE", help: "the server's own settings (default: ./leasehold.yaml if present)" },
};

/** Every setting of the server. One entry here defines a setting's key, environment variable, flag and help text. */
export const SETTINGS = {
  app: {
    key: "app",
    type: anyText("a folder's path"),
    locate: besideFile,
    flag: { argument: "DIR", help: "an App Engine app's folder, to find its queue, dispatch and cron files in" },
  },
  queues: {
    key: "queues",
    type: path,
    locate: besideFile,
    flag: {
      argument: "FILE",
      help: "the queue file, applied at start and on SIGHUP (default: ./queue.yaml if present)",
    },
  },
  dispatch: {
    key: "dispatch",
    type: path,
    locate: besideFile,
    flag: { argument: "FILE", help: "the dispatch file, whose rules send requests to services by URL" },
  },
  cron: {
    key: "cron",
    type: path,
    locate: besideFile,
    flag: { argument: "FILE", help: "the cron file, whose jobs are requests sent on a schedule" },
  },
  store: {
    key: "store",
    type: anyText("a file's path, a postgres:// URL or :memory:"),
    default: "./leasehold.db",
    locate: (store: string, directory: string): string =>
      NOT_A_PATH.test(store.trim()) ? store : besideFile(store, directory),
    flag: { argument: "WHERE", help: "a SQLite file, a postgres:// URL, or :memory: to keep nothing" },
  },
  host: {
    key: "host",
    type: listenHost,
    default: "127.0.0.1",
    flag: { argument: "ADDR", help: "the address to listen on" },
  },
  port: {
    key: "port",
    type: port,
    default: 8123,
    flag: { argument: "N", help: "the gRPC port; 0 picks a free one" },
  },
  httpPort: {
    key: "http_port",
    type: port,
    default: 8124,
    flag: { argument: "N", help: "the HTTP port; 0 picks a free one" },
  },
  appEnginePort: {
    key: "app_engine_port",
    type: port,
    flag: { argument: "N", help: "also serve the task queue calls of App Engine's SDKs here; 0 picks a free port" },
  },
  appEngineHost: { key: "app_engine_host", type: listenHost, default: "127.0.0.1" },
  appEnginePrincipal: { key: "app_engine_principal", type: email },
  allowUnauthenticated: {
    key: "allow_unauthenticated",
    type: trueOrFalse,
    flag: { help: "listen beyond loopback with no principals, so that anyone who connects may do anything" },
  },
  tlsCert: {
    key: "tls_cert",
    type: path,
    locate: besideFile,
    flag: { argument: "FILE", help: "serve gRPC and HTTP over TLS, with this certificate chain in PEM" },
  },
  tlsKey: {
    key: "tls_key",
    type: path,
    locate: besideFile,
    flag: { argument: "FILE", help: "the certificate's private key, in PEM" },
  },
  tlsClientCa: {
    key: "tls_client_ca",
    type: path,
    locate: besideFile,
    flag: { argument: "FILE", help: "accept only clients with a certificate that this authority signed" },
  },
  services: {
    key: "service",
    type: service,
    repeatable: true,
    flag: { argument: "TARGET=URL", help: "where a target's push tasks go; repeat it for each target" },
  },
  appDomain: {
    key: "app_domain",
    type: baseUrl,
    flag: { argument: "URL", help: "where push tasks go when no --service names their target" },
  },
  allowUrls: {
    key: "allow_url",
    type: baseUrl,
    repeatable: true,
    flag: { argument: "PREFIX", help: "a URL under which Cloud Tasks' HTTP tasks may go; repeat it for each" },
  },
  createQueues: {
    key: "create_queues",
    type: trueOrFalse,
    flag: { help: "let an enqueue through Cloud Tasks create a missing push queue, if its caller is an admin" },
  },
  allowHosts: {
    key: "allow_host",
    type: hostName,
    repeatable: true,
    flag: { argument: "NAME", help: "a host name that the HTTP port goes by, as behind a proxy; repeat it for each" },
  },
  // It has no flag, because other users of the machine could read the password there.
  pushProxy: { key: "push_proxy", type: proxyUrl },
  signRequests: { key: "sign_requests", type: trueOrFalse, default: false },
  issuer: { key: "issuer", type: baseUrl },
  logLevel: {
    key: "log_level",
    type: oneOf("debug", "info", "warn", "error", "silent"),
    default: "info",
    flag: { argument: "LEVEL", help: "debug, info, warn, error or silent" },
  },
  logFormat: {
    key: "log_format",
    type: oneOf("auto", "json", "text"),
    default: "auto",
    flag: { argument: "FORMAT", help: "json, text, or auto for text on a terminal" },
  },
  etaHorizonMs: { key: "eta_horizon", type: duration(0), default: DEFAULT_POLICY.etaHorizonMs },
  taskTombstoneMs: { key: "task_tombstone", type: duration(0), default: DEFAULT_POLICY.taskTombstoneMs },
  queueTombstoneMs: { key: "queue_tombstone", type: duration(0), default: DEFAULT_POLICY.queueTombstoneMs },
  failedRetentionMs: { key: "failed_retention", type: duration(0), default: DEFAULT_POLICY.failedRetentionMs },
  failedStorageLimitBytes: { key: "failed_storage_limit", type: size, default: DEFAULT_POLICY.failedStorageLimitBytes },
  finishedStorageLimitBytes: {
    key: "finished_storage_limit",
    type: size,
    default: DEFAULT_POLICY.finishedStorageLimitBytes,
    flag: { argument: "SIZE", help: "the size that all kept tasks together may reach, such as 10G" },
  },
  diskReserveBytes: { key: "disk_reserve", type: size, default: DEFAULT_POLICY.diskReserveBytes },
  shutdownGraceMs: { key: "shutdown_grace", type: duration(0), default: DEFAULT_POLICY.shutdownGraceMs },
} as const satisfies Record<string, Setting>;

type ValueOf<S> =
  S extends Setting<infer T>
    ? S extends { repeatable: true }
      ? readonly T[]
      : T | (S extends { default: unknown } ? never : undefined)
    : never;

/** The value of each setting. The fields include all those of a `Policy`. */
export type Settings = { readonly [Name in keyof typeof SETTINGS]: ValueOf<(typeof SETTINGS)[Name]> } & {
  readonly principals: readonly Principal[];
  /** Reads the settings file again. The flags, variables and options that beat the file at first still do. */
  readAgain(): Promise<Settings>;
};

export function flagOf({ key }: Setting): string {
  return `--${key.replaceAll("_", "-")}`;
}

export function variableOf({ key }: Setting): string {
  return `LEASEHOLD_${key.toUpperCase()}`;
}
