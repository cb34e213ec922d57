import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test, vi } from "vitest";
import { KIB, MIB } from "../../src/core/limits.js";
import { openDatabase } from "../../src/store/sqlite/database.js";
import { Database } from "../../src/store/sqlite/driver.js";
import { readHeader, withFile } from "../../src/store/sqlite/files.js";
import { MIGRATIONS } from "../../src/store/sqlite/migrations.js";
import { commandLine } from "../cli/terminal.js";
import { launchOn } from "../support/launch.js";
import { scratchDirectory } from "../support/process.js";
import { QueueDriver, startWithQueues, times } from "../support/queue.js";
import { connect, verdict } from "../support/rpc.js";
import type { TestServer } from "../support/server.js";

const PAGE_BYTES = 4 * KIB;

/** Starts a server that has the task "early", which is in the backup, and the task "late", which is not. */
async function startWithBackup() {
  const { server, jobs } = await startWithQueues();
  const backup = join(scratchDirectory(), "backup.db");
  const leasehold = (...words: string[]) => commandLine(server)(words);
  await jobs.add("early");
  expect((await leasehold("backup", backup)).stderr).toBe("");
  await jobs.add("late");
  return { server, jobs, backup, leasehold, store: server.storeLocation, log: `${server.storeLocation}-wal` };
}
type Rig = Awaited<ReturnType<typeof startWithBackup>>;

/** Stops the server, and leaves its files as a crash would have left them. */
async function crash({ server, store, log }: Pick<Rig, "server" | "store" | "log">) {
  const contents = [store, log].map((path) => [path, fs.readFileSync(path)] as const);
  await server.stop();
  for (const [path, content] of contents) fs.writeFileSync(path, content);
}

async function expectOutage(server: TestServer, cause: RegExp) {
  const jobs = new QueueDriver(server, "jobs");
  expect(await verdict(jobs.enqueue({}))).toMatch(/^(OUTCOME_UNKNOWN|TRANSIENT_ERROR)$/);
  expect(await verdict(jobs.enqueue({}))).toBe("TRANSIENT_ERROR");
  expect((await fetch(`${server.httpUrl}/readyz`)).status).toBe(503);
  const errors = server.logs.filter(({ level }) => level === "error");
  expect(errors.map(({ fields }) => fields.cause)).toEqual([expect.stringMatching(cause)]);
}

function zeroPage(path: string, page: number) {
  const file = fs.openSync(path, "r+");
  fs.writeSync(file, Buffer.alloc(PAGE_BYTES), 0, PAGE_BYTES, (page - 1) * PAGE_BYTES);
  fs.closeSync(file);
}

function rootPageOf(path: string, name: string): number {
  const db = new Database(path);
  const page = db.prepare("SELECT rootpage FROM sqlite_schema WHERE name = ?").pluck().get(name) as number;
  db.close();
  return page;
}

function replaceWithCopy(path: string) {
  fs.copyFileSync(path, `${path}.copy`);
  fs.renameSync(`${path}.copy`, path);
}

const FAULTS: [string, (rig: Rig) => void, RegExp][] = [
  ["the file is deleted", ({ store }) => fs.rmSync(store), /deleted or moved/],
  ["a backup is moved over the file", ({ store, backup }) => fs.renameSync(backup, store), /replaced/],
  ["a backup is copied over the file", ({ store, backup }) => fs.copyFileSync(backup, store), /overwritten/],
  ["the file is emptied", ({ store }) => fs.truncateSync(store), /truncated/],
  ["the file is cut short", ({ store }) => fs.truncateSync(store, 3 * PAGE_BYTES), /truncated/],
  ["a page is zeroed", ({ store, backup }) => zeroPage(store, rootPageOf(backup, "held_keys")), /is damaged/],
  ["the folder is renamed", ({ store }) => fs.renameSync(dirname(store), join(scratchDirectory(), "x")), /moved/],
  ["the log is emptied", ({ log }) => fs.truncateSync(log), /-wal was overwritten or truncated/],
  ["the log is cut short", ({ log }) => fs.truncateSync(log, 2 * PAGE_BYTES), /-wal was overwritten or truncated/],
];

test.for(FAULTS)("if %s, no call is acknowledged, and health and the log say so", async ([, cause, message]) => {
  const rig = await startWithBackup();
  cause(rig);
  await expectOutage(rig.server, message);
});

test.for<[string, (log: string) => void, RegExp]>([
  ["deleted", (log) => fs.rmSync(log), /deleted or moved.*-wal/],
  ["replaced", replaceWithCopy, /-wal was replaced/],
])("a log that is %s is missed within moments, and what was acknowledged is kept", async ([, cause, message]) => {
  const { server, jobs, log } = await startWithBackup();
  cause(log);
  await jobs.add("meanwhile");
  server.clock.advance(10);
  await expectOutage(server, message);
  await server.stop();
  fs.rmSync(log, { force: true });
  await server.restart();
  expect(await jobs.names()).toEqual(expect.arrayContaining(["early", "late", "meanwhile"]));
});

test("a link to the store that is pointed elsewhere is noticed", async () => {
  const { server, store, backup } = await startWithBackup();
  await server.stop();
  const real = join(scratchDirectory(), "real.db");
  fs.renameSync(store, real);
  fs.symlinkSync(real, store);
  await server.restart();
  fs.rmSync(store);
  fs.symlinkSync(backup, store);
  await expectOutage(server, /replaced/);
});

test("touching, linking and changing the mode of the files is no fault", async () => {
  const { jobs, store, log } = await startWithBackup();
  for (const path of [store, log]) {
    fs.utimesSync(path, 1, 1);
    fs.chmodSync(path, 0o640);
    fs.linkSync(path, `${path}.link`);
  }
  expect(await jobs.add("next")).toEqual(["next"]);
});

test("the tasks in a deleted log are saved as soon as that is noticed", async () => {
  const { server, jobs, store, log } = await startWithBackup();
  fs.rmSync(log);
  await server.advance(1000);
  const asNoticed = fs.readFileSync(store);
  await server.stop();
  fs.writeFileSync(store, asNoticed);
  await server.restart();
  expect(await jobs.names()).toEqual(["early", "late"]);
});

test("a backup rescues the tasks of a deleted store", async () => {
  const { server, jobs, store, backup, leasehold } = await startWithBackup();
  fs.rmSync(store);
  expect((await leasehold("backup", backup, "--yes")).status).toBe(0);
  await server.stop();
  expect((await leasehold("restore", backup, "--store", store)).status).toBe(0);
  await server.restart();
  expect(await jobs.names()).toEqual(["early", "late"]);
});

test("a backup that was moved over a running store is served after a restart", async () => {
  const { server, jobs, store, backup } = await startWithBackup();
  fs.renameSync(backup, store);
  await server.restart();
  expect(await jobs.names()).toEqual(["early"]);
});

test("a backup that was copied over a running store is left as it is by the stopping server", async () => {
  const { server, store, backup, leasehold } = await startWithBackup();
  fs.copyFileSync(backup, store);
  expect((await leasehold("backup", `${backup}2`)).stderr).toContain("overwritten");
  await expect(server.restart()).rejects.toThrow("was written for another file");
  expect(fs.readFileSync(store).equals(fs.readFileSync(backup))).toBe(true);
});

test.for(["its log is deleted too", "it was damaged"])("so is one copied over a store if %s", async (kind) => {
  const { server, store, log, backup } = await startWithBackup();
  if (kind === "it was damaged") {
    zeroPage(store, rootPageOf(backup, "held_keys"));
    await expectOutage(server, /is damaged/);
  }
  fs.copyFileSync(backup, store);
  fs.rmSync(log);
  await server.stop();
  expect(fs.readFileSync(store).equals(fs.readFileSync(backup))).toBe(true);
});

test("a crash is recovered from, before and after checkpoints", async () => {
  const rig = await startWithBackup();
  for (const count of [1, 20]) {
    for (let added = 0; added < count; added++) await rig.jobs.enqueue({ payload: new Uint8Array(MIB - KIB) });
    const names = await rig.jobs.names();
    await crash(rig);
    await rig.server.restart();
    expect(await rig.jobs.names()).toEqual(names);
  }
});

test.for(["a backup", "a copy of the stopped store"])("%s is refused beside the log of a crash", async (kind) => {
  const rig = await startWithBackup();
  const { server, jobs, store, log, backup } = rig;
  if (kind !== "a backup") {
    await jobs.finish(await jobs.lease().then((tasks) => tasks[1]));
    await server.stop();
    fs.copyFileSync(store, backup);
    await server.restart();
    await jobs.add("later");
  }
  await crash(rig);
  fs.copyFileSync(backup, store);
  await expect(server.restart()).rejects.toThrow(`delete ${log}`);
  fs.rmSync(log);
  await server.restart();
  expect(await jobs.names()).toEqual(["early"]);
});

test.for([fs.rmSync, fs.truncateSync])("no new store is created beside the log of a crash", async (remove) => {
  const rig = await startWithBackup();
  await crash(rig);
  remove(rig.store);
  await expect(rig.server.restart()).rejects.toThrow("is missing or empty, but its log");
  expect(fs.statSync(rig.log).size).toBeGreaterThan(0);
});

/** Returns the path of a store that an earlier release has made and closed. */
function earlierStore(format: number): string {
  const db = new Database(join(scratchDirectory(), "store.db"));
  db.exec(
    `${MIGRATIONS.slice(0, format).join("")}; PRAGMA application_id = 0x4c734864; PRAGMA user_version = ${format}`,
  );
  db.exec("UPDATE account SET limit_bytes = 123456; PRAGMA journal_mode = WAL").close();
  return db.name;
}

/** Closes a database, and leaves its files as a crash would have left them. */
function crashDatabase(db: Database) {
  const contents = [db.name, `${db.name}-wal`].map((path) => [path, fs.readFileSync(path)] as const);
  db.close();
  for (const [path, content] of contents) fs.writeFileSync(path, content);
}

async function expectEarlierStoreServed(store: string) {
  const server = await launchOn(store, undefined, {});
  const { queues, close } = connect(server.address);
  onTestFinished(() => server.stop().finally(close));
  expect(Object.values(await queues.getStorage())).toContain(123456n);
}

test.for([
  ["has no header", "UPDATE account SET limit_bytes = 1"],
  ["has the file's own header", "UPDATE account SET limit_bytes = 1; PRAGMA user_version = 2"],
])("an earlier release's log that %s undoes no restore, and is left as it is", async ([, change]) => {
  const store = earlierStore(2);
  const [copy, backup, log] = [`${store}.copy`, `${store}.backup`, `${store}-wal`];
  fs.copyFileSync(store, copy);
  const db = new Database(store);
  await db.backup(backup);
  crashDatabase(db.exec(change));
  const logged = fs.readFileSync(log);
  // The files' times are the system's own, so a restore has to come really later.
  await sleep(1100);

  for (const restored of [copy, backup]) {
    fs.copyFileSync(restored, store);
    await expect(launchOn(store, undefined, {})).rejects.toThrow(/delete .*-wal.*start and stop that release once$/);
    expect([fs.readFileSync(store), fs.readFileSync(log)]).toEqual([fs.readFileSync(restored), logged]);
  }
  fs.copyFileSync((await startWithBackup()).backup, store);
  await expect(launchOn(store, undefined, {})).rejects.toThrow("was written for another file");
  fs.copyFileSync(backup, store);
  fs.rmSync(log);
  await expectEarlierStoreServed(store);
});

test.for([
  [1, 1],
  [1, 2],
  [2, 2],
])("the log of an earlier release (format %i, then %i) fits its own file, and not a backup", async ([from, to]) => {
  const [old, crashed, restored] = ["old", "crashed", "restored"].map((name) => join(scratchDirectory(), name));
  const db = new Database(old);
  db.exec(`${MIGRATIONS.slice(0, from).join("")}; PRAGMA application_id = 0x4c734864; PRAGMA user_version = ${from}`);
  db.pragma("journal_mode = WAL");
  await db.backup(restored);
  db.exec(`BEGIN; ${MIGRATIONS.slice(from, to).join("")}; PRAGMA user_version = ${to}`);
  db.exec("UPDATE account SET limit_bytes = 123456; COMMIT");
  fs.copyFileSync(old, crashed);
  for (const path of [crashed, restored]) fs.copyFileSync(`${old}-wal`, `${path}-wal`);
  db.close();

  await expect(launchOn(restored, undefined, {})).rejects.toThrow("was written for another file");
  const server = await launchOn(crashed, undefined, {});
  const { queues, close } = connect(server.address);
  onTestFinished(() => server.stop().finally(close));
  expect(Object.values(await queues.getStorage())).toContain(123456n);
});

test("an earlier release's log that has no header fits neither a backup nor a copy of another size", async () => {
  const { server, jobs, store, log, backup } = await startWithBackup();
  await server.stop();
  const [smaller, crashed] = [`${backup}.smaller`, `${backup}.crashed`];
  fs.copyFileSync(store, smaller);
  await server.restart();
  await jobs.enqueue({ payload: new Uint8Array(100 * KIB) });
  await server.stop();
  const db = new Database(store);
  await db.backup(`${backup}.latest`);
  db.exec("UPDATE account SET limit_bytes = 123456");
  fs.copyFileSync(store, crashed);
  const logged = fs.readFileSync(log);
  db.close();

  fs.writeFileSync(log, logged);
  for (const other of [`${backup}.latest`, smaller]) {
    fs.copyFileSync(other, store);
    await expect(server.restart()).rejects.toThrow("was written for another file");
  }
  fs.copyFileSync(crashed, store);
  await server.restart();
  expect(await jobs.names()).toHaveLength(3);
});

test.for([1, 2])("a store of format %i opens after a crash that left its upgrade in the log", async (format) => {
  const store = earlierStore(format);
  crashDatabase(openDatabase(store));
  expect(withFile(store, readHeader).format).toBe(format);
  await expectEarlierStoreServed(store);
});

test("a crash is recovered from if the write that starts a log has failed", async () => {
  const rig = await startWithBackup();
  const { pragma } = Database.prototype;
  let last = "";
  const failing = vi.spyOn(Database.prototype, "pragma").mockImplementation(function (this: Database, sql, options) {
    const startsLog = last === "schema_version" && sql.startsWith("application_id");
    last = sql;
    if (!startsLog) return pragma.call(this, sql, options);
    failing.mockRestore();
    this.pragma("wal_checkpoint(TRUNCATE)");
    throw new Database.SqliteError("database or disk is full", "SQLITE_FULL");
  });
  onTestFinished(() => failing.mockRestore());
  await rig.server.restart();
  expect(Database.prototype.pragma).toBe(pragma);
  await rig.jobs.add("later");
  await crash(rig);
  await rig.server.restart();
  expect(await rig.jobs.names()).toEqual(["early", "late", "later"]);
});

test("a backup is refused beside the journal of an interrupted copy", async () => {
  const { server, store, backup } = await startWithBackup();
  await server.stop();
  const db = new Database(join(scratchDirectory(), "target.db"));
  db.exec("PRAGMA cache_size = 1; CREATE TABLE t (a); BEGIN; INSERT INTO t VALUES (zeroblob(500000))");
  fs.copyFileSync(`${db.name}-journal`, `${store}-journal`);
  db.close();
  fs.copyFileSync(backup, store);
  await expect(server.restart()).rejects.toThrow(`delete ${store}-journal`);
});

const DAMAGE: [string, (path: string) => void][] = [
  ["a zeroed page", (path) => zeroPage(path, rootPageOf(path, "tasks"))],
  ["its end cut off", (path) => fs.truncateSync(path, fs.statSync(path).size - PAGE_BYTES)],
];

test.for(DAMAGE)("a file with %s is not served, copied or restored", async ([, damage]) => {
  const { server, store, backup, leasehold } = await startWithBackup();
  await server.stop();
  const before = fs.readFileSync(store);
  damage(backup);
  expect((await leasehold("restore", backup, "--store", store, "--yes")).stderr).toContain("is damaged");
  expect(fs.readFileSync(store).equals(before)).toBe(true);
  expect((await leasehold("copy", "--from", backup, "--to", `${backup}2`)).stderr).toContain("malformed");
  damage(store);
  await expect(server.restart()).rejects.toThrow(/is damaged.*leasehold restore/);
});

test.for(["a call", "a backup"])("damage that comes from the disk itself is found by %s", async (finder) => {
  const { server, jobs, store, backup, leasehold } = await startWithBackup();
  const names = await jobs.add(...times(20, () => ({ payload: new Uint8Array(MIB - KIB) })));
  await server.restart();
  // Only a whole time can be set again exactly, which hides the write from the server.
  fs.utimesSync(store, 1, 1);
  await jobs.stats();
  // The page is in the last task's payload, and the store is too large for SQLite to have it in its cache.
  zeroPage(store, fs.statSync(store).size / PAGE_BYTES - 100);
  fs.utimesSync(store, 1, 1);
  if (finder === "a call") expect(await verdict(jobs.get(names[19]))).toBe("TRANSIENT_ERROR");
  expect(await leasehold("backup", `${backup}2`)).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/damaged/),
  });
  expect(fs.readdirSync(dirname(backup))).toEqual(["backup.db"]);
  await expectOutage(server, /is damaged/);
});

test("restore serves exactly the backup after a crash, and keeps the earlier store whole", async () => {
  const rig = await startWithBackup();
  const { server, jobs, store, backup, leasehold } = rig;
  const restore = (...flags: string[]) => leasehold("restore", backup, "--store", store, ...flags);
  expect((await restore("--yes")).stderr).toContain("is in use");
  await crash(rig);
  expect((await restore()).stderr).toContain("add --yes");
  const { replaced } = (await restore("--yes", "--json")).json();
  expect(fs.statSync(store).mode & 0o777).toBe(0o600);
  await server.restart();
  expect(await jobs.names()).toEqual(["early"]);
  const earlier = new Database(replaced);
  expect(earlier.prepare("SELECT name FROM tasks ORDER BY id").pluck().all()).toEqual(["early", "late"]);
  earlier.close();
});

test("restore and backup refuse the files that they would harm or misread", async () => {
  const { store, log, backup, leasehold } = await startWithBackup();
  const [other, link] = ["other.db", "link.db"].map((name) => join(dirname(backup), name));
  new Database(other).exec("CREATE TABLE t (a)").close();
  fs.symlinkSync(store, link);
  for (const [words, message] of [
    [["restore", backup, "--store", other], "is not a Leasehold store"],
    [["restore", other, "--store", backup], "is not a Leasehold store"],
    [["restore", store, "--store", backup], "is a store in use"],
    [["restore", backup, "--store", backup], "the same file"],
    [["restore", `${backup}2`, "--store", backup], "there is no backup"],
    [["restore", backup, "--store", "postgres://127.0.0.1:1/x"], "must be a SQLite file"],
    [["backup", store], "is a store in use"],
    [["backup", link], "is a store in use"],
    [["backup", log], "a store's log"],
  ] as const) {
    expect(await leasehold(...words, "--yes")).toMatchObject({ status: 1, stderr: expect.stringContaining(message) });
  }
});
