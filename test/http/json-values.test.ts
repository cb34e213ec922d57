import fc from "fast-check";
import { expect, test } from "vitest";
import { isBase64 } from "../../src/api/json/forms.js";
import { KIB } from "../../src/core/limits.js";
import { startWithQueues } from "../support/queue.js";
import { call, openCall } from "./http.js";

const BASE64 = 'a string in base64, such as "aGVsbG8=" for the text hello';
const DURATION = 'a string of seconds that ends in "s", such as "60s" or "1.5s"';
const TIME = 'a string with an RFC 3339 time and its zone, such as "2030-01-31T12:00:00Z"';
const INT32 = "a whole number from -2147483648 to 2147483647";

const wrapped = (text: string, width: number, end: string) =>
  text.replace(new RegExp(`.{1,${width}}`, "g"), `$&${end}`);

test("a wrong value in a task is refused with its path and the right form, and is not repeated", async () => {
  const { server, usedBytes } = await startWithQueues();
  const notBase64 = [
    "hello world",
    "hello",
    "hi",
    "hello\nworld",
    "aGVs bG8=",
    "name=test",
    "YQ=Yg==",
    "YQ=",
    "====",
    "a-b/",
    '{"a":1}',
  ];
  const cases: [task: object, message: string][] = [
    ...notBase64.map((payload): [object, string] => [{ payload }, `payload must be ${BASE64}`]),
    [{ payload: {} }, `payload is an object, but must be ${BASE64}`],
    [{ payload: [104, 105] }, `payload is a list, but must be ${BASE64}`],
    [{ countdown: 60 }, `countdown is a number, but must be ${DURATION}`],
    [{ countdown: { seconds: 60 } }, `countdown is an object, but must be ${DURATION}`],
    ...["60", "5m", "1s500ms", "1s 500ms", "0.0000000001s", `${"9".repeat(20)}s`].map((countdown): [object, string] => [
      { countdown },
      `countdown must be ${DURATION}`,
    ]),
    [{ dispatch_deadline: true }, `dispatch_deadline is a boolean, but must be ${DURATION}`],
    [{ eta: 1893456000 }, `eta is a number, but must be ${TIME}`],
    ...["2030-01-02", "2030-01-02T00:00:00", "2030-02-30T00:00:00Z"].map((eta): [object, string] => [
      { eta },
      `eta must be ${TIME}`,
    ]),
    [{ name: 7 }, "name is a number, but must be a string of Unicode text"],
    [{ tag: "\ud800" }, "tag must be a string of Unicode text"],
    [{ headers: ["a"] }, 'headers is a list, but must be an object, such as {"name": "value"}'],
    [{ headers: { "X-\x1b": 1 } }, 'headers["X-\\u001b"] is a number, but must be a string of Unicode text'],
    [{ params: { a: "b" } }, "params is an object, but must be a list"],
    [{ params: [{}, null] }, "params[1] is null, but must be an object"],
    [{ params: [{ name: "a" }] }, 'params[0] has no field "name"; its fields are key, value'],
    [{ retry: "secret" }, "retry is a string, but must be an object"],
    [{ retry: { taskRetryLimit: 1.5 } }, `retry.taskRetryLimit must be ${INT32}`],
    [{ retry: { taskRetryLimit: 2 ** 31 } }, `retry.taskRetryLimit must be ${INT32}`],
    [{ retry: { taskRetryLimit: "" } }, `retry.taskRetryLimit must be ${INT32}`],
    [{ retry: { minBackoffSeconds: "1s" } }, "retry.minBackoffSeconds must be a number, such as 1.5"],
  ];
  for (const [task, message] of cases) {
    const { status, json } = await call(server, "TaskService/EnqueueTasks", {
      requests: [{}, { queue: "jobs", task }],
    });
    const prefix = "INVALID_REQUEST: the request is not a valid EnqueueTasksRequest: requests[1].task.";
    expect([status, json.message], JSON.stringify(task)).toEqual([400, prefix + message]);
  }
  expect(await usedBytes()).toBe(0);
});

test("so is a wrong value in any other request", async () => {
  const { server } = await startWithQueues();
  const cases = [
    [
      "TaskService/ListTasks",
      { state: "failed" },
      /: state must be one of "TASK_STATE_UNSPECIFIED", .*"TASK_STATE_SKIPPED"$/,
    ],
    ["TaskService/ListTasks", { state: 99 }, /^INVALID_REQUEST: state/],
    ["TaskService/EnqueueTask", { task: { method: "GET" } }, /: task.method must be one of .*"HTTP_METHOD_GET"/],
    ["TaskService/EnqueueTasks", { atomic: "true" }, /: atomic is a string, but must be true or false$/],
    ["QueueService/ApplyConfig", { content: "queue" }, /: content must be a string in base64/],
    ["QueueService/ListQueues", [], /: the body is a list, but must be an object$/],
    ["TaskService/EnqueueTask", '{"task": {"payload": secret}}', /: the body is not valid JSON$/],
    ["TaskService/EnqueueTask", '{"queue": "jobs",}', /: the body is not valid JSON, at position 17$/],
    ["TaskService/EnqueueTask", '{"queue": "jobs", "queue": "idle"}', /duplicate object key "queue"/],
  ] as const;
  for (const [method, body, message] of cases) {
    expect(await call(server, method, body)).toMatchObject({
      status: 400,
      json: { message: expect.stringMatching(message) },
    });
  }
});

test("every spelling of base64 gives the same bytes", async () => {
  const { server, jobs } = await startWithQueues();
  const bytes = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
  const standard = bytes.toString("base64");
  const spellings = [
    standard,
    standard.replaceAll("=", ""),
    bytes.toString("base64url"),
    `${bytes.toString("base64url")}==`,
    wrapped(standard, 76, "\n"),
    wrapped(standard, 64, "\r\n"),
    wrapped(standard, 76, " ").trim(),
    ` ${standard}\t`,
    [bytes.subarray(0, 1), bytes.subarray(1, 3), bytes.subarray(3)].map((part) => part.toString("base64")).join(""),
  ];
  for (const payload of spellings) {
    expect((await call(server, "TaskService/EnqueueTask", { queue: "jobs", task: { payload } })).status).toBe(200);
  }
  expect((await jobs.lease()).map(({ payload }) => bytes.equals(payload))).toEqual(spellings.map(() => true));
});

test("whatever an encoder writes is base64", () => {
  const encodings = fc.constantFrom("base64", "base64url" as const);
  fc.assert(
    fc.property(fc.uint8Array(), encodings, fc.integer({ min: 1, max: 80 }), (bytes, encoding, width) =>
      isBase64(wrapped(Buffer.from(bytes).toString(encoding), width, "\n")),
    ),
  );
  expect([isBase64("A".repeat(30_000_000)), isBase64(`${"A".repeat(30_000_000)}!`)]).toEqual([true, false]);
});

test("the other forms that protobuf's JSON allows are accepted", async () => {
  const { server } = await startWithQueues();
  const tasks = [
    { payload: null, eta: "2030-01-02T00:30:00.123456789+01:00", method: 1 },
    { payload: "", countdown: "0.5s", retry: { task_retry_limit: "3", minBackoffSeconds: "1e-1", maxDoublings: 2.0 } },
  ];
  for (const task of tasks) {
    expect((await call(server, "TaskService/EnqueueTask", { queue: "idle", task })).json).toHaveProperty("name");
  }
});

test("a duration may spell out its seconds", async () => {
  const { server } = await startWithQueues();
  const etas = [];
  for (const countdown of ["60s", "60sec", "60secs", "60.0second", "60seconds", "60s\n"]) {
    etas.push((await call(server, "TaskService/EnqueueTask", { queue: "idle", task: { countdown } })).json.eta);
  }
  expect(etas).toEqual(etas.map(() => etas[0] ?? "a time"));
});

test("a body of undeclared length is put together from its chunks", async () => {
  const { server, jobs } = await startWithQueues();
  const payload = Buffer.alloc(200 * KIB, "abc");
  const body = JSON.stringify({ queue: "jobs", task: { payload: payload.toString("base64") } });
  const { outgoing, response } = openCall(server, "TaskService/EnqueueTask");
  for (let at = 0; at < body.length; at += 999) outgoing.write(body.slice(at, at + 999));
  outgoing.end();
  expect((await response).status).toBe(200);
  expect(payload.equals((await jobs.leaseOne()).payload)).toBe(true);
});
