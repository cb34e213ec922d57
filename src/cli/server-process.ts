import { existsSync } from "node:fs";
import { setFlagsFromString } from "node:v8";
import { setLogger } from "@grpc/grpc-js";
import type { Settings } from "../config/setting-table.js";
import { messageOf } from "../core/errors.js";
import type { Log } from "../core/runtime/log.js";
import { createLog, launch, type Server } from "../embedding/launch.js";

const DEFAULT_QUEUE_FILE = "queue.yaml";

/** These adapt V8's garbage collector to a server. They affect the whole process, so an embedded server sets none. */
export const COLLECTOR_FLAGS = [
  // After a burst of requests, V8 would create their objects directly in the old generation. Once dead, those objects
  // keep the young objects of every later request alive, which doubles the time that push spends in collections.
  "--no-allocation-site-pretenuring",
  // By default the heap may grow fourfold between two full collections. Only such a collection frees the native memory
  // of finished gRPC calls, so a server that is busy with unary calls would hold about 100 MB more.
  "--heap-growing-percent=100",
];

/** The signals that a server's process gets. */
export interface Signals {
  /** Resolves at the first SIGTERM or SIGINT. */
  readonly stop: Promise<NodeJS.Signals>;
  /** Calls `reload` at each SIGHUP, and at once if one has already come. */
  onReload(reload: () => void): void;
}

/** Runs the server until the process receives SIGTERM or SIGINT. */
export async function runServer(settings: Settings, signals: Signals): Promise<void> {
  // The server keeps running if it cannot write its output, as on a full disk or a terminal that has gone.
  for (const stream of [process.stdout, process.stderr]) stream.removeAllListeners("error").on("error", () => {});
  const log = createLog(settings, process.stderr);
  // grpc-js prints errors to the console although it also reports them to its caller, so its output goes to the debug
  // log. Its logger is global, so it is set here, where Leasehold owns the process.
  setLogger({ error: (...words: unknown[]) => log.debug({}, words.join(" ")) });
  const server = await launch(settings, log, defaultQueueFile);
  // This comes after the start, because once a flag has changed, Node compiles its own modules without their cache.
  for (const flag of COLLECTOR_FLAGS) setFlagsFromString(flag);
  const { address, httpUrl, appEngineAddress } = server;
  const appEngineLine = appEngineAddress ? `Leasehold is serving App Engine's SDKs on ${appEngineAddress}\n` : "";
  process.stdout.write(`Leasehold is serving gRPC on ${address} and HTTP on ${httpUrl}\n${appEngineLine}`);

  let stopping = false;
  signals.onReload(() => {
    if (!stopping) void reload(server, log);
  });
  log.info({ signal: await signals.stop }, "stopping");
  stopping = true;
  await server.stop();
  // The process exits explicitly, because a DNS lookup that is still running would keep it alive.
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
  }
}
