import { spawnSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, type TestContext, test } from "vitest";
import { Database } from "../../src/store/sqlite/driver.js";
import { MIGRATIONS } from "../../src/store/sqlite/migrations.js";
import { scratchDirectory, spawnProgram, spawnServe, startServerProcess } from "../support/process.js";
import { QueueDriver, standardQueueFile } from "../support/queue.js";
import { verdict } from "../support/rpc.js";

/** Returns a wrapper that makes the folders read-only, in a mount namespace that only the wrapped process has. */
function withReadOnly({ skip }: TestContext, folders: string[], writable?: string): string[] {
  const keep = writable === undefined ? [] : [`mount --bind ${writable} ${writable}`];
  const mounts = folders.map((path) => `mount --rbind ${path} ${path} && mount -o remount,bind,ro ${path}`);
  const unshare = ["--map-root-user", "--mount", "sh", "-c", [...keep, ...mounts, 'exec "$@"'].join(" && "), "sh"];
  skip(spawnSync("unshare", [...unshare, "true"]).status !== 0, "unshare cannot make private mounts here");
  return ["unshare", ...unshare];
}

test("a large store is upgraded where there is no folder for temporary files", async (context) => {
  const [cwd, data] = [scratchDirectory(), scratchDirectory()];
  const db = new Database(join(data, "store.db"));
  db.exec(`${MIGRATIONS[0]}; PRAGMA application_id = 0x4c734864; PRAGMA user_version = 1; PRAGMA journal_mode = WAL;
    WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < 50000)
    INSERT INTO tasks (queue_id, generation, name, size, stage, due, eta, token, attempts, namespace, created_at, tag, payload)
    SELECT 9, 0, id, 0, 0, 0, 0, 0, 0, '', 0, hex(randomblob(250)), x'' FROM ids`);
  db.close();
  const wrapper = withReadOnly(context, ["/var/tmp", "/tmp"], data);
  const server = await startServerProcess(["--store", db.name], { cwd, wrapper, env: { TMPDIR: "/tmp" } });
  expect((await fetch(`${server.httpUrl}/readyz`)).status).toBe(200);
});

test("a store on a read-only file system says so", async (context) => {
  const cwd = scratchDirectory();
  const args = ["--store", join(cwd, "store.db")];
  const refusal = { status: 1, stderr: expect.stringContaining("is on a read-only file system") };
  expect(await spawnServe(args, { wrapper: withReadOnly(context, [cwd]) }).exited).toMatchObject(refusal);
  await (await startServerProcess(args)).stop();
  expect(await spawnServe(args, { wrapper: withReadOnly(context, [cwd]) }).exited).toMatchObject(refusal);
});

test("while syncs fail no enqueue is acknowledged and health says so, and then the server recovers", async ({
  skip,
}) => {
  const cwd = scratchDirectory();
  writeFileSync(join(cwd, "queue.yaml"), standardQueueFile());
  const server = await startServerProcess([], { cwd });
  const jobs = new QueueDriver(server, "jobs");
  const readiness = async () => (await fetch(`${server.httpUrl}/readyz`)).status;
  await jobs.add("before");

  skip(spawnSync("strace", ["true"]).status !== 0, "strace is missing");
  const calls = "fsync,fdatasync";
  const failing = spawnProgram(["strace", `-p${server.pid}`, `-etrace=${calls}`, `-einject=${calls}:error=EIO`]);
  await failing.printed("stderr", /attached/).catch(() => skip("strace may not attach here"));
  expect(await verdict(jobs.enqueue({ name: "during" }))).toBe("OUTCOME_UNKNOWN");
  expect(await readiness()).toBe(503);
  await server.printed("stderr", /the disk of the store .* fails.*SQLITE_IOERR_FSYNC/);

  await failing.stop();
  await expect.poll(readiness).toBe(200);
  await jobs.add("after");
  await server.stop("SIGKILL");
  expect(await new QueueDriver(await startServerProcess([], { cwd }), "jobs").names()).toEqual(["before", "after"]);
});
