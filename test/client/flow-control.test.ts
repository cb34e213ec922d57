import { expect, test } from "vitest";
import { Deferred, readTaskHeaders, type TaskHeaders } from "../../src/client/index.js";
import { clientOf, errorOf } from "../support/client.js";
import { hold, startHandler } from "../support/handler.js";
import { startWithQueues } from "../support/queue.js";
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
    tags: [{ tag: "a", waiting: 2, leased: 1, blocked: 0, bytes: 255, waitingReason: expect.stringMatching(/./) }],
    counting: false,
  });
  expect((await jobs.put({ mode: "pull", flowControl: {} })).settings).not.toHaveProperty("flowControl");
});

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
