import { expect, test } from "vitest";
import { ManualClock } from "../../src/core/runtime/clock.js";
import { SECOND } from "../../src/core/time.js";
import { hold, startHandler } from "../support/handler.js";
import { pushQueues } from "../support/push.js";
import { QueueDriver } from "../support/queue.js";
import { duration, epochMs } from "../support/rpc.js";
import { START } from "../support/server.js";
import { holdLock, sharedStore, startMember } from "./cluster.js";

test("a worker whose lease has waited for a lock gets a whole lease, and loses no attempt", async () => {
  const store = sharedStore();
  const clock = new ManualClock(START);
  const { jobs, settled } = await startMember(store, { clock });
  await jobs.add({ name: "a", retry: { taskRetryLimit: 0 } });
  await settled();
  // This lock, which CREATE INDEX takes, lets the transaction read, and stops only the writes that go with its commit.
  const lock = await holdLock(store, "LOCK TABLE tasks IN SHARE MODE");
  const leasing = jobs.lease({ leaseDuration: duration(5 * SECOND), wait: duration(60 * SECOND) });
  await lock.waitedFor();
  clock.now = () => START + 11_500;
  await lock.release();
  const [task] = await leasing;
  expect([task.attempt, epochMs(task.leaseExpires)]).toEqual([1, clock.now() + 5 * SECOND]);
});

test("a lock in one push queue does not hold up the renewal of another's leases", async () => {
  const store = sharedStore();
  const clock = new ManualClock(START);
  const handler = await startHandler(hold);
  const queues = pushQueues({ jobs: {}, other: {} });
  const member = await startMember(store, { clock, queues, handlerUrl: handler.url });
  const other = new QueueDriver(member, "other");
  await member.jobs.add("locked");
  await other.add("free");
  await handler.nth(2);
  await member.settled();
  const lock = await holdLock(store, "SELECT FROM tasks WHERE name = 'locked' FOR UPDATE");
  clock.advance(2 * SECOND);
  await lock.waitedFor();
  await expect.poll(async () => epochMs((await other.get("free")).leaseExpires)).toBe(START + 17 * SECOND);
  await lock.release();
});
