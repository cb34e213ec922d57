import { once } from "node:events";
import { createServer } from "node:http";
import { runInNewContext } from "node:vm";
import express from "express";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { Deferred, PermanentTaskFailure } from "../../src/client/index.js";
import { startTestServer } from "../../src/testing/index.js";
import { clientOf, deadAddress, errorOf } from "../support/client.js";

const TASK_HEADERS = {
  "x-appengine-queuename": "default",
  "x-appengine-taskname": "one",
  "x-appengine-taskretrycount": "0",
  "x-appengine-taskexecutioncount": "0",
  "x-appengine-tasketa": "1.000000",
  "x-deferred-secret": "s3cret",
};
const call = (name, args = []) => JSON.stringify({ deferred: 1, function: name, args });
const post = (body, headers = {}) => ({ method: "POST", body, headers: { ...TASK_HEADERS, ...headers } });

/** A queue server that sends its tasks to `functions`. */
async function start(functions, { mount = (deferred) => deferred.handler, ...options } = {}) {
  const app = createServer().listen(0, "127.0.0.1");
  await once(app, "listening");
  const url = `http://127.0.0.1:${app.address().port}`;
  const server = await startTestServer({ services: { default: url }, queues: "queue: [{ name: mail, rate: 5/s }]" });
  onTestFinished(async () => {
    await server.stop();
    app.close().closeAllConnections();
  });
  const errors = [];
  const deferred = new Deferred(server.client, functions, { onError: (error) => errors.push(error), ...options });
  app.on("request", mount(deferred));
  return { server, deferred, url, errors, reasons: () => errors.map((error) => error.reason) };
}

const behind = (parser) => (deferred) => express().use(parser).post(deferred.path, deferred.handler);
const MOUNTS = {
  "node:http": (deferred) => deferred.handler,
  "Express with a parser that passes": behind(express.json()),
  "Express after json": behind(express.json({ type: "*/*" })),
  "Express after text": behind(express.text({ type: "*/*" })),
  "Express after raw": behind(express.raw()),
  Fetch: (deferred) => async (request, response) => {
    const init = { method: request.method, headers: request.headers, body: request, duplex: "half" };
    const result = await deferred.handler(new Request(`http://127.0.0.1${request.url}`, init), { env: true });
    response.writeHead(result.status, [...result.headers]).end(Buffer.from(await result.arrayBuffer()));
  },
};

test.each(Object.keys(MOUNTS))("runs a call under %s", async (host) => {
  const record = vi.fn();
  const { server, deferred } = await start({ record }, { mount: MOUNTS[host] });
  const args = [
    Buffer.from("é"),
    new Uint8Array([0, 255]),
    new Date(5),
    { big: -(2n ** 80n) },
    ["bigint", "1"],
    JSON.parse('{"b":"\\ud800","2":1e21,"__proto__":1}'),
    undefined,
  ];
  await deferred.defer("record", args);
  expect(await server.runDueTasks()).toMatchObject([{ url: "/_ah/queue/__deferred__", succeeded: true }]);
  expect(record.mock.calls).toStrictEqual([args]);
});

test("any plain data survives, and the stored form stays as it is", async () => {
  const record = vi.fn();
  const deferred = new Deferred(clientOf(await deadAddress()), { record }, { secret: "s3cret" });
  const kinds = { withBigInt: true, withMap: true, withSet: true, withUnicodeString: true };
  const property = fc.asyncProperty(fc.anything(kinds), async (value) => {
    await deferred.handler(new Request("http://127.0.0.1", post(deferred.taskSpec("record", [value]).payload)));
    expect(record.mock.lastCall).toEqual([value]);
  });
  await fc.assert(property, {
    seed: 1,
    examples: [[JSON.parse('{"__proto__":{"a":1}}')], [[-0, Number.NaN, "\ud800"]]],
  });

  const args = [1n, new Date(0), Buffer.of(1), Uint8Array.of(1), undefined, -0, new Set([1]), new Map([[1, { a: 2 }]])];
  expect(deferred.taskSpec("record", args).payload).toBe(
    '{"deferred":1,"function":"record","args":[["bigint","1"],["date","1970-01-01T00:00:00.000Z"],["buffer","AQ=="],' +
      '["bytes","AQ=="],["undefined"],["number","-0"],["set",[1]],["map",[["array",[1,{"a":2}]]]]]}',
  );
});

test("a throw is retried, and a PermanentTaskFailure leaves a failed task that says why", async () => {
  const thrown = [new Error("later"), new PermanentTaskFailure("never")];
  const { server, deferred, errors, reasons } = await start({
    fail: () => Promise.reject(thrown[deferred.currentTask().retryCount]),
  });
  await deferred.defer("fail", []);
  expect(await server.runDueTasks()).toMatchObject([{ succeeded: false }]);
  await server.advance(1);
  await server.runDueTasks();
  const outcome = 'HTTP 422: PERMANENT_FAILURE: "fail" threw PermanentTaskFailure: never';
  expect(await server.tasks()).toMatchObject([{ state: "failed", lastAttempt: { outcome } }]);
  expect(reasons()).toEqual(["FUNCTION_FAILED", "PERMANENT_FAILURE"]);
  expect(errors.map((error) => error.cause)).toEqual(thrown);
});

test.each(["node:http", "Express after text", "Fetch"])("under %s, an unreadable call fails", async (host) => {
  const { server, deferred } = await start({}, { mount: MOUNTS[host] });
  await server.client.queue().enqueue({ url: deferred.path, payload: "{" });
  await server.runDueTasks();
  const outcome = "HTTP 422: UNREADABLE_PAYLOAD: the payload is not a deferred call";
  expect(await server.tasks()).toMatchObject([{ state: "failed", lastAttempt: { outcome } }]);
});

const UNSHOWABLE = Object.defineProperty(new Error(), "message", { get: () => expect.unreachable() });

test.each([
  ["an error", new TypeError("no such customer"), "TypeError: no such customer"],
  ["an error of another realm", runInNewContext('new RangeError("too far")'), "RangeError: too far"],
  ["lines and control characters", new Error("a\n\u001b[2J\0\ud800"), "Error: a \\u001b[2J\\u0000\ufffd"],
  ["a huge message", new Error("é".repeat(5_000_000)), `Error: ${"é".repeat(81)}`],
  ["a plain object", { code: 7 }, "{ code: 7 }"],
  ["undefined", undefined, "undefined"],
  ["an error whose message throws", UNSHOWABLE, "a value that cannot be shown"],
])("the task shows what its function threw: %s", async (_kind, thrown, shown) => {
  const { server, deferred } = await start({ bill: () => Promise.reject(thrown) });
  await deferred.defer("bill", []);
  await server.runDueTasks();
  const [task] = await server.tasks();
  expect(task.lastAttempt.outcome).toBe(`HTTP 500: FUNCTION_FAILED: "bill" threw ${shown}`);
});

test.each(["node:http", "Fetch"])("under %s, only a genuine request learns more than the reason", async (host) => {
  const functions = {
    bill: () => Promise.reject(new Error("private")),
    drop: () => Promise.reject(new PermanentTaskFailure("private")),
  };
  const open = await start(functions, { mount: MOUNTS[host] });
  const guarded = await start(functions, { mount: MOUNTS[host], secret: "s3cret" });
  for (const [{ url }, name, secret, status, text] of [
    [open, "bill", "s3cret", 403, "NOT_CONFIRMED"],
    [guarded, "bill", "wrong", 403, "WRONG_SECRET"],
    [guarded, "bill", "s3cret", 500, 'FUNCTION_FAILED: "bill" threw Error: private'],
    [guarded, "gone", "s3cret", 501, 'UNKNOWN_FUNCTION: no function is registered as "gone"'],
    [guarded, "drop", "s3cret", 422, 'PERMANENT_FAILURE: "drop" threw PermanentTaskFailure: private'],
  ]) {
    const response = await fetch(url, post(call(name), { "x-deferred-secret": secret }));
    expect([response.status, await response.text()]).toEqual([status, text]);
  }
});

test("what a function defers has its namespace, unless it gives one", async () => {
  const { server, deferred } = await start({
    async parent(id) {
      await deferred.defer("child", [], { name: `${id}-own`, namespace: "own", queue: "mail", countdownSeconds: 5 });
      await deferred.defer("child", [], { name: id, queue: "mail", countdownSeconds: 5 });
    },
    child() {},
  });
  await deferred.defer("parent", ["a"], { namespace: "acme" });
  await deferred.defer("parent", ["b"]);
  await server.runDueTasks();
  const namespaces = Object.fromEntries((await server.tasks("mail")).map((task) => [task.name, task.namespace]));
  expect(namespaces).toEqual({ a: "acme", "a-own": "own", b: "", "b-own": "own" });
  expect(deferred.currentTask()).toBeUndefined();
});

test("responds to and reports what it cannot run, and goes on", async () => {
  const record = vi.fn();
  const { url, reasons } = await start({ record }, { secret: "s3cret" });
  const cases = [
    ...["gone", "constructor", "__proto__", "toString"].map((name) => [post(call(name)), 501, "UNKNOWN_FUNCTION"]),
    [post('{"deferred":2}'), 501, "UNKNOWN_FORMAT"],
    ...["", "{", "null", Buffer.of(255), call("record", [["regexp", "a"]]), call("record", [["bigint", "x"]])].map(
      (body) => [post(body), 422, "UNREADABLE_PAYLOAD"],
    ),
    [post(Buffer.alloc(2 * 1024 * 1024)), 413, "TASK_TOO_LARGE"],
    [{ method: "POST", body: call("record"), headers: { "x-deferred-secret": "s3cret" } }, 403, "NOT_A_TASK"],
    [{ headers: TASK_HEADERS }, 403, "NOT_A_TASK"],
  ];
  for (const [init, status, reason] of cases) {
    const response = await fetch(url, init);
    expect([response.status, (await response.text()).split(":")[0]]).toEqual([status, reason]);
  }
  expect(reasons()).toEqual(cases.map(([, , reason]) => reason));
  expect(record).not.toHaveBeenCalled();
  expect((await fetch(url, post(call("record")))).status).toBe(200);
  expect(record).toHaveBeenCalledOnce();
});

test("keeps a task whose body a parser has spoilt", async () => {
  const { server, deferred, reasons } = await start(
    { run() {} },
    { mount: behind(express.urlencoded({ type: "*/*" })) },
  );
  await deferred.defer("run", []);
  expect(await server.runDueTasks()).toMatchObject([{ succeeded: false }]);
  expect(reasons()).toEqual(["BODY_LOST"]);
});

test("fails a task whose JSON is not a call, also behind a JSON parser", async () => {
  const { server, deferred, reasons } = await start({}, { mount: behind(express.json()) });
  const queue = server.client.queue();
  const { name } = await queue.enqueue({ url: deferred.path, json: { é: 1 } });
  await server.runDueTasks();
  expect([reasons(), (await queue.getTask(name)).state]).toEqual([["UNREADABLE_PAYLOAD"], "failed"]);
});

test("demands one of its secrets", async () => {
  const record = vi.fn();
  const { url } = await start({ record }, { secret: ["new", "old"] });
  const statuses = [(await fetch(url, post(call("record")))).status];
  for (const secret of ["", "ne", "newer", "new", "old"]) {
    statuses.push((await fetch(url, post(call("record"), { "x-deferred-secret": secret }))).status);
  }
  expect(statuses).toEqual([403, 403, 403, 403, 200, 200]);
  expect(record).toHaveBeenCalledTimes(2);
});

test("logs names as plain text by default, and outlives an onError that throws", async () => {
  const log = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => log.mockRestore());
  const client = clientOf(await deadAddress());
  const request = () => new Request("http://127.0.0.1", post(call("a\n\u009b")));
  await new Deferred(client, {}, { secret: "s3cret" }).handler(request());
  expect(log.mock.lastCall[0]).toContain(String.raw`"a\n\u009b" (task "one" of queue "default")`);
  const onError = () => Promise.reject(new Error("broken"));
  expect((await new Deferred(client, {}, { secret: "s3cret", onError }).handler(request())).status).toBe(501);
  await expect.poll(() => log.mock.lastCall[0]).toContain("onError failed");
});

test("names a wrong argument at once", async () => {
  const client = clientOf(await deadAddress());
  const deferred = new Deferred(client, { run() {} });
  const circular = [];
  circular.push(circular);
  for (const [args, message] of [
    [["constructor", []], 'name "constructor" is not'],
    [["run", "text"], "args must be an array"],
    [["run", [1, { at: () => {} }]], 'args[1]["at"] must be plain data'],
    [["run", [new URL("http://127.0.0.1")]], "args[0] must be plain data"],
    [["run", [circular]], "args[0][0] is circular"],
    [["run", [new Uint8Array(1024 * 1024)]], "TASK_TOO_LARGE"],
    [["run", [], { payload: "x" }], 'unknown key "payload"'],
  ]) {
    expect((await errorOf(deferred.defer(...args))).message).toContain(message);
  }
  for (const secret of [undefined, "", []])
    expect(() => new Deferred(client, {}, { secret })).toThrow("options.secret");
  expect(() => new Deferred(client, { run: 1 })).toThrow('functions["run"]');
});

test.for(Object.keys(MOUNTS))("a kept call's result is what its function returns, behind %s", async (mount) => {
  const values = [{ sum: 3 }, undefined, Uint8Array.of(255), { "é\n": 1n }, "x".repeat(2 ** 21)];
  const { server, deferred, errors } = await start({ give: async (index) => values[index] }, { mount: MOUNTS[mount] });
  for (const index of values.keys()) await deferred.defer("give", [index], { name: `t${index}`, keepSeconds: 60 });
  expect((await server.runDueTasks()).map(({ succeeded }) => succeeded)).toEqual(values.map(() => true));
  const wait = (index) => server.client.queue().wait(`t${index}`);
  expect([(await wait(0)).json(), (await wait(1)).json(), [...(await wait(2)).result]]).toEqual([
    { sum: 3 },
    undefined,
    [255],
  ]);
  expect((await errorOf(wait(3))).message).toMatch(/^RESULT_LOST: .*BigInt/);
  expect((await errorOf(wait(4))).message).toMatch(/^RESULT_LOST: .*the limit is 1048576/);
  expect(errors).toEqual([]);
});

test("what a function returns is not encoded unless its call is kept", async () => {
  const toJSON = vi.fn();
  const { server, deferred } = await start({ give: () => ({ toJSON }) });
  await deferred.defer("give", [], { headers: { "X-Leasehold-Kept": "true" } });
  expect(await server.runDueTasks()).toMatchObject([{ succeeded: true }]);
  expect(toJSON).not.toHaveBeenCalled();
});

test("runDueTasks runs a workflow of deferred functions and pull tasks to its end", async () => {
  const reports = [];
  const { server, deferred, errors } = await start({
    async split() {
      const doubles = [1, 2].map((json) => ({ key: `double-${json}`, queue: "pull", json, after: ["split"] }));
      const sum = { key: "sum", after: doubles.map(({ key }) => key), ...deferred.taskSpec("sum", []) };
      await deferred.currentWorkflow().add([...doubles, sum, { key: "last", queue: "pull", json: 0, after: ["sum"] }]);
    },
    sum: async () => [...(await deferred.results()).values()].reduce((sum, result) => sum + result.json(), 0),
    async report() {
      const { state } = await deferred.currentWorkflow().get();
      reports.push([state, deferred.currentTask().workflowKey, (await deferred.results()).get("sum").json()]);
    },
  });
  await server.client.queue("pull").put({ mode: "pull" });
  server.client.queue<number>("pull").work((task) => 2 * task.json());
  const tasks = [{ key: "split", ...deferred.taskSpec("split", []) }];
  await server.client.createWorkflow({ tasks, onFinish: { queue: "mail", ...deferred.taskSpec("report", []) } });

  expect(await server.runDueTasks({ workers: true })).toMatchObject(Array(3).fill({ succeeded: true }));
  expect([reports, errors]).toEqual([[["completed", "", 6]], []]);
  expect(deferred.currentWorkflow()).toBeUndefined();
  expect((await errorOf(deferred.results())).reason).toBe("INVALID_REQUEST");
});

test("the server confirms a request only with its own workflow and key, of which an empty one may be dropped", async () => {
  const verdicts = [];
  const mount = () => async (request, response) => {
    for (const [name, value] of [["workflow-key"], ["workflow-key", "b"], ["workflow", "other"], ["workflow"]]) {
      const headers = { ...request.headers, [`x-leasehold-${name}`]: value };
      verdicts.push(await server.client.confirmPushRequest({ headers }, "").then(Boolean, () => false));
    }
    response.end();
  };
  const { server } = await start({}, { mount });
  await server.client.createWorkflow({ tasks: [{ key: "a" }], onFinish: {} });
  await server.runDueTasks();
  expect(verdicts).toEqual([false, false, false, false, true, false, false, false]);
});
