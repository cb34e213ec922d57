import { expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { HOUR, MINUTE } from "../../src/core/time.js";
import type { Behaviour } from "../support/handler.js";
import { QUEUE, startPush } from "../support/push.js";

const responds =
  (status: number, value = "true"): Behaviour =>
  ({ respond }) =>
    respond(status, { "X-Leasehold-Permanent-Failure": value }, "no such customer");

test.each([
  [422, "true"],
  [302, "true"],
  [503, "True"],
])("a %i with the header set to %s fails a task that has no retry limit", async (status, value) => {
  const push = await startPush({ behaviour: responds(status, value) });
  const name = await push.enqueue();
  await push.advance(HOUR);
  expect(push.handler.deliveries).toHaveLength(1);
  expect(await push.task(name)).toMatchObject({
    state: TaskState.FAILED,
    lastAttempt: { outcome: `HTTP ${status}: no such customer` },
  });
});

test("the header means nothing on a 2xx, or with another value", async () => {
  const push = await startPush({ behaviour: responds(200) });
  expect(await push.isStored(await push.enqueue())).toBe(false);
  push.handler.behaviour = responds(500, "false");
  await push.enqueue();
  await push.expectSentAfter(100);
});

test("a task that was run by hand fails too", async () => {
  const push = await startPush({ behaviour: responds(400) });
  const name = await push.enqueue({ countdown: { seconds: 60n } });
  await push.server.tasks.runTask({ queue: QUEUE, name });
  await push.quiet();
  expect((await push.task(name)).state).toBe(TaskState.FAILED);
});

test("a cron job's run is not retried, and its next run takes place", async () => {
  const cron = "cron: [{url: /tick, schedule: every 1 minutes, retry_parameters: {job_retry_limit: 5}}]";
  const push = await startPush({
    behaviour: responds(500),
    server: ({ url }) => ({ cron, services: { default: url } }),
  });
  await push.expectSentAfter(MINUTE);
  await push.expectSentAfter(MINUTE);
});
