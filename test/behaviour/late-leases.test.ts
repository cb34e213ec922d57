import { setImmediate as nextTurn } from "node:timers/promises";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { readCronFile } from "../../src/config/cron-file.js";
import { readQueueFile } from "../../src/config/queue-file.js";
import { DAY, SECOND } from "../../src/core/time.js";
import { openStore } from "../../src/store/open.js";
import { cloudTasks, queuePath, taskPath } from "../support/cloud-tasks.js";
import { tagged } from "../support/flow.js";
import { type Delivery, hold, startHandler } from "../support/handler.js";
import { launchOn } from "../support/launch.js";
import { pushQueues, startPush } from "../support/push.js";
import { QueueDriver } from "../support/queue.js";
import { bytes, connect, duration, epochMs } from "../support/rpc.js";
import { startTestServer } from "../support/server.js";

const NO_RETRIES = { retry_parameters: { task_retry_limit: 0 } };
const CRON = "cron: [{ url: /job, schedule: every 24 hours }]";

type Moment = "before the commit" | "after the commit";
const MOMENTS: Moment[] = ["before the commit", "after the commit"];

/** A server whose time can pass inside a transaction, as it does in a lock wait or while the server is frozen. */
async function startStalling(queues: string) {
  const handler = await startHandler();
  const maker = await startTestServer();
  await maker.stop();
  const { clock } = maker;
  const store = await openStore(maker.storeLocation, { clock, diskReserveBytes: 0 });
  let stall: { moment: Moment; ms: number } | undefined;
  const leaseTokens = new Set<number>();
  const passTimeAt = (moment: Moment) => {
    if (stall?.moment !== moment) return;
    // No timer fires, as in a frozen server.
    const [now, { ms }] = [clock.now(), stall];
    clock.now = () => now + ms;
    stall = undefined;
  };
  let gate: Promise<void> | undefined;
  /** Makes the writes that begin during `action` wait, until the returned function is called. */
  async function delayWrites(action: () => Promise<unknown>) {
    let proceed = () => {};
    gate = new Promise((resolve) => {
      proceed = resolve;
    });
    onTestFinished(proceed);
    await action();
    gate = undefined;
    return proceed;
  }
  const write = store.write.bind(store);
  store.write = async (work, options) => {
    if (gate) await gate;
    let hasLeased = false;
    const result = await write((tx) => {
      const update: typeof tx.tasks.update = (tasks) => {
        hasLeased ||= tasks.some(({ stage }) => stage === "leased");
        for (const { stage, token } of tasks) if (stage === "leased") leaseTokens.add(token);
        return tx.tasks.update(tasks);
      };
      const afterFinding =
        <Found>(find: (...args: never[]) => Promise<Found>) =>
        async (...args: never[]) => {
          const found = await find(...args);
          if (!Array.isArray(found) || found.length > 0) passTimeAt("before the commit");
          return found;
        };
      const { lockDue, getFirst, get } = tx.tasks;
      const finds = { lockDue: afterFinding(lockDue), getFirst: afterFinding(getFirst), get: afterFinding(get) };
      return work(Object.create(tx, { tasks: { value: { ...tx.tasks, ...finds, update } } }));
    }, options);
    if (hasLeased) passTimeAt("after the commit");
    return result;
  };
  const app = {
    queues: readQueueFile(bytes(queues), "queue.yaml").config,
    cron: readCronFile(bytes(CRON), "cron.yaml").jobs,
  };
  const running = await launchOn(store, handler.url, { clock, app });
  const connection = connect(running.address);
  onTestFinished(() => running.stop().finally(connection.close));
  await running.settled();
  const server = { ...running, ...connection };
  const jobs = new QueueDriver(server, "jobs");
  const stallOnce = (moment: Moment, ms: number) => {
    stall = { moment, ms };
  };
  /** Checks that the next request arrives under a whole lease, and that no attempt has been counted. */
  async function expectFreshRequest(name: string) {
    const delivery = await handler.nth(handler.deliveries.length || 1);
    await server.settled();
    const task = await jobs.get(name);
    expect([handler.names(), task.attempts]).toEqual([[name], 0]);
    expect(epochMs(task.leaseExpires)).toBe(clock.now() + 15 * SECOND);
    return delivery;
  }
  return { server, jobs, handler, clock, leaseTokens, stallOnce, delayWrites, expectFreshRequest };
}

function advanceMonotonicClock(ms: number) {
  const now = performance.now.bind(performance);
  const moved = vi.spyOn(performance, "now").mockImplementation(() => now() + ms);
  onTestFinished(() => moved.mockRestore());
}

describe.each(MOMENTS)("when time passes %s", (moment) => {
  test.each([11_500, 18_000])("a push task is sent once, under a new lease, after %d ms", async (ms) => {
    const rig = await startStalling(pushQueues({ jobs: { ...NO_RETRIES, flow_control: { ordered: true } } }));
    rig.handler.behaviour = hold;
    rig.stallOnce(moment, ms);
    await rig.jobs.add(...tagged("a1 a2"));
    (await rig.expectFreshRequest("a1")).respond(200);
    expect((await rig.handler.nth(2)).taskName).toBe("a2");
  });

  test("a worker gets a whole lease, on its task's first attempt", async () => {
    const queues = JSON.stringify({ queue: [{ name: "jobs", mode: "pull", ...NO_RETRIES }] });
    const { jobs, clock, stallOnce } = await startStalling(queues);
    await jobs.add("a");
    stallOnce(moment, 11_500);
    const [task] = await jobs.lease({ leaseDuration: duration(5 * SECOND), wait: duration(60 * SECOND) });
    expect([task.attempt, epochMs(task.leaseExpires)]).toEqual([1, clock.now() + 5 * SECOND]);
  });
});

test("RunTask on a paused queue sends its task under a whole lease after a lock wait", async () => {
  const rig = await startStalling(pushQueues({ jobs: { rate: "0/s" } }));
  rig.handler.behaviour = hold;
  await rig.jobs.add("a");
  rig.stallOnce("before the commit", 11_500);
  await rig.server.tasks.runTask({ queue: "jobs", name: "a" });
  await rig.expectFreshRequest("a");
});

test("a request whose lease ran out during a freeze is not sent, and is not counted", async () => {
  const { server, jobs, handler, stallOnce } = await startStalling(
    pushQueues({ jobs: { rate: "1/d", bucket_size: 1 } }),
  );
  stallOnce("after the commit", 18_000);
  await jobs.add("a");
  await server.settled();
  await expect.poll(() => server.load().pushRequests).toBe(0);
  expect([handler.names(), (await jobs.get("a")).attempts]).toEqual([[], 0]);
});

test("a lease that was granted late is renewed by its own age", async () => {
  const { server, jobs, handler, clock, stallOnce } = await startStalling(pushQueues({ jobs: {} }));
  handler.behaviour = hold;
  stallOnce("after the commit", 9_000);
  await jobs.add("a");
  await handler.nth(1);
  await server.settled();
  expect(epochMs((await jobs.get("a")).leaseExpires)).toBe(clock.now() + 15 * SECOND);
});

test("a running request's lease could outlast a lock wait of 12 seconds, whenever that began", async () => {
  const push = await startPush({ behaviour: hold });
  const { taskName } = await push.deliver();
  for (let step = 0; step < 8; step++) {
    await push.advance(900);
    expect(epochMs((await push.task(taskName)).leaseExpires)).toBeGreaterThan(push.server.clock.now() + 12 * SECOND);
  }
});

test("a renewal that comes after its request was interrupted does not lease the task again", async () => {
  const { server, jobs, handler, clock, delayWrites } = await startStalling(pushQueues({ jobs: {} }));
  handler.behaviour = hold;
  const task = { name: taskPath("jobs", "a"), httpRequest: { url: handler.url } };
  await cloudTasks(server).createTask({ parent: queuePath("jobs"), task });
  const { respond } = await handler.nth(1);
  await server.queues.pauseQueue({ name: "jobs" });
  await server.settled();
  const renew = await delayWrites(() => nextTurn(clock.advance(11 * SECOND)));
  respond(307, { location: "/next" });
  await expect.poll(() => server.load().pushRequests).toBe(0);
  renew();
  await server.settled();
  expect((await jobs.get("a")).state).toBe(TaskState.DUE);
});

test("a server that stops hangs up before it releases a task for others to send", async () => {
  const { server, jobs, handler, delayWrites } = await startStalling(pushQueues({ jobs: {} }));
  handler.behaviour = hold;
  await jobs.add("a");
  await handler.nth(1);
  await server.settled();
  const release = await delayWrites(async () => {
    void server.stop();
    await expect.poll(handler.held).toBe(0);
  });
  release();
});

test("a cron job is run under a new lease after a freeze", async () => {
  const { handler, clock, leaseTokens, stallOnce } = await startStalling(pushQueues({ jobs: {} }));
  stallOnce("after the commit", 18_000);
  clock.advance(DAY);
  await handler.nth(1);
  expect(leaseTokens.size).toBe(2);
});

test.each<[string, (delivery: Delivery) => void]>([
  ["a stale connection is not replaced", ({ response }) => response.destroy()],
  ["a redirect is not followed", ({ respond }) => respond(307, { location: "/next" })],
])("after a freeze while a request runs, %s", async (_, react) => {
  const push = await startPush({ queue: NO_RETRIES });
  const httpRequest = { url: push.handler.url };
  const create = (name: string) =>
    cloudTasks(push.server).createTask({
      parent: queuePath("jobs"),
      task: { name: taskPath("jobs", name), httpRequest },
    });
  await create("opens-the-connection");
  await push.quiet();
  push.handler.behaviour = hold;
  await create("a");
  const delivery = await push.handler.nth(2);
  await push.server.queues.pauseQueue({ name: "jobs" });
  // Only the monotonic clock moves, as if the system clock had also stepped back.
  advanceMonotonicClock(18 * SECOND);
  react(delivery);
  await expect.poll(() => push.server.load().pushRequests).toBe(0);
  expect([push.handler.deliveries.length, (await push.task("a")).attempts]).toEqual([2, 0]);
});

test("a response that came during a freeze counts, although its deadline has passed", async () => {
  const push = await startPush({ behaviour: hold, queue: NO_RETRIES });
  const { respond, taskName } = await push.deliver({ dispatchDeadline: duration(15 * SECOND) });
  respond(200);
  advanceMonotonicClock(18 * SECOND);
  push.server.clock.advance(18 * SECOND);
  await push.quiet();
  expect(await push.isStored(taskName)).toBe(false);
});
