import { createHash } from "node:crypto";
import { expect, inject, test, vi } from "vitest";
import { Deferred, type DeferredOptions, type Leasehold } from "../../src/client/index.js";
import { MINUTE } from "../../src/core/time.js";
import { Database } from "../../src/store/sqlite/driver.js";
import { clientOf, deadAddress } from "../support/client.js";
import { type Delivery, hold } from "../support/handler.js";
import { pushQueues, startPush } from "../support/push.js";

type Received = Pick<Delivery, "headers"> & { body: Buffer | string };

const PRINCIPALS = ["admin", "app", "web", "mallory", "runner"].map((token) => ({
  email: `${token}@example.com`,
  token,
  admin: token === "admin",
}));
const writers = (...names: string[]) => ({ acl: names.map((name) => ({ writer_email: `${name}@example.com` })) });

/** The server's requests are held, and a test hands them to a `Deferred`, as a proxy or a forger would. */
async function start(hasPrincipals = false) {
  const queues = pushQueues({ calls: writers("app", "web"), shared: writers("app", "web", "mallory"), open: {} });
  const push = await startPush({
    behaviour: hold,
    server: ({ url }) => ({
      queues,
      services: { default: url },
      allowUrls: [url],
      ...(hasPrincipals && { principals: PRINCIPALS }),
    }),
  });
  const greet = vi.fn();
  const deferredOf = (client: Leasehold, options: DeferredOptions = {}) =>
    new Deferred(client, { greet }, { queue: "calls", onError() {}, ...options });
  const as = (token: string, options?: DeferredOptions) =>
    deferredOf(clientOf(push.server.address, { token }), options);
  async function sent(from: string, options = {}): Promise<Delivery> {
    const count = push.handler.deliveries.length;
    await as(from).defer("greet", ["Ann"], options);
    return push.handler.nth(count + 1);
  }
  async function answerTo({ headers, body }: Received, deferred = as("app")): Promise<string> {
    const given = Object.entries(headers).filter(([, value]) => value) as [string, string][];
    const init = { method: "POST", headers: given, body: Uint8Array.from(Buffer.from(body)) };
    return (await deferred.handler(new Request("http://behind-a-proxy/elsewhere", init))).text();
  }
  return { push, greet, as, deferredOf, sent, answerTo };
}

test("only the attempt that is running is confirmed, with its own body and headers", async () => {
  const { push, greet, sent, answerTo } = await start();
  const real = await sent("app", { namespace: "acme", tag: "é" });
  const changed = (name: string, value: string) => ({ ...real, headers: { ...real.headers, [name]: value } });
  for (const forged of [
    { ...real, body: String(real.body).replace("Ann", "Eve") },
    ...["other", "__cron", "no such/name"].map((queue) => changed("x-appengine-queuename", queue)),
    ...["other", "no such/name"].map((name) => changed("x-appengine-taskname", name)),
    changed("x-appengine-tasketa", "1.000000"),
    changed("x-appengine-taskretrycount", "9"),
    changed("x-appengine-current-namespace", ""),
    changed("x-leasehold-tag", "other"),
  ]) {
    expect(await answerTo(forged)).toBe("NOT_CONFIRMED");
  }
  expect(greet).not.toHaveBeenCalled();
  expect(await answerTo(real)).toBe("OK");

  real.respond(500);
  await push.quiet();
  expect(await answerTo(real)).toBe("NOT_CONFIRMED");
  await push.advance(MINUTE);
  const retry = await push.handler.nth(2);
  expect([await answerTo(real), await answerTo(retry)]).toEqual(["NOT_CONFIRMED", "OK"]);
  retry.respond(200);
  await push.quiet();
  expect(await answerTo(retry)).toBe("NOT_CONFIRMED");
});

test("a call with an httpUrl runs, and so does one that was run by hand", async () => {
  const { push, as, sent, answerTo } = await start();
  expect(await answerTo(await sent("app", { httpUrl: push.handler.url, namespace: "acme" }))).toBe("OK");
  const { name } = await as("app").defer("greet", [], { countdownSeconds: 60 });
  await push.server.tasks.runTask({ queue: "calls", name });
  expect(await answerTo(await push.handler.nth(2))).toBe("OK");
});

test("a sender gains nothing from another queue that the handler's own would not give it", async () => {
  const { as, sent, answerTo } = await start(true);
  for (const [sender, queue, handler, answer] of [
    ["app", "calls", "runner", "OK"],
    ["web", "open", "app", "OK"],
    ["admin", "shared", "runner", "OK"],
    ["runner", "open", "runner", "OK"],
    ["mallory", "open", "app", "NOT_CONFIRMED"],
    ["mallory", "shared", "app", "NOT_CONFIRMED"],
    ["mallory", "shared", "admin", "NOT_CONFIRMED"],
  ] as const) {
    expect(await answerTo(await sent(sender, { queue }), as(handler)), `${sender} on ${queue}`).toBe(answer);
  }
});

test.runIf(inject("store") === "sqlite")("calls that were stored with no sender run", async () => {
  const { push, as, answerTo } = await start(true);
  for (const queue of ["calls", "shared", "open"]) await as("app").defer("greet", [], { queue, countdownSeconds: 60 });
  await push.server.stop();
  const db = new Database(push.server.storeLocation);
  db.exec("UPDATE tasks SET request = json_remove(request, '$.sender')");
  db.close();
  await push.server.restart();
  await push.advance(MINUTE);
  const answers = push.handler.deliveries.map((real) => answerTo(real, as("runner")));
  expect(await Promise.all(answers)).toEqual(["OK", "OK", "OK"]);
});

test("a task's name and a guess at its payload are not enough for a confirmation", async () => {
  const { push, sent } = await start();
  const { body } = await sent("app", { name: "known" });
  const guess = { queue: "calls", name: "known", bodySha256: createHash("sha256").update(body).digest() };
  for (const headers of [{}, { "x-cloudtasks-tasketa": "" }] as Record<string, string>[]) {
    await expect(push.server.tasks.confirmPushRequest({ ...guess, headers })).rejects.toThrow("UNKNOWN_TASK");
  }
});

test("a call is kept for a retry while the server cannot be asked", async () => {
  const { push, greet, as, deferredOf, sent, answerTo } = await start(true);
  const real = await sent("app");
  const cutOff = deferredOf(clientOf(await deadAddress(), { timeoutSeconds: 0.05 }));
  expect(await answerTo(real, cutOff)).toBe("SERVER_UNAVAILABLE");
  for (const deferred of [as("unknown-token"), deferredOf(clientOf(push.server.address))]) {
    expect(await answerTo(real, deferred)).toBe("TOKEN_REFUSED");
  }
  expect(greet).not.toHaveBeenCalled();
});
