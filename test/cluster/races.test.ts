import { expect, onTestFinished, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { OnDuplicate } from "../../gen/leasehold/v1/task_pb.js";
import { SeededRandom } from "../../soak/seeded-random.js";
import { readQueueFile } from "../../src/config/queue-file.js";
import { ManualClock } from "../../src/core/runtime/clock.js";
import { firstFreeTaskId, idOfGeneratedName } from "../../src/core/tasks/task-name.js";
import { BUILT_IN_QUEUE } from "../../src/engine/queues/queues.js";
import { openStore } from "../../src/store/open.js";
import type { Transaction } from "../../src/store/store.js";
import { startHandler } from "../support/handler.js";
import { poolOf } from "../support/postgres.js";
import { QueueDriver, sized, standardQueueFile, times, verdictsOf } from "../support/queue.js";
import { bytes, verdict } from "../support/rpc.js";
import { START } from "../support/server.js";
import {
  type Member,
  type MemberOptions,
  schemaOf,
  sharedStore,
  startCluster,
  startMember,
  startRelayedMember,
} from "./cluster.js";

const REFUSED = "STORAGE_LIMIT_EXCEEDED";

/** Four servers whose round trips are slow enough for their transactions to overlap. */
async function startFour(options: MemberOptions = {}) {
  const store = sharedStore();
  const clock = new ManualClock(START);
  const all = await Promise.all(times(4, () => startRelayedMember(store, { ...options, clock, delayMs: 2 })));
  return { all, a: all[0], clock, deadlocks: () => all.reduce((sum, { relay }) => sum + relay.deadlocks(), 0) };
}

function setLimit(member: Member, storageLimit: number) {
  return member.apply({ queues: readQueueFile(bytes(standardQueueFile({ storageLimit })), "queue.yaml").config });
}

test("four servers never pass a small limit, and refuse only what does not fit", async () => {
  const limit = 20_000;
  const { all, a, deadlocks } = await startFour({ queues: standardQueueFile({ storageLimit: limit }) });
  const random = new SeededRandom(1, "sizes");
  for (let round = 0; round < 6; round++) {
    const before = await a.usedBytes();
    const stored: { name: string; size: number }[] = [];
    const refusedSizes: number[] = [];
    const enqueueSome = async ({ jobs }: Member, server: number) => {
      for (let n = 0; n < 12; n++) {
        const [name, size] = [`task-${round}-${server}-${n}`, random.between(100, round % 2 ? 900 : 3000)];
        const result = await verdict(jobs.enqueue(sized(name, size)));
        expect(["OK", REFUSED]).toContain(result);
        if (result === "OK") stored.push({ name, size });
        else refusedSizes.push(size);
      }
    };
    await Promise.all(all.map(enqueueSome));
    // Nothing was deleted meanwhile, so a task that fits now would have fitted when it was refused.
    const used = await a.usedBytes();
    expect(used).toBe(stored.reduce((sum, { size }) => sum + size, before));
    expect(used).toBeLessThanOrEqual(limit);
    expect(refusedSizes).not.toEqual([]);
    expect(Math.min(...refusedSizes)).toBeGreaterThan(limit - used);
    if (round % 3 === 2) await a.jobs.purge();
    else await Promise.all(stored.slice(1).map(({ name }, n) => all[n % 4].jobs.remove(name)));
  }
  expect(deadlocks()).toBe(0);
});

test("four servers that each stay within a quarter of the limit are never refused", async () => {
  const { all, a, deadlocks } = await startFour({ queues: standardQueueFile({ storageLimit: 4000 }) });
  const cycle = async ({ jobs }: Member, server: number) => {
    for (let n = 0; n < 25; n++) await jobs.remove((await jobs.add(sized(`task-${server}-${n}`, 1000)))[0]);
  };
  await Promise.all(all.map(cycle));
  expect(await a.usedBytes()).toBe(0);
  expect(deadlocks()).toBe(0);
});

test("below a lowered limit, deletes and purges make only the room that there is", async () => {
  const { a, b, c } = await startCluster({ queues: standardQueueFile({ storageLimit: 100_000 }) });
  const other = new QueueDriver(c, "other");
  await a.jobs.add(...times(8, (n) => sized(`task-${n}`, 1000)));
  await other.add(sized("purged", 2000));
  await setLimit(a, 5000);
  await other.purge();
  for (const name of ["task-0", "task-1", "task-2"]) {
    await b.jobs.remove(name);
    expect(await verdict(c.jobs.enqueue(sized("new", 100)))).toBe(REFUSED);
  }
  await b.jobs.remove("task-3");
  const race = [a, b, c].flatMap(({ jobs }, m) => times(5, (n) => verdict(jobs.enqueue(sized(`new-${m}-${n}`, 100)))));
  expect((await Promise.all(race)).filter((one) => one === "OK")).toHaveLength(10);
  expect(await a.usedBytes()).toBe(5000);
});

test("no enqueue that races the lowering of the limit is stored after it", async () => {
  const { all, a } = await startFour({ queues: standardQueueFile({ storageLimit: 1_000_000 }) });
  const fill = async ({ jobs }: Member) => {
    while ((await verdict(jobs.enqueue())) === "OK");
  };
  const filling = Promise.all(all.slice(1).map(fill));
  await expect.poll(a.usedBytes).toBeGreaterThan(1000);
  await setLimit(a, 1000);
  const used = await a.usedBytes();
  await filling;
  expect(await a.usedBytes()).toBe(used);
});

test("retries of failed tasks and enqueues share the last room exactly", async () => {
  const { all, a, deadlocks } = await startFour({ queues: standardQueueFile({ storageLimit: 6000 }) });
  for (let n = 0; n < 8; n++) await a.jobs.addFailed(sized(`failed-${n}`, 1000));
  const race = all.flatMap(({ jobs }, m) =>
    times(2, (n) => [jobs.retry(`failed-${2 * m + n}`), jobs.enqueue(sized(`new-${m}-${n}`, 1000))].map(verdict)),
  );
  const verdicts = await Promise.all(race.flat());
  expect(verdicts.sort()).toEqual([...times(6, () => "OK"), ...times(10, () => REFUSED)]);
  expect(await a.usedBytes()).toBe(6000);
  expect(await a.jobs.counts()).toMatchObject({ tasks: 6, bytes: 6000 });
  expect(deadlocks()).toBe(0);
});

test("servers that take the same names in different orders store each once, also over old tombstones", async () => {
  const { all, a, deadlocks } = await startFour({ policy: { taskTombstoneMs: 0 } });
  const random = new SeededRandom(1, "names");
  for (let round = 0; round < 6; round++) {
    const taken: string[] = [];
    const takeSome = async ({ tasks }: Member) => {
      for (let batch = 0; batch < 6; batch++) {
        const names = times(12, () => `task-${random.between(0, 150)}`);
        const response = await tasks.enqueueTasks({
          requests: names.map((name) => ({ queue: "jobs", task: { name } })),
        });
        const verdicts = verdictsOf(response);
        expect(verdicts.filter((one) => one !== "OK" && one !== "TASK_ALREADY_EXISTS")).toEqual([]);
        taken.push(...names.filter((_, index) => verdicts[index] === "OK"));
      }
    };
    await Promise.all(all.map(takeSome));
    expect((await a.jobs.names()).sort()).toEqual(taken.sort());
    expect(new Set(taken).size).toBe(taken.length);
    if (round % 2) await a.jobs.purge();
    else await a.tasks.deleteTasks({ requests: taken.map((name) => ({ queue: "jobs", name })) });
    expect(deadlocks()).toBe(0);
  }
});

test("ids are unique across servers, grow from call to call, and follow the clock", async () => {
  const { all, a, clock } = await startFour();
  const idsOf = async ({ jobs }: Member, count: number) =>
    (await jobs.add(...times(count, () => ({})))).map((name) => idOfGeneratedName(name) as number);
  let highest = 0;
  for (let round = 0; round < 10; round++) {
    const batches = await Promise.all(all.map((member, m) => idsOf(member, 1 + 30 * m)));
    for (const ids of batches) expect(ids).toEqual(ids.toSorted((x, y) => x - y));
    const ids = batches.flat();
    expect(new Set(ids).size).toBe(ids.length);
    expect(Math.min(...ids)).toBeGreaterThan(highest);
    highest = Math.max(...ids);
  }
  clock.advance(5000);
  expect(await idsOf(a, 1)).toEqual([firstFreeTaskId(0, START + 5000)]);
});

test("a server that has used a queue sees at once what another has done to it", async () => {
  const { a, b } = await startCluster();
  const [here, there] = [new QueueDriver(a, "shared"), new QueueDriver(b, "shared")];
  const put = (mode: QueueMode) => b.queues.putQueue({ queue: { name: "shared", mode }, force: true });
  expect(await verdict(here.enqueue())).toBe("UNKNOWN_QUEUE");
  await put(QueueMode.PULL);
  await here.add("paused");

  await there.pause();
  expect(await here.lease()).toEqual([]);
  await there.resume();
  const held = await here.leaseOne();

  await there.purge();
  expect(await verdict(here.finish(held))).toBe("UNKNOWN_TASK");
  await there.purge();
  await here.add("after-purge");
  expect(await there.names()).toEqual(["after-purge"]);

  await b.queues.deleteQueue({ name: "shared" });
  expect(await verdict(here.enqueue())).toBe("UNKNOWN_QUEUE");
  await put(QueueMode.PULL);
  expect(await here.lease()).toEqual([]);

  await put(QueueMode.PUSH);
  expect(await verdict(here.lease())).toBe("INVALID_QUEUE_MODE");
  await put(QueueMode.PULL);
  await here.add("last");
  expect(await here.leaseNames()).toEqual(["last"]);
  expect(await a.usedBytes()).toBe((await there.counts()).bytes);
});

test("when purges race enqueues and leases, every task is either purged or kept, and counted once", async () => {
  const { all, a, deadlocks } = await startFour();
  let isOver = false;
  let stored = 0;
  const work = async ({ jobs }: Member) => {
    for (; !isOver; stored++) {
      await jobs.enqueue();
      await jobs.lease({ maxTasks: 1 });
    }
  };
  const working = Promise.all(all.slice(1).map(work));
  let purged = 0;
  for (let n = 0; n < 25; n++) purged += await a.jobs.purge();
  isOver = true;
  await working;
  const { tasks, bytes } = await a.jobs.counts();
  expect(purged + tasks).toBe(stored);
  expect(await a.jobs.names()).toHaveLength(tasks);
  expect(await a.usedBytes()).toBe(bytes);
  expect(deadlocks()).toBe(0);
});

test("batches that bring new priorities to several queues neither deadlock nor fail", async () => {
  const { all, a, deadlocks } = await startFour({ queues: standardQueueFile({}) });
  const bringAll = async ({ tasks }: Member, server: number) => {
    for (let n = 0; n < 9; n++) {
      const task = { priority: ((n + 5 * server) % 19) - 9 };
      const queues = server % 2 ? ["jobs", "other"] : ["other", "jobs"];
      const response = await tasks.enqueueTasks({ requests: queues.map((queue) => ({ queue, task })) });
      expect(verdictsOf(response)).toEqual(["OK", "OK"]);
    }
  };
  for (let round = 0; round < 3; round++) {
    await Promise.all(all.map(bringAll));
    expect(await a.jobs.names()).toHaveLength(36);
    for (const name of ["jobs", "other"]) await a.queues.purgeQueue({ name });
  }
  expect(deadlocks()).toBe(0);
});

/** Starts `call` while another transaction holds the lock `first`. Once the call waits, `later` must still be free. */
async function expectLockOrder(store: string, first: string, call: () => Promise<unknown>, later: string) {
  const pool = poolOf(store, { options: `-c search_path=${schemaOf(store)}` });
  const holder = await pool.connect();
  const { rows } = await holder.query("SELECT pg_backend_pid() AS pid");
  await holder.query(`BEGIN; SELECT FROM ${first} FOR UPDATE`);
  const result = call();
  try {
    const waiting = "SELECT FROM pg_stat_activity WHERE $1 = ANY(pg_blocking_pids(pid))";
    await expect.poll(async () => (await pool.query(waiting, [rows[0].pid])).rowCount).toBeGreaterThan(0);
    expect((await holder.query(`SELECT FROM ${later} FOR UPDATE NOWAIT`)).rowCount).toBe(1);
  } finally {
    await holder.query("ROLLBACK").finally(() => holder.release());
    await result;
  }
}

test("an enqueue locks a queue's row before the tasks that it replaces, and those in the order of their ids", async () => {
  const store = sharedStore();
  const { jobs } = await startMember(store);
  const replacing = (dedupKey: string, priority = 0) => ({ dedupKey, priority, onDuplicate: OnDuplicate.REPLACE });
  const holderOf = (key: string) => `tasks WHERE dedup_key = '${key}'`;
  await jobs.add(replacing("a"), replacing("b"));
  await expectLockOrder(store, holderOf("a"), () => jobs.add(replacing("b"), replacing("a")), holderOf("b"));
  await expectLockOrder(store, "task_queues WHERE name = 'jobs'", () => jobs.add(replacing("a", 1)), holderOf("a"));
});

test("RunTask locks its queue's row before its task", async () => {
  const store = sharedStore();
  const member = await startMember(store, { handlerUrl: (await startHandler()).url });
  await member.queues.pauseQueue({ name: "default" });
  await member.tasks.enqueueTask({ queue: "default", task: { name: "a", url: "/" } });
  await member.settled();
  const run = () => member.tasks.runTask({ queue: "default", name: "a" });
  await expectLockOrder(store, "task_queues WHERE name = 'default'", run, "tasks");
});

test("work that goes on after its transaction has failed changes nothing", async () => {
  const store = await openStore(sharedStore(), { clock: new ManualClock(START), diskReserveBytes: 0 });
  onTestFinished(() => store.close());
  let late: Transaction | undefined;
  const failing = store.write(async (tx) => {
    late = tx;
    throw new Error("one branch failed");
  });
  await expect(failing).rejects.toThrow("one branch failed");
  await late?.queues.put([BUILT_IN_QUEUE]);
  expect(await store.read((tx) => tx.queues.all())).toEqual([]);
});
