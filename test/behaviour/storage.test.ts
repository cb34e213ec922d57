import { describe, expect, test } from "vitest";
import { MIB } from "../../src/core/limits.js";
import { HOUR } from "../../src/core/time.js";
import { sized, standardQueueFile, startWithQueues, times } from "../support/queue.js";
import { bytes, verdict } from "../support/rpc.js";
import { startTestServer } from "../support/server.js";

describe("size_bytes", () => {
  test("of a pull task is its payload, name, tag and namespace in bytes, plus 64", async () => {
    const { jobs } = await startWithQueues();
    await jobs.enqueue({ name: "abc", payload: bytes("12345"), tag: "€", namespace: "ns" });
    expect((await jobs.get("abc")).sizeBytes).toBe(BigInt(3 + 5 + 3 + 2 + 64));
  });

  test("counts a generated name", async () => {
    const { jobs, usedBytes } = await startWithQueues();
    const { name } = await jobs.enqueue();
    expect([Number((await jobs.get(name)).sizeBytes), await usedBytes()]).toEqual([name.length + 64, name.length + 64]);
  });

  test("of a push task counts its URL and headers too", async () => {
    const { idle } = await startWithQueues();
    await idle.enqueue({
      name: "abc",
      payload: bytes("12345"),
      url: "/work",
      headers: { "Content-Type": "text/plain" },
    });
    expect((await idle.get("abc")).sizeBytes).toBe(BigInt(3 + 5 + 5 + 12 + 10 + 64));
  });
});

describe("the total storage limit", () => {
  test("is 100M unless the file says otherwise", async () => {
    const { queues } = await startTestServer();
    expect(await queues.getStorage()).toMatchObject({ usedBytes: 0n, limitBytes: BigInt(100 * MIB) });
  });

  test("is exact, and shared by push and pull queues", async () => {
    const { jobs, other, idle, usedBytes } = await startWithQueues({ storageLimit: 300 });
    await jobs.enqueue(sized("a", 100));
    await idle.enqueue({ name: "b", url: "/".padEnd(35, "x") });
    expect(await verdict(other.enqueue(sized("c", 101)))).toBe("STORAGE_LIMIT_EXCEEDED");
    await other.enqueue(sized("c", 100));
    expect(await usedBytes()).toBe(300);
    expect(await verdict(idle.enqueue())).toBe("STORAGE_LIMIT_EXCEEDED");
  });

  test("stays exact when enqueues race", async () => {
    const { jobs, usedBytes } = await startWithQueues({ storageLimit: 1000 });
    const verdicts = await Promise.all(times(40, (index) => verdict(jobs.enqueue(sized(`t${index}`, 100)))));
    expect(verdicts.sort()).toEqual([...times(10, () => "OK"), ...times(30, () => "STORAGE_LIMIT_EXCEEDED")]);
    expect(await usedBytes()).toBe(1000);
  });

  test("lets leases go on when reached, and a delete or purge frees room at once", async () => {
    const { jobs } = await startWithQueues({ storageLimit: 100 });
    await jobs.add(sized("a", 100));
    const held = await jobs.leaseOne();
    expect(await verdict(jobs.enqueue(sized("b", 100)))).toBe("STORAGE_LIMIT_EXCEEDED");
    await jobs.finish(held);
    expect(await verdict(jobs.enqueue(sized("b", 100)))).toBe("OK");
    await jobs.purge();
    expect(await verdict(jobs.enqueue(sized("c", 100)))).toBe("OK");
  });

  test("does not hide that a repeated enqueue had succeeded", async () => {
    const { jobs } = await startWithQueues({ storageLimit: 100 });
    await jobs.add(sized("a", 100));
    expect(await verdict(jobs.enqueue(sized("a", 100)))).toBe("TASK_ALREADY_EXISTS");
  });

  test("deletes nothing when set below current use", async () => {
    const { server, jobs } = await startWithQueues();
    await jobs.add(sized("a", 100), sized("b", 100));
    await server.reload(standardQueueFile({ storageLimit: 80 }));
    await server.advance(HOUR);
    expect(await server.queues.getStorage()).toMatchObject({ usedBytes: 200n, limitBytes: 80n });
    expect(await verdict(jobs.enqueue({ name: "c" }))).toBe("STORAGE_LIMIT_EXCEEDED");
    expect(await jobs.leaseNames()).toEqual(["a", "b"]);
  });
});
