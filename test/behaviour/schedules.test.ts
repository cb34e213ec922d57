import { create } from "@bufbuild/protobuf";
import { describe, expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { HttpMethod, OnDuplicate, TaskSpecSchema } from "../../gen/leasehold/v1/task_pb.js";
import { KIB, LIMITS } from "../../src/core/limits.js";
import { dueRun, newSchedule } from "../../src/core/schedules/planning.js";
import { BLANK_SPEC } from "../../src/core/tasks/task-spec.js";
import { DAY, HOUR, MINUTE, SECOND } from "../../src/core/time.js";
import { openStore } from "../../src/store/open.js";
import type { ScheduleTable } from "../../src/store/schedule-table.js";
import { stepClock } from "../support/flow.js";
import { startPush } from "../support/push.js";
import { QueueDriver, type Setup, sized, standardQueueFile, startWithQueues, times } from "../support/queue.js";
import { bytes, epochMs, failureOf, seconds, text, timestamp, verdict } from "../support/rpc.js";
import { runsIn, ScheduleDriver, type ScheduleFields, timesIn } from "../support/schedules.js";
import { scrape } from "../support/scrape.js";
import { START, type TestServer } from "../support/server.js";

async function start(setup?: Setup) {
  const rig = await startWithQueues(setup);
  return { ...rig, schedules: new ScheduleDriver(rig.server) };
}

const minutes = (...counts: number[]): number[] => counts.map((count) => START + count * MINUTE);

async function passMinutes(server: TestServer, count: number): Promise<void> {
  for (let minute = 0; minute < count; minute++) await server.advance(MINUTE);
}

async function stayDown(server: TestServer, ms: number): Promise<void> {
  await server.settled();
  await server.stop();
  server.clock.advance(ms);
  await server.restart();
  await server.settled();
}

/** Works on the stored schedules while the server is stopped. */
async function withTable<T>(server: TestServer, work: (table: ScheduleTable) => Promise<T>): Promise<T> {
  await server.stop();
  const store = await openStore(server.storeLocation, { clock: server.clock, diskReserveBytes: 0 });
  const result = await store.write((tx) => work(tx.schedules)).finally(() => store.close());
  await server.restart();
  await server.settled();
  return result;
}

describe("a run", () => {
  test("enqueues the task at each time, with a generated name and the two entries of metadata", async () => {
    const { server, jobs, schedules } = await start();
    const task = { payload: bytes("report"), tag: "acme", priority: 3, metadata: { own: "kept" } };
    const put = await schedules.put({ name: "daily", cron: "30 9 * * *", timezone: "Europe/Paris", task });
    const first = START + 8.5 * HOUR;
    expect(put.nextRuns.map(epochMs)).toEqual([first, first + DAY, first + 2 * DAY]);
    expect(put).toMatchObject({ paused: false, lastTask: "", skippedRuns: 0n, waitingReason: "", fromFile: false });

    await server.advance(first - START - 1);
    expect(await jobs.lease()).toEqual([]);
    await server.advance(1);
    const [leased, ...others] = await jobs.lease();
    expect([text(leased.payload), leased.tag, leased.priority, others]).toEqual(["report", "acme", 3, []]);
    expect(leased.name).toMatch(/^auto--/);
    const added = { "leasehold-schedule": "daily", "leasehold-scheduled-time": "2030-01-01T08:30:00.000Z" };
    expect(leased.metadata).toEqual({ own: "kept", ...added });
    const after = await schedules.get("daily");
    expect([epochMs(after.lastRun), after.lastTask, epochMs(after.nextRuns[0])]).toEqual([
      first,
      leased.name,
      first + DAY,
    ]);
  });

  test("sends a push task", async () => {
    const { server, handler, advance } = await startPush();
    await new ScheduleDriver(server).put({
      task: { url: "/report", method: HttpMethod.PUT, headers: { "X-Kind": "a" } },
    });
    await advance(MINUTE);
    expect(handler.deliveries).toMatchObject([{ url: "/report", method: "PUT", headers: { "x-kind": "a" } }]);
  });

  test("is not repeated by a restart, and may lie beyond eta_horizon", async () => {
    const { server, jobs, schedules } = await start();
    await schedules.put({ cron: "@yearly", allowOverlap: true });
    await server.advance(365 * DAY);
    await stayDown(server, 0);
    expect(await timesIn(jobs)).toEqual([START + 365 * DAY]);
  });

  test("is skipped and counted while the last task is live, unless overlap is allowed", async () => {
    const { server, jobs, other, schedules } = await start({ retryLimit: 0 });
    await schedules.put();
    await schedules.put({ queue: "other", allowOverlap: true });
    await passMinutes(server, 2);
    const held = await jobs.leaseOne({ leaseDuration: seconds(3600) });
    await passMinutes(server, 1);
    const waitingReason = expect.stringContaining(`${held.name}, was still live`);
    expect(await schedules.get()).toMatchObject({
      skippedRuns: 2n,
      skippedInARow: 2n,
      lastTask: held.name,
      waitingReason,
    });
    expect(await timesIn(other)).toEqual(minutes(1, 2, 3));

    // A failed task is still stored, but it is not live.
    await jobs.fail(held);
    await passMinutes(server, 1);
    expect(await schedules.get()).toMatchObject({ skippedRuns: 2n, skippedInARow: 0n, waitingReason: "" });
    await jobs.purge();
    await passMinutes(server, 1);
    expect(await timesIn(jobs)).toEqual(minutes(5));
  });

  test("is skipped while a waiting task holds its dedup key, unless it replaces that task", async () => {
    const { server, jobs, schedules } = await start();
    await schedules.put({ allowOverlap: true, task: { dedupKey: "k" } });
    await schedules.put({ name: "t", allowOverlap: true, task: { dedupKey: "l", onDuplicate: OnDuplicate.REPLACE } });
    await passMinutes(server, 2);
    expect(await runsIn(jobs)).toEqual([
      ["s", START + MINUTE],
      ["t", START + 2 * MINUTE],
    ]);
    expect(await schedules.get()).toMatchObject({
      skippedRuns: 1n,
      waitingReason: expect.stringContaining("dedup_key"),
    });
  });

  test.each(["paused", "disabled"])("is skipped while the queue is %s", async (state) => {
    const { server, jobs, schedules } = await start();
    await schedules.put({ allowOverlap: true });
    await (state === "paused" ? jobs.pause() : server.reload("queue:"));
    await passMinutes(server, 2);
    expect(await schedules.get()).toMatchObject({ skippedRuns: 2n, waitingReason: `its queue is ${state}` });
    await (state === "paused" ? jobs.resume() : server.reload(standardQueueFile()));
    await passMinutes(server, 1);
    expect(await timesIn(jobs)).toEqual(minutes(3));
  });

  test("is skipped, with the cause, if its task no longer suits the queue's mode", async () => {
    const { server, idle } = await start();
    const schedules = new ScheduleDriver(server, "idle");
    await schedules.put({ task: { url: "/a" } });
    await schedules.put({ name: "plain" });
    await server.queues.putQueue({ queue: { name: "idle", mode: QueueMode.PULL } });
    await passMinutes(server, 1);
    expect(await runsIn(idle)).toEqual([["plain", START + MINUTE]]);
    const waitingReason = expect.stringContaining("INVALID_QUEUE_MODE: url is for push queues");
    expect(await schedules.get()).toMatchObject({ skippedRuns: 1n, waitingReason });
  });

  test("is skipped, with the cause, by a server that does not know its zone", async () => {
    const { server, jobs, schedules } = await start();
    await schedules.put({ cron: "0 1 1 1 *", allowOverlap: true });
    await withTable(server, async (table) => {
      const [stored] = await table.lock([{ queue: "jobs", name: "s" }]);
      await table.put([{ ...stored, timezone: "Mars/Olympus" }]);
    });
    for (let hour = 0; hour < 2; hour++) await server.advance(HOUR);
    expect([await timesIn(jobs), (await schedules.get()).waitingReason]).toEqual([[], expect.stringContaining("Mars")]);
  });

  test("that is skipped again and again is logged and counted, with no label for the schedule", async () => {
    const { server, schedules } = await start();
    await schedules.put({ name: "nightly" });
    const lines = () => server.logs.filter(({ message }) => message === "a schedule is skipped again and again");
    await passMinutes(server, 3);
    expect(lines()).toEqual([]);
    await passMinutes(server, 4);
    expect(lines().map(({ fields }) => fields)).toMatchObject(
      [3, 6].map((skippedInARow) => ({ queue: "jobs", schedule: "nightly", skippedInARow })),
    );
    const metrics = await scrape(server);
    const counts = ["runs", "skips", "repeated_skips"].map((name) => metrics[`schedule_${name}_total{queue="jobs"}`]);
    expect(counts).toEqual([1, 6, 4]);
    expect(Object.keys(metrics).join()).not.toContain("nightly");
  });

  test("of each of many schedules is made once, over several steps", async () => {
    const { server, jobs, schedules } = await start();
    const names = times(600, (index) => `s${index}`);
    await Promise.all(
      names.map((name, index) => schedules.put({ name, task: { payload: new Uint8Array(index * 20) } })),
    );
    await passMinutes(server, 1);
    expect((await runsIn(jobs)).sort()).toEqual(names.map((name) => [name, START + MINUTE]).sort());
  });
});

describe("missed runs", () => {
  test.each([3 * SECOND, 10 * DAY])("of %d ms make one run, or none with skip_missed", async (downMs) => {
    const { server, jobs, other, schedules } = await start();
    await schedules.put({ cron: "* * * * * *", allowOverlap: true });
    await schedules.put({ queue: "other", cron: "* * * * * *", allowOverlap: true, skipMissed: true });
    await stayDown(server, downMs + 500);
    expect([await timesIn(jobs), await timesIn(other)]).toEqual([[START + SECOND], []]);
    expect((await new ScheduleDriver(server, "other").get()).skippedRuns).toBe(1n);
    await server.advance(500);
    const next = START + downMs + SECOND;
    expect([await timesIn(jobs), await timesIn(other)]).toEqual([[START + SECOND, next], [next]]);
  });

  test("include the one at the very moment of the start", async () => {
    const { server, jobs, schedules } = await start();
    await schedules.put({ skipMissed: true });
    await stayDown(server, 10 * MINUTE);
    expect([await timesIn(jobs), await schedules.nextRun()]).toEqual([[], ...minutes(11)]);
  });

  test("include those of a short outage that follows a step with many runs", async () => {
    const { server, other, schedules } = await start();
    await Promise.all(times(260, (index) => schedules.put({ name: `s${index}` })));
    await server.advance(MINUTE);
    await schedules.put({ queue: "other", cron: "* * * * * *", allowOverlap: true });
    await stayDown(server, 5500);
    expect(await timesIn(other)).toEqual([START + MINUTE + SECOND]);
  });

  test("that are dropped late do not take along a run from after the start", () => {
    const definition = { queue: "jobs", name: "s", cron: "* * * * *", timezone: "UTC", task: BLANK_SPEC };
    const switches = { paused: false, allowOverlap: false, skipMissed: true };
    const origin = { id: 1, creator: { email: "", admin: true }, isFromFile: false };
    const schedule = newSchedule({ ...definition, ...switches }, origin, START);
    const { movedOn } = dueRun(schedule, START + 5 * MINUTE + 20 * SECOND, START + 5 * MINUTE - SECOND);
    expect(movedOn.nextRun).toBe(START + 5 * MINUTE);
  });

  test("are not those that a running server makes a little late", async () => {
    const { server, jobs, schedules } = await start();
    await schedules.put({ cron: "* * * * * *", allowOverlap: true, skipMissed: true });
    await server.advance(3500);
    expect(await timesIn(jobs)).toEqual([1, 2, 3].map((second) => START + second * SECOND));
  });

  test("include those that a step of the clock jumps over", async () => {
    const { server, jobs, other, schedules } = await start();
    await schedules.put({ allowOverlap: true });
    await schedules.put({ queue: "other", skipMissed: true });
    await stepClock(server, DAY + 30 * SECOND);
    await server.advance(SECOND);
    expect([await timesIn(jobs), await timesIn(other)]).toEqual([minutes(1), []]);
    expect(await schedules.nextRun()).toBe(START + DAY + MINUTE);
  });
});

describe("after the clock steps back", () => {
  test("a little, no time runs twice, even if the schedule is put with other words", async () => {
    const { server, jobs, schedules } = await start();
    await schedules.put({ allowOverlap: true });
    await passMinutes(server, 2);
    await stepClock(server, -2 * MINUTE);
    await schedules.put({ cron: "*/1 * * * *", allowOverlap: true });
    await passMinutes(server, 3);
    expect((await timesIn(jobs)).sort()).toEqual(minutes(1, 2, 3));
  });

  test.each(["running", "stopped"])("far, under a %s server, schedules follow the new time", async (state) => {
    const { server, jobs, schedules } = await start();
    await stepClock(server, 365 * DAY);
    await server.advance(SECOND);
    await Promise.all(times(260, (index) => schedules.put({ name: `s${index}` })));
    if (state === "stopped") await server.stop();
    await stepClock(server, -365 * DAY);
    if (state === "stopped") await server.restart();
    await server.advance(SECOND);
    await passMinutes(server, 1);
    expect(await timesIn(jobs)).toEqual(times(260, () => START + MINUTE));
  });
});

describe("a run that finds no room", () => {
  test("waits for it, says so, and stands for the runs that come meanwhile", async () => {
    const { server, jobs, schedules } = await start({ storageLimit: 1000 });
    await jobs.add(sized("big", 1000));
    await schedules.put({ allowOverlap: true, skipMissed: true });
    await passMinutes(server, 3);
    await stayDown(server, MINUTE);
    const waiting = await schedules.get();
    expect(waiting).toMatchObject({
      skippedRuns: 0n,
      waitingReason: expect.stringMatching(/room.*total_storage_limit/),
    });
    expect(waiting.nextRuns.map(epochMs)).toEqual(minutes(1, 5, 6));
    expect(server.logs.filter(({ message }) => message === "a schedule's run waits for room")).toHaveLength(1);
    expect(await verdict(schedules.run())).toBe("STORAGE_LIMIT_EXCEEDED");

    await jobs.remove("big");
    await server.advance(SECOND);
    expect(await timesIn(jobs)).toEqual(minutes(1));
    expect([(await schedules.get()).waitingReason, await schedules.nextRun()]).toEqual(["", START + 5 * MINUTE]);
  });

  test("under its tag's quota waits too, while other tags' schedules run", async () => {
    const { server, jobs, schedules } = await start();
    await server.reload("queue: [{ name: jobs, mode: pull, flow_control: { max_tasks_per_tag: 1 } }]");
    await jobs.add({ name: "first", tag: "full" });
    await Promise.all(["full", "free"].map((tag) => schedules.put({ name: tag, task: { tag } })));
    await passMinutes(server, 1);
    expect(await runsIn(jobs)).toEqual([["free", START + MINUTE]]);
    expect((await schedules.get("full")).waitingReason).toMatch(/room.*max_tasks_per_tag/);
    await jobs.remove("first");
    await server.advance(SECOND);
    expect(await runsIn(jobs)).toContainEqual(["full", START + MINUTE]);
  });

  test("holds up no other schedule, however many wait", async () => {
    const { server, jobs, other, schedules } = await start({ storageLimit: 1_000_000 });
    await jobs.add(sized("big", 999_000));
    const task = { payload: new Uint8Array(1000) };
    await Promise.all(times(520, (index) => schedules.put({ name: `s${index}`, task })));
    await schedules.put({ queue: "other", allowOverlap: true });
    await passMinutes(server, 2);
    expect([await timesIn(jobs), await timesIn(other)]).toEqual([[], minutes(1, 2)]);
    expect((await scrape(server))['schedule_waits_total{queue="jobs"}']).toBe(520);

    await jobs.remove("big");
    for (let second = 0; second < 2; second++) await server.advance(SECOND);
    expect(await timesIn(jobs)).toEqual(times(520, () => START + MINUTE));
  });
});

describe("PutSchedule", () => {
  test("leaves the next run unless cron or timezone changes, and keeps what the runs have recorded", async () => {
    const { server, jobs, schedules } = await start({ storageLimit: 1000 });
    await schedules.put();
    await passMinutes(server, 1);
    await jobs.purge();
    await jobs.add(sized("big", 1000));
    await passMinutes(server, 3);
    const { lastTask } = await schedules.get();
    const again = await schedules.put({ timezone: "UTC", task: { payload: bytes("new") } });
    expect([epochMs(again.nextRuns[0]), again.lastTask]).toEqual([START + 2 * MINUTE, lastTask]);
    expect(epochMs((await schedules.put({ cron: "0 9 * * *" })).nextRuns[0])).toBe(START + 9 * HOUR);
    await schedules.put({ cron: "0 9 * * *", timezone: "America/New_York" });
    expect(await schedules.get()).toMatchObject({ lastTask, waitingReason: "" });
    expect(await schedules.nextRun()).toBe(START + 14 * HOUR);
  });

  test("keeps paused if it is left out, and a pause is not made up for", async () => {
    const { server, jobs, schedules } = await start();
    await schedules.put({ paused: true });
    await passMinutes(server, 2);
    expect(await schedules.put({ cron: "*/1 * * * *" })).toMatchObject({
      paused: true,
      waitingReason: "the schedule is paused",
    });
    await passMinutes(server, 1);
    expect(await schedules.put({ paused: false })).toMatchObject({ paused: false, skippedRuns: 0n });
    await passMinutes(server, 1);
    expect(await timesIn(jobs)).toEqual(minutes(4));
  });

  test("makes one schedule of many puts at once", async () => {
    const { server, jobs, schedules } = await start();
    await Promise.all(times(20, (index) => schedules.put({ allowOverlap: true, task: { tag: `${index}` } })));
    await passMinutes(server, 1);
    expect([await schedules.names(), await timesIn(jobs)]).toEqual([["s"], minutes(1)]);
  });

  test("stores nothing in a dry run", async () => {
    const { schedules } = await start();
    expect((await schedules.put({}, true)).nextRuns.map(epochMs)).toEqual(minutes(1, 2, 3));
    expect(await verdict(schedules.get())).toBe("UNKNOWN_SCHEDULE");
    await schedules.put();
    await schedules.put({ cron: "@daily" }, true);
    expect((await schedules.get()).cron).toBe("* * * * *");
  });

  test("gives the task back as it was given", async () => {
    const { server } = await start();
    const schedules = new ScheduleDriver(server, "idle");
    const retry = { taskRetryLimit: 0, taskAgeLimit: seconds(60), minBackoffSeconds: 2 };
    const tasks = [
      { params: [{ key: "a", value: "\0é" }], method: HttpMethod.GET, url: "/x", target: "v1.w", source: "s", retry },
      { payload: bytes("\0"), httpUrl: "http://127.0.0.1:1/x", headers: { A: "b" }, dispatchDeadline: seconds(5) },
      { namespace: "n", tag: "t", priority: -2, dedupKey: "k", onDuplicate: OnDuplicate.REPLACE, keep: seconds(0) },
      { metadata: { a: "b" }, pushDefaults: { contentType: "application/json" }, retry: {} },
    ];
    for (const task of tasks) {
      await schedules.put({ task, paused: true });
      expect((await schedules.get()).task).toEqual(create(TaskSpecSchema, task));
    }
  });

  test("refuses what is wrong, names the field, and leaves the schedule as it was", async () => {
    const { server, schedules } = await start();
    const stored = await schedules.put({ task: { payload: new Uint8Array(16 * KIB) } });
    const metadata = Object.fromEntries(times(31, (index) => [`k${index}`, ""]));
    const cases: [ScheduleFields, RegExp][] = [
      [{ cron: "" }, /^INVALID_REQUEST: cron/],
      [{ cron: "0 25 * * *" }, /^INVALID_REQUEST: cron.*character 3/],
      [{ cron: "0 0 30 2 *" }, /^INVALID_REQUEST: cron/],
      [{ timezone: "Mars/Olympus" }, /^INVALID_REQUEST: timezone/],
      [{ name: "" }, /^INVALID_REQUEST: name/],
      [{ name: "a\0b" }, /^INVALID_REQUEST: name/],
      [{ queue: "none" }, /^UNKNOWN_QUEUE/],
      [{ queue: "a\0b" }, /^INVALID_QUEUE_NAME/],
      [{ task: { name: "t" } }, /^INVALID_REQUEST: task.name/],
      [{ task: { eta: timestamp(START) } }, /^INVALID_REQUEST: task.eta/],
      [{ task: { countdown: seconds(0) } }, /^INVALID_REQUEST: task.countdown/],
      [{ task: { priority: 10 } }, /^INVALID_REQUEST: task: priority/],
      [{ task: { metadata } }, /^INVALID_REQUEST: task: metadata has 33 entries.*a run adds/],
      [{ task: { url: "/a" } }, /^INVALID_QUEUE_MODE: task: url/],
      [{ queue: "idle", task: { httpUrl: "https://example.invalid/" } }, /^INVALID_URL: task: url/],
      [{ task: { payload: new Uint8Array(16 * KIB + 1) } }, /^TASK_TOO_LARGE.*16 KiB/],
      [{ task: { params: times(2000, () => ({})) } }, /^TASK_TOO_LARGE.*16 KiB/],
    ];
    for (const [fields, message] of cases) expect((await failureOf(schedules.put(fields))).message).toMatch(message);
    expect(await verdict(server.schedules.putSchedule({}))).toBe("INVALID_REQUEST");
    expect((await schedules.pages({ queue: "" })).flat()).toEqual([stored]);
  });

  test("keeps to 1,000,000 schedules and 256 MiB in all", async () => {
    const { server, schedules } = await start();
    // The stored totals stand in for the other schedules of a full server.
    const others = { count: LIMITS.schedules - 2, bytes: LIMITS.scheduleBytes - 100 };
    await withTable(server, (table) => table.setTotals(others));
    const put = (name: string, size: number) => schedules.put({ name, task: { payload: new Uint8Array(size) } });
    await put("a", 60);
    expect((await failureOf(put("b", 41))).message).toMatch(/^STORAGE_LIMIT_EXCEEDED.*256 MiB/);
    await put("b", 40);
    expect((await failureOf(put("c", 0))).message).toMatch(/^STORAGE_LIMIT_EXCEEDED.*1,000,000/);
    expect([await verdict(put("a", 61)), await verdict(put("a", 10))]).toEqual(["STORAGE_LIMIT_EXCEEDED", "OK"]);
    await schedules.delete("b");
    await put("c", 90);
    // A full server still starts with a new schedule in its file, and lets the others shrink.
    await server.restart({
      queues: 'queue: [{ name: jobs, mode: pull, schedules: [{ name: f, cron: "@daily", payload: xx }] }]',
    });
    expect([await verdict(put("c", 89)), await schedules.names()]).toEqual(["OK", ["a", "c", "f"]]);
    await server.reload("queue:");
    await server.queues.deleteQueue({ name: "jobs" });
    expect(await withTable(server, (table) => table.lockTotals())).toEqual(others);
  });
});

test("RunSchedule runs even a paused schedule, follows the rule for overlap, and leaves the next run", async () => {
  const { server, jobs, schedules } = await start();
  await schedules.put();
  await schedules.put({ name: "paused", paused: true });
  await server.advance(5 * SECOND);
  const { schedule, skipped } = await schedules.run();
  expect([skipped, schedule?.lastTask, await schedules.nextRun()]).toEqual([
    false,
    ...(await jobs.names()),
    ...minutes(1),
  ]);
  expect(await schedules.run()).toMatchObject({
    skipped: true,
    schedule: { waitingReason: expect.stringContaining("live") },
  });
  expect(await schedules.run("paused")).toMatchObject({ skipped: false, schedule: { paused: true } });
  expect(await timesIn(jobs)).toEqual([START + 5 * SECOND, START + 5 * SECOND]);
  expect(await verdict(schedules.run("none"))).toBe("UNKNOWN_SCHEDULE");
});

test("DeleteSchedule ends the runs, and leaves the tasks", async () => {
  const { server, jobs, schedules } = await start();
  await schedules.put({ allowOverlap: true });
  await passMinutes(server, 1);
  await schedules.delete();
  await passMinutes(server, 1);
  expect([await timesIn(jobs), await verdict(schedules.delete())]).toEqual([minutes(1), "UNKNOWN_SCHEDULE"]);
});

test("deleting a queue deletes its schedules, and a purge does not", async () => {
  const { server, schedules: ofJobs } = await start();
  const create = () => server.queues.putQueue({ queue: { name: "made", mode: QueueMode.PULL }, force: true });
  const [made, schedules] = [new QueueDriver(server, "made"), new ScheduleDriver(server, "made")];
  await create();
  await Promise.all([ofJobs.put(), ...times(260, (index) => schedules.put({ name: `s${index}` }))]);
  await made.purge();
  expect(await schedules.names()).toHaveLength(260);
  await server.queues.deleteQueue({ name: "made" });
  expect(await verdict(schedules.get("s1"))).toBe("UNKNOWN_QUEUE");
  await create();
  await passMinutes(server, 1);
  expect([await schedules.names(""), await made.names()]).toEqual([["s"], []]);
});

test("ListSchedules pages by queue and name, and cuts a page to fit a response", async () => {
  const { server, schedules } = await start();
  for (const queue of ["other", "jobs"]) for (const name of ["b", "a", "B"]) await schedules.put({ queue, name });
  const pages = await schedules.pages({ queue: "", pageSize: 2 });
  expect(pages.map((page) => page.map(({ queue, name }) => `${queue}/${name}`).join(" "))).toEqual([
    "jobs/B jobs/a",
    "jobs/b other/B",
    "other/a other/b",
  ]);
  const refused = [{ pageToken: "?" }, { pageSize: 1001 }, { queue: "none" }].map((each) =>
    server.schedules.listSchedules(each),
  );
  expect(await Promise.all(refused.map(verdict))).toEqual(["INVALID_REQUEST", "INVALID_REQUEST", "UNKNOWN_QUEUE"]);

  const task = { payload: new Uint8Array(16 * KIB) };
  await Promise.all(times(270, (index) => schedules.put({ name: `s${index}`, task })));
  expect(new Set(await schedules.names()).size).toBe(273);
});

test("the calls are served as JSON too", async () => {
  const { server } = await start();
  const response = await fetch(`${server.httpUrl}/leasehold.v1.ScheduleService/PutSchedule`, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify({ schedule: { queue: "jobs", name: "s", cron: "every day 09:00" } }),
  });
  const nextRuns = ["01", "02", "03"].map((day) => `2030-01-${day}T09:00:00Z`);
  expect(await response.json()).toMatchObject({ schedule: { paused: false, timezone: "UTC", nextRuns } });
});
