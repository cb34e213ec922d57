import { expect, test } from "vitest";
import { WorkflowState } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { MINUTE } from "../../src/core/time.js";
import { standardQueueFile, times } from "../support/queue.js";
import { verdict } from "../support/rpc.js";
import { item, WorkflowDriver, WorkflowWorker } from "../support/workflow-driver.js";
import { startCluster } from "./cluster.js";

const { COMPLETED, CANCELLED } = WorkflowState;
const onFinish = { queue: "other" };
const unnamed = (key: string, ...after: string[]) => item(key, after, { name: "" });

async function start() {
  const { all, settled, a } = await startCluster({ queues: standardQueueFile() });
  const workers = (queue: string) =>
    all.map((member) => new WorkflowWorker({ ...member, settled: async () => void (await settled()) }, queue));
  const flows = (name: string) => all.map((member) => new WorkflowDriver(member, name));
  return { jobs: workers("jobs"), other: workers("other")[0], flows, settled, usedBytes: a.usedBytes };
}

test("servers that create one workflow at once, or add the same keys, store each once", async () => {
  const { flows, jobs, other } = await start();
  const created = flows("flow").map((flow) => verdict(flow.create([unnamed("a")], { onFinish })));
  expect((await Promise.all(created)).sort()).toEqual(["OK", "WORKFLOW_ALREADY_EXISTS", "WORKFLOW_ALREADY_EXISTS"]);
  await Promise.all(flows("flow").map((flow) => flow.add([unnamed("b", "a")])));
  for (const name of ["", "named"]) {
    const repeats = await Promise.all(flows(name).map((flow) => flow.create([], { requestId: `id-${name}` })));
    expect(new Set(repeats.map((workflow) => workflow.name)).size).toBe(1);
  }
  const { response } = await flows("flow")[1].beginWait();
  expect([await jobs[2].drain(), await other.drain()]).toEqual([[["a"], ["b"]], [[""]]]);
  expect(await response).toMatchObject({ state: COMPLETED, total: 2 });
});

test("a join whose tasks end on all servers at once is released once", async () => {
  const { flows, jobs, other } = await start();
  const keys = times(30, (n) => `t${n}`);
  await flows("flow")[0].create([...keys.map((key) => unnamed(key)), unnamed("join", ...keys)], { onFinish });
  await Promise.all((await jobs[0].lease()).map((held, n) => jobs[n % 3].finish(held)));
  expect([await jobs[1].drain(), await other.drain()]).toEqual([[["join"]], [[""]]]);
});

test("an add that races the last end is either refused or run before on_finish", async () => {
  const { flows, jobs, other } = await start();
  for (const name of times(10, (n) => `flow${n}`)) await flows(name)[0].create([unnamed("a")], { onFinish });
  const races = (await jobs[0].lease()).map(async (held) => {
    const [added] = await Promise.all([
      verdict(flows(held.workflow)[1].add([unnamed("b", "a")])),
      jobs[2].finish(held),
    ]);
    return added;
  });
  const verdicts = await Promise.all(races);
  const refused = verdicts.filter((each) => each !== "OK");
  expect(refused).toEqual(refused.map(() => "WORKFLOW_FINISHED"));
  expect(await other.run()).toHaveLength(refused.length);
  expect([await jobs[0].run(), await other.run()].map(({ length }) => length)).toEqual(
    times(2, () => 10 - refused.length),
  );
});

test("retries that race each other repair once, and leave no room set aside", async () => {
  const { flows, jobs, other, usedBytes } = await start();
  const [first, second] = flows("flow");
  await first.create([item("a"), item("b"), item("c", ["a", "b"])], { onFinish });
  await jobs[0].run("a", "b");
  for (let round = 0; round < 5; round++) {
    expect(await other.run()).toEqual([""]);
    await Promise.all([first.retry(), second.retry(), jobs[2].retry("a"), jobs[1].retry()]);
    expect((await jobs[0].run(...(round < 4 ? ["a", "b"] : []))).sort()).toEqual(["a", "b"]);
  }
  expect([await jobs[0].drain(), await other.drain(), await usedBytes()]).toEqual([[["c"]], [[""]], 0]);
});

test("a cancel that races ends, retries and a purge finishes each workflow once", async () => {
  const { flows, jobs, other, usedBytes } = await start();
  const names = times(8, (n) => `flow${n}`);
  const tasks = [unnamed("a"), unnamed("b"), unnamed("c", "a"), unnamed("d", "b", "c")];
  for (const name of names) await flows(name)[0].create(tasks, { onFinish, open: true });
  const ends = (await jobs[0].lease()).map(async (held) => {
    if (held.workflowKey === "a") return verdict(jobs[1].finish(held));
    await verdict(jobs[2].fail(held, { permanent: true }));
    return verdict(flows(held.workflow)[2].retry());
  });
  const [verdicts] = await Promise.all([
    Promise.all(ends),
    other.purge(),
    ...names.map((name) => flows(name)[0].cancel()),
  ]);
  expect(verdicts.filter((each) => !["OK", "UNKNOWN_TASK", "WORKFLOW_FINISHED"].includes(each))).toEqual([]);
  for (const name of names) expect((await flows(name)[1].read(MINUTE)).state).toBe(CANCELLED);
  expect([(await other.drain()).flat().length, await usedBytes()]).toEqual([8, 0]);
});
