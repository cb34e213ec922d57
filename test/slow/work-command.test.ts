import { spawnSync } from "node:child_process";
import { chmodSync, existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { describe, expect, test } from "vitest";
import { makeCertificates } from "../support/certificates.js";
import { clientOf, errorOf } from "../support/client.js";
import { type ProcessOptions, scratchDirectory, spawnLeasehold } from "../support/process.js";
import { times } from "../support/queue.js";
import { startTestServer } from "../support/server.js";

// What is special to `leasehold work`. test/conformance has what it shares with the other workers.

const QUEUES = `
queue:
- { name: jobs, mode: pull, keep_finished: 1h, retry_parameters: { task_retry_limit: 0 } }
- { name: mail, rate: 1/s }
`;
const SLOWLY = { interval: 50, timeout: 45_000 };

async function setUp() {
  const server = await startTestServer({ queues: QUEUES });
  const client = clientOf(server.address);
  const cwd = scratchDirectory();
  const work = (args: string[], { env, ...options }: ProcessOptions = {}) =>
    spawnLeasehold(["work", ...args], { cwd, env: { LEASEHOLD_ADDRESS: server.address, ...env }, ...options });
  const script = (text: string, flags: string[] = [], options?: ProcessOptions) =>
    work(["jobs", ...flags, "--", "sh", "-c", text], options);
  const jobs = client.queue("jobs");
  async function outcomeOf(payload: string | Buffer = "") {
    const { taskName = "" } = await errorOf(jobs.run({ payload }));
    return (await jobs.getTask(taskName)).lastAttempt?.outcome ?? "";
  }
  /** Waits until the script has written these process ids. */
  async function pidsIn(file: string) {
    const read = () => (existsSync(join(cwd, file)) ? readFileSync(join(cwd, file), "utf8") : "");
    await expect.poll(read, SLOWLY).toMatch(/\n$/);
    return read().trim().split(" ");
  }
  return { server, client, jobs, cwd, work, script, outcomeOf, pidsIn };
}

/** A process that has ended may stay a zombie, since its new parent need not reap it. */
const alive = (pids: string[]) =>
  pids.filter((pid) => /^\s*[^Z\s]/.test(spawnSync("ps", ["-o", "stat=", "-p", pid], { encoding: "utf8" }).stdout));

/** Has a child and a grandchild, all of which ignore SIGTERM. */
const STUBBORN = `trap '' TERM; sleep 100 & sh -c 'sleep 100 & echo $0 $PPID $$ $! > pids; wait' $!`;

describe("the command", () => {
  const PRINT = ["--", process.execPath, "-p", "JSON.stringify({ ...process.env, args: process.argv.slice(1) })"];

  test("gets its arguments and the task's fields as text, whatever is in them", async () => {
    const { jobs, cwd, work } = await setUp();
    const hostile = "$(touch a) `touch b`; touch c\n'\"*";
    work(["jobs", ...PRINT, hostile, "--tag"], { env: { TRACEPARENT: "the worker's", LEASEHOLD_TASK_TAG: "stale" } });
    const metadata = { [hostile]: hostile, PATH: "/nowhere", "a=b": "\u0001".repeat(8000), nul: "a\0b" };
    const spec = { name: "one", tag: hostile, namespace: "acme", priority: -2, metadata, payload: hostile };
    const env = (await jobs.run(spec)).json<Record<string, string>>();
    expect(env).toMatchObject({
      args: [hostile, "--tag"],
      PATH: process.env.PATH,
      LEASEHOLD_TASK_QUEUE: "jobs",
      LEASEHOLD_TASK_NAME: "one",
      LEASEHOLD_TASK_TAG: hostile,
      LEASEHOLD_TASK_NAMESPACE: "acme",
      LEASEHOLD_TASK_PRIORITY: "-2",
      LEASEHOLD_TASK_ATTEMPT: "1",
      LEASEHOLD_TASK_IS_LAST_ATTEMPT: "true",
      LEASEHOLD_TASK_WORKFLOW: "",
    });
    expect([JSON.parse(env.LEASEHOLD_TASK_METADATA), env.TRACEPARENT]).toEqual([metadata, undefined]);
    expect((await jobs.run()).json()).toMatchObject({ LEASEHOLD_TASK_TAG: "", LEASEHOLD_TASK_METADATA: "{}" });
    expect(readdirSync(cwd)).toEqual([]);
  });

  test("gets the task's workflow, progress and trace context, with any NUL replaced", async () => {
    const { client, jobs, work } = await setUp();
    const metadata = { traceparent: `00-${"a".repeat(32)}-${"b".repeat(16)}-01`, tracestate: "a=\0" };
    await client.createWorkflow({ name: "import", tasks: [{ key: "first", queue: "jobs", metadata }] });
    const [task] = await jobs.leaseTasks();
    await jobs.modifyLease(task, 30, { progress: Buffer.from("page\x003") });
    await jobs.modifyLease(task, 0, { unused: true });
    work(["jobs", ...PRINT]);
    expect((await jobs.wait(task.name)).json()).toMatchObject({
      LEASEHOLD_TASK_WORKFLOW: "import",
      LEASEHOLD_TASK_WORKFLOW_KEY: "first",
      LEASEHOLD_TASK_PROGRESS: "page\ufffd3",
      TRACEPARENT: metadata.traceparent,
      TRACESTATE: "a=\ufffd",
    });
  });

  test("can save progress with `tasks extend`, and still complete its task", async () => {
    const { jobs, work } = await setUp();
    const task = '"$LEASEHOLD_TASK_QUEUE" "$LEASEHOLD_TASK_NAME" --lease-token "$LEASEHOLD_TASK_LEASE_TOKEN"';
    const main = fileURLToPath(new URL("../../dist/src/cli/main.js", import.meta.url));
    work(["jobs", "--", "sh", "-c", `"$0" "$1" tasks extend ${task} --progress 3`, process.execPath, main]);
    const { name } = await jobs.run();
    expect(await jobs.getTask(name)).toMatchObject({ state: "completed", attempts: 1, progress: 3 });
  });

  test.for([false, true])("gets the worker's token only if asked (%s), which works over TLS", async (isAsked) => {
    const { ca, server: identity, files } = makeCertificates();
    const principals = [
      { email: "ops@example.com", token: "ops-token", admin: true },
      { email: "worker@example.com", token: "worker-token" },
    ];
    const queues = "queue: [{ name: jobs, mode: pull, acl: [{ user_email: worker@example.com }] }]";
    const { address } = await startTestServer({ queues, principals, tls: { ...identity, ca } });
    const flags = ["--address", address, "--ca", files.ca, ...(isAsked ? ["--pass-credentials"] : [])];
    spawnLeasehold(["work", "jobs", ...flags, ...PRINT], { env: { LEASEHOLD_TOKEN: "worker-token" } });
    const done = await clientOf(address, { token: "ops-token", tls: { ca } }).queue("jobs").run();
    expect(done.text().includes("worker-token")).toBe(isAsked);
  });

  test("may leave a large payload unread, and leaves no file or descriptor behind", async () => {
    const { jobs, cwd, work } = await setUp();
    // The limit is below what the tasks would use if each leaked one descriptor.
    const wrapper = ["sh", "-c", 'ulimit -n 128; exec "$@"', "sh"];
    const worker = work(["jobs", "--concurrency", "4", "--", "true"], { env: { TMPDIR: cwd }, wrapper });
    await jobs.run({ payload: Buffer.alloc(1024 * 1024) });
    await Promise.all(times(200, () => jobs.run()));
    expect([(await worker.stop()).stderr, readdirSync(cwd)]).toEqual(["", []]);
  });
});

describe("a failure", () => {
  test("has the status and the end of stderr, and the log shows it harmlessly", async () => {
    const { script, outcomeOf } = await setUp();
    const worker = script('read -r status; cat >&2; [ "$status" = kill ] && kill -KILL $$; exit "$status"');
    expect(await outcomeOf("1\n")).toBe("exit status 1");
    expect(await outcomeOf("kill\n")).toBe("killed by SIGKILL");
    expect(await outcomeOf("3\nstep 1\nno cat.png\n")).toBe("exit status 3: no cat.png\nstep 1\nno cat.png");
    expect(await outcomeOf(Buffer.from("2\na\0b\xffc", "latin1"))).toBe("exit status 2: a\ufffdb\ufffdc");
    for (const filler of ["x", "\0", "😀"]) {
      expect(await outcomeOf(`4\n${filler.repeat(20_000)}\nthe end`)).toMatch(/^exit status 4: the end\n.*\nthe end$/);
    }
    await outcomeOf("5\n\x1b[2Jwiped\rleasehold work: forged");
    const { stdout, stderr } = await worker.stop();
    expect(stderr).toMatch(/^\S+: \\u001b\[2Jwiped\\u000dleasehold work: forged$/m);
    expect([stdout, /(?!\n)\p{Cc}/u.test(stderr)]).toEqual(["", false]);
  });

  test("is for good only with the status that the user has chosen", async () => {
    const { jobs, script } = await setUp();
    script('exit "$(cat)"', ["--permanent-status", "9"]);
    await jobs.enqueueAll(["65", "9"].map((name) => ({ name, payload: name, retry: { taskRetryLimit: 5 } })));
    await errorOf(jobs.wait("9"));
    await expect.poll(() => jobs.getTask("65")).toMatchObject({ state: "scheduled", attempts: 1 });
  });

  test("is what endless output comes to with a timeout, and a timed-out command cannot succeed", async () => {
    const { script, outcomeOf } = await setUp();
    script("trap 'exit 0' TERM; yes", ["--task-timeout", "1"]);
    expect(await outcomeOf()).toMatch(/^not finished within 1 s/);
  });

  test("is not what too much output comes to: the task completes, and says how much it was", async () => {
    const { jobs, script } = await setUp();
    script("head -c 3000000 /dev/zero");
    expect((await errorOf(jobs.run())).message).toMatch(/^RESULT_LOST: .* wrote 3000000 bytes/);
  });
});

describe("the worker exits with 1, and costs no task an attempt, if", () => {
  test.for([
    ["the command is not on the PATH", "jobs", "no-such-program", /"no-such-program" is not an executable file in/],
    ["the command is not executable", "jobs", "./plain", /".\/plain" is not an executable file\n/],
    ["the command is a folder", "jobs", "/tmp", /is not an executable file/],
    ["the script's interpreter is missing", "jobs", "./orphan", /".\/orphan" cannot be started: .*ENOENT/],
    ["the queue is unknown", "jbos", "true", /UNKNOWN_QUEUE/],
    ["the queue is a push queue", "mail", "true", /mail is a push queue/],
  ] as const)("%s", async ([, queue, program, message]) => {
    const { jobs, cwd, work } = await setUp();
    for (const file of ["plain", "orphan"]) writeFileSync(join(cwd, file), "#!/no/such/interpreter\n");
    chmodSync(join(cwd, "orphan"), 0o755);
    await jobs.enqueueAll(times(5, () => ({})));
    const { status, stderr } = await work([queue, "--concurrency", "2", "--", program]).exited;
    expect([status, stderr]).toEqual([1, expect.stringMatching(message)]);
    expect((await jobs.listTasks()).tasks).toMatchObject(times(5, () => ({ state: "due", attempts: 0 })));
  });

  test("it has no temporary folder, which it finds out before any task comes", async () => {
    const { cwd, work } = await setUp();
    const { status, stderr } = await work(["jobs", "--", "true"], { env: { TMPDIR: join(cwd, "none") } }).exited;
    expect([status, stderr]).toEqual([1, expect.stringMatching(/a folder in TMPDIR .*ENOENT/)]);
  });
});

describe("no process is left of a command", () => {
  test("that exits while one in the background holds its pipes, and a filter's output still counts", async () => {
    const { jobs, script, pidsIn } = await setUp();
    script("sleep 100 & echo $! > pids; printf early; (sleep 0.01; printf ' late') &");
    expect((await jobs.run()).text()).toBe("early late");
    expect(alive(await pidsIn("pids"))).toEqual([]);
  });

  test("whose task is cancelled, and the next task waits until then", async () => {
    const { jobs, script, pidsIn } = await setUp();
    script(`[ -e pids ] && exit; ${STUBBORN}`);
    await jobs.enqueue({ name: "long" });
    const pids = await pidsIn("pids");
    expect(alive(pids)).toHaveLength(4);
    await jobs.cancelTask("long");
    await jobs.run();
    expect(alive(pids)).toEqual([]);
  });

  test.for(["SIGTERM", "SIGKILL"] as const)("whose worker gets %s", async (signal) => {
    const { jobs, script, pidsIn } = await setUp();
    const worker = script(STUBBORN, ["--grace", "0"]);
    await jobs.enqueue();
    const pids = await pidsIn("pids");
    await worker.stop(signal);
    await expect.poll(() => alive(pids), SLOWLY).toEqual([]);
  });
});

describe("a signal", () => {
  const trapping = (trap: string) => `trap ${trap}; echo $$ > pids; while :; do sleep 0.05; done`;

  test.for(["TERM", "INT", "HUP", "QUIT"] as const)("%s is passed on, and 0 then completes no task", async (name) => {
    const { jobs, script, pidsIn } = await setUp();
    const worker = script(trapping(`'echo ${name} > got; exit 0' ${name}`), ["--grace", "2"]);
    await jobs.enqueueAll([{ name: "first" }, { name: "second" }]);
    await pidsIn("pids");
    expect(await worker.stop(`SIG${name}`)).toMatchObject({ status: 0 });
    expect(await pidsIn("got")).toEqual([name]);
    expect(await jobs.getTask("first")).toMatchObject({ state: "due", attempts: 0, attemptHistory: [] });
  });

  test("that comes again ends the grace period", async () => {
    const { jobs, script, pidsIn } = await setUp();
    const worker = script("echo $$ > pids; exec sleep 1000", ["--grace", "600"]);
    await jobs.enqueue({ name: "long" });
    await pidsIn("pids");
    const again = setInterval(() => worker.signal("SIGINT"), 1500);
    worker.signal("SIGINT");
    await expect.poll(() => jobs.getTask("long"), SLOWLY).toMatchObject({ state: "due", attempts: 0 });
    clearInterval(again);
  });

  test("that a supervisor sends to the command too costs its task no attempt", async () => {
    const { jobs, script } = await setUp();
    const worker = script("kill $PPID; sleep 1; kill $$", ["--grace", "600"]);
    await jobs.enqueue({ name: "long" });
    expect(await worker.exited).toMatchObject({ status: 0, stderr: "" });
    expect(await jobs.getTask("long")).toMatchObject({ state: "due", attempts: 0, attemptHistory: [] });
  });

  test.for(["USR1", "USR2"] as const)("%s is passed on, and the worker goes on", async (name) => {
    const { jobs, script, pidsIn } = await setUp();
    const worker = script(`[ -e pids ] && exit; ${trapping(`'printf ${name}; exit 0' ${name}`)}`);
    await jobs.enqueue({ name: "first" });
    await pidsIn("pids");
    worker.signal(`SIG${name}`);
    expect((await jobs.wait("first")).text()).toBe(name);
    await jobs.run();
    expect(worker.output.stderr).toBe("");
  });
});

test("the manual's command works as it is written", async () => {
  const { client, work } = await setUp();
  const manual = readFileSync(new URL("../../docs/work.md", import.meta.url), "utf8");
  const [, words = ""] = /^leasehold work (.*)$/m.exec(manual) ?? [];
  const queue = client.queue(words.split(" ")[0]);
  await queue.put({ mode: "pull" });
  work(words.split(" "));
  expect((await queue.run({ payload: "cat.png" })).text()).toBe("CAT.PNG");
});
