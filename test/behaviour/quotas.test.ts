import { describe, expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { OnDuplicate, TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { WorkflowState } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { Code } from "../../src/core/errors.js";
import { MINUTE } from "../../src/core/time.js";
import { putTagSettings } from "../../src/engine/queues/tag-settings.js";
import { retryFailedTasks } from "../../src/engine/tasks/failed-tasks.js";
import { listTags } from "../../src/engine/tasks/inspect.js";
import { retryWorkflow } from "../../src/engine/workflows/control.js";
import { codeOf, pullTask, sdkOf } from "../support/app-engine.js";
import { clientOf } from "../support/client.js";
import { cloudTasksBeta, queuePath, refused, TRANSPORTS } from "../support/cloud-tasks.js";
import { addBacklog, flowFile, startFlow, tagged } from "../support/flow.js";
import { startPush } from "../support/push.js";
import { QueueDriver, type Spec, sized, times, verdictsOf } from "../support/queue.js";
import { bytes, failureOf, seconds, verdict } from "../support/rpc.js";
import { scrape } from "../support/scrape.js";
import { startTestServer, type TestOptions, type TestServer } from "../support/server.js";
import { withoutSteps } from "../support/stepless.js";
import { item, WorkflowDriver, WorkflowWorker } from "../support/workflow-driver.js";

const FULL = "QUOTA_EXCEEDED";

/** A task of 100 bytes whose tag is the first letter of its name. */
const hundred = (name: string): Spec => ({ ...sized(name, 99), tag: name[0] });

const batch = (server: TestServer, tasks: Spec[], atomic = false) =>
  server.tasks.enqueueTasks({ requests: tasks.map((task) => ({ queue: "jobs", task })), atomic }).then(verdictsOf);

describe.for([
  ["storage_limit", undefined, { storage_limit: 200 }, /queue "jobs".*storage_limit_bytes \(storage_limit\) is 200/],
  ["max_tasks_per_tag", { max_tasks_per_tag: 2 }, {}, /tag "a" of queue "jobs".*max_tasks_per_tag is 2/],
  [
    "storage_limit_per_tag",
    { storage_limit_per_tag: 200 },
    {},
    /tag "a" of queue "jobs".*storage_limit_bytes_per_tag \(storage_limit_per_tag\) is 200/,
  ],
] as const)("%s", ([limit, flowControl, keys, message]) => {
  const start = (options: TestOptions = {}) =>
    startFlow(undefined, { queues: flowFile(flowControl, keys), ...options });

  test("counts the live tasks exactly, and its refusal names it", async () => {
    const { server, jobs } = await start();
    await jobs.add(hundred("a1"), { ...hundred("a2"), countdown: seconds(60) });
    const held = await jobs.leaseOne();
    const error = await failureOf(jobs.enqueue(hundred("a3")));
    expect(error).toMatchObject({
      reason: FULL,
      code: Code.RESOURCE_EXHAUSTED,
      message: expect.stringMatching(message),
    });
    expect(await verdict(jobs.enqueue(hundred("b1")))).toBe(flowControl ? "OK" : FULL);
    await server.tasks.enqueueTask({ task: { tag: "a", countdown: seconds(60) } });
    expect((await jobs.read()).flowControl?.fair).toBe(flowControl && true);

    await jobs.fail(held, { permanent: true });
    expect(await batch(server, [hundred("a3"), hundred("a4")])).toEqual(["OK", FULL]);
    await server.restart();
    expect(await verdict(jobs.enqueue(hundred("a4")))).toBe(FULL);
    await jobs.purge();
    expect(await batch(server, ["a5", "a6", "a7"].map(hundred))).toEqual(["OK", "OK", FULL]);
  });

  test("lets in just what fits of calls that race, and nothing of an atomic batch that does not", async () => {
    const { server, jobs } = await start();
    expect(await batch(server, ["a1", "a2", "a3"].map(hundred), true)).toEqual(["SKIPPED", "SKIPPED", FULL]);
    const verdicts = await Promise.all(times(20, (n) => verdict(jobs.enqueue(hundred(`a${n}`)))));
    expect(verdicts.filter((each) => each !== FULL)).toEqual(["OK", "OK"]);
  });

  test("refuses the retry of a failed task that does not fit", async () => {
    const { jobs } = await start();
    for (const name of ["a1", "a2"]) await jobs.addFailed(hundred(name));
    await jobs.add(hundred("a3"));
    expect(await verdict(jobs.retry("a1", "a2"))).toBe(FULL);
    expect((await failureOf(jobs.retry())).message).toMatch(/^QUOTA_EXCEEDED: 1 tasks were retried/);
    expect(await jobs.counts()).toMatchObject({ tasks: 2, failed: 1 });
  });

  test("deletes nothing when it is below what is stored, and still lets a task be replaced", async () => {
    const { server, jobs } = await startFlow();
    await jobs.add(...["a1", "a2", "a3"].map(hundred), { name: "a4", tag: "a", dedupKey: "k" });
    await server.reload(flowFile(flowControl, keys));
    await server.advance(MINUTE);
    await jobs.add({ name: "a5", tag: "a", dedupKey: "k", onDuplicate: OnDuplicate.REPLACE });
    expect((await jobs.enqueue({ tag: "a", dedupKey: "k" })).deduplicated).toBe(true);
    const leased = await jobs.lease();
    expect(leased).toHaveLength(4);
    for (const task of leased.slice(0, 3)) {
      expect(await verdict(jobs.enqueue(hundred("a6")))).toBe(FULL);
      await jobs.finish(task);
    }
    await jobs.add(hundred("a6"));
  });

  test("is logged once when it begins to refuse tasks, and each refusal is counted", async () => {
    const { server, jobs } = await start();
    const series = `tasks_refused_total{queue="jobs",limit="${limit}"}`;
    const lines = () => server.logs.filter(({ message }) => message.includes("refuse"));
    expect((await scrape(server))[series]).toBe(0);
    await batch(
      server,
      times(12, (n) => hundred(`a${n}`)),
    );
    for (let minute = 0; minute < 6; minute++) {
      await server.advance(MINUTE);
      await verdict(jobs.enqueue(hundred("az")));
    }
    const fields = { queue: "jobs", limit, tag: flowControl && "a", allows: limit.startsWith("max") ? 2 : 200 };
    expect(lines()).toEqual([{ level: "warn", message: "a quota has begun to refuse tasks", fields }]);
    await server.advance(5 * MINUTE);
    await verdict(new WorkflowDriver(server).create([item("az", [], hundred("az"))]));
    expect(lines()).toHaveLength(2);
    const metrics = await scrape(server);
    expect(metrics[series]).toBe(17);
    expect(metrics['queue_storage_limit_bytes{queue="jobs"}']).toBe(flowControl ? undefined : 200);
    expect(Object.keys(metrics).join()).not.toContain('tag="');
  });
});

test("total_storage_limit is logged once for all queues, and counted for each", async () => {
  const { server, jobs } = await startFlow(undefined, {
    queues: "{ total_storage_limit: 100, queue: [{ name: jobs, mode: pull }] }",
  });
  await jobs.add(hundred("a1"));
  for (const queue of ["jobs", "jobs", "default"]) await verdict(server.tasks.enqueueTask({ queue }));
  expect(server.logs.filter(({ message }) => message.includes("refuse"))).toMatchObject([
    { message: "total_storage_limit has begun to refuse tasks", fields: { queue: "jobs", allows: 100 } },
  ]);
  expect(await scrape(server)).toMatchObject({
    'tasks_refused_total{queue="jobs",limit="total_storage_limit"}': 2,
    'tasks_refused_total{queue="default",limit="total_storage_limit"}': 1,
  });
});

test("a task that one limit refuses takes no room under another", async () => {
  const queue = [{ name: "jobs", mode: "pull", storage_limit: 500, flow_control: { max_tasks_per_tag: 1 } }];
  const { server } = await startFlow(undefined, { queues: JSON.stringify({ total_storage_limit: 300, queue }) });
  const tasks = [hundred("a1"), hundred("a2"), { ...sized("b0", 300), tag: "b" }, hundred("b1"), { tag: "\0" }, {}, {}];
  expect(await batch(server, tasks)).toEqual(["OK", FULL, "STORAGE_LIMIT_EXCEEDED", "OK", "INVALID_TAG", "OK", FULL]);
});

test("a REPLACE that would pass a quota leaves the old task, and one that moves to another tag frees its room", async () => {
  const { server, jobs } = await startFlow({ max_tasks_per_tag: 1, storage_limit_per_tag: 200 });
  const replacing = { dedupKey: "k", onDuplicate: OnDuplicate.REPLACE };
  await jobs.add({ name: "old", tag: "a", dedupKey: "k" }, hundred("b1"));
  const tooMuch = [
    { ...sized("large", 200), tag: "a", ...replacing },
    { tag: "b", ...replacing },
  ];
  expect(await batch(server, tooMuch)).toEqual([FULL, FULL]);
  expect(await jobs.names()).toEqual(["old", "b1"]);
  expect(await batch(server, [{ name: "c1", tag: "c", ...replacing }, ...tagged("a1 c2")])).toEqual(["OK", "OK", FULL]);
  expect(await jobs.names()).toEqual(["b1", "c1", "a1"]);
});

test("a quota on tags is exact as soon as the call that sets it on a large backlog has responded", async () => {
  const { server, jobs } = await startFlow();
  await addBacklog(jobs, 4000, () => ({ tag: "a" }));
  await jobs.lease({ maxTasks: 5 });
  await new WorkflowDriver(server).create([item("first"), item("second", ["first"], { tag: "a" })]);
  await server.queues.putQueue({
    queue: { name: "jobs", mode: QueueMode.PULL, flowControl: { maxTasksPerTag: 4002 } },
  });
  expect(await batch(server, tagged("a1 a2"))).toEqual(["OK", FULL]);
  const { tags } = await server.tasks.listTags({ queue: "jobs" });
  expect(tags[0]).toMatchObject({ waiting: 3996n, leased: 5n, blocked: 1n, maxTasks: 4002 });
  expect(Number(tags[0].bytes + tags[1].bytes)).toBe((await jobs.counts()).bytes);
});

test("a quota stops a flood while a large backlog is still being counted, and no task is counted twice", async () => {
  const { server, jobs } = await startFlow({ fair: true });
  const listTags = () => server.tasks.listTags({ queue: "jobs" });
  const setFlow = (flowControl: object) =>
    server.queues.putQueue({ queue: { name: "jobs", mode: QueueMode.PULL, flowControl } });
  await server.queues.putTagSettings({ queue: "jobs", tag: "b", settings: { maxTasks: 2 } });
  await setFlow({});
  await addBacklog(jobs, 3100, () => ({ tag: "a" }));
  await setFlow({ fair: true });
  expect(await batch(server, tagged("a1 b1 b2"))).toEqual(["OK", "OK", "OK"]);
  expect(await verdict(jobs.enqueue({ tag: "b" }))).toBe(FULL);
  await jobs.remove("b1");
  expect([await batch(server, tagged("b3 b4")), (await listTags()).counting]).toEqual([["OK", FULL], true]);
  await server.advance(MINUTE);
  expect(await listTags()).toMatchObject({ counting: false, tags: [{ waiting: 3101n }, { waiting: 2n }] });
});

test("an untagged push task that comes while a large backlog is being counted is sent", async () => {
  const { server, handler, quiet } = await startPush();
  const jobs = new QueueDriver(server, "jobs");
  await addBacklog(jobs, 3100, () => ({ tag: "a", countdown: seconds(30) }));
  await server.queues.putQueue({ queue: { name: "jobs", flowControl: { fair: true } } });
  await server.queues.putTagSettings({ queue: "jobs", tag: "a", settings: { paused: true } });
  await jobs.add({ name: "new", countdown: seconds(40) });
  expect((await server.tasks.listTags({ queue: "jobs" })).counting).toBe(true);
  await server.advance(MINUTE);
  await quiet();
  expect(handler.names()).toEqual(["new"]);
});

test("PutQueue keeps a storage_limit_bytes that is left out, clears it with 0, and refuses bad quotas", async () => {
  const { server, jobs } = await startFlow();
  const put = (fields: object) => server.queues.putQueue({ queue: { name: "jobs", mode: QueueMode.PULL, ...fields } });
  const quotas = {
    storageLimitBytes: 2n ** 40n,
    flowControl: { maxTasksPerTag: 5, storageLimitBytesPerTag: 2n ** 33n },
  };
  await put(quotas);
  await cloudTasksBeta(server).updateQueue({ queue: { name: queuePath("jobs"), pullTarget: {} } });
  expect((await put({})).queue).toMatchObject(quotas);
  for (const [fields, field] of [
    [{ storageLimitBytes: -1n }, "storage_limit_bytes"],
    [{ storageLimitBytes: 2n ** 60n }, "storage_limit_bytes"],
    [{ flowControl: { maxTasksPerTag: 0 } }, "flow_control.max_tasks_per_tag"],
    [{ flowControl: { storageLimitBytesPerTag: 0n } }, "flow_control.storage_limit_bytes_per_tag"],
  ] as const) {
    expect((await failureOf(put(fields))).message).toContain(`INVALID_REQUEST: ${field} is`);
  }
  await put({ storageLimitBytes: 0n });
  expect((await jobs.read()).storageLimitBytes).toBeUndefined();
  const { changes } = await server.queues.applyConfig({
    content: bytes(flowFile({ fair: true }, { storage_limit: "1K" })),
  });
  expect(changes).toMatchObject([{ description: "queue jobs changes its flow_control, storage_limit" }]);
});

test("one tenant's refusals neither fail nor reorder the tasks that a client sends with them", async () => {
  const { server, jobs } = await startFlow({ max_tasks_per_tag: 600, ordered: true });
  await server.queues.putTagSettings({ queue: "jobs", tag: "noisy", settings: { maxTasks: 1 } });
  const queue = clientOf(server.address).queue("jobs");
  const results = await Promise.allSettled(
    times(1200, (n) => queue.enqueue({ name: `t${n}`, tag: n % 2 ? "quiet" : "noisy" })),
  );
  const reasons = results.flatMap((result) => (result.status === "rejected" ? result.reason.reason : []));
  expect(reasons).toEqual(times(599, () => FULL));
  expect(await jobs.names({ tag: "quiet" })).toEqual(times(600, (n) => `t${2 * n + 1}`));
});

test.for(TRANSPORTS)("Cloud Tasks over %s reports a quota as RESOURCE_EXHAUSTED", async (transport) => {
  const { server } = await startFlow({ max_tasks_per_tag: 1 });
  const client = cloudTasksBeta(server, transport);
  const create = (tag: string) => client.createTask({ parent: queuePath("jobs"), task: { pullMessage: { tag } } });
  await create("a");
  await refused(create("a"), Code.RESOURCE_EXHAUSTED, "max_tasks_per_tag");
  await create("b");
});

test("App Engine's port reports a quota as OVER_QUOTA, unless that would hide a task that was added", async () => {
  const sdk = sdkOf((await startFlow({ max_tasks_per_tag: 1 }, { appEngine: {} })).server);
  expect(await sdk.bulkAdd(pullTask(), pullTask())).toEqual(["OK", "TRANSIENT_ERROR"]);
  expect(await codeOf(sdk.add(pullTask()))).toBe("OVER_QUOTA");
});

test("RunTask does not revive a failed task past a quota", async () => {
  const push = await startPush({ queue: { flow_control: { max_tasks_per_tag: 1 } }, behaviour: 500 });
  const jobs = new QueueDriver(push.server, "jobs");
  await push.deliver({ name: "failed", retry: { taskRetryLimit: 0 } });
  await jobs.add({ name: "later", countdown: seconds(60) });
  const run = () => verdict(push.server.tasks.runTask({ queue: "jobs", name: "failed" }));
  expect(await run()).toBe(FULL);
  await jobs.remove("later");
  expect(await run()).toBe("OK");
});

describe("a workflow", () => {
  const chain = [item("a", [], { tag: "t" }), item("b", ["a"], { tag: "t" }), item("c", ["b"], { tag: "t" })];
  const onFinish = { queue: "jobs", task: { name: "report", tag: "t" } };
  const filler = { name: "filler", tag: "t", countdown: seconds(3600) };

  async function start() {
    const server = await startTestServer({ queues: flowFile({ max_tasks_per_tag: 4 }) });
    return { server, jobs: new WorkflowWorker(server, "jobs"), flow: new WorkflowDriver(server) };
  }

  test("has its blocked tasks and on_finish counted from the start, and after a purge", async () => {
    const { server, jobs, flow } = await start();
    await jobs.add(filler);
    expect((await failureOf(flow.create(chain, { onFinish }))).message).toMatch(/^QUOTA_EXCEEDED: on_finish/);
    await jobs.remove("filler");
    await flow.create(chain, { onFinish, open: true });
    expect([await verdict(jobs.enqueue({ tag: "t" })), await verdict(flow.add([item("d", [], { tag: "t" })]))]).toEqual(
      [FULL, FULL],
    );
    expect(await jobs.run()).toEqual(["a"]);
    await flow.add([item("d", ["c"], { tag: "t" })]);
    await jobs.purge();
    expect(await batch(server, tagged("t1 t2 t3 t4"))).toEqual(["OK", "OK", "OK", FULL]);
  });

  test.for(["RetryWorkflow", "RetryFailedTasks"])("is repaired by %s only if all its tasks fit", async (call) => {
    const { jobs, flow } = await start();
    await flow.create(chain, { onFinish });
    await jobs.run("a");
    await jobs.run();
    await jobs.add(filler);
    const retry = () => verdict(call === "RetryWorkflow" ? flow.retry() : jobs.retry("a"));
    expect([await retry(), await flow.states()]).toEqual([FULL, "a:failed b:skipped c:skipped"]);
    await jobs.remove("filler");
    expect(await retry()).toBe("OK");
    expect(await jobs.drain()).toEqual([["a"], ["b"], ["c"], [""]]);
  });

  test.for(["RetryWorkflow", "RetryFailedTasks"])("has room for on_finish from the moment of %s", async (call) => {
    const reports = { name: "reports", mode: "pull", flow_control: { max_tasks_per_tag: 1 } };
    const server = await startTestServer({
      queues: JSON.stringify({ queue: [{ name: "jobs", mode: "pull" }, reports] }),
    });
    const [jobs, finishes] = ["jobs", "reports"].map((name) => new WorkflowWorker(server, name));
    await new WorkflowDriver(server).create([item("a")], { onFinish: { queue: "reports", task: {} } });
    await jobs.run("a");
    await finishes.run();
    await server.stop();
    await withoutSteps(server.storeLocation, server.clock, async (context) => {
      if (call === "RetryWorkflow") await retryWorkflow(context, { name: "flow", caller: { email: "", admin: true } });
      else await retryFailedTasks(context, { queue: "jobs", tag: undefined }, []);
      const [tag] = (await listTags(context, "reports", 1)).tags;
      expect(tag?.tag.blocked).toBe(1);
    });
    await server.restart();
    await server.settled();
    expect(await verdict(finishes.enqueue({}))).toBe(FULL);
    expect([await jobs.run(), await finishes.run()]).toEqual([["a"], [""]]);
  });

  test.for([
    [["a", "report"], 1],
    [["report", "a"], 2],
  ] as const)(
    "whose task and on_finish are retried together as %j keeps its counts right",
    async ([names, reports]) => {
      const { server, jobs, flow } = await start();
      await flow.create(chain.slice(0, 1), { onFinish });
      await jobs.run("a");
      await jobs.run("");
      await jobs.retry(...names);
      expect((await jobs.drain()).flat().sort()).toEqual([...times(reports, () => ""), "a"]);
      expect(await jobs.counts()).toMatchObject({ tasks: 0, failed: 0 });
      expect((await server.tasks.listTags({ queue: "jobs" })).tags).toEqual([]);
      expect((await server.queues.getStorage()).usedBytes).toBe(0n);
    },
  );

  test.for([1, 2, 3])(
    "passes no quota that falls to %i during a repair, and the next repair does the rest",
    async (maxTasks) => {
      const { server, jobs, flow } = await start();
      await flow.create(chain, { onFinish });
      await jobs.run("a");
      await jobs.run();
      await server.stop();
      await withoutSteps(server.storeLocation, server.clock, async (context) => {
        await retryWorkflow(context, { name: "flow", caller: { email: "", admin: true } });
        await putTagSettings(context, "jobs", "t", { maxTasks });
      });
      await server.restart();
      await server.settled();
      const { tasks } = await jobs.counts();
      expect(tasks).toBeLessThanOrEqual(maxTasks);
      const ran = (await jobs.drain()).flat();
      expect([ran.length, ran.at(-1)]).toEqual([tasks, ""]);
      expect(ran.filter(Boolean)).toEqual(["a", "b", "c"].slice(0, ran.filter(Boolean).length));

      await server.queues.putTagSettings({ queue: "jobs", tag: "t" });
      await flow.retry();
      ran.push(...(await jobs.drain()).flat());
      expect([ran.filter(Boolean), ran.at(-1)]).toEqual([["a", "b", "c"], ""]);
      expect(await flow.read()).toMatchObject({ state: WorkflowState.COMPLETED });
      expect(await jobs.names({ state: TaskState.FAILED })).toEqual([]);
      expect((await server.queues.getStorage()).usedBytes).toBe(0n);
    },
  );
});
