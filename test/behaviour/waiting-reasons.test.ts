import { expect, test } from "vitest";
import { DAY } from "../../src/core/time.js";
import { startFlow, tagged } from "../support/flow.js";
import { hold } from "../support/handler.js";
import { QUEUE, startPush } from "../support/push.js";
import { startWithQueues } from "../support/queue.js";
import { duration } from "../support/rpc.js";
import type { TestServer } from "../support/server.js";

const FAIR = { flow_control: { fair: true } };

/** Returns the reasons of the task `a2`, of its tag and of the queue. */
async function reasons({ tasks, queues }: TestServer): Promise<string[]> {
  return [
    (await tasks.getTask({ queue: QUEUE, name: "a2" })).task.waitingReason,
    (await tasks.listTags({ queue: QUEUE })).tags[0].waitingReason,
    (await queues.getQueue({ name: QUEUE })).queue.stats.waitingReason,
  ];
}

async function startWithTwoTasks(queue: object) {
  const push = await startPush({ behaviour: hold, queue: { ...FAIR, ...queue } });
  for (const task of tagged("a1 a2")) await push.enqueue(task);
  return push;
}

test.each([
  [{ rate: "1/m", bucket_size: 1 }, "the queue has used up its rate (1/m)"],
  [{ rate: "0/s" }, "the queue's rate is 0"],
  [{ max_concurrent_requests: 1 }, "the queue has its max_concurrent_requests (1) in flight"],
])("a push task, its tag and its queue say that %j holds them", async (queue, reason) => {
  const { server } = await startWithTwoTasks(queue);
  expect(await reasons(server)).toEqual([reason, reason, reason]);
  await server.queues.pauseQueue({ name: QUEUE });
  expect(new Set(await reasons(server))).toEqual(new Set(["the queue is paused"]));
});

test("a push task and its tag say that they have no address", async () => {
  const { server } = await startWithTwoTasks({ target: "nowhere" });
  const reason = expect.stringContaining("target nowhere has no address");
  expect((await reasons(server)).slice(0, 2)).toEqual([reason, reason]);
});

test("a pull task and its tag say that they wait for an ETA, a retry or a paused queue, and nothing once they may go", async () => {
  const { server, jobs } = await startFlow({ fair: true });
  await jobs.add({ name: "a2", tag: "a", countdown: duration(DAY) });
  expect(await reasons(server)).toEqual(["its ETA has not come", "its next task waits for its ETA", ""]);
  await server.advance(DAY);
  expect(await reasons(server)).toEqual(["", "", ""]);
  await jobs.fail(await jobs.leaseOne(), {});
  const retry = "is backing off after a failed attempt";
  expect(await reasons(server)).toEqual([`it ${retry}`, `its next task ${retry}`, ""]);
  await server.queues.pauseQueue({ name: QUEUE });
  expect(new Set(await reasons(server))).toEqual(new Set(["the queue is paused"]));
});

test("a workflow's listing names the limit on a task's tag", async () => {
  const { server, quiet } = await startPush({
    behaviour: hold,
    queue: { flow_control: { max_concurrent_per_tag: 1 } },
  });
  const tasks = ["one", "two"].map((key) => ({ key, queue: QUEUE, task: { tag: "a" } }));
  await server.workflows.createWorkflow({ name: "flow", tasks });
  await quiet();
  const listed = await server.workflows.listWorkflowTasks({ name: "flow" });
  expect(listed.tasks[1].waitingReason).toContain("max_concurrent_per_tag (1)");
});

test("an ETA that is too far ahead is refused with the name of the setting", async () => {
  const { jobs } = await startWithQueues();
  const enqueue = jobs.enqueue({ countdown: duration(31 * DAY) });
  await expect(enqueue).rejects.toThrow(/INVALID_ETA.*30 days ahead.*eta_horizon/);
});
