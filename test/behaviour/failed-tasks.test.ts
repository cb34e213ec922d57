import { describe, expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { MIB } from "../../src/core/limits.js";
import { DAY, HOUR, MINUTE, SECOND } from "../../src/core/time.js";
import { LEASE_MS, sized, startWithQueues, times } from "../support/queue.js";
import { bytes, duration, epochMs, failureOf, text, verdict } from "../support/rpc.js";
import { scrape } from "../support/scrape.js";
import { START } from "../support/server.js";

describe("a retry limit", () => {
  test.each([0, 2])("of %i allows one lease more, then fails the task though nobody polls", async (retryLimit) => {
    const { server, jobs } = await startWithQueues({ retryLimit });
    await jobs.add("a");
    for (let attempt = 1; attempt <= retryLimit + 1; attempt++) {
      expect((await jobs.leaseOne()).attempt).toBe(attempt);
      await server.advance(LEASE_MS - 1);
      expect(await jobs.stateOf("a")).toBe(TaskState.LEASED);
      await server.advance(1);
    }
    await server.advance(SECOND);
    expect(await jobs.counts()).toEqual({ tasks: 0, leased: 0, failed: 1, bytes: 0 });
    expect(await jobs.get("a")).toMatchObject({ state: TaskState.FAILED, attempts: retryLimit + 1 });
    expect(await jobs.leaseNames()).toEqual([]);
  });

  test("holds at the very instant that the last lease ends", async () => {
    const { server, jobs } = await startWithQueues({ retryLimit: 0 });
    await jobs.add("spent", "fresh");
    await jobs.leaseOne({ leaseDuration: duration(1) });
    server.clock.advance(1);
    expect(await jobs.leaseNames({ maxTasks: 1 })).toEqual(["fresh"]);
  });

  test("fails a task in a paused queue too", async () => {
    const { server, jobs } = await startWithQueues({ retryLimit: 0 });
    await jobs.add("a");
    await jobs.leaseOne();
    await jobs.pause();
    await server.advance(LEASE_MS + SECOND);
    expect(await jobs.counts()).toMatchObject({ tasks: 0, failed: 1 });
  });

  test("of the task replaces the queue's as a whole", async () => {
    const { server, jobs } = await startWithQueues({ retryLimit: 1 });
    await jobs.add({ name: "fewer", retry: { taskRetryLimit: 0 } }, "queues", { name: "unlimited", retry: {} });
    for (const names of [["fewer", "queues", "unlimited"], ["queues", "unlimited"], ["unlimited"], ["unlimited"]]) {
      expect(await jobs.leaseNames()).toEqual(names);
      await server.advance(LEASE_MS);
    }
  });
});

describe("a failed task", () => {
  test("can be listed and read for 7 days", async () => {
    const { server, jobs } = await startWithQueues();
    await jobs.addFailed({ name: "a", payload: bytes("evidence") });
    await server.advance(7 * DAY - 1);
    expect(await jobs.names({ state: TaskState.FAILED })).toEqual(["a"]);
    const task = await jobs.get("a");
    expect([text(task.spec?.payload), epochMs(task.failedAt)]).toEqual(["evidence", START]);
    expect(task.lastAttempt?.outcome).toMatch(/lease|released/i);
    await server.advance(MINUTE);
    expect(await verdict(jobs.get("a"))).toBe("UNKNOWN_TASK");
    expect((await jobs.counts()).failed).toBe(0);
    expect((await server.queues.getStorage()).failedBytes).toBe(0n);
  });

  test("is kept for the operator's window", async () => {
    const { server, jobs } = await startWithQueues({ policy: { failedRetentionMs: HOUR } });
    await jobs.addFailed({ name: "a" });
    await server.advance(HOUR + MINUTE);
    expect(await jobs.names()).toEqual([]);
  });

  test("takes no room under the total storage limit", async () => {
    const { server, jobs } = await startWithQueues({ storageLimit: 100 });
    await jobs.addFailed(sized("a", 100));
    expect(await server.queues.getStorage()).toMatchObject({
      usedBytes: 0n,
      failedBytes: 100n,
      failedLimitBytes: BigInt(100 * MIB),
    });
    expect(await verdict(jobs.enqueue(sized("b", 100)))).toBe("OK");
  });

  test("is dropped from the queue that holds most once the cap is passed, which is logged and counted", async () => {
    const { server, jobs, other } = await startWithQueues({ policy: { failedStorageLimitBytes: 400 } });
    await other.addFailed(sized("oldest", 100));
    await server.advance(MINUTE);
    for (const name of ["a", "b", "c", "d", "e"]) await jobs.addFailed(sized(name, 100));
    await server.advance(SECOND);
    expect([await other.names(), await jobs.names()]).toEqual([["oldest"], ["c", "d", "e"]]);
    expect(await verdict(jobs.enqueue({ name: "a" }))).toBe("TOMBSTONED_TASK");
    expect(server.logs.filter(({ message }) => message.includes("failed_storage_limit"))).toMatchObject([
      { level: "warn", fields: { queue: "jobs", task: "a" } },
      { level: "warn", fields: { queue: "jobs", task: "b" } },
    ]);
    expect(await scrape(server)).toMatchObject({
      'failed_tasks_dropped_total{queue="jobs"}': 2,
      'failed_tasks_dropped_total{queue="other"}': 0,
    });
  });

  test.each([
    { sizes: [600, 500], limit: 800, left: [400, 400] },
    { sizes: [100, 100], limit: 150, left: [0, 100] },
    { sizes: [300, 700], limit: 900, left: [300, 600] },
  ])("in queues of $sizes bytes and with a cap of $limit leaves $left", async ({ sizes, limit, left }) => {
    const { server, jobs, other } = await startWithQueues({ policy: { failedStorageLimitBytes: limit } });
    const queues = [jobs, other];
    for (const [index, queue] of queues.entries()) {
      for (let task = 0; task < sizes[index] / 100; task++) await queue.addFailed(sized(`task-${task}`, 100));
    }
    await server.advance(SECOND);
    expect(await Promise.all(queues.map(async (queue) => 100 * (await queue.counts()).failed))).toEqual(left);
  });
});

describe("RetryFailedTasks", () => {
  test("starts the attempts afresh, and no old token fits", async () => {
    const { jobs, usedBytes } = await startWithQueues();
    const old = await jobs.addFailed(sized("a", 100));
    expect(await jobs.retry("a")).toBe(1);
    expect(await usedBytes()).toBe(100);
    const task = await jobs.get("a");
    expect([task.state, task.attempts, task.failedAt]).toEqual([TaskState.DUE, 0, undefined]);
    expect(await verdict(jobs.finish(old))).toBe("TASK_LEASE_EXPIRED");
    expect((await jobs.leaseOne()).attempt).toBe(1);
    expect(await verdict(jobs.finish(old))).toBe("TASK_LEASE_EXPIRED");
    expect(await verdict(jobs.modify(old, 0))).toBe("TASK_LEASE_EXPIRED");
  });

  test("with no names retries all of one queue, more than a batch too", async () => {
    const { server, jobs, other } = await startWithQueues({ retryLimit: 0 });
    await other.addFailed({ name: "elsewhere" });
    for (const count of [1000, 200]) {
      await jobs.add(...times(count, () => ({})));
      await jobs.lease();
    }
    await server.advance(LEASE_MS + SECOND);
    expect(await jobs.retry()).toBe(1200);
    expect(await jobs.counts()).toMatchObject({ tasks: 1200, failed: 0 });
    expect(await other.stateOf("elsewhere")).toBe(TaskState.FAILED);
  });

  test.each([{}, { tag: "a" }, { names: times(250, (index) => `a${249 - index}`) }])(
    "keeps the order of the enqueues, though the tasks failed in another (call %#)",
    async (selection) => {
      const { server, jobs } = await startWithQueues();
      const names = await jobs.add(...times(250, (index) => ({ name: `a${index}`, tag: "a" })));
      const held = await jobs.lease();
      for (const some of [held.slice(20), held.slice(0, 20)]) {
        const requests = some.map(({ name, leaseToken }) => ({ queue: "jobs", name, leaseToken, permanent: true }));
        await server.tasks.failTasks({ requests });
        await server.advance(SECOND);
      }
      // Time passes between the steps of the call.
      let now = server.clock.now();
      server.clock.now = () => now++;
      expect((await server.tasks.retryFailedTasks({ queue: "jobs", ...selection })).retried).toBe(250);
      expect(await jobs.leaseNames()).toEqual(names);
    },
  );

  test("leaves a task that has not failed alone, and counts a repeated name once", async () => {
    const { jobs } = await startWithQueues();
    await jobs.addFailed(sized("failed", 100));
    await jobs.add(sized("leased", 100));
    await jobs.leaseOne();
    expect(await jobs.retry("failed", "leased", "failed")).toBe(1);
    expect(await jobs.counts()).toEqual({ tasks: 2, leased: 1, failed: 0, bytes: 200 });
  });

  test("retries the named tasks together or not at all", async () => {
    const { jobs } = await startWithQueues({ storageLimit: 199 });
    await jobs.addFailed(sized("a", 100));
    await jobs.addFailed(sized("b", 100));
    expect(await verdict(jobs.retry("a", "missing"))).toBe("UNKNOWN_TASK");
    expect(await verdict(jobs.retry("a", "b"))).toBe("STORAGE_LIMIT_EXCEEDED");
    expect(await jobs.names({ state: TaskState.FAILED })).toEqual(["a", "b"]);
  });

  test("with no names goes oldest first for as long as there is room, and says how far it got", async () => {
    const { server, jobs } = await startWithQueues({ storageLimit: 250 });
    for (const name of ["c", "b", "a"]) {
      await jobs.addFailed(sized(name, 100));
      await server.advance(SECOND);
    }
    expect((await failureOf(jobs.retry())).message).toMatch(/^STORAGE_LIMIT_EXCEEDED.*\b2\b/);
    expect(await jobs.names({ state: TaskState.FAILED })).toEqual(["a"]);
  });
});
