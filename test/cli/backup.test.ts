import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Leasehold } from "../../src/client/index.js";
import { MIB } from "../../src/core/limits.js";
import { systemClock } from "../../src/core/runtime/clock.js";
import { startServer } from "../../src/index.js";
import { Database } from "../../src/store/sqlite/driver.js";
import { openSqliteStore } from "../../src/store/sqlite/sqlite-store.js";
import { scratchDirectory } from "../support/process.js";
import { startTestServer } from "../support/server.js";
import { commandLine } from "./terminal.js";

const queues = "queue:\n- {name: jobs, mode: pull}";
const payloadOf = (name: string) => name.padEnd(20_000, name);

function jobsAt(address: string) {
  const client = new Leasehold({ address });
  onTestFinished(() => client.close());
  return client.queue("jobs");
}

test("a backup taken under load holds every task acknowledged before it and not deleted", async () => {
  const server = await startTestServer({ queues });
  const jobs = jobsAt(server.address);
  const early = Array.from({ length: 600 }, (_, index) => `early-${index}`);
  await jobs.enqueueAll(early.map((name) => ({ name, payload: payloadOf(name) })));
  const deletedBefore = early.splice(0, 50);
  await jobs.deleteTasks(deletedBefore);

  const kept = new Set(early);
  let rounds = 0;
  let loading = true;
  const load = Array.from({ length: 4 }, async (_, worker) => {
    for (let round = 0; loading && round < 500; round++, rounds++) {
      const name = `late-${worker}-${round}`;
      await jobs.enqueue({ name, payload: payloadOf(name) });
      kept.add(name);
      await expect(jobs.enqueueAll([{}, { name }], { atomic: true })).rejects.toThrow("TASK_ALREADY_EXISTS");
      const victim = early.length > 300 ? early.pop() : undefined;
      if (victim !== undefined && kept.delete(victim)) await jobs.deleteTask(victim);
    }
  });
  await expect.poll(() => rounds).toBeGreaterThan(8);
  const [acknowledged, roundsBefore] = [[...kept], rounds];
  const path = join(scratchDirectory(), "backup.db");
  const saved = await commandLine(server)(["backup", path, "--json"], { isTTY: true });
  const [owed, roundsAfter] = [acknowledged.filter((name) => kept.has(name)), rounds];
  loading = false;
  await Promise.all(load);
  expect(roundsAfter).toBeGreaterThan(roundsBefore);
  expect(saved.json()).toEqual({ path, bytes: statSync(path).size });
  expect(saved.stderr).toContain("100%");
  expect(statSync(path).mode & 0o777).toBe(0o600);

  const db = new Database(path);
  expect(db.pragma("integrity_check", { simple: true })).toBe("ok");
  db.close();
  const restored = await startServer({ store: path, port: 0, httpPort: 0 });
  onTestFinished(() => restored.stop());
  const copy = jobsAt(restored.address);
  const texts = await Promise.all(owed.map(async (name) => (await copy.getTask(name)).text()));
  expect(owed.filter((name, index) => texts[index] !== payloadOf(name))).toEqual([]);
  for (const name of deletedBefore) await expect(copy.getTask(name)).rejects.toThrow("UNKNOWN_TASK");
});

test("a file is overwritten only with a yes, and only by a whole backup", async () => {
  const server = await startTestServer();
  const leasehold = commandLine(server);
  const folder = scratchDirectory();
  const path = join(folder, "backup.db");
  writeFileSync(path, "old");
  expect((await leasehold(["backup", path])).status).toBe(2);
  expect((await leasehold(["backup", join(folder, "no", "file")])).stderr).toMatch(/^cannot write .*no such file/);

  await server.restart({ policy: { diskReserveBytes: Number.MAX_SAFE_INTEGER } });
  expect(await leasehold(["backup", path, "-y"])).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^DISK_FULL/),
  });
  expect([readdirSync(folder), readFileSync(path, "utf8")]).toEqual([["backup.db"], "old"]);

  await server.restart({ policy: {} });
  expect((await leasehold(["backup", path, "-y"])).status).toBe(0);
  expect(readFileSync(path, "latin1")).toMatch(/^SQLite format 3/);
  writeFileSync(`${path}-wal`, "");
  expect(await leasehold(["backup", path, "-y"])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("in use"),
  });
});

test("a store makes one backup at a time, and leaves no file however it ends", async () => {
  const folder = scratchDirectory();
  writeFileSync(join(folder, "store.db-backup-in-progress"), "left by a crash");
  const store = openSqliteStore(join(folder, "store.db"), { clock: systemClock, diskReserveBytes: MIB });
  const begin = (signal = new AbortController().signal) => store.backup(signal)[Symbol.asyncIterator]();

  await expect(begin(AbortSignal.abort()).next()).rejects.toThrow("aborted");
  const first = begin();
  await first.next();
  await expect(begin().next()).rejects.toThrow("OVERLOADED");
  await first.return?.();
  const interrupted = expect(begin().next()).rejects.toThrow("the server is stopping");
  await store.close();
  await interrupted;
  expect(readdirSync(folder)).toEqual(["store.db"]);
});
