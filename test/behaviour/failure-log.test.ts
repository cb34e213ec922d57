import { expect, test } from "vitest";
import { DEFAULT_POLICY } from "../../src/core/limits.js";
import { MINUTE } from "../../src/core/time.js";
import { FailureLog } from "../../src/engine/failure-log.js";
import { Metrics } from "../../src/engine/metrics.js";
import { changeTasks } from "../../src/engine/transaction/change-tasks.js";
import { openStore } from "../../src/store/open.js";
import { startPush } from "../support/push.js";
import { LEASE_MS, type QueueDriver, startWithQueues, times } from "../support/queue.js";
import { bytes } from "../support/rpc.js";
import type { TestServer } from "../support/server.js";

const FAILED = "a task failed for good";
const MORE_FAILED = "more tasks failed for good";

const linesOf = ({ logs }: TestServer, message: string) =>
  logs.filter((line) => line.level === "warn" && line.message === message).map(({ fields }) => fields);

async function failForGood(server: TestServer, queue: QueueDriver, count: number) {
  await queue.add(...times(count, () => ({})));
  const held = await queue.lease();
  const requests = held.map(({ name, leaseToken }) => ({ queue: queue.name, name, leaseToken, permanent: true }));
  await server.tasks.failTasks({ requests });
}

test("a pull task is logged once, when its last attempt ends, whichever way that is", async () => {
  const { server, jobs } = await startWithQueues({ retryLimit: 1 });
  await jobs.add(...["reported", "released", "expired"].map((name) => ({ name, payload: bytes("top-secret") })));
  for (const attempt of [1, 2]) {
    expect(linesOf(server, FAILED), `before attempt ${attempt}`).toEqual([]);
    const held = Object.fromEntries((await jobs.lease()).map((task) => [task.name, task]));
    await jobs.fail(held.reported, { error: "\nError: no such user\n    at top-secret.js:1" });
    await jobs.modify(held.released, 0);
    await server.advance(LEASE_MS);
  }
  await jobs.add("hopeless");
  const hopeless = await jobs.leaseOne();
  await jobs.fail(hopeless, { error: "x".repeat(100_000), permanent: true });
  await expect(jobs.fail(hopeless, { permanent: true })).rejects.toThrow("TASK_LEASE_EXPIRED");
  await jobs.retry();
  expect(linesOf(server, FAILED)).toEqual([
    { queue: "jobs", task: "reported", attempts: 2, cause: "Error: no such user" },
    { queue: "jobs", task: "released", attempts: 2, cause: "the worker released it" },
    { queue: "jobs", task: "expired", attempts: 2, cause: "the lease expired" },
    { queue: "jobs", task: "hopeless", attempts: 1, cause: "x".repeat(200) },
  ]);
  expect(JSON.stringify(server.logs)).not.toContain("top-secret");
});

test("a push task is logged with its status, and without the response's body", async () => {
  const push = await startPush({
    queue: { retry_parameters: { task_retry_limit: 1, min_backoff_seconds: 1 } },
    behaviour: ({ respond }) => respond(503, {}, "top-secret"),
  });
  await push.enqueue({ name: "mail", headers: { authorization: "top-secret" } });
  expect(linesOf(push.server, FAILED)).toEqual([]);
  await push.advance(1000);
  expect(linesOf(push.server, FAILED)).toEqual([{ queue: "jobs", task: "mail", attempts: 2, cause: "HTTP 503" }]);
  expect(JSON.stringify(push.server.logs)).not.toContain("top-secret");
});

test("3,000 failed tasks make six lines, and hide neither another queue's nor later ones", async () => {
  const { server, jobs, other } = await startWithQueues();
  for (let batch = 0; batch < 3; batch++) await failForGood(server, jobs, 1000);
  await failForGood(server, other, 5);
  await server.advance(MINUTE - 1);
  const queues = () => linesOf(server, FAILED).map(({ queue }) => queue);
  expect(queues()).toEqual([...times(5, () => "jobs"), ...times(5, () => "other")]);
  expect(linesOf(server, MORE_FAILED)).toEqual([]);
  await server.advance(1);
  expect(linesOf(server, MORE_FAILED)).toEqual([{ queue: "jobs", leftOut: 2995 }]);
  await failForGood(server, jobs, 1);
  expect(queues()).toHaveLength(11);
});

test("a server that stops says how many lines it left out, and says it once", async () => {
  const { server, jobs } = await startWithQueues();
  await failForGood(server, jobs, 8);
  await server.stop();
  expect(linesOf(server, MORE_FAILED)).toEqual([{ queue: "jobs", leftOut: 3 }]);
  server.clock.advance(MINUTE);
  expect(linesOf(server, MORE_FAILED)).toHaveLength(1);
});

test("failed push requests have the same limit, apart from that of failed tasks", async () => {
  const push = await startPush({ behaviour: 500, queue: { retry_parameters: { task_retry_limit: 0 } } });
  await push.enqueueMany(20);
  await push.advance(MINUTE);
  const line = { queue: "jobs", task: expect.any(String), cause: "HTTP 500" };
  expect(linesOf(push.server, "a push request failed")).toEqual(times(5, () => line));
  expect(linesOf(push.server, "more push requests failed")).toEqual([{ queue: "jobs", leftOut: 15 }]);
  expect(linesOf(push.server, FAILED)).toHaveLength(5);
});

test("a failure whose transaction is rolled back is not logged", async () => {
  const { server, jobs } = await startWithQueues();
  await jobs.add("a");
  await server.stop();
  const store = await openStore(server.storeLocation, { clock: server.clock, diskReserveBytes: 0 });
  const lines: string[] = [];
  const write = (_fields: object, message: string) => void lines.push(message);
  const failureLog = new FailureLog({ debug: write, info: write, warn: write, error: write }, server.clock);
  const fail = (beforeCommit: () => void) =>
    changeTasks({ store, policy: DEFAULT_POLICY, metrics: new Metrics(), failureLog }, async (tx, ledger) => {
      const [queue] = await tx.queues.get(["jobs"]);
      const [task] = await tx.tasks.lock([{ queue, name: "a" }]);
      if (task !== undefined) ledger.update(queue, task, { ...task, stage: "failed" });
      await ledger.flush();
      beforeCommit();
    });
  try {
    await expect(fail(() => expect.fail("rolled back"))).rejects.toThrow("rolled back");
    await fail(() => expect(lines).toEqual([]));
    expect(lines).toEqual([FAILED]);
  } finally {
    await store.close();
  }
});
