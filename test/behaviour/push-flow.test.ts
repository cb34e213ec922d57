import { decodeJwt } from "jose";
import { describe, expect, test } from "vitest";
import { HttpMethod } from "../../gen/leasehold/v1/task_pb.js";
import { HOUR, MINUTE, SECOND } from "../../src/core/time.js";
import { stepClock, tagged } from "../support/flow.js";
import { hold, startHandler } from "../support/handler.js";
import { type PushRig, pushQueues, QUEUE, startPush } from "../support/push.js";
import { startWithQueues } from "../support/queue.js";
import { bytes, duration, failureOf, verdict } from "../support/rpc.js";

const EVERY_MINUTE = { retry_parameters: { min_backoff_seconds: 60, max_backoff_seconds: 60 } };

async function add(push: PushRig, ...tasks) {
  await push.server.tasks.enqueueTasks({ requests: tasks.map((task) => ({ queue: QUEUE, task })), atomic: true });
  await push.quiet();
}

const run = (push: PushRig, name: string) =>
  verdict(push.server.tasks.runTask({ queue: QUEUE, name })).finally(() => push.quiet());

describe("a push task's tag", () => {
  test("is sent percent-encoded and signed, and finds the task in a listing", async () => {
    const push = await startPush({ behaviour: 500, server: () => ({ signRequests: true }) });
    const tag = "a b/é%\r\nX-Evil: 1";
    await push.enqueue();
    const { headers, taskName } = await push.deliver({ tag });
    expect([headers["x-leasehold-tag"], headers["x-evil"]]).toEqual([
      "a%20b%2F%C3%A9%25%0D%0AX-Evil%3A%201",
      undefined,
    ]);
    expect(decodeJwt(String(headers.authorization).slice("Bearer ".length)).tag).toBe(tag);
    expect((await push.server.tasks.listTasks({ queue: QUEUE, tag })).tasks).toMatchObject([{ name: taskName }]);
  });

  test.each(["X-Leasehold-Tag", "x_leasehold_tag", "X.LEASEHOLD.TAG"])("cannot be forged as %s", async (name) => {
    const push = await startPush();
    const { headers } = await push.deliver({ headers: { [name]: "other" } });
    expect(Object.values(headers)).not.toContain("other");
  });
});

test("tags take turns, and the untagged tasks that were there before are one tag", async () => {
  const push = await startPush({ queue: { rate: "0/s" } });
  await add(push, { name: "x1" }, { name: "x2" }, { name: "x3" }, ...tagged("a1 a2 b1"));
  await push.server.reload(pushQueues({ [QUEUE]: { rate: "0/s", flow_control: { fair: true } } }));
  await add(push, { name: "x4" });
  await push.server.reload(pushQueues({ [QUEUE]: { max_concurrent_requests: 1, flow_control: { fair: true } } }));
  await push.quiet();
  expect(push.handler.names().join(" ")).toBe("x1 a1 b1 x2 a2 x3 x4");
});

test("an untagged task that failed before its queue became fair is sent when it is retried", async () => {
  const push = await startPush({ behaviour: 500 });
  const name = await push.enqueue({ retry: { taskRetryLimit: 0 } });
  await push.server.reload(pushQueues({ [QUEUE]: { flow_control: { fair: true } } }));
  await push.server.tasks.retryFailedTasks({ queue: QUEUE });
  await push.quiet();
  expect(push.handler.names()).toEqual([name, name]);
});

test("a slow tag at its max_concurrent_per_tag holds up no other, and RunTask keeps to the limit", async () => {
  const push = await startPush({ behaviour: hold, queue: { flow_control: { max_concurrent_per_tag: 1 } } });
  await add(push, ...tagged("a1 a2"));
  await add(push, ...tagged("b1"));
  await push.advance(10 * SECOND);
  expect([push.handler.names(), await run(push, "a2")]).toEqual([["a1", "b1"], "OVERLOADED"]);
  (await push.handler.nth(1)).respond(200);
  expect((await push.handler.nth(3)).taskName).toBe("a2");
});

test("rate_per_tag paces a tag, and RunTask neither waits for a token nor takes one", async () => {
  const push = await startPush({ queue: { flow_control: { rate_per_tag: "1/m" } } });
  await add(push, ...tagged("a1 a2 a3"));
  await push.advance(MINUTE / 2);
  expect(await run(push, "a3")).toBe("OK");
  await push.expectSentAfter(MINUTE / 2);
  expect(push.handler.names()).toEqual(["a1", "a3", "a2"]);
});

test("an ordered tag waits for its retry, and RunTask may start only its next task", async () => {
  const push = await startPush({ behaviour: 500, queue: { ...EVERY_MINUTE, flow_control: { ordered: true } } });
  await add(push, ...tagged("a1 a2"));
  push.handler.behaviour = 200;
  await add(push, ...tagged("b1"), ...tagged("c1 c2", { countdown: duration(MINUTE) }));
  expect([await run(push, "a2"), await run(push, "c2")]).toEqual(["OVERLOADED", "OVERLOADED"]);
  expect(await run(push, "a1")).toBe("OK");
  expect(push.handler.names()).toEqual(["a1", "b1", "a1", "a2"]);
});

test.each(["a", ""])("the retries of the tag %j are not overtaken when their queue becomes ordered", async (tag) => {
  const push = await startPush({ behaviour: 500, queue: EVERY_MINUTE });
  await add(push, ...tagged("x1", { tag }));
  await push.advance(SECOND);
  await add(push, ...tagged("x2", { tag }));
  await push.server.reload(pushQueues({ [QUEUE]: { ...EVERY_MINUTE, flow_control: { ordered: true } } }));
  push.handler.behaviour = 200;
  await add(push, ...tagged("x3", { tag }));
  expect(await run(push, "x2")).toBe("OVERLOADED");
  await push.expectSentAfter(MINUTE - SECOND);
  await push.advance(SECOND);
  expect(push.handler.names().join(" ")).toBe("x1 x2 x1 x2 x3");
});

test("a request that a stop interrupts goes first in its tag afterwards, with no attempt counted", async () => {
  const queue = { retry_parameters: { task_retry_limit: 0 }, flow_control: { ordered: true } };
  const push = await startPush({ behaviour: hold, queue });
  await add(push, ...tagged("a1 a2"));
  push.handler.behaviour = 200;
  await push.server.restart();
  await push.handler.nth(3);
  expect(push.handler.names()).toEqual(["a1", "a1", "a2"]);
});

test("a task that has no address is not overtaken in its ordered tag", async () => {
  const push = await startPush({ queue: { flow_control: { ordered: true } } });
  await add(push, ...tagged("a1", { target: "later" }), ...tagged("a2 b1"));
  await push.advance(MINUTE);
  expect(push.handler.names()).toEqual(["b1"]);
  push.server.replaceDestinations({ services: { default: push.handler.url, later: push.handler.url } });
  await push.advance(MINUTE);
  expect(push.handler.names()).toEqual(["b1", "a1", "a2"]);
});

test("after the clock steps back, an ordered task that has no address lets the dispatcher sleep", async () => {
  const ordered = { flow_control: { ordered: true } };
  const push = await startPush({ queue: { ...ordered, rate: "0/s" } });
  await add(push, ...tagged("a1", { target: "later" }), ...tagged("a2"));
  await stepClock(push.server, -HOUR);
  await push.server.reload(pushQueues({ [QUEUE]: ordered }));
  await push.advance(SECOND);
  expect(push.handler.names()).toEqual([]);
  push.server.replaceDestinations({ services: { default: push.handler.url, later: push.handler.url } });
  await push.advance(MINUTE);
  expect(push.handler.names()).toEqual(["a1", "a2"]);
});

test.each(["a", ""])("tasks of the tag %j that have no address let no other past its limit", async (tag) => {
  const push = await startPush({ behaviour: hold, queue: { flow_control: { max_concurrent_per_tag: 1 } } });
  await add(push, ...tagged("x1 x2", { tag, target: "later" }), ...tagged("y1 y2", { tag }));
  expect(push.handler.names()).toEqual(["y1"]);
  push.server.replaceDestinations({ services: { default: push.handler.url, later: push.handler.url } });
  push.handler.behaviour = 200;
  (await push.handler.nth(1)).respond(200);
  await push.advance(MINUTE);
  expect(push.handler.names().sort()).toEqual(["x1", "x2", "y1", "y2"]);
});

describe("http_url", () => {
  test("makes an HTTP task, which has its tag and follows no redirect", async () => {
    const push = await startPush({ queue: EVERY_MINUTE });
    const hook = await startHandler((delivery) => delivery.respond(307, { location: push.handler.url }));
    const httpUrl = `${hook.url}/hook?id=1`;
    const pushDefaults = { source: "v1.app" };
    const name = await push.enqueue({ httpUrl, method: HttpMethod.PATCH, payload: bytes("x"), tag: "a", pushDefaults });
    const headers = { "x-cloudtasks-taskname": name, "x-leasehold-tag": "a" };
    await expect.poll(() => hook.deliveries).toMatchObject([{ method: "PATCH", url: "/hook?id=1", headers }]);
    expect(await push.task(name)).toMatchObject({ spec: { httpUrl }, lastAttempt: { httpStatus: 307 } });
    expect(push.handler.deliveries).toEqual([]);
  });

  test.each([
    [{ url: "/path" }, "INVALID_REQUEST", "http_url or url"],
    [{ target: "app" }, "INVALID_REQUEST", "http_url or target"],
    [{ source: "app" }, "INVALID_REQUEST", "http_url or source"],
    [{ httpUrl: "https://app.invalid/hook" }, "INVALID_URL", "allow"],
    [{ httpUrl: "/path" }, "INVALID_URL", "full URL"],
    [{ httpUrl: "", url: "http://localhost/" }, "INVALID_URL", "no scheme or host"],
  ])("is refused with %j", async (fields, reason, cause) => {
    const { idle } = await startWithQueues();
    const error = await failureOf(idle.enqueue({ httpUrl: "http://localhost:9/hook", ...fields }));
    expect([error.reason, error.message, await idle.names()]).toEqual([reason, expect.stringContaining(cause), []]);
  });

  test("is for push queues", async () => {
    const { jobs } = await startWithQueues();
    const error = await failureOf(jobs.enqueue({ httpUrl: "http://localhost:9/hook" }));
    expect([error.reason, error.message]).toEqual(["INVALID_QUEUE_MODE", expect.stringContaining("http_url")]);
  });
});
