import { expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { KIB } from "../../src/core/limits.js";
import { MINUTE, SECOND } from "../../src/core/time.js";
import { startKeeping } from "../support/kept.js";
import { startPush } from "../support/push.js";
import { LEASE_MS, startWithQueues, times, verdictsOf } from "../support/queue.js";
import { failureOf } from "../support/rpc.js";

// The reserve belongs to SQLite alone, which is why this is not part of the behavioural suite.
test("a disk with less than the reserve free refuses enqueues, and lets workers make room", async () => {
  const { server, jobs } = await startWithQueues();
  await jobs.add("a", "b");
  await server.restart({ policy: { diskReserveBytes: Number.MAX_SAFE_INTEGER } });

  expect(await failureOf(jobs.enqueue({ name: "c" }))).toMatchObject({ code: 8, reason: "DISK_FULL" });
  expect(verdictsOf(await server.tasks.enqueueTasks({ requests: [{ queue: "jobs" }] }))).toEqual(["DISK_FULL"]);
  const held = await jobs.leaseOne();
  await jobs.modify(held, 1000);
  await jobs.finish(held);
  expect(await jobs.purge()).toBe(1);

  await server.restart({ policy: {} });
  expect(await jobs.add("c")).toEqual(["c"]);
});

test("a full disk is logged at a limited rate, and leaves the server ready for its workers", async () => {
  const { server, jobs } = await startWithQueues({ policy: { diskReserveBytes: Number.MAX_SAFE_INTEGER } });
  for (const step of [0, SECOND, MINUTE]) {
    await server.advance(step);
    await failureOf(jobs.enqueue({}));
  }
  const warning = { message: "the store's disk is full", fields: { cause: expect.stringContaining("bytes free") } };
  expect(server.logs.filter(({ level }) => level === "warn")).toMatchObject([warning, warning]);
  expect((await fetch(`${server.httpUrl}/readyz`)).status).toBe(200);
});

test("below the reserve each lease gets a few tasks, in order, and leases that run out together all end", async () => {
  const { server, jobs } = await startWithQueues();
  const names = await jobs.add(...times(12, () => ({ payload: new Uint8Array(64 * KIB) })));
  await server.restart({ policy: { diskReserveBytes: Number.MAX_SAFE_INTEGER } });
  const leaseTogether = () => Promise.all(times(4, () => jobs.leaseNames()));
  expect(await leaseTogether()).toEqual([0, 3, 6, 9].map((start) => names.slice(start, start + 3)));
  await server.advance(LEASE_MS);
  expect(await jobs.stats()).toMatchObject({ leased: 0n, retrying: 12n });
  expect((await leaseTogether()).flat().sort()).toEqual(names.sort());
});

test("below the reserve a failure is still recorded, with only the first line of its error", async () => {
  const { server, jobs } = await startWithQueues();
  await jobs.add("a");
  await server.restart({ policy: { diskReserveBytes: Number.MAX_SAFE_INTEGER } });
  await jobs.fail(await jobs.leaseOne(), { error: `${"x".repeat(300)}\n    at handler` });
  expect((await jobs.get("a")).lastAttempt?.outcome).toBe("x".repeat(200));
});

test("below the reserve a failed request is still recorded, with only the start of its response", async () => {
  const rig = await startPush({ behaviour: ({ respond }) => respond(500, {}, "x".repeat(1000)) });
  const toResult = async (name: string) => (await rig.task(name)).lastAttempt?.outcome ?? "";
  const name = await rig.enqueue();
  const whole = await toResult(name);
  expect(whole.length).toBeGreaterThan(200);
  await rig.server.restart({ policy: { diskReserveBytes: Number.MAX_SAFE_INTEGER } });
  await rig.expectSentAfter(100);
  expect(await toResult(name)).toBe(whole.slice(0, 200));
});

test("below the reserve a kept task completes, and says that its result was lost", async () => {
  const { server, jobs } = await startKeeping();
  await jobs.add({ name: "a", payload: new Uint8Array(KIB) });
  await server.restart({ policy: { diskReserveBytes: Number.MAX_SAFE_INTEGER } });
  await jobs.complete(await jobs.leaseOne(), "result");
  const { state, spec, resultError } = await jobs.get("a");
  expect([state, spec?.payload.length, resultError]).toEqual([TaskState.COMPLETED, KIB, expect.stringMatching("disk")]);
});
