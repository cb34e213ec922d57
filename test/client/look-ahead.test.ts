import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import type { LeasedTask, Queue, TaskSpec } from "../../src/client/index.js";
import { Leases } from "../../src/client/leases.js";
import { clientOf } from "../support/client.js";
import { startWithQueues, times } from "../support/queue.js";

// The workers' own clock stands still unless a test moves it, so that handlers are quick however busy the machine is.

async function setUp() {
  const { server } = await startWithQueues();
  let now = Math.ceil(performance.now());
  const clock = vi.spyOn(performance, "now").mockImplementation(() => now);
  onTestFinished(() => clock.mockRestore());
  const client = clientOf(server.address);
  const pass = (ms: number) => {
    now += ms;
  };
  return { server, client, jobs: client.queue("jobs"), other: client.queue("other"), pass };
}

/** A handler that finishes tasks at once, except that it holds those named "slow…" until `finishSlow` is called. */
function recorder() {
  const started: string[] = [];
  const held: (() => void)[] = [];
  let isOver = false;
  const finishSlow = () => {
    for (const finish of held.splice(0)) finish();
  };
  onTestFinished(() => {
    isOver = true;
    finishSlow();
  });
  const handler = ({ name }: LeasedTask) => {
    started.push(name);
    return name.startsWith("slow") && !isOver ? new Promise<void>((finish) => held.push(finish)) : undefined;
  };
  return { started, handler, finishSlow, slow: () => started.filter((name) => name.startsWith("slow")) };
}

/** Calls `onResponse` with each poll's `extraTasks`, and holds the response until that has resolved. */
function watchPolls(onResponse: (extraTasks: number) => unknown) {
  const { lease } = Leases.prototype;
  const spy = vi.spyOn(Leases.prototype, "lease").mockImplementation(async function (this: Leases, options, extra = 0) {
    const tasks = await lease.call(this, options, extra);
    await onResponse(extra);
    return tasks;
  });
  onTestFinished(() => spy.mockRestore());
}

const named = (prefix: string, count: number, spec: TaskSpec = {}) =>
  times(count, (index) => ({ name: `${prefix}${index}`, ...spec }));
const statsOf = async (queue: Queue) => (await queue.get()).stats;
const leasedIn = async (queue: Queue) => (await statsOf(queue)).leased;
const emptied = (queue: Queue) => expect.poll(() => statsOf(queue)).toMatchObject({ tasks: 0, failed: 0 });

/** Starts a worker with one slot, and returns when it has finished the quick tasks and is held up by a slow one. */
async function workUntilSlow(queue: Queue, behind: TaskSpec[], options = {}) {
  const work = recorder();
  await queue.enqueueAll([...named("quick", 100), ...behind]);
  const worker = queue.work(work.handler, options);
  await expect.poll(work.slow).toHaveLength(1);
  await expect.poll(() => statsOf(queue)).toMatchObject({ tasks: behind.length });
  return { ...work, worker };
}

describe("a worker that has tasks in hand", () => {
  async function withSlowTasksInHand() {
    const setup = await setUp();
    const work = await workUntilSlow(setup.jobs, named("slow", 8));
    await expect.poll(() => leasedIn(setup.jobs)).toBe(8);
    return { ...setup, ...work };
  }

  test("gives them back unused within 100 ms, and then shares slow tasks evenly with another", async () => {
    const { server, jobs, pass, ...first } = await withSlowTasksInHand();
    const second = recorder();
    clientOf(server.address).queue("jobs").work(second.handler);
    for (let round = 1; round <= 4; round++) {
      pass(99);
      await expect.poll(() => [first.slow().length, second.slow().length]).toEqual([round, round]);
      await expect.poll(() => statsOf(jobs)).toMatchObject({ leased: 2, retrying: 0 });
      pass(1000);
      for (const { finishSlow } of [first, second]) finishSlow();
      await expect.poll(async () => (await statsOf(jobs)).tasks).toBe(8 - 2 * round);
    }
  });

  test("starts none of them ahead of a task that has been urgent for 100 ms, and keeps their order", async () => {
    const { jobs, pass, started, finishSlow } = await withSlowTasksInHand();
    await jobs.enqueue({ name: "urgent", priority: 1 });
    // No timer fires between these two, as when the handler blocks the event loop.
    pass(100);
    finishSlow();
    await expect.poll(() => started.slice(100)).toEqual(["slow0", "urgent", "slow1"]);
    expect(await jobs.getTask("slow1")).toMatchObject({ attempts: 1 });
  });

  test.for([{}, { graceSeconds: 0 }])("leaves nothing leased, and no attempt used, after stop(%j)", async (options) => {
    const { jobs, worker, finishSlow, slow } = await withSlowTasksInHand();
    const stopped = worker.stop(options);
    await expect.poll(() => leasedIn(jobs)).toBeLessThanOrEqual(1);
    finishSlow();
    await stopped;
    const { tasks } = await jobs.listTasks();
    expect(tasks.length).toBeGreaterThanOrEqual(7);
    expect(tasks).toMatchObject(tasks.map(() => ({ state: "due", attempts: 0 })));
    expect(slow()).toEqual(["slow0"]);
  });

  test("gives them back before a task of another worker runs alone", async () => {
    const { server, jobs, other, finishSlow } = await withSlowTasksInHand();
    await other.enqueue({ retry: { taskRetryLimit: 1 } });
    await other.leaseTasks({ leaseSeconds: 1 });
    await server.advance(1000);
    const seen: unknown[] = [];
    other.work(async ({ runAlone }) => seen.push([runAlone, await leasedIn(jobs)]));
    await expect.poll(() => leasedIn(jobs)).toBe(1);
    finishSlow();
    await expect.poll(() => seen).toEqual([[true, 0]]);
  });
});

test.for([
  ["lookAhead is off", {}, { lookAhead: false }],
  ["the tasks have one retry", { retry: { taskRetryLimit: 1 } }, {}],
] as const)("no task waits in hand if %s", async ([, spec, options]) => {
  const { jobs } = await setUp();
  await workUntilSlow(jobs, named("slow", 8, spec), options);
  expect(await jobs.leaseTasks({ maxTasks: 8 })).toHaveLength(7);
});

test("a worker with slow handlers takes no task ahead", async () => {
  const { jobs, pass } = await setUp();
  await jobs.enqueueAll(named("task", 20));
  const leased: number[] = [];
  jobs.work(async () => {
    leased.push(await leasedIn(jobs));
    pass(20);
  });
  await emptied(jobs);
  expect(leased).toEqual(times(20, () => 1));
});

test("over a link too slow for extra tasks to arrive in time, a worker asks for none", async () => {
  const { jobs, pass } = await setUp();
  await jobs.enqueueAll(named("task", 40));
  const asked = new Set<number>();
  watchPolls((extraTasks) => [asked.add(extraTasks), pass(100)]);
  jobs.work(() => {}, { concurrency: 4 });
  await emptied(jobs);
  expect([...asked]).toEqual([0]);
});

test("one slot keeps the queue's order, even if responses pass each other or some tasks may not wait", async () => {
  const { jobs } = await setUp();
  let responses = 0;
  watchPolls(() => responses++ % 2 === 0 && sleep(5));
  const specs = named("task", 3000).map((spec, index) => (index % 700 ? spec : { ...spec, dedupKey: spec.name }));
  await jobs.enqueueAll(specs);
  const { handler, started } = recorder();
  jobs.work(handler);
  await emptied(jobs);
  expect(started).toEqual(specs.map(({ name }) => name));
});

test("concurrency and a queue's limit hold", async () => {
  const { client, jobs } = await setUp();
  const limited = client.queue("limited");
  await limited.put({ mode: "pull", flowControl: { maxLeasedTasks: 2 } });
  for (const [queue, most] of [[jobs, 3] as const, [limited, 2] as const]) {
    await queue.enqueueAll(named("task", 100));
    let [running, mostRunning] = [0, 0];
    const handler = async () => {
      mostRunning = Math.max(mostRunning, ++running);
      await queue.get();
      running--;
    };
    queue.work(handler, { concurrency: 3 });
    await emptied(queue);
    expect(mostRunning).toBe(most);
  }
});

test("batches in hand are whole, and keep to one tag", async () => {
  const { jobs } = await setUp();
  await jobs.enqueueAll(times(400, (index) => ({ tag: "ab"[index % 2] })));
  const batches: string[] = [];
  const leased: number[] = [];
  const handler = async (tasks: LeasedTask[]) => {
    batches.push(tasks.map(({ tag }) => tag).join(""));
    leased.push(await leasedIn(jobs));
  };
  jobs.workBatches(handler, { maxTasks: 5 });
  await emptied(jobs);
  expect(batches.sort()).toEqual([...times(40, () => "aaaaa"), ...times(40, () => "bbbbb")]);
  expect(Math.max(...leased)).toBeGreaterThan(25);
});

test("with nothing in hand, a result is sent with no timer", async () => {
  const { jobs } = await setUp();
  const { name } = await jobs.enqueue({ keepSeconds: 60 });
  onTestFinished(() => void vi.useRealTimers());
  const done = jobs.wait(name);
  jobs.work(() => {
    vi.useFakeTimers({ toFake: ["setTimeout"] });
    return 7;
  });
  expect((await done).json()).toBe(7);
});

describe("a worker of several queues", () => {
  test("lets them take turns at its one slot", async () => {
    const { client, jobs, other, pass } = await setUp();
    await Promise.all([jobs.enqueueAll(named("job", 5)), other.enqueueAll(named("other", 3))]);
    const order: string[] = [];
    const handler = ({ queue }: LeasedTask) => {
      order.push(queue[0]);
      pass(50);
    };
    client.work({ jobs: handler, other: handler });
    await Promise.all([emptied(jobs), emptied(other)]);
    expect(order.join("")).toBe("jojojojj");
  });

  test("does not let a backlog of quick tasks starve a queue whose tasks cannot wait in hand", async () => {
    const { client, jobs, other } = await setUp();
    await jobs.enqueueAll(named("job", 5000));
    await other.enqueueAll(named("other", 10, { retry: { taskRetryLimit: 0 } }));
    const { handler, started } = recorder();
    client.work({ jobs: handler, other: handler });
    await Promise.all([emptied(jobs), emptied(other)]);
    expect(started.indexOf("other9")).toBeLessThan(started.indexOf("job4999"));
  });

  test("gives an idle queue no slot, and gives back unused what arrives when none is free", async () => {
    const { server, client, jobs, other } = await setUp();
    const { handler, started, finishSlow } = recorder();
    const worker = client.work({ jobs: handler, other: handler }, { concurrency: 3 });
    await expect.poll(() => server.load().waitingLeases).toBe(2);
    await jobs.enqueueAll(named("slow", 3));
    await expect.poll(() => started).toHaveLength(3);
    await other.enqueue({ name: "late", retry: { taskRetryLimit: 0 } });
    await expect.poll(() => server.load().waitingLeases).toBe(0);
    await expect.poll(() => other.getTask("late")).toMatchObject({ state: "due", attempts: 0 });
    expect(started).toHaveLength(3);
    finishSlow();
    await emptied(other);
    await worker.stop();
    expect(server.load().waitingLeases).toBe(0);
  });

  test("gives a queue a turn after one give-back, though it has fewer tasks than there are slots", async () => {
    const { server, client, jobs, other } = await setUp();
    let [runs, runsAtArrival, runsBetween] = [0, Infinity, Infinity];
    const handlers = {
      async jobs() {
        runs++;
        if (runsBetween === Infinity) await sleep(1);
      },
      other() {
        runsBetween = runs - runsAtArrival;
      },
    };
    client.work(handlers, { concurrency: 8, lookAhead: false });
    await expect.poll(() => server.load().waitingLeases).toBe(2);
    await jobs.enqueueAll(named("job", 400));
    await expect.poll(() => runs).toBeGreaterThan(8);
    await other.enqueue();
    runsAtArrival = runs;
    await emptied(other);
    expect(runsBetween).toBeLessThan(64);
  });

  test.for([{ leaseRatePerSecond: 0.1 }, { ratePerTagPerSecond: 0.1 }])("loses no token of %j", async (flowControl) => {
    const { server, client, jobs, other } = await setUp();
    await other.put({ mode: "pull", flowControl });
    const { handler, started, finishSlow } = recorder();
    client.work({ jobs: handler, other: handler });
    await expect.poll(() => server.load().waitingLeases).toBe(2);
    await jobs.enqueueAll(named("slow", 2));
    await expect.poll(() => started).toEqual(["slow0"]);
    await other.enqueue({ name: "limited" });
    await expect.poll(() => server.load().waitingLeases).toBe(0);
    await expect.poll(() => other.getTask("limited")).toMatchObject({ state: "due", attempts: 0 });
    finishSlow();
    await expect.poll(() => started).toHaveLength(2);
    finishSlow();
    await expect.poll(() => started).toContain("limited");
  });

  test("goes on with the others if one queue does not exist", async () => {
    const { client, jobs } = await setUp();
    await jobs.enqueueAll(named("job", 3));
    const onError = vi.fn();
    client.work({ missing() {}, jobs() {} }, { onError });
    await emptied(jobs);
    expect(onError.mock.calls[0][0].reason).toBe("UNKNOWN_QUEUE");
  });

  test("refuses wrong arguments at once, by name", async () => {
    const { client } = await setUp();
    expect(() => client.work({})).toThrow("at least one queue");
    expect(() => client.work({ jobs: "handler" as never })).toThrow('handlers["jobs"] must be a function');
    expect(() => client.work({ jobs() {} }, { lookAhead: 0 as never })).toThrow("options.lookAhead");
  });
});
