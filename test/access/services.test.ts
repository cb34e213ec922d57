import { decodeJwt } from "jose";
import { describe, expect, test } from "vitest";
import { OnDuplicate } from "../../gen/leasehold/v1/task_pb.js";
import { SECOND } from "../../src/core/time.js";
import { Database } from "../../src/store/sqlite/driver.js";
import { headersOf, pushTask, sdkOf } from "../support/app-engine.js";
import { queuePath, rest } from "../support/cloud-tasks.js";
import { startHandler } from "../support/handler.js";
import { pushQueues, type Spec, startPush } from "../support/push.js";
import { bytes, verdict } from "../support/rpc.js";
import type { TestOptions } from "../support/server.js";
import { as, PRINCIPALS } from "./cast.js";

const WRITER = [{ writer_email: "writer@example.com" }];
const BILLING = { target: "billing", acl: WRITER };
const QUEUES = { default: {}, billing: BILLING };
const DENIED = "PERMISSION_DENIED";

/** The rig's handler is the service `default`. `billing` is protected, and `other` may not write to it. */
async function start(options: (billingUrl: string, defaultUrl: string) => TestOptions = () => ({})) {
  const billing = await startHandler();
  const push = await startPush({
    server: ({ url }) => ({
      principals: PRINCIPALS,
      queues: pushQueues(QUEUES),
      services: { default: url, billing: billing.url },
      allowUrls: [url, billing.url, `http://localhost:${billing.port}`],
      ...options(billing.url, url),
    }),
  });
  const { server, quiet } = push;
  const call = (name: string, method: string, path: string, body?: object) =>
    rest(server, method, `/v2/${path}`, body, { authorization: `Bearer ${name}-secret` }).finally(quiet);
  return {
    ...push,
    billing,
    call,
    send: (name: string, task: Spec, queue = "default") =>
      verdict(as(name, server).tasks.enqueueTask({ queue, task })).finally(quiet),
    create: (name: string, task: object) => call(name, "POST", `${queuePath("default")}/tasks`, { task }),
    override: (httpTarget: object) =>
      call("admin", "PATCH", `${queuePath("default")}?updateMask=httpTarget`, { httpTarget }),
    reasonOf: async (name: string) => (await server.tasks.getTask({ queue: "default", name })).task?.waitingReason,
    /** Leaves the stored tasks as version 0.2.0 wrote them. */
    async forgetSenders() {
      await server.stop();
      const db = new Database(server.storeLocation);
      db.exec("UPDATE tasks SET request = json_remove(request, '$.sender')");
      db.close();
      await server.restart({ queues: undefined });
    },
  };
}

describe("a service whose queues all have an acl", () => {
  test("is reached through another queue only by its writers and by admins", async () => {
    const { send, billing, handler } = await start((url, defaultUrl) => ({
      services: { default: defaultUrl, billing: url, alias: url.replace("127.0.0.1", "localhost") },
      dispatch: "dispatch: [{ url: '*/pay/*', service: billing }]",
    }));
    const routes: Spec[] = [
      ...["billing", "BILLING", "v2.billing", "1-dot-v2-dot-billing", "alias"].map((target) => ({ target })),
      { source: "billing" },
      { headers: { Host: "billing" } },
      { url: "/pay/now" },
      { httpUrl: `${billing.url}/charge` },
      { httpUrl: `http://localhost:${billing.port}/charge` },
    ];
    for (const task of routes) expect(await send("other", task), JSON.stringify(task)).toBe(DENIED);
    expect(billing.deliveries).toEqual([]);
    for (const task of routes) expect(await send("writer", task), JSON.stringify(task)).toBe("OK");
    expect([await send("admin", { target: "billing" }), await send("other", {})]).toEqual(["OK", "OK"]);
    expect([billing.deliveries.length, handler.deliveries.length]).toEqual([routes.length + 1, 1]);
  });

  test("is not reached by a path under another service's address", async () => {
    const { send, handler } = await start((_, url) => ({ services: { default: url, billing: `${url}/billing` } }));
    for (const url of ["/billing", "/billing/a", "/Billing/a", "/%62illing/a", "/billing;x/a", "/%2fbilling%2fa"]) {
      expect(await send("other", { url }), url).toBe(DENIED);
    }
    expect(await send("other", { url: "/billing-help" })).toBe("OK");
    expect(handler.deliveries).toMatchObject([{ url: "/billing-help" }]);
  });

  test("is not reached by its names under the app domain", async () => {
    const { send, billing } = await start((url) => {
      const at = (host: string) => url.replace("127.0.0.1", host);
      return {
        services: {},
        appDomain: at("app.localhost"),
        allowUrls: ["app", "billing-dot-app", "v2.billing.app"].map((host) => at(`${host}.localhost`)),
        dispatch: "dispatch: [{ url: '*/pay/*', service: billing }]",
      };
    });
    const at = (host: string, path = "/") => ({ httpUrl: `http://${host}.localhost:${billing.port}${path}` });
    for (const task of [{ target: "v2.billing" }, at("billing-dot-app"), at("v2.billing.app"), at("app", "/pay/a")]) {
      expect(await send("other", task), JSON.stringify(task)).toBe(DENIED);
    }
    expect([await send("other", { target: "web" }), await send("other", at("app"))]).toEqual(["OK", "OK"]);
    expect(billing.deliveries).toHaveLength(2);
  });

  test("is not reached by an unknown target if the app domain has its address", async () => {
    const { send, billing } = await start((url) => ({ appDomain: url }));
    expect([await send("other", { target: "unknown" }), billing.deliveries]).toEqual([DENIED, []]);
  });

  test("is not reached through App Engine's port", async () => {
    const { server, billing } = await start(() => ({ appEngine: { principal: "other@example.com" } }));
    const headers = headersOf(["Host", new URL(billing.url).host]);
    const [plain, across] = [[], headers].map((each) => pushTask({ queue: "default", url: bytes("/"), headers: each }));
    expect(await sdkOf(server).bulkAdd(plain, across)).toEqual(["OK", DENIED]);
  });

  test("is not reached through Cloud Tasks, and no token is made for it", async () => {
    const { create, override, billing, handler } = await start();
    const oidcToken = { serviceAccountEmail: "other@example.com", audience: `${billing.url}/charge` };
    for (const task of [
      { appEngineHttpRequest: { appEngineRouting: { service: "billing", version: "v2" } } },
      { httpRequest: { url: billing.url } },
      { httpRequest: { url: handler.url, oidcToken } },
    ]) {
      expect((await create("other", task)).status).toBe(403);
    }
    await override({ uriOverride: { port: billing.port } });
    expect((await create("other", { httpRequest: { url: handler.url } })).status).toBe(403);
    expect([billing.deliveries, handler.deliveries]).toEqual([[], []]);
  });

  test("is reached by a redirect only for its writers", async () => {
    const { create, billing, handler, server } = await start();
    handler.behaviour = ({ respond }) => respond(307, { location: `${billing.url}/charge` });
    await create("other", { httpRequest: { url: handler.url } });
    expect(billing.deliveries).toEqual([]);
    const [task] = (await server.tasks.listTasks({ queue: "default" })).tasks;
    expect(task?.lastAttempt?.outcome).toContain("may send to the service billing");
    await create("writer", { httpRequest: { url: handler.url } });
    expect(billing.deliveries).toHaveLength(1);
  });

  test("is not reached by a stored task when the routes change, even by RunTask", async () => {
    const { send, server, billing, advance, reasonOf } = await start();
    await server.queues.pauseQueue({ name: "default" });
    for (const name of ["other", "writer"]) await send(name, { name, url: "/pay/now" });
    await server.reload({ dispatch: "dispatch: [{ url: '*/pay/*', service: billing }]" });
    await server.queues.resumeQueue({ name: "default" });
    await advance(10 * SECOND);
    expect(await verdict(server.tasks.runTask({ queue: "default", name: "other" }))).toBe("NO_ADDRESS");
    expect(billing.names()).toEqual(["writer"]);
    expect(await reasonOf("other")).toContain('"other@example.com" is not one');
  });

  test("stays protected when its queue is dropped, and opens with a queue that has no acl", async () => {
    const { send, server } = await start();
    await server.reload(pushQueues({ default: {} }));
    expect(await send("other", { target: "billing" })).toBe(DENIED);
    await server.queues.putQueue({ queue: { name: "public", target: "billing" } });
    expect(await send("other", { target: "billing" })).toBe("OK");
    await server.queues.deleteQueue({ name: "public" });
    expect(await send("other", { target: "billing" })).toBe(DENIED);
  });

  test("is protected once its only open queue is taken out of the file", async () => {
    const { send, server } = await start(() => ({ queues: pushQueues({ ...QUEUES, public: { target: "billing" } }) }));
    expect(await send("other", { target: "billing" })).toBe("OK");
    await server.reload(pushQueues(QUEUES));
    expect(await send("other", { target: "billing" })).toBe(DENIED);
  });

  test("protects a service at the same address, until an open queue has that service as its target", async () => {
    const { send, server, billing } = await start((url) => ({ services: { default: url, billing: url } }));
    await expect(as("other", server).tasks.enqueueTask({})).rejects.toThrow("whose address the service default shares");
    await server.reload(pushQueues({ ...QUEUES, web: { target: "default" } }));
    expect([await send("other", {}), await send("other", { target: "billing" })]).toEqual(["OK", DENIED]);
    expect(billing.deliveries).toHaveLength(1);
  });

  test("is not reached by replacing a writer's task", async () => {
    const { send, billing, advance } = await start();
    const task = { target: "billing", dedupKey: "charge", countdown: { seconds: 5n } };
    await send("writer", { ...task, url: "/writer" });
    expect(await send("other", { ...task, url: "/other", onDuplicate: OnDuplicate.REPLACE })).toBe(DENIED);
    await advance(10 * SECOND);
    expect(billing.deliveries).toMatchObject([{ url: "/writer" }]);
  });

  test("gets a task with no sender once all the writers of its queue may send there", async () => {
    const { send, server, billing, handler, advance, forgetSenders, reasonOf } = await start();
    const countdown = { seconds: 5n };
    await send("writer", { name: "own", countdown }, "billing");
    await send("writer", { name: "across", target: "billing", countdown });
    await send("other", { name: "plain", countdown });
    await forgetSenders();
    await advance(10 * SECOND);
    expect([billing.names(), handler.names()]).toEqual([["own"], ["plain"]]);
    expect(await reasonOf("across")).toContain("some writer of this queue");
    await server.reload(pushQueues({ ...QUEUES, default: { acl: WRITER } }));
    await advance(10 * SECOND);
    expect(billing.names()).toEqual(["own", "across"]);
  });
});

test("on a server with principals, a loopback URL needs allow_url", async () => {
  const { send, server, handler } = await start(() => ({ allowUrls: [] }));
  expect(await send("admin", { httpUrl: handler.url })).toBe("INVALID_URL");
  server.replaceDestinations({ allowUrls: [handler.url] });
  expect(await send("other", { httpUrl: handler.url })).toBe("OK");
});

describe("the credentials in a queue's http_target", () => {
  const CREDENTIALS = {
    headerOverrides: [{ header: { key: "X-Key", value: "hush" } }],
    oidcToken: { serviceAccountEmail: "queue@example.com" },
  };
  const queryOverride = { queryParams: "key=hush" };

  test.for([{}, { host: "127.0.0.1" }, { host: "127.0.0.1", scheme: "HTTP" }])(
    "go to a task's own origin only if an admin chose it (%j)",
    async (uriOverride) => {
      const { create, override, handler } = await start();
      await override({ ...CREDENTIALS, uriOverride: { ...uriOverride, queryOverride } });
      for (const name of ["other", "admin"]) {
        await create(name, { httpRequest: { url: handler.url, headers: { "X-Key": "own" } } });
      }
      expect(handler.deliveries.map(({ url, headers }) => [url, headers["x-key"], headers.authorization])).toEqual([
        ["/", undefined, undefined],
        ["/?key=hush", "hush", expect.stringMatching(/^Bearer /)],
      ]);
    },
  );

  test("go to the origin that the queue fixes, with an audience that no writer chooses", async () => {
    const { create, override, handler } = await start();
    await override({ ...CREDENTIALS, uriOverride: { scheme: "HTTP", host: "127.0.0.1", port: handler.port } });
    await create("other", { httpRequest: { url: "https://bank.invalid/a" } });
    const { headers } = await handler.nth(1);
    expect(headers["x-key"]).toBe("hush");
    expect(decodeJwt(String(headers.authorization).slice(7)).aud).toBe(`${handler.url}/a`);
  });

  test("are left out of a task that has no sender", async () => {
    const { send, override, handler, advance, forgetSenders } = await start();
    await override(CREDENTIALS);
    await send("other", { httpUrl: handler.url, countdown: { seconds: 5n } });
    await forgetSenders();
    await advance(10 * SECOND);
    expect(handler.deliveries.map(({ headers }) => [headers["x-key"], headers.authorization])).toEqual([
      [undefined, undefined],
    ]);
  });

  test("are shown only to admins, and in no error", async () => {
    const { call, create, override, handler } = await start();
    await override({ ...CREDENTIALS, uriOverride: { host: "app.invalid", queryOverride } });
    const queues = queuePath("default").replace("/default", "");
    for (const path of [queuePath("default"), queues]) {
      expect((await call("admin", "GET", path)).text).toContain("hush");
      const { text } = await call("other", "GET", path);
      expect([text.includes("X-Key"), text.includes("hush")]).toEqual([true, false]);
    }
    const { status, text } = await create("other", { httpRequest: { url: "https://app.invalid/" } });
    expect([status, text.includes("hush"), handler.deliveries]).toEqual([400, false, []]);
  });
});
