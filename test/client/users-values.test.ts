import { runInNewContext } from "node:vm";
import Database from "better-sqlite3";
import { expect, onTestFinished, test, vi } from "vitest";
import * as own from "../../src/client/index.js";
import { startTestServer } from "../../src/testing/index.js";

async function start() {
  const server = await startTestServer({ queues: "queue: [{name: jobs, mode: pull}]" });
  onTestFinished(server.stop);
  return server.client.queue("jobs");
}

/** Has a worker throw `thrown`, and returns the task as that leaves it. */
async function afterThrowing(thrown: unknown) {
  const queue = await start();
  const { name } = await queue.enqueue();
  const handler = vi.fn(() => Promise.reject(thrown));
  const worker = queue.work(handler, { onError() {} });
  await expect.poll(() => handler).toHaveBeenCalled();
  await worker.stop();
  return queue.getTask(name);
}

vi.resetModules();
const other: typeof own = await import("../../src/client/index.js");

test("a second copy's errors mean what this copy's do", async () => {
  expect(other.PermanentTaskFailure).not.toBe(own.PermanentTaskFailure);
  class BadAddress extends other.PermanentTaskFailure {
    override readonly name = "BadAddress";
  }
  expect(await afterThrowing(new other.PermanentTaskFailure("no"))).toMatchObject({ state: "failed" });
  expect(await afterThrowing(new BadAddress("no"))).toMatchObject({ state: "failed" });
  expect(await afterThrowing(new other.RetryLater({ seconds: 60 }))).toMatchObject({ state: "scheduled", attempts: 0 });
  expect(new other.LeaseholdError("X", { reason: "X", code: 2 })).toBeInstanceOf(own.LeaseholdError);
  expect(new other.PermanentTaskFailure()).not.toBeInstanceOf(BadAddress);
});

test("a worker leaves alone a task that its handler has failed through a second copy", async () => {
  const server = await startTestServer({ queues: "queue: [{name: jobs, mode: pull}]" });
  onTestFinished(server.stop);
  const second = new other.Leasehold({ address: server.address });
  onTestFinished(() => second.close());
  const queue = server.client.queue("jobs");
  const { name } = await queue.enqueue();
  const handler = vi.fn((task: own.LeasedTask) => second.queue("jobs").failTask(task, { retryAfterSeconds: 60 }));
  const onError = vi.fn();
  const worker = queue.work(handler, { onError });
  await expect.poll(() => handler).toHaveBeenCalled();
  await worker.stop();
  expect(await queue.getTask(name)).toMatchObject({ state: "scheduled", attempts: 1 });
  expect(onError).not.toHaveBeenCalled();
});

test("an application's unrelated errors are ordinary failures", async () => {
  class RetryLater extends Error {
    readonly seconds = 60;
  }
  class PermanentTaskFailure extends Error {
    override readonly name = "PermanentTaskFailure";
  }
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  for (const thrown of [new RetryLater(), new PermanentTaskFailure(), { name: "PermanentTaskFailure" }, proxy]) {
    expect(await afterThrowing(thrown)).toMatchObject({ state: "scheduled", attempts: 1 });
  }
});

test("values from another realm are accepted", async () => {
  const queue = await start();
  const spec = runInNewContext("({ eta: new Date(5000), payload: new Uint8Array([104, 105]), retry: {} })");
  expect((await queue.getTask((await queue.enqueue(spec)).name)).text()).toBe("hi");
  const { lastAttempt } = await afterThrowing(runInNewContext('new TypeError("far", { cause: new Error("away") })'));
  expect(lastAttempt?.outcome).toMatch(/^far\n.*Caused by: Error: away/s);
});

test("an AggregateError is recorded with its inner errors, also as a cause or inside another", async () => {
  const toResult = async (thrown: unknown) => (await afterThrowing(thrown)).lastAttempt?.outcome;
  const both = new AggregateError([new Error("first", { cause: new Error("root") }), "second"]);
  expect(await toResult(both)).toMatch(/^AggregateError: first; second\n.*Error: first\n +at .*Caused by: root/s);
  expect(await toResult(new Error("fetch failed", { cause: both }))).toMatch(/Caused by: .*first.*second/s);
  expect(await toResult(new AggregateError([both], "outer"))).toMatch(/^outer: AggregateError: first; second\n/);

  const many = new AggregateError(Array.from({ length: 1000 }, (_, index) => new Error(`e${index}`)));
  many.errors[0] = many;
  expect(await toResult(many)).toMatch(/e9; and 990 more\n/);
});

class Account {
  #balance = 1;
  balance() {
    return this.#balance;
  }
}

test("a value that JSON would empty is refused at any depth, also by the outbox", async () => {
  const queue = await start();
  const database = new Database(":memory:");
  onTestFinished(() => void database.close());
  const outbox = own.openSqliteOutbox(database);
  const emptied = [
    ...[new Map([[1, 2]]), new Set(), new WeakMap(), runInNewContext("new Map()"), /x/, Promise.resolve()],
    ...[Object.assign(new Error("x"), { code: 1 }), new ArrayBuffer(1), new Uint8Array(1), [1].values()],
    ...[new Headers(), new URLSearchParams("a=b"), new Blob([]), new Account(), new Date(Number.NaN), Number.NaN],
  ];
  for (const value of emptied) {
    await expect(queue.enqueue({ json: value })).rejects.toThrow(/^INVALID_REQUEST: spec.json is .*JSON cannot hold/);
    const json = { list: [0, { toJSON: () => ({ value }) }] };
    await expect(queue.enqueue({ json })).rejects.toThrow('spec.json["list"][1]["value"] is ');
    expect(database.transaction(() => outbox.add("jobs", { json }))).toThrow("JSON cannot hold");
  }
  expect((await queue.listTasks()).tasks).toEqual([]);
});

test("what JSON keeps is sent", async () => {
  const queue = await start();
  class Point {
    x = 1;
  }
  const map = Object.assign(new Map(), { toJSON: () => [1] });
  const json = [new Date(0), new URL("http://a/"), new Point(), new (class {})(), {}, map, { gone: undefined }, null];
  const task = await queue.getTask((await queue.enqueue({ json })).name);
  expect(task.json()).toEqual(["1970-01-01T00:00:00.000Z", "http://a/", { x: 1 }, {}, {}, [1], {}, null]);
});
