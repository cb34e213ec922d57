import { spawnSync } from "node:child_process";
import { copyFileSync, rmSync, statfsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, type TestContext, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { KIB, MIB } from "../../src/core/limits.js";
import { Database } from "../../src/store/sqlite/driver.js";
import { WHOLE_PAYLOAD } from "../../src/store/sqlite/payloads.js";
import { startHandler } from "../support/handler.js";
import { scratchDirectory, startServerProcess } from "../support/process.js";
import { QueueDriver, standardQueueFile, times, verdictsOf } from "../support/queue.js";
import { duration, verdict } from "../support/rpc.js";

const PAYLOAD = new Uint8Array(64 * KIB).fill(7);
const LONG_ERROR = `${"x".repeat(300)}\n${"    at handler\n".repeat(1000)}`;

/** A server whose store is on a tmpfs that exists only in that process's own mount namespace. */
async function startOnSmallDisk(
  { skip }: TestContext,
  mebibytes: number,
  reserve: string | undefined,
  { payload = PAYLOAD, queueFile = standardQueueFile({ storageLimit: 1024 * MIB }), args = [] as string[] } = {},
) {
  const [cwd, disk] = [scratchDirectory(), scratchDirectory()];
  const mount = `mount -t tmpfs -o size=${mebibytes}m tmpfs "$0" && exec "$@"`;
  const unshare = ["--map-root-user", "--mount", "sh", "-c", mount, disk];
  skip(spawnSync("unshare", [...unshare, "true"]).status !== 0, "unshare cannot mount a private tmpfs here");

  writeFileSync(join(cwd, "queue.yaml"), queueFile);
  const server = await startServerProcess(["--store", join(disk, "store.db"), "--queues", "queue.yaml", ...args], {
    cwd,
    env: reserve === undefined ? {} : { LEASEHOLD_DISK_RESERVE: reserve },
    wrapper: ["unshare", ...unshare],
  });
  const seen = `/proc/${server.pid}/root${disk}`;
  const { blocks, bsize } = statfsSync(seen);
  expect(blocks * bsize, "the size of the disk that is about to be filled").toBe(mebibytes * MIB);

  const jobs = new QueueDriver(server, "jobs");
  const acknowledged = new Set<string>();
  let made = 0;
  async function enqueue(count = 1) {
    const names = times(count, () => `task-${made++}`);
    const requests = names.map((name) => ({ queue: "jobs", task: { name, payload } }));
    const verdicts = await server.tasks.enqueueTasks({ requests }).then(verdictsOf, (error) => [error.reason]);
    for (const [index, name] of names.entries()) if (verdicts[index] === "OK") acknowledged.add(name);
    return verdicts.at(-1);
  }

  /** Leases every task, asking for as many as a call may, and returns what a later call needs to name each lease. */
  async function leaseAll() {
    const held = [];
    while (held.length < acknowledged.size) {
      const tasks = await jobs.lease();
      expect(tasks.length).toBeGreaterThan(0);
      held.push(...tasks.map(({ name, leaseToken }) => ({ queue: "jobs", name, leaseToken })));
    }
    return held;
  }

  return {
    server,
    jobs,
    acknowledged,
    enqueue,
    async fill(batch: number) {
      for (let sent = 0; sent * payload.length < 2 * mebibytes * MIB; sent += batch) {
        const last = await enqueue(batch);
        if (last !== "OK") return last;
      }
    },
    async work(count: number) {
      for (const task of await jobs.lease({ maxTasks: count })) {
        await jobs.finish(task);
        acknowledged.delete(task.name);
      }
    },
    leaseAll,
    /** Leases every due task, and reports a long error for each in batches of this size. Returns the verdicts. */
    async failAll(batch: number) {
      const held = await leaseAll();
      const report = { queue: "jobs", error: LONG_ERROR, retryAfter: duration(0) };
      const verdicts = [];
      for (let start = 0; start < held.length; start += batch) {
        const requests = held
          .slice(start, start + batch)
          .map(({ name, leaseToken }) => ({ ...report, name, leaseToken }));
        verdicts.push(...verdictsOf(await server.tasks.failTasks({ requests })));
      }
      return verdicts;
    },
    /** A server that saw it coming would checkpoint in time, and have room in its log. */
    takeLastByte() {
      server.signal("SIGSTOP");
      expect(() => writeFileSync(join(seen, "foreign"), Buffer.alloc(mebibytes * MIB))).toThrow("ENOSPC");
      server.signal("SIGCONT");
    },
    giveRoom: () => rmSync(join(seen, "foreign")),
    /** Checks the files as a crash at this instant would leave them. */
    async expectWhole() {
      expect((await jobs.names()).sort()).toEqual([...acknowledged].sort());
      const copy = scratchDirectory();
      server.signal("SIGSTOP");
      for (const file of ["store.db", "store.db-wal"]) copyFileSync(join(seen, file), join(copy, file));
      server.signal("SIGCONT");
      const db = new Database(join(copy, "store.db"));
      expect(db.pragma("integrity_check", { simple: true })).toBe("ok");
      const names = db.prepare(`SELECT name FROM tasks WHERE ${WHOLE_PAYLOAD} = ?`).pluck().all(payload);
      expect(names.sort()).toEqual([...acknowledged].sort());
      db.close();
    },
  };
}

test.for([
  { reserve: undefined, mebibytes: 96, batch: 4 },
  { reserve: "0", mebibytes: 24, batch: 4 },
  { reserve: "0", mebibytes: 24, batch: 300 },
])("workers make room on a disk that batches of $batch filled, with a reserve of $reserve", async (run, context) => {
  const disk = await startOnSmallDisk(context, run.mebibytes, run.reserve);
  expect(await disk.fill(run.batch)).toBe("DISK_FULL");
  const stored = disk.acknowledged.size;
  expect(stored).toBeGreaterThan(100);
  await disk.expectWhole();

  while (disk.acknowledged.size > 10) await disk.work(8);
  // The room must really come back, not just a task's worth.
  await expect.poll(() => disk.enqueue(8).then(() => disk.acknowledged.size)).toBeGreaterThanOrEqual(stored * 0.9);
  await disk.expectWhole();
  expect(disk.server.output.stderr).not.toMatch(/"level":("error"|50)|ERROR/);
});

test.for([
  { reserve: undefined, mebibytes: 96, batch: 1000 },
  { reserve: "0", mebibytes: 24, batch: 1 },
  { reserve: "0", mebibytes: 24, batch: 1000 },
])("failures are recorded in batches of $batch on a filled disk, with a reserve of $reserve", async (run, context) => {
  const disk = await startOnSmallDisk(context, run.mebibytes, run.reserve);
  expect(await disk.fill(4)).toBe("DISK_FULL");
  const stored = disk.acknowledged.size;
  for (let attempt = 0; attempt < 3; attempt++)
    expect(await disk.failAll(run.batch)).toEqual(times(stored, () => "OK"));
  expect((await disk.jobs.stats()).retrying).toBe(BigInt(stored));
  const { attemptHistory } = await disk.jobs.get("task-0");
  expect(attemptHistory.map(({ outcome }) => outcome.slice(0, 200))).toEqual(times(3, () => "x".repeat(200)));
  await disk.expectWhole();
  while (disk.acknowledged.size > 0) await disk.work(8);
});

test.for([
  { mebibytes: 24, bytes: 64 * KIB, batch: 4 },
  { mebibytes: 24, bytes: 900 * KIB, batch: 1 },
  { mebibytes: 6, bytes: 3 * KIB, batch: 20 },
])("the largest batches drain a disk that is full of tasks of $bytes bytes", async (run, context) => {
  const disk = await startOnSmallDisk(context, run.mebibytes, "0", { payload: new Uint8Array(run.bytes).fill(7) });
  const { tasks } = disk.server;
  expect(await disk.fill(run.batch)).toBe("DISK_FULL");
  const stored = disk.acknowledged.size;
  const allOk = times(stored, () => "OK");
  const leaseAllWith = async <Fields>(fields: Fields) => ({
    requests: (await disk.leaseAll()).map((held) => ({ ...held, ...fields })),
  });

  expect(verdictsOf(await tasks.modifyLeases(await leaseAllWith({ leaseDuration: duration(0) })))).toEqual(allOk);
  // These leases run out at once.
  expect(verdictsOf(await tasks.modifyLeases(await leaseAllWith({ leaseDuration: duration(1) })))).toEqual(allOk);
  await expect.poll(async () => (await disk.jobs.counts()).leased).toBe(0);
  expect(verdictsOf(await tasks.failTasks(await leaseAllWith({ permanent: true })))).toEqual(allOk);
  expect(Number(await disk.jobs.retry())).toBe(stored);
  await disk.expectWhole();
  expect(verdictsOf(await tasks.deleteTasks(await leaseAllWith({})))).toEqual(allOk);
  expect(disk.server.output.stderr).not.toMatch(/"level":("error"|50)|ERROR/);
});

test.for([
  { reserve: undefined, mebibytes: 96, bytes: 64 * KIB },
  { reserve: "0", mebibytes: 24, bytes: 64 * KIB },
  { reserve: "0", mebibytes: 24, bytes: 900 * KIB },
  { reserve: "0", mebibytes: 6, bytes: 3 * KIB },
])("kept tasks of $bytes bytes complete on a filled disk, with a reserve of $reserve", async (run, context) => {
  const queueFile = "total_storage_limit: 1G\nqueue: [{ name: jobs, mode: pull, keep_finished: 1h }]";
  const payload = new Uint8Array(run.bytes).fill(7);
  const disk = await startOnSmallDisk(context, run.mebibytes, run.reserve, { queueFile, payload });
  expect(await disk.fill(4)).toBe("DISK_FULL");
  const [held, result] = [await disk.leaseAll(), new Uint8Array(run.bytes + 64 * KIB)];
  for (let start = 0; start < held.length; start += 50) {
    const requests = held.slice(start, start + 50).map((each) => ({ ...each, result }));
    expect(verdictsOf(await disk.server.tasks.deleteTasks({ requests }))).toEqual(requests.map(() => "OK"));
  }
  const kept = (await disk.jobs.pages({ state: TaskState.COMPLETED, pageSize: 1000 })).flat();
  expect(kept).toHaveLength(held.length);
  for (const { resultSize, resultError } of kept) if (resultSize === 0) expect(resultError).toMatch("no room");
  expect(kept.some(({ resultSize }) => resultSize === 0)).toBe(true);
});

test("a fast push queue drains a full disk, although each task fails once", async (context) => {
  const failedOnce = new Set<string>();
  const handler = await startHandler(({ taskName, respond }) => {
    respond(failedOnce.has(taskName) ? 200 : 500);
    failedOnce.add(taskName);
  });
  const queueFile = "queue: [{ name: jobs, rate: 500/s, bucket_size: 500 }]";
  const disk = await startOnSmallDisk(context, 24, "0", { queueFile, args: ["--service", `default=${handler.url}`] });
  await disk.jobs.pause();
  expect(await disk.fill(4)).toBe("DISK_FULL");
  await disk.server.queues.resumeQueue({ name: "jobs" });
  await expect.poll(async () => (await disk.jobs.counts()).tasks).toBe(0);
  expect(handler.deliveries).toHaveLength(2 * disk.acknowledged.size);
});

test("a failure that finds no byte left changes nothing, and can be reported again", async (context) => {
  const disk = await startOnSmallDisk(context, 48, "0");
  expect(await disk.enqueue(20)).toBe("OK");
  const held = await disk.jobs.leaseOne();
  disk.takeLastByte();
  expect(await verdict(disk.jobs.fail(held, { error: LONG_ERROR }))).toBe("DISK_FULL");
  expect(await disk.jobs.stats()).toMatchObject({ leased: 1n, retrying: 0n, errorsLastMinute: 0n });
  disk.giveRoom();
  await disk.jobs.fail(held, { error: LONG_ERROR });
  await disk.expectWhole();
});

test.for([
  { reserve: undefined, mebibytes: 80 },
  { reserve: "0", mebibytes: 48 },
])("another file takes the last byte, with a reserve of $reserve", async ({ mebibytes, reserve }, context) => {
  const disk = await startOnSmallDisk(context, mebibytes, reserve);
  expect(await disk.enqueue(20)).toBe("OK");
  const held = await disk.jobs.leaseOne({ leaseDuration: duration(500) });
  disk.takeLastByte();
  const logLines = () => disk.server.output.stderr.split("\n").length;
  const [linesBefore, since] = [logLines(), performance.now()];

  // The lease runs out, and there is no room to record it.
  await sleep(600);
  for (let call = 0; call < 100; call++) {
    expect(await disk.enqueue()).toBe("DISK_FULL");
    expect(await verdict(disk.jobs.lease())).toBe("DISK_FULL");
  }
  expect((await disk.jobs.get(held.name)).name).toBe(held.name);
  expect((await disk.jobs.counts()).tasks).toBe(20);
  await disk.expectWhole();
  expect(logLines() - linesBefore).toBeLessThan(3 + (performance.now() - since) / 1000);

  disk.giveRoom();
  expect(await disk.enqueue()).toBe("OK");
  await disk.work(21);
  expect(disk.acknowledged.size).toBe(0);
  await disk.expectWhole();
});
