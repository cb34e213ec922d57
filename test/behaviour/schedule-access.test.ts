import { expect, test } from "vitest";
import { MINUTE } from "../../src/core/time.js";
import { as, PRINCIPALS, QUEUES, startGuardedServer, without } from "../access/cast.js";
import { startHandler } from "../support/handler.js";
import { pushQueues, startPush } from "../support/push.js";
import { QueueDriver } from "../support/queue.js";
import { verdict } from "../support/rpc.js";
import { runsIn, ScheduleDriver } from "../support/schedules.js";
import { startTestServer, type TestServer } from "../support/server.js";

const driversOf = (server: TestServer, queue = "jobs") =>
  ["writer", "other", "user", "admin"].map((name) => new ScheduleDriver(as(name, server), queue));

const TWO_WRITERS = QUEUES.replaceAll("[writer_email:", "[writer_email: other@example.com, writer_email:");

test("a writer may use its own schedules, a user may read all, and an admin may do anything", async () => {
  const server = await startTestServer({ queues: TWO_WRITERS, principals: PRINCIPALS });
  const drivers = driversOf(server);
  const [writer, other, , admin] = drivers;
  async function allowed(call: (driver: ScheduleDriver) => Promise<unknown>) {
    const verdicts = [];
    for (const driver of drivers) {
      await writer.put();
      verdicts.push(await verdict(call(driver)));
    }
    return verdicts.map((each) => ({ OK: true, PERMISSION_DENIED: false })[each]);
  }
  expect(await allowed((driver) => driver.get())).toEqual([true, false, true, true]);
  expect(await allowed((driver) => driver.put({}, true))).toEqual([true, false, false, true]);
  expect(await allowed((driver) => driver.put({ cron: "@daily" }))).toEqual([true, false, false, true]);
  expect(await writer.get()).toMatchObject({ cron: "@daily", owner: "writer@example.com" });
  expect(await allowed((driver) => driver.run())).toEqual([true, false, false, true]);
  expect(await allowed((driver) => driver.delete())).toEqual([true, false, false, true]);

  await Promise.all([writer.put({ name: "w1" }), writer.put({ name: "w2" }), other.put({ name: "o" })]);
  await Promise.all([admin.put({ queue: "attic", name: "hidden" }), admin.put({ queue: "free", name: "open" })]);
  expect(await Promise.all(drivers.map(async (driver) => (await driver.names("")).join(" ")))).toEqual([
    "open w1 w2",
    "open o",
    "open o w1 w2",
    "hidden open o w1 w2",
  ]);
  expect((await writer.pages({ pageSize: 1 })).map((page) => page.length)).toEqual([1, 1]);
  expect(await verdict(writer.names("attic"))).toBe("PERMISSION_DENIED");
});

test("a schedule stops while its creator may not enqueue, even if an admin has put it since", async () => {
  const server = await startGuardedServer();
  const [writer, , , admin] = driversOf(server);
  await writer.put();
  await admin.put({ allowOverlap: true });
  const reasonAfterAMinute = () => server.advance(MINUTE).then(async () => (await admin.get()).waitingReason);

  await server.reload(QUEUES.replaceAll("Writer@", "someone@"));
  expect(await reasonAfterAMinute()).toMatch(/"writer@example.com" is no longer a writer/);
  await server.reload(QUEUES);
  await server.replacePrincipals(without("writer"));
  expect(await reasonAfterAMinute()).toMatch(/is no longer a principal/);
  await server.replacePrincipals(PRINCIPALS);
  expect(await reasonAfterAMinute()).toBe("");
  expect(await runsIn(new QueueDriver(server, "jobs"))).toHaveLength(1);
});

test("a scheduled push task reaches only the services that its creator may reach", async () => {
  const billing = await startHandler();
  const queuesWith = (writer: string) =>
    pushQueues({ jobs: {}, billing: { target: "billing", acl: [{ writer_email: `${writer}@example.com` }] } });
  const { server, advance } = await startPush({
    server: ({ url }) => ({
      principals: PRINCIPALS,
      queues: queuesWith("writer"),
      services: { default: url, billing: billing.url },
    }),
  });
  const [writer, other, , admin] = driversOf(server);
  const to = (name: string) => ({ name, task: { target: "billing", url: `/${name}` } });
  expect(await verdict(other.put(to("other")))).toBe("PERMISSION_DENIED");
  await Promise.all([writer.put(to("writer")), admin.put(to("admin"))]);
  await admin.put(to("writer"));
  const sentInAMinute = () =>
    advance(MINUTE).then(() =>
      billing.deliveries
        .splice(0)
        .map(({ url }) => url)
        .sort(),
    );
  await server.advance(MINUTE);
  await expect.poll(() => [billing.deliveries.length, server.load().pushRequests]).toEqual([2, 0]);
  billing.deliveries.splice(0);

  await server.reload(queuesWith("other"));
  expect(await sentInAMinute()).toEqual(["/admin"]);
  expect((await writer.get("writer")).waitingReason).toContain("PERMISSION_DENIED");
  await server.replacePrincipals(PRINCIPALS.map((principal) => ({ ...principal, admin: false })));
  expect(await sentInAMinute()).toEqual([]);
});

test("a put, a run and a delete are in the admin log, without the task", async () => {
  const server = await startGuardedServer();
  const [writer] = driversOf(server);
  await writer.put({ task: { tag: "secret" } });
  await writer.run();
  await writer.delete();
  const lines = server.logs.filter(({ message }) => message === "an admin action was done").map(({ fields }) => fields);
  const target = { principal: "writer@example.com", queue: "jobs", schedule: "s" };
  expect(lines).toMatchObject(["Put", "Run", "Delete"].map((verb) => ({ action: `${verb}Schedule`, ...target })));
  expect(JSON.stringify(server.logs)).not.toContain("secret");
});
