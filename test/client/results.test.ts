import { once } from "node:events";
import { inspect } from "node:util";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { type LeasedTask, PermanentTaskFailure, RetryLater } from "../../src/client/index.js";
import { LIMITS } from "../../src/core/limits.js";
import { clientOf, errorOf, startProxy } from "../support/client.js";
import { START, startTestServer } from "../support/server.js";
import { startWithWatchedStore } from "../support/watched-store.js";

const QUEUES = `queue:
- { name: jobs, mode: pull, keep_finished: 1d }
- { name: plain, mode: pull }
`;
const MIB = 1024 * 1024;

async function setUp() {
  const server = await startTestServer({ queues: QUEUES });
  const client = clientOf(server.address);
  const errors: string[] = [];
  const onError = ({ message }: Error) => void (message.startsWith("EVENT_LOOP_BLOCKED") || errors.push(message));
  const waiting = (count: number) => expect.poll(() => server.load().taskWaits).toBe(count);
  return { server, client, jobs: client.queue("jobs"), plain: client.queue("plain"), errors, onError, waiting };
}

describe("a kept task", () => {
  test("does not lose its result to a server that is overloaded for a moment", async () => {
    const { server, store } = await startWithWatchedStore();
    const jobs = clientOf(server.address).queue("jobs");
    await jobs.enqueue({ name: "a", keepSeconds: 60 });
    const [task] = await jobs.leaseTasks();
    store.overloads = 2;
    await jobs.deleteTask(task, { result: { pages: 3 } });
    expect([store.overloads, (await jobs.wait("a")).json()]).toEqual([0, { pages: 3 }]);
  });

  test("is read with its result, progress, metadata and times, and is listed and counted by its state", async () => {
    const { server, client, jobs } = await setUp();
    await jobs.enqueueAll([{ name: "a", json: 1, metadata: { by: "ann" } }, { name: "b" }]);
    const [task] = await jobs.leaseTasks();
    expect(task).toMatchObject({ metadata: { by: "ann" }, isKept: true, progress: undefined });
    await jobs.modifyLease(task, 60, { progress: { page: 2 } });
    await server.advance(1000);
    await jobs.deleteTask(task, { result: { pages: 3 } });
    await jobs.cancelTask("b");

    const read = await jobs.getTask("a");
    const times = { started: new Date(START), finishedAt: new Date(START + 1000) };
    const summary = { state: "completed", progress: { page: 2 }, resultSize: 11, metadata: { by: "ann" }, ...times };
    expect(read).toMatchObject(summary);
    expect([read.json(), read.resultJson(), read.result.length]).toEqual([1, { pages: 3 }, 11]);
    expect((await jobs.listTasks({ state: "completed" })).tasks).toMatchObject([summary]);
    expect((await jobs.listTasks({ state: "cancelled" })).tasks).toMatchObject([{ name: "b" }]);
    expect((await jobs.listTasks()).tasks).toEqual([]);
    expect(await jobs.summarizeTasks()).toMatchObject({ completed: { tasks: 1 }, cancelled: { tasks: 1 } });
    const { finishedBytes } = (await jobs.get()).stats;
    expect(finishedBytes).toBeGreaterThan(0);
    expect(await client.getStorage()).toMatchObject({ finishedBytes, finishedLimitBytes: 1024 * MIB });
  });

  test("put sets keepFinishedSeconds, keeps it if it is left out, and clears it with 0", async () => {
    const { plain } = await setUp();
    const put = async (keepFinishedSeconds?: number) =>
      (await plain.put({ mode: "pull", keepFinishedSeconds })).settings.keepFinishedSeconds;
    expect([await put(90), await put(), await put(0)]).toEqual([90, 90, undefined]);
  });

  test("metadata past a limit is refused by that limit's name, and its neighbours are stored", async () => {
    const { jobs } = await setUp();
    const many = Object.fromEntries(Array.from({ length: 33 }, (_, index) => [`k${index}`, ""]));
    const specs = [{ metadata: many }, { metadata: { k: "x".repeat(8192) } }, { name: "fine" }];
    const { results } = await errorOf(jobs.enqueueAll(specs));
    expect(results?.map(String).slice(0, 2)).toEqual([expect.stringContaining("32"), expect.stringContaining("8192")]);
    expect((await errorOf(jobs.enqueue({ metadata: { n: 1 } as never }))).message).toContain('spec.metadata["n"]');
    expect((await jobs.listTasks()).tasks).toMatchObject([{ name: "fine" }]);
  });
});

describe("a result", () => {
  test("is what the handler returns: JSON, bytes as they are, or nothing", async () => {
    const { plain } = await setUp();
    const values = [{ at: new Date(0) }, "text", null, 0, Uint8Array.of(255, 0), undefined];
    plain.work((task) => values[task.json<number>()]);
    const done = await Promise.all(values.map((_, json) => plain.run({ json })));
    expect(done.slice(0, 4).map((each) => each.json())).toEqual([{ at: "1970-01-01T00:00:00.000Z" }, "text", null, 0]);
    expect([[...done[4].result], done[5].text(), done[5].json()]).toEqual([[255, 0], "", undefined]);
    expect(() => done[4].json()).toThrow("is not JSON");
    expect(await plain.getTask(done[0].name)).toMatchObject({ keepSeconds: 3600 });
  });

  const circular: Record<string, unknown> = {};
  circular.self = circular;
  test.for<[string, unknown]>([
    ["circular", circular],
    ["BigInt", { id: 1n }],
    ["kkk", { ["k".repeat(40 * MIB)]: new Set() }],
    ["of the class Map", new Map([[1, 2]])],
    ["a value that JSON can hold", () => {}],
    ["the limit is 1048576", "x".repeat(2 * MIB)],
    ["the limit is 1048576", new Uint8Array(MIB + 1)],
  ])("that is refused with '%s' completes its task once, and its reader gets the reason", async ([reason, value]) => {
    const { jobs, errors, onError } = await setUp();
    jobs.work(() => value, { onError });
    const lost = { reason: "RESULT_LOST", taskName: "a", message: expect.stringContaining(reason) };
    expect(await errorOf(jobs.run({ name: "a" }))).toMatchObject(lost);
    const task = await jobs.getTask("a");
    expect([task.state, task.attempts, errors]).toEqual(["completed", 1, []]);
    expect(inspect({ ...task }) + inspect(task) + JSON.stringify(task)).toContain(reason);
    expect(() => task.result).toThrow(reason);
    expect(() => task.resultJson()).toThrow("RESULT_LOST");
  });

  test("is not encoded for a task that is not kept", async () => {
    const { plain } = await setUp();
    const toJSON = vi.fn();
    await plain.enqueue();
    plain.work(() => ({ toJSON }));
    await expect.poll(async () => (await plain.get()).stats.doneLastMinute).toBe(1);
    expect(toJSON).not.toHaveBeenCalled();
  });

  test("of each task in a batch is its item of the returned array, or what deleteTask was given", async () => {
    const { jobs, errors, onError } = await setUp();
    await jobs.enqueueAll([{ name: "a" }, { name: "b" }, { name: "c" }, { name: "d", tag: "misfit" }]);
    async function handler(tasks: LeasedTask[]) {
      if (tasks[0].tag === "misfit") return "one value";
      await jobs.deleteTask(tasks[1], { result: "by hand" });
      return tasks.reverse().map(({ name }) => name);
    }
    const worker = jobs.workBatches(handler, { onError });
    const done = await Promise.all(["a", "b", "c"].map((name) => jobs.wait(name)));
    expect(done.map((each) => each.json())).toEqual(["a", "by hand", "c"]);
    expect((await errorOf(jobs.wait("d"))).message).toContain("one item for each task");
    await worker.stop();
    expect(errors).toEqual([]);
  });
});

describe("a wait", () => {
  test("rejects with the way in which its task ended, and names the task", async () => {
    const { jobs, plain, onError } = await setUp();
    jobs.work(() => Promise.reject(new PermanentTaskFailure("no such user")), { onError });
    await jobs.enqueueAll(["cancelled", "late"].map((name) => ({ name, countdownSeconds: 60 })));
    await plain.enqueue({ name: "unkept" });
    const calls = [
      jobs.run({ name: "failed" }),
      jobs.wait("cancelled"),
      jobs.wait("late", { timeoutSeconds: 0.05 }),
      jobs.wait("late", { signal: AbortSignal.abort() }),
      plain.wait("unkept"),
      jobs.wait("never"),
      jobs.run({ name: "late" }),
      jobs.run({ keepSeconds: 0 }),
    ].map(errorOf);
    await jobs.cancelTask("cancelled");
    const errors = await Promise.all(calls);
    expect(errors.map(({ reason, taskName }) => [reason, taskName])).toEqual([
      ["TASK_FAILED", "failed"],
      ["TASK_CANCELLED", "cancelled"],
      ["DEADLINE_EXCEEDED", "late"],
      ["CANCELLED", "late"],
      ["TASK_NOT_KEPT", "unkept"],
      ["UNKNOWN_TASK", "never"],
      ["TASK_ALREADY_EXISTS", undefined],
      ["TASK_NOT_KEPT", undefined],
    ]);
    expect(errors[0].message).toContain("no such user");
  });

  test("outlasts its long polls, a full server and a restart", async () => {
    const { server, jobs, waiting } = await setUp();
    const proxy = await startProxy(() => server.address);
    const remote = clientOf(proxy.address).queue("jobs");
    await jobs.enqueue({ name: "a" });
    const { taskWaits } = LIMITS;
    const setLimit = (limit: number) => void Object.assign(LIMITS, { taskWaits: limit });
    onTestFinished(() => setLimit(taskWaits));
    setLimit(1);
    const waits = Promise.all([remote.wait("a"), remote.wait("a")]);
    await waiting(1);
    await remote.get();
    setLimit(taskWaits);
    await waiting(2);
    await server.advance(61_000);
    await waiting(2);
    await server.restart();
    await waiting(2);
    remote.work(() => 7);
    expect((await waits).map((done) => done.json())).toEqual([7, 7]);
  });

  test("ends when its client closes, and leaves nothing on the server", async () => {
    const { client, jobs, waiting } = await setUp();
    const errors = Promise.all(["a", "b"].map((name) => errorOf(jobs.run({ name }))));
    await waiting(2);
    await client.close();
    expect(await errors).toMatchObject(["a", "b"].map((taskName) => ({ reason: "CANCELLED", taskName })));
    await waiting(0);
  });

  test("ends at its timeout, its signal or a close even if onProgress never resolves", async () => {
    const { client, jobs } = await setUp();
    await jobs.enqueue({ name: "a" });
    await jobs.modifyLease((await jobs.leaseTasks())[0], 60, { progress: 1 });
    const leaving = new AbortController();
    const reasonAfter = async (end: () => unknown, options = {}) =>
      (await errorOf(jobs.wait("a", { onProgress: () => new Promise(() => end()), ...options }))).reason;
    expect(await reasonAfter(() => {}, { timeoutSeconds: 0.1 })).toBe("DEADLINE_EXCEEDED");
    expect(await reasonAfter(() => leaving.abort(), { signal: leaving.signal })).toBe("CANCELLED");
    expect(await reasonAfter(() => client.close())).toBe("CANCELLED");
  });

  test("rejects if onProgress throws", async () => {
    const { jobs } = await setUp();
    jobs.work((task) => task.setProgress(1));
    const error = await errorOf(jobs.run({ name: "a" }, { onProgress: () => Promise.reject(new Error("closed")) }));
    expect(error).toMatchObject({ reason: "CANCELLED", taskName: "a", cause: { message: "closed" } });
  });
});

describe("progress", () => {
  test("is sent at once, then only its latest value, which a wait sees before the result", async () => {
    const { server, jobs } = await setUp();
    const seen: unknown[] = [];
    jobs.work(async (task) => {
      task.setProgress(0);
      await expect.poll(() => seen, { interval: 1 }).toEqual([0]);
      for (let step = 1; step <= 100; step++) task.setProgress(step);
    });
    await jobs.run({ name: "a" }, { onProgress: (progress) => seen.push(progress) });
    expect(seen.at(-1)).toBe(100);
    expect((await server.tasks.getTask({ queue: "jobs", name: "a" })).task?.progressCount).toBeLessThanOrEqual(3);
  });

  test.for(["throw", "RetryLater", "failTask", "rescheduleTask", "modifyLease", "stop"])(
    "is saved before an attempt ends by %s, and reaches the next one",
    async (way) => {
      const { server, jobs, onError } = await setUp();
      await jobs.enqueue({ name: "a" });
      async function handler(task: LeasedTask, signal: AbortSignal) {
        task.setProgress({ page: 1 });
        task.setProgress({ page: 2 });
        const stopped = worker.stop(way === "stop" ? { graceSeconds: 0 } : {});
        void stopped.then(() => ended.abort());
        if (way === "stop") return once(signal, "abort");
        if (way === "failTask" || way === "rescheduleTask") return jobs[way](task);
        if (way === "modifyLease") await jobs.modifyLease(task, 0);
        throw way === "RetryLater" ? new RetryLater({ seconds: 1 }) : new Error("no luck");
      }
      const ended = new AbortController();
      const worker = jobs.work(handler, { onError });
      await once(ended.signal, "abort");
      await server.advance(5000);
      expect(await jobs.leaseTasks()).toMatchObject([{ progress: { page: 2 } }]);
    },
  );

  test("past 4 KiB names the limit and changes nothing, and bytes that are not JSON stay reachable", async () => {
    const { jobs } = await setUp();
    await jobs.enqueue({ name: "a" });
    const [held] = await jobs.leaseTasks();
    expect(() => held.setProgress(1)).toThrow("modifyLease");
    expect((await errorOf(jobs.modifyLease(held, 0, { progress: new Uint8Array(4097) }))).message).toContain("4 KiB");
    await jobs.modifyLease(held, 0, { progress: Uint8Array.of(255) });
    jobs.work((task) => {
      expect(() => task.setProgress("x".repeat(4095))).toThrow("the limit is 4096");
      return [task.progress === undefined, ...task.progressBytes];
    });
    expect((await jobs.wait("a")).json()).toEqual([true, 255]);
    expect([...(await jobs.getTask("a")).progressBytes]).toEqual([255]);
  });
});

describe("a cancel", () => {
  test("aborts the handler's signal, and the worker reports nothing, whatever the handler throws", async () => {
    const { plain, errors, onError } = await setUp();
    await plain.enqueue({ name: "a" });
    let reason: unknown;
    async function handler({ name }: LeasedTask, signal: AbortSignal) {
      await Promise.all([plain.cancelTask(name), once(signal, "abort")]);
      reason = signal.reason;
      throw new Error("the render was killed");
    }
    const worker = plain.work(handler, { leaseSeconds: 0.9, onError });
    await expect.poll(() => reason).toMatchObject({ reason: "TASK_CANCELLED", taskName: "a" });
    await worker.stop();
    expect([errors, (await plain.get()).stats.doneLastMinute]).toEqual([[], 0]);
  });

  test("is not reported either if the handler ignores its signal and times out", async () => {
    const { plain, errors, onError } = await setUp();
    await plain.enqueue({ name: "a" });
    let stopped: Promise<void> | undefined;
    async function handler({ name }: LeasedTask, signal: AbortSignal) {
      await Promise.all([plain.cancelTask(name), once(signal, "abort")]);
      stopped = worker.stop();
      await new Promise(() => {});
    }
    const worker = plain.work(handler, { leaseSeconds: 0.6, handlerTimeoutSeconds: 0.8, onError });
    await expect.poll(() => stopped !== undefined).toBe(true);
    await stopped;
    expect(errors).toEqual([]);
  });

  test("by tag needs a tag, and an empty one stands for the untagged tasks", async () => {
    const { jobs } = await setUp();
    await jobs.enqueueAll([{ tag: "x" }, { tag: "x" }, { name: "untagged" }, { tag: "y" }]);
    expect((await errorOf(jobs.cancelTasks({} as never))).message).toContain("options.tag");
    expect([await jobs.cancelTasks({ tag: "x" }), await jobs.cancelTasks({ tag: "" })]).toEqual([2, 1]);
    expect((await errorOf(jobs.cancelTask("untagged"))).reason).toBe("TASK_NOT_WAITING");
  });
});
