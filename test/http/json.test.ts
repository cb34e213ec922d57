import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { expect, test } from "vitest";
import { CronService } from "../../gen/leasehold/v1/cron_service_pb.js";
import * as pb from "../../gen/leasehold/v1/queue_service_pb.js";
import { ScheduleService } from "../../gen/leasehold/v1/schedule_service_pb.js";
import { TaskService } from "../../gen/leasehold/v1/task_service_pb.js";
import { WorkflowService } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { LIMITS, MIB } from "../../src/core/limits.js";
import { startWithQueues } from "../support/queue.js";
import { call, get, openCall } from "./http.js";

const LEASE = { queue: "jobs", maxTasks: 1, leaseDuration: "60s" };
const POLL = { ...LEASE, wait: "60s" };

test("a task is enqueued, leased and deleted in JSON", async () => {
  const { server, jobs } = await startWithQueues();
  await call(server, "TaskService/EnqueueTask", { queue: "jobs", task: { name: "a", payload: btoa("hello") } });
  const { json } = await call(server, "TaskService/LeaseTasks", { queue: "jobs", max_tasks: 1, lease_duration: "1s" });
  expect(json.tasks).toMatchObject([{ name: "a", payload: btoa("hello") }]);
  const deletion = { queue: "jobs", name: "a", leaseToken: json.tasks[0].leaseToken };
  expect(await call(server, "TaskService/DeleteTask", deletion)).toMatchObject({ status: 200, body: "{}" });
  await server.advance(2000);
  expect(await jobs.leaseNames()).toEqual([]);
});

test("every unary method has a route, for POST alone", async () => {
  const { server } = await startWithQueues();
  for (const { name, parent, methodKind } of [
    TaskService,
    WorkflowService,
    ScheduleService,
    pb.QueueService,
    CronService,
  ].flatMap((s) => s.methods)) {
    const { status } = await get(server, `/${parent.typeName}/${name}`);
    expect(status, name).toBe(methodKind === "unary" ? 405 : 404);
  }
});

test("binary messages are served too", async () => {
  const { server } = await startWithQueues();
  const response = await fetch(`${server.httpUrl}/leasehold.v1.QueueService/GetQueue`, {
    method: "POST",
    headers: { "content-type": "application/proto" },
    body: Buffer.from(toBinary(pb.GetQueueRequestSchema, create(pb.GetQueueRequestSchema, { name: "jobs" }))),
  });
  const { queue } = fromBinary(pb.GetQueueResponseSchema, new Uint8Array(await response.arrayBuffer()));
  expect(queue).toMatchObject({ name: "jobs", mode: pb.QueueMode.PULL });
});

test("an error has Connect's code and status, and its reason as an ErrorInfo", async () => {
  const { server } = await startWithQueues();
  const { status, json } = await call(server, "QueueService/GetQueue", { name: "nowhere" });
  expect([status, json.code]).toEqual([404, "not_found"]);
  expect(json.details).toMatchObject([{ type: "google.rpc.ErrorInfo", debug: { reason: "UNKNOWN_QUEUE" } }]);
  expect(atob(json.details[0].value)).toBe("\x0a\x0dUNKNOWN_QUEUE\x12\x09leasehold");
});

test("bad requests are refused with their cause, and change nothing", async () => {
  const { server, usedBytes } = await startWithQueues();
  const good = '{"requests": [{"queue": "jobs", "task": {}}]}';
  const cases = [
    ['{"requests": [', {}, 400, "not a valid EnqueueTasksRequest"],
    ["", {}, 400, "not a valid EnqueueTasksRequest"],
    ['{"requets": []}', {}, 400, "requets"],
    [`{"${"k".repeat(MIB)}": 1}`, {}, 400, "kkk..."],
    [Buffer.from('{"requests": [{"queue": "\xff"}]}', "latin1"), {}, 400, "utf-8"],
    [`{"requests": [${"{},".repeat(LIMITS.batchItems)}{}]}`, {}, 400, "TOO_MANY_TASKS"],
    [`{"requests": [${"{},".repeat(MIB)}{}]}`, {}, 400, "250000 fields"],
    ["[".repeat(MIB), {}, 400, "250000 fields"],
    [good, { "content-type": "text/plain" }, 415, "Content-Type"],
    [good, { "content-encoding": "gzip" }, 501, "Content-Encoding"],
    [good, { "connect-timeout-ms": "soon" }, 400, "Connect-Timeout-Ms"],
  ] as const;
  for (const [body, headers, status, cause] of cases) {
    const response = await call(server, "TaskService/EnqueueTasks", body, { connection: "keep-alive", ...headers });
    expect([response.status, response.json.message]).toEqual([status, expect.stringContaining(cause)]);
  }
  expect(await usedBytes()).toBe(0);
});

test("commas and quotes inside a string are not counted as fields", async () => {
  const { server } = await startWithQueues();
  const { json } = await call(server, "QueueService/GetQueue", { name: `"${",".repeat(LIMITS.requestFields)}` });
  expect(json.message).toMatch(/^INVALID_QUEUE_NAME/);
});

test("an oversized body is refused before it ends, whether or not its length is declared", async () => {
  const { server } = await startWithQueues();
  const declared = openCall(server, "TaskService/EnqueueTask", { "content-length": LIMITS.requestBytes + 1 });
  declared.outgoing.flushHeaders();
  const chunked = openCall(server, "TaskService/EnqueueTask");
  chunked.outgoing.write(Buffer.alloc(LIMITS.requestBytes + 1));
  for (const { outgoing, response } of [declared, chunked]) {
    expect(await response).toMatchObject({ status: 413, json: { message: expect.stringContaining("32 MiB") } });
    outgoing.destroy();
  }
});

test("a long poll ends when its caller hangs up or its deadline passes, and takes no task", async () => {
  const { server, jobs } = await startWithQueues();
  const { outgoing, response } = openCall(server, "TaskService/LeaseTasks");
  outgoing.end(JSON.stringify(POLL));
  await expect.poll(() => server.load().waitingLeases).toBe(1);
  outgoing.destroy();
  await expect(response).rejects.toThrow();
  await expect.poll(() => server.load().waitingLeases).toBe(0);

  const late = await call(server, "TaskService/LeaseTasks", POLL, { "connect-timeout-ms": "20" });
  expect(late).toMatchObject({ status: 504, json: { code: "deadline_exceeded" } });
  await jobs.add("a");
  expect(await jobs.leaseNames()).toEqual(["a"]);
});

test("a stop responds to the long polls before it closes their connections", async () => {
  const { server } = await startWithQueues();
  const response = call(server, "TaskService/LeaseTasks", POLL, { "connect-timeout-ms": "9999999999" });
  await expect.poll(() => server.load().waitingLeases).toBe(1);
  await server.stop();
  expect(await response).toMatchObject({ status: 200, body: "{}" });
});

test("another site's page cannot call, under its own name or the server's", async () => {
  const { server } = await startWithQueues({ allowHosts: ["tasks.example"] });
  const { port } = new URL(server.httpUrl);
  const cases = [
    [{ origin: server.httpUrl }, 200],
    [{ host: `localhost:${port}`, origin: `http://localhost:${port}` }, 200],
    [{ host: `[::1]:${port}` }, 200],
    [{ host: "Tasks.Example" }, 200],
    [{ host: "tasks.example." }, 200],
    [{ host: "localhost:80", origin: "http://localhost" }, 200],
    [{ host: "localhost:80", origin: "https://localhost" }, 403],
    [{ "content-encoding": "Identity" }, 200],
    [{ origin: "https://tasks.example" }, 200],
    [{ origin: "https://other.example" }, 403],
    [{ origin: "http://127.0.0.1:1" }, 403],
    [{ origin: "null" }, 403],
    [{ host: `other.example:${port}`, origin: `http://other.example:${port}` }, 403],
    [{ host: "localhost.other.example" }, 403],
  ] as const;
  for (const [headers, status] of cases) {
    const responses = [
      await call(server, "QueueService/ListQueues", {}, headers),
      await get(server, "/metrics", headers),
    ];
    expect(responses, JSON.stringify(headers)).toMatchObject([{ status }, { status }]);
  }
  for (const path of ["/healthz", "/readyz", "/.well-known/jwks.json"]) {
    expect((await get(server, path, { host: "other.example" })).status).toBe(200);
  }
});
