import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import type { LeasedTask, LeaseholdError, Queue } from "../../src/client/index.js";
import { clientOf, startProxy } from "../support/client.js";
import { startTestServer } from "../support/server.js";

async function setUp() {
  const server = await startTestServer({ queues: "queue:\n- { name: jobs, mode: pull }\n" });
  const client = clientOf(server.address);
  const errors: [string, string | undefined][] = [];
  const onError = (error: Error, task?: LeasedTask) => {
    // A busy machine can block the event loop for half of a short lease in any test.
    const { reason = error.message } = error as LeaseholdError;
    if (reason !== "EVENT_LOOP_BLOCKED") errors.push([reason, task?.name]);
  };
  return { server, client, jobs: client.queue("jobs"), errors, onError };
}

/** Holds handlers until it is opened, or the test ends. */
function gate() {
  let open = () => {};
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  onTestFinished(open);
  return { open, opened };
}

const named = (...names: string[]) => names.map((name) => ({ name }));
const statsOf = async (queue: Queue) => (await queue.get()).stats;
const emptied = (queue: Queue) => expect.poll(() => statsOf(queue)).toMatchObject({ tasks: 0 });
const etaOf = async (queue: Queue, name: string) => Number((await queue.getTask(name)).eta);

describe("work", () => {
  test("waits in one poll, and fills every slot", async () => {
    const concurrency = 64;
    const { server, jobs } = await setUp();
    const { open, opened } = gate();
    const worker = jobs.work(() => opened, { concurrency });
    await expect.poll(() => server.load().waitingLeases).toBe(1);
    await jobs.enqueueAll(Array(concurrency + 1).fill({}));
    await expect.poll(() => statsOf(jobs)).toMatchObject({ leased: concurrency });
    open();
    await emptied(jobs);
    await worker.stop();
  });

  test("runs each task of its tag once, and deletes it", async () => {
    const { jobs, errors, onError } = await setUp();
    const seen: number[] = [];
    const worker = jobs.work((task) => seen.push(task.json()), { concurrency: 1500, tag: "mine", onError });
    const numbers = Array.from({ length: 2000 }, (_, n) => n);
    await jobs.enqueueAll([{ name: "other" }, ...numbers.map((json) => ({ json, tag: "mine" }))]);
    await expect.poll(() => seen.length).toBe(2000);
    await worker.stop();
    expect(seen.sort((a, b) => a - b)).toEqual(numbers);
    expect((await jobs.listTasks()).tasks).toMatchObject([{ name: "other", attempts: 0 }]);
    expect(errors).toEqual([]);
  });

  test("leases no more than can start, and a slow task holds up only its own slot", async () => {
    const { jobs } = await setUp();
    const [slow, others] = [gate(), gate()];
    await jobs.enqueueAll(named(..."abcdefghij"));
    jobs.work((task) => (task.name === "a" ? slow : others).opened, { concurrency: 3 });
    await expect.poll(() => statsOf(jobs)).toMatchObject({ tasks: 10, leased: 3 });
    expect(await jobs.leaseTasks({ maxTasks: 2 })).toMatchObject(named("d", "e"));
    others.open();
    await expect.poll(async () => (await jobs.listTasks()).tasks.map(({ name }) => name).sort()).toEqual([..."ade"]);
  });

  test("a throw holds the task for a backoff that grows from the minimum to the maximum", async () => {
    const { server, jobs, errors, onError } = await setUp();
    await jobs.enqueue({ name: "a" });
    const options = { leaseSeconds: 1000, minBackoffSeconds: 10, maxBackoffSeconds: 50, onError };
    jobs.work((task) => task.attempt > 5 || Promise.reject(`attempt ${task.attempt}`), options);
    const bounds = [10, 20, 40, 50, 50].map((most) => [Math.max(most / 2, 10) * 1000, most * 1000]);
    for (const [index, [least, most]] of bounds.entries()) {
      await expect.poll(() => errors[index]).toEqual([`attempt ${index + 1}`, "a"]);
      const backoffMs = async () => (await etaOf(jobs, "a")) - server.clock.now();
      await expect.poll(backoffMs).toBeGreaterThanOrEqual(least);
      expect(await backoffMs()).toBeLessThanOrEqual(most);
      await server.advance(most);
    }
    await emptied(jobs);
  });

  test("the signal is aborted when the server has ended the lease", async () => {
    const { jobs, errors, onError } = await setUp();
    await jobs.enqueue({ name: "a" });
    async function handler(task: LeasedTask, signal: AbortSignal) {
      await jobs.pause();
      await jobs.modifyLease(task, 0);
      await sleep(30_000, 0, { signal });
    }
    const worker = jobs.work(handler, { leaseSeconds: 1.5, onError });
    await expect.poll(() => errors).toHaveLength(1);
    await worker.stop();
    expect(errors).toEqual([["TASK_LEASE_EXPIRED", "a"]]);
  });

  test("the signal is aborted when no extension is confirmed, and giving up does not delete the task", async () => {
    const { server, jobs, errors, onError } = await setUp();
    const proxy = await startProxy(() => server.address);
    await jobs.enqueue({ name: "a" });
    const handler = async (_: LeasedTask, signal: AbortSignal) => {
      proxy.hold();
      await once(signal, "abort");
      proxy.release();
    };
    const worker = clientOf(proxy.address).queue("jobs").work(handler, { leaseSeconds: 0.1, onError });
    await expect.poll(() => errors).toEqual([["TASK_LEASE_EXPIRED", "a"]]);
    await worker.stop();
    expect(await statsOf(jobs)).toMatchObject({ tasks: 1 });
  });

  test("stop lets a running handler finish, and gives back unused what had not started", async () => {
    const { jobs } = await setUp();
    const running = gate();
    await jobs.enqueueAll(named("a", "b", "c"));
    let stopped: Promise<void> | undefined;
    const handler = () => {
      stopped = worker.stop();
      return running.opened;
    };
    const worker = jobs.work(handler, { concurrency: 3 });
    await expect.poll(() => stopped !== undefined).toBe(true);
    await expect.poll(() => statsOf(jobs)).toMatchObject({ tasks: 3, leased: 1 });
    running.open();
    await stopped;
    const unused = { state: "due", attempts: 0 };
    expect((await jobs.listTasks()).tasks).toMatchObject([unused, unused]);
  });

  test("closing the client stops its workers first, and one started later ends by itself", async () => {
    const { server, client, jobs, errors, onError } = await setUp();
    const [started, running] = [gate(), gate()];
    await jobs.enqueue();
    jobs.work(() => Promise.all([started.open(), running.opened]), { concurrency: 2, onError });
    await started.opened;
    const closed = client.close();
    running.open();
    await closed;
    expect(await statsOf(clientOf(server.address).queue("jobs"))).toMatchObject({ tasks: 0 });
    jobs.work(() => {}, { onError });
    await expect.poll(() => errors).toEqual([["CANCELLED", undefined]]);
  });

  test("pauses after a lasting error, outlives a throwing onError, and goes on once the queue exists", async () => {
    const { client } = await setUp();
    const printed = vi.spyOn(console, "error").mockImplementation(() => {});
    onTestFinished(() => printed.mockRestore());
    const late = client.queue("late");
    const times: number[] = [];
    const onError = (error: Error) => {
      times.push(performance.now());
      throw error;
    };
    late.work(() => {}, { concurrency: 3000, onError });
    await expect.poll(() => times.length).toBeGreaterThan(1);
    expect(times[1] - times[0]).toBeGreaterThan(50);
    expect(printed.mock.calls[0][0]).toMatch(/onError failed: "UNKNOWN_QUEUE/);
    await late.put({ mode: "pull" });
    await late.enqueue();
    await emptied(late);
  });

  test("with no onError, a failure is printed with its stack, indented and with no terminal controls", async () => {
    const { jobs } = await setUp();
    const printed = vi.spyOn(console, "error").mockImplementation(() => {});
    onTestFinished(() => printed.mockRestore());
    await jobs.enqueue({ name: "a" });
    jobs.work(() => Promise.reject(new Error("two\nlines \u001b[2J\u009b2J\u007f\u202e\u2028 é %s")));
    const message = String.raw`"two\nlines \u001b[2J\u009b2J\u007f\u202e\u2028 é %s"`;
    await expect.poll(() => printed.mock.calls).toHaveLength(1);
    expect(printed.mock.calls[0][0].split("\n").slice(0, 4)).toEqual([
      `leasehold worker: queue "jobs", task a: ${message}`,
      "  Error: two",
      String.raw`  lines \u001b[2J\u009b2J\u007f\u202e\u2028 é %s`,
      expect.stringMatching(/^ +at .*worker\.test\.ts/),
    ]);
  });

  test("wrong arguments fail at once, by name", async () => {
    const { jobs } = await setUp();
    expect(() => jobs.work(undefined as never)).toThrow("handler must be a function");
    expect(() => jobs.workBatches(() => {}, { maxTasks: 1001 })).toThrow("options.maxTasks must be at most 1000");
    for (const options of [
      { concurrency: 0 },
      { leaseSeconds: 0 },
      { leaseSeconds: 604_801 },
      { tag: "é".repeat(251) },
      { minBackoffSeconds: 2, maxBackoffSeconds: 1 },
      { handlerTimeoutSeconds: 0 },
      { onError: "log" },
      { maxTasks: 5 },
    ]) {
      expect(() => jobs.work(() => {}, options as never)).toThrow(Object.keys(options)[0]);
    }
  });
});

describe("workBatches", () => {
  test("hands over the tasks of one tag together, up to maxTasks", async () => {
    const { jobs } = await setUp();
    await jobs.enqueueAll([..."xyxyxx"].map((tag) => ({ tag })));
    const batches: string[] = [];
    const handler = (tasks: LeasedTask[]) => {
      const taken = tasks.splice(0);
      batches.push(taken.map(({ tag }) => tag).join(""));
    };
    jobs.workBatches(handler, { maxTasks: 3, concurrency: 2 });
    await emptied(jobs);
    expect(batches.sort()).toEqual(["x", "xxx", "yy"]);
  });

  test("one lost lease aborts the batch, and the other tasks lose no attempt", async () => {
    const { jobs, errors, onError } = await setUp();
    await jobs.enqueueAll(named("a", "b"));
    const calls: string[] = [];
    const handler = async (tasks: LeasedTask[], signal: AbortSignal) => {
      calls.push(tasks.map(({ name, attempt }) => name + attempt).join());
      if (tasks.length === 2) await Promise.all([jobs.deleteTask("b"), once(signal, "abort")]);
    };
    jobs.workBatches(handler, { leaseSeconds: 1.5, onError });
    await emptied(jobs);
    expect(calls).toEqual(["a1,b1", "a1"]);
    expect(errors).toEqual([]);
  });
});
