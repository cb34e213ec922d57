import { Queue, Worker } from "bullmq";
import { end, outputOf, run, scratchFolder } from "../../test/support/children.js";
import { freePort } from "../../test/support/postgres-instance.js";
import type { System } from "./system.js";

export const bullmq: System = {
  name: "BullMQ",
  needs: "redis-server",
  async start() {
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
