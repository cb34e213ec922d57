import { expect, test } from "vitest";
import { HOUR, MINUTE } from "../../src/core/time.js";
import { as, PRINCIPALS } from "../access/cast.js";
import { startPush } from "../support/push.js";
import { QueueDriver } from "../support/queue.js";
import { bytes, failureOf, text, verdict } from "../support/rpc.js";
import { runsIn, ScheduleDriver } from "../support/schedules.js";
import { START, startTestServer } from "../support/server.js";

const fileWith = (...schedules: string[]): string => `queue: [{ name: jobs, mode: pull, schedules: [${schedules}] }]`;
const A = '{ name: a, cron: "* * * * *", payload: one }';
const B = '{ name: b, cron: "@hourly" }';

async function start(queues: string) {
  const server = await startTestServer({ queues });
  return { server, jobs: new QueueDriver(server, "jobs"), schedules: new ScheduleDriver(server) };
}

test("the file's schedules follow the file, and leave the API's alone", async () => {
  const { server, jobs, schedules } = await start(fileWith(A, B));
  await schedules.put({ name: "api", cron: "@daily" });
  await server.advance(MINUTE);
  const first = await jobs.leaseOne();
  await jobs.finish(first);
  expect(text(first.payload)).toBe("one");

  const content = bytes(fileWith(A.replace("one", "two"), '{ name: c, cron: "@daily", paused: true }'));
  const expected = [
    "b of queue jobs is no longer listed, and is deleted",
    "a of queue jobs changes",
    "c of queue jobs is new",
  ];
  for (const dryRun of [true, false]) {
    expect(await schedules.names()).toEqual(["a", "api", "b"]);
    const { changes } = await server.queues.applyConfig({ content, dryRun });
    expect(changes.map(({ description }) => description)).toEqual(expected.map((change) => `schedule ${change}`));
  }
  expect((await server.queues.applyConfig({ content })).changes).toEqual([]);
  expect(await schedules.get("a")).toMatchObject({ fromFile: true, lastTask: first.name });
  expect(await schedules.get("c")).toMatchObject({ paused: true });
  await server.advance(MINUTE);
  expect(text((await jobs.leaseOne()).payload)).toBe("two");

  await server.restart({ queues: undefined });
  expect(await schedules.names()).toEqual(["a", "api", "c"]);
  await server.reload("queue:");
  expect(await schedules.names()).toEqual(["api"]);
});

test("a start with the same file does not lose the run that was missed", async () => {
  const { server, jobs } = await start(fileWith(B));
  await server.stop();
  server.clock.advance(5.5 * HOUR);
  await server.restart();
  await server.settled();
  expect(await runsIn(jobs)).toEqual([["b", START + HOUR]]);
});

test("an admin may put, run and delete the file's schedules, which come back when the file is applied", async () => {
  const server = await startTestServer({ queues: fileWith(A, B), principals: PRINCIPALS });
  const [writer, admin] = ["writer", "admin"].map((name) => new ScheduleDriver(as(name, server)));
  const refused = [writer.put({ name: "a" }), writer.run("a"), writer.delete("a")];
  expect(await Promise.all(refused.map(verdict))).toEqual(refused.map(() => "PERMISSION_DENIED"));

  expect(await admin.put({ name: "a", cron: "@daily" })).toMatchObject({ cron: "@daily", fromFile: true, owner: "" });
  expect((await admin.run("a")).skipped).toBe(false);
  await admin.delete("b");
  expect(await admin.names()).toEqual(["a"]);
  await server.reload(fileWith(A, B));
  const [[a, b]] = await admin.pages();
  expect([a.cron, text(a.task?.payload ?? bytes("")), b.cron]).toEqual(["* * * * *", "one", "@hourly"]);
});

test("an admin's pause outlasts a file that is silent about it, and the file's own pause does not", async () => {
  const { server, jobs, schedules } = await start(fileWith(A));
  await schedules.put({ name: "a", paused: true });
  await server.restart();
  await server.advance(MINUTE);
  expect(await runsIn(jobs)).toEqual([]);

  const pauses = [];
  for (const key of ["paused: false,", "paused: true,", ""]) {
    await server.reload(fileWith(A.replace("{", `{ ${key}`)));
    pauses.push((await schedules.get("a")).paused);
  }
  expect(pauses).toEqual([false, true, false]);
});

test("a schedule of the API keeps a name that the file comes to list", async () => {
  const { server, schedules } = await start(fileWith(A));
  await schedules.put({ name: "b" });
  const warning = expect.stringMatching(/^schedule b of queue jobs is not applied/);
  expect(await server.queues.applyConfig({ content: bytes(fileWith(A, B)) })).toMatchObject({
    changes: [],
    warnings: [warning],
  });
  await server.restart({ queues: fileWith(A, B) });
  expect(server.logs).toContainEqual({ level: "warn", fields: {}, message: warning });
  expect(await schedules.get("b")).toMatchObject({ cron: "* * * * *", fromFile: false });
  await schedules.delete("b");
  await server.reload(fileWith(A, B));
  expect(await schedules.get("b")).toMatchObject({ cron: "@hourly", fromFile: true });
});

test("a push schedule sends its json, and a URL that the server does not allow refuses the whole file", async () => {
  const schedule = { name: "a", cron: "* * * * *", url: "/report", json: { to: ["x"], count: 2 } };
  const { server, handler, advance } = await startPush({ queue: { schedules: [schedule] } });
  const refused =
    'queue: [{ name: new, rate: 1/s, schedules: [{ name: b, cron: "@daily", http_url: "https://example.invalid" }] }]';
  const { message } = await failureOf(server.queues.applyConfig({ content: bytes(refused) }));
  expect(message).toMatch(/^INVALID_URL: schedule "b" of queue "new".*--allow-url/);
  await advance(MINUTE);
  expect(handler.deliveries).toMatchObject([{ url: "/report", headers: { "content-type": "application/json" } }]);
  expect(text(handler.deliveries[0].body)).toBe('{"to":["x"],"count":2}');
});
