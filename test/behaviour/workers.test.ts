import { expect, onTestFinished, test } from "vitest";
import { namesOf, QueueDriver, startWithQueues, times, verdictsOf } from "../support/queue.js";
import { connect } from "../support/rpc.js";

test("16 workers drain 10,000 tasks, and each is handed out once", async () => {
  const { server, jobs, usedBytes } = await startWithQueues();
  const enqueued: string[] = [];
  while (enqueued.length < 10_000) enqueued.push(...(await jobs.add(...times(1000, () => ({})))));

  async function work(worker: number) {
    const connection = connect(server.address);
    onTestFinished(connection.close);
    const queue = new QueueDriver({ ...connection, load: server.load }, "jobs");
    const done: string[] = [];
    for (;;) {
      const tasks = await queue.lease({ maxTasks: 20 + worker });
      if (tasks.length === 0) return done;
      const requests = tasks.map(({ name, leaseToken }) => ({ queue: "jobs", name, leaseToken }));
      expect(verdictsOf(await connection.tasks.deleteTasks({ requests }))).toEqual(tasks.map(() => "OK"));
      done.push(...namesOf(tasks));
    }
  }

  const shares = await Promise.all(times(16, work));
  expect(shares.filter((share) => share.length > 0)).toHaveLength(16);
  expect(shares.flat().sort()).toEqual(enqueued.sort());
  expect([await jobs.counts(), await usedBytes()]).toEqual([{ tasks: 0, leased: 0, failed: 0, bytes: 0 }, 0]);
});
