import { describe, expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { HOUR } from "../../src/core/time.js";
import { ROWS_PER_STEP } from "../../src/engine/maintenance/steps.js";
import { type Handler, startHandler } from "../support/handler.js";
import { QUEUE, type Spec, startPush } from "../support/push.js";
import { seconds } from "../support/rpc.js";

/** How often a task with no address is looked at again. */
const NEXT_LOOK_MS = 3000;

const appDomainOf = ({ port }: Handler) => `http://app.localhost:${port}`;

/** Gives each target its own path on the one handler. */
const servicesOf = ({ url }: Handler, ...targets: string[]) =>
  Object.fromEntries(targets.map((target) => [target, `${url}/${target}`]));

/** A server that has only an app domain, and a way to see which host a task is sent to. */
async function startWithAppDomain(queue = {}) {
  const push = await startPush({ queue, server: (handler) => ({ services: {}, appDomain: appDomainOf(handler) }) });
  const hostOf = async (task: Spec) => (await push.deliver(task)).headers.host?.replace(`:${push.handler.port}`, "");
  return { push, hostOf };
}

describe("the target", () => {
  const everything = { target: "own", headers: { Host: "header" }, source: "v1.origin" };

  test("is the queue's, if it has one", async () => {
    const { hostOf } = await startWithAppDomain({ target: "v2-dot-worker" });
    expect(await hostOf(everything)).toBe("v2-dot-worker-dot-app.localhost");
  });

  test("is otherwise the task's target, its Host header, its source, or default", async () => {
    const { hostOf } = await startWithAppDomain();
    expect(await hostOf(everything)).toBe("own-dot-app.localhost");
    expect(await hostOf({ ...everything, target: "" })).toBe("header-dot-app.localhost");
    expect(await hostOf({ source: "v1.origin" })).toBe("v1-dot-origin-dot-app.localhost");
    expect(await hostOf({ source: "origin" })).toBe("origin-dot-app.localhost");
    expect(await hostOf({})).toBe("app.localhost");
  });

  test("is read from a Host header less the app domain", async () => {
    const { hostOf } = await startWithAppDomain();
    for (const host of ["v2.worker", "v2-dot-worker-dot-app.localhost", "V2.Worker.App.Localhost:1"]) {
      expect(await hostOf({ headers: { host } })).toBe("v2-dot-worker-dot-app.localhost");
    }
    expect(await hostOf({ headers: { Host: "app.localhost" }, source: "origin" })).toBe("app.localhost");
  });

  test("is one to three DNS labels, and anything else is refused", async () => {
    const { push, hostOf } = await startWithAppDomain();
    expect(await hostOf({ target: "0.v2-dot-worker" })).toBe("0-dot-v2-dot-worker-dot-app.localhost");
    for (const bad of ["a.b.c.d", "a..b", "a.", "-a", "a_b", "a b", "a/b", "a@b", "a#", "http://localhost", "[::1]"]) {
      for (const spec of [{ target: bad }, { source: bad }, { headers: { Host: bad } }]) {
        expect.soft({ spec, got: await push.verdictOn(spec) }).toEqual({ spec, got: "INVALID_REQUEST" });
      }
    }
  });
});

describe("the address", () => {
  test("is the most specific service entry, and only then the app domain", async () => {
    const push = await startPush({
      server: (handler) => ({
        services: servicesOf(handler, "worker", "v2.worker", "0.v2.worker"),
        appDomain: appDomainOf(handler),
      }),
    });
    const pathOf = async (target: string) => (await push.deliver({ target, url: "/x?y" })).url;
    expect(await pathOf("0.v2.worker")).toBe("/0.v2.worker/x?y");
    expect(await pathOf("1.v2.worker")).toBe("/v2.worker/x?y");
    expect(await pathOf("v2.worker")).toBe("/v2.worker/x?y");
    expect(await pathOf("0.v3.worker")).toBe("/worker/x?y");
    expect(await pathOf("worker")).toBe("/worker/x?y");
    expect(await pathOf("v2.other")).toBe("/x?y");
  });

  test("keeps its path prefix whatever the task's URL", async () => {
    const push = await startPush({ server: (handler) => ({ services: servicesOf(handler, "default") }) });
    for (const url of ["/../outside", "/a/../../outside", "/%2e%2E/outside"]) await push.verdictOn({ url });
    await push.deliver({ url: "/inside" });
    for (const { url } of push.handler.deliveries) {
      expect(new URL(url, push.handler.url).pathname).toMatch(/^\/default\//);
    }
  });

  test("is resolved at each attempt", async () => {
    const push = await startPush({ behaviour: 500 });
    const moved = await startHandler();
    const name = await push.enqueue();
    await push.server.restart({ services: { default: moved.url } });
    await push.advance(100);
    expect(push.handler.names()).toEqual([name]);
    expect(moved.names()).toEqual([name]);
  });

  test("can never be named by a task", async () => {
    const push = await startPush();
    const bystander = await startHandler();
    for (const address of [`127.0.0.1:${bystander.port}`, `localhost:${bystander.port}`]) {
      const specs = [
        { target: address },
        { source: address },
        { headers: { Host: address } },
        ...["http://", "//", "/\\", "@", "/.//"].map((start) => ({ url: `${start}${address}/x` })),
      ];
      for (const spec of specs) await push.verdictOn(spec);
    }
    await push.deliver();
    expect(bystander.deliveries).toEqual([]);
  });
});

describe("a task with no address", () => {
  test("waits, uses no attempt, says why, and goes out once there is one", async () => {
    const push = await startPush({ queue: { retry_parameters: { task_retry_limit: 0 } } });
    const name = await push.enqueue({ target: "v2.worker" });
    for (const ms of [NEXT_LOOK_MS, NEXT_LOOK_MS, HOUR]) await push.advance(ms);
    const task = await push.task(name);
    expect(task).toMatchObject({ state: TaskState.SCHEDULED, attempts: 0 });
    expect(task.waitingReason).toContain("v2.worker");
    expect(push.handler.names()).toEqual([]);

    await push.server.restart({ services: { worker: push.handler.url } });
    await push.advance(NEXT_LOOK_MS);
    expect(push.handler.names()).toEqual([name]);
    expect((await push.handler.nth(1)).headers["x-appengine-taskretrycount"]).toBe("0");
  });

  test("goes out at once when a reload gives it one, while tasks that wait for their time go on waiting", async () => {
    const push = await startPush();
    const scheduled = Array.from({ length: ROWS_PER_STEP }, () => ({ target: "worker", countdown: seconds(1) }));
    await push.server.tasks.enqueueTasks({ requests: scheduled.map((task) => ({ queue: QUEUE, task })) });
    const [first, second] = [await push.enqueue({ target: "worker" }), await push.enqueue({ target: "x", url: "/x" })];

    push.server.replaceDestinations({ services: { worker: push.handler.url } });
    await push.quiet();
    expect(push.handler.names()).toEqual([first]);

    await push.server.reload({ dispatch: 'dispatch: [{ url: "*/x", service: worker }]' });
    await push.quiet();
    expect(push.handler.names()).toEqual([first, second]);
  });

  test("does not hold up the tasks behind it, nor use up their tokens", async () => {
    const push = await startPush({ queue: { rate: "1/m", bucket_size: 1 } });
    for (let count = 0; count < 3; count++) await push.enqueue({ target: "nowhere" });
    const name = await push.enqueue();
    expect(push.handler.names()).toEqual([name]);
  });
});
