import { expect, test } from "vitest";
import { OnDuplicate } from "../../gen/leasehold/v1/task_pb.js";
import { ManualClock } from "../../src/core/runtime/clock.js";
import { type Spec, sized, standardQueueFile, times, verdictsOf } from "../support/queue.js";
import { verdict } from "../support/rpc.js";
import { START } from "../support/server.js";
import { holdLock, sharedStore, startMember } from "./cluster.js";

async function startTwo() {
  const [store, clock] = [sharedStore(), new ManualClock(START)];
  const queues = standardQueueFile({ storageLimit: 1000 });
  const [a, b] = await Promise.all(times(2, () => startMember(store, { queues, clock })));
  return { a, b, store, clock };
}

const batchOf = (requestId: string, ...tasks: Spec[]) => ({
  requestId,
  requests: tasks.map((task) => ({ queue: "jobs", task })),
});

test("two servers that race on one request store it once, and give the same results", async () => {
  const { a, b } = await startTwo();
  const kinds: ((round: number) => Spec)[] = [
    () => ({}),
    (round) => ({ name: `named-${round}` }),
    () => ({ dedupKey: "key" }),
    () => ({ dedupKey: "key", onDuplicate: OnDuplicate.REPLACE }),
    // The store has room for it only once.
    (round) => sized(`large-${round}`, 800),
  ];
  for (let round = 0; round < 4 * kinds.length; round++) {
    const batch = { ...batchOf(`r${round}`, kinds[round % kinds.length](round), {}), atomic: round % 2 === 0 };
    const [first, second] = await Promise.all([a, b].map(({ tasks }) => tasks.enqueueTasks(batch)));
    expect(verdictsOf(first)).toEqual(["OK", "OK"]);
    expect(second).toEqual(first);
    expect(await b.jobs.purge()).toBe(2);
  }
  expect(await a.usedBytes()).toBe(0);
});

test("of two different requests that race with one id, one is refused", async () => {
  const { a, b } = await startTwo();
  for (let round = 0; round < 10; round++) {
    const calls = [a, b].map(({ tasks }, index) => tasks.enqueueTasks(batchOf(`r${round}`, { tag: `${index}` })));
    expect((await Promise.all(calls.map(verdict))).sort()).toEqual(["INVALID_REQUEST", "OK"]);
  }
  expect(await a.jobs.names()).toHaveLength(10);
});

test("a batch does not go ahead of the one that it names, if another server stores that while it waits", async () => {
  const { a, b, store, clock } = await startTwo();
  // A new priority makes the transaction wait for the queue's row, after it has taken its time.
  const lock = await holdLock(store, "SELECT FROM task_queues WHERE name = 'jobs' FOR NO KEY UPDATE");
  const second = { ...batchOf("second", { priority: 1 }), afterRequestId: "first" };
  const waiting = verdict(a.tasks.enqueueTasks(second));
  await lock.waitedFor();
  clock.advance(1);
  await b.tasks.enqueueTasks({ requestId: "first", requests: [{ queue: "other" }] });
  await lock.release();
  expect(await waiting).toBe("SKIPPED");
  expect(verdictsOf(await a.tasks.enqueueTasks(second))).toEqual(["OK"]);
});
