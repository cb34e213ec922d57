import { expect, test } from "vitest";
import { MIB } from "../../src/core/limits.js";
import { MINUTE } from "../../src/core/time.js";
import { startFlow, tagged } from "../support/flow.js";
import { LEASE_MS, startWithQueues, times } from "../support/queue.js";
import { duration, verdict } from "../support/rpc.js";

test("extra tasks follow max_tasks in the queue's order", async () => {
  const { jobs } = await startWithQueues({ retryLimit: 2 });
  await jobs.add("a", "b", { name: "urgent", priority: 1 }, "c", "d", "e");
  expect(await jobs.leaseNames({ maxTasks: 1, extraTasks: 2 })).toEqual(["urgent", "a", "b"]);
  expect(await jobs.leaseNames({ maxTasks: 0, extraTasks: 1 })).toEqual(["c"]);
  expect(await jobs.leaseNames({ maxTasks: 1, extraTasks: 999 })).toEqual(["d", "e"]);
  expect(await jobs.counts()).toMatchObject({ tasks: 6, leased: 6 });
});

test.each([
  ["no retry", { retry: { taskRetryLimit: 0 } }],
  ["one retry", { retry: { taskRetryLimit: 1 } }],
  ["a dedup key", { dedupKey: "key" }],
])("they stop at a task with %s, which goes only to a free slot", async (_, spec) => {
  const { jobs } = await startWithQueues();
  await jobs.add("a", "b", { name: "stop", ...spec }, "c");
  expect(await jobs.leaseNames({ maxTasks: 1, extraTasks: 9 })).toEqual(["a", "b"]);
  expect(await jobs.leaseNames({ maxTasks: 0, extraTasks: 9, wait: duration(MINUTE) })).toEqual([]);
  expect(await jobs.leaseNames({ maxTasks: 1, extraTasks: 9 })).toEqual(["stop", "c"]);
});

test("a task whose lease ran out is not taken in hand again, unlike one that was given back", async () => {
  const { server, jobs } = await startWithQueues();
  await jobs.add("given-back", "lost", "next");
  await jobs.modify((await jobs.lease({ maxTasks: 0, extraTasks: 2 }))[0], 0, { unused: true });
  await server.advance(LEASE_MS);
  expect(await jobs.leaseNames({ maxTasks: 0, extraTasks: 9 })).toEqual(["given-back"]);
});

test("a queue with flow control gives none", async () => {
  const { jobs } = await startFlow({ fair: true });
  await jobs.add(...tagged("a1 b1 c1"));
  expect(await jobs.leaseNames({ maxTasks: 0, extraTasks: 9 })).toEqual([]);
  expect(await jobs.leaseNames({ maxTasks: 1, extraTasks: 9 })).toEqual(["a1"]);
});

test("other waiting workers get their max_tasks first, whatever they select, and the rest is shared", async () => {
  const { jobs } = await startWithQueues();
  const polls = [];
  for (const fields of [{ extraTasks: 50 }, { extraTasks: 50 }, { tag: "b" }, {}]) {
    polls.push((await jobs.poll({ maxTasks: 1, ...fields })).response);
  }
  await jobs.add(...tagged("a1 a2 a3 b1 a4 a5 a6 a7"));
  expect(await Promise.all(polls)).toEqual([["a1", "a4", "a5"], ["a2", "a6", "a7"], ["b1"], ["a3"]]);
});

test("they keep to the tag that the call selects or groups by", async () => {
  const { jobs } = await startWithQueues();
  await jobs.add(...tagged("a1 b1 c1 a2 b2 c2 a3 b3 c3"));
  expect(await jobs.leaseNames({ maxTasks: 1, extraTasks: 9, groupByTag: true })).toEqual(["a1", "a2", "a3"]);
  expect(await jobs.leaseNames({ maxTasks: 1, extraTasks: 1, tag: "c" })).toEqual(["c1", "c2"]);
  expect(await jobs.leaseNames({ maxTasks: 0, extraTasks: 9, groupByTag: true })).toEqual(["b1", "b2", "b3"]);
});

test("they stop where the response is full", async () => {
  const { jobs } = await startWithQueues();
  for (const spec of times(6, () => ({ payload: new Uint8Array(MIB) }))) await jobs.add(spec);
  expect(await jobs.lease({ maxTasks: 2, extraTasks: 9 })).toHaveLength(3);
});

test.each([
  ["INVALID_REQUEST", { maxTasks: 1, extraTasks: -1 }],
  ["INVALID_REQUEST", { maxTasks: -1, extraTasks: 5 }],
  ["TOO_MANY_TASKS", { maxTasks: 1, extraTasks: 1000 }],
])("%s refuses %j", async (reason, fields) => {
  const { jobs } = await startWithQueues();
  expect(await verdict(jobs.lease(fields))).toBe(reason);
});
