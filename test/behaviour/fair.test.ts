import { describe, expect, test } from "vitest";
import { MIB } from "../../src/core/limits.js";
import { DAY, HOUR, MINUTE, SECOND } from "../../src/core/time.js";
import { addBacklog, startFlow, stepClock, tagged } from "../support/flow.js";
import { LEASE_MS, namesOf, sized, times } from "../support/queue.js";
import { duration, verdict } from "../support/rpc.js";

describe("a fair queue", () => {
  test.each([1, 2, 4, 1000])("lets tags take turns in leases of %d", async (maxTasks) => {
    const { jobs } = await startFlow({ fair: true });
    await jobs.add(...tagged("a1 a2 a3 a4 b1 b2 c1"), "x1", "x2");
    const leased = [];
    for (let calls = 0; calls < Math.ceil(9 / maxTasks); calls++) leased.push(...(await jobs.leaseNames({ maxTasks })));
    expect(leased.join(" ")).toBe("a1 b1 c1 x1 a2 b2 x2 a3 a4");
  });

  test("makes a tag behind a backlog wait for one round at most", async () => {
    const { server, jobs } = await startFlow({ fair: true });
    await addBacklog(jobs, 2000, (n) => ({ tag: `busy-${n % 2}` }));
    await jobs.leaseOne();
    await server.advance(SECOND);
    await jobs.add(...tagged("q1"));
    expect((await jobs.lease({ maxTasks: 3 })).map(({ tag }) => tag)).toEqual(["busy-1", "busy-0", "q"]);
  });

  test("fills a lease from the tags that have tasks, however uneven they are", async () => {
    const { jobs } = await startFlow({ fair: true });
    await addBacklog(jobs, 200, (n) => ({ tag: `tag-${Math.floor(Math.log2(n + 1))}` }));
    expect(await jobs.lease({ maxTasks: 199 })).toHaveLength(199);
    expect(await jobs.lease()).toHaveLength(1);
  });

  test("uses priority within a tag, and not between tags", async () => {
    const { jobs } = await startFlow({ fair: true });
    await jobs.add(...tagged("a1"), ...tagged("b1"), ...tagged("b2 b3", { priority: 9 }));
    await jobs.add(...tagged("a2", { priority: 9, countdown: duration(MINUTE) }));
    expect(await jobs.leaseNames()).toEqual(["a1", "b2", "b3", "b1"]);
  });

  test("gives group_by_tag the tag whose turn it is", async () => {
    const { jobs } = await startFlow({ fair: true });
    await jobs.add(...tagged("a1 a2 a3 b1 b2"));
    const lease = () => jobs.leaseNames({ groupByTag: true, maxTasks: 2 });
    expect([await lease(), await lease(), await lease()]).toEqual([["a1", "a2"], ["b1", "b2"], ["a3"]]);
  });

  test("keeps a response within 4 MiB, and the tags that were cut keep their turns", async () => {
    const { jobs } = await startFlow({ fair: true });
    await jobs.add(...tagged("a1 a2 b1 c1 d1").map(({ name, tag }) => ({ ...sized(name, MIB), tag })));
    expect([await jobs.leaseNames(), await jobs.leaseNames()]).toEqual([
      ["a1", "b1", "c1"],
      ["d1", "a2"],
    ]);
  });

  test.each([{}, { tag: "a" }])("wakes a lease of %j when a scheduled task is due", async (fields) => {
    const { server, jobs } = await startFlow({ fair: true });
    await jobs.add(...tagged("a1", { countdown: duration(SECOND) }));
    const { response } = await jobs.poll(fields);
    await server.advance(SECOND);
    expect(await response).toEqual(["a1"]);
  });

  test("goes on taking turns after the clock steps back", async () => {
    const { server, jobs } = await startFlow({ fair: true, rate_per_tag: "2/s" });
    await jobs.add(...tagged("a1 a2 a3 b1 b2 b3"));
    expect(await jobs.leaseNames()).toEqual(["a1", "b1", "a2", "b2"]);
    await stepClock(server, -DAY);
    for (let seconds = 0; seconds < 2; seconds++) await server.advance(SECOND);
    expect(await jobs.leaseNames()).toEqual(["a3", "b3"]);
  });
});

describe("max_concurrent_per_tag", () => {
  test("holds up its tag and no other, and the untagged tasks count as one tag", async () => {
    const { jobs } = await startFlow({ max_concurrent_per_tag: 2 });
    await jobs.add(...tagged("a1 a2 a3"), "x1", "x2", "x3");
    expect(await jobs.leaseNames()).toEqual(["a1", "x1", "a2", "x2"]);
    await jobs.add(...tagged("b1"));
    expect(await jobs.leaseNames()).toEqual(["b1"]);
    expect((await jobs.get("a3")).waitingReason).toContain("max_concurrent_per_tag (2)");
    expect((await jobs.list({ tag: "a" })).tasks[0].waitingReason).toContain("max_concurrent_per_tag (2)");
  });

  test.each([{ tag: "a" }, { groupByTag: true }])("binds a lease of %j", async (fields) => {
    const { jobs } = await startFlow({ max_concurrent_per_tag: 2 });
    await jobs.add(...tagged("a1 a2 a3"));
    expect([await jobs.leaseNames(fields), await jobs.leaseNames(fields)]).toEqual([["a1", "a2"], []]);
  });

  test("binds many waiting leases of every kind together", async () => {
    const { server, jobs } = await startFlow({ max_concurrent_per_tag: 3 });
    const kinds = [{}, { tag: "a" }, { groupByTag: true }, { tag: "b" }];
    for (let n = 0; n < 12; n++) await jobs.poll({ ...kinds[n % 4], maxTasks: 2 });
    await jobs.add(...times(40, (n) => ({ tag: n % 2 ? "a" : "b" })));
    await server.settled();
    const { tags } = await server.tasks.listTags({ queue: "jobs" });
    expect(tags.map(({ leased }) => leased)).toEqual([3n, 3n]);
  });

  test("lets a call that deletes a task lease the next of its tag", async () => {
    const { jobs } = await startFlow({ max_concurrent_per_tag: 1 });
    await jobs.add(...tagged("a1 a2"));
    const { name, leaseToken } = await jobs.leaseOne();
    expect(await jobs.leaseNames({ delete: [{ queue: "jobs", name, leaseToken }] })).toEqual(["a2"]);
  });

  test("binds leases and not work, so a purge frees the slots", async () => {
    const { jobs } = await startFlow({ max_concurrent_per_tag: 1 });
    await jobs.add(...tagged("a1 a2"));
    await jobs.leaseOne();
    await jobs.purge();
    await jobs.add(...tagged("a3 a4"));
    expect(await jobs.leaseNames()).toEqual(["a3"]);
  });
});

describe.each([{ max_concurrent_per_tag: 1 }, { max_leased_tasks: 1 }])("a lease that waits at %j", (limit) => {
  test.each([
    ["a delete", ({ jobs }, held) => jobs.finish(held), "a2"],
    ["an operator's delete", ({ jobs }, held) => jobs.remove(held.name), "a2"],
    ["a failure", ({ jobs }, held) => jobs.fail(held), "a2"],
    ["a release", ({ jobs }, held) => jobs.modify(held, 0), "a1"],
    ["an expiry", ({ server }) => server.advance(SECOND), "a1"],
  ])("wakes after %s", async (_, endLease, next) => {
    const rig = await startFlow(limit);
    await rig.jobs.add(...tagged("a1 a2"));
    const held = await rig.jobs.leaseOne({ leaseDuration: duration(SECOND) });
    const { response } = await rig.jobs.poll();
    await rig.server.settled();
    expect(rig.server.load().waitingLeases).toBe(1);
    await endLease(rig, held);
    expect(await response).toEqual([next]);
  });
});

test("max_leased_tasks counts all workers and all tags together", async () => {
  const { jobs } = await startFlow({ max_leased_tasks: 3 });
  const polls = [await jobs.poll({ tag: "a", maxTasks: 2 }), await jobs.poll({ tag: "b", maxTasks: 2 })];
  await jobs.add(...tagged("a1 a2 a3 b1 b2"));
  expect(await Promise.all(polls.map(({ response }) => response))).toEqual([["a1", "a2"], ["b1"]]);
  expect(await jobs.leaseNames()).toEqual([]);
  expect((await jobs.get("a3")).waitingReason).toContain("max_leased_tasks (3)");
});

describe.each(["lease_rate", "rate_per_tag"])("%s", (key) => {
  test("is a bucket that is full at first, and holds one second's worth", async () => {
    const { server, jobs } = await startFlow({ [key]: "4/s" });
    await jobs.add(...times(20, (n) => ({ name: `a${n}`, tag: "a" })));
    expect(await jobs.lease()).toHaveLength(4);
    expect((await jobs.get("a4")).waitingReason).toContain(`${key} (4/s)`);
    await server.advance(249);
    expect(await jobs.lease()).toHaveLength(0);
    await server.advance(1);
    expect(await jobs.lease({ tag: "a" })).toHaveLength(1);
    await server.advance(LEASE_MS / 2);
    expect(await jobs.lease({ groupByTag: true })).toHaveLength(4);
  });

  test.each([{}, { tag: "a" }])("holds at least one token, and wakes a lease of %j for the next", async (fields) => {
    const { server, jobs } = await startFlow({ [key]: "2/m" });
    await jobs.add(...tagged("a1 a2"));
    expect(await jobs.leaseNames()).toEqual(["a1"]);
    const { response } = await jobs.poll(fields);
    await server.advance(30 * SECOND - 1);
    expect(server.load().waitingLeases).toBe(1);
    await server.advance(1);
    expect(await response).toEqual(["a2"]);
  });

  test.each([
    ["running empty", async () => {}],
    ["a purge", ({ jobs }) => jobs.purge()],
    ["a restart", ({ server }) => server.restart()],
  ])("is not refilled by %s", async (_, event) => {
    const rig = await startFlow({ [key]: "1/h" });
    const { server, jobs } = rig;
    await jobs.add(...tagged("a1"));
    await jobs.finish(await jobs.leaseOne());
    await event(rig);
    await server.advance(HOUR - 1);
    await jobs.add(...tagged("a2"));
    expect(await jobs.leaseNames()).toEqual([]);
    await server.advance(1);
    expect(await jobs.leaseNames()).toEqual(["a2"]);
  });
});

test("a tag that has used its rate holds up no other", async () => {
  const { jobs } = await startFlow({ rate_per_tag: "1/s" });
  await jobs.add(...tagged("a1 a2 b1 b2"));
  expect(await jobs.leaseNames()).toEqual(["a1", "b1"]);
  await jobs.add(...tagged("c1"));
  expect(await jobs.leaseNames()).toEqual(["c1"]);
});

test("ListTags gives the tags with the most tasks, and what holds them", async () => {
  const { server, jobs } = await startFlow({ max_concurrent_per_tag: 1 });
  await jobs.add(...tagged("a1 b1 b2 b3"), ...tagged("c1 c2", { countdown: duration(MINUTE) }));
  await jobs.finish((await jobs.lease())[0]);
  const list = async (limit = 0) => (await server.tasks.listTags({ queue: "jobs", limit })).tags;
  expect(await list()).toMatchObject([
    { tag: "b", waiting: 2n, leased: 1n, waitingReason: expect.stringContaining("max_concurrent_per_tag") },
    { tag: "c", waiting: 2n, leased: 0n, waitingReason: "its next task waits for its ETA" },
  ]);
  expect(await list(1)).toHaveLength(1);
  expect([await verdict(list(1001)), await verdict(list(-1))]).toEqual(["INVALID_REQUEST", "INVALID_REQUEST"]);
  await jobs.purge();
  expect([await list(), namesOf(await jobs.lease())]).toEqual([[], []]);
});

test("a task that is released unused returns its tag's turn and its token, to a lease that waits", async () => {
  const { server, jobs } = await startFlow({ fair: true, lease_rate: "1/m" });
  await jobs.add(...tagged("a1 a2 b1"));
  const held = await jobs.leaseOne();
  const waiting = jobs.leaseNames({ wait: duration(30_000) });
  await expect.poll(() => server.load().waitingLeases).toBe(1);
  await server.settled();
  await jobs.modify(held, 0, { unused: true });
  expect(await waiting).toEqual(["a1"]);
  expect(await jobs.leaseNames()).toEqual([]);
});
