import { runInNewContext } from "node:vm";
import { describe, expect, expectTypeOf, test } from "vitest";
import type { LeasedTask, Queue } from "../../src/client/index.js";
import { clientOf, errorOf, keepStreamsFresh, startProxy } from "../support/client.js";
import { startGrpcProxy } from "../support/grpc-proxy.js";
import { START, startTestServer } from "../support/server.js";

const QUEUES = "queue:\n- { name: jobs, mode: pull, retry_parameters: { min_backoff_seconds: 7 } }\n";

async function setUp() {
  const server = await startTestServer({ queues: QUEUES });
  const client = clientOf(server.address);
  const jobs = client.queue("jobs");
  async function leased(...tags: string[]) {
    await jobs.enqueueAll(tags.map((tag) => ({ tag, payload: `for ${tag}` })));
    return jobs.leaseTasks({ maxTasks: tags.length });
  }
  return { server, client, jobs, leased };
}

const after = (seconds: number) => new Date(START + seconds * 1000);

test("failTask waits for the backoff or the given time, or fails the task for good", async () => {
  const { jobs, leased } = await setUp();
  const [a, b, c, d] = await leased("", "", "", "");
  expect(await jobs.failTask(a)).toEqual({ state: "scheduled", eta: after(7) });
  expect(await jobs.failTask(b, { error: "busy", retryAfterSeconds: 30 })).toEqual({
    state: "scheduled",
    eta: after(30),
  });
  expect(await jobs.failTask(c, { permanent: true })).toEqual({ state: "failed", eta: undefined });
  const { results } = await errorOf(jobs.failTasks([a, d], { retryAfterSeconds: 0 }));
  expect(results).toMatchObject([{ reason: "TASK_LEASE_EXPIRED" }, { state: "due" }]);
  expect((await jobs.getTask(b.name)).attemptHistory).toMatchObject([{ outcome: "busy", ended: after(0) }]);
  expect((await jobs.get()).stats).toMatchObject({ retrying: 3, failed: 1, errorsLastMinute: 4 });
});

function revokedProxy() {
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  return proxy;
}

function ownCause() {
  const error = new Error("loop");
  return Object.assign(error, { cause: error });
}

const unreadable = { get: () => expect.unreachable() };

test.for<[string, () => unknown, RegExp]>([
  ["an error", () => new TypeError("no image"), /^no image\nTypeError: no image\n +at .*failures.test/],
  ["an error with no message", () => new RangeError(), /^RangeError\n/],
  ["a cause", () => new Error("fetch failed", { cause: new Error("refused") }), /\nCaused by: Error: refused\n +at /],
  ["its own cause", ownCause, /^loop\n/],
  ["another realm's error", () => runInNewContext("new Error('far')"), /^far\nError: far\n/],
  ["a huge message", () => new Error("é".repeat(20_000_000)), /^é{1536}\nError: \.\.\.\n +at .*failures.test/],
  ["a huge text", () => "x".repeat(40_000_000), /^x{4000}/],
  ["binary text", () => "a\0b\ud800", /^a.b\ufffd$/],
  ["null", () => null, /^null$/],
  ["a symbol", () => Symbol("odd"), /^Symbol\(odd\)$/],
  ["an object with no prototype", () => Object.assign(Object.create(null), { code: 7n }), /code: 7n/],
  ["a revoked proxy", revokedProxy, /Revoked|cannot be shown/],
  [
    "an error whose getters throw",
    () => Object.defineProperties(new Error(), { stack: unreadable, message: unreadable, cause: unreadable }),
    /^a value that cannot be shown$/,
  ],
])("%s is recorded, from failTask and from a handler", async ([, make, outcome]) => {
  const { jobs, leased } = await setUp();
  const error = make();
  await jobs.failTasks(await leased(""), { error });
  await jobs.enqueue();
  jobs.work(() => Promise.reject(error), { onError: () => {} });
  await expect.poll(async () => (await jobs.get()).stats.retrying).toBe(2);
  for (const { lastAttempt } of (await jobs.listTasks()).tasks) expect(lastAttempt?.outcome).toMatch(outcome);
});

test("rescheduleTask takes a waiting task's name, or a leased task", async () => {
  const { jobs, leased } = await setUp();
  const [task] = await leased("");
  expect((await errorOf(jobs.rescheduleTask(task.name))).reason).toBe("TASK_NOT_WAITING");
  expect(await jobs.rescheduleTask(task, { countdownSeconds: 600 })).toEqual(after(600));
  expect(await jobs.getTask(task.name)).toMatchObject({ state: "scheduled", attempts: 0, attemptHistory: [] });
  expect(await jobs.rescheduleTask(task.name, { eta: after(5) })).toEqual(after(5));
  expect(await jobs.rescheduleTask(await jobs.getTask(task.name))).toEqual(after(0));
  expect((await errorOf(jobs.rescheduleTask(task))).reason).toBe("TASK_LEASE_EXPIRED");
});

test("failed tasks are summarized, listed newest first, and retried or deleted by tag", async () => {
  const { server, jobs, leased } = await setUp();
  for (const task of await leased("acme", "acme", "", "other", "last")) {
    await server.advance(1000);
    await jobs.failTask(task, { error: task.tag === "acme" ? "no account" : "other", permanent: true });
  }
  expect(await jobs.summarizeTasks({ tag: "acme" })).toMatchObject({
    due: { tasks: 0, capped: false },
    failed: { tasks: 2, capped: false },
    errors: [{ failed: 3 }, { error: "no account", failed: 2, retrying: 0, tag: "acme", latestTime: after(2) }],
    errorsSampled: false,
  });
  const { tasks } = await jobs.listTasks({ state: "failed", newestFirst: true, payloadPreviews: true, pageSize: 2 });
  expect(tasks.map(({ payloadPreview = [] }) => String(Buffer.from(payloadPreview)))).toEqual([
    "for last",
    "for other",
  ]);
  expect(await jobs.retryFailedTasks({ tag: "acme" })).toBe(2);
  expect(await jobs.deleteFailedTasks({ tag: "" })).toBe(1);
  expect(await jobs.deleteFailedTasks({ tag: "acme" })).toBe(0);
  expect(await jobs.deleteFailedTasks()).toBe(2);
});

test("a wrong filter or option is refused, and never read as all tasks", async () => {
  const { jobs, leased } = await setUp();
  const [task] = await leased("acme");
  await jobs.failTask(task, { permanent: true });
  for (const filter of [{ tags: "acme" }, { tag: null }, "acme", null, new Set(["a"])] as never[]) {
    expect((await errorOf(jobs.retryFailedTasks(filter))).reason).toBe("INVALID_REQUEST");
    expect((await errorOf(jobs.deleteFailedTasks(filter))).reason).toBe("INVALID_REQUEST");
  }
  await expect(jobs.failTask(task, { retryAfterSeconds: -1 })).rejects.toThrow("options.retryAfterSeconds");
  await expect(jobs.failTask(task.name as never)).rejects.toThrow("task must be a leased task");
  await expect(jobs.rescheduleTask(task, { seconds: 5 } as never)).rejects.toThrow('unknown key "seconds"');
  expect((await jobs.get()).stats.failed).toBe(1);
});

test("a queue's type argument types json on the way in and out", async () => {
  const { client } = await setUp();
  const typed = client.queue<{ image: string }>("jobs");
  await typed.enqueue({ json: { image: "cat.jpg" } });
  // @ts-expect-error The value does not fit the queue's type.
  await typed.enqueueAll([{ json: { image: 1 } }]);
  const [task] = await typed.leaseTasks();
  expect(task.json().image).toBe("cat.jpg");
  expectTypeOf((await typed.getTask(task.name)).json()).toEqualTypeOf<{ image: string }>();
  await typed.work((handled) => handled.json().image).stop();
  await typed.workBatches(([first]) => first.json().image).stop();
  const untyped: [Queue, LeasedTask] = [typed, task];
  expectTypeOf(untyped[1].json<number>()).toBeNumber();
});

test("the server is asked for its version once on each connection, before any other call", async () => {
  const { server } = await setUp();
  const spy = await startGrpcProxy(() => server.address);
  const link = await startProxy(() => spy.address);
  const client = clientOf(link.address);
  const jobs = client.queue("jobs");
  await Promise.all([jobs.enqueue({ priority: 1 }), jobs.leaseTasks({ tag: "none" })]);
  await jobs.retryFailedTasks({ tag: "acme" });
  expect(spy.calls.splice(0)).toEqual(["GetServerInfo", "RetryFailedTasks"]);
  link.cut();
  await jobs.enqueue();
  expect(spy.calls).toEqual(["GetServerInfo"]);
  expect(await client.getServerInfo()).toEqual({
    version: expect.any(String),
    features: ["failure_handling", "flow_control"],
  });
});

describe("after an unknown outcome", () => {
  /** Makes a call whose response is lost once `hasRun` is true. */
  async function withLostResponse<T>(
    { server }: Awaited<ReturnType<typeof setUp>>,
    method: string,
    call: (jobs: Queue) => Promise<T>,
    hasRun: () => Promise<boolean>,
  ) {
    keepStreamsFresh();
    let isFirst = true;
    const spy = await startGrpcProxy((called) => {
      if (called === method && isFirst) link.hold();
      isFirst &&= called !== method;
      return server.address;
    });
    const link = await startProxy(() => spy.address);
    const jobs = clientOf(link.address).queue("jobs");
    await Promise.all([jobs.summarizeTasks(), jobs.leaseTasks({ tag: "none" })]);
    if (method === "FailTasks") link.hold();
    const result = call(jobs).catch((error) => error);
    await expect.poll(hasRun).toBe(true);
    link.cut();
    return result;
  }

  test("failTask, and rescheduleTask with a token, are repeated and count as done", async () => {
    const context = await setUp();
    const [a, b] = await context.leased("", "");
    const isScheduled = (name: string) => async () => (await context.jobs.getTask(name)).state === "scheduled";
    const failed = await withLostResponse(context, "FailTasks", (jobs) => jobs.failTask(a), isScheduled(a.name));
    expect(failed).toEqual({ state: undefined, eta: undefined });
    const reschedule = (jobs: Queue) => jobs.rescheduleTask(b, { eta: after(60) });
    expect(await withLostResponse(context, "RescheduleTask", reschedule, isScheduled(b.name))).toEqual(after(60));
    expect((await context.jobs.get()).stats.errorsLastMinute).toBe(1);
  });

  test.for<[string, (jobs: Queue) => Promise<unknown>]>([
    ["RescheduleTask", (jobs) => jobs.rescheduleTask("waiting", { countdownSeconds: 9 })],
    ["RetryFailedTasks", (jobs) => jobs.retryFailedTasks({ tag: "acme" })],
    ["DeleteFailedTasks", (jobs) => jobs.deleteFailedTasks()],
  ])("%s with no token is not repeated", async ([method, call]) => {
    const context = await setUp();
    await context.jobs.failTasks(await context.leased("acme"), { permanent: true });
    await context.jobs.enqueue({ name: "waiting" });
    const states = async () => (await context.jobs.listTasks()).tasks.map(({ state }) => state).join();
    const before = await states();
    const result = await withLostResponse(context, method, call, async () => (await states()) !== before);
    expect(result).toMatchObject({ reason: "OUTCOME_UNKNOWN" });
  });
});
