import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { describe, expect, onTestFinished, test } from "vitest";
import { clientOf, startProxy } from "../support/client.js";
import { type LeaseholdProcess, scratchDirectory, spawnProgram, startServerProcess } from "../support/process.js";
import { times } from "../support/queue.js";

// Real worker processes crash and are stopped, against the built server.

const DIST = fileURLToPath(new URL("../../dist", import.meta.url));
const SLOWLY = { interval: 50, timeout: 45_000 };

async function setUp(taskRetryLimit: number | undefined, args: string[] = []) {
  const cwd = scratchDirectory();
  const server = await startServerProcess(args, { cwd });
  const client = clientOf(server.grpcAddress);
  const [jobs, other] = [client.queue("jobs"), client.queue("other")];
  for (const queue of [jobs, other]) await queue.put({ mode: "pull", retry: { taskRetryLimit } });
  const stats = async (queue = jobs) => (await queue.get()).stats;
  const failed = async () => (await jobs.listTasks({ state: "failed" })).tasks.map(({ name }) => name).sort();
  return { cwd, server, jobs, other, stats, failed };
}

/**
 * Runs `code` in a process of its own. It can use `client`, `jobs`, `sleep`, `die()` and `secondClient()`, which
 * loads another copy of the client's code.
 */
function spawnWorker(address: string, code: string): LeaseholdProcess {
  const program = `
    import { setTimeout as sleep } from "node:timers/promises";
    import { Leasehold } from ${JSON.stringify(join(DIST, "client/index.mjs"))};
    const client = new Leasehold({ address: "${address}" });
    const secondClient = async () =>
      new (await import(${JSON.stringify(join(DIST, "src/client/index.js"))})).Leasehold({ address: "${address}" });
    const jobs = client.queue("jobs");
    const die = () => process.kill(process.pid, "SIGKILL");
    ${code}`;
  return spawnProgram([process.execPath, "--input-type=module", "-e", program]);
}

/** Starts the worker again whenever it ends, until the test does. */
function supervise(address: string, code: string): void {
  let isOver = false;
  const { exited } = spawnWorker(address, code);
  // The hooks run in reverse order, so this one runs before the one that kills the worker.
  onTestFinished(() => {
    isOver = true;
  });
  void exited.then(() => isOver || supervise(address, code));
}

const tasksWith = (...poisons: string[]) =>
  times(200, (index) => ({ name: index % 40 === 7 ? (poisons.shift() ?? `t${index}`) : `t${index}` }));

const OPTIONS = "{ concurrency: 32, leaseSeconds: 1, onError() {} }";
/** The tasks that run alone take their time one after another, so they take little. */
const INNOCENT = "sleep(task.runAlone ? 2 : 30)";
const workerThat = (crashes: string, options = OPTIONS) =>
  `jobs.work((task) => (task.name.startsWith("poison") ? ${crashes} : ${INNOCENT}), ${options})`;
const BLOCK = "() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1300)";
const WORKERS = {
  "at once": workerThat("die()"),
  "after a while": workerThat("sleep(70).then(die)"),
  "by an unhandled rejection": workerThat("void Promise.reject(new Error())"),
  "after blocking it for longer than the leases": workerThat(
    `sleep(50).then(${BLOCK}).then(die)`,
    `{ ...${OPTIONS}, concurrency: 64 }`,
  ),
  "in a batch": `jobs.workBatches(
    ([task, ...rest]) => ([task, ...rest].some(({ name }) => name === "poison") ? die() : ${INNOCENT}),
    { ...${OPTIONS}, concurrency: 4, maxTasks: 10 })`,
  "at once, with restarts that outlast the leases,": `await sleep(1000); ${workerThat("die()")}`,
};

describe("of 200 tasks, one that kills its process", () => {
  test.for([
    ["at once", 1],
    ["at once", 2],
    ["after a while", 1],
    ["after a while", 2],
    ["by an unhandled rejection", 1],
    ["after blocking it for longer than the leases", 1],
    ["in a batch", 1],
  ] as const)("%s is the only one to fail, with a retry limit of %i", async ([how, limit]) => {
    const { server, jobs, stats, failed } = await setUp(limit);
    await jobs.enqueueAll(tasksWith("poison"));
    supervise(server.grpcAddress, WORKERS[how]);
    await expect.poll(stats, SLOWLY).toMatchObject({ tasks: 0 });
    expect(await failed()).toEqual(["poison"]);
  });

  test.for(["at once, with restarts that outlast the leases,", "after a while"] as const)(
    "%s is logged, and the rest finish, with no limit",
    async (how) => {
      const { server, jobs, stats } = await setUp(undefined);
      await jobs.enqueueAll(tasksWith("poison"));
      supervise(server.grpcAddress, WORKERS[how]);
      await expect.poll(stats, SLOWLY).toMatchObject({ tasks: 1, failed: 0 });
      const lines = () => `${server.output.stdout}${server.output.stderr}`.match(/^.*while it ran alone.*$/gm);
      await expect.poll(lines, SLOWLY).not.toBeNull();
      for (const line of lines() ?? []) expect(line).toContain("poison");
    },
  );
});

test.for([0, 1, 2, 3])("with a retry limit of %i, kills fail no task that waited in hand", async (limit) => {
  const { server, jobs, stats, failed } = await setUp(limit);
  await jobs.enqueueAll(times(600, (index) => ({ name: index === 300 ? "poison" : `t${index}` })));
  supervise(server.grpcAddress, `jobs.work((task) => task.name === "poison" && die(), { leaseSeconds: 2 })`);
  await expect.poll(stats, SLOWLY).toMatchObject({ tasks: 0 });
  expect(await failed()).toEqual(["poison"]);
});

test("several such tasks fail alone, with two processes, two queues and two copies of the client", async () => {
  const { server, jobs, other, stats, failed } = await setUp(1);
  const poisons = ["poison1", "poison2", "poison3"];
  await jobs.enqueueAll(tasksWith(...poisons).map((task) => ({ ...task, retry: { taskRetryLimit: 2 } })));
  await other.enqueueAll(times(100, () => ({})));
  const code = `(await secondClient()).queue("other").work((task) => ${INNOCENT}, ${OPTIONS}); ${WORKERS["at once"]}`;
  for (const _ of [1, 2]) supervise(server.grpcAddress, code);
  await expect.poll(() => Promise.all([stats(), stats(other)]), SLOWLY).toMatchObject([{ tasks: 0 }, { tasks: 0 }]);
  expect([await failed(), (await stats(other)).failed]).toEqual([poisons, 0]);
});

test("a task on its last attempt loses nothing while it waits for a long neighbour, which then crashes", async () => {
  const { server, jobs, other, stats } = await setUp(1);
  await other.enqueue();
  const code = `
    (await secondClient()).queue("other").work(() => { console.log("long"); return sleep(600_000); });
    jobs.work((task) => console.log(task.name), ${OPTIONS});`;
  await jobs.enqueue({ name: "suspect" });
  const [held] = await jobs.leaseTasks();
  const worker = spawnWorker(server.grpcAddress, code);
  await worker.printed("stdout", /long/);
  await jobs.modifyLease(held as NonNullable<typeof held>, 0.001);
  await expect.poll(() => jobs.getTask("suspect")).toMatchObject({ state: "leased", attempts: 2 });
  const leaseEnd = async () => Number((await jobs.getTask("suspect")).leaseExpires);
  await expect.poll(leaseEnd, SLOWLY).toBeGreaterThan((await leaseEnd()) + 1000);
  worker.signal("SIGKILL");
  await expect.poll(stats, SLOWLY).toMatchObject({ leased: 0 });
  expect(await jobs.getTask("suspect")).toMatchObject({ state: "due", attempts: 1 });
  expect(worker.output.stdout).toBe("long\n");
});

describe("stopOnSignals", () => {
  const longJobs = (graceSeconds: number) => `
    client.stopOnSignals({ graceSeconds: ${graceSeconds} });
    let started = 0;
    jobs.work((task, signal) => {
      if (++started === 12) console.log("busy");
      return sleep(600_000, undefined, started % 2 === 0 ? { signal } : {});
    }, { concurrency: 12 });`;

  test("lets twelve long jobs with a retry limit of 1 survive any number of deploys", async () => {
    const { server, jobs } = await setUp(1);
    await jobs.enqueueAll(times(12, () => ({})));
    for (const signal of ["SIGTERM", "SIGTERM", "SIGINT"] as const) {
      const worker = spawnWorker(server.grpcAddress, longJobs(0.2));
      await worker.printed("stdout", /busy/);
      worker.signal(signal);
      expect(await worker.exited).toMatchObject({ status: 0, stderr: "" });
      expect((await jobs.listTasks()).tasks).toMatchObject(times(12, () => ({ state: "due", attempts: 0 })));
    }
  });

  test("ends the grace period at a later Ctrl-C, but not when one signal arrives twice", async () => {
    const { server, jobs } = await setUp(0);
    await jobs.enqueueAll(times(12, () => ({})));
    const code = `${longJobs(600)}
      process.once("SIGTERM", () => {
        for (const signal of ["SIGTERM", "SIGINT"]) process.kill(process.pid, signal);
        setTimeout(console.log, 1100, "still working");
      });`;
    const worker = spawnWorker(server.grpcAddress, code);
    await worker.printed("stdout", /busy/);
    worker.signal("SIGTERM");
    await worker.printed("stdout", /still working/);
    expect(await worker.stop("SIGINT")).toMatchObject({ status: 0, stderr: "" });
    expect((await jobs.listTasks()).tasks).toMatchObject(times(12, () => ({ state: "due", attempts: 0 })));
  });

  test("keeps no idle script alive", async () => {
    const { server } = await setUp(0);
    const script = spawnWorker(server.grpcAddress, "client.stopOnSignals(); await jobs.enqueue();");
    expect(await script.exited).toMatchObject({ status: 0, stderr: "" });
  });

  test.for(["second.stopOnSignals()", ""])("waits for another client's handler, with %j", async (call) => {
    const { server, jobs, other, stats } = await setUp(0);
    await other.enqueue();
    const code = `
      const second = await secondClient();
      client.stopOnSignals(); ${call};
      second.queue("other").work(async () => {
        const signalled = new Promise((resolve) => process.once("SIGTERM", resolve));
        console.log("busy");
        await signalled.then(() => sleep(200));
        await jobs.enqueue({ name: "result" });
      });`;
    const worker = spawnWorker(server.grpcAddress, code);
    await worker.printed("stdout", /busy/);
    worker.signal("SIGTERM");
    expect(await worker.exited).toMatchObject({ status: 0, stderr: "" });
    expect([await stats(), await stats(other)]).toMatchObject([{ tasks: 1 }, { tasks: 0, failed: 0 }]);
    expect(await jobs.getTask("result")).toMatchObject({ state: "due" });
  });
});

test("on a silent link, close with a grace period cancels the open calls and lets the process end", async () => {
  const { server, jobs } = await setUp(0);
  const proxy = await startProxy(() => server.grpcAddress);
  await jobs.enqueue();
  const code = `
    jobs.work(() => { console.log("busy"); return new Promise(() => {}); }, { concurrency: 2 });
    process.once("SIGTERM", async () => {
      const call = jobs.get({ timeoutSeconds: 600 }).catch((error) => error.reason);
      await client.close({ graceSeconds: 0 });
      console.log(await call);
    });`;
  const worker = spawnWorker(proxy.address, code);
  await worker.printed("stdout", /busy/);
  proxy.hold();
  worker.signal("SIGTERM");
  const { status, stdout, stderr } = await worker.exited;
  expect([status, stdout]).toEqual([0, "busy\nCANCELLED\n"]);
  expect(stderr).toContain("may stay leased");
});

test("a restart of the server costs a busy worker's tasks no attempt", async () => {
  const { cwd, server, jobs, stats } = await setUp(0);
  await jobs.enqueueAll(times(600, () => ({})));
  let handled = 0;
  jobs.work(() => ++handled === 200 && server.signal("SIGTERM"), { concurrency: 100, onError() {} });
  await server.exited;
  await startServerProcess(["--port", server.grpcAddress.split(":")[1]], { cwd });
  await expect.poll(stats, SLOWLY).toMatchObject({ tasks: 0, failed: 0 });
});
