import { once } from "node:events";
import { expect, test } from "vitest";
import { clientOf, errorOf, startProxy } from "../support/client.js";
import { failureOf, text } from "../support/rpc.js";
import { startTestServer } from "../support/server.js";

const PATIENT = { timeout: 30_000 };

async function setUp() {
  const server = await startTestServer({ queues: "queue: [{ name: jobs, mode: pull, keep_finished: 1d }]" });
  return { server, jobs: clientOf(server.address).queue<number, unknown>("jobs") };
}

test("a handler learns of a cancel long before its lease is due for renewal", async () => {
  const { jobs } = await setUp();
  let reason: unknown;
  jobs.work(
    async ({ name }, signal) => {
      await Promise.all([jobs.cancelTask(name), once(signal, "abort")]);
      reason = signal.reason;
    },
    { leaseSeconds: 3600 },
  );
  expect((await errorOf(jobs.run())).reason).toBe("TASK_CANCELLED");
  await expect.poll(() => reason, PATIENT).toMatchObject({ reason: "TASK_CANCELLED" });
});

test("progress that is held back is sent while its handler still runs", async () => {
  const { jobs } = await setUp();
  const seen: unknown[] = [];
  jobs.work(async (task) => {
    for (const step of [1, 2, 3]) task.setProgress(step);
    await expect.poll(() => seen.at(-1), PATIENT).toBe(3);
  });
  await jobs.run({}, { onProgress: (progress) => seen.push(progress) });
  expect(seen).not.toContain(2);
});

test("a batch whose results are larger than any request is completed", async () => {
  const { jobs } = await setUp();
  const tasks = await jobs.enqueueAll(Array.from({ length: 40 }, (_, json) => ({ json })));
  jobs.workBatches((batch) => batch.map((task) => new Uint8Array(1024 * 1024).fill(task.json())));
  const done = await Promise.all(tasks.map(({ name }) => jobs.wait(name)));
  expect(done.map(({ result }) => result.at(-1))).toEqual(tasks.map((_, index) => index));
});

test("a server refuses a wait beyond 20,000, serves other calls meanwhile, and has room again when they end", async () => {
  const { server, jobs } = await setUp();
  await jobs.enqueue({ name: "a" });
  const waits = Promise.all(Array.from({ length: 20_000 }, () => jobs.wait("a")));
  await expect.poll(() => server.load().taskWaits, PATIENT).toBe(20_000);
  const oneMore = () => server.tasks.waitTask({ queue: "jobs", name: "a" });
  expect(await failureOf(oneMore())).toMatchObject({ reason: "OVERLOADED", message: expect.stringContaining("20000") });
  jobs.work(() => 7);
  expect(new Set((await waits).map((done) => done.json()))).toEqual(new Set([7]));
  expect(text((await oneMore()).result)).toBe("7");
});

test("10,000 waits move to another address, hold up no other call, and each get their own result", async () => {
  const { server, jobs } = await setUp();
  const first = await startProxy(() => server.address);
  const remote = clientOf([first.address, server.address]).queue<number, number>("jobs");
  const tasks = await jobs.enqueueAll(Array.from({ length: 10_000 }, (_, json) => ({ json })));
  const waits = Promise.all(tasks.map(({ name }) => remote.wait(name)));
  await expect.poll(() => server.load().taskWaits, PATIENT).toBe(10_000);
  await first.close();
  remote.work((task) => task.json(), { concurrency: 100 });
  expect((await waits).map((done) => done.json())).toEqual(tasks.map((_, index) => index));
});
