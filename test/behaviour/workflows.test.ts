import { expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { WorkflowState } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { DAY } from "../../src/core/time.js";
import { startWithQueues } from "../support/queue.js";
import { bytes, text, verdict } from "../support/rpc.js";

const item = (key: string, ...after: string[]) => ({ key, queue: "jobs", after, task: { name: key } });
const DIAMOND = { name: "flow", tasks: [item("a"), item("b", "a"), item("c", "a"), item("d", "b", "c")] };
const ON_FINISH = { queue: "other", task: { name: "report" } };

test("a diamond fails, is repaired, completes, and is dropped as a whole", async () => {
  const { server, jobs, other, usedBytes } = await startWithQueues();
  const read = async () => (await server.workflows.getWorkflow({ name: "flow" })).workflow;
  await server.workflows.createWorkflow({ ...DIAMOND, onFinish: ON_FINISH });
  await jobs.fail(await jobs.leaseOne(), { permanent: true });
  expect(await read()).toMatchObject({ state: WorkflowState.FAILED, total: 4, failed: 1, skipped: 3 });
  expect((await jobs.get("d")).waitingReason).toBe('it was skipped with "b", because "a" failed');
  await other.finish(await other.leaseOne());

  const { workflow } = await server.workflows.retryWorkflow({ name: "flow" });
  expect(workflow).toMatchObject({ state: WorkflowState.RUNNING, failed: 0, skipped: 0 });
  expect(await jobs.names({ state: TaskState.BLOCKED })).toEqual(["b", "c", "d"]);
  for (const expected of [["a"], ["b", "c"], ["d"]]) {
    const leased = await jobs.lease();
    expect(leased.map(({ workflowKey }) => workflowKey)).toEqual(expected);
    for (const { name, leaseToken } of leased) {
      await server.tasks.deleteTask({ queue: "jobs", name, leaseToken, result: bytes(name) });
    }
    await server.settled();
  }
  expect(await read()).toMatchObject({ state: WorkflowState.COMPLETED, completed: 4 });
  const listing = { name: "flow", before: "d", results: true, afterKeys: true };
  const { tasks } = await server.workflows.listWorkflowTasks(listing);
  expect(tasks.map(({ result, workflowAfter }) => [text(result), ...workflowAfter].join())).toEqual(["b,a", "c,a"]);
  await other.finish(await other.leaseOne());
  expect([await other.lease(), await usedBytes()]).toEqual([[], 0]);

  await server.advance(7 * DAY);
  expect([await verdict(read()), await verdict(jobs.get("d"))]).toEqual(["UNKNOWN_WORKFLOW", "UNKNOWN_TASK"]);
  expect(await server.queues.getStorage()).toMatchObject({ finishedBytes: 0n, failedBytes: 0n });
});

test.for(["purge", "cancel"])("a %s cancels the tasks, and on_finish outlasts a purge of its queue", async (how) => {
  const { server, jobs, other } = await startWithQueues();
  await server.workflows.createWorkflow({ ...DIAMOND, onFinish: ON_FINISH });
  await server.queues.purgeQueue({ name: "other" });
  await (how === "purge" ? server.queues.purgeQueue({ name: "jobs" }) : server.workflows.cancelWorkflow(DIAMOND));
  const { workflows } = await server.workflows.listWorkflows();
  const state = how === "purge" ? WorkflowState.FAILED : WorkflowState.CANCELLED;
  expect(workflows).toMatchObject([{ state, cancelled: 4 }]);
  expect(await jobs.names({ state: TaskState.CANCELLED })).toEqual(["a", "b", "c", "d"]);
  expect(await other.stats()).toMatchObject({ tasks: 1n, blocked: 0n });
  expect(await other.leaseNames()).toEqual(["report"]);
});
