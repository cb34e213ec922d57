import { expect, onTestFinished, test, vi } from "vitest";
import { systemClock } from "../../src/core/runtime/clock.js";
import { HOUR } from "../../src/core/time.js";
import { LEASE_MS, namesOf, sized, standardQueueFile, times } from "../support/queue.js";
import { verdict } from "../support/rpc.js";
import { sharedStore, startCluster, startMember } from "./cluster.js";

test("servers that start at once on an empty database make one store", async () => {
  const { all, a, c } = await startCluster();
  for (const { queues } of all) expect(namesOf((await queues.listQueues()).queues)).toEqual(["default", "jobs"]);
  await a.jobs.add("shared");
  expect(await c.jobs.names()).toEqual(["shared"]);
});

test("a long poll wakes for a task enqueued, and for a queue resumed, on another server", async () => {
  const { a, b, c } = await startCluster();
  const first = await b.jobs.poll();
  await a.jobs.add("first");
  expect(await first.response).toEqual(["first"]);

  await a.jobs.pause();
  await a.jobs.add("second");
  expect(await b.jobs.lease()).toEqual([]);
  const second = await b.jobs.poll();
  await c.jobs.resume();
  expect(await second.response).toEqual(["second"]);
});

test("workers on every server never get the same task, and a lease is good on any server", async () => {
  const { all, a, c } = await startCluster();
  const names = await a.jobs.add(...times(90, (n) => `task-${n}`));
  const leases = await Promise.all(all.flatMap(({ jobs }) => times(10, () => jobs.lease({ maxTasks: 3 }))));
  expect(namesOf(leases.flat()).sort()).toEqual(names.sort());
  await Promise.all(leases.flat().map((held) => c.jobs.finish(held)));
  expect(await a.usedBytes()).toBe(0);
});

test("racing servers fill the one storage limit exactly", async () => {
  const { all, a } = await startCluster({ queues: standardQueueFile({ storageLimit: 10_000 }) });
  const verdicts = await Promise.all(
    all.flatMap(({ jobs }, server) => times(10, (n) => verdict(jobs.enqueue(sized(`task-${server}-${n}`, 1000))))),
  );
  expect(verdicts.filter((one) => one === "OK")).toHaveLength(10);
  expect(await a.usedBytes()).toBe(10_000);
});

test("one server wins a name, and none gets it again while it is being deleted or afterwards", async () => {
  const { all, a } = await startCluster();
  for (const name of times(8, (n) => `task-${n}`)) {
    const race = () => Promise.all(all.map(({ jobs }) => verdict(jobs.enqueue({ name }))));
    expect((await race()).sort()).toEqual(["OK", "TASK_ALREADY_EXISTS", "TASK_ALREADY_EXISTS"]);
    const [during] = await Promise.all([race(), a.jobs.remove(name)]);
    expect(during).not.toContain("OK");
    expect(await race()).toEqual(times(3, () => "TOMBSTONED_TASK"));
  }
});

test("when a purge races deletes, each task is removed and counted once", async () => {
  const { a, b, c } = await startCluster();
  for (let round = 0; round < 4; round++) {
    const names = await a.jobs.add(...times(20, (n) => `task-${round}-${n}`));
    const deletes = names.map((name, n) => verdict((n % 2 ? b : c).jobs.remove(name)));
    await deletes[round];
    const purged = await a.jobs.purge();
    const verdicts = await Promise.all(deletes);
    expect(verdicts.filter((one) => one !== "OK")).toEqual(times(purged, () => "UNKNOWN_TASK"));
    expect(await b.jobs.counts()).toEqual({ tasks: 0, leased: 0, failed: 0, bytes: 0 });
    expect(await c.usedBytes()).toBe(0);
  }
});

test("a server whose own clock is wrong neither ends a lease early nor puts a new task off", async () => {
  const store = sharedStore();
  const { jobs } = await startMember(store, { clock: systemClock });
  await jobs.add("held");
  const held = await jobs.leaseOne();

  const wrong = vi.spyOn(systemClock, "now").mockImplementation(() => Date.now() + HOUR);
  onTestFinished(() => wrong.mockRestore());
  const ahead = await startMember(store, { clock: systemClock });
  expect(await ahead.jobs.lease()).toEqual([]);
  await ahead.jobs.modify(held, LEASE_MS);
  await ahead.jobs.add("due");

  wrong.mockRestore();
  expect(await jobs.leaseNames()).toEqual(["due"]);
  await jobs.finish(held);
});
