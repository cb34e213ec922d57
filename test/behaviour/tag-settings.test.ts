import { expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { MINUTE, SECOND } from "../../src/core/time.js";
import { openStore } from "../../src/store/open.js";
import { clientOf, errorOf } from "../support/client.js";
import { addBacklog, flowFile, startFlow, tagged } from "../support/flow.js";
import { hold } from "../support/handler.js";
import { startPush } from "../support/push.js";
import { QueueDriver, sized, times } from "../support/queue.js";
import { failureOf, verdict } from "../support/rpc.js";
import type { TestServer } from "../support/server.js";

const put = (server: TestServer, tag: string, settings?: object, queue = "jobs") =>
  server.queues.putTagSettings({ queue, tag, settings });

const tagsWithSettings = async (server: TestServer, queue = "jobs") =>
  (await server.queues.listTagSettings({ queue })).tags.map(({ tag }) => tag);

const reasonOfTag = async (server: TestServer, name: string) =>
  (await server.tasks.listTags({ queue: "jobs" })).tags.find(({ tag }) => tag === name)?.waitingReason;

test.for([{ fair: true }, { ordered: true }])(
  "on a queue with %j, a paused tag waits, and goes on in order",
  async (flow) => {
    const { server, jobs } = await startFlow(flow);
    await jobs.add(...tagged("a1 a2 b1"));
    const held = await jobs.leaseOne();
    await put(server, "a", { paused: true });
    await jobs.add(...tagged("a3"));
    await jobs.modify(held, 0);
    expect([await jobs.leaseNames({ tag: "a" }), await jobs.leaseNames()]).toEqual([[], ["b1"]]);
    expect([(await jobs.get("a2")).waitingReason, await reasonOfTag(server, "a")]).toEqual(
      times(2, () => "the tag is paused"),
    );

    const { response } = await jobs.poll({ maxTasks: 1 });
    await put(server, "a", {});
    expect(await response).toEqual(["a1"]);
    await jobs.remove("a1");
    expect((await jobs.leaseOne()).name).toBe("a2");
  },
);

test("a tag's max_concurrent overrides the queue's, up or down, at once", async () => {
  const { server, jobs } = await startFlow({ max_concurrent_per_tag: 2 });
  await put(server, "b", { maxConcurrent: 1 });
  await jobs.add(...tagged("a1 a2 a3 a4 b1 b2 b3"));
  expect(await jobs.leaseNames()).toEqual(["a1", "b1", "a2"]);
  expect(await reasonOfTag(server, "b")).toBe("the tag has its own max_concurrent (1) out");
  const { response } = await jobs.poll({ tag: "a" });
  await put(server, "a", { maxConcurrent: 3 });
  expect(await response).toEqual(["a3"]);
  await put(server, "b");
  expect(await jobs.leaseNames()).toEqual(["b2"]);
});

test("on an ordered queue, no max_concurrent lets a task pass another", async () => {
  const { server, jobs } = await startFlow({ ordered: true });
  await put(server, "a", { maxConcurrent: 5 });
  await jobs.add(...tagged("a1 a2"));
  expect([await jobs.leaseNames(), await jobs.leaseNames()]).toEqual([["a1"], []]);
});

test("a tag's rate_per_second overrides the queue's, up or down, and a put does not refill its bucket", async () => {
  const { server, jobs } = await startFlow({ rate_per_tag: "2/s" });
  await addBacklog(jobs, 30, (n) => ({ tag: "abc"[n % 3] }));
  const leasedTags = async () =>
    (await jobs.lease())
      .map(({ tag }) => tag)
      .sort()
      .join("");
  for (let round = 0; round < 2; round++) {
    await put(server, "a", { ratePerSecond: 4 });
    await put(server, "b", { ratePerSecond: 0.5 });
    expect(await leasedTags()).toBe(round === 0 ? "aaaabcc" : "");
  }
  expect(await reasonOfTag(server, "b")).toBe("the tag has used up its own rate_per_second (30/m)");
  await server.advance(SECOND);
  expect(await leasedTags()).toBe("aaaacc");
});

test("a tag's quotas override the queue's, up or down, and the refusal names them", async () => {
  const { server, jobs } = await startFlow({ max_tasks_per_tag: 1, storage_limit_per_tag: 200 });
  await put(server, "a", { maxTasks: 3, storageLimitBytes: 1000n });
  await put(server, "", { storageLimitBytes: 99n });
  await jobs.add(...times(3, (n) => ({ ...sized(`a${n}`, 299), tag: "a" })), { tag: "b" });
  expect((await failureOf(jobs.enqueue({ tag: "a" }))).message).toContain("the tag's own max_tasks is 3");
  expect((await failureOf(jobs.enqueue(sized("x", 100)))).message).toContain("the tag's own storage_limit_bytes is 99");
  const { tags } = await server.tasks.listTags({ queue: "jobs" });
  expect(tags).toMatchObject([
    { tag: "a", bytes: 900n, maxTasks: 3, storageLimitBytes: 1000n, settings: { maxTasks: 3 } },
    { tag: "b", maxTasks: 1, storageLimitBytes: 200n },
  ]);
  expect(tags[1].settings).toBeUndefined();
});

test("a push queue follows a tag's settings, and RunTask ignores only the pause and the rate", async () => {
  const push = await startPush({ queue: { flow_control: { fair: true } }, behaviour: hold });
  const { server, handler } = push;
  const change = (settings: object) => put(server, "a", settings).then(push.quiet);
  await change({ paused: true, maxConcurrent: 1 });
  await new QueueDriver(server, "jobs").add(...tagged("a1 a2 a3 a4 b1"));
  await push.quiet();
  expect([handler.names(), (await push.task("a1")).waitingReason]).toEqual([["b1"], "the tag is paused"]);
  await server.tasks.runTask({ queue: "jobs", name: "a1" });
  expect((await failureOf(server.tasks.runTask({ queue: "jobs", name: "a2" }))).message).toMatch(/own max_concurrent/);
  await change({ maxConcurrent: 2 });
  expect(handler.names()).toEqual(["b1", "a1", "a2"]);
  await change({ ratePerSecond: 0.5 });
  expect(handler.names().at(-1)).toBe("a3");
  await push.expectSentAfter(2 * SECOND);
});

test("settings outlast the tag's tasks, a purge, the queue file, a restart and a time without fairness", async () => {
  const { server, jobs } = await startFlow({ fair: true });
  await put(server, "a", { paused: true, maxTasks: 1 });
  const events = [
    async () => jobs.remove((await jobs.names())[0]),
    () => jobs.purge(),
    () => server.reload(flowFile({ ordered: true })).then(() => jobs.purge()),
    () => jobs.purge().then(() => server.restart()),
    async () => {
      await server.reload(flowFile());
      await jobs.finish(await jobs.leaseOne());
      await server.advance(MINUTE);
      await server.reload(flowFile({ fair: true }));
    },
  ];
  for (const event of events) {
    await jobs.add({ tag: "a" });
    expect([await verdict(jobs.enqueue({ tag: "a" })), await jobs.lease()]).toEqual(["QUOTA_EXCEEDED", []]);
    await event();
    expect(await tagsWithSettings(server)).toEqual(["a"]);
    await server.advance(2 * MINUTE);
    expect(await tagsWithSettings(server)).toEqual(["a"]);
  }
});

test("settings go with their queue, and leave no record behind", async () => {
  const { server } = await startFlow();
  const queue = { name: "brief", mode: QueueMode.PULL, flowControl: { fair: true } };
  await server.queues.putQueue({ queue });
  for (const tag of ["a", "b"]) await put(server, tag, { paused: true }, "brief");
  await server.queues.deleteQueue({ name: "brief" });
  await server.queues.putQueue({ queue, force: true });
  const brief = new QueueDriver(server, "brief");
  await brief.add(...tagged("a1"));
  await brief.finish(await brief.leaseOne());
  expect(await tagsWithSettings(server, "brief")).toEqual([]);
  for (const _ of [1, 2]) await server.advance(MINUTE);
  await server.stop();
  const store = await openStore(server.storeLocation, { clock: server.clock, diskReserveBytes: 0 });
  const records = store.read(async (tx) => tx.tags.from((await tx.queues.get(["brief"]))[0], "", 10));
  expect(await records.finally(() => store.close())).toEqual([]);
});

test("a queue that is not fair takes no settings, but they can be cleared", async () => {
  const { server } = await startFlow({ fair: true });
  await put(server, "a", { paused: true });
  await server.reload(flowFile({ max_leased_tasks: 5 }));
  expect((await failureOf(put(server, "b", { paused: true }))).message).toMatch(/^INVALID_QUEUE_MODE.*not fair/);
  await put(server, "a", { paused: false });
  await server.reload(flowFile({ fair: true }));
  expect(await tagsWithSettings(server)).toEqual([]);
});

test("bad input is refused with its field, and changes nothing", async () => {
  const { server } = await startFlow({ fair: true });
  await put(server, "a", { maxTasks: 7 });
  const list = (fields: object) => server.queues.listTagSettings({ queue: "jobs", ...fields });
  for (const [call, start] of [
    [() => put(server, "a", { maxConcurrent: 0 }), "INVALID_REQUEST: settings.max_concurrent"],
    [() => put(server, "a", { ratePerSecond: Number.NaN }), "INVALID_REQUEST: settings.rate_per_second"],
    [() => put(server, "a", { ratePerSecond: Infinity }), "INVALID_REQUEST: settings.rate_per_second"],
    [() => put(server, "a", { maxTasks: -1 }), "INVALID_REQUEST: settings.max_tasks"],
    [() => put(server, "a", { storageLimitBytes: 2n ** 62n }), "INVALID_REQUEST: settings.storage_limit_bytes"],
    [() => put(server, "x".repeat(501), { paused: true }), "INVALID_TAG"],
    [() => put(server, "a", { paused: true }, "none"), "UNKNOWN_QUEUE"],
    [() => list({ tag: "\0" }), "INVALID_TAG"],
    [() => list({ pageSize: 1001 }), "INVALID_REQUEST: page_size"],
    [() => list({ pageToken: "not a token" }), "INVALID_REQUEST: page_token"],
  ] as const) {
    expect((await failureOf(call())).message).toContain(start);
  }
  expect((await list({})).tags).toMatchObject([{ tag: "a", settings: { maxTasks: 7, paused: false } }]);
});

test("the client sets quotas and settings, and pages through the few tags that have any", async () => {
  const { server, jobs } = await startFlow();
  const queue = clientOf(server.address).queue("jobs");
  const quotas = { storageLimitBytes: 2 ** 40, flowControl: { maxTasksPerTag: 9, storageLimitBytesPerTag: 2 ** 33 } };
  expect((await queue.put({ mode: "pull", ...quotas })).settings).toMatchObject(quotas);
  await addBacklog(jobs, 1200, (n) => ({ tag: `m${n}` }));
  const settings = { paused: true, maxConcurrent: 2, ratePerSecond: 0.1, maxTasks: 3, storageLimitBytes: 2 ** 35 };
  const tags = ["", "'; --", "m0", "żółć 🐢"];
  for (const tag of tags) expect(await queue.putTagSettings(tag, settings)).toStrictEqual(settings);
  const first = await queue.listTagSettings({ pageSize: 3 });
  const second = await queue.listTagSettings({ pageSize: 3, pageToken: first.nextPageToken });
  expect([[...first.tags, ...second.tags], second.nextPageToken]).toEqual([tags.map((tag) => ({ tag, settings })), ""]);
  expect((await queue.listTags()).tags[0]).toMatchObject({
    tag: "m0",
    maxTasks: 3,
    storageLimitBytes: 2 ** 35,
    settings,
  });
  expect((await queue.listTagSettings({ tag: "" })).tags).toEqual([{ tag: "", settings }]);
  expect(await queue.putTagSettings("", {})).toStrictEqual({});
  expect((await queue.listTagSettings({ tag: "" })).tags).toEqual([]);
  expect((await errorOf(queue.putTagSettings("a", { storageLimitBytes: 1.5 }))).message).toContain("storageLimitBytes");
});
