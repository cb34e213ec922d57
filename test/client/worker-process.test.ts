import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { clientOf, startProxy } from "../support/client.js";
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

/**
 * Runs `code` in a process of its own, and collects the lines that it prints. The code can use `client`, `jobs`,
 * `sleep`, `stat`, `block(ms)`, which blocks the event loop, and `onError`, which prints an error's reason.
 */
function spawnWorker(address: string, code: string) {
  const program = `
    import { stat } from "node:fs/promises";
    import { setTimeout as sleep } from "node:timers/promises";
    import { Leasehold } from "./dist/src/client/index.js";
    const client = new Leasehold({ address: "${address}" });
    const jobs = client.queue("jobs");
    const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
    const onError = (error) => console.log(error.reason);
    ${code}`;
  const child = spawn(process.execPath, ["--input-type=module", "-e", program], {
    stdio: ["ignore", "pipe", "inherit"],
  });
  onTestFinished(() => void child.kill("SIGKILL"));
  const lines: string[] = [];
  createInterface(child.stdout).on("line", (line) => lines.push(line));
  return { child, lines, exited: once(child, "close") };
}

/** Once this task has been deleted, the worker is known to be connected and to have polled again. */
const FIRST_TASK = { name: "first" };

const BLOCKED = "EVENT_LOOP_BLOCKED";

test.each([
  ["at once", "jobs.work((task) => run(task), { ...options, concurrency: 10 })"],
  ["after an await", "jobs.work(async (task) => run(await (async () => task)()), { ...options, concurrency: 10 })"],
  ["after a timer", "jobs.work((task) => sleep(5).then(() => run(task)), { ...options, concurrency: 10 })"],
  ["after I/O", "jobs.work((task) => stat('.').then(() => run(task)), { ...options, concurrency: 10 })"],
  ["in batches", "jobs.workBatches(([task]) => run(task), { ...options, concurrency: 10, maxTasks: 1 })"],
  ["in ten workers of one process", "for (let count = 0; count < 10; count++) jobs.work(run, options)"],
])("two processes run each of ten tasks once, with handlers that compute %s", async (_, work) => {
  const { server, jobs, emptied } = await setUp();
  const code = `
    const options = { leaseSeconds: 2, onError };
    const run = (task) => { console.log(task.name); block(300); };
    ${work};
    await jobs.get();
    console.log("ready");`;
  const workers = [1, 2].map(() => spawnWorker(server.grpcAddress, code));
  const lines = () => workers.flatMap((worker) => worker.lines.filter((line) => line !== BLOCKED)).sort();
  await expect.poll(lines).toEqual(["ready", "ready"]);
  const names = [..."abcdefghij"];
  await jobs.enqueueAll(names.map((name) => ({ name })));
  await emptied();
  await expect.poll(lines).toEqual([...names, "ready", "ready"]);
});

test.each([
  ["one handler computes for longer than the lease", 1, "jobs.work(() => block(1500), options)"],
  [
    "handlers resume together after a long wait",
    10,
    "jobs.work(() => sleep(1000 - (Date.now() % 500)).then(() => block(300)), { ...options, concurrency: 10 })",
  ],
  [
    "the handlers of ten workers resume together",
    10,
    "for (let count = 0; count < 10; count++) jobs.work(() => sleep(5).then(() => block(300)), options)",
  ],
])("two processes finish every task if %s", async (_, tasks, work) => {
  const { server, jobs, emptied } = await setUp();
  const code = `const options = { leaseSeconds: 0.5, onError }; ${work}; await jobs.get(); console.log("ready");`;
  const workers = [1, 2].map(() => spawnWorker(server.grpcAddress, code));
  const lines = () => workers.flatMap((worker) => worker.lines);
  await expect.poll(lines).toEqual(["ready", "ready"]);
  await jobs.enqueueAll(Array.from({ length: tasks }, () => ({})));
  await emptied();
  expect(lines()).toContain(BLOCKED);
});

test("a handler that computes for most of the lease does not cost the waiting tasks theirs", async () => {
  const { server, jobs, emptied } = await setUp();
  const code = `
    const run = (task) => { if (task.name !== "first") { console.log(task.attempt); block(1900); } };
    jobs.work(run, { concurrency: 3, leaseSeconds: 3, lookAhead: false, onError });`;
  const { lines } = spawnWorker(server.grpcAddress, code);
  // The worker uses all its slots only once a handler has been quick.
  await jobs.enqueue(FIRST_TASK);
  await emptied();
  await jobs.enqueueAll([{}, {}, {}]);
  await expect.poll(async () => (await jobs.get()).stats.leased).toBe(3);
  const stolen = jobs.leaseTasks({ waitSeconds: 6 });
  await emptied();
  expect([lines, await stolen]).toEqual([["1", BLOCKED, "1", "1"], []]);
});

test("a worker that was frozen past a lease does not start the task that waits in its socket", async () => {
  const { server, jobs, emptied } = await setUp();
  const code = "jobs.work((task) => console.log(task.name), { leaseSeconds: 1, onError })";
  const { child, lines } = spawnWorker(server.grpcAddress, code);
  await jobs.enqueue(FIRST_TASK);
  await emptied();
  await sleep(300);
  child.kill("SIGSTOP");
  await jobs.enqueue({ name: "a" });
  await expect.poll(() => jobs.getTask("a")).toMatchObject({ attempts: 1 });
  expect(await jobs.leaseTasks({ waitSeconds: 10 })).toMatchObject([{ name: "a", attempt: 2 }]);
  child.kill("SIGCONT");
  await expect.poll(() => lines).toEqual(["first", "TASK_LEASE_EXPIRED"]);
});

test.each(["worker.stop()", "client.close()"])("exiting after %s leaves no task leased", async (stop) => {
  const { server, jobs, emptied } = await setUp();
  const proxy = await startProxy(() => server.grpcAddress);
  const code = `
    const worker = jobs.work((task) => console.log(task.name), { concurrency: 5, onError });
    process.on("SIGTERM", async () => { console.log("stopping"); await ${stop}; process.exit(); });`;
  const { child, lines, exited } = spawnWorker(proxy.address, code);
  await jobs.enqueue(FIRST_TASK);
  await emptied();
  await sleep(300);
  proxy.hold();
  await jobs.enqueue({ name: "a", retry: { taskRetryLimit: 0 } });
  await expect.poll(() => jobs.getTask("a")).toMatchObject({ state: "leased" });
  child.kill("SIGTERM");
  await expect.poll(() => lines).toContain("stopping");
  await sleep(1200);
  proxy.release();
  await exited;
  expect(await jobs.getTask("a")).toMatchObject({ state: "due", attempts: 0 });
  expect(lines).toEqual(["first", "stopping"]);
});

test("with the server frozen, stop ends and says that tasks may stay leased", async () => {
  const { server, jobs, emptied } = await setUp();
  const errors: string[] = [];
  await jobs.enqueue(FIRST_TASK);
  const worker = jobs.work(() => {}, { onError: (error) => errors.push(error.message) });
  await emptied();
  await sleep(300);
  server.signal("SIGSTOP");
  await worker.stop();
  server.signal("SIGCONT");
  expect(errors).toEqual([expect.stringMatching(/^DEADLINE_EXCEEDED: .* may stay leased/)]);
});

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
