import { readQueueFile } from "../config/queue-file.js";
import type { Settings } from "../config/setting-table.js";
import { loadFile } from "../config/source.js";
import { type Clock, systemClock } from "../core/clock.js";
import { SetupError } from "../core/errors.js";
import type { Log } from "../core/log.js";
import type { QueueConfig } from "../core/queue.js";
import { type LaunchOptions, launchServer } from "../server.js";

/** A server that runs in this process. */
export interface Server {
  /** The gRPC port's `host:port`, for a client. */
  readonly address: string;
  readonly httpUrl: string;
  /** Applies the queue file again. If that fails, it rejects and the running settings stay. */
  reload(): Promise<void>;
  /** Lets running calls and push requests finish, then closes the ports and the store. */
  stop(): Promise<void>;
}

/** `queueFile` is asked at the start and at each reload. */
export async function launch(settings: Settings, log: Log, queueFile: () => string | undefined): Promise<Server> {
  async function loadQueues(): Promise<QueueConfig | undefined> {
    const file = queueFile();
    return file === undefined ? undefined : readQueues(await loadFile(file), file, log);
  }

  const server = await launchServer(launchOptions(settings, await loadQueues(), systemClock, log));
  // Reloads wait for each other, so that the latest content is applied last.
  let reloads: Promise<unknown> = Promise.resolve();
  let stopped: Promise<void> | undefined;
  return {
    address: server.address,
    httpUrl: server.httpUrl,
    async reload(): Promise<void> {
      if (stopped) throw new SetupError("the server has been told to stop");
      const reload = reloads.then(async () => {
        const config = await loadQueues();
        if (config) await server.applyQueues(config);
        else log.warn({}, "there is no queue file to apply");
      });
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

export function launchOptions(
  settings: Settings,
  queueConfig: QueueConfig | undefined,
  clock: Clock,
  log: Log,
): LaunchOptions {
  const { store, host, port, httpPort, services, appDomain } = settings;
  const addresses = { services: new Map(services), appDomain };
  return { store, host, port, httpPort, addresses, policy: settings, queueConfig, clock, log };
}
