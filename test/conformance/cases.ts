import { setTimeout as sleep } from "node:timers/promises";
import type { ExpectStatic } from "vitest";
import type { Queue } from "../../src/client/index.js";
import { times } from "../support/queue.js";
import { type Rig, startServer } from "./rig.js";

// No case measures time. A handler that must still be running holds until the case lets it go, and leases are long
// unless the case is about their end.

interface Tools {
  readonly expect: ExpectStatic;
  /** Works like `expect.poll`, with the patience that a busy machine needs. */
  eventually<T>(read: () => T): ReturnType<ExpectStatic["poll"]>;
}

export type Case = (rig: Rig, tools: Tools) => Promise<void>;

const MIB = 1024 * 1024;
const SHORT_LEASE_SECONDS = 5;

const tasksOf = (prefix: string, count: number, payload: string) =>
  times(count, (index) => ({ name: `${prefix}${index}`, payload }));
const statsOf = (queue: Queue) => async () => (await queue.get()).stats;
const listed = async (queue: Queue, state?: "failed" | "due" | "completed") =>
  (await queue.listTasks({ state, pageSize: 1000 })).tasks;
const DRAINED = { tasks: 0, failed: 0 };

const poisonCase =
  (taskRetryLimit: number): Case =>
  async (rig, { expect, eventually }) => {
    const queue = await rig.newQueue({ taskRetryLimit });
    // The first tasks are quick, so that the worker has some in hand when it dies.
    const poison = { name: "poison", payload: "crash now" };
    await queue.enqueueAll([...tasksOf("a", 20, "echo "), ...tasksOf("b", 3, "sleep 200"), poison]);
    await queue.enqueueAll(tasksOf("c", 20, "echo "));
    rig.superviseWorker({ concurrency: 4, leaseSeconds: SHORT_LEASE_SECONDS });
    await eventually(statsOf(queue)).toMatchObject({ tasks: 0 });
    expect((await listed(queue, "failed")).map(({ name }) => name)).toEqual(["poison"]);
    expect(await listed(queue, "completed")).toHaveLength(43);
  };

const restartCase =
  (signal: NodeJS.Signals): Case =>
  async (rig, { expect, eventually }) => {
    rig.server = await startServer(rig.defer);
    const queue = await rig.newQueue({ taskRetryLimit: 0 });
    await queue.enqueueAll([
      { name: "during", payload: "hold down" },
      { name: "across", payload: "hold up" },
    ]);
    rig.startWorker({ concurrency: 3 });
    await eventually(() => rig.noted("start")).toHaveLength(2);
    await rig.server.stop(signal);
    rig.createFile("down");
    await eventually(() => rig.noted("end")).toEqual(["during"]);
    await rig.server.start();
    await queue.run({ name: "after", payload: "echo " });
    rig.createFile("up");
    await eventually(statsOf(queue)).toMatchObject(DRAINED);
    expect([rig.noted("start").sort(), rig.noted("abort")]).toEqual([["across", "after", "during"], []]);
  };

const renewalCase =
  (verb: "sleep" | "compute"): Case =>
  async (rig, { expect, eventually }) => {
    const queue = await rig.newQueue({ taskRetryLimit: 0 });
    await queue.enqueue({ name: "long", payload: `${verb} ${(SHORT_LEASE_SECONDS + 2) * 1000}` });
    rig.startWorker({ concurrency: 2, leaseSeconds: SHORT_LEASE_SECONDS });
    await eventually(() => rig.noted("start")).toEqual(["long"]);
    // A late delete would still complete the task, so the case watches the lease itself.
    const { started } = await queue.getTask("long");
    const leaseMs = async () => Number((await queue.getTask("long")).leaseExpires) - Number(started);
    await eventually(leaseMs).toBeGreaterThan((SHORT_LEASE_SECONDS + 1) * 1000);
    await queue.wait("long");
    expect(await queue.getTask("long")).toMatchObject({ attempts: 1, attemptHistory: [] });
  };

/** The cases that mostly wait come first, so that the others run meanwhile. */
export const CASES: Record<string, Case> = {
  async "an idle worker whose link goes silent connects again"(rig, { expect }) {
    const [queue, link] = [await rig.newQueue(), await rig.openLink()];
    rig.startWorker({ ports: link.ports, leaseSeconds: SHORT_LEASE_SECONDS });
    await queue.run({ payload: "echo before" });
    link.silence();
    link.restore();
    expect((await queue.run({ payload: "echo after" })).text()).toBe("after");
  },

  async "a handler is told to stop when a silent link costs it its lease, and the task runs again"(rig, tools) {
    const [queue, link] = [await rig.newQueue(), await rig.openLink()];
    await queue.enqueue({ name: "held", payload: "hold go" });
    rig.startWorker({ ports: link.ports, leaseSeconds: SHORT_LEASE_SECONDS });
    await tools.eventually(() => rig.noted("start")).toEqual(["held"]);
    link.silence();
    await tools.eventually(() => rig.noted("abort")).toEqual(["held"]);
    rig.createFile("go");
    link.restore();
    await queue.wait("held");
    tools.expect(rig.noted("start")).toEqual(["held", "held"]);
  },

  "only a poison task fails, with a retry limit of 2": poisonCase(2),
  "only a poison task fails, with a retry limit of 1": poisonCase(1),
  "a server that is killed and started again costs no attempt": restartCase("SIGKILL"),
  "a server that is stopped and started again costs no attempt": restartCase("SIGTERM"),
  "the lease is renewed while a handler sleeps": renewalCase("sleep"),
  "the lease is renewed while a handler computes": renewalCase("compute"),

  async "another worker finishes the tasks of one that is killed"(rig, { expect, eventually }) {
    const queue = await rig.newQueue();
    await queue.enqueueAll(tasksOf("t", 3, "hold go"));
    const first = rig.startWorker({ concurrency: 3, leaseSeconds: SHORT_LEASE_SECONDS });
    await eventually(() => rig.noted("start")).toHaveLength(3);
    await first.stop("SIGKILL");
    rig.createFile("go");
    rig.startWorker({ concurrency: 3 });
    await eventually(statsOf(queue)).toMatchObject(DRAINED);
    expect(await listed(queue, "completed")).toMatchObject(times(3, () => ({ attempts: 2 })));
  },

  async "a cancel stops its own handler and no other, and frees the slot"(rig, { expect, eventually }) {
    const queue = await rig.newQueue();
    await queue.enqueueAll(tasksOf("t", 2, "hold go"));
    rig.startWorker({ concurrency: 2 });
    await eventually(() => rig.noted("start")).toHaveLength(2);
    await queue.cancelTask("t0");
    await queue.run({ payload: "echo " });
    rig.createFile("go");
    await queue.wait("t1");
    expect(rig.noted("abort")).toEqual(["t0"]);
    expect(await queue.getTask("t0")).toMatchObject({ state: "cancelled", attemptHistory: [] });
  },

  async "a stop lets the running handlers finish, and starts no others"(rig, { expect, eventually }) {
    const queue = await rig.newQueue();
    await queue.enqueueAll(tasksOf("t", 6, "hold go"));
    const worker = rig.startWorker({ concurrency: 2 });
    await eventually(() => rig.noted("start")).toHaveLength(2);
    worker.signal("SIGTERM");
    // Nothing shows that the signal has been taken, so the worker gets ample time.
    await sleep(3000);
    rig.createFile("go");
    expect(await worker.exited).toMatchObject({ status: 0 });
    expect([(await listed(queue, "completed")).length, rig.noted("abort")]).toEqual([2, []]);
    expect(await listed(queue)).toMatchObject(times(4, () => ({ state: "due", attempts: 0 })));
  },

  async "a stop gives the tasks back, uncounted and in their places, when its grace is over"(
    rig,
    { expect, eventually },
  ) {
    const queue = await rig.newQueue({ taskRetryLimit: 0 });
    await queue.enqueueAll([
      { name: "obedient", payload: "hold go" },
      { name: "deaf", payload: "sleep 600000" },
      { name: "waiting", payload: "echo " },
    ]);
    const worker = rig.startWorker({ concurrency: 2, graceSeconds: 1 });
    await eventually(() => rig.noted("start")).toHaveLength(2);
    expect(await worker.stop("SIGINT")).toMatchObject({ status: 0 });
    expect(rig.noted("abort")).toEqual(["obedient"]);
    const inOrder = ["obedient", "deaf", "waiting"].map((name) => ({ name, attempt: 1 }));
    expect(await queue.leaseTasks({ maxTasks: 3 })).toMatchObject(inOrder);
  },

  async "a stop ends even on a silent link"(rig, { expect, eventually }) {
    const [queue, link] = [await rig.newQueue(), await rig.openLink()];
    await queue.enqueue({ payload: "hold go" });
    const worker = rig.startWorker({ ports: link.ports, concurrency: 2, graceSeconds: 1 });
    await eventually(() => rig.noted("start")).toHaveLength(1);
    link.silence();
    expect(await Promise.race([worker.stop(), sleep(30_000, "still running")])).toMatchObject({ status: 0 });
  },

  async "a stop amid quick tasks leaves nothing leased, and runs nothing twice"(rig, { expect, eventually }) {
    const queue = await rig.newQueue();
    await queue.enqueueAll(tasksOf("t", 1000, "sleep 2"));
    const worker = rig.startWorker({ concurrency: 4 });
    await eventually(() => rig.noted("end").length).toBeGreaterThan(40);
    expect(await worker.stop()).toMatchObject({ status: 0 });
    expect(await statsOf(queue)()).toMatchObject({ leased: 0, failed: 0, retrying: 0 });
    expect((await listed(queue, "completed")).map(({ name }) => name).sort()).toEqual(rig.noted("end").sort());
    expect((await listed(queue)).filter(({ attempts }) => attempts > 0)).toEqual([]);
  },

  async "a result at the limit is stored, and a larger one is lost while its task completes"(rig, { expect }) {
    const queue = await rig.newQueue();
    rig.startWorker();
    expect((await queue.run({ payload: `size ${MIB}` })).result.length).toBe(MIB);
    for (const size of [MIB + 1, 40 * MIB]) {
      const name = `size-${size}`;
      await expect(queue.run({ name, payload: `size ${size}` })).rejects.toMatchObject({ reason: "RESULT_LOST" });
      expect((await listed(queue, "completed")).find((task) => task.name === name)).toMatchObject({ attempts: 1 });
    }
  },

  async "payloads and results keep every byte"(rig, { expect }) {
    const queue = await rig.newQueue();
    rig.startWorker();
    const everyByte = Buffer.from(times(256, (byte) => byte));
    for (const bytes of [Buffer.alloc(0), Buffer.from("\n é 😀\n\n"), everyByte, Buffer.alloc(MIB - 5, everyByte)]) {
      const { result } = await queue.run({ payload: Buffer.concat([Buffer.from("echo "), bytes]) });
      expect(bytes.equals(result), `${bytes.length} bytes`).toBe(true);
    }
  },

  async "a failure is retried up to the limit, and a permanent one is not"(rig, { expect, eventually }) {
    const queue = await rig.newQueue({ taskRetryLimit: 2, minBackoffSeconds: 0.01 });
    await queue.enqueueAll([
      { name: "retried", payload: "fail the disk is full" },
      { name: "hopeless", payload: "quit no such café" },
    ]);
    rig.startWorker();
    await eventually(statsOf(queue)).toMatchObject({ tasks: 0, failed: 2 });
    const failure = (text: string) => ({ outcome: expect.stringContaining(text) });
    expect(await queue.getTask("retried")).toMatchObject({ attempts: 3, lastAttempt: failure("the disk is full") });
    expect(await queue.getTask("hopeless")).toMatchObject({ attempts: 1, lastAttempt: failure("no such café") });
  },

  async "the concurrency is used and never exceeded"(rig, { expect, eventually }) {
    const queue = await rig.newQueue();
    const quick = tasksOf("quick", 60, "echo ");
    await queue.enqueueAll([...quick, ...tasksOf("held", 3, "hold go"), ...tasksOf("slow", 20, "sleep 20")]);
    rig.startWorker({ concurrency: 3 });
    await eventually(() => rig.noted("start")).toEqual(expect.arrayContaining(["held0", "held1", "held2"]));
    rig.createFile("go");
    await eventually(statsOf(queue)).toMatchObject(DRAINED);
    expect([rig.mostHandlersAtOnce(), rig.noted("start").length]).toEqual([3, 83]);
  },

  async "one slot runs quick tasks in their order"(rig, { expect, eventually }) {
    const [queue, tasks] = [await rig.newQueue(), tasksOf("t", 300, "echo ")];
    await queue.enqueueAll(tasks);
    rig.startWorker();
    await eventually(statsOf(queue)).toMatchObject(DRAINED);
    expect(rig.noted("start")).toEqual(tasks.map(({ name }) => name));
  },

  async "a worker that turns slow gives back what it has in hand"(rig, { expect, eventually }) {
    const queue = await rig.newQueue();
    await queue.enqueueAll([...tasksOf("quick", 100, "echo "), ...tasksOf("held", 20, "hold go")]);
    rig.startWorker();
    await eventually(() => rig.noted("start").some((name) => name.startsWith("held"))).toBe(true);
    await eventually(statsOf(queue)).toMatchObject({ leased: 1, retrying: 0 });
    rig.startWorker({ concurrency: 4 });
    await eventually(() => rig.noted("start").filter((name) => name.startsWith("held"))).toHaveLength(5);
    rig.createFile("go");
    await eventually(statsOf(queue)).toMatchObject(DRAINED);
    expect((await listed(queue, "completed")).filter(({ attempts }) => attempts !== 1)).toEqual([]);
  },
};

export const CASES_OF_SEVERAL_QUEUES: Record<string, Case> = {
  async "several queues take turns at one concurrency, and an idle one holds no slot"(rig, { expect, eventually }) {
    const [busy, other, idle] = [await rig.newQueue(), await rig.newQueue(), await rig.newQueue()];
    await busy.enqueueAll(tasksOf("busy", 40, "hold go"));
    rig.startWorker({ concurrency: 2 });
    await eventually(() => rig.noted("start")).toHaveLength(2);
    await busy.enqueueAll(tasksOf("later", 60, "sleep 30"));
    await other.enqueueAll(tasksOf("other", 3, "sleep 30"));
    rig.createFile("go");
    for (const queue of [busy, other]) await eventually(statsOf(queue)).toMatchObject(DRAINED);
    expect(rig.noted("start").slice(-10).join()).not.toContain("other");
    expect((await idle.run({ payload: "echo awake" })).text()).toBe("awake");
    expect([rig.mostHandlersAtOnce(), rig.noted("start").length]).toEqual([2, 104]);
  },
};
