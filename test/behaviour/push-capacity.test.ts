import { expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { QUEUE, startPush } from "../support/push.js";
import { seconds, verdict } from "../support/rpc.js";

test("a dispatcher that is a little late catches up, and one that was away long does not", async () => {
  const push = await startPush({ queue: { rate: "500/s", bucket_size: 1 } });
  await push.enqueueMany(100);
  await push.advance(20);
  expect(push.handler.deliveries).toHaveLength(11);
  await push.advance(5000);
  expect(push.handler.deliveries).toHaveLength(12);
});

test("with no address for any of its tasks, a queue leaves them due and in order", async () => {
  const push = await startPush({ server: () => ({ services: {} }) });
  const name = await push.enqueue();
  expect(await push.task(name)).toMatchObject({ state: TaskState.DUE, attempts: 0 });
});

test("a refused RunTask leaves a failed task failed", async () => {
  const push = await startPush({ behaviour: 500 });
  const name = await push.enqueue({ retry: { taskRetryLimit: 0 } });
  await push.server.restart({ services: {} });
  expect(await verdict(push.server.tasks.runTask({ queue: QUEUE, name }))).toBe("NO_ADDRESS");
  expect(await push.task(name)).toMatchObject({ state: TaskState.FAILED, attempts: 1 });
});

test("an age limit is at most 100 years", async () => {
  const push = await startPush();
  const century = 100 * 365 * 86_400;
  expect(await push.verdictOn({ retry: { taskAgeLimit: seconds(century) } })).toBe("OK");
  expect(await push.verdictOn({ retry: { taskAgeLimit: seconds(century + 1) } })).toBe("INVALID_REQUEST");
});

test("a request of very many small fields is refused before it is decoded", async () => {
  const push = await startPush();
  const params = (count: number) => Array.from({ length: count }, () => ({}));
  expect(await push.verdictOn({ params: params(249_998) })).toBe("OK");
  expect(await push.verdictOn({ params: params(249_999) })).toBe("INVALID_REQUEST");
});
