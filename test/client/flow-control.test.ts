import { expect, test } from "vitest";
import { Deferred, readTaskHeaders, type TaskHeaders } from "../../src/client/index.js";
import { clientOf, errorOf, keepStreamsFresh, startProxy } from "../support/client.js";
import { startGrpcProxy } from "../support/grpc-proxy.js";
import { hold, startHandler } from "../support/handler.js";
import { namesOf, startWithQueues, times } from "../support/queue.js";
import { START, startTestServer } from "../support/server.js";

async function start() {
  const { server } = await startWithQueues();
  return { server, jobs: clientOf(server.address).queue("jobs") };
}

test("a priority and a dedup key are stored, and a result says whether the key was held", async () => {
  const { jobs } = await start();
  const eta = new Date(START);
  expect(await jobs.enqueue({ name: "plain" })).toStrictEqual({ name: "plain", eta });
  expect(
    await jobs.enqueueAll([
      { name: "first", dedupKey: "k" },
      { name: "second", dedupKey: "k", onDuplicate: "keep" },
      { name: "third", dedupKey: "k", onDuplicate: "replace", priority: 9 },
    ]),
  ).toEqual([
    { name: "first", eta, deduplicated: false },
    { name: "first", eta, deduplicated: true },
    { name: "third", eta, deduplicated: true },
  ]);
  expect(await jobs.getTask("third")).toMatchObject({ priority: 9, dedupKey: "k", httpUrl: "" });
  expect(await jobs.leaseTasks({ maxTasks: 5 })).toMatchObject([
    { name: "third", priority: 9 },
    { name: "plain", priority: 0 },
  ]);
});

test("a wrong value is refused by its name", async () => {
  const { jobs } = await start();
  const calls = {
    "spec.priority must be a whole number": () => jobs.enqueue({ priority: 0.5 }),
    "priority is -10": () => jobs.enqueue({ priority: -10 }),
    "spec.onDuplicate must be one of keep, replace": () => jobs.enqueue({ onDuplicate: "drop" as "keep" }),
    "flowControl.maxLeasedTasks must be": () => jobs.put({ mode: "pull", flowControl: { maxLeasedTasks: 0 } }),
    "options.limit must be": () => jobs.listTags({ limit: 0 }),
  };
  for (const [text, call] of Object.entries(calls)) expect((await errorOf(call())).message).toContain(text);
});

test("put sets, keeps and clears flow control, and listTags counts a fair queue's tags", async () => {
  const { jobs } = await start();
  const limits = { leaseRatePerSecond: 20, maxLeasedTasks: 50, maxConcurrentPerTag: 1, ratePerTagPerSecond: 5 };
  const flowControl = { ...limits, fair: true, ordered: true };
  const { settings } = await jobs.put({ mode: "pull", flowControl: { ...limits, ordered: true } });
  expect(settings.flowControl).toEqual(flowControl);
  expect((await jobs.put(settings)).settings).toEqual(settings);
  expect((await jobs.put({ mode: "pull" })).settings.flowControl).toEqual(flowControl);

  await jobs.enqueueAll(["a", "a", "a", "b"].map((tag) => ({ tag })));
  await jobs.leaseTasks({ tag: "a" });
  expect(await jobs.listTags({ limit: 1 })).toEqual({
    tags: [{ tag: "a", waiting: 2, leased: 1, waitingReason: expect.stringMatching(/./) }],
    counting: false,
  });
  expect((await jobs.put({ mode: "pull", flowControl: {} })).settings).not.toHaveProperty("flowControl");
});

test("the server is asked for its features once, only when needed, and no enqueue overtakes the question", async () => {
  const { server } = await start();
  const spy = await startGrpcProxy(() => server.address);
  const jobs = clientOf(spy.address).queue("jobs");
  await jobs.enqueue({ name: "plain", tag: "acme", priority: 0, dedupKey: "" });
  expect(spy.calls).toEqual([]);

  // There are enough calls for several batches, and an atomic one is always a batch of its own.
  const names = times(100, (index) => `task-${index}`);
  await Promise.all(
    names.map((name, index) => jobs.enqueueAll([{ name, priority: Number(index === 0) }], { atomic: index === 5 })),
  );
  await jobs.enqueue({ name: "last", dedupKey: "k" });
  expect(namesOf((await jobs.listTasks({ pageSize: 200 })).tasks)).toEqual(["plain", ...names, "last"]);
  expect(spy.calls).toEqual(["GetServerInfo", "ListTasks"]);
});

test.for(["keep", "replace"] as const)(
  "an enqueue that may %s is not repeated after an unknown outcome, and is safe to repeat with a name",
  async (onDuplicate) => {
    keepStreamsFresh();
    const { server, jobs } = await start();
    const link = await startProxy(() => server.address);
    const linked = clientOf(link.address).queue("jobs");
    await linked.enqueue({ name: "holder", dedupKey: "k" });
    const spec = { name: "lost", dedupKey: "k", onDuplicate };
    link.hold();
    const lost = errorOf(linked.enqueueAll([spec, { name: "marker" }]));
    await expect.poll(async () => namesOf((await jobs.listTasks()).tasks)).toContain("marker");
    link.cut();
    expect((await lost).reason).toBe("OUTCOME_UNKNOWN");

    await jobs.enqueue({ name: "newer", dedupKey: "k", onDuplicate: "replace" });
    expect((await errorOf(linked.enqueue(spec))).reason).toBe("TOMBSTONED_TASK");
    expect(namesOf((await jobs.listTasks()).tasks)).toEqual(["marker", "newer"]);
  },
);

test("a webhook and a deferred call reach their full URL with their tag", async () => {
  const handler = await startHandler();
  const client = clientOf((await startTestServer({ allowUrls: [handler.url] })).address);
  const [httpUrl, tag] = [`${handler.url}/hook?a=1`, "Zoë & 100%\r\n"];
  await client.queue().enqueue({ name: "later", httpUrl, countdownSeconds: 60 });
  expect(await client.queue().getTask("later")).toMatchObject({ httpUrl });
  await client.queue().enqueue({ httpUrl, tag, method: "PATCH" });
  const delivery = await handler.nth(1);
  expect([delivery.method, delivery.url, readTaskHeaders(delivery)?.tag]).toEqual(["PATCH", "/hook?a=1", tag]);
  expect(readTaskHeaders({ headers: { ...delivery.headers, "x-leasehold-tag": "%" } })).not.toHaveProperty("tag");

  let running: TaskHeaders | undefined;
  const deferred = new Deferred(client, {
    greet(): void {
      running = deferred.currentTask();
    },
  });
  handler.behaviour = hold;
  const options = { httpUrl, tag, priority: 2, dedupKey: "k" };
  expect(await deferred.defer("greet", [], options)).toMatchObject({ deduplicated: false });
  const { headers, body } = await handler.nth(2);
  const request = { method: "POST", headers: headers as Record<string, string>, body: new Uint8Array(body) };
  await deferred.handler(new Request(httpUrl, request));
  expect(running?.tag).toBe(tag);
});
