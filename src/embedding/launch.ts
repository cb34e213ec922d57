import { pino, stdSerializers, stdTimeFunctions } from "pino";
import { readQueueFile } from "../config/queue-file.js";
import type { Settings } from "../config/setting-table.js";
import { SetupError } from "../core/errors.js";
import type { AppConfig } from "../core/queues/app-config.js";
import type { QueueConfig } from "../core/queues/queue.js";
import { type Clock, systemClock } from "../core/runtime/clock.js";
import type { Log } from "../core/runtime/log.js";
import { printable } from "../core/text.js";
import { type LaunchOptions, launchServer } from "../server.js";
import { addressesOf, expiryProblem, loadApp, loadTls } from "./load-files.js";
import { Reloader } from "./reloader.js";

/** A server that runs in this process. */
export interface Server {
  /** The `host:port` at which a client reaches the gRPC API. */
  readonly address: string;
  readonly httpUrl: string;
  /** The `host:port` at which App Engine's SDKs reach the server, if it has an `appEnginePort`. */
  readonly appEngineAddress?: string;
  /**
   * Reloads in three steps: the principals and the destinations in the settings file; the TLS files; and the
   * queue, dispatch and cron files. If a file is bad, its step changes nothing and the promise rejects.
   */
  reload(): Promise<void>;
  /** Lets running calls and push requests finish, then closes the ports and the store. */
  stop(): Promise<void>;
}

/** Starts a server from its settings. `defaultQueueFile` is called at the start and again at each reload. */
export async function launch(
  settings: Settings,
  log: Log,
  defaultQueueFile?: () => string | undefined,
): Promise<Server> {
  const load = (current: Settings): Promise<AppConfig> => loadApp(current, defaultQueueFile?.(), log);
  const app = await load(settings);
  const tls = await loadTls(settings);
  const problem = tls && expiryProblem(tls, settings);
  if (problem !== undefined) log.warn({}, problem);
  const { principals } = settings;
  const server = await launchServer({ ...launchOptions(settings, app, systemClock, log), principals, tls });
  const reloader = new Reloader({ server, settings, tls, log, loadApp: load });
  // Reloads run one at a time, so that the latest content of the files is applied last.
  let reloads: Promise<unknown> = Promise.resolve();
  let stopped: Promise<void> | undefined;
  return {
    address: server.address,
    httpUrl: server.httpUrl,
    appEngineAddress: server.appEngineAddress,
    async reload(): Promise<void> {
      if (stopped) throw new SetupError("the server has been told to stop");
      const reload = reloads.then(() => reloader.reload());
      reloads = Promise.allSettled([reload]);
      await reload;
    },
    stop(): Promise<void> {
      stopped ??= reloads.then(server.stop);
      return stopped;
    },
  };
}

export function readQueues(content: Uint8Array, fileName: string, log: Log): QueueConfig {
  const { config, warnings } = readQueueFile(content, fileName);
  for (const warning of warnings) log.warn({}, warning);
  return config;
}

export function launchOptions(settings: Settings, app: AppConfig, clock: Clock, log: Log): LaunchOptions {
  const { store, host, port, httpPort, allowHosts, allowUrls, allowUnauthenticated } = settings;
  const { appEngineHost, appEnginePort, appEnginePrincipal: principal } = settings;
  const appEngine = appEnginePort === undefined ? undefined : { host: appEngineHost, port: appEnginePort, principal };
  const listening = { host, port, httpPort, appEngine, allowHosts, allowUnauthenticated };
  const addresses = addressesOf(settings);
  const pushing = { addresses, allowUrls, signing: settings };
  return { ...listening, ...pushing, store, createQueues: settings.createQueues, policy: settings, app, clock, log };
}

interface Output {
  readonly isTTY?: boolean;
  write(text: string): unknown;
}

/** Creates a log that writes one line for each event, as JSON for programs or as short text for people. */
export function createLog({ logLevel, logFormat }: Pick<Settings, "logLevel" | "logFormat">, output: Output): Log {
  const asText = logFormat === "text" || (logFormat === "auto" && output.isTTY);
  return pino(
    {
      level: logLevel,
      base: null,
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
      serializers: { err: stdSerializers.err, error: stdSerializers.err },
    },
    // The escapes that `printable` writes are also valid in JSON, so a JSON line keeps its meaning.
    { write: (line) => output.write(`${printable(asText ? readable(line) : line.trimEnd())}\n`) },
  );
}

function readable(line: string): string {
  const { time, level, msg, ...fields } = JSON.parse(line) as { time: string; level: string; msg: string };
  const pairs = Object.entries(fields).map(([key, value]) => `${key}=${shown(value)}`);
  return [new Date(time).toTimeString().slice(0, 8), level.toUpperCase().padEnd(5), msg, ...pairs].join(" ");
}

function shown(value: unknown): string {
  return typeof value === "string" && /^[^\s"=]+$/.test(value) ? value : JSON.stringify(value);
}
