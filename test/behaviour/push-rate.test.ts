import { describe, expect, test } from "vitest";
import { DAY, HOUR, MINUTE } from "../../src/core/time.js";
import { hold, startHandler } from "../support/handler.js";
import { pushQueues, QUEUE, startPush } from "../support/push.js";
import { seconds, timestamp } from "../support/rpc.js";
import { START } from "../support/server.js";

describe("the token bucket", () => {
  test("is full at first, then refills continuously", async () => {
    const push = await startPush({ queue: { rate: "4/s", bucket_size: 3 } });
    await push.enqueueMany(10);
    expect(push.handler.deliveries).toHaveLength(3);
    for (let count = 0; count < 3; count++) await push.expectSentAfter(250);
    await push.advance(500);
    expect(push.handler.deliveries).toHaveLength(8);
  });

  test("holds no more than its size however long the queue was idle", async () => {
    const push = await startPush({ queue: { rate: "4/s", bucket_size: 3 } });
    await push.enqueue();
    await push.advance(HOUR);
    await push.enqueueMany(10);
    expect(push.handler.deliveries).toHaveLength(1 + 3);
  });

  test.each([
    ["1/m", MINUTE],
    ["0.5/h", 2 * HOUR],
    ["3/d", 8 * HOUR],
  ])("at %s gives a token every %d ms", async (rate, intervalMs) => {
    const push = await startPush({ queue: { rate, bucket_size: 1 } });
    await push.enqueueMany(3);
    await push.expectSentAfter(intervalMs);
    await push.expectSentAfter(intervalMs);
  });

  test("gives up a token for a retry too", async () => {
    const push = await startPush({ behaviour: 500, queue: { rate: "1/m", bucket_size: 1 } });
    await push.enqueue();
    await push.expectSentAfter(MINUTE);
  });

  test("is not refilled by a restart", async () => {
    const push = await startPush({ queue: { rate: "1/m", bucket_size: 2 } });
    await push.enqueueMany(5);
    await push.server.restart();
    await push.expectSentAfter(MINUTE);
    expect(push.handler.deliveries).toHaveLength(3);
  });

  test("dispatches nothing at a rate of 0, until the rate is raised", async () => {
    const push = await startPush({ queue: { rate: "0/s" } });
    const name = await push.enqueue();
    await push.advance(DAY);
    expect(push.handler.names()).toEqual([]);
    await push.server.reload(pushQueues({ [QUEUE]: { rate: "1/s" } }));
    await push.advance(1000);
    expect(push.handler.names()).toEqual([name]);
  });
});

describe("requests in flight", () => {
  test("never number more than max_concurrent_requests, and one that ends makes room", async () => {
    const push = await startPush({ behaviour: hold, queue: { max_concurrent_requests: 3 } });
    await push.enqueueMany(10);
    await push.advance(MINUTE);
    expect(push.handler.deliveries).toHaveLength(3);
    (await push.handler.nth(1)).respond(200);
    (await push.handler.nth(2)).respond(500);
    await push.quiet();
    expect(push.handler.deliveries).toHaveLength(5);
    expect(push.handler.held()).toBe(3);
    expect((await push.server.queues.getQueue({ name: QUEUE })).queue?.stats?.leased).toBe(3n);
  });

  test("to a slow handler hold up no other queue, even at the same address", async () => {
    const push = await startPush({
      behaviour: hold,
      server: () => ({ queues: pushQueues({ slow: { max_concurrent_requests: 200 }, [QUEUE]: {} }) }),
    });
    await push.enqueueMany(250, "slow");
    push.handler.behaviour = 200;
    expect(await push.isStored(await push.enqueue())).toBe(false);
    expect(push.handler.held()).toBe(200);
  });

  test("to a dead handler hold up no other queue", async () => {
    const dead = await startHandler(({ response }) => response.destroy());
    const push = await startPush({
      server: ({ url }) => ({
        queues: pushQueues({ doomed: { target: "dead" }, [QUEUE]: {} }),
        services: { default: url, dead: dead.url },
      }),
    });
    await push.enqueueMany(50, "doomed");
    await push.enqueue({ name: "healthy", countdown: seconds(1) });
    await push.advance(1000);
    // The first 50 requests have made the queue back off, and one probe has followed.
    expect(dead.deliveries).toHaveLength(51);
    expect(push.handler.names()).toEqual(["healthy"]);
  });
});

describe("a push queue", () => {
  test("sends its tasks by ETA, then in the order they came", async () => {
    const push = await startPush({ queue: { max_concurrent_requests: 1 } });
    for (const [name, delay] of Object.entries({ late: 3, tiedFirst: 2, alsoTied: 2, early: 1 })) {
      await push.enqueue({ name, countdown: seconds(delay) });
    }
    await push.advance(3000);
    expect(push.handler.names()).toEqual(["early", "tiedFirst", "alsoTied", "late"]);
  });

  test("sends a task at its ETA, even one beyond the 24.8 days of a Node timer", async () => {
    const push = await startPush();
    await push.enqueue({ name: "far", eta: timestamp(START + 30 * DAY) });
    await push.enqueue({ name: "near", countdown: seconds(1) });
    await push.expectSentAfter(1000);
    await push.expectSentAfter(30 * DAY - 1000);
    expect(push.handler.names()).toEqual(["near", "far"]);
  });

  test("keeps its tasks while paused, and sends them when resumed", async () => {
    const push = await startPush();
    await push.server.queues.pauseQueue({ name: QUEUE });
    const name = await push.enqueue();
    await push.advance(HOUR);
    expect(push.handler.names()).toEqual([]);
    expect((await push.task(name)).waitingReason).toContain("paused");
    await push.server.queues.resumeQueue({ name: QUEUE });
    await push.quiet();
    expect(push.handler.names()).toEqual([name]);
  });

  test("keeps its tasks while disabled, and sends them when listed again", async () => {
    const push = await startPush();
    await push.server.reload(pushQueues({ other: {} }));
    const name = await push.enqueue();
    await push.advance(HOUR);
    expect(push.handler.names()).toEqual([]);
    await push.server.reload(pushQueues({ [QUEUE]: {} }));
    await push.quiet();
    expect(push.handler.names()).toEqual([name]);
  });

  test("made through the API dispatches too", async () => {
    const push = await startPush();
    await push.server.queues.putQueue({ queue: { name: "made" } });
    expect((await push.deliver({}, "made")).url).toBe("/_ah/queue/made");
  });
});
