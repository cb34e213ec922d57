import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { inject, onTestFinished } from "vitest";
import type { AppEngineOptions } from "../../src/api/app-engine/port.js";
import type { Tls } from "../../src/api/listener.js";
import { readCronFile } from "../../src/config/cron-file.js";
import { readDispatchFile } from "../../src/config/dispatch-file.js";
import { readQueueFile } from "../../src/config/queue-file.js";
import { DEFAULT_POLICY, type Policy } from "../../src/core/limits.js";
import { digestOf } from "../../src/core/queues/principal.js";
import { ManualClock } from "../../src/core/runtime/clock.js";
import type { Log, LogFields } from "../../src/core/runtime/log.js";
import { launchServer, type RunningServer } from "../../src/server.js";
import { borrowSchema } from "./postgres.js";
import { bytes, type Connection, connect, type Queues, type Schedules, type Tasks, type Workflows } from "./rpc.js";

declare module "vitest" {
  interface ProvidedContext {
    store: "sqlite" | "postgres";
  }
}

/** Where every test's clock starts, so that a run can be repeated exactly. */
export const START = Date.UTC(2030, 0, 1);

/** The text of each file. Default: no file. */
export interface FileTexts {
  queues?: string;
  dispatch?: string;
  cron?: string;
}

export interface TestPrincipal {
  email: string;
  token: string;
  admin?: boolean;
}

export interface TestOptions extends FileTexts {
  /** The server's own `tasks` and `queues` call as the first admin among them. */
  principals?: TestPrincipal[];
  /** `ca` and `client` are for the server's own `tasks` and `queues`. */
  tls?: Tls & { ca?: string; client?: { cert: string; key: string } };
  /** URLs by target. */
  services?: Record<string, string>;
  pushProxy?: string;
  appDomain?: string;
  allowUrls?: string[];
  allowHosts?: string[];
  createQueues?: boolean;
  /** Opens the port for App Engine's SDKs. */
  appEngine?: Pick<AppEngineOptions, "principal">;
  signRequests?: boolean;
  issuer?: string;
  policy?: Partial<Policy>;
}

export interface LogLine {
  level: keyof Log;
  fields: LogFields;
  message: string;
}

/** The real server, in this process, on a clock that the test moves. Its members stay valid across `restart`. */
export interface TestServer {
  readonly tasks: Tasks;
  readonly queues: Queues;
  readonly workflows: Workflows;
  readonly schedules: Schedules;
  readonly clock: ManualClock;
  readonly logs: LogLine[];
  readonly storeLocation: string;
  /** Changes at a restart. */
  readonly address: string;
  /** Changes at a restart. */
  readonly httpUrl: string;
  readonly appEngineAddress?: string;
  /** Moves the clock, with the background work that is due done both before and after. */
  advance(ms: number): Promise<void>;
  settled(): Promise<void>;
  load: RunningServer["load"];
  /** Applies files as SIGHUP does; text alone is a queue file. Dispatch rules that are not given are the start's. */
  reload(files: string | FileTexts): Promise<void>;
  replaceDestinations(destinations: Pick<TestOptions, "services" | "allowUrls">): void;
  replacePrincipals(principals: TestPrincipal[]): Promise<void>;
  /** Stops the server if it runs, and starts it on the same store and clock. `queues: undefined` gives it no file. */
  restart(overrides?: TestOptions): Promise<void>;
  stop(): Promise<void>;
}

/** The one place that decides where a test's store lives. */
async function freshStore(): Promise<{ location: string; remove(): Promise<void> }> {
  if (inject("store") === "postgres") return borrowSchema();
  const directory = await mkdtemp(join(tmpdir(), "leasehold-test-"));
  return { location: join(directory, "leasehold.db"), remove: () => rm(directory, { recursive: true, force: true }) };
}

function destinationsOf({ services = {}, appDomain, allowUrls = [], pushProxy }: TestOptions) {
  const urls = new Map(Object.entries(services).map(([target, url]) => [target, new URL(url)]));
  return {
    addresses: {
      services: urls,
      appDomain: appDomain ? new URL(appDomain) : undefined,
      proxy: pushProxy ? new URL(pushProxy) : undefined,
    },
    allowUrls: allowUrls.map((url) => new URL(url)),
  };
}

/** Starts a server on a fresh store, and stops it when the test ends. */
export async function startTestServer(initial: TestOptions = {}): Promise<TestServer> {
  const store = await freshStore();
  const clock = new ManualClock(START);
  const logs: LogLine[] = [];
  let options = initial;
  let server: RunningServer;
  let connection: Connection;
  let running = false;

  async function start() {
    server = await launchServer({
      store: store.location,
      host: "127.0.0.1",
      port: 0,
      httpPort: 0,
      appEngine: options.appEngine && { host: "127.0.0.1", port: 0, ...options.appEngine },
      allowHosts: options.allowHosts,
      principals: options.principals?.map(principalOf),
      tls: options.tls,
      createQueues: options.createQueues,
      ...destinationsOf(options),
      signing: {
        signRequests: options.signRequests ?? false,
        issuer: options.issuer ? new URL(options.issuer) : undefined,
      },
      // The clock stands still, so a grace period for running push requests would never end.
      policy: { ...DEFAULT_POLICY, shutdownGraceMs: 0, ...options.policy },
      app: appOf(options),
      clock,
      log: logInto(logs),
    });
    const token = options.principals?.find(({ admin }) => admin)?.token;
    connection = connect(server.address, { token, tls: options.tls && { ca: options.tls.ca, ...options.tls.client } });
    running = true;
  }

  async function stop() {
    if (!running) return;
    running = false;
    await server.stop();
    connection.close();
  }

  onTestFinished(() => stop().finally(store.remove));
  await start();

  return {
    tasks: following(() => connection.tasks),
    queues: following(() => connection.queues),
    workflows: following(() => connection.workflows),
    schedules: following(() => connection.schedules),
    clock,
    logs,
    storeLocation: store.location,
    get address() {
      return server.address;
    },
    get httpUrl() {
      return server.httpUrl;
    },
    get appEngineAddress() {
      return server.appEngineAddress;
    },
    async advance(ms) {
      await server.settled();
      clock.advance(ms);
      await server.settled();
    },
    settled: () => server.settled(),
    load: () => server.load(),
    reload: async (files) =>
      server.apply(appOf({ dispatch: options.dispatch, ...(typeof files === "string" ? { queues: files } : files) })),
    replaceDestinations(destinations) {
      const { addresses, allowUrls } = destinationsOf({ ...options, ...destinations });
      server.replaceDestinations(addresses, allowUrls);
    },
    replacePrincipals: (principals) => server.replacePrincipals(principals.map(principalOf)),
    async restart(overrides = {}) {
      await stop();
      options = { ...options, ...overrides };
      await start();
    },
    stop,
  };
}

function principalOf({ email, token, admin = false }: TestPrincipal) {
  return { email, admin, tokenDigest: digestOf(token) };
}

function appOf({ queues, dispatch, cron }: FileTexts) {
  return {
    queues: queues === undefined ? undefined : readQueueFile(bytes(queues), "queue.yaml").config,
    dispatch: dispatch === undefined ? undefined : readDispatchFile(bytes(dispatch), "dispatch.yaml").rules,
    cron: cron === undefined ? undefined : readCronFile(bytes(cron), "cron.yaml").jobs,
  };
}

function logInto(lines: LogLine[]): Log {
  const at = (level: keyof Log) => (fields: LogFields, message: string) => void lines.push({ level, fields, message });
  return { debug: at("debug"), info: at("info"), warn: at("warn"), error: at("error") };
}

/** Stands for whichever client is current, so that a test can hold on to it. */
function following<T extends object>(current: () => T): T {
  return new Proxy({} as T, { get: (_, key) => current()[key as keyof T] });
}
