import { setTimeout as sleep } from "node:timers/promises";
import { Leasehold, type LeaseholdError } from "../../dist/src/client/index.js";
import { collect } from "../collector.js";
import { type Part, QUOTAS, RATIONED, rareCases, verdictOf } from "../run.js";
import { SeededRandom } from "../seeded-random.js";
import { waitFor } from "../wait-for.js";
import { type QuotaHistory, quotaCoverage } from "./checker.js";

/** The small tasks reach a tag's count first, and the large ones its bytes. Together they want more than the queue has. */
const PAYLOAD_BYTES: Record<string, number> = { [QUOTAS.payingTag]: 0, "": 0, small: 0, large: 200, larger: 220 };

/** Runs a producer on each server. They race for every bit of room in a queue's quotas, and leave the queue empty. */
export async function runQuotas({ history, seed, addresses, meanwhile, drainMs }: Part<QuotaHistory>): Promise<void> {
  const clients = addresses.map((address) => new Leasehold({ address, timeoutSeconds: 3 }));
  const queues = clients.map((client) => client.queue(RATIONED));
  const random = new SeededRandom(seed, "quotas");
  let isOver = false;

  async function produce(): Promise<void> {
    const settings = { maxTasks: QUOTAS.payingTasks };
    while ((await queues[0].putTagSettings(QUOTAS.payingTag, settings).then(() => "ok", verdictOf)) !== "ok");
    const open = new Map<number, Promise<unknown>>();
    while (!isOver) {
      // All the servers get the same tasks at the same moment, but for one that has not answered the last call.
      const tags = Array.from({ length: random.between(1, 6) }, () => random.pick(Object.keys(PAYLOAD_BYTES)));
      const specs = tags.map((tag) => ({ tag, payload: ".".repeat(PAYLOAD_BYTES[tag]) }));
      for (const [server, queue] of queues.entries()) {
        if (open.has(server)) continue;
        const call = queue.enqueueAll(specs).catch((error: LeaseholdError) => verdictOf(error));
        open.set(
          server,
          call.then(() => open.delete(server)),
        );
      }
      await sleep(random.between(20, 100));
    }
    await Promise.all(open.values());
  }

  async function direct(): Promise<void> {
    await meanwhile();
    await waitFor(drainMs, async () => rareCases(quotaCoverage(history)).length === 0);
    isOver = true;
  }

  await collect({
    addresses,
    queue: RATIONED,
    producers: Promise.all([direct(), produce()]),
    pauseMs: () => 200,
    onListing(tasks) {
      history.listings.push(tasks.map(({ tag, sizeBytes }) => ({ tag, sizeBytes })));
      return tasks.filter(() => random.percent(20));
    },
  });
  await Promise.all(clients.map((client) => client.close()));
}
