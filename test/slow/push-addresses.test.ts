import { once } from "node:events";
import { connect } from "node:net";
import { Worker } from "node:worker_threads";
import { expect, onTestFinished, test, vi } from "vitest";
import { SECOND } from "../../src/core/time.js";
import * as hostLookup from "../../src/push/host-lookup.js";
import { QUEUE, startPush } from "../support/push.js";

function resolveTo(...addresses: string[]): void {
  const lookup = vi.spyOn(hostLookup, "lookupHost");
  lookup.mockResolvedValue(addresses.map((address) => ({ address, family: 4 })));
  onTestFinished(() => lookup.mockRestore());
}

/** Starts an app on 127.0.0.2 whose backlog is full, so that the kernel drops new connections until it is woken. */
async function startStalledApp(port: number): Promise<{ wake(): void }> {
  const gate = new Int32Array(new SharedArrayBuffer(4));
  const program = `
    const { parentPort, workerData: { gate, port } } = require("node:worker_threads");
    require("node:http").createServer((_, response) => response.writeHead(418).end())
      .listen({ host: "127.0.0.2", port, backlog: 1 }, () => { parentPort.postMessage(0); Atomics.wait(gate, 0, 0); });`;
  const worker = new Worker(program, { eval: true, workerData: { gate, port } });
  await once(worker, "message");
  const fillers = [1, 2].map(() => connect(port, "127.0.0.2").on("error", () => {}));
  onTestFinished(async () => void (await worker.terminate()));
  await Promise.all(fillers.map((socket) => once(socket, "connect")));
  return { wake: () => Atomics.notify(gate.fill(1), 0) };
}

const start = () => startPush({ server: ({ port }) => ({ services: { default: `http://app.test:${port}` } }) });

test("a first address that is slow to accept is reached, although the second refuses", async () => {
  const push = await start();
  const app = await startStalledApp(push.handler.port);
  resolveTo("127.0.0.2", "127.0.0.3");
  const { name } = await push.server.tasks.enqueueTask({ queue: QUEUE });
  setTimeout(app.wake, 600);
  await expect.poll(async () => (await push.task(name)).lastAttempt?.httpStatus, { timeout: 9 * SECOND }).toBe(418);
});

test("a first address that never accepts does not keep the second from its turn", async () => {
  const push = await start();
  await startStalledApp(push.handler.port);
  resolveTo("127.0.0.2", "127.0.0.3", "127.0.0.1");
  expect((await push.deliver()).headers["x-appengine-taskretrycount"]).toBe("0");
});

test("if every address refuses, the attempt names them all", async () => {
  const push = await start();
  resolveTo("127.0.0.2", "127.0.0.3");
  const { lastAttempt } = await push.task(await push.enqueue());
  expect(lastAttempt?.outcome).toMatch(/ECONNREFUSED 127.0.0.2:\d+; connect ECONNREFUSED 127.0.0.3/);
});

test("a busy queue follows a changed name within a minute", async () => {
  const push = await start();
  (await startStalledApp(push.handler.port)).wake();
  resolveTo("127.0.0.1");
  await push.deliver();
  resolveTo("127.0.0.2");
  for (let step = 0; step < 4; step++) {
    await push.advance(10 * SECOND);
    await push.enqueue({ name: `task-${step}` });
  }
  expect((await push.task("task-3")).lastAttempt?.httpStatus).toBe(418);
});
