import { expect, test } from "vitest";
import { MIB } from "../../src/core/limits.js";
import { MINUTE } from "../../src/core/time.js";
import { hold } from "../support/handler.js";
import { pushQueues, QUEUE, startPush } from "../support/push.js";
import { startWithQueues, times } from "../support/queue.js";
import { failureOf, seconds } from "../support/rpc.js";

test("the server holds 10,000 long polls, and one more is OVERLOADED", async () => {
  const { server, jobs } = await startWithQueues();
  const polls: Promise<unknown>[] = [];
  while (polls.length < 10_000) {
    polls.push(...times(500, () => jobs.lease({ wait: seconds(60) })));
    await expect.poll(() => server.load().waitingLeases).toBe(polls.length);
  }
  expect(await failureOf(jobs.lease({ wait: seconds(60) }))).toMatchObject({ code: 8, reason: "OVERLOADED" });
  expect(await jobs.lease()).toEqual([]);
  await server.advance(MINUTE);
  await Promise.all(polls);
});

test("queues that hold all the memory for requests leave another its concurrency", async () => {
  const queues = pushQueues({ a: {}, b: {}, c: {}, [QUEUE]: {} }).replace("{", '{"total_storage_limit":"1G",');
  const push = await startPush({ behaviour: hold, server: () => ({ queues }) });
  const task = { payload: new Uint8Array(MIB) };
  for (const queue of ["a", "a", "b", "b", "c", "c"]) {
    await push.server.tasks.enqueueTasks({ requests: Array.from({ length: 17 }, () => ({ queue, task })) });
  }
  await push.quiet();
  expect(push.handler.held()).toBe(96);
  await push.enqueueMany(50);
  expect(push.handler.held()).toBe(146);
});
