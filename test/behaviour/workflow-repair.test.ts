import { describe, expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { WorkflowState } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { startPush } from "../support/push.js";
import { LEASE_MS, QueueDriver, sized } from "../support/queue.js";
import { bytes, seconds, verdict } from "../support/rpc.js";
import {
  DIAMOND,
  item,
  ON_FINISH,
  startWithWorkflows,
  WorkflowDriver,
  WorkflowWorker,
} from "../support/workflow-driver.js";

const { RUNNING, COMPLETED, FAILED, CANCELLED } = WorkflowState;

type Rig = Awaited<ReturnType<typeof startWithWorkflows>>;

describe.for<[string, (rig: Rig) => Promise<unknown>]>([
  ["RetryWorkflow", ({ flow }) => flow.retry()],
  ["RetryFailedTasks with a name", ({ jobs }) => jobs.retry("b")],
  ["RetryFailedTasks for all", ({ jobs }) => jobs.retry()],
])("%s", ([, retry]) => {
  test("needs room for the skipped tasks and on_finish, and then runs them", async () => {
    const rig = await startWithWorkflows({ storageLimit: 1000 });
    const { jobs, other, idle, flow, usedBytes } = rig;
    const payload = bytes("kept");
    const tasks = [...DIAMOND.slice(0, 3), item("d", ["b", "c"], { payload })];
    await flow.create(tasks, { onFinish: { queue: "other", task: { payload } } });
    await jobs.run();
    await jobs.run("b");
    await other.run();
    await idle.add({ name: "filler", payload: new Uint8Array(740) });
    expect(await verdict(retry(rig))).toBe("STORAGE_LIMIT_EXCEEDED");
    expect(await flow.read()).toMatchObject({ state: FAILED, failed: 1, skipped: 1 });

    await idle.purge();
    await retry(rig);
    expect(await flow.read()).toMatchObject({ state: RUNNING, completed: 2, failed: 0, skipped: 0 });
    expect(await usedBytes()).toBe((await jobs.counts()).bytes + (await other.counts()).bytes);
    expect([await other.lease(), await jobs.run()]).toEqual([[], ["b"]]);
    expect((await jobs.get("d")).spec?.payload).toEqual(payload);
    await jobs.run();
    expect(await other.lease()).toMatchObject([{ workflow: "flow", payload }]);
    expect(await flow.read()).toMatchObject({ state: COMPLETED, completed: 4 });
  });

  test("leaves the tasks of a cancelled workflow alone", async () => {
    const rig = await startWithWorkflows();
    await rig.flow.create([item("b"), item("c", ["b"])], { open: true });
    await rig.jobs.run("b");
    await rig.flow.cancel();
    expect(["OK", "WORKFLOW_FINISHED"]).toContain(await verdict(retry(rig)));
    expect([await rig.flow.states(), (await rig.flow.read()).state]).toEqual(["b:failed c:skipped", CANCELLED]);
  });
});

test("RunTask repairs the workflow of a failed push task, if there is room", async () => {
  const queues = `{ total_storage_limit: 1000B, queue: [{ name: jobs, rate: 500/s }, { name: other, mode: pull }] }`;
  const push = await startPush({ behaviour: 500, server: () => ({ queues }) });
  const [flow, other] = [new WorkflowDriver(push.server), new QueueDriver(push.server, "other")];
  await flow.create([
    item("a", [], { retry: { taskRetryLimit: 0 } }),
    item("b", ["a"], { payload: new Uint8Array(300) }),
  ]);
  await push.handler.nth(1);
  await push.quiet();
  push.handler.behaviour = 200;
  const run = () => verdict(push.server.tasks.runTask({ queue: "jobs", name: "a" }));
  await other.add(sized("filler", 700));
  expect([await run(), await flow.states()]).toEqual(["STORAGE_LIMIT_EXCEEDED", "a:failed b:skipped"]);
  await other.purge();
  expect(await run()).toBe("OK");
  expect(await flow.read(LEASE_MS)).toMatchObject({ state: COMPLETED });
  expect(push.handler.names()).toEqual(["a", "a", "b"]);
});

test("a task stays skipped while any that it comes after cannot complete", async () => {
  const { jobs, other, flow, usedBytes } = await startWithWorkflows();
  const tasks = [item("a"), item("b"), item("both", ["a", "b"]), item("last", ["both"]), item("one", ["a"])];
  await flow.create(tasks, { onFinish: ON_FINISH });
  await jobs.run("a", "b");
  await jobs.retry("a");
  expect(await flow.states()).toBe("a:due b:failed both:skipped last:skipped one:blocked");
  await jobs.drain();
  expect((await flow.read()).state).toBe(FAILED);
  await flow.retry();
  expect(await jobs.drain()).toEqual([["b"], ["both"], ["last"]]);
  expect([await other.run(), await usedBytes()]).toEqual([["", "", ""], 0]);
});

test("a retry before the finish runs on_finish once, and holds back a task with always", async () => {
  const { jobs, other, flow } = await startWithWorkflows();
  const tasks = [item("slow"), item("a"), { ...item("tidy", ["a", "slow"]), always: true }];
  await flow.create(tasks, { onFinish: ON_FINISH });
  const slow = await jobs.leaseOne();
  await jobs.run("a");
  await flow.retry();
  await jobs.finish(slow);
  expect([await jobs.drain(), await other.drain()]).toEqual([[["a"], ["tidy"]], [[""]]]);
});

test.for(["RetryWorkflow", "RetryFailedTasks"])("%s reruns only a failed on_finish", async (call) => {
  const { jobs, other, flow } = await startWithWorkflows();
  await flow.create([item("a")], { onFinish: ON_FINISH, keep: seconds(60) });
  await jobs.run();
  await other.run("");
  await (call === "RetryWorkflow" ? flow.retry() : other.retry());
  expect(await flow.read()).toMatchObject({ state: COMPLETED, failed: 0, onFinish: { state: TaskState.DUE } });
  expect([await jobs.drain(), await other.leaseNames()]).toEqual([[], ["report"]]);
});

test("a repair puts a new on_finish in the place of a failed one", async () => {
  const { jobs, other, flow } = await startWithWorkflows();
  await flow.create([item("a")], { onFinish: ON_FINISH });
  await jobs.run("a");
  await other.run("");
  await flow.retry();
  expect([await other.retry(), await other.drain()]).toEqual([0, []]);
  expect([await jobs.drain(), await other.drain()]).toEqual([[["a"]], [[""]]]);
});

test("a failed task cannot be completed late, and is cancelled by a delete", async () => {
  const { server, jobs, flow } = await startWithWorkflows({ retryLimit: 0 });
  await flow.create([item("a"), item("b"), item("c"), item("next", ["a"])]);
  const [a] = await jobs.lease();
  await server.advance(LEASE_MS);
  expect(await verdict(jobs.finish(a))).toBe("TASK_LEASE_EXPIRED");
  await jobs.remove("a");
  await server.tasks.deleteFailedTasks({ queue: "jobs" });
  expect(await flow.retry()).toMatchObject({ state: FAILED, failed: 0, cancelled: 3, skipped: 1 });
});

test("a skipped task outlasts a purge, and is cancelled by a repair if its queue has gone", async () => {
  const { server, jobs, other, flow, usedBytes } = await startWithWorkflows();
  await server.queues.putQueue({ queue: { name: "brief", mode: QueueMode.PULL } });
  await flow.create([
    item("a"),
    item("purged", ["a"], {}, "other"),
    item("lost", ["a"], {}, "brief"),
    item("z", ["lost"]),
  ]);
  await jobs.run("a");
  await other.purge();
  await server.queues.deleteQueue({ name: "brief" });
  await flow.retry();
  await jobs.drain();
  await new WorkflowWorker(server, "other").drain();
  expect([await flow.states(), await usedBytes()]).toEqual([
    "a:completed purged:completed lost:cancelled z:skipped",
    0,
  ]);
});
