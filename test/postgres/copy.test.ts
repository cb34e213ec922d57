import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { progressBar } from "../../src/cli/progress.js";
import { MIB } from "../../src/core/limits.js";
import { ManualClock, systemClock } from "../../src/core/runtime/clock.js";
import { idOfGeneratedName } from "../../src/core/tasks/task-name.js";
import { copyStore, transfer } from "../../src/store/copy/copy.js";
import { BATCH } from "../../src/store/copy/ends.js";
import * as postgres from "../../src/store/copy/postgres.js";
import * as sqlite from "../../src/store/copy/sqlite.js";
import { TABLES } from "../../src/store/copy/tables.js";
import { openStore } from "../../src/store/open.js";
import { Database } from "../../src/store/sqlite/driver.js";
import { type Member, startMember } from "../cluster/cluster.js";
import { restoreSample } from "../compatibility/stores/open.js";
import { atSecond, serve as serveSample } from "../compatibility/stores/serve.js";
import { KeptDriver } from "../support/kept.js";
import { createSchema, poolOf } from "../support/postgres.js";
import { scratchDirectory, spawnLeasehold, spawnServe, startServerProcess } from "../support/process.js";
import { startPush } from "../support/push.js";
import { sized, standardQueueFile, times } from "../support/queue.js";
import { seconds, verdict } from "../support/rpc.js";
import { ScheduleDriver } from "../support/schedules.js";
import { START } from "../support/server.js";

const TASKS = 3000;
const ODD_TEXTS = ["", "NULL", 'a"b\\c,{d}', "żółć 🐢", "'; --"];

const newFile = () => join(scratchDirectory(), "store.db");
function newSchema() {
  const { location, remove } = createSchema();
  onTestFinished(remove);
  return location;
}

const open = (where: string) => openStore(where, { clock: systemClock, diskReserveBytes: 0 });
const copy = (from: string, to: string) => spawnLeasehold(["copy", "--from", from, "--to", to]).exited;
const failure = (line: RegExp) => ({ status: 1, stdout: "", stderr: expect.stringMatching(line) });

async function serve(store: string) {
  const server = await startServerProcess(["--store", store]);
  const queue = (name: string) => new KeptDriver({ ...server, load: () => expect.unreachable() }, name);
  return {
    server,
    schedules: new ScheduleDriver(server),
    jobs: queue("jobs"),
    gone: queue("gone"),
    push: queue("default"),
  };
}

/** A file with one queue, whose tasks have payloads of these sizes. */
async function smallFile(sizes = [10]) {
  const path = newFile();
  await (await open(path)).close();
  const db = new Database(path);
  db.exec(`INSERT INTO task_queues (name, settings, origin, paused) VALUES ('q', '{}', 'api', 0);
    UPDATE sqlite_sequence SET seq = 41`);
  const insert = db.prepare(
    `INSERT INTO tasks (id, queue_id, generation, name, size, stage, due, eta, token, attempts, namespace, created_at, payload)
     VALUES (?, 1, 0, 't', 1, 0, 0, 0, 0, 0, '', 0, ?)`,
  );
  for (const [id, size] of sizes.entries()) insert.run(id, Buffer.alloc(size));
  db.close();
  return path;
}

/** Reads a file with no help from the code under test. */
function contentsOf(path: string) {
  const db = new Database(path);
  const tables = db.prepare<[], string>("SELECT name FROM sqlite_schema WHERE type = 'table'").pluck().all();
  const rowsOf = (table: string) => db.prepare<[], object>(`SELECT * FROM ${table}`).all();
  const plain = (row: object) => Object.values(row).map((v) => (Buffer.isBuffer(v) ? { hex: v.toString("hex") } : v));
  const contents = Object.fromEntries(tables.map((table) => [table, rowsOf(table).map(plain)]));
  db.close();
  return contents;
}

test("mixed tasks go to PostgreSQL and back, equal field by field, and can be served there", async () => {
  const [first, middle, last] = [newFile(), newSchema(), newFile()];
  const before = await serve(first);
  for (const name of ["jobs", "gone"]) await before.server.queues.putQueue({ queue: { name, mode: QueueMode.PULL } });
  await before.push.pause();
  await before.jobs.addFailed({ name: "failed" });
  const [keep, metadata, result] = [seconds(3600), { "a\0": "żółć" }, Uint8Array.of(0, 39, 92, 255)];
  const kept = [await before.jobs.addCompleted({ name: "kept", keep, metadata, payload: result }, result)];
  for (const queue of [before.jobs, before.push]) await queue.cancel((await queue.add({ keep }))[0]);
  kept.push(await before.jobs.addCompleted({ keep, tag: "NULL" }, new Uint8Array(MIB + 1)));
  const large = Uint8Array.from(times(5000, (place) => place));
  kept.push(await before.jobs.addCompleted({ keep, payload: large }));
  await before.jobs.add("ended", { name: "held", metadata, payload: large.toReversed() });
  await before.jobs.remove("ended");
  const held = await before.jobs.leaseOne({ leaseDuration: seconds(3600) });
  await before.jobs.report(held, result, 3_600_000);
  for (let start = 0; start < TASKS; start += 1000) {
    const spec = (index: number) => ({
      name: index % 3 === 0 ? `t${start + index}` : "",
      payload: Uint8Array.from(times(index % 400, (place) => place + index)),
      countdown: seconds(index % 4 === 0 ? 9000 : 0),
    });
    await before.jobs.add(...times(700, (index) => ({ ...spec(index), tag: ODD_TEXTS[index % 5] })));
    await before.push.add(...times(300, (index) => ({ ...spec(index), url: `/work/${index}` })));
    await before.jobs.lease({ maxTasks: 100, leaseDuration: seconds(3600) });
  }
  const flowControl = { maxConcurrentPerTag: 500, ratePerTagPerSecond: 1 / 7 };
  await before.server.queues.putQueue({ queue: { name: "jobs", mode: QueueMode.PULL, flowControl } });
  await before.jobs.add({ name: "urgent", tag: "new", priority: 9, dedupKey: "key" });
  await before.jobs.leaseOne({ tag: "NULL", leaseDuration: seconds(3600) });
  await before.server.queues.putTagSettings({ queue: "jobs", tag: "capped", settings: { maxTasks: 1 } });
  await before.jobs.add({ tag: "capped" });
  await before.gone.add("purged");
  const yearly = { cron: "@yearly", timezone: "Asia/Tokyo", task: { payload: result, metadata } };
  await before.schedules.put(yearly);
  await before.schedules.put({ ...yearly, name: "paused", paused: true });
  await before.schedules.run();
  await before.server.queues.deleteQueue({ name: "gone" });
  const stateOf = ({ server, jobs, schedules }: typeof before) =>
    Promise.all([
      server.queues.getStorage(),
      jobs.counts(),
      jobs.finishedBytes(),
      schedules.pages(),
      ...[...kept, "held"].map((name) => jobs.get(name)),
    ]);
  const state = await stateOf(before);
  await before.server.stop();
  const original = contentsOf(first);
  expect(original.tasks?.length).toBeGreaterThan(TASKS);

  const copied = { status: 0, stderr: "", stdout: expect.stringMatching(`tasks +${original.tasks?.length} `) };
  expect(await copy(first, middle)).toEqual(copied);
  expect(await copy(middle, last)).toEqual(copied);
  expect(contentsOf(last)).toEqual(original);
  expect(contentsOf(first)).toEqual(original);

  const after = await serve(middle);
  expect(await stateOf(after)).toEqual(state);
  expect(await verdict(after.jobs.enqueue({ name: "ended" }))).toBe("TOMBSTONED_TASK");
  expect((await after.jobs.enqueue({ dedupKey: "key" })).name).toBe("urgent");
  expect(await after.jobs.leaseNames({ tag: "new" })).toEqual(["urgent"]);
  expect(await verdict(after.jobs.enqueue({ tag: "capped" }))).toBe("QUOTA_EXCEEDED");
  expect(await after.jobs.retry()).toBe(1);
  await after.jobs.finish(held);
  await after.jobs.add({});
  await after.server.queues.putQueue({ queue: { name: "new", mode: QueueMode.PULL } });
});

test("the totals and ids of a cluster go to SQLite and back, and its own stay as they were", async () => {
  const [first, middle, last] = [newSchema(), newFile(), newSchema()];
  const start = (store: string) =>
    startMember(store, { queues: standardQueueFile({ storageLimit: 10_000 }), clock: new ManualClock(START) });
  const members = await Promise.all(times(3, () => start(first)));
  await members[0].jobs.addFailed(sized("failed", 500));
  await Promise.all(
    members.flatMap(({ jobs }, m) =>
      times(3, (n) => jobs.add({ ...sized(`task-${m}-${n}`, 1000), keep: seconds(60) })),
    ),
  );
  await Promise.all(members.map(async ({ jobs }) => jobs.finish(await jobs.leaseOne())));
  await members[1].jobs.leaseOne();
  const [generated] = await members[2].jobs.add({});
  await members[2].jobs.remove(generated);
  const totalsOf = async ({ jobs, queues }: Member) => [await jobs.stats(), await queues.getStorage()];
  const totals = await totalsOf(members[0]);
  expect(totals[1]).toMatchObject({ usedBytes: 6000n, failedBytes: 500n, finishedBytes: 3000n });
  await Promise.all(members.map((member) => member.stop()));

  await copyStore(first, middle);
  await copyStore(middle, last);
  for (const store of [first, middle, last]) {
    const member = await start(store);
    expect(await totalsOf(member)).toEqual(totals);
    expect(await verdict(member.jobs.enqueue(sized("too-large", 4001)))).toBe("STORAGE_LIMIT_EXCEEDED");
    const [name] = await member.jobs.add({});
    expect(idOfGeneratedName(name)).toBeGreaterThan(idOfGeneratedName(generated) as number);
  }
});

test("tasks that wait for an origin in trouble go to PostgreSQL and back, and are then sent", async () => {
  const { server, handler, enqueueMany, advance } = await startPush({ behaviour: 503 });
  await enqueueMany(5);
  await enqueueMany(3);
  await server.stop();
  const middle = newSchema();
  await copyStore(server.storeLocation, middle);
  rmSync(server.storeLocation);
  await copyStore(middle, server.storeLocation);

  handler.behaviour = 200;
  await server.restart();
  await advance(999);
  expect(handler.deliveries).toHaveLength(5);
  for (let second = 0; second < 4; second++) await advance(1000);
  expect(handler.deliveries).toHaveLength(13);
});

test.each([
  { from: "sqlite", fresh: newSchema },
  { from: "postgres", fresh: newFile },
] as const)("a store of format 1 in $from is copied to the other database", async ({ from, fresh }) => {
  const to = fresh();
  await copyStore(await restoreSample("format-1", from), to);
  const { client, stop } = await serveSample({ store: to }, atSecond(20));
  onTestFinished(stop);
  expect(await client.getStorage()).toMatchObject({ usedBytes: 5782, failedBytes: 163 });
  expect((await client.queue("work").get()).stats).toMatchObject({ tasks: 4, leased: 1, failed: 1, bytes: 5322 });
  await client.queue("work").enqueue({});
  expect(await client.queue("work").leaseTasks({ maxTasks: 9 })).toHaveLength(3);
});

test("the list of tables has every table and column of both databases", async () => {
  const [path, url] = [newFile(), newSchema()];
  for (const where of [path, url]) await (await open(where)).close();
  const listed = TABLES.flatMap(({ name, columns }) => columns.map(([column]) => `${name}.${column}`));
  // A copy adds the rows of `account_shares` and `queue_counts` to those of the account and the queues, and puts
  // `large_payloads` into the rows of their tasks.
  const notCopied =
    /^(sqlite_sequence|unfinished_copy|format|servers|account_shares|queue_counts|large_payloads)\.|\.only_row$/;
  const isData = (column: string) => !notCopied.test(column);

  const db = new Database(path);
  const sql = "SELECT t.name || '.' || c.name FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = 'table'";
  expect(db.prepare<[], string>(sql).pluck().all().filter(isData).sort()).toEqual(listed.sort());
  db.close();
  const { rows } = await poolOf(url).query(
    `SELECT table_name || '.' || column_name AS name
     FROM information_schema.columns JOIN information_schema.tables USING (table_schema, table_name)
     WHERE table_schema = $1 AND table_type = 'BASE TABLE'`,
    [new URL(url).searchParams.get("schema")],
  );
  expect(
    rows
      .map(({ name }) => name)
      .filter(isData)
      .sort(),
  ).toEqual(listed);
});

describe.each([
  { kind: "SQLite", fresh: newFile, driver: sqlite },
  { kind: "PostgreSQL", fresh: newSchema, driver: postgres },
])("with $kind", ({ fresh, driver }) => {
  async function filled(sizes?: number[]) {
    const where = fresh();
    await copyStore(await smallFile(sizes), where);
    return where;
  }

  test("a missing source, a full target and one store twice are refused", async () => {
    const [missing, full, unused] = [fresh(), await filled(), newFile()];
    for (const _ of ["first", "again"]) await expect(copyStore(missing, unused)).rejects.toThrow("no store to copy");
    expect(existsSync(unused)).toBe(false);
    await expect(copyStore(await smallFile(), full)).rejects.toThrow("already holds data");
    await expect(copyStore(full, full)).rejects.toThrow("the same store");
    await (await open(full)).close();
  });

  test("a store is refused at either end while it is served, and no longer", async () => {
    const where = fresh();
    const { server } = await serve(where);
    await expect(copyStore(where, newFile())).rejects.toThrow(/in use by (a|another) server/);
    await expect(copyStore(await smallFile(), where)).rejects.toThrow(/in use by (a|another) server/);
    await server.stop();
    expect((await copyStore(where, newFile())).get("account")?.rows).toBe(1);
  });

  test("no server starts on a store that is being copied", async () => {
    const where = await filled();
    const source = await driver.openSource(where);
    await expect(open(where).finally(source.close)).rejects.toThrow(/in use by .*a copy/);
  });

  test("an interrupted copy is neither served nor copied, and can be run again", async () => {
    const [from, to] = [await smallFile(), fresh()];
    const interrupted = copyStore(from, to, (done, total) => {
      if (done === total) throw new Error("cut short");
    });
    await expect(interrupted).rejects.toThrow("cut short");
    expect(await spawnServe(["--store", to]).exited).toEqual(failure(/^.*did not finish.*\n$/));
    await expect(copyStore(to, newFile())).rejects.toThrow("did not finish");
    await copyStore(from, to);
    await (await open(to)).close();
  });

  test.each([
    { lost: "a row", spoil: () => [] },
    {
      lost: "a byte",
      spoil: (row: unknown[]) => [row.map((value) => (Buffer.isBuffer(value) ? Buffer.alloc(9) : value))],
    },
  ])("a copy that loses $lost is undone", async ({ spoil }) => {
    const to = fresh();
    const [source, target] = [await sqlite.openSource(await smallFile()), await driver.openTarget(to)];
    const load: typeof target.load = (table, rows) =>
      target.load(table, table.name === "tasks" ? rows.flatMap(spoil) : rows);
    await expect(transfer(source, { ...target, load }, () => {})).rejects.toThrow("tasks has 1 rows of 11 bytes");
    await Promise.all([source.close(), target.close()]);
    await expect(open(to)).rejects.toThrow("did not finish");
  });

  test("large tasks go in small batches, and the ids of forgotten queues stay used", async () => {
    const perBatch = BATCH.bytes / MIB;
    const [progress, last] = [[] as number[], newFile()];
    await copyStore(await filled(times(perBatch + 1, () => MIB)), last, (done) => progress.push(done));
    expect(progress).toEqual([1, 2, 2 + perBatch, 3 + perBatch, 4 + perBatch, 5 + perBatch]);
    expect(contentsOf(last).sqlite_sequence).toEqual([["task_queues", 41]]);
  });
});

test("a running server renews its heartbeat, and a killed one stops counting", async () => {
  const url = newSchema();
  const { server } = await serve(url);
  const [pool, servers] = [poolOf(url), `${new URL(url).searchParams.get("schema")}.servers`];
  const age = () => pool.query(`UPDATE ${servers} SET seen_at = now() - interval '11 s'`);
  await age();
  await expect
    .poll(async () => (await pool.query(`SELECT FROM ${servers} WHERE seen_at > now() - interval '10 s'`)).rowCount)
    .toBe(1);
  await server.stop("SIGKILL");
  await expect(copyStore(url, newFile())).rejects.toThrow("in use by a server");
  await age();
  await copyStore(url, newFile());
});

test("a bad store is one line, without its password", async () => {
  const refused = new URL(newSchema());
  refused.username = "nobody_at_all";
  refused.password = "s3cret";
  const file = await smallFile();
  for (const bad of [refused.href, refused.href.replace(/^\w+/, "postgress")]) {
    for (const exit of [await copy(bad, newFile()), await copy(file, bad)]) {
      expect(exit).toEqual(failure(/^(cannot open the store|the store must be) .*\n$/));
      expect(exit.stderr).not.toContain("s3cret");
    }
  }
  await expect(copyStore(file, ":memory:")).rejects.toThrow("must be a file");
});

test.each([
  { isTTY: false, drawn: [] },
  { isTTY: true, drawn: [`\r\x1b[KWork [${"#".repeat(15)}${"-".repeat(15)}] 50%`, "\r\x1b[K"] },
])("the progress bar draws each change, on a terminal alone (isTTY: $isTTY)", ({ isTTY, drawn }) => {
  const written: string[] = [];
  const bar = progressBar("Work", { isTTY, write: (text) => written.push(text) });
  bar.update(500, 1000);
  bar.update(501, 1000);
  bar.clear();
  expect(written).toEqual(drawn);
});
