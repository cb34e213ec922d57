import { describe, expect, test } from "vitest";
import { DAY, HOUR, MINUTE, SECOND } from "../../src/core/time.js";
import { clientOf, errorOf } from "../support/client.js";
import { type Behaviour, hold } from "../support/handler.js";
import { QUEUE, startPush } from "../support/push.js";
import { verdict } from "../support/rpc.js";
import { START, type TestOptions } from "../support/server.js";

const HOURLY = { url: "/tasks/report", schedule: "every 1 hours synchronized" };
const INTERVAL = { ...HOURLY, schedule: "every 60 minutes" };
const NAME = "tasks-report";

const cronFile = (...jobs: object[]) => JSON.stringify({ cron: jobs });
const at = (ms: number) => new Date(START + ms);
const retries = (job_retry_limit: number, seconds: number) => ({
  retry_parameters: { job_retry_limit, min_backoff_seconds: seconds, max_backoff_seconds: seconds },
});

async function startCron(job: object, behaviour: Behaviour = 200, options: TestOptions = {}) {
  const push = await startPush({ behaviour, server: () => ({ cron: cronFile(job), ...options }) });
  const client = () => clientOf(push.server.address);
  const jobs = () => client().listCronJobs();
  return {
    ...push,
    client,
    jobs,
    job: async () => (await jobs())[0],
    reload: (...jobs: object[]) => push.server.reload({ cron: cronFile(...jobs) }).then(push.quiet),
    runNow: () => client().runCronJob(NAME).then(push.quiet),
    async respond(status: number) {
      push.handler.deliveries.at(-1)?.respond(status);
      await push.quiet();
    },
  };
}

describe("a run", () => {
  test("is a GET with App Engine's headers, and is listed afterwards", async () => {
    const cron = await startCron({ ...HOURLY, description: "Totals" }, 204);
    await cron.expectSentAfter(HOUR);
    const { method, url, headers } = await cron.expectSentAfter(HOUR);
    expect([method, url]).toEqual(["GET", HOURLY.url]);
    expect(headers).toMatchObject({ "x-appengine-cron": "true", "x-appengine-queuename": "__cron" });
    expect(headers).not.toHaveProperty("x-appengine-taskretryreason");
    expect(await cron.job()).toMatchObject({
      ...HOURLY,
      name: NAME,
      description: "Totals",
      attemptDeadlineSeconds: 600,
      running: false,
      lastRun: { started: at(2 * HOUR), httpStatus: 204, outcome: "HTTP 204" },
      nextRun: at(3 * HOUR),
      waitingReason: "its next run has not come",
    });
  });

  test("in crontab's syntax comes at its times, also after a restart", async () => {
    const cron = await startCron({ ...HOURLY, schedule: "30 10,40 * * * *" });
    await cron.expectSentAfter(10 * MINUTE + 30 * SECOND);
    await cron.server.restart();
    await cron.expectSentAfter(30 * MINUTE);
  });

  test("of a plain interval counts from the end of the last", async () => {
    const cron = await startCron(INTERVAL, hold);
    await cron.expectSentAfter(HOUR);
    await cron.advance(5 * MINUTE);
    expect(await cron.job()).toMatchObject({ running: true, nextRun: undefined });
    await cron.respond(200);
    await cron.expectSentAfter(HOUR);
  });

  test("that is still going skips the next", async () => {
    const cron = await startCron({ ...HOURLY, schedule: "every 2 minutes synchronized" }, hold);
    await cron.expectSentAfter(2 * MINUTE);
    await cron.advance(3 * MINUTE);
    await cron.respond(200);
    expect(cron.handler.deliveries).toHaveLength(1);
    await cron.expectSentAfter(MINUTE);
  });

  test("keeps its local time over both changes of summer time", async () => {
    const cron = await startCron({ ...HOURLY, schedule: "every sunday of mar,oct 09:00", timezone: "Europe/Paris" });
    const winter = (month: number, day: number) => Date.UTC(2030, month, day, 8);
    const summer = (month: number, day: number) => Date.UTC(2030, month, day, 7);
    const march = [...[3, 10, 17, 24].map((day) => winter(2, day)), summer(2, 31)];
    const october = [...[6, 13, 20].map((day) => summer(9, day)), winter(9, 27)];
    for (const run of [...march, ...october]) await cron.expectSentAfter(run - cron.server.clock.now());
  });

  test("makes up once for any downtime", async () => {
    const cron = await startCron(HOURLY);
    await cron.server.stop();
    cron.server.clock.advance(3 * DAY + 20 * MINUTE);
    await cron.server.restart();
    await cron.handler.nth(1);
    await cron.expectSentAfter(40 * MINUTE);
    expect(cron.handler.deliveries).toHaveLength(2);
  });

  test("that a stop cuts short is sent again", async () => {
    const cron = await startCron(HOURLY, hold);
    await cron.expectSentAfter(HOUR);
    await cron.server.restart();
    expect((await cron.handler.nth(2)).url).toBe(HOURLY.url);
  });

  test("goes out though the storage is full", async () => {
    const cron = await startCron(HOURLY, 200, {
      queues: `{ total_storage_limit: 1B, queue: [{ name: ${QUEUE}, rate: 1/s }] }`,
    });
    expect(await cron.verdictOn({})).toBe("STORAGE_LIMIT_EXCEEDED");
    await cron.expectSentAfter(HOUR);
    await cron.expectSentAfter(HOUR);
  });

  test.each([20, 3000])("is given up after an attempt_deadline of %d seconds", async (seconds) => {
    const cron = await startCron({ ...HOURLY, attempt_deadline: `${seconds}s` }, hold);
    await cron.expectSentAfter(HOUR);
    await cron.advance(seconds * SECOND - 1);
    expect(await cron.job()).toMatchObject({ running: true, attemptDeadlineSeconds: seconds });
    await cron.advance(1);
    expect(await cron.job()).toMatchObject({ running: false, lastRun: { ended: at(HOUR + seconds * SECOND) } });
  });

  test("with the target worker:v2 goes to version v2 of the service worker", async () => {
    const cron = await startCron({ ...HOURLY, target: "worker:v2" });
    await cron.server.restart({ services: { worker: cron.handler.url, "v2.worker": `${cron.handler.url}/v2` } });
    expect((await cron.expectSentAfter(HOUR)).url).toBe(`/v2${HOURLY.url}`);
  });

  test("waits for its target's address, and says so", async () => {
    const cron = await startCron({ ...HOURLY, target: "reports" });
    await cron.advance(2 * HOUR);
    expect(await cron.job()).toMatchObject({ nextRun: at(HOUR), waitingReason: expect.stringContaining("no address") });
    expect((await errorOf(cron.runNow())).reason).toBe("NO_ADDRESS");
    await cron.server.restart({ services: { reports: cron.handler.url } });
    await cron.advance(MINUTE);
    expect(cron.handler.names()).toEqual([NAME]);
  });
});

describe("a failed run", () => {
  test("is not retried unless the job says so", async () => {
    const cron = await startCron(HOURLY, 500);
    await cron.expectSentAfter(HOUR);
    expect((await cron.job())?.lastRun).toMatchObject({ httpStatus: 500, outcome: "HTTP 500" });
    await cron.expectSentAfter(HOUR);
  });

  test("is retried up to the limit, which each run has afresh", async () => {
    const cron = await startCron({ ...HOURLY, ...retries(2, 60) }, 500);
    for (const minutes of [60, 1, 1, 58, 1, 1]) await cron.expectSentAfter(minutes * MINUTE);
    const counts = cron.handler.deliveries.map(({ headers }) => headers["x-appengine-taskretrycount"]);
    expect(counts.join()).toBe("0,1,2,0,1,2");
  });

  test("is not retried past the next run at a fixed time", async () => {
    const cron = await startCron({ ...HOURLY, ...retries(5, 40 * 60) }, 500);
    for (const minutes of [60, 40, 20, 40]) await cron.expectSentAfter(minutes * MINUTE);
  });

  test("whose retry overruns the next run only delays it", async () => {
    const cron = await startCron({ ...HOURLY, ...retries(5, 59 * 60) }, 500);
    await cron.expectSentAfter(HOUR);
    cron.handler.behaviour = hold;
    await cron.expectSentAfter(59 * MINUTE);
    await cron.advance(2 * MINUTE);
    await cron.respond(500);
    expect((await cron.handler.nth(3)).headers["x-appengine-taskretrycount"]).toBe("0");
  });
});

describe("RunCronJob", () => {
  test.each([HOURLY, INTERVAL])("leaves the scheduled run of $schedule where it was", async (job) => {
    const cron = await startCron(job);
    await cron.advance(10 * MINUTE);
    await cron.runNow();
    await cron.handler.nth(1);
    await cron.expectSentAfter(50 * MINUTE);
    await cron.expectSentAfter(HOUR);
  });

  test("neither overlaps a run nor loses the one that comes due meanwhile", async () => {
    const cron = await startCron(HOURLY, hold);
    await cron.advance(HOUR - SECOND);
    await cron.runNow();
    await cron.handler.nth(1);
    await cron.runNow();
    await cron.advance(MINUTE);
    expect(cron.handler.deliveries).toHaveLength(1);
    await cron.respond(200);
    await cron.handler.nth(2);
    await cron.respond(200);
    expect((await cron.job())?.nextRun).toEqual(at(2 * HOUR));
  });

  test("refuses a name that no job has", async () => {
    const cron = await startCron(HOURLY);
    expect((await errorOf(cron.client().runCronJob("other"))).message).toBe(
      'UNKNOWN_TASK: there is no cron job "other"',
    );
  });
});

describe("applying a cron file", () => {
  test("keeps a job's next run and history, as does having no file; one with no jobs removes it", async () => {
    const cron = await startCron(INTERVAL);
    await cron.expectSentAfter(HOUR);
    await cron.advance(10 * MINUTE);
    const before = await cron.job();
    await cron.server.restart();
    await cron.server.restart({ cron: undefined });
    await cron.reload({ ...INTERVAL, description: "New" });
    expect(await cron.jobs()).toEqual([{ ...before, description: "New" }]);
    await cron.expectSentAfter(50 * MINUTE);
    await cron.reload();
    await cron.advance(DAY);
    expect([await cron.jobs(), cron.handler.deliveries.length]).toEqual([[], 2]);
  });

  test("moves the next run when the schedule changes", async () => {
    const cron = await startCron(HOURLY);
    await cron.reload({ ...HOURLY, schedule: "every day 03:00" });
    await cron.expectSentAfter(3 * HOUR);
  });

  test("does not start a job again that it edits in mid-run", async () => {
    const cron = await startCron(HOURLY, hold);
    await cron.expectSentAfter(HOUR);
    await cron.reload({ ...HOURLY, schedule: "every 1 minutes" });
    await cron.advance(5 * MINUTE);
    await cron.respond(200);
    expect(cron.handler.deliveries).toHaveLength(1);
    await cron.expectSentAfter(MINUTE);
  });

  test("keeps the names of jobs that share a URL, whatever their order", async () => {
    const cron = await startCron(HOURLY);
    const names = async () => (await cron.jobs()).map(({ name, schedule }) => [name, schedule]);
    await cron.reload(INTERVAL, HOURLY);
    expect(await names()).toEqual([
      [NAME, HOURLY.schedule],
      [`${NAME}-2`, INTERVAL.schedule],
    ]);
    await cron.reload(INTERVAL);
    expect(await names()).toEqual([[`${NAME}-2`, INTERVAL.schedule]]);
  });
});

test("no call can name, list or count the jobs' queue", async () => {
  const cron = await startCron(HOURLY);
  const { queues, tasks } = cron.server;
  expect((await queues.listQueues()).queues.map(({ name }) => name)).toEqual(["default", QUEUE]);
  expect((await queues.getStorage()).usedBytes).toBe(0n);
  expect(await verdict(queues.purgeQueue({ name: "__cron" }))).toBe("INVALID_QUEUE_NAME");
  expect(await verdict(tasks.deleteTask({ queue: "__cron", name: NAME }))).toBe("INVALID_QUEUE_NAME");
  expect(await verdict(tasks.enqueueTask({ queue: "__cron" }))).toBe("INVALID_QUEUE_NAME");
});
