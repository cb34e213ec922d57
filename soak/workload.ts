import { setTimeout as sleep } from "node:timers/promises";
import { Leasehold, type Queue } from "../dist/src/client/index.js";
import { type History, hasReachedLimit, type StorageReading } from "./history.js";
import { produce, topUp } from "./producer.js";
import { LIMITED, ORDERED, PACED, PULL, PUSH, type Role, startingAt, verdictOf } from "./run.js";
import { SeededRandom } from "./seeded-random.js";
import { waitFor } from "./wait-for.js";
import { Worker } from "./worker.js";

export interface Workload {
  readonly history: History;
  readonly seed: number;
  readonly addresses: readonly string[];
  /** The actors work until this resolves, and leaves every server running. It may stop the producers sooner. */
  meanwhile(stopProducers: () => void): Promise<void>;
  /** How long the queues get to drain. What is left after that counts as lost. */
  readonly drainMs: number;
}

const PRODUCERS = 3;
/** The workers of each queue. Each queue has one on every server. */
const WORKERS = { [PULL]: 4, [ORDERED]: 3, [LIMITED]: 3, [PACED]: 3 };

/** Runs the actors, audits the account with tasks in store, drains the queues and audits it again. */
export async function runWorkload({ history, seed, addresses, meanwhile, drainMs }: Workload): Promise<void> {
  const client = new Leasehold({ address: addresses });
  let tasks = 0;

  async function perform(name: string, producers: number, during: Workload["meanwhile"]): Promise<void> {
    let isOver = false;
    let areProducersOver = false;
    const cast = (count: number, part: string, isDone = () => isOver): Role[] =>
      Array.from({ length: count }, (_, index) => ({
        history,
        random: new SeededRandom(seed, `${name}/${part}/${index}`),
        addresses: startingAt(index, addresses),
        isOver: isDone,
      }));
    const stopProducers = (): void => {
      areProducersOver = true;
    };
    const end = (): void => {
      stopProducers();
      isOver = true;
    };
    const work = async (role: Role, queue: string): Promise<void> => {
      // The producers fill the storage first, so that even a short run on a busy machine reaches its limit.
      while (queue === PULL && producers > 0 && !areProducersOver && !hasReachedLimit(history)) await sleep(20);
      await new Worker(role, queue).run();
    };
    await Promise.all([
      ...cast(producers, "producer", () => areProducersOver).map((role) => produce(role, () => tasks++)),
      ...[ORDERED, LIMITED, PACED].flatMap((queue) =>
        cast(producers, `${queue} producer`, () => areProducersOver).map((role) => topUp(role, queue, () => tasks++)),
      ),
      ...Object.entries(WORKERS).flatMap(([queue, count]) =>
        cast(count, `${queue} worker`).map((role) => work(role, queue)),
      ),
      ...cast(1, "watcher").map((role) => watchStorage(role, client)),
      during(stopProducers).finally(end),
    ]);
  }

  await perform("faults", PRODUCERS, meanwhile);
  history.storage.push(await audit(client, drainMs));
  await perform("drain", 0, () =>
    waitFor(drainMs, async () => (await client.listQueues()).every(({ stats }) => stats.tasks <= 0)),
  );
  history.storage.push(await audit(client, drainMs));
  await client.close();
}

async function watchStorage({ history, isOver }: Role, client: Leasehold): Promise<void> {
  while (!isOver()) {
    await client.getStorage({ timeoutSeconds: 1 }).then((reading) => history.storage.push(reading), verdictOf);
    await sleep(50);
  }
}

/** With no lease running and the push queue paused, no task can move while the pages are read. */
async function audit(client: Leasehold, limitMs: number): Promise<StorageReading> {
  await client.queue(PUSH).pause();
  await waitFor(limitMs, async () => (await client.listQueues()).every(({ stats }) => stats.leased <= 0));
  let listedBytes = 0;
  for (const name of [PUSH, ...Object.keys(WORKERS)]) listedBytes += await bytesIn(client.queue(name));
  const reading = { ...(await client.getStorage()), listedBytes };
  await client.queue(PUSH).resume();
  return reading;
}

async function bytesIn(queue: Queue): Promise<number> {
  let bytes = 0;
  let pageToken = "";
  do {
    const page = await queue.listTasks({ pageSize: 1000, pageToken });
    for (const task of page.tasks) bytes += task.sizeBytes;
    pageToken = page.nextPageToken;
  } while (pageToken !== "");
  return bytes;
}
