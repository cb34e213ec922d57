import { describe, expect, test } from "vitest";
import { Leasehold, LeaseholdError } from "../../src/client/index.js";
import { clientOf, errorOf } from "../support/client.js";
import { startHandler } from "../support/handler.js";
import { START, startTestServer } from "../support/server.js";

const QUEUES = "queue:\n- { name: jobs, mode: pull }\n";

async function setUp(options = {}) {
  const handler = await startHandler();
  const server = await startTestServer({
    queues: QUEUES,
    services: { default: handler.url, mailer: `${handler.url}/mailer` },
  });
  const client = clientOf(server.address, options);
  return { server, handler, client, jobs: client.queue("jobs") };
}

test("text, bytes and JSON each go in and come out in one step", async () => {
  const { jobs } = await setUp();
  const bytes = Uint8Array.of(0, 255);
  const sent = jobs.enqueueAll([
    { payload: "grüß" },
    { payload: bytes },
    { json: { n: [1] } },
    { params: { a: ["1", "2"] } },
  ]);
  bytes.fill(7);
  await sent;
  const [text, binary, json, form] = await jobs.leaseTasks({ maxTasks: 4 });
  expect(text.text()).toBe("grüß");
  expect([...binary.payload]).toEqual([0, 255]);
  expect(json.json()).toEqual({ n: [1] });
  expect(form.text()).toBe("a=1&a=2");
  expect(() => text.json()).toThrow(LeaseholdError);
});

test("a task is enqueued, leased, extended, read and deleted", async () => {
  const { server, jobs } = await setUp({ namespace: "shop" });
  expect(await jobs.enqueue({ name: "a", tag: "t", countdownSeconds: 5 })).toEqual({
    name: "a",
    eta: new Date(START + 5000),
  });
  expect(await jobs.leaseTasks()).toEqual([]);
  await server.advance(5000);
  const [task] = await jobs.leaseTasks({ leaseSeconds: 10, tag: "t" });
  expect(task).toMatchObject({
    queue: "jobs",
    name: "a",
    namespace: "shop",
    attempt: 1,
    leaseExpires: new Date(START + 15_000),
  });
  expect(await jobs.modifyLease(task, 120)).toEqual(new Date(START + 125_000));
  expect(await jobs.getTask("a")).toMatchObject({ state: "leased", attempts: 1, sizeBytes: 70 });
  expect((await jobs.listTasks({ state: "leased" })).tasks).toMatchObject([{ name: "a" }]);
  await jobs.deleteTask(task);
  expect(await errorOf(jobs.getTask("a"))).toMatchObject({ reason: "UNKNOWN_TASK", code: 5 });
});

test("the client's source and JSON's content type reach a push task and do not trouble a pull task", async () => {
  const { client, jobs, handler } = await setUp({ source: "v2.mailer" });
  await jobs.enqueue({ json: 1 });
  await client.queue().enqueue({ json: 1, url: "/send" });
  await expect
    .poll(() => handler.deliveries)
    .toMatchObject([{ url: "/mailer/send", headers: { "content-type": "application/json" } }]);
});

test("queues are made, controlled and removed", async () => {
  const { server, client, handler } = await setUp();
  const mail = client.queue("mail");
  const { settings } = await mail.put({ ratePerSecond: 2, retry: { taskAgeLimitSeconds: 60 } });
  expect((await mail.put({ ...settings, bucketSize: 9 })).settings).toEqual({ ...settings, bucketSize: 9 });
  expect((await mail.pause()).state).toBe("paused");
  await client.enqueueAll([
    { queue: "mail", name: "now" },
    { queue: "mail" },
    { queue: "jobs", retry: { taskRetryLimit: 0 } },
  ]);
  await mail.runTask("now");
  await expect.poll(async () => (await mail.get()).stats).toMatchObject({ tasks: 1, doneLastMinute: 1 });
  expect(handler.names()).toEqual(["now"]);
  expect(await mail.purge()).toBe(1);
  expect((await mail.resume()).state).toBe("running");
  await mail.deleteQueue();
  expect((await client.listQueues()).map((queue) => queue.name)).toEqual(["default", "jobs"]);

  const jobs = client.queue("jobs");
  await jobs.leaseTasks({ leaseSeconds: 1 });
  await server.advance(1000);
  expect(await client.getStorage()).toMatchObject({ usedBytes: 0, failedBytes: 84 });
  expect(await jobs.retryFailedTasks([])).toBe(0);
  expect(await jobs.retryFailedTasks()).toBe(1);
  expect((await client.applyConfig("queue:", { dryRun: true })).changes).toMatchObject([
    { queue: "jobs", kind: "disabled" },
  ]);
});

test("a call on many tasks tries them all, and its error says which failed", async () => {
  const { jobs } = await setUp();
  const error = await errorOf(jobs.enqueueAll([{ name: "a" }, { name: "a" }, { name: "b" }]));
  expect(error).toMatchObject({ reason: "TASK_ALREADY_EXISTS", results: [{ name: "a" }, { code: 6 }, { name: "b" }] });
  const atomic = await errorOf(jobs.enqueueAll([{ name: "c" }, { name: "a" }], { atomic: true }));
  expect(atomic).toMatchObject({ reason: "TASK_ALREADY_EXISTS", results: [{ reason: "SKIPPED" }, { code: 6 }] });
  expect((await errorOf(jobs.deleteTasks(["a", "c", "b"]))).reason).toBe("UNKNOWN_TASK");
  expect((await jobs.get()).stats.tasks).toBe(0);
});

describe("a wrong argument is named, and leaves the calls beside it alone", () => {
  test.each([
    ["spec.payload", (queue) => queue.enqueue({ payload: 5 })],
    ['"countdown"', (queue) => queue.enqueue({ countdown: 5 })],
    ["spec.eta", (queue) => queue.enqueue({ eta: new Date(Number.NaN) })],
    ["spec.json", (queue) => queue.enqueue({ json: 1n })],
    ["spec.headers", (queue) => queue.enqueue({ headers: new Map() })],
    ["spec.retry.taskRetryLimit", (queue) => queue.enqueue({ retry: { taskRetryLimit: 2 ** 31 } })],
    ["spec.payload is 1048577", (queue) => queue.enqueue({ payload: new Uint8Array(2 ** 20 + 1) })],
    ["specs[1]", (queue) => queue.enqueueAll([{}, null])],
    ["options.maxTasks", (queue) => queue.leaseTasks({ maxTasks: 1.5 })],
    ["max_tasks", (queue) => queue.leaseTasks({ maxTasks: 1001 })],
    ["options.waitSeconds", (queue) => queue.leaseTasks({ waitSeconds: 61 })],
    ["seconds", (queue) => queue.modifyLease({ name: "a", leaseToken: "1" }, Number.NaN)],
    ["task must be", (queue) => queue.deleteTask(undefined)],
    ["options.signal", (queue) => queue.get({ signal: {} })],
  ])("%s", async (named, call) => {
    const { jobs } = await setUp();
    const [, error] = await Promise.all([jobs.enqueue(), errorOf(call(jobs)), jobs.enqueue()]);
    expect(error.message).toContain(named);
    expect((await jobs.get()).stats.tasks).toBe(2);
  });

  test("an address", () => {
    expect(() => new Leasehold({ address: "http://127.0.0.1:8123" })).toThrow(/options.address must be host:port/);
  });
});
