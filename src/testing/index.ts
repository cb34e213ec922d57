import { types } from "node:util";
import { Leasehold, type Task, type TaskState } from "../client/index.js";
import { type ServerOptions, settingsOf } from "../config/options.js";
import { ManualClock } from "../core/runtime/clock.js";
import { SECOND } from "../core/time.js";
import { createLog, launchOptions, readQueues } from "../embedding/launch.js";
import { launchServer } from "../server.js";
import { PullWorkers } from "./pull-workers.js";
import { listAll, type PushOutcome, runDueTasks, unlessGone, withPushHeld } from "./push-tasks.js";

export type { PushOutcome };

export interface TestServerOptions
  extends Omit<
    ServerOptions,
    "app" | "queues" | "dispatch" | "cron" | "store" | "config" | "principals" | "appEnginePrincipal" | `tls${string}`
  > {
  /** The text of a queue file. Default: only the queue `default`. */
  readonly queues?: string;
  /** The time at which the server's clock starts. Default: the current time. */
  readonly now?: Date;
}

/**
 * A real server with an in-memory store. Its clock moves only when the test calls `advance`, and its push tasks wait
 * until the test calls `runDueTasks`.
 */
export interface TestServer {
  readonly address: string;
  readonly httpUrl: string;
  /** The `host:port` at which App Engine's SDKs reach the server, if it has an `appEnginePort`. */
  readonly appEngineAddress?: string;
  readonly client: Leasehold;
  now(): Date;
  /**
   * Moves the clock forward, so that tasks become due, schedules run, and leases, backoffs and tombstones expire. The
   * workers of this process keep their leases. After 10,000 scheduled times in one call, the rest count as missed.
   */
  advance(seconds: number): Promise<void>;
  /**
   * Returns a queue's tasks with their payloads: waiting tasks by ETA, then leased, blocked and failed ones. Kept tasks
   * are listed only by their `state`.
   */
  tasks(queue?: string, state?: TaskState): Promise<Task[]>;
  /**
   * Sends the due push tasks, and any that their handlers add or their workflows release, without rate limiting. If
   * `workers` is true, it also waits until the workers of this process have finished the pull tasks that are due. Throws
   * if tasks are still due after `maxRequests` requests or leases, which defaults to 10,000.
   */
  runDueTasks(options?: { readonly maxRequests?: number; readonly workers?: boolean }): Promise<PushOutcome[]>;
  /** Restores the tasks, used names, queues and clock to their initial state. The address and client stay valid. */
  reset(): Promise<void>;
  stop(): Promise<void>;
}

const DEFAULTS = { port: 0, httpPort: 0, logLevel: "silent", shutdownGrace: "0s" } as const;
const MOST_REQUESTS = 10_000;
const MOST_STOPS = 10_000;

export async function startTestServer(options: TestServerOptions = {}): Promise<TestServer> {
  const { queues = "queue:", now = new Date(), ...rest } = options;
  if (typeof queues !== "string") throw new TypeError("queues must be the text of a queue file");
  if (!types.isDate(now) || Number.isNaN(now.getTime())) throw new TypeError("now must be a valid Date");
  const given = Object.entries(rest).filter(([, value]) => value !== undefined);
  const unsupported = given.find(([name]) => name === "principals" || name.startsWith("tls"));
  if (unsupported) throw new TypeError(`${unsupported[0]} is not an option of a test server; use startServer`);
  const settings = await settingsOf({ ...DEFAULTS, ...Object.fromEntries(given), store: ":memory:" });
  const log = createLog(settings, process.stderr);
  const config = readQueues(Buffer.from(queues), "queues", log);

  const start = now.getTime();
  let clock = new ManualClock(start);
  const first = launchOptions(settings, { queues: withPushHeld(config) }, clock, log);
  let server = await launchServer(first);
  let workers = new PullWorkers(server);
  const { address, httpUrl, port, httpPort, appEngineAddress, appEnginePort = 0 } = server;
  const appEngine = first.appEngine && { ...first.appEngine, port: appEnginePort };
  const client = new Leasehold({ address });
  // Resets run one at a time, and `stop` waits for them, so that no server is left running.
  let resets: Promise<unknown> = Promise.resolve();
  let stopped: Promise<void> | undefined;

  return {
    address,
    httpUrl,
    appEngineAddress,
    client,
    now: () => new Date(clock.now()),
    async advance(seconds: number): Promise<void> {
      if (!Number.isFinite(seconds) || seconds < 0) throw new RangeError("seconds must be a number, 0 or more");
      let leftMs = Math.round(seconds * SECOND);
      // The clock stops at each scheduled time, because the runs that it jumped over would count as missed.
      for (let stops = 0; stops < MOST_STOPS; stops++) {
        await server.settled();
        const untilRunMs = ((await server.nextScheduledRun()) ?? Infinity) - clock.now();
        if (untilRunMs >= leftMs) break;
        await workers.advance(clock, untilRunMs);
        leftMs -= untilRunMs;
      }
      await workers.advance(clock, leftMs);
    },
    async tasks(name?: string, state?: TaskState): Promise<Task[]> {
      const queue = client.queue(name);
      const tasks: Task[] = [];
      for (const summary of await listAll(queue, state)) {
        const task = await unlessGone(queue.getTask(summary.name));
        if (task !== undefined) tasks.push(task);
      }
      return tasks;
    },
    runDueTasks: ({ maxRequests = MOST_REQUESTS, workers: waits } = {}) =>
      runDueTasks({ server, client, config, maxRequests, workers: waits ? workers : undefined }),
    async reset(): Promise<void> {
      if (stopped) throw new Error("the test server has been stopped");
      const reset = resets.then(async () => {
        await server.stop();
        clock = new ManualClock(start);
        server = await launchServer({ ...first, port, httpPort, appEngine, clock });
        workers = new PullWorkers(server);
      });
      resets = Promise.allSettled([reset]);
      await reset;
    },
    stop(): Promise<void> {
      stopped ??= resets.then(() => client.close()).finally(() => server.stop());
      return stopped;
    },
  };
}
