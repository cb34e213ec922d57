import { expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { WorkflowState } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { DAY, HOUR, SECOND } from "../../src/core/time.js";
import { QueueDriver, standardQueueFile, times } from "../support/queue.js";
import { bytes, duration, verdict } from "../support/rpc.js";
import { shrinkSteps, startStepped } from "../support/workflow-model/servers.js";

// These are the orders of calls and steps that need a rule of their own. The model tests search for others.

const item = (key: string, ...after: string[]) => ({ key, queue: "jobs", after, task: { name: key } });
const ON_FINISH = { queue: "other", task: {} };

async function start() {
  const servers = await startStepped({ queues: standardQueueFile() });
  const server = servers.next;
  const [jobs, other] = ["jobs", "other"].map((name) => new QueueDriver(server, name));
  return {
    ...server,
    servers,
    jobs,
    other,
    read: async (name = "flow") => (await server.workflows.getWorkflow({ name })).workflow,
    failNext: async () => jobs.fail(await jobs.leaseOne(), { permanent: true }),
    /** Runs the steps that are waiting, and holds the later ones. */
    catchUp: () => servers.step(100),
  };
}

test("an always task is not released for a skip that a repair is about to take back", async () => {
  const { workflows, jobs, failNext, catchUp } = await start();
  const always = (key: string, ...after: string[]) => ({ ...item(key, ...after), always: true });
  const tasks = [item("a"), item("b"), item("c", "a"), always("join", "b", "c")];
  await workflows.createWorkflow({ name: "flow", tasks });
  await failNext();
  const b = await jobs.leaseOne();
  await catchUp();
  await jobs.retry("a");
  await jobs.finish(b);
  await workflows.addWorkflowTasks({ name: "flow", tasks: [always("late", "a")] });
  await catchUp();
  expect(await jobs.names({ state: TaskState.BLOCKED })).toEqual(["c", "join", "late"]);
});

test("an always task that a repair has held back is released when the repair leaves its after broken", async () => {
  const { workflows, jobs, failNext, catchUp } = await start();
  const tasks = [item("a"), item("b"), { ...item("cleanup", "b"), always: true }];
  await workflows.createWorkflow({ name: "flow", tasks });
  await catchUp();
  await failNext();
  await failNext();
  await jobs.retry("a");
  await catchUp();
  expect(await jobs.leaseNames()).toEqual(["a", "cleanup"]);
});

test("one retry repairs several workflows, each with an on_finish of its own", async () => {
  const { workflows, jobs, other, failNext, catchUp } = await start();
  for (const name of ["a", "b"]) {
    await workflows.createWorkflow({ name, tasks: [item(name)], onFinish: ON_FINISH });
    await failNext();
  }
  await catchUp();
  await jobs.retry();
  await catchUp();
  expect(await other.stats()).toMatchObject({ tasks: 4n, blocked: 2n });
});

test("a cancel that overtakes a task's failure and retry still finishes the workflow", async () => {
  const { workflows, jobs, read, failNext, catchUp } = await start();
  shrinkSteps({ events: 1 });
  await workflows.createWorkflow({ name: "flow", tasks: [item("a"), item("b")] });
  await catchUp();
  const [a, b] = await jobs.lease();
  await jobs.finish(b);
  await jobs.modify(a, 0);
  await failNext();
  await jobs.retry("a");
  await workflows.cancelWorkflow({ name: "flow" });
  await catchUp();
  expect(await read()).toMatchObject({ state: WorkflowState.CANCELLED, completed: 1, cancelled: 1, failed: 0 });
});

test("RetryWorkflow cannot make a task live that an event on its way will count as failed", async () => {
  const { workflows, jobs, read, failNext, catchUp } = await start();
  shrinkSteps({ events: 1 });
  await workflows.createWorkflow({ name: "flow", tasks: [item("a")] });
  await workflows.createWorkflow({ name: "busy", tasks: [item("b")] });
  await failNext();
  await catchUp();
  await jobs.remove("b");
  await jobs.retry("a");
  await failNext();
  await workflows.retryWorkflow({ name: "flow" });
  await catchUp();
  expect((await read())?.failed).toBe((await jobs.counts()).failed);
});

test("a repair ends although other workflows always have events waiting", async () => {
  const { servers, workflows, jobs, read, failNext, catchUp } = await start();
  shrinkSteps({ events: 1 });
  const keys = times(5, (index) => `busy-${index}`);
  await workflows.createWorkflow({ name: "flow", tasks: [item("a")] });
  await failNext();
  await catchUp();
  await jobs.retry("a");
  await jobs.finish(await jobs.leaseOne());
  await workflows.createWorkflow({ name: "busy", tasks: keys.map((key) => item(key)) });
  for (const task of await jobs.lease()) await jobs.finish(task);
  await servers.step(3);
  expect(await read()).toMatchObject({ state: WorkflowState.COMPLETED });
});

test("an open workflow is not taken for abandoned while it is being retried", async () => {
  const { servers, workflows, read, failNext, catchUp } = await start();
  await workflows.createWorkflow({ name: "flow", tasks: [item("a")], open: true });
  await failNext();
  await catchUp();
  await servers.advance(HOUR - SECOND);
  await workflows.retryWorkflow({ name: "flow" });
  await servers.advance(SECOND);
  await catchUp();
  expect(await read()).toMatchObject({ state: WorkflowState.RUNNING, failed: 0 });
});

test("a repair that has been accepted goes on under a storage limit that is lowered meanwhile", async () => {
  const { workflows, queues, jobs, other, read, failNext, catchUp } = await start();
  await workflows.createWorkflow({ name: "flow", tasks: [item("a"), item("b", "a")], onFinish: ON_FINISH });
  await failNext();
  await catchUp();
  await workflows.retryWorkflow({ name: "flow" });
  await queues.applyConfig({ content: bytes(standardQueueFile({ storageLimit: 1 })) });
  for (const _ of ["a", "b"]) {
    await catchUp();
    await jobs.finish(await jobs.leaseOne());
  }
  await catchUp();
  expect(await read()).toMatchObject({ state: WorkflowState.COMPLETED });
  for (const task of await other.lease()) await other.finish(task);
  expect(await queues.getStorage()).toMatchObject({ usedBytes: 0n });
});

test.for([
  { how: "purge", count: 500 },
  { how: "cancel by tag", count: 1 },
])("a $how of $count tasks leaves the on_finish that it releases in the same queue", async ({ how, count }) => {
  const { servers, workflows, tasks, jobs } = await start();
  const onFinish = { queue: "jobs", task: { name: "report" } };
  await workflows.createWorkflow({ tasks: times(count, (index) => item(`t${index}`)), onFinish });
  await (how === "purge" ? jobs.purge() : tasks.cancelTasks({ queue: "jobs", tag: "" }));
  await servers.settled();
  expect(await jobs.leaseNames()).toEqual(["report"]);
});

test("a skipped task keeps its name for a repair, however long ago its queue was deleted", async () => {
  const { servers, workflows, queues, tasks, failNext } = await start();
  const queue = { name: "gone", mode: QueueMode.PULL };
  await queues.putQueue({ queue });
  const items = [item("a"), { ...item("b", "a"), queue: "gone" }, item("slow")];
  await workflows.createWorkflow({ name: "flow", tasks: items, keep: duration(100 * DAY) });
  await failNext();
  await servers.settled();
  await queues.deleteQueue({ name: "gone" });
  for (const _ of times(2, String)) await servers.advance(10 * DAY);
  await queues.putQueue({ queue });
  expect(await verdict(tasks.enqueueTask({ queue: "gone", task: { name: "b" } }))).toBe("TASK_ALREADY_EXISTS");
});
