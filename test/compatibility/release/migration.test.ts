// What happens to released servers that are still running when a newer Leasehold opens their store.
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { CronService } from "../../../gen/leasehold/v1/cron_service_pb.js";
import { QueueMode } from "../../../gen/leasehold/v1/queue_service_pb.js";
import { CloudTasks } from "../../../gen-google/google/cloud/tasks/v2/cloudtasks_pb.js";
import { copyStore } from "../../../src/store/copy/copy.js";
import { HEARTBEAT_MS } from "../../../src/store/postgres/schema/servers.js";
import { startMember } from "../../cluster/cluster.js";
import { call, get } from "../../http/http.js";
import { databaseWithRole } from "../../postgres/roles.js";
import { startHandler } from "../../support/handler.js";
import { freshDatabase, poolOf } from "../../support/postgres.js";
import { type ServerProcess, spawnServe, startServerProcess } from "../../support/process.js";
import { bytes, clientOf, failureOf, openChannel, seconds } from "../../support/rpc.js";
import { dumpPostgres } from "../stores/postgres-text.js";
import {
  buildOf,
  DATABASES,
  EMPTY_STORE,
  RELEASED,
  releasedClientOf,
  releasedModuleUrl,
  useReleases,
  VERSIONS,
} from "./release.js";

useReleases();

const JOBS = { name: "jobs", mode: QueueMode.PULL };
const UPGRADED = /TRANSIENT_ERROR.*a newer Leasehold has upgraded this store/;

/**
 * A released server notices an upgrade with its next heartbeat, and from then on refuses calls without asking the
 * database. This keeps it from noticing, so that the database has to refuse each of its writes.
 */
const NEVER_NOTICE = `
  const { Transactions } = await import(${JSON.stringify(releasedModuleUrl("store/postgres/transactions.js"))});
  Object.defineProperty(Transactions.prototype, "outage", { get() {}, set() {} });`;
const RELEASED_AND_UNAWARE = {
  ...RELEASED,
  env: { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(NEVER_NOTICE)}` },
};

/** These change nothing, so a server that has not noticed the upgrade may still serve them. */
const ONLY_READS = /Get|List|long poll/;

/** Returns a call of each released kind, for a store that has the leased task `held` and the push task `later`. */
function everyCall({ tasks, queues, grpcAddress }: ServerProcess, leaseToken: string) {
  const channel = openChannel(grpcAddress);
  onTestFinished(() => channel.close());
  const [cron, cloudTasks] = [clientOf(CronService, channel), clientOf(CloudTasks, channel)];
  const [queue, name, leaseDuration] = ["jobs", "jobs", seconds(60)];
  const held = { queue, name: "held", leaseToken };
  const parent = "projects/demo/locations/here";
  return {
    EnqueueTask: () => tasks.enqueueTask({ queue, task: {} }),
    EnqueueTasks: () => tasks.enqueueTasks({ requests: [{ queue, task: { name: "named" } }], atomic: true }),
    LeaseTasks: () => tasks.leaseTasks({ queue, maxTasks: 1, leaseDuration }),
    "a long poll": () => tasks.leaseTasks({ queue, maxTasks: 1, leaseDuration, tag: "none", wait: seconds(60) }),
    ModifyLease: () => tasks.modifyLease({ ...held, leaseDuration }),
    ModifyLeases: () => tasks.modifyLeases({ requests: [{ ...held, leaseDuration: seconds(0) }] }),
    DeleteTask: () => tasks.deleteTask(held),
    DeleteTasks: () => tasks.deleteTasks({ requests: [held] }),
    FailTask: () => tasks.failTask({ ...held, error: "refused" }),
    RescheduleTask: () => tasks.rescheduleTask(held),
    DeleteFailedTasks: () => tasks.deleteFailedTasks({ queue }),
    GetTask: () => tasks.getTask({ queue, name: "held" }),
    ListTasks: () => tasks.listTasks({ queue }),
    RunTask: () => tasks.runTask({ name: "later" }),
    RetryFailedTasks: () => tasks.retryFailedTasks({ queue }),
    ApplyConfig: () => queues.applyConfig({ content: bytes("total_storage_limit: 1M\nqueue:") }),
    PutQueue: () => queues.putQueue({ queue: { name: "new" } }),
    ListQueues: () => queues.listQueues(),
    GetQueue: () => queues.getQueue({ name }),
    PauseQueue: () => queues.pauseQueue({ name }),
    ResumeQueue: () => queues.resumeQueue({ name: "paused" }),
    PurgeQueue: () => queues.purgeQueue({ name }),
    DeleteQueue: () => queues.deleteQueue({ name }),
    GetStorage: () => queues.getStorage(),
    ListCronJobs: () => cron.listCronJobs(),
    "Cloud Tasks' ListQueues": () => cloudTasks.listQueues({ parent }),
    "Cloud Tasks' CreateQueue": () => cloudTasks.createQueue({ parent, queue: { name: `${parent}/queues/cloud` } }),
    "Cloud Tasks' DeleteTask": () => cloudTasks.deleteTask({ name: `${parent}/queues/default/tasks/later` }),
  };
}

/** A released store, with the URL of a role that has these rights in it, and that of a superuser. */
async function releasedStore(rights: "owns the schema" | "owns nothing") {
  const { admin, adminUrl, role, url } = await databaseWithRole();
  if (rights === "owns the schema") {
    await admin.query(`CREATE SCHEMA leasehold AUTHORIZATION ${role}`);
  } else {
    await (await startServerProcess(["--store", adminUrl], RELEASED)).stop();
    await admin.query(`GRANT USAGE ON SCHEMA leasehold TO ${role};
      GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA leasehold TO ${role}`);
  }
  return { admin, adminUrl, url: url.href };
}

test.for(["owns the schema", "owns nothing"] as const)(
  "a released server whose role %s refuses every call after an upgrade, and changes nothing",
  async (rights) => {
    const { url, admin, adminUrl } = await releasedStore(rights);
    const handler = await startHandler();
    const args = ["--store", url, "--service", `default=${handler.url}`];
    const servers = await Promise.all([RELEASED, RELEASED_AND_UNAWARE].map((build) => startServerProcess(args, build)));
    const [released, unaware] = servers;
    await released.queues.putQueue({ queue: JOBS });
    await released.queues.putQueue({ queue: { name: "paused" } });
    await released.queues.pauseQueue({ name: "paused" });
    await released.tasks.enqueueTask({ queue: "jobs", task: { name: "failed" } });
    const [failed] = (await released.tasks.leaseTasks({ queue: "jobs", maxTasks: 1, leaseDuration: seconds(60) }))
      .tasks;
    await released.tasks.failTask({ queue: "jobs", name: "failed", leaseToken: failed.leaseToken, permanent: true });
    await released.tasks.enqueueTask({ task: { name: "later", countdown: seconds(3600) } });
    // Each server has prepared its frequent statements by the time that the tables change under it.
    const leases = [];
    for (const [server, name] of [
      [released, "other"],
      [unaware, "held"],
    ] as const) {
      await server.tasks.enqueueTask({ queue: "jobs", task: { name } });
      leases.push(await server.tasks.leaseTasks({ queue: "jobs", maxTasks: 1, leaseDuration: seconds(3600) }));
    }
    const { leaseToken } = leases[1].tasks[0];
    expect((await get(released, "/readyz")).status).toBe(200);

    // Only the released servers have an address for the push task, so only they could send it.
    const upgraded = await startServerProcess(["--store", adminUrl]);
    for (const queue of ["jobs", "default"]) await upgraded.tasks.enqueueTask({ queue, task: { name: "due" } });
    await upgraded.stop();
    // A refused enqueue may have used up task ids, as any enqueue that is rolled back does.
    const dump = async () => (await dumpPostgres(adminUrl)).replace(/^SELECT setval\('task_ids'.*/m, "");
    const before = await dump();
    for (const path of ["/readyz", "/healthz"]) {
      await expect.poll(async () => (await get(released, path)).status).toBe(503);
    }

    for (const server of servers) {
      for (const [kind, makeCall] of Object.entries(everyCall(server, leaseToken))) {
        if (server === unaware && ONLY_READS.test(kind)) continue;
        expect.soft((await failureOf(makeCall())).message, kind).toMatch(UPGRADED);
      }
      // The client uses the Pipeline stream, and tries again until its deadline.
      const jobs = releasedClientOf(server.grpcAddress).queue("jobs");
      await expect.poll(() => jobs.enqueue({}, { timeoutSeconds: 1 }).catch(String)).toMatch(UPGRADED);
      const overJson = await call(server, "QueueService/PauseQueue", { name: "jobs" });
      expect([overJson.status, overJson.body]).toEqual([503, expect.stringMatching(UPGRADED)]);
    }
    // The dump has the heartbeats, and the released servers try one in this time.
    await sleep(HEARTBEAT_MS);
    expect(await dump()).toBe(before);
    expect(handler.deliveries).toEqual([]);

    const { rows: kindsOfAccess } = await admin.query(`
      SELECT DISTINCT relowner, array(SELECT unnest(coalesce(relacl, acldefault('r', relowner)))::text ORDER BY 1)
      FROM pg_class WHERE relnamespace = 'leasehold'::regnamespace AND relkind IN ('r', 'v', 'p')`);
    expect(kindsOfAccess, "the owners and grants of all tables").toHaveLength(1);
    const successor = await startServerProcess(args);
    await successor.tasks.failTask({ queue: "jobs", name: "held", leaseToken, error: "after the upgrade" });
    expect((await handler.nth(1)).taskName).toBe("due");
  },
);

test.for([
  { what: "notices", build: RELEASED },
  { what: "does not notice", build: RELEASED_AND_UNAWARE },
])("a long poll that waits on a released server which $what the upgrade gets no task", async ({ build }) => {
  const args = ["--store", await freshDatabase()];
  const released = await startServerProcess(args, build);
  await released.queues.putQueue({ queue: JOBS });
  const lease = { queue: "jobs", maxTasks: 1, leaseDuration: seconds(3600) };
  const poll = released.tasks.leaseTasks({ ...lease, wait: seconds(60) }).then(({ tasks }) => tasks, String);
  // A queue's lease requests are served in order, so the long poll is waiting once this one has its answer.
  await released.tasks.leaseTasks(lease);

  const upgraded = await startServerProcess(args);
  await upgraded.tasks.enqueueTask({ queue: "jobs", task: { name: "due" } });
  // The released server may miss the wakeup. Another request makes it try again for every request that is waiting.
  expect((await failureOf(released.tasks.leaseTasks(lease))).message).toMatch(UPGRADED);
  expect(await poll).toMatch(UPGRADED);
  expect((await upgraded.tasks.leaseTasks(lease)).tasks).toMatchObject([{ name: "due" }]);
});

test("a server of 0.1.0 gives only transient errors while its store goes straight to this format", async () => {
  const url = await freshDatabase();
  const released = await startServerProcess(["--store", url], buildOf("0.1.0"));
  await released.queues.putQueue({ queue: JOBS });
  const upgrading = startServerProcess(["--store", url]);
  let isUpgraded = false;
  void upgrading.finally(() => (isUpgraded = true)).catch(() => {});
  const acknowledged: string[] = [];
  const enqueue = () => released.tasks.enqueueTask({ queue: "jobs", task: {} }).then(({ name }) => name);
  while (!isUpgraded) {
    const [result] = await Promise.all([enqueue().catch((error: Error) => error), sleep(20)]);
    if (typeof result === "string") acknowledged.push(result);
    else expect(result.message).toContain("TRANSIENT_ERROR");
  }
  await (await upgrading).stop();
  const before = await dumpPostgres(url);
  for (const [kind, makeCall] of Object.entries(everyCall(released, "token"))) {
    const isKnownTo010 = !/^(FailTask|RescheduleTask|DeleteFailedTasks)$/.test(kind);
    if (isKnownTo010) expect.soft((await failureOf(makeCall())).message, kind).toContain("TRANSIENT_ERROR");
  }
  await sleep(HEARTBEAT_MS);
  expect([(await get(released, "/readyz")).status, await dumpPostgres(url)]).toEqual([503, before]);
  expect((await poolOf(url).query("SELECT FROM pg_views WHERE schemaname = 'leasehold'")).rowCount).toBe(0);
  const { jobs } = await startMember(url);
  expect((await jobs.pages()).flat().map(({ spec }) => spec?.name)).toEqual(acknowledged);
});

test.for(VERSIONS)("a SQLite store of %s opens whole after a crash that follows its upgrade", async (version) => {
  const args = ["--store", EMPTY_STORE.SQLite()];
  const released = await startServerProcess(args, buildOf(version));
  await released.queues.putQueue({ queue: JOBS });
  await released.tasks.enqueueTask({ queue: "jobs", task: { name: "before" } });
  await released.stop();
  const upgraded = await startServerProcess(args);
  await upgraded.tasks.enqueueTask({ queue: "jobs", task: { name: "after" } });
  await upgraded.stop("SIGKILL");
  expect(await (await startMember(args[1])).jobs.names()).toEqual(["before", "after"]);
});

test.for(VERSIONS)("a SQLite store on which %s has crashed opens whole", async (version) => {
  const args = ["--store", EMPTY_STORE.SQLite()];
  const released = await startServerProcess(args, buildOf(version));
  await released.queues.putQueue({ queue: JOBS });
  await released.tasks.enqueueTask({ queue: "jobs", task: { name: "before" } });
  await released.stop("SIGKILL");
  expect(await (await startMember(args[1])).jobs.names()).toEqual(["before"]);
});

test("a role that owns nothing cannot upgrade a store, and leaves it to its released servers", async () => {
  const { url } = await releasedStore("owns nothing");
  const released = await startServerProcess(["--store", url], RELEASED);
  const refusal = { status: 1, stderr: expect.stringMatching(/^cannot open the store .*(owner|permission).*\n$/) };
  expect(await spawnServe(["--store", url]).exited).toMatchObject(refusal);
  await released.queues.putQueue({ queue: JOBS });
});

test("a migration that loses a deadlock runs again", async () => {
  const url = await freshDatabase();
  const released = await startServerProcess(["--store", url], RELEASED);
  await released.queues.putQueue({ queue: JOBS });
  await released.tasks.enqueueTask({ queue: "jobs", task: { name: "kept" } });
  await released.stop();

  const pool = poolOf(url);
  const [gate, rival] = [await pool.connect(), await pool.connect()];
  onTestFinished(() => [gate, rival].forEach((client) => void client.release(true)));
  const waiting = async () =>
    (await pool.query("SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"))
      .rowCount;
  // The gate lines the two up: the migration gets `format` and wants `tasks`, and its rival does the opposite. Only the
  // migration checks for a deadlock in time, so it is the one that PostgreSQL ends.
  await gate.query("BEGIN; LOCK leasehold.format IN SHARE MODE");
  await rival.query("BEGIN; SET LOCAL deadlock_timeout = '1h'; LOCK leasehold.tasks");
  const starting = startMember(url);
  await expect.poll(waiting).toBe(1);
  const reading = rival.query("SELECT FROM leasehold.format");
  await expect.poll(waiting).toBe(2);
  await gate.query("COMMIT");
  expect((await reading).rowCount).toBe(1);
  await rival.query("COMMIT");
  expect(await (await starting).jobs.names()).toEqual(["kept"]);
});

test.for(DATABASES)("a copy that is refused does not upgrade a %s store that is being served", async (database) => {
  const [store, source] = [EMPTY_STORE[database](), EMPTY_STORE.SQLite()];
  await (await startMember(source)).stop();
  const released = await startServerProcess(["--store", store], RELEASED);
  await expect(copyStore(store, EMPTY_STORE.SQLite())).rejects.toThrow(/in use by (a|another) server/);
  await expect(copyStore(source, store)).rejects.toThrow(/in use by (a|another) server/);
  await released.queues.putQueue({ queue: JOBS });
  await released.stop();

  const restarted = await startServerProcess(["--store", store], RELEASED);
  await restarted.tasks.enqueueTask({ queue: "jobs", task: { name: "kept" } });
  await restarted.stop();
  const target = EMPTY_STORE.SQLite();
  await copyStore(store, target);
  expect(await (await startMember(target)).jobs.names()).toEqual(["kept"]);
});
