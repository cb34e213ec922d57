import { expect, test } from "vitest";
import { CRON_QUEUE, type JobTask } from "../../src/core/cron/job-task.js";
import { DEFAULT_POLICY } from "../../src/core/limits.js";
import { DAY, HOUR } from "../../src/core/time.js";
import type { Context } from "../../src/engine/context.js";
import { Metrics } from "../../src/engine/metrics.js";
import { changeTasks } from "../../src/engine/transaction/change-tasks.js";
import { openStore } from "../../src/store/open.js";
import { clientOf } from "../support/client.js";
import { hold } from "../support/handler.js";
import { startPush } from "../support/push.js";
import { START, type TestServer } from "../support/server.js";

// Version 0.1.0 read "2nd day" as the second week. To get a store like the ones that it left, each test runs a job on
// the dates of that week, and then replaces the text of the stored schedule.
const OLD_MEANING = "8,9,10,11,12,13,14 of month 12:00";
const SCHEDULE = "2nd day of month 12:00";
const fileOf = (schedule: string) => JSON.stringify({ cron: [{ url: "/bill", schedule }] });
const CRON = fileOf(SCHEDULE);
const noonOf = (month: number, day: number) => new Date(Date.UTC(2030, month - 1, day, 12));

async function replaceStoredSchedule({ storeLocation, clock }: TestServer) {
  const store = await openStore(storeLocation, { clock, diskReserveBytes: 0 });
  await changeTasks({ store, policy: DEFAULT_POLICY, metrics: new Metrics() } as Context, async (tx, ledger) => {
    await tx.account.lock();
    const [queue] = await tx.queues.get([CRON_QUEUE]);
    const task = (await tx.tasks.get({ queue, name: "bill" })) as JobTask;
    ledger.drop(queue, task);
    await ledger.flush();
    const request = { ...task.request, job: { ...task.request.job, schedule: SCHEDULE } };
    ledger.add(queue, { ...task, request, payload: new Uint8Array() });
  }).finally(() => store.close());
}

async function startOld() {
  const push = await startPush({ server: () => ({ cron: fileOf(OLD_MEANING) }) });
  const client = () => clientOf(push.server.address);
  const plan = async () => (await client().listCronJobs()).map(({ name, nextRun }) => [name, nextRun]);
  expect(await plan()).toEqual([["bill", noonOf(1, 8)]]);
  async function upgrade(cron: string | undefined, downtimeMs = 0) {
    await push.server.stop();
    push.server.clock.advance(downtimeMs);
    await replaceStoredSchedule(push.server);
    await push.server.restart({ cron });
  }
  return { ...push, client, plan, upgrade };
}

test.each([CRON, undefined])("a stored job keeps its name and gets its right next run, given %s", async (file) => {
  const cron = await startOld();
  await cron.upgrade(file);
  expect(await cron.plan()).toEqual([["bill", noonOf(1, 2)]]);
  await cron.expectSentAfter(DAY + 12 * HOUR);
  expect(await cron.plan()).toEqual([["bill", noonOf(2, 2)]]);
});

test("a run that the wrong plan left out is made up for once", async () => {
  const cron = await startOld();
  await cron.upgrade(CRON, 4 * DAY);
  await cron.handler.nth(1);
  await cron.quiet();
  expect(await cron.plan()).toEqual([["bill", noonOf(2, 2)]]);
});

test("the rest of a wrongly planned week is dropped, even if a run of it is overdue", async () => {
  const cron = await startOld();
  await cron.expectSentAfter(noonOf(1, 8).getTime() - START);
  await cron.upgrade(CRON, 2 * DAY);
  await cron.quiet();
  expect([await cron.plan(), cron.handler.deliveries.length]).toEqual([[["bill", noonOf(2, 2)]], 1]);
});

test("a requested run is still sent, and the scheduled one behind it is corrected", async () => {
  const cron = await startOld();
  cron.handler.behaviour = hold;
  await cron.client().runCronJob("bill");
  await cron.handler.nth(1);
  cron.handler.behaviour = 200;
  await cron.upgrade(CRON);
  await cron.handler.nth(2);
  await cron.quiet();
  expect(await cron.plan()).toEqual([["bill", noonOf(1, 2)]]);
});
