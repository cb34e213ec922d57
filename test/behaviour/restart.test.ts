import { describe, expect, test } from "vitest";
import { QueueState } from "../../gen/leasehold/v1/queue_service_pb.js";
import { HttpMethod } from "../../gen/leasehold/v1/task_pb.js";
import { HOUR, SECOND } from "../../src/core/time.js";
import { startWithQueues, times } from "../support/queue.js";
import { bytes, seconds, verdict } from "../support/rpc.js";

describe("a restart", () => {
  test("keeps every task as it was, with its lease, and the counters", async () => {
    const { server, jobs, idle } = await startWithQueues();
    await jobs.addFailed({ name: "failed" });
    await jobs.add("leased", "deleted", { name: "due", payload: bytes("x"), tag: "t" }, { countdown: seconds(5) });
    await idle.add({ name: "push", method: HttpMethod.PUT, url: "/a?b", headers: { A: "b" }, target: "v1.worker" });
    const held = await jobs.leaseOne();
    await jobs.remove("deleted");
    const everything = () =>
      Promise.all([jobs.list(), jobs.get("due"), idle.get("push"), jobs.counts(), server.queues.getStorage()]);
    const before = await everything();
    await server.restart();
    expect(await everything()).toEqual(before);
    expect(await verdict(jobs.enqueue({ name: "deleted" }))).toBe("TOMBSTONED_TASK");
    expect(await verdict(jobs.modify(held, HOUR))).toBe("OK");
  });

  test("catches up with the leases that ended while the server was down", async () => {
    const { server, jobs } = await startWithQueues();
    await jobs.add("again", { name: "last", retry: { taskRetryLimit: 0 } });
    await jobs.lease();
    await server.stop();
    server.clock.advance(HOUR);
    await server.restart();
    await server.advance(SECOND);
    expect(await jobs.counts()).toMatchObject({ tasks: 1, leased: 0, failed: 1 });
    expect(await jobs.leaseOne()).toMatchObject({ name: "again", attempt: 2 });
  });

  test("brings no purged task back, and leaves a paused queue paused", async () => {
    const { server, jobs } = await startWithQueues();
    await jobs.add(...times(1000, () => ({})));
    await jobs.pause();
    await jobs.purge();
    await server.restart();
    expect([await jobs.names(), (await jobs.read()).state]).toEqual([[], QueueState.PAUSED]);
  });

  test("with no queue file leaves the queues and the storage limit as they are", async () => {
    const { server } = await startWithQueues({ retryLimit: 3, storageLimit: 5000 });
    const settings = () => Promise.all([server.queues.listQueues(), server.queues.getStorage()]);
    const before = await settings();
    await server.restart({ queues: undefined });
    expect(await settings()).toEqual(before);
  });

  test("with another queue file applies it", async () => {
    const { server, jobs } = await startWithQueues();
    await server.restart({ queues: "queue: []" });
    expect((await jobs.read()).state).toBe(QueueState.DISABLED);
  });
});
