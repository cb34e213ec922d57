import { createRemoteJWKSet, jwtVerify } from "jose";
import { expect, onTestFinished, test, vi } from "vitest";
import { Deferred, verifyTaskHeaders } from "../../src/client/index.js";
import { MINUTE } from "../../src/core/time.js";
import { clientOf } from "../support/client.js";
import { startPush } from "../support/push.js";

async function startSigning(more = {}) {
  const push = await startPush({ server: () => ({ signRequests: true, ...more }) });
  return { push, options: { serverUrl: push.server.httpUrl, audience: push.handler.url } };
}

test("a signed request passes, and only for its own audience, task, server and five minutes", async () => {
  const { push, options } = await startSigning();
  const { headers } = await push.deliver({ name: "one", namespace: "acme" });
  const verified = (changes = {}, given = options) => verifyTaskHeaders({ headers: { ...headers, ...changes } }, given);
  expect(await verified()).toMatchObject({ queue: "jobs", name: "one", namespace: "acme" });

  for (const name of ["queuename", "taskname", "current-namespace"]) {
    expect(await verified({ [`x-appengine-${name}`]: "other" })).toBeUndefined();
  }
  const [head, body] = String(headers.authorization).split(".");
  const otherSignature = (await push.deliver()).headers.authorization?.split(".")[2];
  for (const authorization of [undefined, "Bearer a.b.c", `${head}.${body}.`, `${head}.${body}.${otherSignature}`]) {
    expect(await verified({ authorization })).toBeUndefined();
  }
  expect(await verified({}, { ...options, audience: "https://other.example" })).toBeUndefined();
  expect(await verified({}, { ...options, serverUrl: (await startSigning()).options.serverUrl })).toBeUndefined();

  vi.setSystemTime(Date.now() + 5 * MINUTE);
  onTestFinished(() => void vi.useRealTimers());
  expect(await verified()).toBeUndefined();
});

test("a signed request's tag cannot be changed, removed or added", async () => {
  const { push, options } = await startSigning();
  const [tagged, untagged] = [await push.deliver({ tag: "Zoë 1" }), await push.deliver()];
  expect(await verifyTaskHeaders(tagged, options)).toMatchObject({ tag: "Zoë 1" });
  for (const [{ headers }, tag] of [
    [tagged, "other"],
    [tagged, undefined],
    [untagged, "other"],
  ] as const) {
    expect(await verifyTaskHeaders({ headers: { ...headers, "x-leasehold-tag": tag } }, options)).toBeUndefined();
  }
});

test("a request's workflow and key cannot be changed, removed or added, but an empty key may be dropped", async () => {
  const { push, options } = await startSigning();
  const client = clientOf(push.server.address);
  const plain = await push.deliver();
  const last = await client.createWorkflow({ name: "empty", onFinish: {} }).then(() => push.handler.nth(2));
  const keyed = await client.createWorkflow({ name: "w", tasks: [{ key: "a" }] }).then(() => push.handler.nth(3));
  const verified = ({ headers }, workflow?: string, key?: string) =>
    verifyTaskHeaders(
      { headers: { ...headers, "x-leasehold-workflow": workflow, "x-leasehold-workflow-key": key } },
      options,
    );

  expect(await verifyTaskHeaders(keyed, options)).toMatchObject({ workflow: "w", workflowKey: "a" });
  expect(await verifyTaskHeaders(plain, options)).not.toHaveProperty("workflow");
  for (const key of ["", undefined]) {
    expect(await verified(last, "empty", key)).toMatchObject({ workflow: "empty", workflowKey: "" });
  }
  const forged = [verified(keyed, "w", "b"), verified(keyed, "v", "a"), verified(keyed, "w"), verified(keyed)];
  forged.push(verified(last), verified(last, "empty", "a"), verified(plain, "w"), verified(plain, undefined, "a"));
  expect(await Promise.all(forged)).toEqual(forged.map(() => undefined));
});

test("a signed request's body cannot be changed or removed", async () => {
  const { push, options } = await startSigning();
  const delivery = await push.deliver({ payload: Buffer.from("real") });
  const headers = delivery.headers as Record<string, string>;
  for (const body of ["real", "forged", ""]) {
    const request = new Request(push.handler.url, { method: "POST", headers, body: body || undefined });
    const results = [await verifyTaskHeaders(delivery, options, body), await verifyTaskHeaders(request, options)];
    expect(results.map(Boolean)).toEqual([body === "real", body === "real"]);
    expect(await request.text()).toBe(body);
  }
});

test("an HTTP task that has a namespace passes", async () => {
  const { push, options } = await startSigning();
  await clientOf(push.server.address).queue().enqueue({ name: "one", httpUrl: push.handler.url, namespace: "acme" });
  expect(await verifyTaskHeaders(await push.handler.nth(1), options)).toMatchObject({ name: "one" });
});

test("a task keeps its own Authorization header, and cannot supply the server's", async () => {
  const { push, options } = await startSigning();
  const delivery = await push.deliver({ headers: { authorization: "Basic eA==", "x-leasehold-authorization": "x" } });
  expect(delivery.headers.authorization).toBe("Basic eA==");
  expect(await verifyTaskHeaders(delivery, options)).toMatchObject({ name: delivery.taskName });
});

test("a cron request is signed, in the name of the issuer that is set", async () => {
  const issuer = "https://queue.example/tasks";
  const { push, options } = await startSigning({ issuer, cron: "cron: [{url: /tick, schedule: every 1 minutes}]" });
  await push.advance(MINUTE);
  const token = String((await push.handler.nth(1)).headers.authorization).replace("Bearer ", "");
  const keys = createRemoteJWKSet(new URL("/.well-known/jwks.json", options.serverUrl));
  expect((await jwtVerify(token, keys, { issuer, audience: options.audience })).payload.queue).toBe("__cron");
  const discovery = await fetch(`${options.serverUrl}/.well-known/openid-configuration`);
  expect(await discovery.json()).toMatchObject({ issuer, jwks_uri: `${issuer}/.well-known/jwks.json` });
});

test("nothing is signed unless the server is told to", async () => {
  expect((await (await startPush()).deliver()).headers.authorization).toBeUndefined();
});

test("Deferred runs only signed calls, and asks for a retry while it cannot get the keys", async () => {
  const { push, options } = await startSigning();
  const client = clientOf(push.server.address);
  const [greet, onError] = [vi.fn(), vi.fn()];
  const deferred = new Deferred(client, { greet }, { verify: options, onError });
  await deferred.defer("greet", ["Ann"]);
  const { headers, body } = await push.handler.nth(1);
  const statusOf = async ({ handler }, changes = {}) =>
    (await handler(new Request(push.handler.url, { method: "POST", body, headers: { ...headers, ...changes } })))
      .status;

  expect(await statusOf(deferred, { authorization: "" })).toBe(403);
  const keyless = { ...options, serverUrl: `${options.serverUrl}/nothing` };
  expect(await statusOf(new Deferred(client, { greet }, { verify: keyless, onError }))).toBe(503);
  expect(onError.mock.calls.map(([error]) => error.reason)).toEqual(["NOT_SIGNED", "KEYS_UNAVAILABLE"]);
  const forged = { method: "POST", headers, body: String(body).replace("Ann", "Eve") };
  expect((await deferred.handler(new Request(push.handler.url, forged))).status).toBe(403);
  expect(await statusOf(deferred)).toBe(200);
  expect(greet.mock.calls).toEqual([["Ann"]]);

  expect(() => new Deferred(client, {}, { verify: undefined })).toThrow("options.verify must be");
  expect(() => new Deferred(client, {}, { verify: { ...options, audience: undefined } })).toThrow("audience must be");
});

test("Deferred tells only a signed request what its function threw", async () => {
  const { push, options } = await startSigning();
  const functions = { bill: () => Promise.reject(new Error("private")) };
  const deferred = new Deferred(clientOf(push.server.address), functions, { verify: options, onError() {} });
  await deferred.defer("bill", []);
  const { headers, body } = await push.handler.nth(1);
  const textOf = async (changes = {}) => {
    const init = { method: "POST", body, headers: { ...headers, ...changes } };
    return (await deferred.handler(new Request(push.handler.url, init))).text();
  };
  expect(await textOf()).toBe('FUNCTION_FAILED: "bill" threw Error: private');
  expect(await textOf({ authorization: "" })).toBe("NOT_SIGNED");
});
