import { create, toBinary } from "@bufbuild/protobuf";
import { expect, test } from "vitest";
import { HttpMethod } from "../../gen/leasehold/v1/task_pb.js";
import { EnqueueTasksRequestSchema } from "../../gen/leasehold/v1/task_service_pb.js";
import { KIB, MIB } from "../../src/core/limits.js";
import { DAY, HOUR, SECOND } from "../../src/core/time.js";
import { startWithQueues, times } from "../support/queue.js";
import { bytes, duration, failureOf, timestamp, verdict } from "../support/rpc.js";
import { START } from "../support/server.js";

type Setup = Awaited<ReturnType<typeof startWithQueues>>;
type Limit = [what: string, limit: number, reason: string, call: (size: number, setup: Setup) => Promise<unknown>];

const x = (length: number) => "x".repeat(length);
const tagOf = (size: number) => "é".repeat(250) + x(size - 500);

// The numbers are spelled out, so that a change to the server's own constants fails here.
const LIMITS: Limit[] = [
  ["a task name", 500, "INVALID_TASK_NAME", (n, { jobs }) => jobs.enqueue({ name: x(n) })],
  ["a queue name", 100, "INVALID_QUEUE_NAME", (n, { server }) => server.queues.putQueue({ queue: { name: x(n) } })],
  ["a namespace", 100, "INVALID_REQUEST", (n, { jobs }) => jobs.enqueue({ namespace: x(n) })],
  ["a tag's bytes", 500, "INVALID_TAG", (n, { jobs }) => jobs.enqueue({ tag: tagOf(n) })],
  ["a tag to lease by", 500, "INVALID_TAG", (n, { jobs }) => jobs.lease({ tag: tagOf(n) })],
  ["a tag to list by", 500, "INVALID_TAG", (n, { jobs }) => jobs.list({ tag: tagOf(n) })],
  ["a URL", 2083, "INVALID_URL", (n, { idle }) => idle.enqueue({ url: `/${x(n - 1)}` })],
  ["a URL once encoded", 2083, "INVALID_URL", (n, { idle }) => idle.enqueue({ url: `/é${x(n - 7)}` })],
  [
    "a URL with its params",
    2083,
    "INVALID_URL",
    (n, { idle }) => idle.enqueue({ method: HttpMethod.GET, url: "/", params: [{ key: "k", value: x(n - 4) }] }),
  ],
  ["headers", 16 * KIB, "TASK_TOO_LARGE", (n, { idle }) => idle.enqueue({ headers: { A: x(999), B: x(n - 1001) } })],
  ["a pull payload", MIB, "TASK_TOO_LARGE", (n, { jobs }) => jobs.enqueue({ payload: new Uint8Array(n) })],
  ["a push payload", MIB, "TASK_TOO_LARGE", (n, { idle }) => idle.enqueue({ payload: new Uint8Array(n) })],
  [
    "params once encoded",
    MIB,
    "TASK_TOO_LARGE",
    (n, { jobs }) => jobs.enqueue({ params: [{ key: "&", value: x(n - 4) }] }),
  ],
  ["an enqueue batch", 1000, "TOO_MANY_TASKS", (n, { jobs }) => jobs.add(...times(n, () => ({})))],
  [
    "a modify batch",
    1000,
    "TOO_MANY_TASKS",
    (n, { server }) => server.tasks.modifyLeases({ requests: times(n, () => ({})) }),
  ],
  [
    "a delete batch",
    1000,
    "TOO_MANY_TASKS",
    (n, { server }) => server.tasks.deleteTasks({ requests: times(n, () => ({ queue: "jobs", name: "due" })) }),
  ],
  ["names to retry", 1000, "TOO_MANY_TASKS", (n, { jobs }) => jobs.retry(...times(n, () => "due"))],
  ["max_tasks", 1000, "TOO_MANY_TASKS", (n, { jobs }) => jobs.lease({ maxTasks: n })],
  ["page_size", 1000, "INVALID_REQUEST", (n, { jobs }) => jobs.list({ pageSize: n })],
  ["a lease", 7 * DAY, "INVALID_REQUEST", (n, { jobs }) => jobs.lease({ leaseDuration: duration(n) })],
  ["wait", 60 * SECOND, "INVALID_REQUEST", (n, { jobs }) => jobs.lease({ wait: duration(n) })],
  ["an eta", 30 * DAY, "INVALID_ETA", (n, { jobs }) => jobs.enqueue({ eta: timestamp(START + n) })],
  ["a countdown", 30 * DAY, "INVALID_ETA", (n, { jobs }) => jobs.enqueue({ countdown: duration(n) })],
  [
    "a dispatch deadline",
    24 * HOUR,
    "INVALID_REQUEST",
    (n, { idle }) => idle.enqueue({ dispatchDeadline: duration(n) }),
  ],
  [
    "a queue file",
    MIB,
    "INVALID_CONFIG",
    (n, { server }) => server.queues.applyConfig({ content: bytes(`#${x(n - 1)}`) }),
  ],
];

test.each(LIMITS)("%s may reach %i, and one more is %s", async (_, limit, reason, call) => {
  const setup = await startWithQueues();
  await setup.jobs.add("due");
  const before = await setup.server.queues.listQueues();
  const error = await failureOf(call(limit + 1, setup));
  expect(error).toMatchObject({ code: 3, reason });
  expect(error.message).toMatch(new RegExp(`^${reason}: .*\\d`, "s"));
  expect(await setup.server.queues.listQueues()).toEqual(before);
  expect(await verdict(call(limit, setup))).toBe("OK");
});

test("a lease may be extended by 7 days, and no more", async () => {
  const { jobs } = await startWithQueues();
  await jobs.add("a");
  const held = await jobs.leaseOne();
  expect(await verdict(jobs.modify(held, 7 * DAY + 1))).toBe("INVALID_REQUEST");
  expect(await verdict(jobs.modify(held, 7 * DAY))).toBe("OK");
});

test("the operator can move the ETA horizon", async () => {
  const { jobs } = await startWithQueues({ policy: { etaHorizonMs: 90 * DAY } });
  expect(await verdict(jobs.enqueue({ countdown: duration(90 * DAY + 1) }))).toBe("INVALID_ETA");
  expect(await verdict(jobs.enqueue({ countdown: duration(90 * DAY) }))).toBe("OK");
});

test("a request may reach 32 MiB, and gRPC refuses one byte more", async () => {
  const { server, jobs } = await startWithQueues();
  const item = (size: number) => ({ queue: "jobs", task: { payload: new Uint8Array(size) } });
  const framing = 18;
  const requestOf = (size: number) =>
    create(EnqueueTasksRequestSchema, {
      requests: [...times(31, () => item(MIB - framing)), item(size - 31 * MIB - framing)],
    });
  expect(toBinary(EnqueueTasksRequestSchema, requestOf(32 * MIB)).length).toBe(32 * MIB);
  expect((await failureOf(server.tasks.enqueueTasks(requestOf(32 * MIB + 1)))).code).toBe(8);
  await server.tasks.enqueueTasks(requestOf(32 * MIB));
  expect((await jobs.counts()).tasks).toBe(32);
});
