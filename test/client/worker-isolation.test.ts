import { describe, expect, onTestFinished, test, vi } from "vitest";
import { type LeasedTask, PermanentTaskFailure, type Queue, RetryLater } from "../../src/client/index.js";
import { PROCESS } from "../../src/client/worker/process-state.js";
import { MINUTE } from "../../src/core/time.js";
import { clientOf, deadAddress, errorOf, startProxy } from "../support/client.js";
import { LEASE_MS, startWithQueues, times } from "../support/queue.js";

async function setUp(retryLimit = 1) {
  const { server, jobs: driver } = await startWithQueues({ retryLimit });
  const client = clientOf(server.address);
  const errors: Error[] = [];
  const options = { onError: (error: Error) => errors.push(error), leaseSeconds: 3600 };
  /** Adds tasks to `jobs` as a crash leaves them. */
  async function addSuspects(...names: string[]) {
    await driver.add(...names);
    await driver.lease();
    await server.advance(LEASE_MS);
  }
  const other = clientOf(server.address).queue("other");
  return { server, client, jobs: client.queue("jobs"), other, errors, options, addSuspects };
}

/** A handler that runs until `finish` is called, or the test ends. It ignores its signal. */
function heldHandler() {
  const started: string[] = [];
  let finish = () => {};
  const finished = new Promise<void>((resolve) => {
    finish = resolve;
  });
  onTestFinished(finish);
  const handler = (task: LeasedTask) => {
    started.push(task.name);
    return finished;
  };
  return { started, finish, handler };
}

const statsOf = async (queue: Queue) => (await queue.get()).stats;
const emptied = (queue: Queue) => expect.poll(() => statsOf(queue)).toMatchObject({ tasks: 0, failed: 0 });

describe("a task that must run alone", () => {
  test.for(["work", "workBatches"] as const)("has the only lease of its process, with %s", async (method) => {
    const { jobs, other, errors, options, addSuspects } = await setUp();
    await addSuspects("a", "b", "c");
    await Promise.all([jobs, other].map((queue) => queue.enqueueAll(times(40, () => ({})))));
    const seen: unknown[] = [];
    const handler = async (given: LeasedTask | LeasedTask[]) => {
      for (const { name, runAlone, attempt } of [given].flat()) {
        if (runAlone) seen.push([name, attempt, (await statsOf(jobs)).leased + (await statsOf(other)).leased]);
      }
    };
    for (const queue of [other, jobs, jobs]) queue[method](handler, { ...options, concurrency: 2 });
    await Promise.all([emptied(jobs), emptied(other)]);
    expect(seen.sort()).toEqual(["a", "b", "c"].map((name) => [name, 2, 1]));
    expect(errors).toEqual([]);
  });

  async function waitingForNeighbour() {
    const setup = await setUp();
    const { server, jobs, other, options, addSuspects } = setup;
    const [neighbour, suspect] = [heldHandler(), heldHandler()];
    suspect.finish();
    await addSuspects("a");
    await other.enqueue({ name: "long" });
    other.work(neighbour.handler, { ...options, concurrency: 2 });
    await expect.poll(() => neighbour.started).toEqual(["long"]);
    await expect.poll(() => server.load().waitingLeases).toBe(1);
    const worker = jobs.work(suspect.handler, options);
    await expect.poll(() => server.load().waitingLeases).toBe(0);
    await other.enqueue({ name: "next" });
    return { ...setup, neighbour, suspect, worker };
  }

  test("waits for another client's handler, and nothing starts meanwhile", async () => {
    const { jobs, other, neighbour, suspect, errors } = await waitingForNeighbour();
    expect(await other.getTask("next")).toMatchObject({ state: "due" });
    expect(suspect.started).toEqual([]);
    neighbour.finish();
    await Promise.all([emptied(jobs), emptied(other)]);
    expect([suspect.started, errors]).toEqual([["a"], []]);
  });

  test("is released if its worker stops while it waits, and the other workers go on", async () => {
    const { jobs, neighbour, worker } = await waitingForNeighbour();
    await worker.stop();
    expect(await jobs.getTask("a")).toMatchObject({ state: "due", attempts: 1 });
    await expect.poll(() => neighbour.started).toEqual(["long", "next"]);
  });

  test("does not hold up the process for ever if a neighbour never ends", async () => {
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"], shouldAdvanceTime: true });
    onTestFinished(() => {
      vi.useRealTimers();
      Object.assign(PROCESS, { failedWaits: 0, postponesUntil: 0 });
    });
    const { jobs, neighbour, suspect } = await waitingForNeighbour();
    vi.advanceTimersByTime(5 * MINUTE);
    vi.useRealTimers();
    await expect.poll(() => neighbour.started).toEqual(["long", "next"]);
    await expect.poll(() => jobs.getTask("a")).toMatchObject({ state: "scheduled", attempts: 1 });
    expect(suspect.started).toEqual([]);
  });

  test("waits for a handler that has timed out and is still running", async () => {
    const { server, jobs, other, errors, options, addSuspects } = await setUp();
    await addSuspects("a");
    await other.enqueue({ retry: { taskRetryLimit: 0 } });
    const overdue = heldHandler();
    other.work(overdue.handler, { ...options, handlerTimeoutSeconds: 0.01 });
    await expect.poll(() => statsOf(other)).toMatchObject({ failed: 1 });
    await expect.poll(() => server.load().waitingLeases).toBe(1);
    const events: string[] = [];
    jobs.work(() => events.push("suspect"), options);
    await expect.poll(() => server.load().waitingLeases).toBe(0);
    // These round trips outlast those that the worker would need to start the task.
    for (let trip = 0; trip < 10; trip++) await jobs.get();
    events.push("overdue handler");
    overdue.finish();
    await emptied(jobs);
    expect([events, errors.length]).toEqual([["overdue handler", "suspect"], 1]);
  });

  test("keeps its place in an ordered queue", async () => {
    const { server, client, options } = await setUp();
    const queue = client.queue("ordered");
    await queue.put({ mode: "pull", retry: { taskRetryLimit: 1 }, flowControl: { ordered: true } });
    await queue.enqueueAll(["a1", "b1", "a2", "b2"].map((name) => ({ name, tag: name[0] })));
    await queue.leaseTasks({ maxTasks: 10 });
    await server.advance(LEASE_MS);
    const seen: string[] = [];
    queue.work((task) => seen.push(task.name), { ...options, concurrency: 10 });
    await emptied(queue);
    expect(["a", "b"].map((tag) => seen.filter((name) => name[0] === tag).join())).toEqual(["a1,a2", "b1,b2"]);
  });
});

test.for([1, 100])("with a retry limit of %i, a task that makes its batch throw fails alone", async (retryLimit) => {
  const { jobs, options } = await setUp(retryLimit);
  await jobs.enqueueAll(["a", "bad", "c", "d"].map((name) => ({ name })));
  let [running, mostRunning] = [0, 0];
  const handler = async (tasks: LeasedTask[]) => {
    mostRunning = Math.max(mostRunning, ++running);
    await jobs.get();
    running--;
    if (tasks.some(({ name }) => name === "bad")) throw new Error("bad task");
  };
  jobs.workBatches(handler, { ...options, maxBackoffSeconds: 0 });
  await expect.poll(() => statsOf(jobs)).toMatchObject({ doneLastMinute: 3 });
  expect(await jobs.getTask("bad")).toMatchObject({ lastAttempt: { outcome: expect.stringContaining("bad task") } });
  expect(mostRunning).toBe(1);
});

test.for([
  ["returns", undefined, { doneLastMinute: 1 }],
  ["fails for good", new PermanentTaskFailure("bad"), { failed: 1 }],
  ["postpones its task", new RetryLater({ seconds: 60 }), { tasks: 1, leased: 0, failed: 0 }],
] as const)("if a handler %s while the server is away, the server hears of it later", async ([, thrown, stats]) => {
  const { server, jobs, options } = await setUp();
  let target = server.address;
  const proxy = await startProxy(() => target);
  const { handler, started, finish } = heldHandler();
  await jobs.enqueue({ name: "a" });
  const failedFor: unknown[] = [];
  const onError = (error: Error, task?: LeasedTask) => error === thrown || failedFor.push(task?.name);
  clientOf(proxy.address, { timeoutSeconds: 0.3 })
    .queue("jobs")
    .work((task) => handler(task).then(() => thrown && Promise.reject(thrown)), { ...options, onError });
  await expect.poll(() => started).toEqual(["a"]);
  target = await deadAddress();
  proxy.cut();
  finish();
  await expect.poll(() => failedFor).toContain("a");
  target = server.address;
  await expect.poll(() => statsOf(jobs)).toMatchObject(stats);
  expect(started).toEqual(["a"]);
});

describe("a grace period", () => {
  test.for(["stop", "close"])("of %s lets handlers finish, and then costs the others no attempt", async (method) => {
    const { client, server, jobs, errors, options } = await setUp(0);
    await jobs.enqueueAll(["finishes", "returns", "throws", "ignores"].map((name) => ({ name })));
    const [finishing, ignoring] = [heldHandler(), heldHandler()];
    const signals: AbortSignal[] = [];
    const worker = jobs.work(
      async (task, signal) => {
        signals.push(signal);
        if (task.name === "finishes") return finishing.handler(task);
        if (task.name === "ignores") return ignoring.handler(task);
        await new Promise((resolve) => signal.addEventListener("abort", resolve));
        if (task.name === "throws") throw new Error("the connection was closed");
      },
      { ...options, concurrency: 4 },
    );
    await expect.poll(() => signals.length).toBe(4);
    const stop = (graceSeconds: number) =>
      method === "stop" ? worker.stop({ graceSeconds }) : client.close({ graceSeconds });
    const patientStop = stop(3600);
    finishing.finish();
    const observer = clientOf(server.address).queue("jobs");
    await expect.poll(() => statsOf(observer)).toMatchObject({ tasks: 3 });
    await Promise.all([stop(0), patientStop]);
    expect(signals.map(({ aborted }) => aborted)).toEqual([false, true, true, true]);
    expect((await observer.listTasks()).tasks).toMatchObject(times(3, () => ({ state: "due", attempts: 0 })));
    expect(errors).toEqual([]);
  });

  test("interrupts a task that runs alone", async () => {
    const { jobs, options, addSuspects } = await setUp();
    await addSuspects("a");
    const { handler, started } = heldHandler();
    const worker = jobs.work(handler, options);
    await expect.poll(() => started).toEqual(["a"]);
    await worker.stop({ graceSeconds: 0 });
    expect(await jobs.leaseTasks()).toMatchObject([{ attempt: 2, runAlone: true, isLastAttempt: true }]);
  });

  test("must be a number of seconds", async () => {
    const { client, jobs } = await setUp();
    const worker = jobs.work(() => {});
    expect((await errorOf(worker.stop({ graceSeconds: -1 }))).message).toContain("options.graceSeconds must be");
    expect((await errorOf(client.close({ graceSeconds: Number.NaN }))).reason).toBe("INVALID_REQUEST");
    expect(() => client.stopOnSignals({ grace: 1 } as object)).toThrow('unknown key "grace"');
  });
});

test("a client that has closed leaves the signals alone", async () => {
  const { client } = await setUp();
  const before = process.listenerCount("SIGTERM");
  client.stopOnSignals();
  client.stopOnSignals({ graceSeconds: 1 });
  expect(process.listenerCount("SIGTERM")).toBe(before + 1);
  await client.close();
  expect(process.listenerCount("SIGTERM")).toBe(before);
});
