// What stores/fill.ts put into the samples. Times are seconds from its start; it ended at 10, and it is now 20.
import { readdirSync } from "node:fs";
import { createLocalJWKSet, jwtVerify } from "jose";
import { describe, expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { HttpMethod } from "../../gen-google/google/cloud/tasks/v2/target_pb.js";
import { Task_View } from "../../gen-google/google/cloud/tasks/v2/task_pb.js";
import { MIGRATIONS as POSTGRES_MIGRATIONS } from "../../src/store/postgres/schema/migrations.js";
import { MIGRATIONS as SQLITE_MIGRATIONS } from "../../src/store/sqlite/migrations.js";
import { bytes, epochMs, seconds } from "../support/rpc.js";
import { REPEATABLE_ENQUEUE } from "./stores/fill.js";
import { openSample } from "./stores/open.js";
import { atSecond } from "./stores/serve.js";

const FORMATS = readdirSync(new URL("stores", import.meta.url)).filter((name) => name.startsWith("format-"));
const SAMPLES = FORMATS.flatMap((format) => (["sqlite", "postgres"] as const).map((name) => [format, name] as const));

const reasonOf = (call: Promise<unknown>) =>
  call.then(
    () => "accepted",
    (error) => error.reason,
  );

test("every format has its samples, which `npm run promise:stores` makes", () => {
  expect([SQLITE_MIGRATIONS.length, POSTGRES_MIGRATIONS.length]).toEqual([FORMATS.length, FORMATS.length]);
});

describe.each(SAMPLES)("a store of %s in %s", (format, database) => {
  // Format 2 added the queues `events` and `flaky` to the samples, and the count of failed attempts to the store.
  const isFormat1 = format === "format-1";

  test.runIf(isFormat1)("has a default queue that Cloud Tasks can create once", async () => {
    const { cloudTasks } = await openSample(format, database);
    const parent = "projects/demo/locations/here";
    const create = () => reasonOf(cloudTasks.createQueue({ parent, queue: { name: `${parent}/queues/default` } }));
    expect([await create(), await create()]).toEqual(["accepted", "QUEUE_ALREADY_EXISTS"]);
  });

  test.runIf(format >= "format-3")("answers a repeated enqueue with the first one's task", async () => {
    const { tasks, receipts } = await openSample(format, database);
    expect(await tasks.enqueueTask(REPEATABLE_ENQUEUE)).toMatchObject({ name: receipts.generatedName });
  });

  test.runIf(format >= "format-3")("has its kept tasks until their time, with progress and metadata", async () => {
    const { tasks, queues, advance } = await openSample(format, database);
    const [queue, metadata] = ["kept", { traceparent: "00-größe" }];
    expect((await tasks.getTask({ queue, name: "completed" })).task).toMatchObject({
      state: TaskState.COMPLETED,
      spec: { tag: "acme", payload: bytes("order"), metadata },
      result: Uint8Array.of(0, 39, 92, 255),
    });
    expect((await tasks.leaseTasks({ queue, maxTasks: 9, leaseDuration: seconds(60) })).tasks).toMatchObject([
      { name: "resumed", metadata, progress: Uint8Array.of(255, 0), isKept: true },
    ]);
    expect((await tasks.waitTask({ queue, name: "cancelled" })).state).toBe(TaskState.CANCELLED);
    await advance(40);
    expect(await reasonOf(tasks.waitTask({ queue, name: "cancelled" }))).toBe("UNKNOWN_TASK");
    expect((await queues.getStorage()).finishedBytes).toBe(311n);
  });

  test.runIf(format >= "format-3")("goes on with its workflow, and can repair it", async () => {
    const { workflows, client, advance } = await openSample(format, database);
    const { workflow } = await workflows.retryWorkflow({ name: "import" });
    expect(workflow).toMatchObject({ total: 4, completed: 1, failed: 0, skipped: 0 });
    for (const names of [["blocked", "broken"], ["skipped"], ["report"]]) {
      const leased = await client.queue("steps").leaseTasks({ maxTasks: 9 });
      expect(leased.map(({ name }) => name).sort()).toEqual(names);
      await client.queue("steps").deleteTasks(leased);
      await advance(0);
    }
  });

  test.runIf(format >= "format-3")("has its schedule, and can run it", async () => {
    const { schedules, client } = await openSample(format, database);
    const { schedule } = await schedules.runSchedule({ queue: "steps", name: "weekly" });
    expect(schedule).toMatchObject({ cron: "0 9 * * mon", timezone: "Europe/Paris", paused: true });
    const task = await client.queue("steps").getTask(schedule?.lastTask ?? "");
    expect([task.text(), task.tag]).toEqual(["report", "acme"]);
  });

  test.runIf(format >= "format-3")(
    "has a tag's settings, and sends the tasks of an origin that was in trouble",
    async () => {
      const { client, handler, advance } = await openSample(format, database);
      const queue = client.queue("troubled");
      const settings = { maxTasks: 7, ratePerSecond: 0.5 };
      expect((await queue.listTagSettings()).tags).toMatchObject([{ tag: "paying", settings }]);
      await queue.resume();
      await expect.poll(() => advance(5).then(async () => (await queue.get()).stats.tasks)).toBe(0);
      expect(handler.deliveries.map(({ headers }) => headers["x-appengine-taskname"])).toContain("set-aside");
    },
  );

  test("has its queues, its counts and its account", async () => {
    const { client } = await openSample(format, database);
    const queues = await client.listQueues();
    expect(
      queues.map(({ name, state, listedInFile, settings, stats }) => [
        `${name}: ${settings.mode}, ${state}${listedInFile ? ", listed" : ""}`,
        [stats.tasks, stats.leased, stats.failed, stats.bytes, stats.doneLastMinute],
      ]),
    ).toEqual([
      ["cloud: push, paused", [1, 0, 0, 125, 0]],
      ["default: push, running", [0, 0, 0, 0, 0]],
      ["dropped: pull, disabled", [1, 0, 0, 81, 0]],
      ...(isFormat1 ? [] : [["events: pull, running, listed", [2, 0, 0, 158, 0]]]),
      ...(isFormat1 ? [] : [["flaky: pull, running, listed", [1, 0, 0, 74, 0]]]),
      ["held: pull, paused, listed", [1, 0, 0, 75, 0]],
      ...(format >= "format-3" ? [["kept: pull, running, listed", [1, 0, 0, 92, 1]]] : []),
      ["mail: push, running, listed", [1, 0, 1, 104, 0]],
      ["purged: pull, running", [1, 0, 0, 75, 0]],
      ...(format >= "format-3" ? [["steps: pull, running, listed", [2, 0, 1, 160, 1]]] : []),
      ...(format >= "format-3" ? [["troubled: push, paused", [6, 0, 0, 542, 0]]] : []),
      ["work: pull, running, listed", [4, 1, 1, 5322, 1]],
    ]);
    expect(Object.fromEntries(queues.map(({ name, settings }) => [name, settings]))).toMatchObject({
      cloud: { ratePerSecond: 9 },
      purged: { acl: { userEmails: ["ops@example.com"], writerEmails: [] } },
      work: {
        retry: { taskRetryLimit: 3 },
        acl: { userEmails: ["worker@example.com"], writerEmails: ["app@example.com"] },
      },
      mail: {
        ratePerSecond: 2,
        bucketSize: 7,
        maxConcurrentRequests: 3,
        target: "mailer",
        retry: {
          taskRetryLimit: 5,
          taskAgeLimitSeconds: 172_800,
          minBackoffSeconds: 600,
          maxBackoffSeconds: 7200,
          maxDoublings: 4,
        },
      },
    });
    const usedBytes = { "format-1": 5782, "format-2": 6014 }[format] ?? 6808;
    const failedBytes = format >= "format-3" ? 245 : 163;
    expect(await client.getStorage()).toMatchObject({ usedBytes, failedBytes, limitBytes: 52_428_800 });

    await client.queue("added").put({ mode: "pull" });
    await client.queue("added").enqueue({ name: "done" });
    for (const name of ["held", "dropped"]) expect((await client.queue(name).getTask(`in-${name}`)).text()).toBe(name);
  });

  test("has its pull tasks, and honours the lease that it gave", async () => {
    const { client, receipts, advance } = await openSample(format, database);
    const work = client.queue("work");
    expect((await work.listTasks()).tasks).toMatchObject([
      { name: "due", state: "due", tag: "größe", namespace: "tenant", created: atSecond(0), attempts: 0 },
      { name: receipts.generatedName, state: "due", eta: atSecond(0) },
      { name: "scheduled", state: "scheduled", eta: atSecond(1800) },
      { name: "leased", state: "leased", attempts: 1, leaseExpires: atSecond(3600) },
      {
        name: "failed",
        state: "failed",
        failedAt: atSecond(5),
        retry: { taskRetryLimit: 0 },
        lastAttempt: { ended: atSecond(5), outcome: "the lease expired" },
      },
    ]);
    expect((await work.getTask(receipts.generatedName)).text()).toBe("0123456789".repeat(500));
    const [tagged] = await work.leaseTasks({ tag: "größe" });
    expect([...tagged.payload]).toEqual([0, 39, 92, 255]);

    const lease = { name: "leased", leaseToken: receipts.leaseToken };
    expect(await reasonOf(work.modifyLease({ ...lease, leaseToken: tagged.leaseToken }, 60))).toBe(
      "TASK_LEASE_EXPIRED",
    );
    expect(await work.modifyLease(lease, 60)).toEqual(atSecond(80));
    await work.deleteTasks([lease, tagged, receipts.generatedName]);

    expect(await work.retryFailedTasks()).toBe(1);
    await advance(1780);
    expect((await work.leaseTasks({ maxTasks: 9 })).map((task) => task.text())).toEqual(["failed", "later"]);
    expect((await work.get()).stats).toMatchObject({ doneLastMinute: 0, doneLastHour: 3 });
  });

  test("counts its retrying tasks, and has a lone last attempt as a history", async () => {
    const { client, tasks, queues } = await openSample(format, database);
    const statsOf = async (name: string) => (await queues.getQueue({ name })).queue?.stats;
    expect(await statsOf("mail")).toMatchObject({ retrying: 1n, errorsLastMinute: isFormat1 ? 0n : 2n });
    expect(await statsOf("work")).toMatchObject({ retrying: 0n, errorsLastMinute: isFormat1 ? 0n : 1n });
    for (const [queue, name, outcome] of [
      ["mail", "retried", "HTTP 503"],
      ["work", "failed", "the lease expired"],
    ]) {
      const { task } = await tasks.getTask({ queue, name });
      expect(task?.lastAttempt?.outcome).toBe(outcome);
      expect(task?.attemptHistory).toEqual([task?.lastAttempt]);
    }
    await client.queue("mail").deleteTask("retried");
    expect(await statsOf("mail")).toMatchObject({ retrying: 0n });
  });

  test.skipIf(isFormat1)("has a history of several attempts, and goes on with its pull queue's backoff", async () => {
    const { client, tasks, queues, advance } = await openSample(format, database);
    expect((await queues.getQueue({ name: "flaky" })).queue).toMatchObject({
      retry: { minBackoffSeconds: 100, maxBackoffSeconds: 900, maxDoublings: 1 },
      stats: { retrying: 1n, errorsLastMinute: 3n },
    });
    const key = { queue: "flaky", name: "thrice" };
    const outcomes = async () => (await tasks.getTask(key)).task?.attemptHistory.map(({ outcome }) => outcome);
    expect(await outcomes()).toEqual(["error 1", "error 2", "error 3\n    at handler"]);
    expect((await client.queue("flaky").getTask("thrice")).eta).toEqual(atSecond(400));

    await advance(380);
    const [{ leaseToken }] = await client.queue("flaky").leaseTasks();
    const { eta } = await tasks.failTask({ ...key, leaseToken, error: "error 4" });
    expect(epochMs(eta)).toBe(atSecond(1000).getTime());
    expect(await outcomes()).toEqual(["error 1", "error 2", "error 3", "error 4"]);
  });

  test.skipIf(isFormat1)("keeps a tag's order, its priorities, its dedup keys and its rates", async () => {
    const { client, tasks, advance } = await openSample(format, database);
    const events = client.queue("events");
    const enqueue = (task: object) => tasks.enqueueTask({ queue: "events", task });
    expect(await enqueue({ dedupKey: "held" })).toMatchObject({ name: "deleted", deduplicated: true });
    expect(await enqueue({ dedupKey: "gone", name: "other" })).toMatchObject({ deduplicated: false });
    expect((await tasks.getTask({ queue: "events", name: "deleted" })).task?.spec?.priority).toBe(7);
    const leases = [];
    for (const wait of [0, 40, 60, 60]) {
      await advance(wait);
      const leased = await events.leaseTasks();
      await events.deleteTasks(leased);
      leases.push(leased.map(({ name }) => name));
    }
    expect(leases).toEqual([[], ["other"], ["created"], ["deleted"]]);
  });

  test.runIf(!isFormat1)("knows the size of a tag's tasks, so that a quota is exact", async () => {
    const events = (await openSample(format, database)).client.queue("events");
    expect((await events.listTags()).tags).toMatchObject([{ tag: "acme", bytes: 158 }]);
    await events.putTagSettings("acme", { storageLimitBytes: 158 + 69 });
    const enqueue = (name: string) => reasonOf(events.enqueue({ name, tag: "acme" }));
    expect([await enqueue("xx"), await enqueue("x")]).toEqual(["QUOTA_EXCEEDED", "accepted"]);
  });

  test.runIf(format === "format-2")("finishes a count of its tags that was under way", async () => {
    // The first of the tag's two tasks has been counted. Format 2 called the cursor `countedTo`.
    const { tasks, advance } = await openSample(
      format,
      database,
      `UPDATE task_tags SET tasks = 1 WHERE tag = 'acme';
       UPDATE task_queues SET tag_work = (
         SELECT '{"countedTo":{"stage":"waiting","due":' || due || ',"id":' || id || '}}' FROM tasks
         WHERE name = 'deleted' AND tag = 'acme')
       WHERE name = 'events'`,
    );
    await advance(5);
    expect(await tasks.listTags({ queue: "events" })).toMatchObject({
      tags: [{ tag: "acme", waiting: 2n, bytes: 158n }],
      counting: false,
    });
  });

  test("keeps the order of its tasks, and can give them flow control", async () => {
    const { client, queues, receipts } = await openSample(format, database);
    const leaseAll = async () => {
      const leased = await client.queue("work").leaseTasks({ maxTasks: 9 });
      for (const task of leased) await client.queue("work").modifyLease(task, 0);
      return leased.map(({ name }) => name);
    };
    expect(await leaseAll()).toEqual(["due", receipts.generatedName]);
    // The generated task has no tag, and neither has the one that is under lease.
    await queues.putQueue({ queue: { name: "work", mode: QueueMode.PULL, flowControl: { ordered: true } } });
    expect(await leaseAll()).toEqual(["due"]);
  });

  test("blocks the names that it blocked, until they lapse", async () => {
    const { client, advance } = await openSample(format, database);
    const reuse = () =>
      Promise.all([
        reasonOf(client.queue("work").enqueue({ name: "due" })),
        reasonOf(client.queue("work").enqueue({ name: "done" })),
        reasonOf(client.queue("purged").enqueue({ name: "in-purged" })),
        reasonOf(client.queue("deleted").put({ mode: "pull" })),
      ]);
    expect(await reuse()).toEqual(["TASK_ALREADY_EXISTS", "TOMBSTONED_TASK", "TOMBSTONED_TASK", "TOMBSTONED_QUEUE"]);
    expect((await client.queue("purged").listTasks()).tasks).toMatchObject([{ name: "after-purge" }]);
    await client.queue("mail").pause();
    await advance(9 * 86_400);
    expect(await reuse()).toEqual(["TASK_ALREADY_EXISTS", "accepted", "accepted", "accepted"]);
    expect((await client.queue("deleted").listTasks()).tasks).toEqual([]);
  });

  test("has its cron job's last run as the last success, and keeps it when the next run fails", async () => {
    const { cron, handler } = await openSample(format, database);
    const job = async () => (await cron.listCronJobs()).jobs[0];
    expect(epochMs((await job()).lastSuccess)).toBe(atSecond(0).getTime());
    handler.behaviour = 500;
    await cron.runCronJob({ name: "report" });
    await expect.poll(async () => (await job()).lastRun?.httpStatus).toBe(500);
    expect(epochMs((await job()).lastSuccess)).toBe(atSecond(0).getTime());
  });

  test("goes on with its push tasks and its cron job, and signs with its key", async () => {
    const { client, cloudTasks, handler, receipts, identity, advance } = await openSample(format, database);
    const lastAttempt = { started: atSecond(0), ended: atSecond(0), httpStatus: 503, outcome: "HTTP 503" };
    expect((await client.queue("mail").listTasks()).tasks).toMatchObject([
      {
        name: "retried",
        state: "scheduled",
        eta: atSecond(600),
        attempts: 1,
        lastAttempt,
        dispatchDeadlineSeconds: 30,
      },
      { name: "given-up", state: "failed", failedAt: atSecond(0), attempts: 1, lastAttempt },
    ]);
    const name = "projects/demo/locations/here/queues/cloud/tasks/http";
    expect(await cloudTasks.getTask({ name, responseView: Task_View.FULL })).toMatchObject({
      dispatchDeadline: { seconds: 45n },
      messageType: {
        value: {
          url: "https://app.invalid/hook?x=1",
          httpMethod: HttpMethod.PATCH,
          body: bytes("patch"),
          authorizationHeader: { value: { serviceAccountEmail: "robot@example.com", audience: "the-app" } },
        },
      },
    });
    expect(await client.listCronJobs()).toMatchObject([
      {
        url: "/report",
        schedule: "every day 09:00",
        timezone: "Europe/Paris",
        target: "mailer",
        description: "the daily report",
        retry: { taskRetryLimit: 2 },
        nextRun: atSecond(8 * 3600),
        lastRun: { ended: atSecond(0), httpStatus: 200 },
      },
    ]);

    await advance(580);
    const retry = await handler.nth(1);
    expect(retry).toMatchObject({
      method: "PUT",
      url: "/send?to=ann",
      body: Buffer.from("hello"),
      headers: { "x-trace": "abc", "x-appengine-taskretrycount": "1", "x-appengine-taskpreviousresponse": "503" },
    });
    const { publicKeys, issuer } = receipts;
    expect(await identity()).toEqual({ publicKeys, issuer });
    const token = String(retry.headers.authorization).replace("Bearer ", "");
    const { payload } = await jwtVerify(token, createLocalJWKSet({ keys: publicKeys }), { issuer });
    expect(payload).toMatchObject({ queue: "mail", task: "retried", namespace: "tenant" });

    await expect.poll(async () => (await client.queue("mail").get()).stats.tasks).toBe(0);
    await advance(8 * 3600 - 600);
    expect((await handler.nth(2)).url).toBe("/report");
  });
});
