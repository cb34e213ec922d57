import { Leasehold, type Task } from "../client/index.js";
import { type ServerOptions, settingsOf } from "../config/options.js";
import { ManualClock } from "../core/clock.js";
import { SECOND } from "../core/time.js";
import { launchOptions, readQueues } from "../embedding/launch.js";
import { createLog } from "../embedding/logger.js";
import { launchServer } from "../server.js";
import { listAll, unlessGone } from "./lookup.js";
import { type PushOutcome, runDueTasks, withPushHeld } from "./push-tasks.js";

export interface TestServerOptions
  extends Omit<
    ServerOptions,
    "app" | "queues" | "dispatch" | "cron" | "store" | "config" | "principals" | `tls${string}`
  > {
  /** The text of a queue file. Default: only the queue `default`. */
  readonly queues?: string;
  /** Where the clock starts. Default: the present. */
  readonly now?: Date;
}

/** A real server, in memory. Its clock stands still, and its push tasks wait, until the test says otherwise. */
export interface TestServer {
  readonly address: string;
  readonly httpUrl: string;
  readonly client: Leasehold;
  now(): Date;
  /** Moves the clock, so that ETAs come and leases, backoffs and tombstones end. */
  advance(seconds: number): Promise<void>;
  /** All of a queue's tasks, with their payloads: the waiting ones in order, then the leased, then the failed. */
  tasks(queue?: string): Promise<Task[]>;
  /** Sends the due push tasks, and the due tasks that those add, whatever the rate. Default `maxRequests`: 10,000. */
  runDueTasks(options?: { readonly maxRequests?: number }): Promise<PushOutcome[]>;
  /** Puts the tasks, names, queues and clock back as they were at the start. The address and the client stay. */
  reset(): Promise<void>;
  stop(): Promise<void>;
}

const DEFAULTS = { port: 0, httpPort: 0, logLevel: "silent", shutdownGrace: "0s" } as const;
const MOST_REQUESTS = 10_000;

export async function startTestServer(options: TestServerOptions = {}): Promise<TestServer> {
  const { queues = "queue:", now = new Date(), ...rest } = options;
  if (typeof queues !== "string") throw new TypeError("queues must be the text of a queue file");
  if (!(now instanceof Date) || Number.isNaN(now.getTime())) throw new TypeError("now must be a valid Date");
  const given = Object.entries(rest).filter(([, value]) => value !== undefined);
  const unfit = given.find(([name]) => name === "principals" || name.startsWith("tls"));
  if (unfit) throw new TypeError(`${unfit[0]} is not an option of a test server; use startServer`);
  const settings = await settingsOf({ ...DEFAULTS, ...Object.fromEntries(given), store: ":memory:" });
  const log = createLog(settings, process.stderr);
  const config = readQueues(Buffer.from(queues), "queues", log);

  const start = now.getTime();
  let clock = new ManualClock(start);
  const first = launchOptions(settings, { queues: withPushHeld(config) }, clock, log);
  let server = await launchServer(first);
  const { address, httpUrl, port, httpPort } = server;
  const client = new Leasehold({ address });
  // Resets wait for each other, and a stop for them, so that no server is left running.
  let resets: Promise<unknown> = Promise.resolve();
  let stopped: Promise<void> | undefined;

  return {
    address,
    httpUrl,
    client,
    now: () => new Date(clock.now()),
    async advance(seconds: number): Promise<void> {
      if (!Number.isFinite(seconds) || seconds < 0) throw new RangeError("seconds must be a number, 0 or more");
      await server.settled();
      clock.advance(seconds * SECOND);
      await server.settled();
    },
    async tasks(name?: string): Promise<Task[]> {
      const queue = client.queue(name);
      const tasks: Task[] = [];
      for (const summary of await listAll(queue)) {
        const task = await unlessGone(queue.getTask(summary.name));
        if (task !== undefined) tasks.push(task);
      }
      return tasks;
    },
    runDueTasks: ({ maxRequests = MOST_REQUESTS } = {}) => runDueTasks({ server, client, config, maxRequests }),
    async reset(): Promise<void> {
      if (stopped) throw new Error("the test server has been stopped");
      const reset = resets.then(async () => {
        await server.stop();
        clock = new ManualClock(start);
        server = await launchServer({ ...first, port, httpPort, clock });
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
