import { once } from "node:events";
import { create, fromBinary, fromJson, type MessageInitShape, toBinary, toJson } from "@bufbuild/protobuf";
import { describe, expect, onTestFinished, test } from "vitest";
import { OnDuplicate } from "../../gen/leasehold/v1/task_pb.js";
import {
  EnqueueTasksRequestSchema,
  type EnqueueTasksResponse,
  EnqueueTasksResponseSchema,
  PipelineRequestSchema,
  PipelineResponseSchema,
} from "../../gen/leasehold/v1/task_service_pb.js";
import { MINUTE } from "../../src/core/time.js";
import { as, QUEUES, startGuardedServer } from "../access/cast.js";
import { call } from "../http/http.js";
import { namesOf, QueueDriver, type Spec, sized, startWithQueues, times, verdictsOf } from "../support/queue.js";
import { bytes, failureOf, openChannel, seconds, timestamp, verdict } from "../support/rpc.js";
import { START, type TestServer } from "../support/server.js";

type Batch = MessageInitShape<typeof EnqueueTasksRequestSchema>;

const batchOf = (requestId: string, ...tasks: Spec[]) => ({
  requestId,
  requests: tasks.map((task) => ({ queue: "jobs", task })),
});

/** Writes all the batches to one stream at once. Resolves with each one's response, or the message of its error. */
async function pipelined(server: TestServer, ...batches: Batch[]): Promise<(EnqueueTasksResponse | string)[]> {
  const channel = openChannel(server.address);
  onTestFinished(() => channel.close());
  const decode = (message: Buffer) => fromBinary(PipelineResponseSchema, message);
  const stream = channel.makeBidiStreamRequest("/leasehold.v1.TaskService/Pipeline", Buffer.from, decode);
  const responses = [];
  stream.on("data", ({ id, result }) => {
    responses[id] = result.case === "error" ? result.value.message : result.value;
  });
  for (const [id, value] of batches.entries()) {
    const request = create(PipelineRequestSchema, { id: BigInt(id), call: { case: "enqueueTasks", value } });
    stream.write(toBinary(PipelineRequestSchema, request));
  }
  await once(stream.end(), "end");
  return responses;
}

/** Each way to send a batch. It resolves with the response, or with the message of the error. */
const WAYS: Record<string, (server: TestServer, batch: Batch) => Promise<EnqueueTasksResponse | string>> = {
  gRPC: (server, batch) => server.tasks.enqueueTasks(batch).catch(({ message }) => message),
  Pipeline: async (server, batch) => (await pipelined(server, batch))[0],
  async JSON(server, batch) {
    const body = toJson(EnqueueTasksRequestSchema, create(EnqueueTasksRequestSchema, batch)) as object;
    const { status, json } = await call(server, "TaskService/EnqueueTasks", body);
    return status === 200 ? fromJson(EnqueueTasksResponseSchema, json) : json.message;
  },
};

describe.each(Object.entries(WAYS))("through %s", (_, send) => {
  test("a repeat stores nothing and gets the first results, whichever way it comes", async () => {
    const { server, jobs } = await startWithQueues();
    const batch = batchOf("r", {}, { name: "named" }, { countdown: seconds(30) }, { eta: timestamp(START + 500) });
    const first = (await send(server, batch)) as EnqueueTasksResponse;
    expect(verdictsOf(first)).toEqual(["OK", "OK", "OK", "OK"]);
    await server.advance(1000);
    for (const again of Object.values(WAYS)) expect(await again(server, batch)).toEqual(first);
    expect((await jobs.names()).sort()).toEqual(namesOf(first.results).sort());
  });

  test("a request that breaks the rules is refused, and stores nothing", async () => {
    const { server, jobs } = await startWithQueues();
    await send(server, batchOf("é".repeat(32), {}));
    const refusals = [
      [batchOf("é".repeat(32), {}, {}), /^INVALID_REQUEST: request_id .* was used for a different request/],
      [batchOf(`${"é".repeat(32)}x`, {}), /^INVALID_REQUEST: request_id is 65 bytes/],
      [batchOf("a\0b", {}), /^INVALID_REQUEST: request_id must not contain a NUL/],
      [{ ...batchOf("", {}), afterRequestId: "r" }, /^INVALID_REQUEST: after_request_id needs a request_id/],
      [{ ...batchOf("r", {}), afterRequestId: "x".repeat(65) }, /^INVALID_REQUEST: after_request_id is 65 bytes/],
      [{ ...batchOf("r", {}), afterRequestId: "never sent" }, /^SKIPPED/],
    ] as const;
    for (const [batch, message] of refusals) expect(await send(server, batch)).toMatch(message);
    const withItemId = await send(server, { requests: [{ queue: "jobs", requestId: "item" }] });
    expect(verdictsOf(withItemId as EnqueueTasksResponse)).toEqual(["INVALID_REQUEST"]);
    expect(await jobs.names()).toHaveLength(1);
  });
});

test("EnqueueTask is remembered after its task is done and the server has restarted", async () => {
  const { server, jobs } = await startWithQueues();
  const request = { queue: "jobs", requestId: "r", task: { name: "once", payload: bytes("x") } };
  const first = await server.tasks.enqueueTask(request);
  await jobs.finish(await jobs.leaseOne());
  await server.advance(MINUTE);
  await server.restart();
  expect(await server.tasks.enqueueTask(request)).toEqual(first);
  const overJson = await call(server, "TaskService/EnqueueTask", {
    ...request,
    task: { name: "once", payload: "eA==" },
  });
  expect(overJson.json).toMatchObject({ name: "once", eta: "2030-01-01T00:00:00Z" });
  expect(await jobs.names()).toEqual([]);
});

test("a repeat gets its results after the queue has been purged, and after it has gone", async () => {
  const { server, jobs } = await startWithQueues();
  const first = await server.tasks.enqueueTasks(batchOf("r", {}, {}));
  await jobs.purge();
  expect(await server.tasks.enqueueTasks(batchOf("r", {}, {}))).toEqual(first);
  expect(await jobs.names()).toEqual([]);
  await server.reload("queue: [{ name: other, mode: pull }]");
  await server.queues.deleteQueue({ name: "jobs" });
  expect(await server.tasks.enqueueTasks(batchOf("r", {}, {}))).toEqual(first);
});

test("an id is remembered for ten minutes from the first call, and then forgotten", async () => {
  const { server, jobs } = await startWithQueues();
  const first = await server.tasks.enqueueTasks(batchOf("r", {}));
  await server.advance(10 * MINUTE);
  expect(await server.tasks.enqueueTasks(batchOf("r", {}))).toEqual(first);
  await server.advance(MINUTE);
  expect(verdictsOf(await server.tasks.enqueueTasks(batchOf("r", { tag: "another" })))).toEqual(["OK"]);
  expect(await jobs.names()).toHaveLength(2);
});

test("items that failed or were duplicates get the same results, although the causes have gone", async () => {
  const { server, jobs } = await startWithQueues({ storageLimit: 2000 });
  await jobs.add({ name: "holder", dedupKey: "kept" }, { name: "old", dedupKey: "replaced" });
  await server.advance(1000);
  const batch = batchOf(
    "r",
    { dedupKey: "kept" },
    { name: "holder" },
    { dedupKey: "replaced", onDuplicate: OnDuplicate.REPLACE },
    sized("large", 1900),
    { name: "not valid!" },
    { onDuplicate: 99 as OnDuplicate },
    {},
  );
  const first = await server.tasks.enqueueTasks(batch);
  expect(first.results).toMatchObject([
    { name: "holder", deduplicated: true, eta: timestamp(START) },
    { error: { reason: "TASK_ALREADY_EXISTS" } },
    { deduplicated: true },
    { error: { reason: "STORAGE_LIMIT_EXCEEDED" } },
    { error: { reason: "INVALID_TASK_NAME" } },
    { error: { reason: "INVALID_REQUEST" } },
    { deduplicated: false },
  ]);
  await jobs.purge();
  await server.restart();
  expect(await server.tasks.enqueueTasks(batch)).toEqual(first);
  expect(await jobs.names()).toEqual([]);
});

test("every difference makes another request, except the order of headers", async () => {
  const { server } = await startWithQueues();
  const task = { url: "/a", payload: bytes("ab"), headers: { one: "1", two: "2" } };
  const send = (change: Spec, queue = "idle", atomic = false) => {
    const requests = [{ queue, task: { ...task, ...change } }, { queue: "jobs" }];
    return server.tasks.enqueueTasks({ requestId: "r", requests, atomic });
  };
  const first = await send({});
  expect(await send({ headers: { two: "2", one: "1" } })).toEqual(first);
  const changes: Spec[] = [
    { payload: bytes("ba") },
    { name: "a" },
    { url: "/b" },
    { headers: { one: "2", two: "1" } },
    { params: [{ key: "a" }] },
    { countdown: seconds(0) },
    { eta: timestamp(START) },
    { retry: { taskRetryLimit: 0 } },
    { priority: 1 },
    { tag: "a" },
    { namespace: "a" },
    { dedupKey: "a" },
    { target: "a" },
  ];
  const others = [...changes.map((change) => send(change)), send({}, "other"), send({}, "idle", true)];
  expect(await Promise.all(others.map(verdict))).toEqual(others.map(() => "INVALID_REQUEST"));
});

test("a call that was refused as a whole is not remembered", async () => {
  const { server, jobs } = await startWithQueues({ storageLimit: 1000 });
  await jobs.add(sized("filler", 900));
  const single = { queue: "jobs", requestId: "single", task: sized("a", 200) };
  const atomic = { ...batchOf("atomic", {}, sized("b", 200)), atomic: true };
  expect(await verdict(server.tasks.enqueueTask(single))).toBe("STORAGE_LIMIT_EXCEEDED");
  expect(verdictsOf(await server.tasks.enqueueTasks(atomic))).toEqual(["SKIPPED", "STORAGE_LIMIT_EXCEEDED"]);
  const tooMany = batchOf("many", ...times(20_000, () => ({})));
  expect(await verdict(server.tasks.enqueueTasks(tooMany))).toBe("TOO_MANY_TASKS");

  await jobs.remove("filler");
  await server.tasks.enqueueTask(single);
  const stored = await server.tasks.enqueueTasks(atomic);
  expect(await server.tasks.enqueueTasks(atomic)).toEqual(stored);
  await server.tasks.enqueueTasks(batchOf("many", {}));
  expect(await jobs.names()).toHaveLength(4);
});

test("repeats that arrive together store their tasks once", async () => {
  const { server, jobs } = await startWithQueues();
  const [first, ...repeats] = await pipelined(server, ...times(5, () => batchOf("r", {}, { name: "a" })));
  expect(repeats).toEqual(times(4, () => first));
  expect(await jobs.names()).toHaveLength(2);
});

test("an id that is not text is refused", async () => {
  const { server, jobs } = await startWithQueues();
  const { status } = await call(server, "TaskService/EnqueueTask", { queue: "jobs", requestId: "\ud800" });
  expect([status, await jobs.names()]).toEqual([400, []]);
});

describe("with principals", () => {
  test("each has its own ids, and cannot follow another's", async () => {
    const server = await startGuardedServer();
    const [writer, admin] = [as("writer", server).tasks, server.tasks];
    const first = await writer.enqueueTasks(batchOf("r", {}));
    const follower = { ...batchOf("s", {}), afterRequestId: "r" };
    expect(await verdict(admin.enqueueTasks(follower))).toBe("SKIPPED");
    expect(await admin.enqueueTasks(batchOf("r", {}))).not.toEqual(first);
    expect(await as("writer", server).tasks.enqueueTasks(batchOf("r", {}))).toEqual(first);
    expect(await new QueueDriver(server, "jobs").names()).toHaveLength(2);
  });

  test("a repeat gets the first results, although the acls have changed", async () => {
    const server = await startGuardedServer();
    const batch = { requestId: "r", requests: [{ queue: "attic" }, { queue: "free" }] };
    const first = await as("writer", server).tasks.enqueueTasks(batch);
    expect(verdictsOf(first)).toEqual(["PERMISSION_DENIED", "OK"]);
    await server.reload(QUEUES.replace(/attic|free/g, (name) => (name === "free" ? "attic" : "free")));
    expect(await as("writer", server).tasks.enqueueTasks(batch)).toEqual(first);
    expect(await new QueueDriver(server, "attic").names()).toEqual([]);
  });
});

describe("after_request_id", () => {
  const named = (name: string, afterRequestId = "") => ({ ...batchOf(name, { name }), afterRequestId });

  test("the batches behind a refused one are refused, until it has been repeated", async () => {
    const { server, jobs } = await startWithQueues({ storageLimit: 1000 });
    await jobs.add(sized("filler", 600));
    const large = { ...batchOf("b", sized("b", 500)), afterRequestId: "a", atomic: true };
    const batches = [named("a"), large, named("c", "b"), named("d", "c")];
    const skipped = expect.stringMatching(/^SKIPPED/);
    expect((await pipelined(server, ...batches)).slice(2)).toEqual([skipped, skipped]);
    await jobs.remove("filler");
    await pipelined(server, ...batches);
    expect(await jobs.leaseNames()).toEqual(["a", "b", "c", "d"]);
  });

  test("a batch whose items all failed has been carried out", async () => {
    const { server, jobs } = await startWithQueues();
    const invalid = (id: string) => batchOf(id, { name: "not valid!" }, { name: "nor this!" });
    await pipelined(server, invalid("x"), invalid("y"), invalid("z"));
    await server.tasks.enqueueTasks(named("a", "z"));
    expect(await jobs.names()).toEqual(["a"]);
  });

  test("a repeat need not name the same batch, and is answered after that one is forgotten", async () => {
    const { server } = await startWithQueues();
    await server.tasks.enqueueTasks(named("a"));
    await server.advance(5 * MINUTE);
    const first = await server.tasks.enqueueTasks(named("b", "a"));
    await server.advance(6 * MINUTE);
    expect(await server.tasks.enqueueTasks(named("b", "a"))).toEqual(first);
    expect(await server.tasks.enqueueTasks(named("b"))).toEqual(first);
    expect((await failureOf(server.tasks.enqueueTasks(named("c", "a")))).reason).toBe("SKIPPED");
  });
});
