import { describe, expect, test } from "vitest";
import { QueueMode, QueueState } from "../../gen/leasehold/v1/queue_service_pb.js";
import { DAY, HOUR } from "../../src/core/time.js";
import { namesOf, QueueDriver, startWithQueues } from "../support/queue.js";
import { failureOf, seconds, verdict } from "../support/rpc.js";
import { startTestServer } from "../support/server.js";

const TEMP = { name: "temp", mode: QueueMode.PULL };

describe("PutQueue", () => {
  const settings = {
    name: "mail",
    ratePerSecond: 0,
    bucketSize: 600,
    maxConcurrentRequests: 3,
    target: "v2.worker",
    retry: {
      taskRetryLimit: 0,
      taskAgeLimit: seconds(90),
      minBackoffSeconds: 0,
      maxBackoffSeconds: 7,
      maxDoublings: 0,
    },
    acl: { userEmails: ["u@example.com"], writerEmails: ["w@example.com"] },
  };

  test("keeps every setting, zeros too, and ignores the output-only fields", async () => {
    const { queues } = await startTestServer();
    const { queue } = await queues.putQueue({ queue: { ...settings, state: QueueState.PAUSED, listedInFile: true } });
    expect(queue).toMatchObject({ ...settings, mode: QueueMode.PUSH, state: QueueState.RUNNING, listedInFile: false });
    expect((await queues.getQueue({ name: "mail" })).queue).toEqual(queue);
  });

  test("replaces the settings, and keeps the tasks and the pause", async () => {
    const { queues, tasks } = await startTestServer();
    await queues.putQueue({ queue: settings });
    await tasks.enqueueTask({ queue: "mail" });
    await queues.pauseQueue({ name: "mail" });
    const { queue } = await queues.putQueue({ queue: { name: "mail" } });
    expect(queue).toMatchObject({ ratePerSecond: 5, bucketSize: 5, maxConcurrentRequests: 1000, target: "" });
    expect(queue).toMatchObject({ state: QueueState.PAUSED, stats: { tasks: 1n } });
    expect(queue?.retry).toMatchObject({ minBackoffSeconds: 0.1, maxBackoffSeconds: 3600, maxDoublings: 16 });
    expect(queue?.retry?.taskRetryLimit).toBeUndefined();
  });

  test("takes back what GetQueue gave, for either mode", async () => {
    const { server, jobs, idle } = await startWithQueues({ retryLimit: 2 });
    for (const queue of [await jobs.read(), await idle.read()]) {
      expect((await server.queues.putQueue({ queue })).queue).toEqual(queue);
    }
  });

  test("changes the mode of an empty queue only", async () => {
    const { server, jobs } = await startWithQueues();
    await jobs.add("a");
    expect(await verdict(server.queues.putQueue({ queue: { name: "jobs" }, force: true }))).toBe("QUEUE_IN_USE");
    await jobs.remove("a");
    expect((await server.queues.putQueue({ queue: { name: "jobs" } })).queue?.mode).toBe(QueueMode.PUSH);
  });

  test("takes over a disabled queue", async () => {
    const { server, jobs } = await startWithQueues();
    await server.reload("queue: []");
    await server.queues.putQueue({ queue: { name: "jobs", mode: QueueMode.PULL } });
    await server.reload("queue: []");
    expect((await jobs.read()).state).toBe(QueueState.RUNNING);
  });

  test("refuses bad settings, and makes no queue", async () => {
    const { queues } = await startTestServer();
    const outOfRange = [
      { ratePerSecond: -1 },
      { ratePerSecond: Number.NaN },
      { ratePerSecond: Number.POSITIVE_INFINITY },
      { bucketSize: -1 },
      { maxConcurrentRequests: -1 },
      { target: "a.b.c.d" },
      { mode: 9 as QueueMode },
      { retry: { taskRetryLimit: -1 } },
      { retry: { minBackoffSeconds: 2, maxBackoffSeconds: 1 } },
    ];
    const pushOnly = [
      { ratePerSecond: 0 },
      { bucketSize: 1 },
      { maxConcurrentRequests: 1 },
      { target: "a" },
      { retry: { taskAgeLimit: {} } },
    ];
    for (const fields of outOfRange) {
      expect
        .soft(await verdict(queues.putQueue({ queue: { name: "temp", ...fields } })), JSON.stringify(fields))
        .toBe("INVALID_REQUEST");
    }
    for (const fields of pushOnly) {
      expect
        .soft(await verdict(queues.putQueue({ queue: { ...TEMP, ...fields } })), JSON.stringify(fields))
        .toBe("INVALID_QUEUE_MODE");
    }
    expect(await verdict(queues.putQueue())).toBe("INVALID_REQUEST");
    expect(namesOf((await queues.listQueues()).queues)).toEqual(["default"]);
  });
});

test("ListQueues goes by the byte order of names, in which case matters", async () => {
  const { queues } = await startTestServer();
  for (const name of ["b", "a-2", "B", "a1"]) await queues.putQueue({ queue: { name } });
  expect(namesOf((await queues.listQueues()).queues)).toEqual(["B", "a-2", "a1", "b", "default"]);
});

describe("DeleteQueue", () => {
  test("removes the queue and frees its room", async () => {
    const { queues, tasks } = await startTestServer();
    await queues.putQueue({ queue: TEMP });
    await tasks.enqueueTask({ queue: "temp" });
    await queues.deleteQueue({ name: "temp" });
    expect(await verdict(tasks.enqueueTask({ queue: "temp" }))).toBe("UNKNOWN_QUEUE");
    expect(await verdict(queues.deleteQueue({ name: "temp" }))).toBe("UNKNOWN_QUEUE");
    expect(namesOf((await queues.listQueues()).queues)).toEqual(["default"]);
    expect((await queues.getStorage()).usedBytes).toBe(0n);
  });

  test("refuses default, and a queue for as long as the file lists it", async () => {
    const { server } = await startWithQueues();
    expect(await verdict(server.queues.deleteQueue())).toBe("QUEUE_IN_USE");
    expect(await verdict(server.queues.deleteQueue({ name: "jobs" }))).toBe("QUEUE_IN_USE");
    await server.queues.putQueue({ queue: { name: "jobs" } });
    expect(await verdict(server.queues.deleteQueue({ name: "jobs" }))).toBe("QUEUE_IN_USE");
    await server.reload("queue: []");
    expect(await verdict(server.queues.deleteQueue({ name: "jobs" }))).toBe("OK");
  });

  test.each([
    ["7 days", {}, 7 * DAY],
    ["the operator's window", { queueTombstoneMs: HOUR }, HOUR],
  ])("blocks the name for %s", async (_, policy, window) => {
    const { queues, advance } = await startTestServer({ policy });
    await queues.putQueue({ queue: TEMP });
    await queues.deleteQueue({ name: "temp" });
    await advance(window - 1);
    expect(await failureOf(queues.putQueue({ queue: TEMP }))).toMatchObject({ code: 9, reason: "TOMBSTONED_QUEUE" });
    await advance(1);
    expect(await verdict(queues.putQueue({ queue: TEMP }))).toBe("OK");
  });

  test("can be followed by a forced PutQueue, which starts empty and running", async () => {
    const server = await startTestServer();
    const temp = new QueueDriver(server, "temp");
    await server.queues.putQueue({ queue: TEMP });
    await temp.add("a", "b");
    await temp.remove("b");
    await temp.pause();
    await server.queues.deleteQueue({ name: "temp" });
    const { queue } = await server.queues.putQueue({ queue: { name: "temp" }, force: true });
    expect(queue).toMatchObject({ mode: QueueMode.PUSH, state: QueueState.RUNNING, stats: { tasks: 0n } });
    expect(await temp.names()).toEqual([]);
  });
});

test("an empty acl, which leaves a queue to admins, stays when the queue is read and put back", async () => {
  const { queues } = await startTestServer({ queues: "queue:\n- { name: jobs, mode: pull, acl: [] }\n" });
  const { queue } = await queues.getQueue({ name: "jobs" });
  expect((await queues.putQueue({ queue })).queue?.acl).toMatchObject({ userEmails: [], writerEmails: [] });
});
