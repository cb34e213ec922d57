import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { Leasehold } from "../../src/client/index.js";
import { startTestServer } from "../../src/testing/index.js";

const QUEUES = `
queue:
  - { name: pulled, mode: pull }
  - { name: slow, rate: 1/d, bucket_size: 1, max_concurrent_requests: 1, retry_parameters: { min_backoff_seconds: 10 } }
  - { name: stopped, rate: 0/s }
  - { name: fair, rate: 1/s, flow_control: { rate_per_tag: 1/d } }
  - { name: ordered, rate: 1/s, flow_control: { ordered: true } }
`;
const START = new Date("2030-01-01T00:00:00Z");

async function start(handle: (url: string) => Promise<number> | number = () => 200) {
  const seen: string[] = [];
  const app = createServer(async ({ url = "" }, response) => {
    seen.push(url);
    response.writeHead(await handle(url)).end();
  }).listen(0, "127.0.0.1");
  await once(app, "listening");
  const services = { default: `http://127.0.0.1:${(app.address() as AddressInfo).port}` };
  const server = await startTestServer({ queues: QUEUES, services, now: START });
  onTestFinished(() => server.stop().finally(() => app.close()));
  return { server, client: server.client, seen };
}

test("push tasks wait to be looked at, then run in order whatever the rate", async () => {
  const { server, client, seen } = await start();
  await client.queue("slow").enqueueAll([1, 2, 3].map((n) => ({ url: `/${n}`, json: n })));
  await client.queue().enqueue({ url: "/later", countdownSeconds: 60 });
  await server.advance(59);
  expect((await server.tasks("slow")).map((task) => task.json())).toEqual([1, 2, 3]);
  expect(seen).toEqual([]);

  expect((await server.runDueTasks()).map(({ succeeded }) => succeeded)).toEqual([true, true, true]);
  expect(seen).toEqual(["/1", "/2", "/3"]);
  await server.advance(1);
  expect(await server.runDueTasks()).toMatchObject([{ queue: "default", url: "/later" }]);
});

test("tasks that handlers add are run too, up to a limit", async () => {
  const { server, client, seen } = await start(async (url) => {
    if (url.length < 6) await client.queue().enqueue({ url: `${url}x` });
    return 200;
  });
  await client.queue("slow").enqueue({ url: "/" });
  await expect(server.runDueTasks({ maxRequests: 2 })).rejects.toThrow("still due after 2 requests");
  expect(await server.runDueTasks()).toHaveLength(4);
  expect(seen.at(-1)).toBe("/xxxxx");
});

test("a failed task runs again only after its backoff", async () => {
  const statuses = [500, 200];
  const { server, client } = await start(() => statuses.shift() as number);
  await client.queue("slow").enqueue();
  expect(await server.runDueTasks()).toMatchObject([{ succeeded: false, failure: expect.stringContaining("500") }]);
  expect(await server.runDueTasks()).toEqual([]);
  await server.advance(10);
  expect(await server.runDueTasks()).toMatchObject([{ succeeded: true }]);
});

test("paused queues, queues with a rate of 0 and pull queues are left alone", async () => {
  const { server, client } = await start();
  await client.queue("slow").pause();
  await client.enqueueAll([{ queue: "slow" }, { queue: "stopped" }, { queue: "pulled" }]);
  expect(await server.runDueTasks()).toEqual([]);
});

test("a task with nowhere to go is an error", async () => {
  const { server, client } = await start();
  await client.queue().enqueue({ target: "elsewhere" });
  await expect(server.runDueTasks()).rejects.toThrow("NO_ADDRESS");
});

test("a reset forgets tasks, tombstones, queues and time, and keeps the client working", async () => {
  const { server, client } = await start();
  const queue = client.queue("pulled");
  for (let round = 0; round < 20; round++) {
    await queue.enqueueAll([{ name: "ended" }, { name: "kept" }]);
    await queue.deleteTask("ended");
    await client.queue("extra").put({ mode: "pull" });
    await server.advance(5);
    await server.reset();
  }
  expect(await server.tasks("pulled")).toEqual([]);
  expect((await client.listQueues()).map(({ name }) => name)).not.toContain("extra");
  expect(server.now()).toEqual(START);
});

test("wrong input is named", async () => {
  await expect(startTestServer({ queues: "queue:\n- name: a b" })).rejects.toThrow("queues:2:");
  await expect(startTestServer({ now: new Date(Number.NaN) })).rejects.toThrow("now must be");
  await expect((await start()).server.advance(-1)).rejects.toThrow("seconds must be");
});

test("push tasks run by priority, and on a fair queue their tags take turns", async () => {
  const { server, client, seen } = await start();
  const specs = [{ url: "/a1" }, { url: "/a2", priority: 1 }, { url: "/a3" }, { url: "/b1", priority: 9 }].map(
    (spec) => ({ ...spec, tag: spec.url[1] }),
  );
  await client.queue("slow").enqueueAll(specs);
  expect(await server.tasks("slow")).toMatchObject(specs);
  expect((await server.runDueTasks()).map(({ tag }) => tag)).toEqual(["b", "a", "a", "a"]);
  expect(seen.splice(0)).toEqual(["/b1", "/a2", "/a1", "/a3"]);
  await client.queue("fair").enqueueAll(specs);
  await server.runDueTasks();
  expect(seen).toEqual(["/a2", "/b1", "/a1", "/a3"]);
});

test("the tasks of a paused tag wait until it is resumed", async () => {
  const { server, client, seen } = await start();
  const queue = client.queue("fair");
  await queue.putTagSettings("a", { paused: true });
  await queue.enqueueAll(["a", "b"].map((tag) => ({ tag, url: `/${tag}` })));
  await server.runDueTasks();
  expect(seen).toEqual(["/b"]);
  await queue.putTagSettings("a", {});
  await server.runDueTasks();
  expect(seen).toEqual(["/b", "/a"]);
});

test("on an ordered queue, a task that failed holds back its own tag until it succeeds", async () => {
  const statuses = [500];
  const { server, client, seen } = await start(() => statuses.shift() ?? 200);
  await client.queue("ordered").enqueueAll([
    { url: "/a1", tag: "a" },
    { url: "/a2", tag: "a", priority: 9 },
    { url: "/b1", tag: "b" },
  ]);
  await server.runDueTasks();
  expect(seen.splice(0)).toEqual(["/a1", "/b1"]);
  await server.advance(1);
  await server.runDueTasks();
  expect(seen).toEqual(["/a1", "/a2"]);
});

test("runDueTasks waits for workers and push handlers that give each other tasks", async () => {
  const { server, client, seen } = await start(async (url) => {
    if (url === "/0") await pulled.enqueue({ json: 1, keepSeconds: 60 });
    return 200;
  });
  const pulled = client.queue<number, string>("pulled");
  const other = new Leasehold({ address: server.address });
  onTestFinished(() => other.close());
  other.queue("pulled").work(async (task) => (await client.queue().run({ url: `/${task.json()}` })).name);
  other.queue("pulled").work(() => {}, { tag: "unused" });
  other.queue("missing").work(() => {}, { onError: () => {} });
  for (let round = 0; round < 3; round++) {
    await pulled.enqueueAll([0, 2].map((json) => ({ json, keepSeconds: 60, countdownSeconds: json })));
    expect(await server.runDueTasks({ workers: true })).toMatchObject(
      [0, 1].map((n) => ({ url: `/${n}`, succeeded: true })),
    );
    expect(await server.tasks("pulled", "completed")).toHaveLength(2);
    await server.advance(2);
    await server.runDueTasks({ workers: true });
    expect([seen.splice(0), await server.tasks("pulled")]).toEqual([["/0", "/1", "/2"], []]);
    await server.reset();
  }
});

test("a worker whose tasks never run out is an error", async () => {
  const { server, client } = await start();
  const pulled = client.queue("pulled");
  pulled.work(() => pulled.enqueue());
  await pulled.enqueue();
  await expect(server.runDueTasks({ maxRequests: 5, workers: true })).rejects.toThrow("still due after 5");
});

test("tasks that a worker gives back do not count towards maxRequests", async () => {
  const { server, client } = await start();
  const pulled = client.queue("pulled");
  await pulled.enqueueAll(Array.from({ length: 200 }, () => ({})));
  let runs = 0;
  const done = server.runDueTasks({ maxRequests: 200, workers: true });
  pulled.work(() => (++runs === 100 ? new Promise((resolve) => setTimeout(resolve, 150)) : undefined));
  await done;
  expect(runs).toBe(200);
});

test("advancing the clock ends a lease that was taken by hand, and not that of a running handler", async () => {
  const { server, client } = await start();
  const pulled = client.queue("pulled");
  await pulled.enqueue({ name: "by-hand", tag: "other" });
  await pulled.leaseTasks();
  const finish = new AbortController();
  onTestFinished(() => finish.abort());
  pulled.work(({ attempt }) => once(finish.signal, "abort").then(() => attempt), { tag: "t", concurrency: 2 });
  await pulled.enqueue({ name: "running", tag: "t", keepSeconds: 60 });
  for (const seconds of [61, 61, 30 * 86_400]) await server.advance(seconds);
  await expect.poll(() => pulled.getTask("running")).toMatchObject({ state: "leased" });
  await server.advance(61);
  expect(await server.runDueTasks()).toEqual([]);
  expect(await server.tasks("pulled")).toMatchObject([{ state: "due" }, { state: "leased", attempts: 1 }]);
  finish.abort();
  await server.runDueTasks({ workers: true });
  expect((await pulled.wait("running")).json()).toBe(1);
});

test("the clock drives schedules, misses none of their runs, and a reset brings back those of the file", async () => {
  const schedule = '{ name: hourly, cron: "@hourly", allow_overlap: true, skip_missed: true }';
  const server = await startTestServer({
    queues: `queue: [{ name: jobs, mode: pull, schedules: [${schedule}] }]`,
    now: START,
  });
  onTestFinished(() => server.stop());
  const times = async () => (await server.tasks("jobs")).map(({ metadata }) => metadata["leasehold-scheduled-time"]);
  await server.advance(3.5 * 3600);
  expect(await times()).toEqual([1, 2, 3].map((hour) => `2030-01-01T0${hour}:00:00.000Z`));
  expect(server.now()).toEqual(new Date("2030-01-01T03:30:00Z"));
  await server.reset();
  await server.advance(3600);
  expect(await times()).toEqual(["2030-01-01T01:00:00.000Z"]);
});

test("runDueTasks does not back off from an app in trouble", async () => {
  const { server, client } = await start(() => 503);
  await client.queue().enqueueAll(Array.from({ length: 8 }, () => ({})));
  expect(await server.runDueTasks()).toHaveLength(8);
  await server.advance(1);
  expect(await server.runDueTasks()).toHaveLength(8);
});
