import PgBoss from "pg-boss";
import { startPostgres } from "../support/postgres.js";
import { drainBy, type System } from "./system.js";

const QUEUE = "jobs";

export const pgBoss: System = {
  name: "pg-boss",
  async start() {
    const postgres = await startPostgres();
    const boss = new PgBoss({ connectionString: postgres.url, max: 25, supervise: false, schedule: false });
    await boss.on("error", () => {}).start();
    await boss.createQueue(QUEUE);
    return {
      enqueue: (payloads) =>
        payloads.length === 1
          ? boss.send(QUEUE, { text: payloads[0] })
          : boss.insert(payloads.map((text) => ({ name: QUEUE, data: { text } }))),
      // Its workers rest for half a second between fetches, so fetch and deleteJob are its fast way.
      drain: (workload, tally) =>
        drainBy(workload, async () => {
          const jobs = await boss.fetch<{ text: string }>(QUEUE, { batchSize: workload.batch, priority: false });
          for (const { data } of jobs) tally.receive(data.text);
          if (jobs.length > 0)
            await boss.deleteJob(
              QUEUE,
              jobs.map((job) => job.id),
            );
          return jobs.length;
        }),
      remaining: () => boss.getQueueSize(QUEUE, { before: "completed" }),
      async stop() {
        await boss.stop({ graceful: false, wait: true });
        await postgres.remove();
      },
    };
  },
};
