import { setTimeout as sleep } from "node:timers/promises";
import type { Leasehold, Queue } from "../client/index.js";
import { DEFAULT_QUEUE, type QueueConfig, queueSettings } from "../core/queue.js";
import type { RunningServer } from "../server.js";
import { listAll, unlessGone } from "./lookup.js";

/** How one request to a push handler ended. */
export interface PushOutcome {
  readonly queue: string;
  readonly name: string;
  readonly url: string;
  readonly succeeded: boolean;
  /** Why it did not succeed. */
  readonly failure?: string;
}

export interface PushRun {
  readonly server: RunningServer;
  readonly client: Leasehold;
  /** The queues as the test gave them. */
  readonly config: QueueConfig;
  readonly maxRequests: number;
}

/** With a rate of 0 a push task stays where a test can look at it, until `RunTask` sends it. */
export function withPushHeld(config: QueueConfig): QueueConfig {
  const queues = new Map([[DEFAULT_QUEUE, queueSettings()], ...config.queues]);
  for (const [name, settings] of queues) {
    if (settings.mode === "push") queues.set(name, { ...settings, ratePerSecond: 0 });
  }
  return { ...config, queues };
}

/** One request at a time, so that a test sees the same order on every run. */
export async function runDueTasks(run: PushRun): Promise<PushOutcome[]> {
  const outcomes: PushOutcome[] = [];
  for (;;) {
    const before = outcomes.length;
    await quiet(run.server);
    for (const queue of await sendingQueues(run)) {
      for (const { name, url } of await listAll(queue, "due")) {
        if (outcomes.length >= run.maxRequests) {
          throw new Error(`tasks are still due after ${run.maxRequests} requests; if that is right, raise maxRequests`);
        }
        // An earlier handler may have deleted it.
        const wasSent = await unlessGone(queue.runTask(name).then(() => true));
        if (wasSent) outcomes.push({ queue: queue.name, name, url, ...(await verdict(run.server, queue, name)) });
      }
    }
    if (outcomes.length === before) return outcomes;
  }
}

async function sendingQueues({ client, config }: PushRun): Promise<Queue[]> {
  return (await client.listQueues())
    .filter(({ state, settings }) => settings.mode === "push" && state === "running")
    .filter(({ name }) => config.queues.get(name)?.ratePerSecond !== 0)
    .map(({ name }) => client.queue(name));
}

async function verdict(
  server: RunningServer,
  queue: Queue,
  name: string,
): Promise<Pick<PushOutcome, "succeeded" | "failure">> {
  await quiet(server);
  const kept = await unlessGone(queue.getTask(name));
  return kept === undefined ? { succeeded: true } : { succeeded: false, failure: kept.lastAttempt?.outcome };
}

/** Waits until every request has ended and its outcome is stored. */
async function quiet(server: RunningServer): Promise<void> {
  for (await server.settled(); server.load().pushRequests > 0; await server.settled()) await sleep(1);
}
