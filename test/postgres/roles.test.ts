import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, onTestFinished, test } from "vitest";
import { systemClock } from "../../src/core/runtime/clock.js";
import { copyStore, transfer } from "../../src/store/copy/copy.js";
import * as postgres from "../../src/store/copy/postgres.js";
import { openStore } from "../../src/store/open.js";
import { MIGRATIONS } from "../../src/store/postgres/schema/migrations.js";
import { Database } from "../../src/store/sqlite/driver.js";
import { startMember } from "../cluster/cluster.js";
import { loadPostgres } from "../compatibility/stores/postgres-text.js";
import { poolOf } from "../support/postgres.js";
import { scratchDirectory } from "../support/process.js";
import { verdict } from "../support/rpc.js";
import { databaseWithRole, watchPid } from "./roles.js";

type RoleDatabase = Awaited<ReturnType<typeof databaseWithRole>>;

const PAYLOAD = Uint8Array.of(0, 39, 92, 92, 120, 255);
const TAG = "żółć \\ '";

const newFile = () => join(scratchDirectory(), "store.db");
const open = (where: string) => openStore(where, { clock: systemClock, diskReserveBytes: 0 });

async function grantTables({ admin, adminUrl, role }: RoleDatabase, onSequences?: string) {
  await (await open(adminUrl)).close();
  await admin.query(`GRANT USAGE ON SCHEMA leasehold TO ${role};
    GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA leasehold TO ${role}`);
  if (onSequences) await admin.query(`GRANT ${onSequences} ON ALL SEQUENCES IN SCHEMA leasehold TO ${role}`);
}

const ROLES = {
  "may create schemas": ({ admin, role, database }: RoleDatabase) =>
    admin.query(`GRANT CREATE ON DATABASE ${database} TO ${role}`),
  "owns the schema": ({ admin, role }: RoleDatabase) => admin.query(`CREATE SCHEMA leasehold AUTHORIZATION ${role}`),
  "owns nothing": (database: RoleDatabase) => grantTables(database),
  "owns nothing, and may read sequences": (database: RoleDatabase) => grantTables(database, "USAGE, SELECT"),
};

async function roleThat(kind: keyof typeof ROLES, settings: Record<string, string> = {}) {
  const database = await databaseWithRole();
  await ROLES[kind](database);
  const { admin, role } = database;
  for (const [name, value] of Object.entries(settings)) {
    // Older versions lack some of the timeouts.
    const { rowCount } = await admin.query("SELECT FROM pg_settings WHERE name = $1", [name]);
    if (rowCount) await admin.query(`ALTER ROLE ${role} SET ${name} = '${value}'`);
  }
  return { ...database, url: database.url.href };
}

/** A file with one task, in which the queue ids up to 41 have been used. */
async function filledFile() {
  const path = newFile();
  const server = await startMember(path);
  await server.jobs.add({ name: "copied", payload: PAYLOAD, tag: TAG });
  await server.stop();
  new Database(path).exec("UPDATE sqlite_sequence SET seq = 41").close();
  return path;
}

function lastQueueIdOf(path: string) {
  const db = new Database(path);
  const id = db.prepare("SELECT seq FROM sqlite_sequence WHERE name = 'task_queues'").pluck().get();
  db.close();
  return id;
}

async function expectCopiesAndServes(url: string) {
  const [copied, served] = [newFile(), newFile()];
  await copyStore(await filledFile(), url);
  await copyStore(url, copied);
  expect(lastQueueIdOf(copied)).toBe(41);

  const server = await startMember(url, { queues: "queue: [{ name: jobs, mode: pull }, { name: new, mode: pull }]" });
  await server.jobs.add("added");
  const task = await server.jobs.leaseOne();
  expect([task.name, task.tag, ...task.payload]).toEqual(["copied", TAG, ...PAYLOAD]);
  await server.jobs.finish(task);
  await server.stop();
  await copyStore(url, served);
  expect(lastQueueIdOf(served)).toBeGreaterThan(41);
  expect(await (await startMember(served)).jobs.names()).toEqual(["added"]);
}

test.for(Object.keys(ROLES) as (keyof typeof ROLES)[])("a role that %s copies both ways and serves", async (kind) => {
  await expectCopiesAndServes((await roleThat(kind)).url);
});

test("one connection is enough for a copy", async () => {
  const { url, admin, role } = await roleThat("owns nothing");
  await admin.query(`ALTER ROLE ${role} CONNECTION LIMIT 1`);
  await expectCopiesAndServes(url);
});

test("a role's defaults for names, text and isolation change nothing", async () => {
  const { url } = await roleThat("may create schemas", {
    search_path: "elsewhere",
    default_transaction_isolation: "serializable",
    default_transaction_deferrable: "on",
    client_encoding: "LATIN1",
    bytea_output: "escape",
    DateStyle: "German",
    TimeZone: "Asia/Kathmandu",
    extra_float_digits: "-15",
    array_nulls: "off",
    quote_all_identifiers: "on",
    standard_conforming_strings: "off",
    backslash_quote: "off",
    transform_null_equals: "on",
    IntervalStyle: "sql_standard",
    row_security: "off",
    client_min_messages: "debug1",
    enable_indexscan: "off",
    force_parallel_mode: "on",
    debug_parallel_query: "on",
    synchronous_commit: "off",
  });
  await expectCopiesAndServes(url);
});

test("a database with another collation, an event trigger and no temporary tables serves", async () => {
  const { admin, role, url, database } = await databaseWithRole();
  const odd = `${database}_odd`;
  const [[version]] = (await admin.query({ text: "SHOW server_version_num", rowMode: "array" })).rows;
  const collation = version >= 150000 ? "LOCALE_PROVIDER icu ICU_LOCALE 'da-u-kn-true'" : "";
  await admin.query(`CREATE DATABASE ${odd} TEMPLATE template0 ${collation}`);
  onTestFinished(async () => void (await admin.query(`DROP DATABASE ${odd} WITH (FORCE)`)));
  await poolOf(admin.options.connectionString?.replace(database, odd) as string).query(`
    REVOKE TEMPORARY ON DATABASE ${odd} FROM PUBLIC; GRANT CREATE ON DATABASE ${odd} TO ${role};
    ALTER DEFAULT PRIVILEGES FOR ROLE ${role} REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
    CREATE FUNCTION public.audit() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN RAISE WARNING ''%'', tg_tag; END';
    CREATE EVENT TRIGGER audit ON ddl_command_end EXECUTE FUNCTION public.audit()`);
  await expectCopiesAndServes(url.href.replace(database, odd));
});

describe("a publication of all tables", () => {
  const PUBLISH = "CREATE PUBLICATION everything FOR ALL TABLES";

  /** Lays out an empty store as a release of that format did. */
  const releasedStore = ({ url }: { url: string }, format: number) =>
    loadPostgres(url, `${MIGRATIONS.slice(0, format).join(";")}; UPDATE format SET version = ${format}`);

  test.for([0, 1, 2])("stops neither copies nor a server, if the store has format %d", async (format) => {
    const database = await roleThat("may create schemas");
    if (format > 0) await releasedStore(database, format);
    await database.admin.query(PUBLISH);
    await expectCopiesAndServes(database.url);
    const { rows } = await database.admin.query("SELECT tablename FROM pg_tables WHERE schemaname = 'leasehold'");
    for (const { tablename } of rows) await database.admin.query(`DELETE FROM leasehold.${tablename}`);
  });

  test("can be added to a new store, whichever role uses it", async () => {
    const { admin, url } = await roleThat("owns nothing");
    await admin.query(PUBLISH);
    await expectCopiesAndServes(url);
  });

  test("leaves a released store usable if it stops the copy of a role that owns nothing", async () => {
    const database = await databaseWithRole();
    await releasedStore({ url: database.adminUrl }, MIGRATIONS.length);
    await grantTables(database);
    await database.admin.query(PUBLISH);
    await expect(copyStore(await filledFile(), database.url.href)).rejects.toThrow("replica identity");
    const { jobs } = await startMember(database.url.href);
    await jobs.add("a");
    await jobs.finish(await jobs.leaseOne());
  });
});

const SHORT_TIMEOUTS = {
  statement_timeout: "500ms",
  lock_timeout: "1ms",
  idle_in_transaction_session_timeout: "500ms",
};

/** Runs `action` while a superuser holds a table's lock for longer than the short timeouts. */
async function whileLocked<T>({ admin }: Pick<RoleDatabase, "admin">, table: string, action: () => Promise<T>) {
  const client = await admin.connect();
  await client.query(`BEGIN; LOCK leasehold.${table}`);
  const unlocked = sleep(1000).then(() => client.query("COMMIT").finally(() => client.release()));
  const result = action();
  await Promise.allSettled([result, unlocked]);
  return result;
}

test("a role's timeouts stop neither a server's start nor a call that has to wait", async () => {
  const database = await roleThat("owns nothing", SHORT_TIMEOUTS);
  const server = await whileLocked(database, "format", () => startMember(database.url));
  expect(await whileLocked(database, "account", () => verdict(server.jobs.enqueue()))).toBe("OK");
});

test("a role's timeouts do not stop a slow copy", async () => {
  const timeouts = { ...SHORT_TIMEOUTS, idle_session_timeout: "500ms", transaction_timeout: "700ms" };
  const [from, to] = [await roleThat("owns nothing", timeouts), await roleThat("owns the schema", timeouts)];
  await copyStore(await filledFile(), from.adminUrl);
  const source = await whileLocked(from, "format", () => postgres.openSource(from.url));
  onTestFinished(source.close);
  const target = await postgres.openTarget(to.url);
  onTestFinished(target.close);
  await sleep(1000);
  expect((await transfer(source, target, () => {})).get("tasks")?.rows).toBe(1);
});

test("a role's transaction_timeout does not stop a transaction that has to wait", async ({ skip }) => {
  const database = await roleThat("owns the schema", { transaction_timeout: "700ms" });
  skip(!(await database.admin.query("SELECT FROM pg_settings WHERE name = 'transaction_timeout'")).rowCount);
  const store = await open(database.url);
  onTestFinished(() => store.close());
  const write = whileLocked(database, "account", () => store.write((tx) => tx.account.lock()));
  await expect(write).resolves.toBeUndefined();
});

test("idle_session_timeout fails no call, even if it closes a connection just as a call takes it", async () => {
  const { url, admin, role } = await roleThat("owns the schema", { idle_session_timeout: "1s" });
  const store = await open(url);
  onTestFinished(() => store.close());
  const outages: unknown[] = [];
  store.onOutage((cause) => outages.push(cause));
  const before = await watchPid(admin, role);

  for (let round = 0; round < 2; round++) {
    await store.write((tx) => tx.account.lock());
    // The event loop is blocked, so the store cannot notice that the connection has been closed.
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1300);
  }
  await store.write((tx) => tx.account.lock());
  expect(await watchPid(admin, role)).toBe(before);
  expect(outages).toEqual([]);
});

test("a read-only role can be copied from, and is refused at once for anything else", async () => {
  const { url, adminUrl } = await roleThat("owns nothing", { default_transaction_read_only: "on" });
  await expect(open(url)).rejects.toThrow(/cannot open the store .* read-only transaction/);
  await expect(copyStore(await filledFile(), url)).rejects.toThrow(/cannot open the store .* read-only transaction/);
  await copyStore(await filledFile(), adminUrl);
  expect((await copyStore(url, newFile())).get("tasks")?.rows).toBe(1);
});

test("a role that may only read the store cannot use up its task ids", async () => {
  const { admin, adminUrl, role, url } = await databaseWithRole();
  await (await open(adminUrl)).close();
  await admin.query(
    `GRANT USAGE ON SCHEMA leasehold TO ${role}; GRANT SELECT ON ALL TABLES IN SCHEMA leasehold TO ${role}`,
  );
  const take = poolOf(url.href).query("SELECT leasehold.take_task_ids('leasehold.task_ids', 1, 1000)");
  await expect(take).rejects.toThrow("only a role that may add tasks");
});
