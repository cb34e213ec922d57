import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { Database } from "../../src/store/sqlite/driver.js";
import { startHandler } from "../support/handler.js";
import { scratchDirectory, spawnServe, startServerProcess } from "../support/process.js";

const STORE = "leasehold.db";

/** Starts a server that must refuse to, and gives the lines of its message. */
async function startErrorOf(args: string[], cwd?: string) {
  const { status, stdout, stderr } = await spawnServe(args, { cwd }).exited;
  expect({ status, stdout }).toEqual({ status: 1, stdout: "" });
  expect(stderr).not.toMatch(/^\s+at /m);
  return stderr.trimEnd().split("\n");
}

function filesIn(directory: string) {
  return Object.fromEntries(readdirSync(directory).map((name) => [name, readFileSync(join(directory, name), "hex")]));
}

async function expectStoreRefused(cwd: string, cause: RegExp) {
  const before = filesIn(cwd);
  const lines = await startErrorOf([], cwd);
  expect(lines).toEqual([expect.stringMatching(cause)]);
  expect(lines[0]).toContain(STORE);
  expect(filesIn(cwd)).toEqual(before);
}

function runSql(cwd: string, sql: string) {
  new Database(join(cwd, STORE)).exec(sql).close();
}

test("with no files and no flags but the ports, the server prints one line and serves on both", async () => {
  const server = await startServerProcess();
  expect((await server.queues.listQueues()).queues.map((queue) => queue.name)).toEqual(["default"]);
  expect((await fetch(`${server.httpUrl}/healthz`)).status).toBe(200);
  const { status, stdout } = await server.stop("SIGINT");
  expect(status).toBe(0);
  expect(stdout).toMatch(/^Leasehold is serving gRPC on 127\.0\.0\.1:\d+ and HTTP on http:\/\/127\.0\.0\.1:\d+\n$/);
});

test.each(["--port", "--http-port"])("a %s in use is one line and exit 1", async (flag) => {
  const { port } = await startHandler();
  expect(await startErrorOf([flag, String(port)])).toEqual([expect.stringMatching(new RegExp(`${port}.* in use`))]);
});

test("a bad queue file is exit 1 with all its errors, and nothing of it is applied", async () => {
  const cwd = scratchDirectory();
  writeFileSync(
    join(cwd, "bad.yaml"),
    "queue:\n- name: good\n  mode: pull\n- name: bad\n  rate: fast\n  bukket_size: 1\n",
  );
  const message = (await startErrorOf(["--queues", "bad.yaml"], cwd)).join("\n");
  expect(message).toMatch(/^bad\.yaml:5:9: .*fast/m);
  expect(message).toMatch(/^bad\.yaml:6:3: .*bucket_size/m);

  const server = await startServerProcess([], { cwd });
  expect((await server.queues.listQueues()).queues.map((queue) => queue.name)).toEqual(["default"]);
});

describe("a store file is refused and left untouched", () => {
  test("if it is of a newer format", async () => {
    const cwd = scratchDirectory();
    await (await startServerProcess([], { cwd })).stop();
    runSql(cwd, "PRAGMA user_version = 9999");
    await expectStoreRefused(cwd, /newer/);
  });

  test("if it is another program's database", async () => {
    const cwd = scratchDirectory();
    runSql(cwd, "CREATE TABLE recipes (name TEXT); INSERT INTO recipes VALUES ('soup')");
    await expectStoreRefused(cwd, /not a Leasehold/);
  });

  test("if it is no database at all", async () => {
    const cwd = scratchDirectory();
    writeFileSync(join(cwd, STORE), "Buy milk.\n");
    await expectStoreRefused(cwd, /not a Leasehold/);
  });

  test("if another server has it, which goes on serving", async () => {
    const cwd = scratchDirectory();
    const first = await startServerProcess([], { cwd });
    // Frozen, so that any change to the files is the second server's doing.
    first.signal("SIGSTOP");
    await expectStoreRefused(cwd, /in use/);
    first.signal("SIGCONT");
    expect((await first.tasks.enqueueTask({ task: { name: "still-here" } })).name).toBe("still-here");
  });
});
