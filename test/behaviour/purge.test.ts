import { describe, expect, test } from "vitest";
import { DAY, HOUR } from "../../src/core/time.js";
import { sized, startWithQueues, times } from "../support/queue.js";
import { seconds, verdict } from "../support/rpc.js";

describe("a purge", () => {
  test("removes the tasks of one queue in every state, and their tokens fit nothing", async () => {
    const { server, jobs, other } = await startWithQueues();
    await other.add(sized("elsewhere", 100));
    await jobs.addFailed({ name: "failed" });
    await jobs.add("leased", "due", { name: "scheduled", countdown: seconds(5) });
    const held = await jobs.leaseOne();
    expect(await jobs.purge()).toBe(4);
    expect(await verdict(jobs.modify(held, 0))).toBe("UNKNOWN_TASK");
    expect(await verdict(jobs.finish(held))).toBe("UNKNOWN_TASK");
    expect(await verdict(jobs.get("due"))).toBe("UNKNOWN_TASK");
    expect(await jobs.retry()).toBe(0);
    for (const later of [0, HOUR, 10 * DAY]) {
      await server.advance(later);
      expect([await jobs.names(), await jobs.leaseNames()]).toEqual([[], []]);
      expect(await jobs.counts()).toEqual({ tasks: 0, leased: 0, failed: 0, bytes: 0 });
      expect(await server.queues.getStorage()).toMatchObject({ usedBytes: 100n, failedBytes: 0n });
    }
  });

  test("spares what comes after it, in the same millisecond and while a backlog is being cleared", async () => {
    const { server, jobs, usedBytes } = await startWithQueues();
    for (const batch of [0, 1, 2]) await jobs.add(...times(1000, (index) => `t${batch}-${index}`));
    expect(await jobs.purge()).toBe(3000);
    await jobs.add(sized("after", 100));
    expect(await verdict(jobs.enqueue({ name: "t2-999" }))).toBe("TOMBSTONED_TASK");
    await server.advance(HOUR);
    expect(await verdict(jobs.enqueue({ name: "t2-999" }))).toBe("TOMBSTONED_TASK");
    expect([await jobs.leaseNames(), await usedBytes()]).toEqual([["after"], 100]);
  });

  test("cuts a stream of enqueues at one instant", async () => {
    const { jobs } = await startWithQueues();
    const names = times(60, (index) => `t${index}`);
    let purging = Promise.resolve(0);
    for (const [index, name] of names.entries()) {
      if (index === 30) purging = jobs.purge();
      await jobs.enqueue({ name });
    }
    const purged = await purging;
    expect(purged).toBeGreaterThanOrEqual(30);
    expect(await jobs.names()).toEqual(names.slice(purged));
  });

  test("counts each tombstone from the purge that removed its task", async () => {
    const { server, jobs } = await startWithQueues();
    await jobs.add("early");
    await jobs.purge();
    server.clock.advance(DAY);
    await jobs.add("late");
    await jobs.purge();
    await server.advance(8 * DAY);
    expect(await verdict(jobs.enqueue({ name: "early" }))).toBe("OK");
    expect(await verdict(jobs.enqueue({ name: "late" }))).toBe("TOMBSTONED_TASK");
  });
});
