import { existsSync } from "node:fs";
import { setLogger } from "@grpc/grpc-js";
import type { Settings } from "../config/setting-table.js";
import { messageOf } from "../core/errors.js";
import type { Log } from "../core/log.js";
import { launch, type Server } from "../embedding/launch.js";
import { createLog } from "../embedding/logger.js";

const DEFAULT_QUEUE_FILE = "queue.yaml";

/** Serves until a signal says to stop. */
export async function runServer(settings: Settings): Promise<void> {
  const log = createLog(settings);
  // grpc-js prints to the console what it also reports as an error. Its logger is the whole process's.
  setLogger({ error: (...words: unknown[]) => log.debug({}, words.join(" ")) });
  const launched = launch(settings, log, defaultQueueFile);

  // The handlers stay to the end, as npm passes on a Ctrl-C that the terminal has already delivered.
  const stopSignal = new Promise<NodeJS.Signals>((resolve) => process.on("SIGTERM", resolve).on("SIGINT", resolve));
  let stopping = false;
  process.on("SIGHUP", async () => {
    // A launch that fails is reported below.
    const running = await launched.catch(() => undefined);
    if (running && !stopping) await reload(running, log);
  });

  const server = await launched;
  process.stdout.write(`Leasehold is serving gRPC on ${server.address} and HTTP on ${server.httpUrl}\n`);

  log.info({ signal: await stopSignal }, "stopping");
  stopping = true;
  await server.stop();
  // A host name that is still being looked up would keep the process alive.
  process.exit(0);
}

function defaultQueueFile(): string | undefined {
  return existsSync(DEFAULT_QUEUE_FILE) ? DEFAULT_QUEUE_FILE : undefined;
}

async function reload(server: Server, log: Log): Promise<void> {
  try {
    await server.reload();
  } catch (error) {
    for (const line of messageOf(error).split("\n")) log.error({}, line);
    log.error({}, "the reload stopped there; the running queues, dispatch rules and cron jobs stay");
  }
}
