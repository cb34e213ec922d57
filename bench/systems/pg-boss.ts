import { PgBoss } from "pg-boss";
import { startPostgres } from "../support/postgres.js";
import { drainBy, type InProcessSystem } from "./system.js";

const QUEUE = "jobs";

export async function start(): Promise<InProcessSystem> {
  const postgres = await startPostgres();
  const boss = new PgBoss({ connectionString: postgres.url, max: 25, supervise: false, schedule: false });
  await boss.on("error", () => {}).start();
  await boss.createQueue(QUEUE);
  return {
    enqueue: (payloads) =>
      payloads.length === 1
        ? boss.send(QUEUE, { text: payloads[0] })
        : boss.insert(
            QUEUE,
            payloads.map((text) => ({ data: { text } })),
          ),
    // Its workers rest for half a second between fetches, so fetch and deleteJob are its fast way.
    drain: (workload, tally) =>
      drainBy(workload, async () => {
        const jobs = await boss.fetch<{ text: string }>(QUEUE, { batchSize: workload.batch });
        for (const { data } of jobs) tally.receive(data.text);
        if (jobs.length > 0)
          await boss.deleteJob(
            QUEUE,
            jobs.map((job) => job.id),
          );
        return jobs.length;
      }),
    remaining: async () => Number((await boss.getDb().executeSql("SELECT count(*) FROM pgboss.job")).rows[0].count),
    async stop() {
      await boss.stop({ graceful: false });
      await postgres.remove();
    },
  };
}
