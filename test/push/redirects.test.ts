import { expect, test } from "vitest";
import { SECOND } from "../../src/core/time.js";
import { cloudTasks, queuePath, taskPath } from "../support/cloud-tasks.js";
import { type Delivery, hold, startHandler } from "../support/handler.js";
import { QUEUE, startPush } from "../support/push.js";

/** Responds as the request's query says, such as "?status=302&to=/next". */
function redirecting({ url, respond }: Delivery) {
  const query = new URL(url, "http://handler").searchParams;
  respond(Number(query.get("status") ?? 200), query.has("to") ? { location: String(query.get("to")) } : {});
}

const via = (status: number, to: string) => `/from?${new URLSearchParams({ status: String(status), to })}`;

async function start() {
  const other = await startHandler(redirecting);
  // The same handler, by an address that does not count as loopback.
  const elsewhere = `http://0.0.0.0:${other.port}`;
  const push = await startPush({
    behaviour: redirecting,
    queue: { retry_parameters: { min_backoff_seconds: 3600 } },
    server: () => ({ allowUrls: [`${elsewhere}/from`], signRequests: true }),
  });
  const client = cloudTasks(push.server);
  let count = 0;
  /** Gives the outcome of the task's first attempt, or "delivered". */
  async function send(url: string, request = {}, fields = {}) {
    const name = `task-${count++}`;
    const httpRequest = { url: new URL(url, push.handler.url).href, ...request };
    await client.createTask({
      parent: queuePath(QUEUE),
      task: { name: taskPath(QUEUE, name), httpRequest, ...fields },
    });
    await push.quiet();
    return (await push.isStored(name)) ? (await push.task(name)).lastAttempt?.outcome : "delivered";
  }
  return { ...push, other, elsewhere, send };
}

test("a redirect keeps or changes the method as in a browser", async () => {
  const { send, handler } = await start();
  const request = { body: Buffer.from("hi"), headers: { "Content-Type": "text/plain" } };
  for (const [status, httpMethod, expected] of [
    [301, "POST", "GET"],
    [302, "POST", "GET"],
    [302, "PUT", "PUT"],
    [303, "PUT", "GET"],
    [307, "POST", "POST"],
    [308, "POST", "POST"],
  ] as const) {
    expect(await send(via(status, "to?a=1#part"), { ...request, httpMethod })).toBe("delivered");
    const { method, url, body, headers } = handler.deliveries.at(-1) as Delivery;
    const content = expected === "GET" ? ["", undefined] : ["hi", "text/plain"];
    expect([method, url, String(body), headers["content-type"]]).toEqual([expected, "/to?a=1", ...content]);
    expect(headers["x-cloudtasks-taskretrycount"]).toBe("0");
  }
});

test("ten redirects are followed, and not eleven", async () => {
  const { send, handler } = await start();
  handler.behaviour = ({ url, respond }) =>
    respond(url === "/0" ? 200 : 307, { location: `/${Number(url.slice(1)) - 1}` });
  expect(await send("/10")).toBe("delivered");
  expect(await send("/11")).toBe("HTTP 307: the redirect was not followed: it is past the limit of 10 redirects");
  expect(handler.deliveries).toHaveLength(22);
});

test("credentials stay at the first origin, even if a later redirect leads back to it", async () => {
  const { send, handler, other } = await start();
  const headers = { Cookie: "a=secret", "X-Api-Key": "secret", "Content-Type": "text/plain" };
  const request = { headers, oidcToken: { serviceAccountEmail: "a@app.example" } };
  expect(await send(via(307, via(307, other.url + via(307, `${handler.url}/back`))), request)).toBe("delivered");
  const credentials = (delivery: Delivery) =>
    ["authorization", "x-leasehold-authorization", "cookie", "x-api-key"].filter((name) => name in delivery.headers)
      .length;
  expect([...handler.deliveries, ...other.deliveries].map(credentials)).toEqual([4, 4, 0, 0]);
  expect(other.deliveries[0]?.headers).toMatchObject({ "content-type": "text/plain", "x-cloudtasks-queuename": QUEUE });
});

test("a refused hop fails the attempt, and says why", async () => {
  const { send, handler, other, elsewhere, server } = await start();
  const causes = {
    "/from?status=302": "it has no Location",
    [via(302, "http://[")]: "not a URL",
    [via(302, `${elsewhere}/private`)]: "--allow-url",
    [via(302, `${elsewhere}/from/../private`)]: "--allow-url",
    [via(302, `${elsewhere}/from/..%2Fprivate`)]: '".." segment',
    [via(302, `${server.httpUrl}/healthz`)]: "own ports",
    [via(302, `ftp://127.0.0.1:${other.port}/`)]: "must be a full URL",
    [via(302, `http://ann:secret@127.0.0.1:${other.port}/`)]: "must not have a user or a password",
    [elsewhere + via(302, `${handler.url}/inside`)]: "from another host to loopback",
  };
  for (const [url, cause] of Object.entries(causes)) {
    const outcome = await send(url);
    expect.soft(outcome, url).toMatch(/^HTTP 302: the redirect was not followed: (?!.*secret)/);
    expect.soft(outcome, url).toContain(cause);
  }
  expect([...handler.deliveries, ...other.deliveries].filter(({ url }) => !url.startsWith("/from?"))).toEqual([]);
});

test("all the hops of an attempt share its deadline", async () => {
  const { send, handler, advance, task } = await start();
  handler.behaviour = hold;
  await send("/first", {}, { dispatchDeadline: { seconds: 15 } });
  await advance(10 * SECOND);
  (await handler.nth(1)).respond(307, { location: "/second" });
  await handler.nth(2);
  await advance(5 * SECOND);
  expect((await task("task-0")).lastAttempt?.outcome).toBe("no answer within the dispatch deadline of 15 seconds");
});

test("neither an App Engine task nor one made with http_url follows a redirect", async () => {
  const { enqueue, task, handler, server } = await start();
  server.replaceDestinations({ services: { default: handler.url } });
  for (const spec of [{ url: via(307, "/to") }, { httpUrl: handler.url + via(307, "/to") }]) {
    expect((await task(await enqueue(spec))).lastAttempt?.outcome).toBe("HTTP 307");
  }
  expect(handler.deliveries).toHaveLength(2);
});

test("a Location in plain UTF-8 is followed with the same bytes", async () => {
  const { send, handler } = await start();
  expect(await send(via(307, Buffer.from("/café?q=€").toString("latin1")))).toBe("delivered");
  expect(handler.deliveries.at(-1)?.url).toBe("/caf%C3%A9?q=%E2%82%AC");
});
