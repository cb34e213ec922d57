// How a server divides its work on the database. Maintenance runs only when a test moves the clock. What a call costs in
// round trips and transactions is counted in `bench/rows/database-work.ts`.
import { expect, test } from "vitest";
import { ManualClock } from "../../src/core/runtime/clock.js";
import { HOUR, MINUTE } from "../../src/core/time.js";
import { LEASED } from "../../src/store/rows.js";
import { poolOf } from "../support/postgres.js";
import { LEASE_MS, type LeaseFields, namesOf, QueueDriver, sized, times } from "../support/queue.js";
import { duration } from "../support/rpc.js";
import { START } from "../support/server.js";
import { schemaOf, sharedStore, startMember, startRelayedMember } from "./cluster.js";

/** The delay makes transactions overlap. */
const DELAY = { delayMs: 4 } as const;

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

test.each<{ kind: string; fields(n: number): LeaseFields }>([
  { kind: "no tag", fields: () => ({}) },
  { kind: "a tag each", fields: (n) => ({ tag: `tag-${n}` }) },
  { kind: "group_by_tag", fields: () => ({ groupByTag: true }) },
  { kind: "group_by_tag and room for more", fields: () => ({ groupByTag: true, maxTasks: 10 }) },
  { kind: "a mix", fields: (n) => [{}, { tag: `tag-${n}` }, { groupByTag: true }][n % 3] },
])("300 waiting workers with $kind each get their task", async ({ fields }) => {
  const { jobs, load, settled } = await startMember(sharedStore());
  const polls = times(300, (n) => jobs.lease({ maxTasks: 1, wait: duration(MINUTE), ...fields(n) }));
  await expect.poll(() => load().waitingLeases).toBe(300);
  await settled();
  await jobs.add(...times(300, (n) => ({ name: `task-${n}`, tag: `tag-${n}` })));
  expect((await Promise.all(polls)).map(namesOf)).toEqual(times(300, (n) => [`task-${n}`]));
});

test.each<{ kind: string; fields(n: number): LeaseFields }>([
  { kind: "large batches", fields: () => ({ maxTasks: 1000 }) },
  { kind: "one tag or none, in turn", fields: (n) => ({ maxTasks: 1, tag: n % 2 ? "tag" : "" }) },
])(
  "workers that wait for $kind leave an idle database alone, and do not hold up a later request",
  async ({ fields }) => {
    const { jobs, load, settled } = await startMember(sharedStore());
    for (let n = 0; n < 12; n++) await jobs.poll(fields(n));
    expect(await jobs.leaseNames()).toEqual([]);
    // A server that kept asking the database for these workers would never settle.
    await settled();
    expect(load().waitingLeases).toBe(12);
  },
);

test("reads of one queue do not end the expired leases of 200 others, and a read of all does", async () => {
  const clock = new ManualClock(START);
  const names = times(200, (n) => `queue-${n}`);
  const queues = JSON.stringify({ queue: ["jobs", ...names].map((name) => ({ name, mode: "pull" })) });
  const store = sharedStore();
  const member = await startMember(store, { queues, clock });
  await member.settled();
  await member.tasks.enqueueTasks({ requests: names.map((queue) => ({ queue, task: {} })) });
  // These leases end before maintenance next runs.
  await Promise.all(names.map((name) => new QueueDriver(member, name).lease({ leaseDuration: duration(100) })));
  clock.advance(100);

  const storedLeases = async () =>
    (await poolOf(store).query(`SELECT FROM ${schemaOf(store)}.tasks WHERE stage = ${LEASED}`)).rowCount;
  await Promise.all(times(30, () => member.jobs.read()));
  expect(await storedLeases()).toBe(200);
  await Promise.all(times(30, () => member.queues.getStorage()));
  expect(await storedLeases()).toBe(0);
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
  const { settled } = await startMember(store, { clock });
  await settled();
  const [pool, schema] = [poolOf(store), schemaOf(store)];
  await pool.query(`
    INSERT INTO ${schema}.done_marks SELECT id, generate_series(1, 1600), 0 FROM ${schema}.task_queues;
    CREATE TABLE ${schema}.deletions (transaction_id bigint);
    CREATE FUNCTION ${schema}.note_deletion() RETURNS trigger LANGUAGE plpgsql AS $$
      BEGIN INSERT INTO ${schema}.deletions VALUES (txid_current()); RETURN NULL; END $$;
    CREATE TRIGGER noted AFTER DELETE ON ${schema}.done_marks FOR EACH ROW EXECUTE FUNCTION ${schema}.note_deletion()`);
  clock.advance(MINUTE);
  await settled();
  const pages = await pool.query(`SELECT count(*)::integer FROM ${schema}.deletions GROUP BY transaction_id`);
  expect(Math.max(...pages.rows.map(({ count }) => count))).toBe(500);
  expect((await pool.query(`SELECT FROM ${schema}.done_marks`)).rowCount).toBe(0);
});
