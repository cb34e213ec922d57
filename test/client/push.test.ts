import { expect, test } from "vitest";
import { readTaskHeaders } from "../../src/client/index.js";
import { clientOf } from "../support/client.js";
import { startHandler } from "../support/handler.js";
import { START, startTestServer } from "../support/server.js";

test("reads a first attempt and a retry, from Node's request and from a Fetch Request", async () => {
  const handler = await startHandler(503);
  const server = await startTestServer({ services: { default: handler.url } });
  const queue = clientOf(server.address).queue();
  await queue.enqueue({ name: "one", namespace: "acme" });
  const first = await handler.nth(1);
  const task = { queue: "default", name: "one", namespace: "acme" };
  expect(readTaskHeaders(first)).toEqual({ ...task, retryCount: 0, executionCount: 0, eta: new Date(START) });

  await expect.poll(async () => (await queue.getTask("one")).lastAttempt).toBeDefined();
  await server.advance(100);
  const { headers } = await handler.nth(2);
  expect(readTaskHeaders(new Request(handler.url, { headers }))).toEqual({
    ...task,
    retryCount: 1,
    executionCount: 1,
    eta: new Date(START + 100),
    previousResponse: 503,
    retryReason: "App Error",
  });

  for (const name of ["queuename", "taskname", "taskretrycount", "taskexecutioncount", "tasketa"]) {
    expect(readTaskHeaders({ headers: { ...headers, [`x-appengine-${name}`]: undefined } })).toBeUndefined();
  }
  expect(readTaskHeaders({ headers: { ...headers, "x-appengine-tasketa": "soon" } })).toBeUndefined();
});

test("names a wrong argument", () => {
  expect(() => readTaskHeaders(undefined)).toThrow("INVALID_REQUEST: request must be");
});
