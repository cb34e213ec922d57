import { Readable } from "node:stream";
import { expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { MIB } from "../../src/core/limits.js";
import { HOUR, MINUTE, SECOND } from "../../src/core/time.js";
import { QueueDriver, times } from "../support/queue.js";
import { seconds } from "../support/rpc.js";
import { startTestServer } from "../support/server.js";
import { commandLine } from "./terminal.js";

const queues = "queue:\n- {name: jobs, mode: pull, keep_finished: 7d}\n- {name: plain, mode: pull}";
const ESCAPES = "\x1b[2J\x9b31m\u202e";
const OBEYED = /[^\P{Cc}\n]|\u202e/u;

async function start() {
  const server = await startTestServer({ queues });
  const leasehold = commandLine(server);
  const jobs = new QueueDriver(server, "jobs");
  /** Adds and leases a task, and returns the words that name it and its lease. */
  async function begin(name: string) {
    await jobs.add(name);
    return ["jobs", name, "--lease-token", (await jobs.leaseOne()).leaseToken];
  }
  return { server, leasehold, jobs, plain: new QueueDriver(server, "plain"), begin };
}

test("add --wait keeps its task for an hour, and gives the result to a pipe unchanged", async () => {
  const { leasehold, plain } = await start();
  const result = Buffer.from([0, 0xff, 0x1b, 10]);
  const waiting = leasehold("tasks add plain hello --name one --metadata order=a=b --wait");
  const [task] = (await leasehold("tasks lease plain --wait 10 --json")).json().tasks;
  expect(task).toMatchObject({ payload: "hello", metadata: { order: "a=b" }, isKept: true });
  await leasehold(`tasks extend plain one --lease-token ${task.leaseToken} --progress half`);
  const done = await leasehold(`tasks delete plain one --lease-token ${task.leaseToken} --result-file -`, {
    input: result,
  });
  expect(done.stdout).toBe("Deleted the task one.\n");
  expect(await waiting).toMatchObject({ status: 0, bytes: result, stderr: "Waiting for one.\nProgress: half\n" });
  expect((await plain.get("one")).spec?.keep?.seconds).toBe(3600n);

  expect((await leasehold("tasks wait plain one", { isTTY: true })).stdout).toBe("00 ff 1b 0a\n");
  const { json, stderr } = await leasehold("tasks wait plain one --json");
  expect([json(), stderr]).toEqual([{ name: "one", result: null, resultBase64: "AP8bCg==" }, ""]);
});

test.each([
  ["--keep", 3600],
  ["--keep 90", 90],
  ["--keep 1.5h", 5400],
  ["--keep 0", 0],
])("add %s keeps a task for %i seconds", async (flag, keepSeconds) => {
  const { leasehold } = await start();
  await leasehold(`tasks add jobs ${flag} --name one`);
  expect((await leasehold("tasks show jobs one --json")).json()).toMatchObject({ keepSeconds, result: null });
});

test("a wait that gets no result has status 1, prints nothing, and names the cause", async () => {
  const { leasehold, plain, begin } = await start();
  await leasehold(["tasks", "fail", ...(await begin("failed")), "--permanent", "--error", `boom\nat ${ESCAPES}`]);
  await begin("cancelled");
  await leasehold("tasks cancel jobs cancelled");
  const large = await leasehold(["tasks", "delete", ...(await begin("large")), "--result-file", "-"], {
    input: Buffer.alloc(2 * MIB),
  });
  expect(large).toMatchObject({ status: 0, stderr: expect.stringContaining("larger than 1.0 MiB") });
  await begin("slow");
  await plain.add("unkept");
  const causes = {
    "jobs failed": /^TASK_FAILED.*boom\n {2}at \\u001b/,
    "jobs cancelled": /^TASK_CANCELLED/,
    "jobs large": /^RESULT_LOST.*2097152 bytes/,
    "jobs missing": /^UNKNOWN_TASK/,
    "plain unkept": /^TASK_NOT_KEPT/,
    "jobs slow --timeout 0.2": /^DEADLINE_EXCEEDED.*slow/,
  };
  for (const [words, cause] of Object.entries(causes)) {
    const stderr = expect.stringMatching(cause);
    expect(await leasehold(`tasks wait ${words}`), words).toMatchObject({ status: 1, stdout: "", stderr });
  }
  expect((await leasehold("tasks show jobs large")).stdout).toMatch(/^Result lost +.*2097152 bytes/m);
  expect((await leasehold("tasks list jobs --state completed")).stdout).toMatch(/^large .* lost: /m);
  expect((await leasehold("tasks show jobs large --json")).json()).toMatchObject({ result: null, resultBase64: null });
});

test("an endless result completes its task, and progress past its limit changes nothing", async () => {
  const { leasehold, jobs, begin } = await start();
  const held = await begin("one");
  const refused = await leasehold(["tasks", "extend", ...held, "--progress", "x".repeat(4097)]);
  expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining("4 KiB") });
  const chunk = Buffer.alloc(MIB);
  const input = new Readable({ read: () => void input.push(chunk) });
  await leasehold(["tasks", "delete", ...held, "--result-file", "-"], { input });
  const resultError = expect.stringContaining("1 MiB");
  expect(await jobs.get("one")).toMatchObject({ state: TaskState.COMPLETED, progressCount: 0, resultError });
});

test("show tells a task's whole story, and list finds it by its state", async () => {
  const { server, leasehold, jobs } = await start();
  for (const command of ["queues show plain", "storage"])
    expect((await leasehold(command)).stdout).not.toMatch(/kept/i);
  await leasehold("tasks add jobs in --name one --metadata order=1234");
  const first = await jobs.leaseOne();
  server.clock.advance(2500);
  await leasehold(`tasks extend jobs one --lease-token ${first.leaseToken} --progress page-3`);
  expect((await leasehold("tasks list jobs")).stdout).toMatch(/PROGRESS.*\none .* page-3/);
  await jobs.fail(first, { error: "boom", retryAfter: seconds(10) });
  server.clock.advance(15 * SECOND);
  const { stdout } = await leasehold("tasks lease jobs --seconds 600");
  expect(stdout).toContain("Metadata\n  order: 1234\nProgress\n  page-3\n");
  server.clock.advance(MINUTE + 30 * SECOND);
  await leasehold(`tasks delete jobs one --lease-token ${/^Lease token +(\S+)/m.exec(stdout)?.[1]} --result out`);

  const story = (await leasehold("tasks show jobs one")).stdout.replace(/(?<=\S) {2,}/g, "=");
  expect(story).toContain(
    "Started=2030-01-01T00:00:17Z\nCompleted=2030-01-01T00:01:47Z\nWaited=5 s\nRan=1 min 30 s\nIn all=1 min 47 s\n",
  );
  expect(story).toContain("00:00:02Z boom (after 2.5 s)\nPayload\n  in\nProgress\n  page-3\nResult\n  out\n");
  expect((await leasehold("tasks list jobs")).stdout).toBe("");
  expect((await leasehold("tasks list jobs --state completed")).stdout).toMatch(
    /^one +completed .* 1 min 30 s .* 3 B$/m,
  );
  const [listed] = (await leasehold("tasks list jobs --state completed --json")).json().tasks;
  expect(listed).toMatchObject({ name: "one", progress: "page-3", progressBase64: "cGFnZS0z", resultSize: 3 });
  expect((await leasehold("tasks summary jobs")).stdout).toMatch(/^Completed +1$/m);
  expect((await leasehold("queues show jobs")).stdout).toMatch(
    /^Once finished +kept for 7 days$.*^Kept size +\d+ B$/ms,
  );
  expect((await leasehold("storage")).stdout).toMatch(/^Kept tasks +[1-9]\d* B of 1.0 GiB/m);
  expect((await leasehold("queues purge jobs")).stderr).toMatch(/of 0 tasks and \d+ B of finished ones/);
});

test("a cancelled task is said to have run only if it was running", async () => {
  const { server, leasehold, jobs } = await start();
  await jobs.add("failed-once", "unused", "running");
  const [failedOnce, unused] = [await jobs.leaseOne(), await jobs.leaseOne()];
  await jobs.leaseOne({ leaseDuration: seconds(7200) });
  server.clock.advance(SECOND);
  await jobs.modify(failedOnce, 0);
  await jobs.modify(unused, 0, { unused: true });
  server.clock.advance(HOUR);
  await leasehold("tasks cancel jobs failed-once unused running");
  const ran = async (name: string) => /^Ran +(.*)/m.exec((await leasehold(`tasks show jobs ${name}`)).stdout)?.[1];
  expect([await ran("failed-once"), await ran("unused"), await ran("running")]).toEqual([undefined, undefined, "1 h"]);
});

test("terminal escapes in metadata, progress and a result stay text", async () => {
  const { leasehold, jobs } = await start();
  await leasehold(["tasks", "add", "jobs", "--name", "one", "--metadata", `${ESCAPES}=${ESCAPES}`]);
  const held = ["jobs", "one", "--lease-token", (await jobs.leaseOne()).leaseToken];
  await leasehold(["tasks", "extend", ...held, "--progress", ESCAPES]);
  const outputs = [await leasehold("tasks list jobs")];
  await leasehold(["tasks", "delete", ...held, "--result", ESCAPES]);
  for (const command of ["show jobs one", "show jobs one --json", "wait jobs one", "wait jobs one --json"]) {
    outputs.push(await leasehold(`tasks ${command}`, { isTTY: true }));
  }
  for (const { stdout, stderr } of outputs) {
    expect(stdout).toContain("\\u202e");
    expect(stdout + stderr).not.toMatch(OBEYED);
  }
  const piped = await leasehold("tasks wait jobs one");
  expect(piped.stdout).toBe(ESCAPES);
  expect(piped.stderr).not.toMatch(OBEYED);
});

test("cancel ends live tasks by name or by tag, and so does delete", async () => {
  const { leasehold, jobs } = await start();
  for (const name of ["failed-1", "failed-2"]) await jobs.addFailed({ name, tag: "a" });
  await jobs.add(
    { name: "a1", tag: "a" },
    { name: "a2", tag: "a" },
    ...["x", "y", "z"].map((name) => ({ name, tag: "b" })),
  );
  await jobs.add("untagged");
  expect((await leasehold("tasks cancel jobs --tag a --yes")).stdout).toBe('Cancelled 2 tasks with the tag "a".\n');
  expect((await leasehold("tasks cancel jobs --tag= --yes --json")).json()).toEqual({ cancelled: 1 });
  expect(await leasehold("tasks cancel jobs failed-1 x x")).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^failed-1: TASK_NOT_WAITING.*\nCancelled the task x\.\n$/),
  });
  const mixed = await leasehold("tasks delete jobs y failed-1 --yes");
  expect(mixed.stdout).toBe("Deleted 2 tasks.\n");
  const asJson = await leasehold("tasks delete jobs z failed-2 --yes --json");
  expect(asJson.json()).toEqual({ deleted: ["z", "failed-2"] });
  expect((await leasehold("tasks delete jobs z --yes")).stderr).toMatch(/^z: UNKNOWN_TASK.*\nDeleted 0 of 1 task/);
  expect((await leasehold("tasks list jobs --state cancelled --json")).json().tasks).toHaveLength(6);
  expect(await jobs.names()).toEqual([]);

  const many = await jobs.add(...times(120, () => ({})));
  expect((await leasehold(["tasks", "cancel", "jobs", ...many])).stdout).toBe("Cancelled 120 tasks.\n");
  expect((await leasehold("tasks cancel nowhere a b")).stderr).toMatch(/^UNKNOWN_QUEUE.*\n$/);
});
