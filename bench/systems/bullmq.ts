import { FlowProducer, Queue, Worker } from "bullmq";
import { end, outputOf, run, scratchFolder } from "../../test/support/children.js";
import { freePort } from "../../test/support/postgres-instance.js";
import { payloadOf, Tally } from "../support/payloads.js";
import { msTakenBy, times } from "../support/statistics.js";
import type { System } from "./system.js";

export async function startRedis() {
  const connection = { host: "127.0.0.1", port: await freePort() };
  const settings = {
    bind: connection.host,
    port: connection.port,
    appendonly: "yes",
    appendfsync: "always",
    save: "",
  };
  const flags = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, String(value)]);
  const redis = run("redis-server", flags, scratchFolder());
  await outputOf(redis, /Ready to accept connections/);
  return { connection, redis };
}

export const bullmq: System = {
  name: "BullMQ",
  needs: "redis-server",
  async start() {
    const { connection, redis } = await startRedis();
    const queue = new Queue<string>("jobs", { connection, defaultJobOptions: { removeOnComplete: true } });
    return {
      enqueue: (payloads) =>
        payloads.length === 1
          ? queue.add("job", payloads[0])
          : queue.addBulk(payloads.map((data) => ({ name: "job", data }))),
      // It has no call that fetches a batch. Its worker holds as many tasks at once, and fetches as it finishes.
      async drain({ callers, batch }, tally) {
        const worker = new Worker<string>("jobs", async (job) => tally.receive(job.data), {
          connection,
          concurrency: callers * batch,
        });
        let finished = 0;
        await new Promise((resolve) => worker.on("completed", () => ++finished === tally.count && resolve(undefined)));
        const finishedAt = performance.now();
        await worker.close();
        return finishedAt;
      },
      remaining: () => queue.getJobCountByTypes("waiting", "active", "failed"),
      async stop() {
        await queue.close();
        await end(redis);
      },
    };
  },
};

/**
 * Returns the time from the start of a flow's creation until its parent runs, on a new Redis. BullMQ's defaults keep the
 * finished children, as a workflow keeps its tasks.
 */
export async function timeBullmqFlow(children: number, concurrency: number): Promise<number> {
  const { connection, redis } = await startRedis();
  const producer = new FlowProducer({ connection });
  const tally = new Tally(children);
  const workers = [
    new Worker("finish", async () => {}, { connection }),
    new Worker<string>("jobs", async (job) => tally.receive(job.data), { connection, concurrency }),
  ];
  await Promise.all([producer, ...workers].map((each) => each.waitUntilReady()));
  const finished = new Promise((resolve) => workers[0].once("active", resolve));
  const child = (index: number) => ({ name: "job", queueName: "jobs", data: payloadOf(index) });
  const ms = await msTakenBy(async () => {
    await producer.add({ name: "finish", queueName: "finish", children: times(children, child) });
    await finished;
  });
  tally.check(bullmq.name);
  await Promise.all([producer, ...workers].map((each) => each.close()));
  await end(redis);
  return ms;
}
