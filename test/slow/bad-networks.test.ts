import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, onTestFinished, test } from "vitest";
import { MIB } from "../../src/core/limits.js";
import { clientOf, errorOf, keepStreamsFresh } from "../support/client.js";
import { deploy, numbered, storedTags, tagsOf } from "../support/deployment.js";
import { scratchDirectory, spawnLeasehold } from "../support/process.js";
import { type LinkOptions, startLink } from "../support/slow-link.js";

async function setUp(options?: LinkOptions) {
  const server = await deploy();
  const link = await startLink(() => server.address, options);
  const client = clientOf(link.address);
  return { server, link, client, jobs: client.queue("jobs"), direct: clientOf(server.address).queue("jobs") };
}

/** Starts a worker on the queue "other" that holds one task under a lease of 6 s, until `finish` is called. */
async function holdLease(client: ReturnType<typeof clientOf>) {
  const other = client.queue("other");
  const errors: unknown[] = [];
  const finishing = new AbortController();
  let runs = 0;
  await other.enqueue();
  const handler = () => {
    runs++;
    return finishing.signal.aborted || once(finishing.signal, "abort");
  };
  onTestFinished(() => finishing.abort());
  const worker = other.work(handler, { leaseSeconds: 6, onError: (error) => void errors.push(error) });
  await expect.poll(() => runs).toBe(1);
  return async function finish() {
    finishing.abort();
    await worker.stop();
    return { runs, errors, left: (await other.get()).stats.tasks };
  };
}

describe("over a long or slow link", { timeout: 120_000 }, () => {
  test("30 tasks of 1 MiB meet the deadline at a round trip of 50 ms, and a worker keeps its lease", async () => {
    const { client, jobs } = await setUp({ roundTripMs: 50 });
    const finish = await holdLease(client);
    const specs = numbered(30, MIB);
    // With HTTP/2's default window, the round trips alone take longer than this in each direction.
    const options = { timeoutSeconds: 20 };
    await jobs.enqueueAll(specs, options);
    const leases = await Promise.all(specs.map(() => jobs.leaseTasks(options)));
    expect(leases.flat().map(({ tag }) => tag)).toEqual(tagsOf(specs));
    expect(await finish()).toEqual({ runs: 1, errors: [], left: 0 });
  });

  test("a list may take longer than the default timeout while it makes progress, and holds up no lease", async () => {
    const { client, jobs, direct } = await setUp({ roundTripMs: 50, bytesPerSecond: 500_000 });
    const finish = await holdLease(client);
    const specs = numbered(11, MIB);
    await jobs.enqueueAll(specs);
    expect(await storedTags(direct)).toEqual(tagsOf(specs));
    expect(await finish()).toEqual({ runs: 1, errors: [], left: 0 });
  });

  test("a timeout that the caller set covers the whole list, and says which tasks were never sent", async () => {
    const { jobs } = await setUp({ bytesPerSecond: 500_000 });
    const { results = [] } = await errorOf(jobs.enqueueAll(numbered(100, 100_000), { timeoutSeconds: 3 }));
    expect(results.at(-1)).toMatchObject({ reason: "TRANSIENT_ERROR" });
  });

  test("a response that takes longer than the watchdog's timeout is not taken for silence", async () => {
    const { link, jobs, direct } = await setUp({ bytesPerSecond: 160_000 });
    await direct.enqueueAll(numbered(3, MIB));
    const tasks = await jobs.leaseTasks({ maxTasks: 3, timeoutSeconds: 50 });
    expect([tasks.map(({ attempt }) => attempt), link.connections]).toEqual([[1, 1, 1], 1]);
  });

  test("when the link breaks, every enqueue is stored once and in order", async () => {
    const { link, jobs, direct } = await setUp({ roundTripMs: 50, bytesPerSecond: 4_000_000 });
    const specs = numbered(16, MIB);
    const calls = specs.map((spec) => jobs.enqueue(spec, { timeoutSeconds: 50 }));
    await calls[0];
    link.cut();
    await Promise.all(calls);
    expect(await storedTags(direct)).toEqual(tagsOf(specs));
  });
});

describe("a producer that was frozen", () => {
  /** It makes one call for each line of input, and prints the outcome. */
  function startProducer(address: string) {
    const script = `
      import { createInterface } from "node:readline";
      import { Leasehold } from "leasehold/client";
      const jobs = new Leasehold({ address: "${address}", timeoutSeconds: 10 }).queue("jobs");
      for await (const call of createInterface(process.stdin)) {
        console.log(await jobs[call]().then(() => "OK", (error) => error.message));
      }`;
    const child = spawn(process.execPath, ["--input-type=module", "-e", script], {
      stdio: ["pipe", "pipe", "inherit"],
    });
    onTestFinished(() => void child.kill("SIGKILL"));
    const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
    async function call(name: string): Promise<string> {
      child.stdin.write(`${name}\n`);
      return (await lines.next()).value;
    }
    return { child, call };
  }

  test.each(["enqueue", "retryFailedTasks"])("succeeds with %s after the server has restarted", async (name) => {
    const server = await deploy();
    const { child, call } = startProducer(server.address);
    expect(await call("enqueue")).toBe("OK");
    child.kill("SIGSTOP");
    await server.process.stop("SIGKILL");
    await Promise.all([server.start(), sleep(600)]);
    const outcome = call(name);
    child.kill("SIGCONT");
    expect(await outcome).toBe("OK");
  });

  test.each([
    ["enqueue", "reset", 700],
    ["enqueue", "drop", 700],
    ["retryFailedTasks", "reset", 0],
    ["retryFailedTasks", "drop", 0],
    ["get", "drop", 2100],
  ] as const)("succeeds with %s when the network will %s its old connection", async (name, then, frozenMs) => {
    const { link, direct } = await setUp();
    const { child, call } = startProducer(link.address);
    expect(await call("enqueue")).toBe("OK");
    child.kill("SIGSTOP");
    link.forget(then);
    await sleep(frozenMs);
    const outcome = call(name);
    child.kill("SIGCONT");
    expect(await outcome).toBe("OK");
    expect((await direct.get()).stats.tasks).toBe(name === "enqueue" ? 2 : 1);

    child.stdin.end();
    expect(await once(child, "exit")).toEqual([0, null]);
  });
});

describe("when a server goes silent", () => {
  test("an enqueue after a quiet time soon moves to a new connection", async () => {
    const { link, jobs } = await setUp();
    await jobs.enqueue();
    link.forget("drop");
    await sleep(600);
    await jobs.enqueue({}, { timeoutSeconds: 10 });
    expect((await jobs.get()).stats.tasks).toBe(2);
  });

  test("a backup that is under way fails", async () => {
    const { link, direct } = await setUp({ bytesPerSecond: 1_000_000 });
    await direct.enqueueAll(numbered(20, MIB));
    const cwd = scratchDirectory();
    const backup = spawnLeasehold(["backup", "copy.db", "--address", link.address], { cwd });
    await expect.poll(() => readdirSync(cwd).some((file) => statSync(join(cwd, file)).size > 0)).toBe(true);
    link.forget("drop");
    expect(await backup.exited).toMatchObject({ status: 1, stderr: expect.stringContaining("nothing was heard") });
  });

  test("every call that it owes a response moves to the next server", async () => {
    const [frozen, healthy] = await Promise.all([deploy(), deploy()]);
    await healthy.process.tasks.enqueueTask({ queue: "jobs", task: { name: "elsewhere" } });
    const jobs = clientOf([frozen.address, healthy.address], { timeoutSeconds: 3600 }).queue("jobs");
    keepStreamsFresh();
    await jobs.leaseTasks();
    await jobs.enqueue({ countdownSeconds: 3600 });
    frozen.process.signal("SIGSTOP");
    const [enqueue, lease, task] = await Promise.all([
      jobs.enqueue({ name: "moved", countdownSeconds: 3600 }),
      jobs.leaseTasks({ waitSeconds: 60 }),
      jobs.getTask("elsewhere"),
    ]);
    expect([enqueue.name, lease[0].name, task.name]).toEqual(["moved", "elsewhere", "elsewhere"]);
  });
});
