import { expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { MINUTE, SECOND } from "../../src/core/time.js";
import { times } from "../support/queue.js";
import { verdict } from "../support/rpc.js";
import { runsIn, ScheduleDriver } from "../support/schedules.js";
import { START } from "../support/server.js";
import { holdLock, startCluster, startMember } from "./cluster.js";

test("servers that all put the same schedules make each run once, also after one has stopped", async () => {
  const queues =
    'queue: [{ name: jobs, mode: pull, schedules: [{ name: file, cron: "* * * * *", allow_overlap: true }] }]';
  const { a, b, all, clock, settled } = await startCluster({ queues });
  const names = times(300, (index) => `s${index}`);
  await Promise.all(
    names.flatMap((name) => all.map((member) => new ScheduleDriver(member).put({ name, allowOverlap: true }))),
  );
  for (let minute = 1; minute <= 3; minute++) {
    await settled();
    clock.advance(MINUTE);
    if (minute === 2) await b.stop();
  }
  await settled();
  const expected = ["file", ...names].flatMap((name) => [1, 2, 3].map((minute) => [name, START + minute * MINUTE]));
  expect((await runsIn(a.jobs)).sort()).toEqual(expected.sort());
});

test("a server that starts while the others are behind does not call their runs missed", async () => {
  const { a, all, store, clock, settled } = await startCluster();
  const schedules = new ScheduleDriver(a);
  await Promise.all(times(260, (index) => schedules.put({ name: `s${index}`, skipMissed: true })));
  await settled();
  await Promise.all(all.slice(1).map((member) => member.stop()));
  const lock = await holdLock(store, "SELECT FROM schedules WHERE name = 's0' FOR UPDATE");
  clock.advance(MINUTE);
  await a.settled();
  await a.stop();
  await lock.release();
  clock.advance(SECOND);
  const late = await startMember(store, { clock });
  await late.settled();
  expect(await runsIn(late.jobs)).toHaveLength(260);
});

test("a put that runs again does not lock the storage account while it waits for a fair queue", async () => {
  const { a, b, store, settled } = await startCluster();
  const schedules = new ScheduleDriver(a, "made");
  await b.queues.putQueue({ queue: { name: "made", mode: QueueMode.PULL } });
  await schedules.put();
  // The first server remembers the queue as it was, so its next put has to run again.
  await b.queues.putQueue({ queue: { name: "made", mode: QueueMode.PULL, flowControl: { fair: true } } });
  await settled();
  const lock = await holdLock(store, "SELECT FROM task_queues WHERE name = 'made' FOR UPDATE");
  const put = schedules.put({ name: "second" });
  await lock.waitedFor();
  await (await holdLock(store, "SELECT FROM account_shares FOR UPDATE NOWAIT")).release();
  await lock.release();
  await put;
});

test("no schedule outlives a queue that is deleted while others put and run its schedules", async () => {
  const { a, b, c, clock, settled } = await startCluster();
  const create = () => a.queues.putQueue({ queue: { name: "made", mode: QueueMode.PULL }, force: true });
  const put = (name: string) => verdict(new ScheduleDriver(b, "made").put({ name }));
  await create();
  await Promise.all(times(300, (index) => put(`early${index}`)));
  clock.advance(MINUTE);
  const [, ...verdicts] = await Promise.all([
    c.queues.deleteQueue({ name: "made" }),
    ...times(50, (index) => put(`late${index}`)),
  ]);
  expect(verdicts.filter((each) => each !== "OK" && each !== "UNKNOWN_QUEUE")).toEqual([]);
  await create();
  await settled();
  expect(await new ScheduleDriver(a).names("")).toEqual([]);
});
