import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import { systemClock } from "../../src/core/runtime/clock.js";
import { openStore } from "../../src/store/open.js";
import type { Store } from "../../src/store/store.js";
import { startMember } from "../cluster/cluster.js";
import { poolOf } from "../support/postgres.js";
import { launchPostgres } from "../support/postgres-instance.js";
import { times } from "../support/queue.js";
import { verdict } from "../support/rpc.js";
import { PGBOUNCER, startPgBouncer } from "./pgbouncer.js";
import { databaseWithRole, watchPid } from "./roles.js";

const SLOWLY = { interval: 50, timeout: 30_000 };

async function roleWithLimit(limit: number) {
  const { role, url, admin, database } = await databaseWithRole();
  const setLimit = (count: number) => admin.query(`ALTER ROLE ${role} CONNECTION LIMIT ${count}`);
  await admin.query(`CREATE SCHEMA leasehold AUTHORIZATION ${role}`);
  await setLimit(limit);
  return { role, url: url.href, admin, database, setLimit };
}

/** Each gives a URL that allows six connections. */
const LIMITS: Record<string, () => Promise<string>> = {
  "a role's limit": async () => (await roleWithLimit(6)).url,
  async "a database's limit"() {
    const { url, admin, database } = await roleWithLimit(-1);
    // The superuser's own connection counts too.
    await admin.query(`ALTER DATABASE ${database} CONNECTION LIMIT 7`);
    return url;
  },
  async max_connections() {
    const instance = await launchPostgres({ max_connections: "9", superuser_reserved_connections: "3" });
    onTestFinished(instance.remove);
    const admin = await new pg.Client(instance.url).connect();
    await admin.query("CREATE ROLE app LOGIN PASSWORD 'pw'; CREATE SCHEMA leasehold AUTHORIZATION app");
    await admin.end();
    return `postgres://app:pw@${new URL(instance.url).host}/postgres`;
  },
  ...(PGBOUNCER && {
    "PgBouncer's max_client_conn": async () =>
      startPgBouncer((await roleWithLimit(-1)).url, "max_client_conn = 6\ndefault_pool_size = 10"),
  }),
};

async function open(url: string) {
  const store = await openStore(url, { clock: systemClock, diskReserveBytes: 0 });
  onTestFinished(() => store.close());
  const outages: unknown[] = [];
  store.onOutage((cause) => outages.push(cause));
  return { store, outages };
}

/** Keeps more transactions waiting than the pool has connections, until `stop` or the end of the test. */
function keepBusy(store: Store) {
  const load = { running: 0, done: 0, errors: [] as unknown[], stop };
  let isStopped = false;
  async function work() {
    load.running++;
    await new Promise((resolve) => setTimeout(resolve, 100));
    load.running--;
    load.done++;
  }
  const callers = times(12, async () => {
    while (!isStopped && load.errors.length === 0) await store.read(work).catch((error) => load.errors.push(error));
  });
  async function stop() {
    isStopped = true;
    await Promise.all(callers);
  }
  onTestFinished(stop);
  return load;
}

test.for(Object.keys(LIMITS))("under %s, 60 parallel calls wait, and a second server starts", async (limit) => {
  const url = await (LIMITS[limit] as () => Promise<string>)();
  const first = await startMember(url);
  const calls = (server: typeof first) =>
    Promise.all(times(60, (index) => verdict(index % 3 ? server.jobs.read() : server.jobs.enqueue())));
  for (let round = 0; round < 3; round++) expect(new Set(await calls(first))).toEqual(new Set(["OK"]));

  const second = await startMember(url);
  expect(new Set((await Promise.all([calls(first), calls(second)])).flat())).toEqual(new Set(["OK"]));
  expect((await second.jobs.counts()).tasks).toBe(100);
  expect([await first.health(), await second.health()]).toEqual([200, 200]);
});

test.for(Object.keys(LIMITS))("a busy server that fits %s exactly makes room for another", async (limit) => {
  const url = await (LIMITS[limit] as () => Promise<string>)();
  const first = await open(`${url}?connections=5`);
  const firstLoad = keepBusy(first.store);
  await expect.poll(() => firstLoad.done).toBeGreaterThan(50);

  const second = await open(url);
  const secondLoad = keepBusy(second.store);
  await expect.poll(() => secondLoad.done).toBeGreaterThan(12);
  expect([firstLoad.errors, secondLoad.errors, first.outages, second.outages].flat()).toEqual([]);
});

test("one connection is enough, and the pool grows and shrinks with the limit", async () => {
  const { url, setLimit, admin, role } = await roleWithLimit(1);
  const { store, outages } = await open(`${url}?connections=8`);
  const count = async () => (await admin.query("SELECT FROM pg_stat_activity WHERE usename = $1", [role])).rowCount;
  const load = keepBusy(store);
  await expect.poll(() => load.done).toBeGreaterThan(12);

  await setLimit(100);
  await expect.poll(() => load.running, SLOWLY).toBe(8);
  expect(await count()).toBe(9);
  await setLimit(5);
  await expect.poll(count, SLOWLY).toBe(4);
  expect([load.errors, outages].flat()).toEqual([]);
});

test.for([
  ["a limit", "CONNECTION LIMIT 1"],
  ["a changed password", "PASSWORD 'other'"],
])("a watch whose new connection is refused for %s takes one from the pool", async ([, change]) => {
  const { url, admin, role } = await roleWithLimit(6);
  const { store, outages } = await open(url);
  const wakeups: string[] = [];
  store.onWakeup(({ queue }) => wakeups.push(queue));
  const load = keepBusy(store);
  await expect.poll(() => load.running).toBeGreaterThan(2);

  await admin.query(`ALTER ROLE ${role} ${change}`);
  await admin.query("SELECT pg_terminate_backend($1)", [await watchPid(admin, role)]);
  const payload = JSON.stringify({ from: "another server", signals: [{ queue: "jobs", mode: "pull", inMs: 0 }] });
  await admin.query("UPDATE leasehold.servers SET seen_at = '2000-01-01'");
  await expect
    .poll(async () => (await admin.query("SELECT FROM leasehold.servers WHERE seen_at > '2001-01-01'")).rowCount)
    .toBe(1);
  await admin.query("SELECT pg_notify('leasehold', $1)", [payload]);
  await expect.poll(() => wakeups).toEqual(["jobs"]);
  expect([load.errors, outages].flat()).toEqual([]);
});

test("a server with no connection left reports an outage, and recovers", async () => {
  const { url, admin, role, setLimit } = await roleWithLimit(6);
  const server = await startMember(url);
  await setLimit(0);
  // This is repeated, because a connection that has just passed the limit may not be listed yet.
  const endAll = () => admin.query("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1", [role]);
  await expect.poll(() => endAll().then(server.health), SLOWLY).toBe(503);
  await expect.poll(() => server.jobs.read().catch(String), SLOWLY).toContain("too many connections for role");
  await setLimit(6);
  await expect.poll(server.health).toBe(200);
  await server.jobs.add("a");
});

test("a server that finds no free slot gives up, and names the limit", async () => {
  const { url } = await roleWithLimit(1);
  await poolOf(url, { idleTimeoutMillis: 0 }).query("SELECT");
  await expect(open(url)).rejects.toThrow(/cannot open the store .*too many connections for role/);
});

test.skipIf(!PGBOUNCER).for([
  ["with fewer sessions than the server wants", -1, "pool_mode = session"],
  ["with a pool that is larger than the role's limit", 2, "default_pool_size = 20"],
] as const)("calls succeed through PgBouncer %s", async ([, limit, settings]) => {
  const { store, outages } = await open(await startPgBouncer((await roleWithLimit(limit)).url, settings));
  const load = keepBusy(store);
  await expect.poll(() => load.done + load.errors.length * 100, SLOWLY).toBeGreaterThan(100);
  await load.stop();
  expect([load.errors, outages].flat()).toEqual([]);
});

test("closing lets a running transaction commit, and fails the calls that have no connection", async () => {
  const { url } = await roleWithLimit(6);
  const store = await openStore(`${url}?connections=1`, { clock: systemClock, diskReserveBytes: 0 });
  let closed: Promise<void> | undefined;
  const running = store.write(async () => {
    const waiting = store.read(async () => {}).catch(String);
    closed = store.close();
    return await waiting;
  });
  expect(await running).toContain("the server is stopping");
  await closed;
  await expect(store.read(async () => {})).rejects.toThrow("the server is stopping");
});
