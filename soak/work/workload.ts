import { setTimeout as sleep } from "node:timers/promises";
import { Leasehold, type Queue } from "../../dist/src/client/index.js";
import { emptyHistory } from "../history.js";
import { topUp } from "../producer.js";
import { STOPPED, startingAt, WORKED } from "../run.js";
import { SeededRandom } from "../seeded-random.js";
import { waitFor } from "../wait-for.js";
import { healthyStops } from "./checker.js";
import { lostLeaseInSilence, untestedPaths } from "./coverage.js";
import { Handlers, WORK_OPTIONS } from "./handlers.js";
import type { WorkHistory } from "./history.js";
import { openNetwork, type Route } from "./network.js";
import { stopMidway } from "./stopper.js";
import { TickClock } from "./tick-clock.js";

export interface WorkWorkload {
  readonly history: WorkHistory;
  readonly seed: number;
  readonly addresses: readonly string[];
  /** The workers work until this resolves, and leaves every server running. */
  meanwhile(silenceLink: () => void): Promise<void>;
  /** How long the paths that are still untested get after the faults, and then how long the queue gets to drain. */
  readonly drainMs: number;
}

/** The store is nearly full all the time, and a small batch has the best chance to fit. */
const MOST_TASKS_PER_ENQUEUE = 5;

/** After the faults, the run goes on until this many workers have stopped on a healthy link. */
const LEAST_STOPS = 5;

/**
 * On a busy machine a worker takes longer leases, so a handler on a silent link may time out before its lease ends. If
 * that happened every time, more links go silent after the faults.
 */
const EXTRA_SILENCES = { most: 8, everyMs: 5000 } as const;

/** Runs workers that use the client's `work()`, drains their queue, and leaves both of their queues empty. */
export async function runWorkers({ history, seed, addresses, meanwhile, drainMs }: WorkWorkload): Promise<void> {
  const network = await openNetwork(addresses);
  const client = new Leasehold({ address: addresses });
  const [worked, stopped] = [client.queue(WORKED), client.queue(STOPPED)];
  const ticks = new TickClock();
  const handlers = new Handlers(history.runs, worked, ticks);
  let phase: "producing" | "draining" | "over" = "producing";
  let tasks = 0;

  /** Runs one worker after another. Some live long enough to notice a silent link and to connect again. */
  async function workOn({ address, link }: Route, index: number): Promise<void> {
    const lives = new SeededRandom(seed, `work/lives/${index}`);
    const handler = handlers.on(link, new SeededRandom(seed, `work/handler/${index}`));
    const closing: Promise<void>[] = [];
    while (phase !== "over") {
      const own = new Leasehold({ address });
      const worker = own.queue(WORKED).work(handler, WORK_OPTIONS);
      const lifeMs = index === 0 || lives.percent(10) ? 40_000 : lives.between(300, 3000);
      await waitFor(lifeMs, async () => phase === "over");
      closing.push(worker.stop().then(() => own.close()));
    }
    await Promise.all(closing);
  }

  async function stopWorkers(): Promise<void> {
    const random = new SeededRandom(seed, "work/stopper");
    for (let count = 0; phase === "producing"; count++) {
      const stop = await stopMidway(stopped, network.healthyAddress, `worker-${count}`, random);
      if (stop !== undefined) history.stops.push(stop);
      await empty(stopped).catch(() => sleep(100));
    }
  }

  async function direct(): Promise<void> {
    await meanwhile(() => handlers.silencesWanted++);
    const hasLostLease = async (): Promise<boolean> => history.runs.some(lostLeaseInSilence);
    for (let count = 0; count < EXTRA_SILENCES.most && !(await hasLostLease()); count++) {
      handlers.silencesWanted++;
      await waitFor(EXTRA_SILENCES.everyMs, hasLostLease);
    }
    await waitFor(
      drainMs,
      async () => untestedPaths(history).length === 0 && healthyStops(history).length >= LEAST_STOPS,
    );
    phase = "draining";
    handlers.silencesWanted = 0;
    for (const { link } of network.routes) link.cutSilent();
    await producers;
    await waitFor(drainMs, async () => (await worked.get()).stats.tasks <= 0);
    phase = "over";
  }

  function produce(index: number): Promise<void> {
    const role = {
      history: { ...emptyHistory(), enqueues: history.enqueues },
      random: new SeededRandom(seed, `work/producer/${index}`),
      addresses: startingAt(index, addresses),
      isOver: () => phase !== "producing",
    };
    return topUp(role, WORKED, () => tasks++, MOST_TASKS_PER_ENQUEUE);
  }

  const producers = Promise.all([...[0, 1, 2].map(produce), stopWorkers()]);
  await Promise.all([direct(), producers, ...network.routes.map(workOn)]);
  await handlers.settle();
  ticks.stop();
  await network.close();
  history.remaining.push(...(await empty(worked)).map(Number));
  await empty(stopped);
  await client.close();
}

/** Deletes the queue's tasks, which always fit on one page, and returns their payloads. */
async function empty(queue: Queue): Promise<string[]> {
  const { tasks } = await queue.listTasks({ pageSize: 1000, payloadPreviews: true });
  if (tasks.length > 0) await queue.deleteTasks(tasks.map(({ name }) => name));
  return tasks.map(({ payloadPreview }) => new TextDecoder().decode(payloadPreview));
}
