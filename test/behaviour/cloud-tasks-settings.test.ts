import { promisify } from "node:util";
import { createRegistry, fromBinary, fromJson, type JsonObject, toBinary, toJson } from "@bufbuild/protobuf";
import { BinaryWriter } from "@bufbuild/protobuf/wire";
import { EmptySchema } from "@bufbuild/protobuf/wkt";
import { Client, credentials } from "@grpc/grpc-js";
import { describe, expect, onTestFinished, test } from "vitest";
import { CloudTasks } from "../../gen-google/google/cloud/tasks/v2/cloudtasks_pb.js";
import { Code } from "../../src/core/errors.js";
import {
  cloudTasks,
  cloudTasksBeta,
  cloudTasksBeta3,
  LOCATION as parent,
  queuePath,
  refused,
  rest,
  TRANSPORTS,
  taskPath,
} from "../support/cloud-tasks.js";
import { QUEUE, startPush } from "../support/push.js";
import { openChannel } from "../support/rpc.js";
import { START, startTestServer } from "../support/server.js";

const name = queuePath("mail");

test("backoffs of 0s mean the defaults, and others read back to the nanosecond", async () => {
  const push = await startPush({ behaviour: 500 });
  const client = cloudTasks(push.server);
  const update = async (retryConfig: object) =>
    (await client.updateQueue({ queue: { name: queuePath(QUEUE), retryConfig } }))[0].retryConfig;
  const exact = { minBackoff: { seconds: "1", nanos: 234567891 }, maxBackoff: { seconds: "10", nanos: 987654321 } };
  expect(await update(exact)).toMatchObject(exact);
  await refused(update({ minBackoff: { nanos: -5 } }), Code.INVALID_ARGUMENT, "min_backoff");
  expect(await update({ minBackoff: {}, maxBackoff: {} })).toMatchObject({
    minBackoff: { nanos: 1e8 },
    maxBackoff: { seconds: "3600" },
  });
  await push.enqueue();
  await push.expectSentAfter(100);
  await push.expectSentAfter(200);
});

test("the burst size follows the rate as it does at Google", async () => {
  const client = cloudTasks(await startTestServer());
  const bursts = { 0.5: 10, 2: 10, 54: 10, 77: 15, 100: 20, 333: 66, 500: 100 };
  for (const [rate, maxBurstSize] of Object.entries(bursts)) {
    const [queue] = await client.updateQueue({ queue: { name, rateLimits: { maxDispatchesPerSecond: Number(rate) } } });
    expect(queue.rateLimits, rate).toMatchObject({ maxBurstSize });
  }
});

test("a task's own retry_config inherits neither of its queue's limits", async () => {
  const server = await startTestServer();
  const retryConfig = { maxAttempts: 3, maxRetryDuration: "100s" };
  await rest(server, "PATCH", `/v2/${name}`, { retryConfig });
  const task = { appEngineHttpRequest: {}, retryConfig: { maxAttempts: -1 } };
  expect((await rest(server, "POST", `/v2/${name}/tasks`, { task })).json.retryConfig).toEqual({
    maxAttempts: -1,
    minBackoff: "0.100s",
    maxBackoff: "3600s",
    maxDoublings: 16,
  });
});

describe("the default queue", () => {
  const queue = { name: queuePath("default"), rateLimits: { maxDispatchesPerSecond: 50 } };

  test("can be created once, and keeps the tasks that it has", async () => {
    const server = await startTestServer({ queues: "queue:\n- {name: other, rate: 1/s}" });
    await server.tasks.enqueueTask({ task: {} });
    await server.restart();
    expect((await cloudTasks(server).createQueue({ parent, queue }))[0]).toMatchObject(queue);
    await server.restart();
    await refused(cloudTasks(server).createQueue({ parent, queue }), Code.ALREADY_EXISTS, "default");
    const { queue: stored } = await server.queues.getQueue({ name: "default" });
    expect(stored).toMatchObject({ ratePerSecond: 50, stats: { tasks: 1n } });
  });

  test("cannot be created after a call has set it, even to its built-in settings", async () => {
    const server = await startTestServer();
    await server.queues.putQueue({ queue: (await server.queues.getQueue({ name: "default" })).queue });
    await refused(cloudTasks(server).createQueue({ parent, queue }), Code.ALREADY_EXISTS, "default");
  });

  test("cannot be created while a queue file lists it", async () => {
    const server = await startTestServer({ queues: "queue:\n- {name: default, rate: 5/s}" });
    await refused(cloudTasks(server).createQueue({ parent, queue }), Code.ALREADY_EXISTS, "default");
    await server.reload("queue:\n- {name: other, rate: 1/s}");
    expect((await cloudTasks(server).createQueue({ parent, queue }))[0]).toMatchObject(queue);
  });
});

describe.for(TRANSPORTS)("over %s", (transport) => {
  test("reading a queue and writing it back keeps what only a queue file can set", async () => {
    const retry = "retry_parameters: {min_backoff_seconds: 0, max_doublings: 0}";
    const server = await startTestServer({
      queues: `queue:
- {name: stopped, rate: 0/s, ${retry}}
- {name: fast, rate: 900/s, bucket_size: 900, max_concurrent_requests: 9000}`,
    });
    const kept = async (queue: string) => {
      const { ratePerSecond, bucketSize, maxConcurrentRequests, retry } =
        (await server.queues.getQueue({ name: queue })).queue ?? {};
      return { ratePerSecond, bucketSize, maxConcurrentRequests, retry };
    };
    for (const queue of ["stopped", "fast"]) {
      const before = await kept(queue);
      for (const connect of [cloudTasksBeta, cloudTasksBeta3, cloudTasks]) {
        const client = connect(server, transport);
        const [read] = await client.getQueue({ name: queuePath(queue) });
        await client.updateQueue({ queue: read });
        await client.updateQueue({ queue: read, updateMask: { paths: ["rate_limits", "retry_config"] } });
        expect(await kept(queue)).toEqual(before);
      }
    }
  });

  test("the logging config reads back, and neither v2beta2 nor PutQueue erases it", async () => {
    const server = await startTestServer();
    const client = cloudTasks(server, transport);
    const queue = { name, stackdriverLoggingConfig: { samplingRatio: 0.25 } };
    expect((await client.createQueue({ parent, queue }))[0]).toMatchObject(queue);
    await cloudTasksBeta(server, transport).updateQueue({ queue: { name } });
    await server.queues.putQueue({ queue: { name: "mail" } });
    await client.updateQueue({ queue: { name }, updateMask: { paths: ["rate_limits"] } });
    expect((await cloudTasksBeta3(server, transport).getQueue({ name }))[0]).toMatchObject(queue);

    const set = (samplingRatio: number) =>
      client.updateQueue({ queue: { name, stackdriverLoggingConfig: { samplingRatio } } });
    for (const bad of [1.5, -0.5]) await refused(set(bad), Code.INVALID_ARGUMENT, "sampling_ratio");
    expect((await set(0))[0].stackdriverLoggingConfig).toBeNull();
  });

  test("v2beta3 has queue types, statistics, pull messages and a task's own retry_config", async () => {
    const server = await startTestServer();
    const client = cloudTasksBeta3(server, transport);
    const queue = {
      name,
      appEngineHttpQueue: { appEngineRoutingOverride: { service: "w" } },
      rateLimits: { maxBurstSize: 7 },
    };
    expect((await client.createQueue({ parent, queue }))[0]).toMatchObject({ ...queue, type: "PUSH", stats: null });
    const pull = queuePath("pull");
    expect((await client.createQueue({ parent, queue: { name: pull, type: "PULL" } }))[0].type).toBe("PULL");

    const task = { pullMessage: { payload: Buffer.from("hi"), tag: "a" }, retryConfig: { maxAttempts: 2 } };
    expect((await client.createTask({ parent: pull, task, responseView: "FULL" }))[0]).toMatchObject(task);
    const [{ stats }] = await client.getQueue({ name: pull, readMask: { paths: ["stats"] } });
    expect(stats).toMatchObject({ tasksCount: "1" });
    await refused(client.updateQueue({ queue: { name, taskTtl: { seconds: 5 } } }), Code.INVALID_ARGUMENT, "task_ttl");
    await refused(client.getCmekConfig({ name: `${parent}/cmekConfig` }), Code.UNIMPLEMENTED, "KMS");
  });

  test("v2beta3 creates and deletes tasks in batches, and a repeated batch adds nothing", async () => {
    const server = await startTestServer();
    const client = cloudTasksBeta3(server, transport);
    await client.createQueue({ parent, queue: { name } });
    const one = taskPath("mail", "one");
    const requests = [{ name: one, appEngineHttpRequest: {} }, {}, { appEngineHttpRequest: {} }].map((task) => ({
      parent: name,
      task,
    }));
    const batch = { parent: name, requests, requestId: "5b6c1c0e-8f0a-4a53-9d0e-2f6a6a1d7c11" };
    const [created, metadata] = await (await client.batchCreateTasks(batch))[0].promise();
    expect(created.tasks).toMatchObject([{ name: one }, {}]);
    expect(metadata.failedRequests).toMatchObject({ 1: { code: Code.INVALID_ARGUMENT } });
    const [{ metadata: again }] = await client.batchCreateTasks(batch);
    expect(again).toMatchObject({
      failedRequests: { 0: { code: Code.ALREADY_EXISTS }, 2: { code: Code.ALREADY_EXISTS } },
    });

    for (const bad of [
      [],
      Array(101).fill(requests[2]),
      [requests[0], requests[0]],
      [{ parent: queuePath("other") }],
    ]) {
      await refused(client.batchCreateTasks({ parent: name, requests: bad }), Code.INVALID_ARGUMENT, "requests");
    }
    const names = [one, taskPath("mail", "none"), taskPath("default", "one"), one];
    const [, deleted] = await (await client.batchDeleteTasks({ parent: name, names }))[0].promise();
    const codes = Object.entries(deleted.failedRequests ?? {}).map(([index, { code }]) => [index, code]);
    expect(codes).toEqual([
      ["1", Code.NOT_FOUND],
      ["2", Code.INVALID_ARGUMENT],
    ]);
    expect((await client.listTasks({ parent: name }))[0]).toHaveLength(1);
  });

  // Google's client for Node has no batch calls in v2, so this test makes them itself.
  test("v2 has the batch calls too, and its operations hold v2's messages", async () => {
    const server = await startTestServer();
    const channel = new Client(server.address, credentials.createInsecure());
    onTestFinished(() => channel.close());
    const queue = queuePath("default");
    async function batch(verb: "batchCreate" | "batchDelete", body: JsonObject): Promise<unknown> {
      if (transport === "REST") return (await rest(server, "POST", `/v2/${queue}/tasks:${verb}`, body)).json;
      const { name, input, output } = CloudTasks.method[`${verb}Tasks`];
      const request = Buffer.from(toBinary(input, fromJson(input, { parent: queue, ...body })));
      const same = (bytes: Buffer): Buffer => bytes;
      const response = await new Promise<Buffer>((resolve, reject) =>
        channel.makeUnaryRequest(`/${CloudTasks.typeName}/${name}`, same, same, request, (error, bytes) =>
          bytes ? resolve(bytes) : reject(error),
        ),
      );
      return toJson(output, fromBinary(output, response), { registry: createRegistry(CloudTasks.file, EmptySchema) });
    }
    const typed = (type: string) => ({ "@type": `type.googleapis.com/google.cloud.tasks.v2.${type}` });

    const task = { name: taskPath("default", "one"), appEngineHttpRequest: { relativeUri: "/one" } };
    const later = { ...task, scheduleTime: new Date(START + 60_000).toISOString() };
    const requests = [later, {}].map((each) => ({ parent: queue, task: each }));
    expect(await batch("batchCreate", { requests })).toMatchObject({
      done: true,
      response: { ...typed("BatchCreateTasksResponse"), tasks: [task] },
      metadata: {
        ...typed("BatchCreateTasksMetadata"),
        state: "PARTIALLY_SUCCEEDED",
        failedRequests: { 1: { code: Code.INVALID_ARGUMENT } },
      },
    });
    expect(await batch("batchDelete", { names: [task.name] })).toMatchObject({
      metadata: { ...typed("BatchDeleteTasksMetadata"), state: "SUCCEEDED" },
    });
    expect((await cloudTasks(server).listTasks({ parent: queue }))[0]).toEqual([]);
  });
});

test("a v2 task's own retry_config holds, over REST and as field 12 over gRPC", async () => {
  const push = await startPush({ behaviour: 500 });
  const retryConfig = { maxAttempts: 2, minBackoff: "3s" };
  const task = { name: taskPath(QUEUE, "one"), appEngineHttpRequest: {}, retryConfig };
  const { json } = await rest(push.server, "POST", `/v2/${queuePath(QUEUE)}/tasks`, { task });
  expect(json.retryConfig).toEqual({ ...retryConfig, maxBackoff: "3600s", maxDoublings: 16 });
  await push.expectSentAfter(3000);
  await push.advance(60_000);
  expect(push.handler.deliveries).toHaveLength(2);

  // Google's client has no such field yet, so the request is written field by field.
  const field = (number: number, ...bytes: Uint8Array[]) =>
    new BinaryWriter().tag(number, 2).bytes(Buffer.concat(bytes)).finish();
  const oneAttempt = field(12, Uint8Array.of(1 << 3, 1));
  const request = Buffer.concat([field(1, Buffer.from(queuePath(QUEUE))), field(2, field(2), oneAttempt)]);
  const channel = openChannel(push.server.address);
  const same = (bytes: Buffer) => bytes;
  await promisify(channel.makeUnaryRequest.bind(channel, "/google.cloud.tasks.v2.CloudTasks/CreateTask", same, same))(
    request,
  );
  channel.close();
  await push.advance(60_000);
  expect(push.handler.deliveries).toHaveLength(3);

  const bad = await rest(push.server, "POST", `/v2/${queuePath(QUEUE)}/tasks`, {
    task: { ...task, retryConfig: { maxAttempts: -2 } },
  });
  expect(bad.json.error.message).toContain("retry_config.max_attempts");
});

test("ListQueues takes the filters of Google's list methods", async () => {
  const server = await startTestServer({ appDomain: "http://app.localhost" });
  const client = cloudTasksBeta3(server);
  const httpTarget = { headerOverrides: [{ header: { key: "X-Team", value: "a" } }] };
  await client.createQueue({
    parent,
    queue: { name: queuePath("a"), httpTarget, retryConfig: { minBackoff: { seconds: 1 } } },
  });
  await client.createQueue({
    parent,
    queue: { name: queuePath("b-Purged"), rateLimits: { maxDispatchesPerSecond: 20 } },
  });
  await client.pauseQueue({ name: queuePath("a") });
  await client.purgeQueue({ name: queuePath("b-Purged") });
  const list = async (filter: string) =>
    (await client.listQueues({ parent, filter }))[0].map((queue) => queue.name?.split("/").at(-1)?.[0]).join("");
  const expected = {
    'State="paused"': "a",
    "state > RUNNING": "a",
    "NOT state: PAUSED": "bd",
    "-state:PAUSED": "bd",
    "name: PURGED": "b",
    "rateLimits.maxDispatchesPerSecond <= 20": "bd",
    "retry_config.max_attempts = -1": "d",
    "retry_config.min_backoff > 0.5s": "a",
    [`purge_time >= "${new Date(START).toISOString()}"`]: "b",
    "http_target: *": "a",
    "http_target.header_overrides.header.key: team": "a",
    "stackdriver_logging_config.sampling_ratio = 0": "abd",
    "state: RUNNING name: default": "d",
    "state: RUNNING AND name: purged OR name: default": "bd",
    "(state: RUNNING AND name: purged) OR state: PAUSED": "ab",
  };
  for (const [filter, names] of Object.entries(expected)) expect.soft(await list(filter), filter).toBe(names);
  const bad = [
    "state: 2",
    "state",
    "state PAUSED x",
    "min_backoff: 1s",
    "retry_config.min_backoff: 1",
    "rate_limits = 1",
  ];
  for (const filter of [...bad, "(state: PAUSED", "state: PAUSED)", "state: PAUSED OR", "(".repeat(1001)]) {
    await refused(list(filter), Code.INVALID_ARGUMENT, "filter");
  }
});
