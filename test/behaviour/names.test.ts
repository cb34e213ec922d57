import { describe, expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { DAY, HOUR } from "../../src/core/time.js";
import { QueueDriver, startWithQueues, times } from "../support/queue.js";
import { bytes, seconds, verdict } from "../support/rpc.js";

describe("a caller's name", () => {
  test("is refused while its task is scheduled, due, leased or failed", async () => {
    const { jobs } = await startWithQueues();
    await jobs.addFailed({ name: "failed" });
    await jobs.add("leased", "due", { name: "scheduled", countdown: seconds(5) });
    await jobs.leaseOne();
    for (const name of ["scheduled", "due", "leased", "failed"]) {
      expect(await verdict(jobs.enqueue({ name, payload: bytes("second") }))).toBe("TASK_ALREADY_EXISTS");
      expect((await jobs.get(name)).spec?.payload).toHaveLength(0);
    }
  });

  test("is unique across namespaces, but not across queues or letter case", async () => {
    const { jobs, other } = await startWithQueues();
    await jobs.enqueue({ name: "a", namespace: "one" });
    expect(await verdict(jobs.enqueue({ name: "a", namespace: "two" }))).toBe("TASK_ALREADY_EXISTS");
    expect(await verdict(jobs.enqueue({ name: "A" }))).toBe("OK");
    expect(await verdict(other.enqueue({ name: "a" }))).toBe("OK");
  });

  test("goes to exactly one of many callers who race for it", async () => {
    const { jobs } = await startWithQueues();
    const verdicts = await Promise.all(times(20, () => verdict(jobs.enqueue({ name: "a" }))));
    expect(verdicts.sort()).toEqual(["OK", ...times(19, () => "TASK_ALREADY_EXISTS")]);
  });

  test.each<[string, (jobs: QueueDriver) => Promise<unknown>]>([
    ["is finished by its worker", async (jobs) => jobs.finish(await jobs.leaseOne())],
    ["is deleted", (jobs) => jobs.remove("a")],
    ["is purged", (jobs) => jobs.purge()],
    ["fails", async (jobs) => jobs.modify(await jobs.leaseOne(), 0)],
  ])("is refused for 9 days after its task %s", async (_, end) => {
    const { server, jobs, other } = await startWithQueues({ retryLimit: 0 });
    await jobs.add("a");
    await server.advance(DAY);
    await end(jobs);
    await server.advance(8 * DAY);
    await server.advance(DAY - 1);
    expect(await verdict(jobs.enqueue({ name: "a" }))).toBe("TOMBSTONED_TASK");
    expect(await verdict(other.enqueue({ name: "a" }))).toBe("OK");
    await server.advance(1);
    await jobs.add("a");
    expect(await jobs.leaseOne()).toMatchObject({ name: "a", attempt: 1 });
  });

  test("is refused from the instant of a purge", async () => {
    const { jobs } = await startWithQueues();
    await jobs.add("a");
    await jobs.purge();
    expect(await verdict(jobs.enqueue({ name: "a" }))).toBe("TOMBSTONED_TASK");
  });

  test("stays refused when its queue is deleted and made again by force", async () => {
    const { server } = await startWithQueues();
    const queue = { name: "temp", mode: QueueMode.PULL };
    const temp = new QueueDriver(server, "temp");
    await server.queues.putQueue({ queue });
    await temp.add("ended", "live");
    await temp.remove("ended");
    await server.queues.deleteQueue({ name: "temp" });
    await server.queues.putQueue({ queue, force: true });
    expect(await verdict(temp.enqueue({ name: "ended" }))).toBe("TOMBSTONED_TASK");
    expect(await verdict(temp.enqueue({ name: "live" }))).toBe("TOMBSTONED_TASK");
  });

  test("stays refused after its deleted queue's own name is free again", async () => {
    const { server } = await startWithQueues();
    const queue = { name: "temp", mode: QueueMode.PULL };
    const temp = new QueueDriver(server, "temp");
    await server.queues.putQueue({ queue });
    await temp.add("a");
    await server.queues.deleteQueue({ name: "temp" });
    await server.advance(8 * DAY);
    await server.queues.putQueue({ queue });
    expect(await verdict(temp.enqueue({ name: "a" }))).toBe("TOMBSTONED_TASK");
  });

  test("is refused for the operator's window, counted afresh each time it is used", async () => {
    const { server, jobs } = await startWithQueues({ policy: { taskTombstoneMs: HOUR } });
    for (const _round of [1, 2]) {
      await jobs.add("a");
      await jobs.remove("a");
      await server.advance(HOUR - 1);
      expect(await verdict(jobs.enqueue({ name: "a" }))).toBe("TOMBSTONED_TASK");
      await server.advance(1);
    }
  });
});

describe("a generated name", () => {
  test("starts with auto--, and names its task like any other", async () => {
    const { jobs, other } = await startWithQueues();
    const { name } = await jobs.enqueue();
    expect(name).toMatch(/^auto--[A-Za-z0-9_-]+$/);
    expect((await jobs.get(name)).name).toBe(name);
    expect(await verdict(other.remove(name))).toBe("UNKNOWN_TASK");
    expect(await verdict(jobs.remove(`${name}0`))).toBe("UNKNOWN_TASK");
    expect(await verdict(jobs.remove(name.replace("auto--", "auto--0")))).toBe("UNKNOWN_TASK");
    expect(await verdict(jobs.remove(name))).toBe("OK");
  });

  test("never repeats, through deletes, purges and restarts", async () => {
    const { server, jobs } = await startWithQueues();
    const names = await jobs.add({}, {});
    for (const name of names) await jobs.remove(name);
    names.push(...(await jobs.add({}, {})));
    await jobs.purge();
    await server.settled();
    await server.restart();
    names.push(...(await jobs.add({}, {})));
    expect(new Set(names).size).toBe(6);
  });
});
