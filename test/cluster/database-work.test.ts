// What calls cost the database, counted by a relay. Maintenance runs only when a test moves the clock.
import { describe, expect, test } from "vitest";
import { ManualClock } from "../../src/core/clock.js";
import { HOUR, MINUTE } from "../../src/core/time.js";
import { poolOf } from "../support/postgres.js";
import { LEASE_MS, type LeaseFields, namesOf, QueueDriver, sized, times } from "../support/queue.js";
import { duration } from "../support/rpc.js";
import { START } from "../support/server.js";
import { schemaOf, sharedStore, startMember, startRelayedMember } from "./cluster.js";

/** The delay keeps the statements that are sent together from being overtaken by the first one's result. */
const DELAY = { delayMs: 4 } as const;

test("an enqueue, a lease and a delete take two round trips each", async () => {
  const { jobs, costOf } = await startRelayedMember(sharedStore(), { delayMs: 20 });
  async function cycle() {
    await jobs.enqueue();
    await jobs.finish(await jobs.leaseOne());
  }
  await cycle();
  expect(await costOf(cycle)).toMatchObject({ roundTrips: 6, transactions: 3 });
});

test("a worker's delete and its next lease take two round trips together", async () => {
  const { jobs, costOf } = await startRelayedMember(sharedStore(), { delayMs: 20 });
  await jobs.add("first", "second");
  const { name, leaseToken } = await jobs.leaseOne();
  const cost = await costOf(() => jobs.leaseOne({ delete: [{ queue: "jobs", name, leaseToken }] }));
  expect(cost).toMatchObject({ roundTrips: 2, transactions: 1 });
});

test("a server vacuums the tasks once it has left 10,000 dead rows", async () => {
  const store = sharedStore();
  const clock = new ManualClock(START);
  const { jobs, tasks, settled } = await startMember(store, { clock });
  async function vacuumsAfter(thousands: number) {
    for (let batch = 0; batch < thousands; batch++) {
      const names = await jobs.add(...times(1000, () => ({})));
      await tasks.deleteTasks({ requests: names.map((name) => ({ queue: "jobs", name })) });
    }
    clock.advance(MINUTE);
    await settled();
    const sql = `SELECT pg_stat_get_vacuum_count('${schemaOf(store)}.tasks'::regclass)::integer AS count`;
    return async () => (await poolOf(store).query(sql)).rows[0].count;
  }
  expect(await (await vacuumsAfter(9))()).toBe(0);
  await expect.poll(await vacuumsAfter(1)).toBe(1);
});

test("two servers that lease large tasks at once both get a full response", async () => {
  const store = sharedStore();
  const queues = "{ total_storage_limit: 1G, queue: [{ name: jobs, mode: pull }] }";
  const members = [
    await startRelayedMember(store, { queues, ...DELAY }),
    await startRelayedMember(store, { queues, ...DELAY }),
  ];
  const { jobs } = await startMember(store, { queues });
  for (let batch = 0; batch < 4; batch++) await jobs.add(...times(100, (n) => sized(`task-${batch}-${n}`, 200_000)));
  for (let round = 0; round < 3; round++) {
    const leases = await Promise.all(members.map((member) => member.jobs.leaseNames()));
    expect(leases.map((names) => names.length)).toEqual([20, 20]);
    expect(new Set(leases.flat()).size).toBe(40);
  }
});

describe.each<{ kind: string; fields(n: number): LeaseFields; mostTransactions: number }>([
  { kind: "no tag", fields: () => ({}), mostTransactions: 3 },
  { kind: "a tag each", fields: (n) => ({ tag: `tag-${n}` }), mostTransactions: 8 },
  { kind: "group_by_tag", fields: () => ({ groupByTag: true }), mostTransactions: 3 },
  { kind: "group_by_tag and room for more", fields: () => ({ groupByTag: true, maxTasks: 10 }), mostTransactions: 10 },
  {
    kind: "a mix",
    fields: (n) => [{}, { tag: `tag-${n}` }, { groupByTag: true }][n % 3],
    // A request for one tag and a request for any tag cannot share a query, so each change of kind costs a round.
    mostTransactions: 60,
  },
])("300 waiting workers with $kind", ({ fields, mostTransactions }) => {
  test("are served in a few short transactions", async () => {
    const { jobs, load, settled, costOf } = await startRelayedMember(sharedStore(), DELAY);
    const polls = times(300, (n) => jobs.lease({ maxTasks: 1, wait: duration(MINUTE), ...fields(n) }));
    await expect.poll(() => load().waitingLeases).toBe(300);
    await settled();
    const { roundTrips, transactions, wakingPolls } = await costOf(async () => {
      await jobs.add(...times(300, (n) => ({ name: `task-${n}`, tag: `tag-${n}` })));
      await Promise.all(polls);
    });
    expect((await Promise.all(polls)).map(namesOf)).toEqual(times(300, (n) => [`task-${n}`]));
    expect(transactions).toBeLessThanOrEqual(mostTransactions + wakingPolls);
    expect(roundTrips).toBeLessThanOrEqual(10 * transactions);
  });
});

test.each<{ kind: string; fields(n: number): LeaseFields }>([
  { kind: "large batches", fields: () => ({ maxTasks: 1000 }) },
  { kind: "one tag or none, in turn", fields: (n) => ({ maxTasks: 1, tag: n % 2 ? "tag" : "" }) },
])(
  "workers that wait for $kind leave an idle database alone, and do not hold up a later request",
  async ({ fields }) => {
    const { jobs, load, settled, costOf } = await startRelayedMember(sharedStore());
    for (let n = 0; n < 12; n++) await jobs.poll(fields(n));
    const { transactions } = await costOf(() => jobs.lease({}, { signal: AbortSignal.timeout(10_000) }));
    expect(transactions).toBeLessThanOrEqual(4);
    await settled();
    expect(load().waitingLeases).toBe(12);
  },
);

test("reads of one queue do not end the expired leases of 200 others, and reads of all share that work", async () => {
  const clock = new ManualClock(START);
  const names = times(200, (n) => `queue-${n}`);
  const queues = JSON.stringify({ queue: ["jobs", ...names].map((name) => ({ name, mode: "pull" })) });
  const member = await startRelayedMember(sharedStore(), { queues, clock });
  await member.tasks.enqueueTasks({ requests: names.map((queue) => ({ queue, task: {} })) });
  // These leases end before maintenance next runs.
  await Promise.all(names.map((name) => new QueueDriver(member, name).lease({ leaseDuration: duration(100) })));
  clock.advance(100);

  const ofOne = await member.costOf(() => Promise.all(times(30, () => member.jobs.read())));
  // Each read takes two. On a slow machine the store's recheck, which runs in real time, may wake the default queue.
  expect(ofOne.transactions).toBeLessThanOrEqual(61);
  const ofAll = await member.costOf(() => Promise.all(times(30, () => member.queues.getStorage())));
  expect(ofAll.transactions).toBeLessThan(80);
  const listed = (await member.queues.listQueues()).queues;
  expect(listed.filter(({ stats }) => stats?.leased !== 0n)).toEqual([]);
});

test("reads of all queues that arrive together share a search for expired leases", async () => {
  const { queues, costOf } = await startRelayedMember(sharedStore(), { delayMs: 20 });
  const { transactions } = await costOf(() => Promise.all(times(100, () => queues.getStorage())));
  // Each read has one transaction of its own. With a search for each, there would be 200.
  expect(transactions).toBeLessThan(140);
});

test("a full listing takes as many statements for 500 tasks as for 5", async () => {
  const { jobs, costOf } = await startRelayedMember(sharedStore());
  const list = () => jobs.list({ pageSize: 1000, payloadPreviews: true });
  await jobs.add(...times(5, (n) => sized(`few-${n}`, 100)));
  const few = await costOf(list);
  await jobs.add(...times(495, (n) => sized(`many-${n}`, 100)));
  expect((await costOf(list)).statements).toBe(few.statements);
  expect((await list()).tasks).toHaveLength(500);
});

test("after the clock steps back, leased tasks are corrected a page at a time", async () => {
  const store = sharedStore();
  const ahead = await startMember(store, { clock: new ManualClock(START + HOUR) });
  for (let batch = 0; batch < 3; batch++) {
    await ahead.jobs.add(...times(1000, () => ({})));
    await ahead.jobs.lease({ leaseDuration: duration(LEASE_MS) });
  }
  await ahead.stop();
  await (await startMember(store)).settled();
  // A row's `xmin` is the transaction that last wrote it.
  const sql = `SELECT count(*)::integer FROM ${schemaOf(store)}.tasks WHERE eta = ${START} GROUP BY xmin::text`;
  expect((await poolOf(store).query(sql)).rows).toEqual(times(6, () => ({ count: 500 })));
});

test("old records of activity are deleted a page at a time", async () => {
  const store = sharedStore();
  const clock = new ManualClock(START);
  const { settled, costOf } = await startRelayedMember(store, { clock });
  const [pool, schema] = [poolOf(store), schemaOf(store)];
  async function passMinute() {
    clock.advance(MINUTE);
    await settled();
  }
  const idle = await costOf(passMinute);
  await pool.query(
    `INSERT INTO ${schema}.done_marks SELECT id, generate_series(1, 1600), 0 FROM ${schema}.task_queues`,
  );
  expect((await costOf(passMinute)).transactions).toBe(idle.transactions + 6);
  expect((await pool.query(`SELECT FROM ${schema}.done_marks`)).rowCount).toBe(0);
});
