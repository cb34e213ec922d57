import { once } from "node:events";
import { connect } from "node:net";
import { expect, onTestFinished, test, vi } from "vitest";
import { Access } from "../../src/api/access/access.js";
import { Health } from "../../src/api/health.js";
import { serveHttp } from "../../src/api/http/http-server.js";
import { HTTP_LIMITS, RESPONSE_LIMITS } from "../../src/backpressure/limits.js";
import { RequestBudget } from "../../src/backpressure/request-budget.js";
import { ResponseBudget } from "../../src/backpressure/response-budget.js";
import { digestOf } from "../../src/core/queues/principal.js";
import { startGuardedServer } from "../access/cast.js";
import { times } from "../support/queue.js";
import { get } from "./http.js";

const getOf = (path: string) => `GET ${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`;

/** Opens a connection that reads nothing until the test does. */
function openSocket({ httpUrl }: { httpUrl: string }) {
  const socket = connect(Number(new URL(httpUrl).port), "127.0.0.1").on("error", () => {});
  onTestFinished(() => void socket.destroy());
  return { socket, closed: new Promise((resolve) => socket.on("close", resolve)) };
}

test("an idle connection is kept for longer than a load balancer keeps it", async () => {
  const { headers } = await get(await startGuardedServer(), "/healthz", { connection: "keep-alive" });
  expect(headers["keep-alive"]).toBe("timeout=620");
});

test("pipelined requests are served in order, and too many close the connection", async () => {
  const { socket, closed } = openSocket(await startGuardedServer());
  let received = "";
  socket.on("data", (chunk) => (received += chunk));
  const statuses = () => [...received.matchAll(/HTTP\/1.1 (\d+)/g)].map(([, status]) => status);
  const pairs = HTTP_LIMITS.pipelinedRequests / 2;
  for (const round of [1, 2]) {
    socket.write((getOf("/healthz") + getOf("/missing")).repeat(pairs));
    await expect.poll(statuses).toEqual(times(round * pairs, () => ["200", "404"]).flat());
  }
  socket.write(getOf("/healthz").repeat(1000));
  await closed;
  expect(statuses().length).toBeLessThan(1000);
});

test.each([
  ["no token takes nothing from", "", false],
  ["a token counts in", "Authorization: Bearer secret\r\n", true],
])("an unread response to a caller with %s the response budget", async (_, header, isFull) => {
  // The server's own routes would need thousands of connections to fill the budget, so this port has one large route.
  const body = Buffer.alloc(RESPONSE_LIMITS.unreadBytes);
  const host = "127.0.0.1";
  const responseBudget = new ResponseBudget();
  const { port, close } = await serveHttp(
    [{ method: "GET", path: "/", handle: () => ({ status: 200, headers: {}, body }) }],
    {
      host,
      port: 0,
      allowHosts: [],
      access: new Access({
        host,
        principals: [{ email: "a@example.com", admin: false, tokenDigest: digestOf("secret") }],
      }),
      tls: undefined,
      health: new Health(),
      requestBudget: new RequestBudget(),
      responseBudget,
      log: console,
    },
  );
  onTestFinished(close);
  const { socket } = openSocket({ httpUrl: `http://${host}:${port}` });
  socket.write(`GET / HTTP/1.1\r\nHost: localhost\r\n${header}\r\n`);
  await once(socket, "readable");
  expect(responseBudget.unread.isFull).toBe(isFull);
});

test.each([
  ["GET /healthz", 200],
  ["POST /leasehold.v1.TaskService/EnqueueTask", 401],
  ["POST /missing", 404],
])("%s with a body that never ends gets %i, and its connection is closed later", async (target, status) => {
  const server = await startGuardedServer();
  const [endless, finished] = [openSocket(server), openSocket(server)];
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => void vi.useRealTimers());
  const exchange = async ({ socket }: typeof endless, request: string) => {
    socket.write(request);
    return `${(await once(socket, "data"))[0]}`;
  };
  for (const connection of [endless, finished]) {
    const request = `${target} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\nx`;
    expect(await exchange(connection, request)).toContain(`HTTP/1.1 ${status}`);
  }
  await exchange(finished, `x${getOf("/healthz")}`);
  vi.advanceTimersByTime(HTTP_LIMITS.lingerMs);
  await endless.closed;
  expect(await exchange(finished, getOf("/healthz"))).toContain("HTTP/1.1 200");
});
