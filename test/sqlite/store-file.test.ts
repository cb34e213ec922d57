import fs, { readdirSync, statSync } from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { settingsOf } from "../../src/config/options.js";
import { loadSettings } from "../../src/config/settings.js";
import { DEFAULT_POLICY } from "../../src/core/limits.js";
import { freeSpaceMeter } from "../../src/store/sqlite/disk-space.js";
import { Database } from "../../src/store/sqlite/driver.js";
import { launchOn } from "../support/launch.js";
import { scratchDirectory } from "../support/process.js";
import { connect, verdict } from "../support/rpc.js";

test("a new store and its log can be read by their owner alone", async () => {
  const file = join(scratchDirectory(), "leasehold.db");
  onTestFinished((await launchOn(file, undefined, {})).stop);
  expect([file, `${file}-wal`].map((path) => statSync(path).mode & 0o777)).toEqual([0o600, 0o600]);
});

test("white space around the store's name is no part of it", async () => {
  const folder = scratchDirectory();
  const [file, other] = [join(folder, "leasehold.db"), join(folder, "other.db")];
  await (await launchOn(` ${file}\n`, undefined, {})).stop();
  expect([readdirSync(folder), statSync(file).mode & 0o777]).toEqual([["leasehold.db"], 0o600]);
  new Database(other).exec("CREATE TABLE t (a)").close();
  await expect(launchOn(`${other}\r\n`, undefined, {})).rejects.toThrow("is not a Leasehold store");
});

test("the disk reserve holds for a store whose name ends in a line break", async () => {
  const policy = { ...DEFAULT_POLICY, diskReserveBytes: Number.MAX_SAFE_INTEGER };
  const server = await launchOn(`${join(scratchDirectory(), "leasehold.db")}\n`, undefined, { policy });
  const { tasks, close } = connect(server.address);
  onTestFinished(() => server.stop().finally(close));
  expect(await verdict(tasks.enqueueTask({ queue: "default" }))).toBe("DISK_FULL");
});

test("flags, variables and options are all trimmed", async () => {
  const expected = { store: ":memory:", queues: "queue.yaml" };
  const [store, queues] = [" :memory:\n", "queue.yaml\r\n"];
  expect(await loadSettings({ flags: { store: [store], queues: [queues] }, environment: {} })).toMatchObject(expected);
  const environment = { LEASEHOLD_STORE: store, LEASEHOLD_QUEUES: queues };
  expect(await loadSettings({ flags: {}, environment })).toMatchObject(expected);
  expect(await settingsOf({ store, queues })).toMatchObject(expected);
});

test.runIf(process.platform === "linux")("free space is counted in fragments, whatever the size of a transfer", () => {
  const folder = scratchDirectory();
  const real = fs.statfsSync(folder);
  const statfs = vi.spyOn(fs, "statfsSync").mockReturnValue({ ...real, bsize: 256 * real.bsize });
  syncBuiltinESMExports();
  onTestFinished(() => {
    statfs.mockRestore();
    syncBuiltinESMExports();
  });
  expect(freeSpaceMeter(folder)()).toBe(real.bavail * real.bsize);
});

test("a first start that was cut short before the first table does not stop the next", async () => {
  const file = join(scratchDirectory(), "leasehold.db");
  new Database(file).exec("PRAGMA auto_vacuum = INCREMENTAL").close();
  expect(statSync(file).size).toBeGreaterThan(0);
  await (await launchOn(file, undefined, {})).stop();
  const db = new Database(file);
  onTestFinished(() => void db.close());
  expect(db.prepare("SELECT name FROM task_queues").pluck().all()).toEqual(["default"]);
});
