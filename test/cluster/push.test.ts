import { expect, test } from "vitest";
import { ManualClock } from "../../src/core/runtime/clock.js";
import { DISPATCH_LEASE_MS } from "../../src/engine/push/dispatch.js";
import { type Behaviour, hold, startHandler } from "../support/handler.js";
import { pushQueues } from "../support/push.js";
import { times } from "../support/queue.js";
import { START } from "../support/server.js";
import { sharedStore, startCluster, startMember } from "./cluster.js";
import { startLink } from "./link.js";

async function startPushCluster(jobs: object, behaviour: Behaviour) {
  const handler = await startHandler(behaviour);
  const cluster = await startCluster({ queues: pushQueues({ jobs }), handlerUrl: handler.url });
  await Promise.all(cluster.all.map((member) => member.jobs.add(...times(10, () => ({})))));

  /** Checks that the servers have sent this many requests in all, and have leased no more. */
  async function expectSent(count: number) {
    await handler.nth(count);
    await cluster.settled();
    const inFlight = () => cluster.all.reduce((sum, member) => sum + member.load().pushRequests, 0);
    await expect.poll(() => inFlight() - handler.held()).toBe(0);
    expect(handler.deliveries).toHaveLength(count);
  }
  return { ...cluster, handler, expectSent };
}

test("all servers draw on one bucket, which fills at the queue's rate", async () => {
  const { clock, expectSent } = await startPushCluster({ rate: "2/s", bucket_size: 4 }, hold);
  await expectSent(4);
  for (const sent of [5, 6, 7]) {
    clock.advance(500);
    await expectSent(sent);
  }
});

test("max_concurrent_requests counts the requests of all servers", async () => {
  const { handler, expectSent } = await startPushCluster({ max_concurrent_requests: 4 }, hold);
  await expectSent(4);
  for (const n of [1, 2, 3]) {
    (await handler.nth(n)).respond(200);
    await expectSent(4 + n);
  }
});

test("a change made on a server that cannot deliver sets another one delivering", async () => {
  const store = sharedStore();
  const handler = await startHandler();
  const queues = pushQueues({ jobs: { rate: "0/s" } });
  const sender = await startMember(store, { queues, handlerUrl: handler.url });
  await sender.jobs.add("waiting");
  await sender.settled();
  expect(handler.names()).toEqual([]);
  await startMember(store, { queues: pushQueues({ jobs: {} }) });
  expect((await handler.nth(1)).taskName).toBe("waiting");
});

/** The first server is sending the task, and the second stands by. */
async function startTakeover() {
  const store = sharedStore();
  const link = await startLink(store);
  const handler = await startHandler(hold);
  const options = { queues: pushQueues({ jobs: { max_concurrent_requests: 1 } }), handlerUrl: handler.url };
  const first = await startMember(link.store, options);
  await first.jobs.add("running");
  await handler.nth(1);
  const clock = new ManualClock(START);
  const second = await startMember(store, { ...options, clock });
  await second.settled();
  return { link, handler, first, second, clock };
}

test("the requests of a server that stops are taken over with no time passing", async () => {
  const { handler, first } = await startTakeover();
  await first.stop();
  expect((await handler.nth(2)).taskName).toBe("running");
});

test("the requests of a server that is lost are taken over when their leases run out", async () => {
  const { link, handler, second, clock } = await startTakeover();
  link.set("down");
  clock.advance(DISPATCH_LEASE_MS - 1);
  await second.settled();
  expect(second.load().pushRequests).toBe(0);
  clock.advance(1000);
  (await handler.nth(2)).respond(200);
  await expect.poll(second.usedBytes).toBe(0);
});

test("all servers back off from an origin together, and the others go on when one stops", async () => {
  const queue = { bucket_size: 15, rate: "2/s", retry_parameters: { min_backoff_seconds: 3000 } };
  const { all, a, b, clock, handler, expectSent } = await startPushCluster(queue, hold);
  await expectSent(15);
  handler.behaviour = 503;
  for (const { respond } of handler.deliveries) respond(503);
  await expectSent(15);
  for (const member of all) await expect.poll(async () => (await member.jobs.stats()).enforcedRate).toBe(1);
  for (const [index, seconds] of [1, 2, 4].entries()) {
    clock.advance(seconds * 1000);
    await expectSent(16 + index);
  }
  await Promise.all([a.stop(), b.stop()]);
  handler.behaviour = 200;
  clock.advance(8000);
  await handler.nth(30);
});

test("a Retry-After holds its tag on all servers", async () => {
  const queue = { flow_control: { max_concurrent_per_tag: 1 } };
  const { all, clock, handler, expectSent } = await startPushCluster(queue, ({ respond }) =>
    respond(429, { "Retry-After": 60 }),
  );
  await expectSent(1);
  clock.advance(59_000);
  for (const member of all) await member.jobs.add({});
  await expectSent(1);
  handler.behaviour = 200;
  clock.advance(1000);
  await handler.nth(33);
});
