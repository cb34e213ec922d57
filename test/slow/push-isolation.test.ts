// What one push queue or its handler does must not hold up another queue.

import { writeFileSync } from "node:fs";
import type { Socket } from "node:net";
import { join } from "node:path";
import { expect, test } from "vitest";
import { MIB } from "../../src/core/limits.js";
import { clientOf } from "../support/client.js";
import { hold, startHandler } from "../support/handler.js";
import { scratchDirectory, startServerProcess } from "../support/process.js";
import { pushQueues, QUEUE, startPush } from "../support/push.js";
import { times } from "../support/queue.js";
import { EMPTY_200, startRawPush } from "../support/raw-app.js";

const CHUNKED_200 = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
const TINY_CHUNKS = "1\r\na\r\n".repeat(50_000);

test("a handler that never answers cannot use up the server's open files", async () => {
  const [silent, healthy] = [await startHandler(hold), await startHandler()];
  const cwd = scratchDirectory();
  writeFileSync(join(cwd, "queue.yaml"), pushQueues({ silent: { target: "silent" }, healthy: {} }));
  const services = ["--service", `silent=${silent.url}`, "--service", `default=${healthy.url}`];
  const server = await startServerProcess(["--queues", "queue.yaml", ...services], {
    cwd,
    wrapper: ["sh", "-c", 'ulimit -n 256 && exec "$@"', "sh"],
  });
  await clientOf(server.grpcAddress).enqueueAll(times(400, () => ({ queue: "silent" })));
  await silent.nth(128);
  await clientOf(server.grpcAddress).queue("healthy").enqueue({});
  expect((await healthy.nth(1)).headers["x-appengine-taskretrycount"]).toBe("0");
  expect(silent.held()).toBe(128);
});

test("a burst of signed requests does not go ahead of another queue's", async () => {
  const queues = pushQueues({ [QUEUE]: {}, other: {} });
  const push = await startPush({ server: ({ url }) => ({ queues, services: { default: url }, signRequests: true }) });
  await push.deliver({}, "other");
  const requests = [...times(400, () => ({ queue: QUEUE })), { queue: "other", task: { name: "last" } }];
  await push.server.tasks.enqueueTasks({ requests, atomic: true });
  await push.handler.nth(402);
  expect(push.handler.names().indexOf("last")).toBeLessThan(200);
});

test("long responses are read to their ends, ahead of those that have none", async () => {
  function flood(socket: Socket): void {
    socket.write(TINY_CHUNKS, (error) => error || setImmediate(flood, socket));
  }
  const push = await startRawPush(({ socket }) => socket.write(CHUNKED_200, () => flood(socket)));
  await push.server.tasks.enqueueTasks({ requests: times(20, () => ({ queue: QUEUE })) });
  await expect.poll(() => push.app.requests.length).toBe(20);

  for (const response of [
    `${CHUNKED_200}${TINY_CHUNKS}0\r\n\r\n`,
    "HTTP/1.1 102 Processing\r\n\r\n".repeat(10_000) + EMPTY_200,
    `HTTP/1.0 200 OK\r\n\r\n${"a".repeat(MIB / 2)}`,
  ]) {
    push.app.behaviour = ({ socket }) => socket.end(response);
    const { name } = await push.server.tasks.enqueueTask({ queue: QUEUE });
    await expect.poll(() => push.isStored(name)).toBe(false);
  }
  expect(push.app.requests).toHaveLength(23);
});
