import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { SetupError } from "../../src/core/errors.js";
import { systemClock } from "../../src/core/runtime/clock.js";
import { openStore } from "../../src/store/open.js";
import { deadAddress } from "../support/client.js";
import { scratchDirectory, spawnLeasehold, spawnServe, startServerProcess } from "../support/process.js";
import { databaseWithRole } from "./roles.js";

const SECRET = "hunter2";
const AWKWARD_PASSWORD = `${SECRET} /?#@:%&é`;
const MALFORMED = "the store's URL must be postgres://USER:PASSWORD@HOST:PORT/DATABASE";

const SOURCES = {
  "--store": (store: string) => spawnServe(["--store", store]),
  LEASEHOLD_STORE: (store: string) => spawnServe([], { env: { LEASEHOLD_STORE: store } }),
  "leasehold.yaml": (store: string) => spawnServe([], { cwd: directoryWith(`store: ${JSON.stringify(store)}`) }),
};

function directoryWith(settings: string) {
  const directory = scratchDirectory();
  writeFileSync(join(directory, "leasehold.yaml"), settings);
  return directory;
}

/** The one line that a server fails to start with. */
async function startErrorOf(store: string, spawn = SOURCES["--store"]) {
  const { status, stdout, stderr } = await spawn(store).exited;
  expect({ status, stdout, stderr }).toEqual({ status: 1, stdout: "", stderr: expect.stringMatching(/^.+\n$/) });
  expect(stderr).not.toContain(SECRET);
  return stderr;
}

/** A database in which a server has made its tables, in a schema that its role owns. */
async function usedStore() {
  const database = await databaseWithRole(AWKWARD_PASSWORD);
  await database.admin.query(`CREATE SCHEMA leasehold AUTHORIZATION ${database.role}`);
  const server = await startServerProcess(["--log-level", "debug"], { cwd: directoryWith(`store: ${database.url}`) });
  return { ...database, exit: await server.stop() };
}

describe.for(Object.entries(SOURCES))("from %s", ([, spawn]) => {
  test("a closed port is named, without the password", async () => {
    const address = await deadAddress();
    const line = await startErrorOf(`POSTGRESQL://app:${SECRET}@${address}/tasks?sslmode=require`, spawn);
    expect(line).toContain(`cannot open the store postgres://app@${address}/tasks: connect ECONNREFUSED`);
  });

  test("a URL that lacks a slash is not taken for a file", async () => {
    expect(await startErrorOf(`postgres:/app:${SECRET}@127.0.0.1:1/tasks`, spawn)).toContain(MALFORMED);
  });
});

test.for([
  [`postgres://app:${SECRET}@127.0.0.1:port/tasks`, MALFORMED],
  [`postgres://127.0.0.1:1/${SECRET}@127.0.0.1:1/tasks`, MALFORMED],
  [`postgres://127.0.0.1:1/?a=${SECRET}@127.0.0.1:1/tasks`, MALFORMED],
  [`postgres://127.0.0.1:1/#${SECRET}@127.0.0.1:1/tasks`, MALFORMED],
  [`postgres://app:x@127.0.0.1:1/${SECRET}@127.0.0.1:1/tasks`, MALFORMED],
  [`postgres://app:${SECRET}`, MALFORMED],
  [`postgres://127.0.0.1:1/tasks&password=${SECRET}`, MALFORMED],
  [`postgres://127.0.0.1:1/tasks?user=app?password=${SECRET}`, MALFORMED],
  [`postgres://127.0.0.1:1/tasks?user=app;password=${SECRET}`, MALFORMED],
  [`postgres://127.0.0.1:1/tasks?user=app%00options%00${SECRET}`, MALFORMED],
  [`postgres://app:${SECRET}@[::1/tasks`, MALFORMED],
  [`host=127.0.0.1 port=1 password=${SECRET}`, "must be a SQLite file, :memory: or a postgres:// URL"],
  [`postgres://127.0.0.1/tasks?port=${SECRET}`, "port in the store's URL must be a whole number"],
  ["postgres://127.0.0.1:65536/tasks", "port in the store's URL must be from 1 to 65535"],
  ["postgres:///tasks?host=@leasehold-none&port=1", "not an abstract socket"],
  ["postgres://127.0.0.1/tasks?port=1,1", "one port, or one for each host"],
  [`postgres://127.0.0.1:1/tasks?hostaddr=${SECRET}`, "hostaddr in the store's URL must be an IP address"],
  [`postgres://127.0.0.1:1/tasks?sslmode=${SECRET}`, "sslmode in the store's URL must be one of disable, allow"],
  ["postgres://127.0.0.1:1/tasks?sslmode=allow&sslrootcert=system", "verify-full when sslrootcert is system"],
  ["postgres://127.0.0.1:1/tasks?connect_timeout=5s", "connect_timeout in the store's URL must be a whole number"],
  ["postgres://127.0.0.1:1/tasks?target_session_attrs=standby", "must be one of any, read-write, primary"],
  ["postgres://127.0.0.1:1/tasks?gssencmode=require", "gssencmode in the store's URL must be one of disable, prefer"],
  ["postgres://127.0.0.1:1/tasks?sslmode=", "sslmode in the store's URL must be one of"],
  ["postgres://127.0.0.1:1/tasks?sslMode=require", "sslMode in the store's URL is not an option"],
  ["postgres://127.0.0.1:1/tasks?channelBinding=require", "channelBinding in the store's URL is not an option"],
  ["postgres://127.0.0.1:1/tasks?sslmode=disable&ssl=true", "require or stronger when ssl or requiressl asks"],
  ["postgres://127.0.0.1:1/tasks?sslcertmode=require", "sslcertmode in the store's URL must be one of allow"],
  ["postgres://127.0.0.1:1/tasks?sslsni=0", "sslsni in the store's URL must be"],
  ["postgres:///tasks?host=/leasehold-none&requirepeer=postgres", "requirepeer in the store's URL must be left out"],
  ["postgres://127.0.0.1:1/tasks?require_auth=md5,!none", "require_auth in the store's URL must be a list"],
  ["postgres://127.0.0.1:1/tasks?service=leasehold-none", 'service "leasehold-none" is not defined'],
  [`postgres://app:${SECRET}%@127.0.0.1:1/tasks`, MALFORMED],
  [`postgers://app:${SECRET}@127.0.0.1:1/tasks`, "must be a SQLite file, :memory: or a postgres:// URL"],
  [`postgres://app:${SECRET}@127.0.0.1:1/tasks?schema=a-b`, "the schema in the store's URL must be"],
  [`postgres://app:${SECRET}@127.0.0.1:1/tasks?connections=0`, "must be from 1 to 999"],
] as const)("%s is refused", async ([store, cause]) => {
  const error = await openStore(store, { clock: systemClock, diskReserveBytes: 0 }).catch((failure) => failure);
  expect(error).toBeInstanceOf(SetupError);
  expect(error.message).toContain(cause);
  expect(error.message).not.toContain(SECRET);
});

test("broken YAML around the URL does not show the password", async () => {
  const cwd = directoryWith(`store: postgres://app:${SECRET}: x@127.0.0.1:1/tasks`);
  const { status, stderr } = await spawnServe([], { cwd }).exited;
  expect(status).toBe(1);
  expect(stderr).toContain("leasehold.yaml:1:");
  expect(stderr).not.toContain(SECRET);
});

test("a wrong password is refused", async () => {
  const { url } = await databaseWithRole(AWKWARD_PASSWORD);
  url.password = SECRET;
  expect(await startErrorOf(url.href)).toContain("password authentication failed");
});

test("a role that may not create the schema, or use it, is told so", async () => {
  const { url, admin } = await databaseWithRole(AWKWARD_PASSWORD);
  expect(await startErrorOf(url.href)).toContain("permission denied for database");
  await admin.query("CREATE SCHEMA leasehold");
  expect(await startErrorOf(url.href)).toContain("permission denied for schema leasehold");
});

test("a schema of its own and a percent-encoded password are enough, and the log has no password", async () => {
  const { exit } = await usedStore();
  expect(exit.status).toBe(0);
  expect(exit.stdout + exit.stderr).not.toContain(SECRET);
});

test("a missing privilege on a table is named", async () => {
  const { url, admin, role } = await usedStore();
  await admin.query(`REVOKE DELETE ON leasehold.tasks FROM ${role}`);
  expect(await startErrorOf(url.href)).toContain('DELETE on "leasehold".tasks is needed');
});

test("a newer schema is refused and left alone", async () => {
  const { url, admin } = await usedStore();
  await admin.query("UPDATE leasehold.format SET version = 999");
  expect(await startErrorOf(url.href)).toMatch(/has format 999, newer than .*: upgrade Leasehold/);
  expect((await admin.query("SELECT version FROM leasehold.format")).rows).toEqual([{ version: 999 }]);
});

test("--help says that the store can be a URL", async () => {
  const { stdout } = await spawnLeasehold(["serve", "--help"]).exited;
  expect(stdout).toMatch(/postgres:\/\/\s+URL/);
});
