import { expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { WorkflowState } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { MIB } from "../../src/core/limits.js";
import { DAY, MINUTE, SECOND } from "../../src/core/time.js";
import { times } from "../support/queue.js";
import { duration, seconds, text, verdict } from "../support/rpc.js";
import { scrape } from "../support/scrape.js";
import { item, ON_FINISH, startWithWorkflows, WorkflowDriver } from "../support/workflow-driver.js";

const large = (key: string) => item(key, [], { payload: new Uint8Array(600) });

test("no task is dropped until on_finish has ended and the workflow's time is over", async () => {
  const { server, jobs, other, flow } = await startWithWorkflows();
  await flow.create([item("a", [], { keep: seconds(1) }), item("b")], { onFinish: ON_FINISH, keep: seconds(60) });
  await jobs.run("b");
  await server.advance(30 * DAY);
  await other.run();
  await server.advance(MINUTE - SECOND);
  expect([await jobs.stateOf("a"), await jobs.stateOf("b")]).toEqual([TaskState.COMPLETED, TaskState.FAILED]);
  await server.advance(SECOND);
  const reads = [flow.read(), jobs.get("a"), jobs.get("b"), other.get("report")];
  expect(await Promise.all(reads.map(verdict))).toEqual(["UNKNOWN_WORKFLOW", ...times(3, () => "UNKNOWN_TASK")]);
  expect(await jobs.counts()).toMatchObject({ failed: 0 });
  expect(await server.queues.getStorage()).toMatchObject({ finishedBytes: 0n, failedBytes: 0n });
  expect(await flow.create([item("a")])).toMatchObject({ total: 1, completed: 0 });
});

test("a task's name is held until its workflow is over, and using it then loses the result", async () => {
  const { server, jobs, flow } = await startWithWorkflows();
  await flow.create([item("a"), item("b", ["a"])], { keep: duration(30 * DAY) });
  await jobs.complete(await jobs.leaseOne(), "one");
  await server.advance(10 * DAY);
  expect(await verdict(jobs.enqueue({ name: "a" }))).toBe("TASK_ALREADY_EXISTS");
  await jobs.run();
  await jobs.purge();
  expect(text((await flow.tasks({ results: true }))[0].result)).toBe("one");
  await jobs.add("a");
  expect((await flow.tasks({ results: true }))[0]).toMatchObject({
    state: TaskState.COMPLETED,
    resultError: "the task has been dropped",
  });
  await server.advance(30 * DAY);
  expect(await jobs.leaseNames()).toEqual(["a"]);
});

test("a repair does not disturb a task that has taken the name of a skipped one", async () => {
  const { server, jobs, other, flow } = await startWithWorkflows();
  await flow.create([item("a"), item("b", ["a"], {}, "other")], { keep: duration(30 * DAY) });
  await jobs.run("a");
  await server.advance(10 * DAY);
  await other.add("b");
  await flow.retry();
  await jobs.run();
  expect(await flow.states()).toBe("a:completed b:cancelled");
  expect(await other.lease()).toMatchObject([{ name: "b", workflow: "" }]);
});

test.for([
  ["finishedStorageLimitBytes", []],
  ["failedStorageLimitBytes", ["a", "b"]],
] as const)("past %s, a running workflow loses no task, and none may grow", async ([limit, failing]) => {
  const { server, jobs, other, flow } = await startWithWorkflows({ policy: { [limit]: 1000 } });
  await flow.create([large("a"), large("b"), item("last", [], {}, "other")]);
  await jobs.run(...failing);
  await server.advance(MINUTE);
  const next = new WorkflowDriver(server, "next");
  const calls = [next.create([item("c")]), flow.add([item("c")])];
  expect(await Promise.all(calls.map(verdict))).toEqual(times(2, () => "STORAGE_LIMIT_EXCEEDED"));
  expect(await verdict(jobs.get("a"))).toBe("OK");
  await other.complete(await other.leaseOne(), "result");
  expect(await other.wait("last")).toMatchObject({ resultError: expect.stringContaining("no room") });

  await server.advance(SECOND);
  expect(await Promise.all([flow.read(), jobs.get("b")].map(verdict))).toEqual(["UNKNOWN_WORKFLOW", "UNKNOWN_TASK"]);
  expect(await scrape(server)).toMatchObject({ workflows_dropped_total: 1 });
  expect(server.logs).toContainEqual(
    expect.objectContaining({ fields: expect.objectContaining({ workflow: "flow" }) }),
  );
  expect((await next.create([item("c")])).state).toBe(WorkflowState.RUNNING);
});

test("a limit drops the workflow that has been over longest, and spares a queue's few kept tasks", async () => {
  const { server, jobs } = await startWithWorkflows({ policy: { finishedStorageLimitBytes: 1600 } });
  await jobs.addCompleted({ name: "plain", keep: seconds(3600) });
  for (const name of ["first", "second", "third"]) {
    await new WorkflowDriver(server, name).create([large(name)]);
    await jobs.run();
    await server.advance(SECOND);
  }
  expect((await server.workflows.listWorkflows()).workflows).toMatchObject([{ name: "third" }, { name: "second" }]);
  expect(await jobs.names({ state: TaskState.COMPLETED })).toEqual(["plain", "second", "third"]);
});

test("a page of results fits in 4 MiB", async () => {
  const { jobs, flow } = await startWithWorkflows();
  await flow.create(times(5, (n) => item(`t${n}`)));
  for (const held of await jobs.lease()) await jobs.complete(held, new Uint8Array(MIB));
  const pages = await flow.pages({ results: true });
  expect(pages.map((page) => page.map(({ result }) => result.length / MIB))).toEqual([
    [1, 1, 1],
    [1, 1],
  ]);
  expect((await flow.pages()).map((page) => page.map(({ result }) => result.length))).toEqual([[0, 0, 0, 0, 0]]);
});
