import { expect, onTestFinished, test } from "vitest";
import { OnDuplicate } from "../../gen/leasehold/v1/task_pb.js";
import { ManualClock, systemClock } from "../../src/core/runtime/clock.js";
import { HOUR, MINUTE } from "../../src/core/time.js";
import { Ledger } from "../../src/engine/transaction/ledger.js";
import { lockQueueShared } from "../../src/engine/transaction/lookup.js";
import { openStore } from "../../src/store/open.js";
import { flowFile, tagged } from "../support/flow.js";
import { hold, startHandler } from "../support/handler.js";
import { poolOf } from "../support/postgres.js";
import { namesOf, QueueDriver, sized, times } from "../support/queue.js";
import { duration, verdict } from "../support/rpc.js";
import { START } from "../support/server.js";
import { item, WorkflowDriver, WorkflowWorker } from "../support/workflow-driver.js";
import { schemaOf, sharedStore, startCluster, startMember } from "./cluster.js";

test.each([
  [{ max_leased_tasks: 5 }, 5],
  [{ lease_rate: "7/s" }, 7],
  [{ max_concurrent_per_tag: 2 }, 6],
  [{ rate_per_tag: "3/s" }, 9],
  [{ ordered: true }, 3],
])("%j holds for three servers together", async (limit, allowed) => {
  const { a, all } = await startCluster({ queues: flowFile(limit) });
  await a.jobs.add(...times(60, (n) => ({ tag: `tag-${n % 3}` })));
  const leases = await Promise.all(all.flatMap(({ jobs }) => times(4, () => jobs.lease({ maxTasks: 2 }))));
  expect(leases.flat()).toHaveLength(allowed);
});

test.each([
  ["storage_limit", flowFile(undefined, { storage_limit: 4000 }), 40],
  ["max_tasks_per_tag", flowFile({ max_tasks_per_tag: 20 }), 40],
  ["storage_limit_per_tag", flowFile({ storage_limit_per_tag: 2000 }), 40],
  ["a tag's own max_tasks", flowFile({ max_tasks_per_tag: 20 }), 55],
])("servers that race let in exactly what %s allows", async (_, queues, allowed) => {
  const { a, all } = await startCluster({ queues });
  if (allowed === 55) await a.queues.putTagSettings({ queue: "jobs", tag: "a", settings: { maxTasks: 35 } });
  let sent = 0;
  async function produce({ jobs }) {
    const verdicts = [];
    for (let n = 0; n < 10; n++) {
      verdicts.push(await verdict(jobs.enqueue({ ...sized(`t${sent++}`, 99), tag: "ab"[n % 2] })));
    }
    return verdicts;
  }
  const verdicts = (await Promise.all(all.flatMap((member) => times(5, () => produce(member))))).flat();
  expect(verdicts.filter((each) => each !== "QUOTA_EXCEEDED")).toEqual(times(allowed, () => "OK"));
  expect(await a.jobs.counts()).toMatchObject({ tasks: allowed, bytes: allowed * 100 });
});

test("a tag that is paused on one server waits on another, and its lease wakes when the tag is resumed", async () => {
  const { a, b } = await startCluster({ queues: flowFile({ fair: true }) });
  await b.jobs.add(...tagged("a1"));
  await a.queues.putTagSettings({ queue: "jobs", tag: "a", settings: { paused: true } });
  const { response } = await b.jobs.poll();
  await a.queues.putTagSettings({ queue: "jobs", tag: "a" });
  expect(await response).toEqual(["a1"]);
});

test("producers and workers on three servers keep each tag in order, whatever priorities appear", async () => {
  const { a, all } = await startCluster({ queues: flowFile({ ordered: true }) });
  const tags = ["a", "b", "c", "d"];
  const finished: string[] = [];
  async function produce(tag: string) {
    for (let n = 0; n < 15; n++) await all[n % 3].jobs.add({ name: `${tag}${n}`, tag, priority: n - 7 });
  }
  async function work({ jobs }) {
    while (finished.length < 60) {
      const leased = await jobs.lease({ maxTasks: 2 });
      finished.push(...namesOf(leased));
      for (const task of leased) await jobs.finish(task);
    }
  }
  await Promise.all([...tags.map(produce), ...all.map(work)]);
  const ofTag = (tag: string) => finished.filter((name) => name.startsWith(tag));
  expect(tags.map(ofTag)).toEqual(tags.map((tag) => times(15, (n) => `${tag}${n}`)));
  expect((await a.tasks.listTags({ queue: "jobs" })).tags).toEqual([]);
});

test("a lease on one server wakes when a delete on another frees its tag", async () => {
  const { a, b } = await startCluster({ queues: flowFile({ max_concurrent_per_tag: 1 }) });
  await a.jobs.add(...tagged("a1 a2"));
  const held = await a.jobs.leaseOne();
  const { response } = await b.jobs.poll();
  await a.jobs.finish(held);
  expect(await response).toEqual(["a2"]);
});

test("a transaction that holds a queue with flow control does not hold up the expiry of other queues", async () => {
  const queues = "queue: [{ name: jobs, mode: pull, flow_control: { fair: true } }, { name: other, mode: pull }]";
  const [store, clock] = [sharedStore(), new ManualClock(START)];
  const member = await startMember(store, { clock, queues });
  for (const queue of [member.jobs, new QueueDriver(member, "other")]) {
    await queue.add({});
    await queue.leaseOne({ leaseDuration: duration(1) });
  }
  const leased = async () => (await member.queues.listQueues()).queues.slice(1).map(({ stats }) => stats?.leased);
  await member.settled();
  const holder = await poolOf(store).connect();
  try {
    await holder.query(`BEGIN; SELECT FROM ${schemaOf(store)}.task_queues WHERE name = 'jobs' FOR NO KEY UPDATE`);
    clock.advance(1);
    expect(await leased()).toEqual([1n, 0n]);
  } finally {
    await holder.query("ROLLBACK").finally(() => holder.release());
  }
  expect(await leased()).toEqual([0n, 0n]);
});

test("a server sees a priority that another has just begun to use", async () => {
  const { a, b } = await startCluster();
  await a.jobs.add("first", "normal");
  await a.jobs.leaseOne();
  await b.jobs.add({ name: "urgent", priority: 1 });
  expect(await a.jobs.leaseNames()).toEqual(["urgent", "normal"]);
});

test.each([OnDuplicate.KEEP, OnDuplicate.REPLACE])(
  "three servers that race for keys with %d store each once",
  async (onDuplicate) => {
    const { a, all } = await startCluster();
    async function produce({ jobs }, server: number) {
      for (let round = 0; round < 10; round++) {
        await jobs.add(...times(3, (n) => ({ dedupKey: `key-${(n + server) % 3}`, onDuplicate })));
      }
    }
    await Promise.all(all.map(produce));
    const counts = await a.jobs.counts();
    expect([counts.tasks, (await a.jobs.names()).length, await a.usedBytes()]).toEqual([3, 3, counts.bytes]);
  },
);

test.each([{ max_concurrent_per_tag: 1 }, { rate_per_tag: "1/s" }])(
  "with %j, a tag's push tasks that have no address are postponed many at a time",
  async (flowControl) => {
    const handler = await startHandler(hold);
    const store = sharedStore();
    const { jobs, settled } = await startMember(store, {
      queues: flowFile(flowControl, { mode: "push", rate: "5/s" }),
      handlerUrl: handler.url,
    });
    await jobs.add(...times(100, () => ({ tag: "a", target: "nowhere" })), ...tagged("a1 a2"));
    await settled();
    await handler.nth(1);
    expect([handler.names(), (await jobs.read()).stats?.leased]).toEqual([["a1"], 1n]);
    // A row's `xmin` is the transaction that last wrote it, so work that changes no task does not count.
    const writers = await poolOf(store).query(`SELECT DISTINCT xmin::text FROM ${schemaOf(store)}.tasks`);
    expect(writers.rowCount).toBeLessThan(6);
  },
);

test("the record of a tag goes once it has no tasks and its bucket is full again", async () => {
  const [store, clock] = [sharedStore(), new ManualClock(START)];
  const { jobs, settled } = await startMember(store, { clock, queues: flowFile({ rate_per_tag: "1/h" }) });
  async function recordsAfter(ms: number) {
    await settled();
    clock.advance(ms);
    await settled();
    return (await poolOf(store).query(`SELECT tag FROM ${schemaOf(store)}.task_tags ORDER BY 1`)).rows.map(
      (row) => row.tag,
    );
  }
  await jobs.add(...tagged("a1 b1 c1"));
  await jobs.finish(await jobs.leaseOne());
  await jobs.purge();
  await jobs.add(...tagged("c2"));
  expect(await recordsAfter(MINUTE)).toEqual(["a", "c"]);
  expect(await recordsAfter(HOUR)).toEqual(["c"]);
});

test.each([
  ["a lock wait is not taken for a clock step", 0, null],
  ["a clock step during a lock wait is still noticed", HOUR, '{"reviewFrom":""}'],
])("%s", async (_name, aheadMs, tagWork) => {
  const store = sharedStore();
  const queues = `${schemaOf(store)}.task_queues`;
  await (await startMember(store, { queues: flowFile({ fair: true }), clock: systemClock })).stop();
  // A store by itself has no maintenance, which would do the work on the tags before the test could see it.
  const opened = await openStore(store, { clock: systemClock, diskReserveBytes: 0 });
  onTestFinished(() => opened.close());
  const pool = poolOf(store);
  const holder = await pool.connect();
  const { rows } = await holder.query("SELECT pg_backend_pid() AS pid");
  await holder.query(`BEGIN; SELECT FROM ${queues} WHERE name = 'jobs' FOR UPDATE`);
  const waiting = opened.write(async (tx) => {
    const ledger = new Ledger(tx, opened);
    await ledger.tagsOf(await lockQueueShared(tx, "jobs"))?.open();
    await ledger.close();
    return tx.now;
  });
  const blocked = "SELECT FROM pg_stat_activity WHERE $1 = ANY(pg_blocking_pids(pid))";
  await expect.poll(async () => (await pool.query(blocked, [rows[0].pid])).rowCount).toBe(1);
  await holder.query("SELECT pg_sleep(1.5)");
  const released = Date.now();
  await holder.query(`UPDATE ${queues} SET tag_time = ${released + aheadMs} WHERE name = 'jobs'; COMMIT`);
  holder.release();
  expect(await waiting).toBeGreaterThanOrEqual(released);
  expect((await pool.query(`SELECT tag_work FROM ${queues} WHERE name = 'jobs'`)).rows).toEqual([
    { tag_work: tagWork },
  ]);
});

test("repairs that race with enqueues, in queues that hold each other's on_finish, pass no quota and lose no on_finish", async () => {
  const names = ["left", "right"];
  const queue = names.map((name) => ({ name, mode: "pull", flow_control: { max_tasks_per_tag: 8 } }));
  const { all: servers, settled } = await startCluster({ queues: JSON.stringify({ queue }) });
  const workers = names.map(
    (name) => new WorkflowWorker({ ...servers[0], settled: async () => void (await settled()) }, name),
  );
  const flows = times(16, (n) => new WorkflowDriver(servers[n % 3], `flow${n}`));
  for (const [n, flow] of flows.entries()) {
    const onFinish = { queue: names[1 - (n % 2)], task: { tag: "reports" } };
    await flow.create([item("a", [], { name: `a${n}` }, names[n % 2])], { onFinish });
  }
  for (const worker of [...workers, ...workers]) await worker.run("a");

  const verdicts = await Promise.all(
    flows.map(async (flow, n) => {
      const [server, queue] = [servers[(n + 1) % 3], names[n % 2]];
      const retry = n % 4 < 2 ? flow.retry() : server.tasks.retryFailedTasks({ queue, names: [`a${n}`] });
      const filler = server.tasks.enqueueTask({ queue, task: { tag: "reports", countdown: duration(HOUR) } });
      return Promise.all([verdict(retry), verdict(filler)]);
    }),
  );
  expect(verdicts.flat().sort()).toEqual([...times(16, () => "OK"), ...times(16, () => "QUOTA_EXCEEDED")]);
  const ran = [];
  for (const worker of [...workers, ...workers]) ran.push(...(await worker.run()));
  const repaired = verdicts.filter(([retry]) => retry === "OK");
  expect(ran.sort()).toEqual(["", "a"].flatMap((key) => repaired.map(() => key)));
});
