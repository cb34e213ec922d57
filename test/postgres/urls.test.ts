import { once } from "node:events";
import { chmodSync, rmSync, writeFileSync } from "node:fs";
import { type AddressInfo, connect, createServer } from "node:net";
import { networkInterfaces, userInfo } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { startMember } from "../cluster/cluster.js";
import { poolOf, startPrivatePostgres } from "../support/postgres.js";
import { freePort, launchPostgres, type PostgresInstance } from "../support/postgres-instance.js";
import { startServerProcess } from "../support/process.js";
import { verdict } from "../support/rpc.js";
import { HAS_PSQL, isolateEnvironment, ownSession, postgresFolder, psqlSession } from "./psql.js";

const HAS_IPV6 = Object.values(networkInterfaces()).some((list) => list?.some(({ address }) => address === "::1"));
const PASSWORDS = {
  app: "pw",
  "me@corp": "p@ss",
  plus: "a+b",
  space: "a b",
  marks: "a?b#c:d\\e",
  [userInfo().username]: "pw",
};
const TCP = { user: "app", database: "db", via: "127.0.0.1", name: "", workMem: "4MB", text: "é1" };
const SOCKET = { ...TCP, via: "socket" };

let instance: PostgresInstance;
let home: string;
const values = { PORT: "", DEAD: "", FOLDER: "", ENCODED: "" };
const filled = (text: string) => text.replace(/\b(PORT|DEAD|FOLDER|ENCODED)\b/g, (name) => values[name as "PORT"]);
const refusal = (cause: string) => ({ error: expect.stringContaining(cause) });

beforeAll(async () => {
  values.FOLDER = postgresFolder();
  values.ENCODED = encodeURIComponent(values.FOLDER);
  instance = await launchPostgres({
    listen_addresses: HAS_IPV6 ? "127.0.0.1,::1" : "127.0.0.1",
    unix_socket_directories: `${values.FOLDER},/tmp`,
  });
  values.PORT = new URL(instance.url).port;
  values.DEAD = String(await freePort());
  const admin = await new pg.Client(instance.url).connect();
  for (const [user, password] of Object.entries(PASSWORDS)) {
    if (user !== "postgres") await admin.query(`CREATE ROLE "${user}" LOGIN PASSWORD '${password}'`);
  }
  for (const name of ["db", "app", "a+b@c/d #é"]) await admin.query(`CREATE DATABASE "${name}" OWNER app`);
  await admin.end();
}, 60_000);

afterAll(async () => {
  // A clean stop removes the socket files.
  await instance?.stop();
  await instance?.remove();
  rmSync(values.FOLDER, { recursive: true, force: true });
});

beforeEach(() => {
  home = isolateEnvironment();
});

async function expectLikePsql(template: string, expected: object) {
  const url = filled(template);
  const session = await ownSession(url);
  expect(session).toMatchObject(expected);
  if (HAS_PSQL) expect(await psqlSession(url)).toEqual("error" in session ? refusal("") : session);
}

function writeHomeFile(name: string, text: string) {
  writeFileSync(join(home, name), filled(text), { mode: 0o600 });
  return join(home, name);
}

test("a server starts and serves on a URL with an empty host and a socket folder", async () => {
  const server = await startServerProcess(["--store", filled("postgres://app:pw@/db?host=FOLDER&port=PORT")]);
  const { name } = await server.tasks.enqueueTask({ queue: "default", task: { name: "a", url: "/" } });
  expect(name).toBe("a");
  expect(await server.stop()).toMatchObject({ status: 0 });
});

describe("a URL means what it means to psql", () => {
  test.for<[string, object]>([
    ["postgresql://app:pw@127.0.0.1:PORT/db", TCP],
    ["postgres://app:pw@127.0.0.1:PORT", { database: "app" }],
    ["postgres://app:pw@127.0.0.1:PORT/?", { database: "app" }],
    ["postgres://app:pw@/db?host=ENCODED&port=PORT", SOCKET],
    ["postgres://app:pw@:PORT/db?host=FOLDER", SOCKET],
    ["postgres://app:pw@?host=ENCODED&port=PORT&dbname=db", SOCKET],
    ["postgres://app:pw@ENCODED:PORT/db", SOCKET],
    ["postgres://app:pw@ENCODED:PORT/db?sslmode=verify-full", SOCKET],
    ["postgres://app:pw@ENCODED:PORT/db?host=127.0.0.1", TCP],
    ["postgres://?host=127.0.0.1&port=PORT&user=app&password=pw&dbname=db", TCP],
    ["postgres://no:no@127.0.0.1:DEAD/?port=PORT&user=app&password=pw&dbname=db&", TCP],
    ["postgres://app:pw@127.0.0.1:PORT?dbname=no&db%6Eame=db", TCP],
    ["postgres://app:pw@:PORT/db?hostaddr=127.0.0.1", TCP],
    ["postgres://app:pw@ENCODED:PORT/db?hostaddr=127.0.0.1", TCP],
    ["postgres://127.0.0.1:PORT/db?user=me@corp&password=p@ss", { user: "me@corp" }],
    ["postgres://me%40corp:p%40ss@127.0.0.1:PORT/db", { user: "me@corp" }],
    ["postgres://app:pw@127.0.0.1:PORT?application_name=a@b", { name: "a@b" }],
    ["postgres://marks:a?b#c:d\\e@127.0.0.1:PORT/db", { user: "marks" }],
    ["postgres://plus:a+b@127.0.0.1:PORT/db", { user: "plus" }],
    ["postgres://plus@127.0.0.1:PORT/db?password=a+b", { user: "plus" }],
    ["postgres://app:pw@127.0.0.1:PORT/a+b%40c%2Fd%20#é", { database: "a+b@c/d #é" }],
    ["postgres://app:pw@127.0.0.1:PORT/db?application_name=a+b%20c#d", { name: "a+b c#d" }],
    ["postgres://app:pw@127.0.0.1:PORT/db?options=-c%20work_mem%3D7MB", { workMem: "7MB" }],
    ["postgres://app:pw@127.0.0.1:PORT/db?connect_timeout=0&keepalives=1&keepalives_idle=30&tcp_user_timeout=9", TCP],
    ["postgres://app:pw@127.0.0.1:PORT/db?sslmode=disable&gssencmode=disable&channel_binding=prefer", TCP],
    ["postgres://app:pw@127.0.0.1:PORT/db?sslmode=allow", TCP],
    ["postgres://app:pw@127.0.0.1:PORT/db?sslcompression=0&sslsni=1&requirepeer=postgres", TCP],
    ["postgres://app:pw@127.0.0.1:DEAD,127.0.0.1:PORT/db?target_session_attrs=read-write", TCP],
    ["postgres://app:pw@ENCODED:PORT,127.0.0.1:PORT/db?target_session_attrs=prefer-standby", SOCKET],
    ["postgres://app:pw@/db?host=ENCODED%2Fnone,127.0.0.1&port=PORT", TCP],
    ["postgres://app:pw@/db?host=127.0.0.1,127.0.0.1&port=DEAD,PORT", TCP],
    ["postgres://app:no@127.0.0.1:PORT/db", refusal("password authentication failed")],
    ["postgres://app@127.0.0.1:PORT/db", refusal("asks for a password, and there is none in the URL")],
    ["postgres://app:pw@127.0.0.1:PORT/db?sslmode=require", refusal("does not support SSL")],
    ["postgres://app:pw@127.0.0.1:PORT/db?ssl=true", refusal("does not support SSL")],
    ["postgres://app:pw@127.0.0.1:PORT/db?requiressl=1", refusal("does not support SSL")],
    ["postgres://app:pw@127.0.0.1:PORT/db?channel_binding=require", refusal("does not offer SCRAM over TLS")],
  ])("%s", ([url, expected]) => expectLikePsql(url, expected));

  test
    .skipIf(!HAS_IPV6)
    .for([
      "postgres://app:pw@[::1]:PORT/db",
      "postgres://app:pw@[::1]:DEAD,[::1]:PORT/db",
      "postgres://app:pw@/db?host=::1&port=PORT",
    ])("%s", (url) => expectLikePsql(url, { via: "::1" }));

  test("the variables fill in what the URL leaves out", async () => {
    const variables = { HOST: "FOLDER", PORT: "PORT", USER: "app", PASSWORD: "pw", DATABASE: "db", APPNAME: "mine" };
    for (const [name, value] of Object.entries(variables)) vi.stubEnv(`PG${name}`, filled(value));
    vi.stubEnv("PGOPTIONS", "-c work_mem=5MB");
    await expectLikePsql("postgres://", { ...SOCKET, name: "mine", workMem: "5MB" });
    await expectLikePsql("postgres://plus:a+b@127.0.0.1/app", { user: "plus", via: "127.0.0.1", database: "app" });
    vi.stubEnv("PGSSLMODE", "require");
    await expectLikePsql("postgres://127.0.0.1", refusal("does not support SSL"));
    await expectLikePsql("postgres://127.0.0.1?sslmode=disable", { via: "127.0.0.1" });
  });

  test.skipIf(userInfo().username === "postgres")("the user is the process's own, even without USER", async () => {
    vi.stubEnv("USER", undefined);
    await expectLikePsql("postgres://:pw@127.0.0.1:PORT/db", { user: userInfo().username });
  });

  test("a service comes between the URL and the variables", async () => {
    const service = "[db]\n# The queue's store\nhost=127.0.0.1\nport=PORT\nuser=app\npassword=pw\ndbname=db";
    writeHomeFile(".pg_service.conf", `[before]\nuser=no\n${service}\n[after]\napplication_name=no\n`);
    vi.stubEnv("PGUSER", "no");
    await expectLikePsql("postgres://?service=db", TCP);
    vi.stubEnv("PGSERVICE", "db");
    await expectLikePsql("postgres:///app", { ...TCP, database: "app" });
  });

  test("the first matching line of the password file gives the password", async () => {
    const lines = ["#*:*:*:*:no", "*:DEAD:*:*:no", "*:*:app:*:no", "FOLDER:PORT:db:app:pw", "*:*:*:app:no"];
    const file = writeHomeFile(".pgpass", [...lines, "127.0.0.1:*:*:marks:a?b#c\\:d\\\\e:note"].join("\r\n"));
    await expectLikePsql("postgres://app@ENCODED:PORT/db", SOCKET);
    await expectLikePsql("postgres://marks@127.0.0.1:PORT/db", { user: "marks" });
    await expectLikePsql("postgres://app@127.0.0.1:PORT/db", refusal("password authentication failed"));

    const other = writeHomeFile("other", "*:*:*:*:pw");
    await expectLikePsql(`postgres://app@127.0.0.1:PORT/db?passfile=${other}`, TCP);
    chmodSync(file, 0o644);
    await expectLikePsql("postgres://app@ENCODED:PORT/db", refusal("other users have access to it"));
    vi.stubEnv("PGPASSFILE", other);
    await expectLikePsql("postgres://app@127.0.0.1:PORT/db", TCP);
  });
});

describe("Leasehold accepts more than psql", () => {
  test.for<[string, object]>([
    ["postgres://app:pw@127.0.0.1:PORT/db?fallback_application_name=other", { name: "other" }],
    ["postgres://app:pw@127.0.0.1:PORT/db?dbname=app", TCP],
    ["postgres://app:pw@127.0.0.1:PORT/db?statement_timeout=9000&lock_timeout=9000&query_timeout=9000", TCP],
    ["POSTGRES://app:pw@127.0.0.1:PORT/db\n", TCP],
    ["postgres://me@corp:p@ss@127.0.0.1:PORT/db", { user: "me@corp" }],
    ["postgres://127.0.0.1:PORT?dbname=db&user=me@corp&password=p@ss", { user: "me@corp" }],
    ["postgres://space@127.0.0.1:PORT/db?password=a+b", { user: "space" }],
    ["postgres://app:pw@127.0.0.1:PORT/db?options=-c+work_mem%3D7MB", { workMem: "7MB" }],
    ["postgres://app:pw@127.0.0.1:PORT/db?options=-c work_mem=7MB", { workMem: "7MB" }],
    ["postgres://app:pw@127.0.0.1:PORT/db?pgbouncer=true&flag&ssl=false", TCP],
    ["postgres://app:pw@127.0.0.1:PORT/db?client_encoding=LATIN1&options=-cclient_encoding%3DLATIN1", TCP],
    ["postgres://app:pw@127.0.0.1:PORT/db?sslmode=prefer&uselibpqcompat=true", TCP],
    ["postgres://app:pw@127.0.0.1:PORT/db?require_auth=md5,password", TCP],
    ["postgres://app:pw@127.0.0.1:PORT/db?require_auth=!none", TCP],
    ["postgres://app:pw@127.0.0.1:PORT/db?require_auth=scram-sha-256", refusal("require_auth does not allow")],
    ["postgres://app:pw@127.0.0.1:PORT/db?sslmode=prefer", refusal("sslmode=prefer means verify-full here")],
  ])("%j", async ([url, expected]) => {
    expect(await ownSession(filled(url))).toMatchObject(expected);
  });
});

test("no host means localhost, and then a default socket folder", async () => {
  expect(await ownSession(filled("postgres://app:pw@:PORT/db"))).not.toMatchObject({ via: "socket" });
  // The password file makes localhost refuse the login, as a server with peer authentication would.
  writeHomeFile(".pgpass", "/tmp:*:*:*:pw\nlocalhost:*:*:*:no");
  expect(await ownSession(filled("postgres://app@:PORT/db"))).toMatchObject(SOCKET);
  writeHomeFile(".pgpass", "localhost:*:*:*:pw");
  expect(await ownSession(filled("postgres://app@%2Ftmp:PORT/db"))).toMatchObject(SOCKET);
});

test.for([
  "postgres://app:hunter2@127.0.0.1:DEAD,ENCODED:DEAD/db",
  "postgres://app:hunter2?#@127.0.0.1:PORT/db",
  "postgres://app:x@hunter2@127.0.0.1:PORT/db",
  "postgres://127.0.0.1:PORT?user=app&password=x@hunter2",
  "postgres:///db?host=FOLDER&port=PORT&user=app&password=hunter2+x&sslpassword=hunter2",
])("the error for %s names the store without the password", async (url) => {
  const session = await ownSession(filled(url));
  expect(session).toEqual(refusal("cannot open the store postgres://app@"));
  expect(session).not.toEqual(refusal("hunter2"));
});

/** A port that leads to the database, but only after a delay. */
async function startSlowPort(delayMs: number) {
  const server = createServer(async (near) => {
    cleanUps.push(() => near.destroy());
    near.on("error", () => {});
    await sleep(delayMs, undefined, { ref: false });
    if (!near.destroyed) near.pipe(connect(Number(values.PORT), "127.0.0.1").on("error", () => {})).pipe(near);
  }).listen(0, "127.0.0.1");
  const cleanUps: (() => unknown)[] = [() => server.close()];
  onTestFinished(() => {
    for (const cleanUp of cleanUps) cleanUp();
  });
  await once(server, "listening");
  return (server.address() as AddressInfo).port;
}

test("connect_timeout is the time that each host gets", async () => {
  const [slow, silent] = [await startSlowPort(3500), await startSlowPort(60_000)];
  await Promise.all([
    expectLikePsql(`postgres://app:pw@127.0.0.1:${slow}/db?connect_timeout=30`, TCP),
    expectLikePsql(`postgres://app:pw@127.0.0.1:${slow}/db?connect_timeout=1`, refusal("timeout expired")),
    expectLikePsql(`postgres://app:pw@127.0.0.1:${silent},ENCODED:PORT/db?connect_timeout=2`, SOCKET),
  ]);
});

test("target_session_attrs decides whether a read-only primary is passed over", async () => {
  const [first, second] = [await startPrivatePostgres(), await startPrivatePostgres()];
  const [firstPort, secondPort] = [first, second].map(({ url }) => Number(new URL(url).port));
  const url = `postgres://app:pw@127.0.0.1:${firstPort},127.0.0.1:${secondPort}/postgres`;
  for (const { url } of [first, second]) await poolOf(url).query("CREATE ROLE app LOGIN PASSWORD 'pw'");
  await poolOf(first.url).query("ALTER ROLE app SET default_transaction_read_only = on");
  await expectLikePsql(`${url}?target_session_attrs=read-write`, { port: secondPort });
  await expectLikePsql(`${url}?target_session_attrs=primary`, { port: firstPort });
});

test("of several hosts the primary is used, and a running server follows a failover", async () => {
  const first = await startPrivatePostgres();
  await poolOf(first.url).query("CREATE ROLE app LOGIN SUPERUSER PASSWORD 'pw'");
  const second = await first.launchStandby();
  onTestFinished(second.remove);
  const [firstPort, secondPort] = [first, second].map(({ url }) => Number(new URL(url).port));
  const url = `postgres://app:pw@127.0.0.1:${firstPort},127.0.0.1:${secondPort}/postgres`;
  async function demote(server: PostgresInstance) {
    const { rows } = await poolOf(server.url).query("SHOW data_directory");
    await server.stop();
    writeFileSync(join(rows[0].data_directory, "standby.signal"), "");
    await server.start();
  }

  const server = await startMember(url);
  await server.jobs.add("before");
  await demote(first);
  await poolOf(second.url).query("SELECT pg_promote()");
  await expectLikePsql(`${url}?target_session_attrs=primary`, { port: secondPort });
  expect(await ownSession(url)).toMatchObject({ port: secondPort });
  await expect.poll(() => verdict(server.jobs.enqueue({ name: "after" }))).toBe("OK");
  expect(await server.jobs.names()).toEqual(["before", "after"]);

  await second.stop();
  expect(await ownSession(url)).toEqual(refusal(`${firstPort}: it is a standby, which cannot be written; 127.0.0.1`));
}, 120_000);
