import { setTimeout as sleep } from "node:timers/promises";
import { payloadOf } from "../support/payloads.js";
import { startLeasehold } from "../support/server.js";
import { median, msTakenBy, type Samples } from "../support/statistics.js";
import { JOBS } from "../systems/leasehold.js";

export const LATENCY = { enqueue: "median enqueue, ms", handOver: "median enqueue to worker, ms" } as const;

const CALLS = 200;
/** Light load: some 150 calls a second. */
const REST_MS = 5;

/** Round 0 only warms up. */
export async function measureLatency(samples: Samples, rounds: number): Promise<void> {
  const server = await startLeasehold([JOBS]);
  const queue = server.client.queue(JOBS.name);
  const spec = { payload: payloadOf(0) };
  for (let round = 0; round <= rounds; round++) {
    const handOvers: number[] = [];
    for (let call = 0; call < CALLS; call++) {
      const waiting = queue.leaseTasks({ waitSeconds: 10 });
      await sleep(REST_MS);
      handOvers.push(await msTakenBy(() => Promise.all([queue.enqueue(spec), waiting])));
      await queue.deleteTask((await waiting)[0]);
    }
    const enqueues: number[] = [];
    for (let call = 0; call < CALLS; call++) {
      await sleep(REST_MS);
      enqueues.push(await msTakenBy(() => queue.enqueue(spec)));
    }
    await queue.purge();
    if (round === 0) continue;
    samples.add(LATENCY.enqueue, median(enqueues));
    samples.add(LATENCY.handOver, median(handOvers));
  }
  await server.stop();
}
