import { execFileSync } from "node:child_process";
import { closeSync, openSync, writeSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { psql, reconfigure, startOperated, storedNames } from "../cluster/operated.js";
import { PGBOUNCER, startPgBouncer } from "../postgres/pgbouncer.js";
import { databaseWithRole } from "../postgres/roles.js";
import { freshDatabase, startPrivatePostgres } from "../support/postgres.js";
import { findPostgresPrograms } from "../support/postgres-programs.js";
import { verdict } from "../support/rpc.js";

/** Records the value of `synchronous_commit` with which each task is committed. */
const RECORD_COMMITS = `
  CREATE TABLE commits (id serial, setting text);
  CREATE FUNCTION record_commit() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN INSERT INTO commits (setting) VALUES (current_setting('synchronous_commit')); RETURN NULL; END $$;
  CREATE CONSTRAINT TRIGGER record_commit AFTER INSERT ON leasehold.tasks INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION record_commit()`;

test.for(["directly", "through PgBouncer"])(
  "a reload can make commits stronger, but never asynchronous, %s",
  async (how, { skip }) => {
    skip(how !== "directly" && !PGBOUNCER);
    const { url } = await startPrivatePostgres();
    const server = await startOperated(how === "directly" ? `${url}?connections=1` : await startPgBouncer(url));
    await psql(url, RECORD_COMMITS, "SELECT");
    for (const value of ["on", "off", "remote_apply", "off"]) {
      await reconfigure(url, "synchronous_commit", value);
      await server.jobs.add({});
    }
    expect(await psql(url, "SELECT setting FROM commits ORDER BY id")).toEqual(["on", "on", "remote_apply", "on"]);
  },
);

test("an option in the URL does not make commits asynchronous", async () => {
  const url = await freshDatabase();
  const server = await startOperated(`${url}?options=-c%20synchronous_commit%3Doff`);
  await psql(url, RECORD_COMMITS, "SELECT");
  await server.jobs.add({});
  expect(await psql(url, "SELECT setting FROM commits")).toEqual(["on"]);
});

test("a store that is dropped and restored is used only by a server that has been restarted", async () => {
  const url = await freshDatabase();
  const program = (name: string) => join(findPostgresPrograms(), name);
  const server = await startOperated(url);
  await server.jobs.add("saved");
  const dump = execFileSync(program("pg_dump"), ["--format=custom", url]);
  await psql(url, "DROP SCHEMA leasehold CASCADE");
  expect(await verdict(server.jobs.enqueue())).toBe("TRANSIENT_ERROR");
  await server.expectOutage('schema "leasehold" does not exist');

  execFileSync(program("pg_restore"), ["--dbname", url], { input: dump });
  await server.expectOutage("dropped and created again. If that was intended, as after a restore, restart this server");
  expect(await (await startOperated(url)).jobs.names()).toEqual(["saved"]);
});

test("an unlogged table is an outage, and stops a server from starting", async () => {
  const url = await freshDatabase();
  const server = await startOperated(url);
  await psql(url, "ALTER TABLE leasehold.tasks SET UNLOGGED");
  await server.expectOutage("the unlogged table leasehold.tasks");
  await expect(startOperated(url)).rejects.toThrow("the unlogged table leasehold.tasks");
  await psql(url, "ALTER TABLE leasehold.tasks SET LOGGED");
  await server.expectReady();
  await server.jobs.add("after");
});

test.for([
  {
    cause: "permission denied for table queue_counts",
    fault: "REVOKE INSERT ON leasehold.queue_counts FROM ROLE",
    repair: "GRANT INSERT ON leasehold.queue_counts TO ROLE",
  },
  {
    cause: "in a read-only transaction",
    // The watch keeps its session, which can still write.
    fault: `ALTER ROLE ROLE SET default_transaction_read_only = on;
      SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'ROLE' AND query = 'COMMIT'`,
    repair: "ALTER ROLE ROLE RESET ALL",
  },
])("$cause is an outage until it is repaired", async ({ cause, fault, repair }) => {
  const { admin, role, url } = await databaseWithRole();
  const run = (sql: string) => admin.query(sql.replaceAll(/(?<!ALTER )ROLE/g, role));
  await run("CREATE SCHEMA leasehold AUTHORIZATION ROLE");
  const server = await startOperated(url.href);
  await server.jobs.add("before");
  await run(fault);
  await expect.poll(() => verdict(server.jobs.enqueue())).toBe("TRANSIENT_ERROR");
  await server.expectOutage(cause);
  await run(repair);
  await server.expectReady();
  await server.jobs.add("after");
});

test("a damaged page that only leases read stops enqueues too, until it is repaired", async () => {
  const database = await startPrivatePostgres();
  const { url } = database;
  const server = await startOperated(url);
  await server.jobs.add({ name: "large", payload: new Uint8Array(100_000) });
  const [file] = await psql(
    url,
    `SELECT current_setting('data_directory') || '/' || pg_relation_filepath(reltoastrelid)
     FROM pg_class WHERE oid = 'leasehold.tasks'::regclass`,
  );
  await database.stop();
  const descriptor = openSync(file as string, "r+");
  writeSync(descriptor, Buffer.alloc(8192, 0xff));
  closeSync(descriptor);
  await database.start();
  await expect.poll(() => verdict(server.jobs.enqueue({ name: "small" }))).toBe("OK");

  expect(await verdict(server.jobs.lease())).toBe("TRANSIENT_ERROR");
  await server.expectOutage("invalid page in block 0");
  // Each check of the store ends with a rollback, or with a closed connection if the fault is still there.
  const rollbacks = async () => Number((await psql(url, "SELECT sum(xact_rollback) FROM pg_stat_database"))[0]);
  const before = await rollbacks();
  await expect.poll(rollbacks, { interval: 100 }).toBeGreaterThan(before + 2);
  await server.expectOutage("invalid page in block 0");

  await psql(url, "SET zero_damaged_pages = on", "DELETE FROM leasehold.tasks WHERE name = 'large'");
  await server.expectReady();
  expect(await storedNames(url)).toEqual(["small"]);
  expect(await server.jobs.leaseNames()).toEqual(["small"]);
});
