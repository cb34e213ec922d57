// Each case runs on one server and on three that share a clock, so that they all start each job at the same moment.
import { expect, test } from "vitest";
import type { Policy } from "../../src/core/limits.js";
import { ManualClock } from "../../src/core/runtime/clock.js";
import { DAY, HOUR, MINUTE, SECOND } from "../../src/core/time.js";
import { poolOf } from "../support/postgres.js";
import { LEASE_MS, QueueDriver, sized, standardQueueFile, times } from "../support/queue.js";
import { duration } from "../support/rpc.js";
import { START } from "../support/server.js";
import { type Member, schemaOf, sharedStore, startMember, startRelayedMember } from "./cluster.js";

const TASKS = 1200;
const queues = standardQueueFile();

interface Case {
  readonly job: string;
  readonly policy?: Partial<Policy>;
  /** Runs on a server of its own at `START`. */
  prepare(member: Member): Promise<unknown>;
  /** When the servers start, counted from `START`. */
  readonly laterMs: number;
  /** The rows that must be left in these tables. */
  readonly rows: Record<string, number>;
}

async function addAndLease({ jobs }: Member, taskRetryLimit: (n: number) => number) {
  for (const start of [0, TASKS / 2]) {
    await jobs.add(
      ...times(TASKS / 2, (n) => ({
        ...sized(`task-${start + n}`, 100),
        retry: { taskRetryLimit: taskRetryLimit(n) },
      })),
    );
    await jobs.lease();
  }
}

const CASES: Case[] = [
  {
    job: "ending expired leases",
    prepare: (member) => addAndLease(member, (n) => n % 2),
    laterMs: LEASE_MS,
    rows: { tasks: TASKS },
  },
  {
    job: "dropping failed tasks above their limit",
    policy: { failedStorageLimitBytes: 55_000 },
    prepare: (member) => addAndLease(member, () => 0),
    laterMs: LEASE_MS,
    rows: { tasks: 550 },
  },
  {
    job: "dropping old failed tasks",
    prepare: (member) => addAndLease(member, (n) => n % 2),
    laterMs: 8 * DAY,
    rows: { tasks: TASKS / 2 },
  },
  {
    job: "reclaiming space and dropping tombstones",
    async prepare(member) {
      await addAndLease(member, () => 1);
      await member.jobs.remove("task-0");
      await member.jobs.purge();
      await member.queues.putQueue({ queue: { name: "deleted" } });
      await member.queues.deleteQueue({ name: "deleted" });
    },
    laterMs: 10 * DAY,
    rows: { tasks: 0, task_names: 0, pending_purges: 0, done_marks: 0, task_queues: 4 },
  },
  {
    job: "following the clock",
    async prepare(member) {
      await addAndLease(member, () => 1);
      await new QueueDriver(member, "other").add(...times(700, () => ({})), { countdown: duration(HOUR) });
    },
    laterMs: -HOUR,
    rows: { tasks: TASKS + 701 },
  },
];

async function resultOn(servers: number, { policy, prepare, laterMs, rows }: Case) {
  const store = sharedStore();
  const first = await startMember(store, { queues, policy });
  await prepare(first);
  await first.stop();

  const clock = new ManualClock(START + laterMs);
  const all = await Promise.all(times(servers, () => startRelayedMember(store, { queues, policy, clock, delayMs: 2 })));
  for (const ms of [SECOND, MINUTE, MINUTE]) {
    clock.advance(ms);
    await Promise.all(all.map((member) => member.settled()));
  }
  const select = async (sql: string) => (await pool.query(sql)).rows;
  const [pool, schema] = [poolOf(store), schemaOf(store)];
  for (const [table, count] of Object.entries(rows))
    expect(await select(`SELECT FROM ${schema}.${table}`), table).toHaveLength(count);
  return {
    tasks: await select(`SELECT name, stage, due, eta, attempts, history FROM ${schema}.tasks ORDER BY id`),
    names: await select(`SELECT name, ended_at FROM ${schema}.task_names ORDER BY name`),
    stats: (await all[0].queues.listQueues()).queues.map(({ stats }) => stats),
    storage: await all[0].queues.getStorage(),
    deadlocks: all.filter(({ relay }) => relay.deadlocks() > 0).length,
  };
}

test.each(CASES)("$job gives the same result on three servers as on one", async (each) => {
  expect(await resultOn(3, each)).toEqual(await resultOn(1, each));
});

test("a read that finds another server ending an expired lease waits for it", async () => {
  const store = sharedStore();
  const clock = new ManualClock(START);
  const slow = await startRelayedMember(store, { clock, delayMs: 50 });
  const { jobs } = await startMember(store, { clock });
  await jobs.add({ name: "expired", retry: { taskRetryLimit: 0 } });
  // The lease ends before maintenance next runs.
  await jobs.leaseOne({ leaseDuration: duration(100) });
  clock.advance(100);

  const slowRead = slow.jobs.counts();
  const pool = poolOf(store);
  // The row is locked, or on a busy machine it may already have been changed.
  const sql = `SELECT FROM ${schemaOf(store)}.tasks WHERE xmax::text NOT IN ('0', xmin::text) OR stage = 2`;
  await expect.poll(async () => (await pool.query(sql)).rowCount).toBe(1);
  expect(await jobs.counts()).toMatchObject({ leased: 0, failed: 1 });
  await slowRead;
});
