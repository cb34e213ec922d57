import { expect, test } from "vitest";
import { poolOf } from "../support/postgres.js";
import { failureOf, verdict } from "../support/rpc.js";
import { schemaOf, sharedStore, startMember } from "./cluster.js";
import { startLink } from "./link.js";
import { startOperated } from "./operated.js";

async function startLinked() {
  const link = await startLink(sharedStore());
  const server = await startMember(link.store);
  await server.settled();
  return { link, server };
}

test("while the database is away calls fail and health says so, and then the server recovers by itself", async () => {
  const { link, server } = await startLinked();
  await server.jobs.add("before");
  link.set("down");
  expect(await verdict(server.jobs.enqueue({ name: "during" }))).toBe("TRANSIENT_ERROR");
  await expect.poll(server.health).toBe(503);
  expect(await verdict(server.jobs.lease())).toBe("TRANSIENT_ERROR");
  expect(await verdict(server.jobs.read())).toBe("TRANSIENT_ERROR");

  link.set("up");
  await expect.poll(server.health).toBe(200);
  expect(await server.jobs.leaseNames()).toEqual(["before"]);
});

test("a link cut at the commit is OUTCOME_UNKNOWN, and the call is not run again", async () => {
  const { link, server } = await startLinked();
  link.set("cut at commit");
  expect(await verdict(server.jobs.enqueue())).toBe("OUTCOME_UNKNOWN");
  expect((await server.jobs.counts()).tasks).toBe(1);
});

test("a call to a database that has gone silent ends as soon as that is known, not at its own timeout", async () => {
  const { link, server } = await startLinked();
  link.set("silent");
  const error = await failureOf(server.jobs.enqueue());
  expect(error.reason).toBe("TRANSIENT_ERROR");
  expect(error.message).not.toContain("Query read timeout");
  expect(await server.health()).toBe(503);

  link.set("up");
  await expect.poll(server.health).toBe(200);
  await server.jobs.add("after");
});

/** Starts an enqueue whose insert has to wait for a lock, so that its COMMIT has been sent and has not yet run. */
async function startBlockedEnqueue() {
  const store = sharedStore();
  const link = await startLink(store);
  const [server, other] = [await startMember(link.store), await startMember(store)];
  // A store's first enqueue divides the free storage, and so reads again before it commits.
  await server.jobs.remove((await server.jobs.add({}))[0]);
  await Promise.all([server.settled(), other.settled()]);
  const pool = poolOf(store);
  const blocker = await pool.connect();
  const tasks = `${schemaOf(store)}.tasks`;
  await blocker.query(`BEGIN; LOCK ${tasks} IN SHARE MODE`);
  const result = verdict(server.jobs.enqueue());
  const waiting = `FROM pg_locks WHERE relation = '${tasks}'::regclass AND NOT granted`;
  await expect.poll(async () => (await pool.query(`SELECT ${waiting}`)).rowCount).toBe(1);
  return {
    link,
    other,
    result,
    signal: (call: string) => pool.query(`SELECT ${call}(pid) ${waiting}`),
    unblock: () => blocker.query("ROLLBACK").finally(() => blocker.release()),
  };
}

test.each(["pg_cancel_backend", "pg_terminate_backend"])(
  "a write that %s stops before its COMMIT is a certain failure",
  async (call) => {
    const { other, result, signal, unblock } = await startBlockedEnqueue();
    await signal(call);
    const reason = await result;
    await unblock();
    expect(reason).toBe("TRANSIENT_ERROR");
    expect(await other.jobs.purge()).toBe(0);
  },
);

test("a link cut while a write waits is OUTCOME_UNKNOWN, because the COMMIT has been sent", async () => {
  const { link, result, unblock } = await startBlockedEnqueue();
  link.set("down");
  const reason = await result;
  await unblock();
  expect(reason).toBe("OUTCOME_UNKNOWN");
});

test("a full disk is logged at a limited rate, and the calls that find room are still served", async () => {
  const store = sharedStore();
  const { jobs, warnings, expectReady } = await startOperated(store);
  await jobs.add("before");
  const schema = schemaOf(store);
  await poolOf(store).query(`
    CREATE FUNCTION ${schema}.no_room() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE disk_full; END $$;
    CREATE TRIGGER no_room BEFORE INSERT ON ${schema}.tasks EXECUTE FUNCTION ${schema}.no_room()`);
  for (let call = 0; call < 3; call++) expect(await verdict(jobs.enqueue({}))).toBe("DISK_FULL");
  expect(warnings).toEqual(["the store's disk is full: DISK_FULL: the database's disk has no room left"]);
  await expectReady();
  await jobs.finish(await jobs.leaseOne());
  expect(await jobs.names()).toEqual([]);
});
