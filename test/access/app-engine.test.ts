import { expect, onTestFinished, test } from "vitest";
import { TaskQueue } from "../../gen/appengine/task_queue_pb.js";
import { Access } from "../../src/api/access/access.js";
import { checkAppEngineOptions } from "../../src/api/app-engine/port.js";
import { digestOf } from "../../src/core/queues/principal.js";
import { startTestServer as startPublicTestServer } from "../../src/testing/index.js";
import { codeOf, pullTask, sdkOf } from "../support/app-engine.js";
import { makeCertificates } from "../support/certificates.js";
import { portOf, startEmbedded } from "../support/embedded.js";
import { startTestServer } from "../support/server.js";
import { PRINCIPALS, QUEUES, without } from "./cast.js";

async function startAs(name: string) {
  const appEngine = { principal: `${name}@Example.com` };
  const server = await startTestServer({ queues: QUEUES, principals: PRINCIPALS, appEngine });
  return { server, sdk: sdkOf(server) };
}

test.each([
  ["other", ""],
  ["writer", "Add BulkAdd"],
  ["user", "QueryAndOwnTasks ModifyTaskLease Delete FetchQueueStats"],
  ["admin", TaskQueue.methods.map(({ name }) => name).join(" ")],
])("as %s, the port may call only: %s", async (name, allowed) => {
  const { sdk } = await startAs(name);
  const codes = {
    Add: await codeOf(sdk.add(pullTask())),
    BulkAdd: (await sdk.bulkAdd(pullTask()))[0],
    QueryAndOwnTasks: await codeOf(sdk.lease()),
    ModifyTaskLease: await codeOf(sdk.modify({ name: "a", etaMicros: 1n }, 1)),
    Delete: await codeOf(sdk.delete("a")),
    PurgeQueue: await codeOf(sdk.purge()),
    FetchQueueStats: await codeOf(sdk.stats("free", "jobs")),
  };
  const passed = Object.entries(codes).filter(([, code]) => code !== "PERMISSION_DENIED");
  expect(passed.map(([method]) => method).join(" ")).toBe(allowed);
});

test("each item is judged by its own queue", async () => {
  const { sdk } = await startAs("writer");
  const tasks = ["attic", "free", "none"].map((queue) => pullTask({ queue }));
  expect(await sdk.bulkAdd(...tasks)).toEqual(["PERMISSION_DENIED", "OK", "UNKNOWN_QUEUE"]);
  expect(await sdk.stats("none", "free")).toMatchObject([{ tasks: 0 }, { tasks: 1 }]);
});

test("a purge is logged, and a reload that demotes or removes the principal takes effect", async () => {
  const { server, sdk } = await startAs("admin");
  await sdk.add(pullTask());
  await sdk.purge();
  expect(server.logs.at(-1)).toMatchObject({
    message: "an admin action was done",
    fields: { principal: "admin@example.com", action: "PurgeQueue", queue: "jobs", purged: 1 },
  });
  await server.replacePrincipals([...PRINCIPALS, { email: "admin@example.com", token: "second" }]);
  expect([await codeOf(sdk.purge()), await codeOf(sdk.stats("free"))]).toEqual(["PERMISSION_DENIED", "OK"]);
  await server.replacePrincipals(without("admin"));
  expect(await codeOf(sdk.stats("free"))).toBe("PERMISSION_DENIED");
  await server.replacePrincipals(PRINCIPALS);
  expect(await codeOf(sdk.purge())).toBe("OK");
});

test("a reload that gives an open server its first principals closes the port to all calls", async () => {
  const server = await startTestServer({ queues: QUEUES, appEngine: {} });
  await server.replacePrincipals(PRINCIPALS);
  expect(await codeOf(sdkOf(server).add(pullTask({ queue: "free" })))).toBe("PERMISSION_DENIED");
});

test("the server does not start with settings that would give away more than they say", async () => {
  const principals = [{ email: "app@example.com", tokenSha256: digestOf("secret").toString("hex") }];
  const app = { appEnginePort: 0, appEnginePrincipal: "app@example.com" };
  await expect(startEmbedded({ appEnginePort: 0, principals })).rejects.toThrow("set app_engine_principal");
  await expect(startEmbedded(app)).rejects.toThrow("one of the server's principals");
  const stranger = { ...app, principals, appEnginePrincipal: "other@example.com" };
  await expect(startEmbedded(stranger)).rejects.toThrow("one of the server's principals");
  const exposed = { ...app, principals, appEngineHost: "0.0.0.0" };
  await expect(startEmbedded(exposed)).rejects.toThrow("--allow-unauthenticated");
  expect(() => checkAppEngineOptions({ host: "::", port: 0 }, new Access({ host: "::1" }), true)).not.toThrow();
});

test("the port is off by default, and has neither the host nor the TLS of the other ports", async () => {
  expect((await startEmbedded()).appEngineAddress).toBeUndefined();
  const { cert, key } = makeCertificates().files.server;
  const server = await startEmbedded({ host: "localhost", appEnginePort: 0, tlsCert: cert, tlsKey: key });
  expect(server.appEngineAddress).toMatch(/^127\.0\.0\.1:\d+$/);
  expect(await sdkOf(server).stats("default")).toHaveLength(1);
  await expect(startEmbedded({ appEnginePort: portOf(server.appEngineAddress ?? "") })).rejects.toThrow("is in use");
  await server.stop();
  await expect(sdkOf(server).stats("default")).rejects.toThrow(/ECONNRE|hang up/);
});

test("a test server keeps the port across a reset, and no HTTP task may be sent to it", async () => {
  const server = await startPublicTestServer({ appEnginePort: 0 });
  onTestFinished(server.stop);
  await server.reset();
  expect(await sdkOf(server).stats("default")).toHaveLength(1);
  const enqueue = server.client.queue().enqueue({ httpUrl: `http://${server.appEngineAddress}/rpc_http` });
  await expect(enqueue).rejects.toThrow("own ports");
});
