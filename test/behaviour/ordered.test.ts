import { describe, expect, test } from "vitest";
import { OnDuplicate } from "../../gen/leasehold/v1/task_pb.js";
import { DAY, MINUTE, SECOND } from "../../src/core/time.js";
import { addBacklog, flowFile, startFlow, stepClock, tagged } from "../support/flow.js";
import { startWithHeldTagBackfill } from "../support/held-tag-backfill.js";
import { LEASE_MS, QueueDriver } from "../support/queue.js";
import { duration, epochMs } from "../support/rpc.js";

/** Leases and finishes tasks until none is due, and returns their names. */
async function drain(jobs: QueueDriver): Promise<string> {
  const names = [];
  for (let leased = await jobs.lease(); leased.length > 0; leased = await jobs.lease()) {
    for (const task of leased) await jobs.finish(task);
    names.push(...leased.map(({ name }) => name));
  }
  return names.join(" ");
}

test("a tag's tasks go out one at a time, by ETA and then arrival, whatever their priority", async () => {
  const { server, jobs } = await startFlow({ ordered: true });
  await jobs.add(...tagged("a4", { countdown: duration(1), priority: 9 }), ...tagged("a1", { priority: -9 }));
  await jobs.add(...tagged("a2 b1"), ...tagged("a3", { priority: 5 }));
  await server.advance(1);
  expect((await jobs.get("a2")).waitingReason).toContain("ordered");
  expect((await jobs.get("a1")).waitingReason).toBe("");
  expect(await drain(jobs)).toBe("a1 b1 a2 a3 a4");
});

test("a task that is scheduled, and has not gone out, holds up no other", async () => {
  const { jobs } = await startFlow({ ordered: true });
  await jobs.add(...tagged("a1", { countdown: duration(MINUTE) }), ...tagged("a2 a3"));
  await jobs.reschedule("a2", MINUTE);
  expect(await drain(jobs)).toBe("a3");
});

describe("a task that has gone out is not overtaken", () => {
  test.each([
    ["its backoff", ({ jobs }, held) => jobs.fail(held, { retryAfter: duration(SECOND) })],
    ["a reschedule by its worker", ({ jobs }, held) => jobs.reschedule(held, SECOND)],
    ["a reschedule by an operator", ({ jobs }, held) => jobs.modify(held, 0).then(() => jobs.reschedule("a1", SECOND))],
  ])("during %s", async (_, postpone) => {
    const rig = await startFlow({ ordered: true });
    const { server, jobs } = rig;
    await jobs.add(...tagged("a1 a2"));
    await postpone(rig, await jobs.leaseOne());
    await jobs.add(...tagged("b1"));
    await server.restart();
    expect((await jobs.get("a2")).waitingReason).toContain("ordered");
    expect([await jobs.leaseNames({ tag: "a" }), await drain(jobs)]).toEqual([[], "b1"]);
    const { response } = await jobs.poll();
    await server.advance(SECOND);
    expect(await response).toEqual(["a1"]);
  });

  test.each([
    ["a release", ({ jobs }, held) => jobs.modify(held, 0)],
    ["an unused release", ({ jobs }, held) => jobs.modify(held, 0, { unused: true })],
    ["a failure with no backoff", ({ jobs }, held) => jobs.fail(held, { retryAfter: duration(0) })],
    ["a lease that ran out", ({ server }) => server.advance(LEASE_MS)],
  ])("after %s", async (_, endLease) => {
    const rig = await startFlow({ ordered: true });
    await rig.jobs.add(...tagged("a1 a2"));
    const held = await rig.jobs.leaseOne();
    await rig.server.advance(SECOND);
    await endLease(rig, held);
    expect(await drain(rig.jobs)).toBe("a1 a2");
  });
});

test.each([
  ["is deleted under lease", (jobs) => jobs.remove("a1")],
  ["is deleted during its backoff", (jobs, held) => jobs.fail(held).then(() => jobs.remove("a1"))],
  ["fails for good", (jobs, held) => jobs.fail(held, { permanent: true })],
])("the next task goes once the one before it %s", async (_, end) => {
  const { jobs } = await startFlow({ ordered: true });
  await jobs.add(...tagged("a1 a2"));
  const held = await jobs.leaseOne();
  const { response } = await jobs.poll();
  await end(jobs, held);
  expect(await response).toEqual(["a2"]);
});

test("a failed task that is retried joins the back, even within one millisecond", async () => {
  const { jobs } = await startFlow({ ordered: true });
  await jobs.add(...tagged("a1 a2 a3"));
  await jobs.fail(await jobs.leaseOne(), { permanent: true });
  await jobs.retry("a1");
  await jobs.add(...tagged("a4"));
  expect(await drain(jobs)).toBe("a2 a3 a1 a4");
});

test.each([undefined, { fair: true }])(
  "when a queue with %j becomes ordered, its running leases end first",
  async (was) => {
    const { server, jobs } = await startFlow(was);
    await jobs.add(...tagged("a1 a2 a3"));
    const [first, second] = await jobs.lease({ maxTasks: 2 });
    await server.reload(flowFile({ ordered: true }));
    await jobs.modify(second, 0);
    expect(await jobs.leaseNames()).toEqual([]);
    await jobs.fail(first, { retryAfter: duration(SECOND) });
    expect(await jobs.leaseNames()).toEqual([]);
    await server.advance(SECOND);
    expect(await drain(jobs)).toBe("a1 a2 a3");
  },
);

describe.each([undefined, { fair: true }, { ordered: true }])("a queue with %j that is made ordered", (was) => {
  /** Leases as an unordered queue would, whatever the queue was before. */
  async function startUnordered(names: string) {
    const rig = await startFlow(was);
    await rig.jobs.add(...tagged(names));
    if (was?.ordered) await rig.server.reload(flowFile());
    return { ...rig, makeOrdered: () => rig.server.reload(flowFile({ ordered: true })) };
  }

  test.each([
    ["is in its backoff", (jobs, held) => jobs.fail(held, { retryAfter: duration(MINUTE) })],
    ["was rescheduled by its worker", (jobs, held) => jobs.reschedule(held, MINUTE)],
  ])("waits for a task that %s", async (_, postpone) => {
    const { server, jobs, makeOrdered } = await startUnordered("a1 a2 b1");
    await postpone(jobs, await jobs.leaseOne({ maxTasks: 1 }));
    await makeOrdered();
    expect(await drain(jobs)).toBe("b1");
    await server.advance(MINUTE);
    expect(await drain(jobs)).toBe("a1 a2");
  });

  test("waits for each of a tag's retries in turn, whichever is due first", async () => {
    const { server, jobs, makeOrdered } = await startUnordered("a1 a2 a3 a4 a5");
    const [a1, a2, a3, a4] = await jobs.lease({ maxTasks: 4 });
    await jobs.fail(a3, { retryAfter: duration(SECOND) });
    await jobs.fail(a2, { retryAfter: duration(MINUTE) });
    await makeOrdered();
    await jobs.fail(a4, { retryAfter: duration(2 * MINUTE) });
    await jobs.finish(a1);
    await server.advance(MINUTE - 1);
    expect(await drain(jobs)).toBe("");
    await server.advance(1);
    expect(await drain(jobs)).toBe("a2 a3");
    await server.advance(MINUTE);
    expect(await drain(jobs)).toBe("a4 a5");
  });
});

test("the retries of a tag keep their times when order is switched on and off", async () => {
  const { server, jobs } = await startFlow(undefined);
  await jobs.add(...tagged("a1 a2 a3"));
  for (const held of await jobs.lease({ maxTasks: 2 })) await jobs.fail(held, { retryAfter: duration(MINUTE) });
  await server.reload(flowFile({ ordered: true }));
  await server.reload(flowFile({ fair: true }));
  expect(await drain(jobs)).toBe("a3");
  await server.advance(MINUTE);
  expect(await drain(jobs)).toBe("a1 a2");
});

test("a retry that waits for its turn does not hide the queue's oldest task", async () => {
  const { server, jobs } = await startFlow(undefined);
  await jobs.add(...tagged("a1 a2 b1"));
  for (const held of await jobs.lease({ maxTasks: 2 })) await jobs.fail(held, { retryAfter: duration(DAY) });
  await server.reload(flowFile({ ordered: true }));
  expect(epochMs((await jobs.stats()).oldestEta)).toBe(server.clock.now());
});

test("a retry at the far end of a backlog is not overtaken while the backlog is being counted", async () => {
  const { server, work } = await startWithHeldTagBackfill(flowFile());
  const jobs = new QueueDriver(server, "jobs");
  await addBacklog(jobs, 450, (index) => ({ name: `a${index}`, tag: "a" }));
  await jobs.fail(await jobs.leaseOne({ maxTasks: 1 }), { retryAfter: duration(MINUTE) });
  work.allowedSteps = 2;
  await server.reload(flowFile({ ordered: true }));
  expect([await jobs.leaseNames(), (await jobs.get("a1")).waitingReason]).toEqual([
    [],
    expect.stringMatching(/counted/),
  ]);
  work.allowedSteps = Infinity;
  await server.advance(MINUTE);
  expect(await jobs.leaseNames()).toEqual(["a0"]);
});

test("a task that replaces a duplicate joins the back of its tag, whatever its priority", async () => {
  const { jobs } = await startFlow({ ordered: true });
  await jobs.add(...tagged("a1", { dedupKey: "key" }), ...tagged("a2"));
  await jobs.add(...tagged("a3", { dedupKey: "key", onDuplicate: OnDuplicate.REPLACE, priority: 9 }));
  expect(await drain(jobs)).toBe("a2 a3");
});

test("a change of another setting does not free a tag that awaits a retry", async () => {
  const { server, jobs } = await startFlow({ ordered: true });
  await jobs.add(...tagged("a1 a2"));
  await jobs.fail(await jobs.leaseOne(), { retryAfter: duration(MINUTE) });
  await server.reload(flowFile({ ordered: true, rate_per_tag: "100/s" }));
  expect(await jobs.leaseNames()).toEqual([]);
  await server.reload(flowFile({ fair: true }));
  expect(await jobs.leaseNames()).toEqual(["a2"]);
});

test.each([500, DAY])("a clock that steps back by %d ms neither reorders a tag nor stalls it", async (stepMs) => {
  const { server, jobs } = await startFlow({ ordered: true });
  await jobs.add(...tagged("a1"), ...tagged("a2", { countdown: duration(100) }));
  await server.advance(200);
  await jobs.add(...tagged("a3"));
  const held = await jobs.leaseOne();
  await stepClock(server, -stepMs);
  await jobs.add(...tagged("a4"), ...tagged("a6", { countdown: duration(100) }));
  await jobs.modify(held, 0);
  await server.advance(100);
  await jobs.add(...tagged("a5"));
  expect(await drain(jobs)).toBe("a1 a2 a3 a4 a5");
  await server.advance(stepMs);
  expect(await drain(jobs)).toBe("a6");
});
