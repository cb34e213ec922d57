import { describe, expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { WorkflowState } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { MIB } from "../../src/core/limits.js";
import { DAY, HOUR, MINUTE, SECOND } from "../../src/core/time.js";
import { LEASE_MS, times } from "../support/queue.js";
import { duration, epochMs, failureOf, seconds, timestamp, verdict } from "../support/rpc.js";
import { scrape } from "../support/scrape.js";
import { START } from "../support/server.js";
import {
  DIAMOND,
  type Item,
  item,
  ON_FINISH,
  startWithWorkflows,
  WorkflowDriver,
  WorkflowWorker,
} from "../support/workflow-driver.js";

const { RUNNING, COMPLETED, FAILED, CANCELLED } = WorkflowState;

describe("a call", () => {
  const BAD: [Item, string][] = [
    [item("x", ["unknown"]), "INVALID_REQUEST"],
    [item("x", ["later"]), "INVALID_REQUEST"],
    [item("x", ["x"]), "INVALID_REQUEST"],
    [item("x", [""]), "INVALID_REQUEST"],
    [item("x", ["\0"]), "INVALID_REQUEST"],
    [item("first", [], { name: "x" }), "INVALID_REQUEST"],
    [item("x", [], { dedupKey: "key" }), "INVALID_REQUEST"],
    [item("", [], { name: "x" }), "INVALID_TASK_NAME"],
    [item("a b", [], { name: "x" }), "INVALID_TASK_NAME"],
    [item("x", [], { name: "first" }), "TASK_ALREADY_EXISTS"],
    [item("x", [], {}, "nowhere"), "UNKNOWN_QUEUE"],
    [item("x", [], {}, "\0"), "INVALID_QUEUE_NAME"],
    [item("x", [], { url: "/work" }), "INVALID_QUEUE_MODE"],
    [item("x", ["first"], { countdown: duration(31 * DAY) }), "INVALID_ETA"],
    [item("x", [], { payload: new Uint8Array(MIB + 1) }), "TASK_TOO_LARGE"],
    [item("x", ["first"], { payload: new Uint8Array(2000) }), "STORAGE_LIMIT_EXCEEDED"],
  ];

  test("with a bad item is refused as a whole, and names the item", async () => {
    const { server, flow, usedBytes } = await startWithWorkflows({ storageLimit: 2000 });
    const open = new WorkflowDriver(server, "open");
    await open.create([], { open: true });
    for (const [bad, reason] of BAD) {
      const items = [item("first"), bad, item("later")];
      for (const call of [() => flow.create(items, { onFinish: ON_FINISH }), () => open.add(items, true)]) {
        expect(await failureOf(call())).toMatchObject({ reason, message: expect.stringContaining("tasks[1]") });
      }
    }
    const { message } = await failureOf(flow.create(DIAMOND, { onFinish: { queue: "nowhere" } }));
    expect(message).toMatch(/^UNKNOWN_QUEUE: on_finish/);
    expect([await verdict(flow.read()), await usedBytes()]).toEqual(["UNKNOWN_WORKFLOW", 0]);
    expect(await open.read()).toMatchObject({ total: 0, open: true });
  });

  test("is refused for a bad name, an unknown or a used one, or a bad field", async () => {
    const { server, flow } = await startWithWorkflows();
    const callsOn = (on: WorkflowDriver) =>
      Promise.all([on.read(), on.add([]), on.tasks(), on.cancel(), on.retry()].map(verdict));
    expect(await callsOn(flow)).toEqual(times(5, () => "UNKNOWN_WORKFLOW"));
    for (const name of ["", "a b", "\0", "x".repeat(501)]) {
      expect(await callsOn(new WorkflowDriver(server, name))).toEqual(times(5, () => "INVALID_REQUEST"));
    }
    await flow.create([]);
    expect(await verdict(flow.create([]))).toBe("WORKFLOW_ALREADY_EXISTS");
    const { workflows } = server;
    const refused = [
      ...["a b", "auto--1"].map((name) => workflows.createWorkflow({ name })),
      ...[-1, 366 * DAY].map((ms) => workflows.createWorkflow({ keep: duration(ms) })),
      workflows.createWorkflow({ requestId: "x".repeat(65) }),
      flow.read(61 * SECOND),
      ...[{ pageSize: 1001 }, { pageToken: "nonsense" }, { state: 99 }].flatMap((fields) => [
        workflows.listWorkflows(fields),
        workflows.listWorkflowTasks({ name: "flow", ...fields }),
      ]),
    ];
    expect(await Promise.all(refused.map(verdict))).toEqual(refused.map(() => "INVALID_REQUEST"));
    expect(await verdict(flow.tasks({ before: "unknown" }))).toBe("UNKNOWN_TASK");
  });

  test("has at most 1,000 tasks and 10,000 entries in after", async () => {
    const { flow } = await startWithWorkflows();
    expect(await verdict(flow.create(times(1001, (n) => item(`t${n}`))))).toBe("TOO_MANY_TASKS");
    const join = (entries: number) => [item("a"), item("b", Array(entries).fill("a"))];
    expect(await verdict(flow.create(join(10_001)))).toBe("INVALID_REQUEST");
    expect(await flow.create(join(10_000))).toMatchObject({ total: 2 });
  });

  test.for(["flow", ""])("with a request id creates the workflow %j once", async (name) => {
    const { server, jobs, flow } = await startWithWorkflows();
    const create = (tasks = DIAMOND) => flow.create(tasks, { name, requestId: "once" });
    const [first, second] = await Promise.all([create(), create()]);
    expect(second).toEqual(first);
    await jobs.drain();
    await server.restart();
    expect(await create()).toMatchObject({ name: first.name, state: COMPLETED, total: 4 });
    expect(await verdict(create([...DIAMOND.slice(0, 3), item("d", ["b"])]))).toBe("INVALID_REQUEST");
    expect((await server.workflows.listWorkflows()).workflows).toHaveLength(1);
  });
});

describe("a blocked task", () => {
  test("is live, and is released when all that it comes after have completed", async () => {
    const { server, jobs, other, flow, usedBytes } = await startWithWorkflows();
    await flow.create(DIAMOND, { onFinish: ON_FINISH });
    expect(await jobs.stats()).toMatchObject({ tasks: 4n, blocked: 3n });
    expect(await usedBytes()).toBe(4 * 70 + 74);
    expect(await jobs.get("d")).toMatchObject({ state: TaskState.BLOCKED, workflow: "flow", workflowKey: "d" });
    await jobs.run();
    const [b, c] = await jobs.lease();
    expect(b).toMatchObject({ workflow: "flow", workflowKey: "b", isKept: true });
    await jobs.finish(b);
    expect(await flow.states()).toBe("a:completed b:completed c:leased d:blocked");
    const { response } = await jobs.poll();
    await jobs.finish(c);
    expect(await response).toEqual(["d"]);
    expect(await other.lease()).toEqual([]);
    await server.advance(LEASE_MS);
    const waits = [await flow.beginWait(), await other.poll()];
    await jobs.run();
    expect(await Promise.all(waits.map((wait) => wait.response))).toMatchObject([{ state: COMPLETED }, ["report"]]);
  });

  test("cannot be run, rescheduled or completed", async () => {
    const { server, jobs, flow } = await startWithWorkflows();
    await flow.create([...DIAMOND, item("push", ["a"], {}, "idle")]);
    const calls = [server.tasks.runTask({ queue: "idle", name: "push" }), jobs.reschedule("b", 0)];
    expect(await Promise.all(calls.map(verdict))).toEqual(["TASK_NOT_WAITING", "TASK_NOT_WAITING"]);
    const { leaseToken } = await jobs.leaseOne();
    expect(await verdict(jobs.finish({ name: "b", leaseToken }))).toBe("TASK_LEASE_EXPIRED");
    expect(await jobs.retry("b")).toBe(0);
  });

  test("starts its countdown at its release, and keeps an ETA", async () => {
    const { server, jobs, flow } = await startWithWorkflows();
    const schedules = {
      countdown: { countdown: seconds(10) },
      passed: { eta: timestamp(START + MINUTE) },
      ahead: { eta: timestamp(START + DAY) },
    };
    await flow.create([item("a"), ...Object.entries(schedules).map(([key, task]) => item(key, ["a"], task))]);
    await server.advance(HOUR);
    await jobs.run();
    const etas = (await flow.tasks()).slice(1).map(({ spec }) => (epochMs(spec?.eta) as number) - START);
    expect(etas).toEqual([HOUR + 10 * SECOND, HOUR, DAY]);
    expect(await jobs.run()).toEqual(["passed"]);
  });

  test("is due at its release, although the clock has stepped back", async () => {
    const { server, jobs, flow } = await startWithWorkflows();
    await flow.create([item("a"), item("b", ["a"])]);
    const held = await jobs.leaseOne();
    await server.settled();
    server.clock.advance(-HOUR);
    await jobs.finish(held);
    expect(await jobs.run()).toEqual(["b"]);
  });

  test("keeps its priority, also through a purge", async () => {
    const { jobs, other, flow } = await startWithWorkflows();
    const onFinish = { queue: "other", task: { name: "report", priority: 5 } };
    await flow.create([item("a"), item("low", ["a"], { priority: -3 }), item("high", ["a"], { priority: 3 })], {
      onFinish,
    });
    await other.purge();
    await other.add("plain");
    expect(await jobs.drain()).toEqual([["a"], ["high", "low"]]);
    expect(await other.leaseNames()).toEqual(["report", "plain"]);
  });

  test.for([{ ordered: true }, { maxConcurrentPerTag: 1 }])("holds up no tag with %j", async (flowControl) => {
    const { server, jobs, flow } = await startWithWorkflows();
    await server.queues.putQueue({ queue: { name: "fair", mode: QueueMode.PULL, flowControl } });
    const fair = new WorkflowWorker(server, "fair");
    await flow.create([item("a"), item("b", ["a"], { tag: "t" }, "fair")]);
    await fair.add({ name: "running", tag: "t" }, { name: "waiting", tag: "t" });
    const running = await fair.leaseOne();
    await server.advance(SECOND);
    await jobs.run();
    expect([running.name, await fair.leaseNames()]).toEqual(["running", []]);
    await fair.finish(running);
    expect(await fair.drain()).toEqual([[""], ["b"]]);
  });
});

describe("a task that does not complete", () => {
  type Rig = Awaited<ReturnType<typeof startWithWorkflows>>;
  const ENDS: [string, string, (rig: Rig) => Promise<unknown>][] = [
    ["a failure", "failed", ({ other }) => other.run("a")],
    [
      "a lease that runs out",
      "failed",
      ({ server, other }) => other.leaseOne({ leaseDuration: seconds(1) }).then(() => server.advance(SECOND)),
    ],
    ["a cancel", "was cancelled", ({ other }) => other.cancel("a")],
    ["a cancel of its tag", "was cancelled", ({ other }) => other.cancelTag("")],
    ["a delete", "was cancelled", ({ other }) => other.remove("a")],
    ["a purge", "was cancelled", ({ other }) => other.purge()],
  ];

  test.for(ENDS)("skips what follows after %s, but for always and on_finish", async ([, cause, end]) => {
    const rig = await startWithWorkflows();
    const { jobs, other, flow, usedBytes } = rig;
    const first = item("a", [], { retry: { taskRetryLimit: 0 } }, "other");
    const tasks = [first, item("b", ["a"]), item("slow"), { ...item("tidy", ["b", "slow"]), always: true }];
    await flow.create(tasks, { onFinish: ON_FINISH });
    const { response } = await jobs.beginWait("b");
    await end(rig);
    const reason = `it was skipped because "a" ${cause}`;
    expect(await response).toMatchObject({ state: TaskState.SKIPPED, error: reason });
    expect((await jobs.get("b")).waitingReason).toBe(reason);
    expect(await jobs.names({ state: TaskState.SKIPPED })).toEqual(["b"]);
    expect(await jobs.drain()).toEqual([["slow"], ["tidy"]]);
    expect(await flow.read()).toMatchObject({ state: FAILED, total: 4, completed: 2, skipped: 1 });
    expect([await other.drain(), await usedBytes()]).toEqual([[[""]], 0]);
  });

  test("in a deleted queue is cancelled, and only there is on_finish lost", async () => {
    const { server, jobs, flow, usedBytes } = await startWithWorkflows();
    await server.queues.putQueue({ queue: { name: "brief", mode: QueueMode.PULL } });
    const tasks = [item("done", [], {}, "brief"), item("a"), item("b", ["a"], {}, "brief"), item("c", ["b"])];
    await flow.create(tasks, { onFinish: { queue: "brief" } });
    await new WorkflowWorker(server, "brief").run();
    await server.queues.deleteQueue({ name: "brief" });
    await jobs.run("a");
    expect(await flow.states()).toBe("done:completed a:failed b:cancelled c:skipped");
    expect(await flow.read()).toMatchObject({ state: FAILED, onFinish: { state: TaskState.CANCELLED } });
    await flow.retry();
    await jobs.drain();
    expect([(await flow.read()).state, await usedBytes()]).toEqual([FAILED, 0]);
    await server.advance(7 * DAY);
    expect(await verdict(flow.read())).toBe("UNKNOWN_WORKFLOW");
  });

  test("cannot end an on_finish that waits, even in the call that lets the workflow finish", async () => {
    const { jobs, flow } = await startWithWorkflows();
    await flow.create(DIAMOND, { onFinish: { ...ON_FINISH, queue: "jobs" } });
    expect(await Promise.all([jobs.cancel("report"), jobs.remove("report")].map(verdict))).toEqual(
      times(2, () => "TASK_NOT_WAITING"),
    );
    expect(await jobs.cancelTag("")).toBe(4);
    expect(await jobs.drain()).toEqual([[""]]);
  });
});

test("a cancel ends the live tasks and releases on_finish once", async () => {
  const { jobs, other, flow } = await startWithWorkflows();
  await flow.create([...DIAMOND, { ...item("tidy", ["d"]), always: true }], { onFinish: ON_FINISH, open: true });
  await jobs.run();
  const held = await jobs.leaseOne();
  const cancelled = await flow.cancel();
  expect(cancelled).toMatchObject({ state: CANCELLED, completed: 1, cancelled: 4, open: false });
  expect(await flow.cancel()).toEqual(cancelled);
  expect([await verdict(jobs.finish(held)), await verdict(flow.add([item("e")]))]).toEqual([
    "UNKNOWN_TASK",
    "WORKFLOW_FINISHED",
  ]);
  expect(await other.drain()).toEqual([[""]]);
});

describe("a workflow", () => {
  test("with no task finishes at once", async () => {
    const { other, flow } = await startWithWorkflows();
    expect(await flow.create([], { onFinish: ON_FINISH })).toMatchObject({ state: COMPLETED, total: 0 });
    expect([await other.leaseNames(), await verdict(flow.cancel())]).toEqual([["report"], "WORKFLOW_FINISHED"]);
  });

  test("grows until it has finished, and ignores the keys that it has", async () => {
    const { jobs, flow } = await startWithWorkflows();
    await flow.create([item("done"), item("broken"), item("split", ["done"])]);
    await jobs.run("broken");
    const split = await jobs.leaseOne();
    const parts = [item("a", ["done"]), item("b", ["broken"]), item("c", ["b"]), item("d", ["split", "a"])];
    await flow.add(parts.slice(0, 2));
    expect(await flow.add([item("a", [], { name: "again" }), ...parts.slice(1)])).toMatchObject({ total: 7 });
    expect(await flow.states()).toMatch("split:leased a:due b:skipped c:skipped d:blocked");
    await jobs.finish(split);
    expect(await jobs.drain()).toEqual([["a"], ["d"]]);
    expect(await flow.add(parts)).toMatchObject({ state: FAILED, total: 7 });
    expect(await verdict(flow.add([item("late")]))).toBe("WORKFLOW_FINISHED");
  });

  test("that is open runs its tasks, and finishes once it is closed", async () => {
    const { jobs, flow } = await startWithWorkflows();
    await flow.create([item("a")], { open: true });
    await jobs.run();
    expect(await flow.read()).toMatchObject({ state: RUNNING, completed: 1 });
    expect(await flow.add([], true)).toMatchObject({ state: COMPLETED });
  });

  test("that is open is cancelled after an hour with no live task and no call", async () => {
    const { server, jobs, other, flow } = await startWithWorkflows();
    await flow.create([item("a")], { open: true, onFinish: ON_FINISH });
    await server.advance(2 * HOUR);
    await jobs.run();
    await server.advance(HOUR - SECOND);
    await flow.add([]);
    await server.advance(HOUR - SECOND);
    expect(await other.lease()).toEqual([]);
    await server.advance(SECOND);
    expect([await other.leaseNames(), (await flow.read()).state]).toEqual([["report"], CANCELLED]);
  });

  test("is given as it is when a wait is over", async () => {
    const { server, flow } = await startWithWorkflows();
    await flow.create(DIAMOND);
    const { response } = await flow.beginWait();
    await server.advance(MINUTE);
    expect((await response).state).toBe(RUNNING);
  });
});

test("workflows and their tasks are listed by state and in pages, and counted in the metrics", async () => {
  const { server, jobs, flow } = await startWithWorkflows();
  await new WorkflowDriver(server, "failed").create([item("bad")]);
  await flow.create([...DIAMOND, item("later", [], { countdown: seconds(3600) })], { onFinish: ON_FINISH });
  await new WorkflowDriver(server, "empty").create([]);
  await jobs.run("bad");
  await jobs.leaseOne({ leaseDuration: seconds(600) });
  await server.advance(MINUTE);

  const list = async (fields: object) => {
    const { workflows, nextPageToken } = await server.workflows.listWorkflows(fields);
    return [workflows.map(({ name }) => name).join(), nextPageToken];
  };
  const [firstPage, pageToken] = await list({ pageSize: 2 });
  expect([firstPage, await list({ pageToken })]).toEqual(["empty,flow", ["failed", ""]]);
  expect(await list({ state: RUNNING })).toEqual(["flow", ""]);

  expect((await flow.pages({ pageSize: 2 })).map(({ length }) => length)).toEqual([2, 2, 1]);
  const { COMPLETED: DONE, LEASED, DUE, BLOCKED, SCHEDULED } = TaskState;
  const byState = [DONE, LEASED, DUE, BLOCKED, SCHEDULED].map((state) => flow.keys({ state, pageSize: 1 }));
  expect(await Promise.all(byState)).toEqual([["a"], ["b"], ["c"], ["d"], ["later"]]);
  expect(await flow.keys({ before: "d", pageSize: 1 })).toEqual(["b", "c"]);
  expect(await flow.keys({ before: "d", state: DUE })).toEqual(["c"]);

  expect(await scrape(server)).toMatchObject({
    workflows_running: 1,
    workflows_failed: 1,
    workflows_oldest_running_age_seconds: 60,
    'queue_blocked_tasks{queue="jobs"}': 1,
    'queue_oldest_due_age_seconds{queue="other"}': 0,
  });
});
