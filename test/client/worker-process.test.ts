import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { clientOf } from "../support/client.js";
import { scratchDirectory, startServerProcess } from "../support/process.js";

// Against the built server, whose clock runs.

async function setUp() {
  const cwd = scratchDirectory();
  const server = await startServerProcess([], { cwd });
  const jobs = clientOf(server.grpcAddress).queue("jobs");
  await jobs.put({ mode: "pull" });
  const stats = async () => (await jobs.get()).stats;
  const emptied = () => expect.poll(stats, { interval: 50, timeout: 45_000 }).toMatchObject({ tasks: 0, failed: 0 });
  return { cwd, server, jobs, emptied };
}

test("a handler that runs for three times its lease runs once", async () => {
  const { jobs, emptied } = await setUp();
  await jobs.enqueue();
  const attempts: number[] = [];
  const errors: Error[] = [];
  jobs.work(
    async (task, signal) => {
      attempts.push(task.attempt);
      await sleep(3000, undefined, { signal });
    },
    { leaseSeconds: 1, concurrency: 2, onError: (error) => errors.push(error) },
  );
  await emptied();
  expect({ attempts, errors }).toEqual({ attempts: [1], errors: [] });
});

test("with the server killed and restarted in the middle of 10,000 tasks, the worker finishes them all", async () => {
  const { cwd, server, jobs, emptied } = await setUp();
  await jobs.enqueueAll(Array.from({ length: 10_000 }, (_, json) => ({ json })));
  const done = new Set<number>();
  jobs.work(
    (task) => {
      if (done.add(task.json()).size === 5000) server.signal("SIGKILL");
    },
    { concurrency: 200, leaseSeconds: 1, onError() {} },
  );
  await server.exited;
  expect(done.size).toBeLessThan(10_000);
  await startServerProcess(["--port", server.grpcAddress.split(":")[1]], { cwd });
  await emptied();
  expect(done.size).toBe(10_000);
});
