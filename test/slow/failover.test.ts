import dns from "node:dns/promises";
import { once } from "node:events";
import { type AddressInfo, connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test, vi } from "vitest";
import { psql, reconfigure, startOperated, storedNames } from "../cluster/operated.js";
import { PGBOUNCER, startPgBouncer } from "../postgres/pgbouncer.js";
import { startPrivatePostgres } from "../support/postgres.js";
import type { PostgresInstance } from "../support/postgres-instance.js";
import { times } from "../support/queue.js";
import { failureOf, verdict } from "../support/rpc.js";

const PROMOTED = "a standby has been promoted: timeline 2 replaces timeline 1";
const REPLACED = "it is on timeline 1, which a promotion has replaced with timeline 2";
const STANDBY_AWAY = "waiting for a synchronous standby";
const WAITING_COMMITS = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";

/** The servers' role is no superuser, so that it sees only what any role may see. */
function urlOf(...hosts: { url: string }[]): string {
  return `postgres://app:pw@${hosts.map(({ url }) => new URL(url).host).join(",")}/postgres`;
}

async function startPrimary(): Promise<PostgresInstance> {
  const primary = await startPrivatePostgres();
  await psql(primary.url, "CREATE ROLE app LOGIN PASSWORD 'pw'", "CREATE SCHEMA leasehold AUTHORIZATION app");
  return primary;
}

async function startPair() {
  const primary = await startPrimary();
  const standby = await primary.launchStandby();
  onTestFinished(standby.remove);
  await reconfigure(primary.url, "synchronous_standby_names", "*");
  await expect.poll(() => psql(primary.url, "SELECT sync_state FROM pg_stat_replication")).toEqual(["sync"]);
  return {
    primary,
    standby,
    promote: () => psql(standby.url, "SELECT pg_promote()"),
    /** Lets the primary commit by itself, so that it would acknowledge tasks even after it has been replaced. */
    async makeAsynchronous() {
      await reconfigure(primary.url, "synchronous_standby_names", "");
    },
  };
}

/** One address whose new connections can be sent to another host, as a name in DNS can. */
async function startAlias(first: PostgresInstance, address = "127.0.0.1", port = 0) {
  let target = first;
  const server = createServer((near) => {
    const far = connect(Number(new URL(target.url).port), "127.0.0.1");
    near.on("error", () => far.destroy()).pipe(far);
    far.on("error", () => near.destroy()).pipe(near);
  }).listen(port, address);
  await once(server, "listening");
  onTestFinished(() => void server.close());
  return {
    url: `postgres://${address}:${(server.address() as AddressInfo).port}`,
    pointAt(next: PostgresInstance) {
      target = next;
    },
  };
}

test("after a stall and a promotion, no server uses the old primary that has woken, even after a restart", async () => {
  const { primary, standby, promote, makeAsynchronous } = await startPair();
  const url = urlOf(primary, standby);
  const server = await startOperated(url);
  await server.jobs.add("before");
  await makeAsynchronous();

  const wake = primary.stall();
  const stalled = verdict(server.jobs.enqueue({ name: "stalled" }));
  await promote();
  await server.expectLogged(PROMOTED);
  expect(await stalled).toBe("TRANSIENT_ERROR");
  await server.expectReady();
  wake();
  await Promise.all(times(20, (index) => server.jobs.add(`after-${index}`)));
  await (await startOperated(url)).jobs.add("restarted");
  expect(await storedNames(standby.url)).toHaveLength(22);

  await standby.stop();
  await server.expectOutage(REPLACED);
  await standby.start();
  await server.expectReady();
  await server.jobs.add("back");
  expect(await storedNames(primary.url)).toEqual(["before"]);
});

test("servers leave a primary that never stalled, and an operator can go back to it on purpose", async () => {
  const { primary, standby, promote, makeAsynchronous } = await startPair();
  const servers = [await startOperated(urlOf(primary, standby)), await startOperated(urlOf(standby, primary))];
  await servers[0].jobs.add("before");
  await makeAsynchronous();
  await promote();
  for (const [index, server] of servers.entries()) {
    await server.expectLogged(PROMOTED);
    await server.expectReady();
    await server.jobs.add(`after-${index}`);
  }
  expect(await storedNames(standby.url)).toEqual(["before", "after-0", "after-1"]);
  expect(await (await startOperated(urlOf(primary))).jobs.names()).toEqual(["before"]);
});

test("a server follows a name that is pointed at the promoted standby, and not back again", async () => {
  const { primary, standby, promote, makeAsynchronous } = await startPair();
  const alias = await startAlias(primary);
  const server = await startOperated(urlOf(alias));
  await server.jobs.add("before");
  await makeAsynchronous();
  await promote();
  alias.pointAt(standby);
  await server.expectLogged(PROMOTED);
  await server.expectReady();
  await server.jobs.add("after");
  expect(await storedNames(standby.url)).toEqual(["before", "after"]);

  alias.pointAt(primary);
  await standby.stop();
  await server.expectOutage(REPLACED);
});

test("each address of a name counts as a host, while a server runs and when it starts", async ({ skip }) => {
  skip(process.platform !== "linux", "other systems have only one loopback address");
  const { primary, standby, promote, makeAsynchronous } = await startPair();
  const { port } = new URL((await startAlias(primary)).url);
  await startAlias(standby, "127.0.0.2", Number(port));
  const addresses = ["127.0.0.1", "127.0.0.2"].map((address) => ({ address, family: 4 }));
  const lookup = vi.spyOn(dns, "lookup").mockResolvedValue(addresses as never);
  onTestFinished(() => lookup.mockRestore());
  const url = urlOf({ url: `postgres://localhost:${port}` });
  const server = await startOperated(url);
  await server.jobs.add("before");
  await makeAsynchronous();
  await promote();
  await server.expectLogged(PROMOTED);
  await server.expectReady();
  await server.jobs.add("after");
  await (await startOperated(url)).jobs.add("restarted");
  expect(await storedNames(standby.url)).toEqual(["before", "after", "restarted"]);
});

test("a start waits for a new primary that is slow to answer, wherever the URL lists it", async () => {
  const { primary, standby, promote, makeAsynchronous } = await startPair();
  await (await startOperated(urlOf(primary))).jobs.add("before");
  await makeAsynchronous();
  await promote();
  const wake = standby.stall();
  const added = [urlOf(primary, standby), urlOf(standby, primary)].map(async (url, index) =>
    (await startOperated(url)).jobs.add(`after-${index}`),
  );
  await Promise.all([sleep(4500).then(wake), ...added]);
  expect(await storedNames(standby.url)).toHaveLength(3);
});

test("a start waits for a new primary that has no free connection", async () => {
  const { primary, standby, promote, makeAsynchronous } = await startPair();
  await (await startOperated(urlOf(primary))).jobs.add("before");
  await makeAsynchronous();
  await promote();
  await psql(standby.url, "ALTER ROLE app CONNECTION LIMIT 0");
  const added = startOperated(urlOf(primary, standby)).then(({ jobs }) => jobs.add("after"));
  await Promise.all([sleep(1500).then(() => psql(standby.url, "ALTER ROLE app CONNECTION LIMIT -1")), added]);
  expect(await storedNames(standby.url)).toEqual(["before", "after"]);
});

const CONTROL_FUNCTIONS = "FUNCTION pg_control_system, pg_control_checkpoint, pg_control_recovery";

test("a role that may not read the control file follows a failover", async () => {
  const { primary, standby, promote, makeAsynchronous } = await startPair();
  await psql(primary.url, `REVOKE ALL ON ${CONTROL_FUNCTIONS} FROM PUBLIC`);
  const server = await startOperated(urlOf(primary, standby));
  await server.jobs.add("before");
  await makeAsynchronous();
  await promote();
  await server.expectLogged(PROMOTED);
  await (await startOperated(urlOf(primary, standby))).jobs.add("restarted");
  expect(await storedNames(standby.url)).toEqual(["before", "restarted"]);
});

test("a role that may see no timeline, session or lock serves, and notices a stalled standby", async () => {
  const { primary, standby } = await startPair();
  const hidden = [`${CONTROL_FUNCTIONS}, pg_current_wal_lsn`, "pg_stat_activity, pg_locks, pg_database"];
  await psql(primary.url, ...hidden.map((objects) => `REVOKE ALL ON ${objects} FROM PUBLIC`));
  const server = await startOperated(urlOf(primary));
  await server.jobs.add("before");
  const wake = standby.stall();
  await server.expectOutage(STANDBY_AWAY);
  wake();
  await server.expectReady();
  await server.jobs.add("after");
});

test("synchronous_commit = local skips the standby only if it was chosen for the role", async () => {
  const primary = await startPrimary();
  const server = await startOperated(urlOf(primary));
  await server.jobs.add("before");
  await reconfigure(primary.url, "synchronous_commit", "local");
  await reconfigure(primary.url, "synchronous_standby_names", "missing");
  expect(await verdict(server.jobs.enqueue())).toBe("OUTCOME_UNKNOWN");
  await psql(
    primary.url,
    `SELECT pg_terminate_backend(pid) ${WAITING_COMMITS}`,
    "ALTER ROLE app SET synchronous_commit = local",
  );
  await psql(primary.url, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'app'");
  await server.expectReady();
  await server.jobs.add("after");
});

test.for(["directly", "through PgBouncer"])(
  "another database at the same address is refused %s",
  async (how, { skip }) => {
    skip(how !== "directly" && !PGBOUNCER);
    const [own, other] = [await startPrimary(), await startPrimary()];
    await (await startOperated(urlOf(other))).stop();
    const alias = await startAlias(own);
    const server = await startOperated(how === "directly" ? urlOf(alias) : await startPgBouncer(urlOf(alias)));
    alias.pointAt(other);
    await own.stop();
    expect(await verdict(server.jobs.enqueue())).toBe("TRANSIENT_ERROR");
    await server.expectOutage("it is not the database that this server started on");

    await own.start();
    alias.pointAt(own);
    await other.stop();
    await server.expectReady();
    await server.jobs.add("after");
    expect(await storedNames(own.url)).toEqual(["after"]);
  },
);

test("while the synchronous standby is away, calls fail, connections stay within the limit, and no server starts", async () => {
  const { primary, standby } = await startPair();
  const url = `${urlOf(primary)}?connections=2`;
  const server = await startOperated(url);
  await server.jobs.add("before");
  await standby.stop();
  const error = await failureOf(server.jobs.enqueue({ name: "unconfirmed" }));
  expect(error).toMatchObject({ reason: "OUTCOME_UNKNOWN", message: expect.stringContaining(STANDBY_AWAY) });
  await server.expectOutage(STANDBY_AWAY);
  expect((await psql(primary.url, "SELECT FROM pg_stat_activity WHERE usename = 'app'")).length).toBeLessThanOrEqual(3);
  await expect(startOperated(url)).rejects.toThrow(STANDBY_AWAY);

  await standby.start();
  await server.expectReady();
  await server.jobs.add("after");
});

test.for(["directly", "through PgBouncer"])(
  "an idle server notices a stalled synchronous standby %s",
  async (how, { skip }) => {
    skip(how !== "directly" && !PGBOUNCER);
    const { primary, standby } = await startPair();
    const server = await startOperated(how === "directly" ? urlOf(primary) : await startPgBouncer(urlOf(primary)));
    const wake = standby.stall();
    await server.expectOutage(STANDBY_AWAY);
    wake();
    await server.expectReady();
    await server.jobs.add("after");
  },
);

test.for(["pg_cancel_backend", "pg_terminate_backend"])(
  "a commit whose wait for the standby is ended by %s is not acknowledged",
  async (call) => {
    const primary = await startPrimary();
    await psql(primary.url, "ALTER ROLE app SET client_min_messages = error");
    const server = await startOperated(urlOf(primary));
    await server.jobs.add("before");
    await reconfigure(primary.url, "synchronous_standby_names", "missing");
    const error = failureOf(server.jobs.enqueue({ name: "unconfirmed" }));
    const writers = `SELECT pid FROM pg_locks WHERE relation = 'leasehold.tasks'::regclass AND mode = 'RowExclusiveLock'`;
    await expect
      .poll(() => psql(primary.url, `SELECT ${call}(pid) ${WAITING_COMMITS} AND pid IN (${writers})`))
      .toContain(true);
    expect(await error).toMatchObject({
      reason: "OUTCOME_UNKNOWN",
      message: expect.stringContaining("the wait for the synchronous standby was ended"),
    });
    // The task is visible on the primary, but TASK_ALREADY_EXISTS would tell the caller that it is safe.
    await server.expectOutage(STANDBY_AWAY);
    expect(await verdict(server.jobs.enqueue({ name: "unconfirmed" }))).toBe("TRANSIENT_ERROR");
  },
);
