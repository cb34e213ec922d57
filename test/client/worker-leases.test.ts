import { setImmediate as endOfTurn, setTimeout as sleep } from "node:timers/promises";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import type { LeasedTask, LeaseholdError } from "../../src/client/index.js";
import { clientOf, deadAddress, errorOf, startProxy } from "../support/client.js";
import { START, startTestServer } from "../support/server.js";

// A worker runs each task that it leases under a live lease, or gives it back. `remote` reaches the server through the
// proxy, and `jobs` directly.

async function setUp() {
  const server = await startTestServer({ queues: "queue:\n- { name: jobs, mode: pull }\n" });
  const proxy = await startProxy(() => server.address);
  const client = clientOf(proxy.address);
  const jobs = clientOf(server.address).queue("jobs");
  const errors: string[] = [];
  const waitingLeases = () => server.load().waitingLeases;
  return {
    server,
    proxy,
    client,
    jobs,
    remote: client.queue("jobs"),
    errors,
    waitingLeases,
    onError(error: Error) {
      // A busy machine can block the event loop for half of a short lease in any test.
      const { reason } = error as LeaseholdError;
      if (reason !== "EVENT_LOOP_BLOCKED") errors.push(reason);
    },
    emptied: () => expect.poll(async () => (await jobs.get()).stats.tasks).toBe(0),
    /** Lets a waiting poll lease the tasks, and keeps its response in the proxy. */
    async leaseOnTheWay(...names: string[]) {
      await expect.poll(waitingLeases).toBeGreaterThan(0);
      proxy.hold();
      await jobs.enqueueAll(names.map((name) => ({ name })));
      await expect.poll(async () => (await jobs.get()).stats.leased).toBe(names.length);
    },
  };
}

function blockEventLoop(ms: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

const UNUSED = { state: "due", attempts: 0 };

describe("starting a task", () => {
  test("a task whose lease ran out on its way is not started", async () => {
    const { server, proxy, jobs, remote, errors, onError, leaseOnTheWay } = await setUp();
    const handler = vi.fn();
    remote.work(handler, { leaseSeconds: 0.2, onError });
    await leaseOnTheWay("a");
    await Promise.all([sleep(200), server.advance(200)]);
    expect(await jobs.leaseTasks()).toMatchObject([{ name: "a", attempt: 2 }]);
    proxy.release();
    await expect.poll(() => errors).toEqual(["TASK_LEASE_EXPIRED"]);
    expect(handler).not.toHaveBeenCalled();
  });

  test("a task that ends a poll longer than its lease is run", async () => {
    const { jobs, errors, onError, emptied, waitingLeases } = await setUp();
    const handler = vi.fn();
    jobs.work(handler, { leaseSeconds: 0.2, onError });
    await expect.poll(waitingLeases).toBe(1);
    await sleep(300);
    await jobs.enqueue();
    await emptied();
    expect([handler.mock.calls.length, errors]).toEqual([1, []]);
  });

  test("if a batch loses a task before it starts, the others are released unused", async () => {
    const { proxy, jobs, remote, errors, onError, emptied, leaseOnTheWay } = await setUp();
    const batches: LeasedTask[][] = [];
    remote.workBatches((tasks) => batches.push(tasks), { leaseSeconds: 0.3, onError });
    await leaseOnTheWay("a", "b");
    await Promise.all([sleep(100), jobs.deleteTask("a")]);
    proxy.release();
    await emptied();
    expect(batches).toMatchObject([[{ name: "b", attempt: 1 }]]);
    expect(errors).toEqual([]);
  });

  test("a lease that is too short to be held is lengthened", async () => {
    const { jobs, onError, emptied } = await setUp();
    await jobs.enqueue();
    const leaseEnds: number[] = [];
    jobs.work((task) => leaseEnds.push(Number(task.leaseExpires)), { leaseSeconds: 0.001, onError });
    await emptied();
    expect(leaseEnds).toEqual([START + 100]);
  });

  test("tasks start even if every confirmation takes more than a third of the lease", async () => {
    const { proxy, remote, onError, leaseOnTheWay } = await setUp();
    const handler = vi.fn();
    remote.work(handler, { leaseSeconds: 0.45, onError });
    await leaseOnTheWay("a");
    for (let round = 0; round < 20 && handler.mock.calls.length === 0; round++) {
      await sleep(200);
      proxy.release();
      await endOfTurn();
      proxy.hold();
    }
    const runs = handler.mock.calls.length;
    proxy.release();
    expect(runs).toBe(1);
  });
});

test("a confirmation that waits in the socket while the process is blocked keeps the lease", async () => {
  const { server, proxy, jobs, remote, errors, onError, emptied } = await setUp();
  await jobs.enqueue({ name: "a" });
  const handler = async () => {
    const startedAt = performance.now();
    proxy.hold();
    await server.advance(1);
    while (Number((await jobs.getTask("a")).leaseExpires) === START + 1500) await sleep(5);
    proxy.release();
    await endOfTurn();
    blockEventLoop(startedAt + 1510 - performance.now());
    await sleep(20);
  };
  remote.work(handler, { leaseSeconds: 1.5, onError });
  await emptied();
  expect(errors).toEqual([]);
});

test("handlers that wait for each other all start, however short the first round is", async () => {
  const { jobs, errors, onError, emptied } = await setUp();
  await jobs.enqueueAll(Array.from({ length: 100 }, () => ({})));
  let started = 0;
  const handler = async () => {
    started++;
    while (started < 100) await sleep(20);
  };
  jobs.work(handler, { concurrency: 100, leaseSeconds: 4, onError });
  await emptied();
  expect([started, errors]).toEqual([100, []]);
});

test("after the event loop was blocked, leases are longer for a while, and onError is told once", async () => {
  const { jobs, emptied, waitingLeases } = await setUp();
  const realNow = performance.now.bind(performance);
  let skippedMs = 0;
  const now = vi.spyOn(performance, "now").mockImplementation(() => realNow() + skippedMs);
  onTestFinished(() => now.mockRestore());
  const messages: string[] = [];
  let leaseSeconds = 0;
  const handler = async (task: LeasedTask) => {
    leaseSeconds = (Number((await jobs.getTask(task.name)).leaseExpires) - START) / 1000;
    skippedMs += task.json<number>() * 1000;
    await sleep(150);
  };
  jobs.work(handler, { leaseSeconds: 60, onError: (error) => messages.push(error.message) });
  /** Runs a task that seems to block the loop for `seconds`, and returns the length of the lease that it ran under. */
  async function leaseOfTaskThatBlocks(seconds: number) {
    await jobs.enqueue({ json: seconds });
    await emptied();
    await Promise.all([expect.poll(waitingLeases).toBe(1), sleep(150)]);
    return leaseSeconds;
  }

  expect(await leaseOfTaskThatBlocks(15)).toBe(60);
  expect(await leaseOfTaskThatBlocks(40)).toBe(60);
  expect(await leaseOfTaskThatBlocks(100)).toBeCloseTo(160, -1.5);
  expect(await leaseOfTaskThatBlocks(0)).toBeCloseTo(400, -1.5);
  skippedMs += 3600_000;
  expect(await leaseOfTaskThatBlocks(0)).toBe(60);
  expect(messages).toEqual([expect.stringMatching(/^EVENT_LOOP_BLOCKED: .* leaseSeconds is only 60 s/)]);
});

describe("stopping", () => {
  /** Starts `stop` while the proxy holds a response, and checks that it waits for that response. */
  async function stopThenRelease(stop: () => Promise<void>, proxy: { release(): void }) {
    const stopped = stop();
    expect(await Promise.race([stopped, sleep(100, "waiting")])).toBe("waiting");
    proxy.release();
    await stopped;
  }

  test.each(["work", "workBatches"] as const)("%s releases the tasks that are on their way", async (method) => {
    const { proxy, jobs, remote, errors, onError, leaseOnTheWay } = await setUp();
    const handler = vi.fn();
    const worker = remote[method](handler, { concurrency: 2, onError });
    await leaseOnTheWay("a", "b");
    await stopThenRelease(() => Promise.race([worker.stop(), worker.stop()]), proxy);
    proxy.cut();
    expect((await jobs.listTasks()).tasks).toMatchObject([UNUSED, UNUSED]);
    expect([handler.mock.calls, errors]).toEqual([[], []]);
  });

  test("a worker ends its own poll, and leaves that of an equal worker on the same client", async () => {
    const { jobs, remote, errors, onError, emptied, waitingLeases } = await setUp();
    const [first, second] = [vi.fn(), vi.fn()];
    const worker = remote.work(first, { onError });
    remote.work(second, { onError });
    await expect.poll(waitingLeases).toBe(2);
    await worker.stop();
    expect(waitingLeases()).toBe(1);
    await jobs.enqueueAll([{}, {}]);
    await emptied();
    expect([first.mock.calls.length, second.mock.calls.length, errors]).toEqual([0, 2, []]);
  });

  test("a task that waits for its confirmation is released", async () => {
    const { server, proxy, jobs, remote, onError, leaseOnTheWay } = await setUp();
    const handler = vi.fn();
    const worker = remote.work(handler, { leaseSeconds: 0.3, onError });
    await leaseOnTheWay("a");
    await Promise.all([sleep(100), server.advance(1)]);
    proxy.release();
    await endOfTurn();
    proxy.hold();
    await expect.poll(async () => Number((await jobs.getTask("a")).leaseExpires)).toBe(START + 301);
    await stopThenRelease(() => worker.stop(), proxy);
    expect(await jobs.getTask("a")).toMatchObject(UNUSED);
    expect(handler).not.toHaveBeenCalled();
  });

  test("a worker stops without an error if there is no server, or the connection breaks", async () => {
    const { proxy, remote, errors, onError, waitingLeases } = await setUp();
    const unconnected = clientOf(await deadAddress()).queue("jobs");
    const workers = [remote, unconnected].map((queue) => queue.work(() => {}, { onError }));
    await expect.poll(waitingLeases).toBe(1);
    proxy.hold();
    const stopped = Promise.all(workers.map((worker) => worker.stop()));
    proxy.cut();
    await stopped;
    expect(errors).toEqual([]);
  });

  test("closing the client releases the tasks on their way to a lease by hand", async () => {
    const { proxy, client, jobs, remote, leaseOnTheWay } = await setUp();
    const lease = errorOf(remote.leaseTasks({ waitSeconds: 60, maxTasks: 2 }));
    await leaseOnTheWay("a", "b");
    await stopThenRelease(() => client.close(), proxy);
    expect((await lease).reason).toBe("CANCELLED");
    expect((await jobs.listTasks()).tasks).toMatchObject([UNUSED, UNUSED]);
  });
});
