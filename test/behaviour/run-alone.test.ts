import { expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { LEASE_MS, startWithQueues } from "../support/queue.js";
import { duration } from "../support/rpc.js";
import type { TestServer } from "../support/server.js";

const suspects = ({ logs }: TestServer) =>
  logs.filter(({ message }) => message.includes("while it ran alone")).map(({ fields }) => fields);

type Ending = "expires" | "fails" | "is released" | "is unused";

test.for<[retryLimit: number | undefined, endings: Ending[], runAlone: boolean, isLastAttempt: boolean]>([
  [0, [], false, true],
  [1, [], false, false],
  [1, ["expires"], true, true],
  [1, ["expires", "is unused"], true, true],
  [1, ["fails"], false, true],
  [1, ["is released"], false, true],
  [2, ["expires"], false, false],
  [2, ["fails", "expires"], true, true],
  [2, ["expires", "fails"], false, true],
  [undefined, ["expires", "is unused", "expires"], true, false],
  [undefined, ["fails", "expires"], false, false],
  [undefined, ["fails", "fails"], false, false],
  [undefined, ["expires", "expires", "fails"], false, false],
])("with the limit %s, after %j, run_alone is %s and is_last_attempt %s", async (example) => {
  const [retryLimit, endings, runAlone, isLastAttempt] = example;
  const { server, jobs } = await startWithQueues({ retryLimit });
  await jobs.add("a");
  for (const ending of endings) {
    const held = await jobs.leaseOne();
    // The worker's error has the very text that the server records for an expiry.
    if (ending === "fails") await jobs.fail(held, { error: "the lease expired" });
    else if (ending !== "expires") await jobs.modify(held, 0, { unused: ending === "is unused" });
    await server.advance(LEASE_MS);
  }
  expect(await jobs.leaseOne()).toMatchObject({ runAlone, isLastAttempt });
});

test("a task's own retry limit decides which attempt is its last", async () => {
  const { jobs } = await startWithQueues({ retryLimit: 5 });
  await jobs.add({ retry: { taskRetryLimit: 0 } }, {});
  expect(await jobs.lease()).toMatchObject([{ isLastAttempt: true }, { isLastAttempt: false }]);
});

test("a task that is retried after failing for good starts afresh", async () => {
  const { server, jobs } = await startWithQueues({ retryLimit: 1 });
  await jobs.add("a");
  for (const isSecond of [false, true]) {
    expect(await jobs.leaseOne()).toMatchObject({ runAlone: isSecond, isLastAttempt: isSecond });
    await server.advance(LEASE_MS);
  }
  await server.tasks.retryFailedTasks({ queue: "jobs", names: ["a"] });
  expect(await jobs.leaseOne()).toMatchObject({ attempt: 1, runAlone: false, isLastAttempt: false });
});

test.for([false, true])(
  "a task that crashed alone lets others go first, but not its tag if ordered: %s",
  async (ordered) => {
    const { server, jobs } = await startWithQueues();
    await server.queues.putQueue({ queue: { name: "jobs", mode: QueueMode.PULL, flowControl: { ordered } } });
    await jobs.add({ name: "a1", tag: "a" }, { name: "a2", tag: "a" }, { name: "b1", tag: "b" });
    for (const _ of [1, 2, 3]) {
      expect(await jobs.leaseOne({ tag: "a" })).toMatchObject({ name: "a1" });
      await server.advance(LEASE_MS);
    }
    expect((await jobs.lease()).map(({ name }) => name)).toEqual(ordered ? ["b1", "a1"] : ["a2", "b1", "a1"]);
  },
);

test("a task that crashed alone after its announced start waits out its backoff", async () => {
  const { server, jobs } = await startWithQueues();
  await jobs.add({ name: "a", retry: { minBackoffSeconds: 600, maxBackoffSeconds: 600 } });
  for (const start of [false, false, true]) {
    const { name, leaseToken } = await jobs.leaseOne({ announcesStart: true });
    await server.tasks.modifyLease({ queue: "jobs", name, leaseToken, leaseDuration: duration(LEASE_MS), start });
    await server.advance(LEASE_MS);
  }
  expect(await jobs.lease()).toEqual([]);
  await server.advance(600_000);
  expect(await jobs.leaseOne()).toMatchObject({ attempt: 4, runAlone: true });
});

test("the log names a task whose lease runs out although it ran alone", async () => {
  const { server, jobs } = await startWithQueues();
  await jobs.add("a");
  for (const _ of [1, 2, 3]) {
    expect(suspects(server)).toEqual([]);
    await jobs.leaseOne();
    await server.advance(LEASE_MS);
  }
  expect(suspects(server)).toEqual([{ queue: "jobs", task: "a", attempts: 3 }]);
});

test.for(["is announced", "was not promised"])("a lease is unused until its start, unless that %s", async (how) => {
  const { server, jobs } = await startWithQueues({ retryLimit: 1 });
  await jobs.add("a");
  await jobs.leaseOne({ announcesStart: true });
  await server.advance(LEASE_MS);
  await jobs.modify(await jobs.leaseOne({ announcesStart: true }), LEASE_MS);
  await server.advance(LEASE_MS);
  expect(await jobs.get("a")).toMatchObject({ state: TaskState.DUE, attempts: 1, attemptHistory: [{}] });
  expect(suspects(server)).toEqual([]);

  const announcesStart = how === "is announced";
  const { name, leaseToken } = await jobs.leaseOne({ announcesStart });
  const start = { queue: "jobs", name, leaseToken, leaseDuration: duration(LEASE_MS), start: true };
  if (announcesStart) await server.tasks.modifyLease(start);
  await server.advance(LEASE_MS);
  expect(await jobs.get("a")).toMatchObject({ state: TaskState.FAILED, attempts: 2 });
  expect(suspects(server)).toEqual([{ queue: "jobs", task: "a", attempts: 2 }]);
});
