import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { SECOND } from "../../src/core/time.js";
import { commandLine } from "../cli/terminal.js";
import { makeCertificates } from "../support/certificates.js";
import { deadAddress } from "../support/client.js";
import { portOf } from "../support/embedded.js";
import { scratchDirectory, spawnProgram, startServerProcess } from "../support/process.js";
import { openProxy } from "../support/proxy.js";
import { QueueDriver } from "../support/queue.js";
import { bytes } from "../support/rpc.js";
import { START, startTestServer, type TestOptions } from "../support/server.js";

/** Debian's packages of grpcio and protobuf are installed for this interpreter only. */
const PYTHON = "/usr/bin/python3";
const EXAMPLE = fileURLToPath(new URL("../../examples/python", import.meta.url));
const TEST_WORKER = fileURLToPath(new URL("../support/python-worker.py", import.meta.url));
const QUEUES = "queue: [{ name: thumbnails, mode: pull, retry_parameters: { min_backoff_seconds: 3600 } }]";

/** These keep Google's libraries from looking for real credentials, or asking the cloud's metadata address. */
const OFFLINE = { NO_GCE_CHECK: "true", GCE_METADATA_HOST: "127.0.0.1:1", GOOGLE_APPLICATION_CREDENTIALS: "/dev/null" };

type Variables = Record<string, string>;

beforeAll(() => {
  execFileSync(PYTHON, ["generate_stubs.py"], { cwd: EXAMPLE, env: { ...process.env, ...OFFLINE } });
});

function python(script: string, args: string[], variables: Variables, cwd?: string) {
  const env = { ...OFFLINE, no_grpc_proxy: "127.0.0.1", PYTHONPATH: EXAMPLE, ...variables };
  return spawnProgram([PYTHON, script, ...args], { cwd, env });
}

function runExample(script: string, args: string[], variables: Variables) {
  return python(join(EXAMPLE, script), args, variables).exited;
}

function startWorker(address: string, ...args: string[]) {
  const cwd = scratchDirectory();
  const worker = python(TEST_WORKER, args, { LEASEHOLD_ADDRESS: address }, cwd);
  return {
    ...worker,
    started: (name: string) => worker.printed("stdout", new RegExp(`^${name}$`, "m")),
    /** Lets the handler go on with a task whose payload says "wait". */
    resume: (name: string) => writeFileSync(join(cwd, name), ""),
  };
}

async function start(options: TestOptions = {}) {
  const server = await startTestServer({ queues: QUEUES, ...options });
  const queue = new QueueDriver(server, "thumbnails");
  return { server, queue, names: async () => (await queue.list()).tasks.map(({ name }) => name) };
}

const task = (name: string, words = name) => ({ name, payload: bytes(words) });

test("the worker survives exceptions and a killed server, and its errors show in `tasks show`", async () => {
  const cwd = scratchDirectory();
  writeFileSync(join(cwd, "queue.yaml"), QUEUES);
  const first = await startServerProcess([], { cwd });
  const address = first.grpcAddress;
  const leasehold = commandLine({ address });
  const worker = startWorker(address);
  const specs = [task("before", "raise"), task("good"), task("during", "wait raise"), task("after", "raise")];
  await first.tasks.enqueueTasks({ requests: [...specs, task("last")].map((task) => ({ queue: "thumbnails", task })) });

  await worker.started("during");
  await first.stop("SIGKILL");
  worker.resume("during");
  await worker.printed("stderr", /FailTask at \S+ failed with UNAVAILABLE/);
  await startServerProcess(["--port", String(portOf(address))], { cwd });
  await worker.started("last");
  expect(await worker.stop()).toMatchObject({ status: 0, stdout: "before\ngood\nduring\nafter\nlast\n" });

  for (const name of ["before", "during", "after"]) {
    const { stdout } = await leasehold(`tasks show thumbnails ${name}`);
    expect(stdout).toMatch(/ValueError: no such image.*Traceback.*python-worker\.py", line \d+, in handle/s);
  }
  for (const name of ["good", "last"]) {
    expect((await leasehold(`tasks show thumbnails ${name}`)).stderr).toContain("UNKNOWN_TASK");
  }
});

test("any exception is reported, with its message first and then where it was raised", async () => {
  const { server, queue } = await start();
  const expected = {
    surrogate: /^OSError: cannot read \\udcff\ufffd.\[2J\nTraceback/,
    huge: /^ValueError: é+\nTraceback.*in handle/s,
    unprintable: /^Unprintable: <.*>\nTraceback/,
    deep: /^OverflowError: at the bottom\n.*raise OverflowError/s,
    exit: /^SystemExit: 3\nTraceback/,
    permanent: /^PermanentTaskFailure: no such user\nTraceback/,
  };
  await queue.add(...Object.keys(expected).map((name) => task(name)));
  const { status, stderr } = await startWorker(server.address, "--drain", "--batch-size", "4").exited;
  expect(status).toBe(0);
  expect(stderr).not.toContain("\u001b");
  for (const [name, outcome] of Object.entries(expected)) {
    const state = name === "permanent" ? TaskState.FAILED : TaskState.SCHEDULED;
    expect(await queue.get(name)).toMatchObject({ state, lastAttempt: { outcome: expect.stringMatching(outcome) } });
  }
});

test("it extends every lease that it holds, across a restart too, and skips a task whose lease it lost", async () => {
  const { server, queue, names } = await start();
  const proxy = await openProxy(() => server.address);
  onTestFinished(proxy.close);
  await queue.add("done", task("running", "wait"), "removed", "next");
  const worker = startWorker(proxy.address, "--drain", "--batch-size", "4", "--lease-seconds", "4");
  await worker.started("running");
  await queue.remove("removed");
  await worker.printed("stderr", /the lease of task removed is lost/);

  const expiries = async () => (await queue.list()).tasks.map((task) => Number(task.leaseExpires?.seconds));
  for (const seconds of [3, 6]) {
    await server.restart();
    await server.advance(3 * SECOND);
    await expect.poll(expiries).toEqual(Array(3).fill(START / SECOND + seconds + 4));
  }
  worker.resume("running");
  expect(await worker.exited).toMatchObject({ status: 0, stdout: "done\nrunning\nnext\n" });
  expect(await names()).toEqual([]);
});

test("it repeats a failure report and a delete whose responses were lost, and then waits in a long poll", async () => {
  const { server, queue, names } = await start();
  const proxy = await openProxy(() => server.address);
  onTestFinished(proxy.close);
  await queue.add(task("bad", "wait raise"), task("good", "wait"));
  const worker = startWorker(proxy.address);
  const isCarriedOut = {
    bad: async () => (await queue.stateOf("bad")) === TaskState.SCHEDULED,
    good: async () => !(await names()).includes("good"),
  };
  for (const [name, check] of Object.entries(isCarriedOut)) {
    await worker.started(name);
    proxy.hold();
    worker.resume(name);
    await expect.poll(check).toBe(true);
    proxy.cut();
  }
  await worker.printed("stderr", /FailTask at .*LeaseTasks at /s);
  await expect.poll(() => server.load().waitingLeases).toBe(1);
  await queue.add("later");
  await worker.started("later");
  expect(await worker.stop()).toMatchObject({ status: 0, stdout: "bad\ngood\nlater\n" });
  expect((await queue.get("bad")).attemptHistory).toHaveLength(1);
});

test("on SIGTERM it finishes the running task, deletes what is done, and gives back the rest unused", async () => {
  const { server, queue } = await start();
  await queue.add("done", task("running", "wait"), "unstarted");
  const worker = startWorker(server.address, "--batch-size", "3");
  await worker.started("running");
  worker.signal("SIGTERM");
  worker.resume("running");
  expect(await worker.exited).toEqual({ status: 0, stdout: "done\nrunning\n", stderr: "" });
  expect((await queue.list()).tasks).toMatchObject([{ name: "unstarted", state: TaskState.DUE, attempts: 0 }]);
});

test("a task that its last poll brings after SIGTERM is given back unused", async () => {
  const { server, queue } = await start();
  const worker = startWorker(server.address);
  await expect.poll(() => server.load().waitingLeases).toBe(1);
  worker.signal("SIGTERM");
  await queue.add("late");
  expect(await worker.exited).toEqual({ status: 0, stdout: "", stderr: "" });
  expect(await queue.get("late")).toMatchObject({ state: TaskState.DUE, attempts: 0 });
});

test("SIGTERM stops it while the server is away, with status 1 if it leaves a finished task behind", async () => {
  const { server, queue } = await start();
  await queue.add(task("running", "wait"));
  const busy = startWorker(server.address);
  await busy.started("running");
  const idle = startWorker(server.address);
  await server.stop();
  await idle.printed("stderr", /UNAVAILABLE/);
  busy.signal("SIGTERM");
  busy.resume("running");
  expect((await idle.stop()).status).toBe(0);
  expect(await busy.exited).toMatchObject({ status: 1, stderr: expect.stringMatching(/^DeleteTasks at /m) });
});

test("the producer and the worker take the addresses, token and certificates from the variables", async () => {
  const { ca, server: identity, client, files } = makeCertificates();
  const principals = [{ email: "ops@example.com", token: "ops-token", admin: true }];
  const { server, queue, names } = await start({ principals, tls: { ...identity, clientCa: ca, ca, client } });
  const variables = {
    LEASEHOLD_ADDRESS: server.address,
    LEASEHOLD_TOKEN: "ops-token\n",
    LEASEHOLD_CA: files.ca,
    LEASEHOLD_CLIENT_CERT: files.client.cert,
    LEASEHOLD_CLIENT_KEY: files.client.key,
  };
  expect((await runExample("producer.py", [], variables)).status).toBe(0);
  await queue.add(task("garbled", "{"));
  const addresses = `${await deadAddress()}, ${server.address}`;
  const { status, stderr } = await runExample("worker.py", ["--drain"], { ...variables, LEASEHOLD_ADDRESS: addresses });
  expect([status, stderr.match(/\w+\.jpg/g)]).toEqual([0, ["cat.jpg", "dog.jpg", "owl.jpg"]]);
  expect([await names(), await queue.stateOf("garbled")]).toEqual([["garbled"], TaskState.FAILED]);

  for (const [args, changes, message] of [
    [[], { LEASEHOLD_TOKEN: "wrong" }, "UNAUTHENTICATED"],
    [[], { LEASEHOLD_TOKEN: "two\nlines" }, "LEASEHOLD_TOKEN must be printable"],
    [[], { LEASEHOLD_ADDRESS: `${server.address},` }, "must be HOST:PORT"],
    [[], { LEASEHOLD_TLS: "yes" }, "LEASEHOLD_TLS must be true or false"],
    [[], { LEASEHOLD_CLIENT_KEY: "" }, "set both"],
    [[], { LEASEHOLD_CLIENT_KEY: client.key }, "LEASEHOLD_CLIENT_KEY names cannot be read"],
    [[], { LEASEHOLD_CA: "/dev/null" }, "LEASEHOLD_CA names is not in PEM format"],
    [["--queue", "missing"], {}, "UNKNOWN_QUEUE"],
    [["--batch-size", "0"], {}, "max_tasks"],
  ] satisfies [string[], Variables, string][]) {
    const exit = await runExample("worker.py", args, { ...variables, ...changes });
    expect(exit).toMatchObject({ status: 1, stderr: expect.stringContaining(message) });
    expect(exit.stderr).not.toMatch(/Traceback|PRIVATE KEY/);
  }
});

test("the worker refuses an async handler, whose tasks it would delete without running them", async () => {
  const { server, queue, names } = await start();
  await queue.add("kept");
  const program = "import worker\nasync def handle(task): pass\nworker.main(handle)";
  const exit = await python("-c", [program, "--drain"], { LEASEHOLD_ADDRESS: server.address }).exited;
  expect(exit).toMatchObject({ status: 1, stderr: expect.stringContaining("cannot be async") });
  expect(await names()).toEqual(["kept"]);
});

test("a task that kills the worker is the only one of its batch to fail", async () => {
  const { server, queue } = await start();
  await queue.add(...["before", "crash", "after"].map((name) => ({ ...task(name), retry: { taskRetryLimit: 1 } })));
  for (const status of [9, 9, 0]) {
    expect(await startWorker(server.address, "--drain", "--batch-size", "3").exited).toMatchObject({ status });
    await server.advance(60 * SECOND);
  }
  expect((await queue.list()).tasks).toMatchObject([{ name: "crash", state: TaskState.FAILED }]);
});
