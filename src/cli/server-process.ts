import { existsSync } from "node:fs";
import { readQueueFile } from "../config/queue-file.js";
import type { Settings } from "../config/setting-table.js";
import { loadFile } from "../config/source.js";
import { systemClock } from "../core/clock.js";
import { messageOf } from "../core/errors.js";
import type { Log } from "../core/log.js";
import type { QueueConfig } from "../core/queue.js";
import { launchServer, type RunningServer } from "../server.js";
import { createLog } from "./logger.js";

const DEFAULT_QUEUE_FILE = "queue.yaml";

/** Serves until a signal says to stop. */
export async function runServer(settings: Settings): Promise<void> {
  const log = createLog(settings);
  const launched = launch(settings, log);

  // The handlers stay to the end, as npm passes on a Ctrl-C that the terminal has already delivered.
  const stopSignal = new Promise<NodeJS.Signals>((resolve) => process.on("SIGTERM", resolve).on("SIGINT", resolve));
  let stopping = false;
  // Reloads wait for the launch and for each other, so that the latest content is applied last.
  let reloads: Promise<unknown> = Promise.allSettled([launched]);
  let server: RunningServer | undefined;
  process.on("SIGHUP", () => {
    reloads = reloads.then(() => (server && !stopping ? reload(server, settings, log) : undefined));
  });

  server = await launched;
  process.stdout.write(`Leasehold is serving gRPC on ${server.address} and HTTP on ${server.httpUrl}\n`);

  log.info({ signal: await stopSignal }, "stopping");
  stopping = true;
  await reloads;
  await server.stop();
  // A host name that is still being looked up would keep the process alive.
  process.exit(0);
}

async function launch(settings: Settings, log: Log): Promise<RunningServer> {
  const { store, host, port, httpPort, services, appDomain } = settings;
  return launchServer({
    store,
    host,
    port,
    httpPort,
    addresses: { services: new Map(services), appDomain },
    policy: settings,
    queueConfig: await loadQueues(settings, log),
    clock: systemClock,
    log,
  });
}

async function reload(server: RunningServer, settings: Settings, log: Log): Promise<void> {
  try {
    const config = await loadQueues(settings, log);
    if (config) await server.applyQueues(config);
    else log.warn({}, "there is no queue file to apply");
  } catch (error) {
    for (const line of messageOf(error).split("\n")) log.error({}, line);
    log.error({}, "the queue file was not applied; the running settings stay");
  }
}

async function loadQueues({ queues }: Settings, log: Log): Promise<QueueConfig | undefined> {
  if (queues === undefined && !existsSync(DEFAULT_QUEUE_FILE)) return undefined;
  const file = queues ?? DEFAULT_QUEUE_FILE;
  const { config, warnings } = readQueueFile(await loadFile(file), file);
  for (const warning of warnings) log.warn({}, warning);
  return config;
}
