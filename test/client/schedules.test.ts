import { expect, test } from "vitest";
import type { ScheduledTaskSpec, ScheduleSpec } from "../../src/client/index.js";
import { HOUR } from "../../src/core/time.js";
import { clientOf, errorOf, startProxy } from "../support/client.js";
import { startGrpcProxy } from "../support/grpc-proxy.js";
import { namesOf, startWithQueues } from "../support/queue.js";
import { START } from "../support/server.js";

const HOURLY = { name: "s", cron: "@hourly" };

async function setUp() {
  const { server } = await startWithQueues();
  const client = clientOf(server.address);
  return { server, client, jobs: client.queue<{ tenant: string; since?: Date }>("jobs") };
}

test("a schedule enqueues its task at its time, and says so", async () => {
  const { server, jobs } = await setUp();
  const task = { json: { tenant: "acme" }, tag: "acme" };
  const put = await jobs.putSchedule({ name: "digest", cron: "0 * * * *", timezone: "Europe/Paris", task });
  expect(put).toEqual({
    ...{ queue: "jobs", name: "digest", cron: "0 * * * *", timezone: "Europe/Paris", task, paused: false },
    ...{ allowOverlap: false, skipMissed: false, nextRuns: [1, 2, 3].map((hours) => new Date(START + hours * HOUR)) },
    ...{
      lastTask: "",
      skippedRuns: 0,
      skippedInARow: 0,
      waitingReason: "",
      fromFile: false,
      owner: expect.any(String),
    },
  });
  await server.advance(HOUR);
  const [leased] = await jobs.leaseTasks();
  expect([leased.json(), leased.metadata["leasehold-schedule"]]).toEqual([{ tenant: "acme" }, "digest"]);
  expect(await jobs.getSchedule("digest")).toMatchObject({ lastTask: leased.name, lastRun: new Date(START + HOUR) });
});

test.each<[string, ScheduledTaskSpec]>([
  ["jobs", {}],
  ["jobs", { json: null, dedupKey: "k", onDuplicate: "replace", priority: -2, keepSeconds: 0, namespace: "n" }],
  ["jobs", { payload: Buffer.from([0xff, 0]), metadata: { a: "b" }, retry: { taskRetryLimit: 0 } }],
  ["idle", { params: { a: ["1", "2"] }, method: "PUT", url: "/x", headers: { b: "c" }, dispatchDeadlineSeconds: 1.5 }],
  ["idle", { json: [1], target: "worker", source: "v1.web" }],
])("a schedule that was read can be changed and put back: %s, %j", async (name, task) => {
  const queue = (await setUp()).client.queue(name);
  await queue.putSchedule({ ...HOURLY, task, allowOverlap: true, skipMissed: true });
  const read = await queue.getSchedule("s");
  expect(read).toMatchObject({ allowOverlap: true, skipMissed: true });
  expect({ ...read.task, payload: read.task.payload && Buffer.from(read.task.payload) }).toEqual(task);
  const waitingReason = expect.stringContaining("paused");
  expect(await queue.putSchedule({ ...read, paused: true })).toEqual({ ...read, paused: true, waitingReason });
  expect(await queue.putSchedule(HOURLY)).toMatchObject({ paused: true });
});

test("a dry run stores nothing, a run is skipped while it would overlap, and a delete leaves the task", async () => {
  const { jobs } = await setUp();
  expect((await jobs.putSchedule(HOURLY, { dryRun: true })).nextRuns).toHaveLength(3);
  expect((await errorOf(jobs.getSchedule("s"))).reason).toBe("UNKNOWN_SCHEDULE");
  await jobs.putSchedule(HOURLY);
  const [first, second] = [await jobs.runSchedule("s"), await jobs.runSchedule("s")];
  expect([first.skipped, second.skipped, second.schedule.skippedRuns]).toEqual([false, true, 1]);
  await jobs.deleteSchedule("s");
  expect((await errorOf(jobs.deleteSchedule("s"))).reason).toBe("UNKNOWN_SCHEDULE");
  expect(namesOf((await jobs.listTasks()).tasks)).toEqual([first.schedule.lastTask]);
});

test("a queue lists its own schedules, and the client those of every queue, in pages", async () => {
  const { client, jobs } = await setUp();
  await Promise.all(["a", "b"].map((name) => jobs.putSchedule({ ...HOURLY, name })));
  await client.queue("other").putSchedule(HOURLY);
  expect(namesOf((await jobs.listSchedules()).schedules)).toEqual(["a", "b"]);
  const first = await client.listSchedules({ pageSize: 2 });
  const rest = await client.listSchedules({ pageToken: first.nextPageToken });
  expect([namesOf(first.schedules), rest]).toMatchObject([
    ["a", "b"],
    { schedules: [{ queue: "other" }], nextPageToken: "" },
  ]);
});

test.each([
  [{ cron: "@daily" }, "spec.name must be a string"],
  [{ name: "s" }, "spec.cron must be a string"],
  [{ ...HOURLY, timeZone: "UTC" }, 'unknown key "timeZone"'],
  [{ ...HOURLY, queue: "other" }, "spec.queue must be jobs"],
  [{ ...HOURLY, task: { countdownSeconds: 1 } }, 'spec.task has the unknown key "countdownSeconds"'],
  [{ ...HOURLY, task: { json: 1, payload: "1" } }, "spec.task must have payload or json"],
  [{ name: "s", cron: "0 25 * * *" }, 'at character 3: schedule has "25" where it needs an hour'],
])("%j is refused", async (spec, cause) => {
  const { jobs } = await setUp();
  const error = await errorOf(jobs.putSchedule(spec as ScheduleSpec<never>));
  expect(error).toMatchObject({ reason: "INVALID_REQUEST", message: expect.stringContaining(cause) });
});

test("when a response is lost, a put and a delete are repeated, and a run is not", async () => {
  const { server, jobs: direct } = await setUp();
  let lost = "";
  const spy = await startGrpcProxy((method) => {
    if (method === lost) link.hold();
    return server.address;
  });
  const link = await startProxy(() => spy.address);
  const jobs = clientOf(link.address).queue("jobs");
  const haveRun = async () => (await direct.listSchedules()).schedules.map(({ lastTask }) => lastTask !== "");
  async function loseResponse<T>(method: string, call: () => Promise<T>, expected: boolean[]): Promise<T> {
    lost = method;
    const result = call();
    await expect.poll(haveRun).toEqual(expected);
    lost = "";
    link.cut();
    return result;
  }
  await loseResponse("PutSchedule", () => jobs.putSchedule({ ...HOURLY, allowOverlap: true }), [false]);
  const error = await loseResponse("RunSchedule", () => errorOf(jobs.runSchedule("s")), [true]);
  expect(error.reason).toBe("OUTCOME_UNKNOWN");
  await loseResponse("DeleteSchedule", () => jobs.deleteSchedule("s"), []);
  const calls = spy.calls.filter((method) => method.endsWith("Schedule"));
  expect(calls).toEqual(["PutSchedule", "PutSchedule", "RunSchedule", "DeleteSchedule", "DeleteSchedule"]);
});
