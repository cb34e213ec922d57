// Graphs that are too large for one step, and stores that are left between two steps. These run on both stores.
import { join } from "node:path";
import { describe, expect, inject, test } from "vitest";
import { WorkflowState } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { LIMITS, MIB } from "../../src/core/limits.js";
import { DAY } from "../../src/core/time.js";
import { retryFailedTasks } from "../../src/engine/tasks/failed-tasks.js";
import { copyStore } from "../../src/store/copy/copy.js";
import { commandLine } from "../cli/terminal.js";
import { sharedStore, startMember } from "../cluster/cluster.js";
import { scratchDirectory } from "../support/process.js";
import { standardQueueFile, times } from "../support/queue.js";
import { verdict } from "../support/rpc.js";
import { endTask, withoutSteps } from "../support/stepless.js";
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

const fan = (count: number, payload?: Uint8Array) => times(count, (n) => item(`t${n}`, ["root"], { payload }));
const joined = (tasks: Item[]) => [
  ...tasks,
  item(
    "join",
    tasks.map(({ key }) => key),
  ),
];

describe.for<[string, Item[]]>([
  ["wide", joined(fan(1200))],
  ["deep", times(230, (n) => item(`t${n}`, [n === 0 ? "root" : `t${n - 1}`]))],
  ["dense", times(45, (n) => item(`t${n}`, ["root", ...times(n, (earlier) => `t${earlier}`)]))],
  ["heavy", joined(fan(12, new Uint8Array(MIB)))],
])("a %s graph", ([, dependants]) => {
  async function start() {
    const rig = await startWithWorkflows();
    await rig.flow.createLarge([item("root"), ...dependants], { onFinish: ON_FINISH });
    return rig;
  }

  async function expectToComplete(
    { jobs, flow, usedBytes, other }: Awaited<ReturnType<typeof start>>,
    finishes: number,
  ) {
    const rounds = await jobs.drain();
    const roundOf = new Map(rounds.flatMap((keys, round) => keys.map((key) => [key, round])));
    const isEarly = ({ key, after }: Item) =>
      after.some((parent) => !(Number(roundOf.get(parent)) < Number(roundOf.get(key))));
    expect([dependants.filter(isEarly), rounds.flat().length]).toEqual([[], dependants.length + 1]);
    expect(await flow.read()).toMatchObject({ state: COMPLETED, completed: dependants.length + 1 });
    expect([(await other.run()).length, await usedBytes()]).toEqual([finishes, 0]);
  }

  test("is skipped, repaired, completed and dropped", async () => {
    const rig = await start();
    const { server, jobs, flow } = rig;
    await jobs.run("root");
    expect(await flow.read()).toMatchObject({ state: FAILED, skipped: dependants.length });
    expect(await flow.retry()).toMatchObject({ state: RUNNING, skipped: 0 });
    await expectToComplete(rig, 2);
    await server.advance(7 * DAY);
    expect(await server.queues.getStorage()).toMatchObject({ finishedBytes: 0n, failedBytes: 0n });
    expect(await verdict(jobs.get("t0"))).toBe("UNKNOWN_TASK");
  });

  test("is retried while its skip has been passed on only in part", async () => {
    const rig = await start();
    await rig.server.stop();
    await withoutSteps(rig.server.storeLocation, rig.server.clock, async (context) => {
      // The second failure comes while the first repair is under way.
      for (let failures = 0; failures < 2; failures++) {
        await endTask(context, "jobs", "root", "failed");
        expect(await context.workflows.step()).toBe(true);
        expect(await retryFailedTasks(context, { queue: "jobs", tag: undefined }, ["root"])).toBe(1);
      }
    });
    await rig.server.restart();
    await expectToComplete(rig, 1);
  });

  test.for(["cancel", "purge"])("is ended by a %s, with no task skipped or released", async (how) => {
    const { jobs, other, flow, usedBytes } = await start();
    await (how === "cancel" ? flow.cancel() : jobs.purge());
    expect(await other.run()).toEqual([""]);
    const state = how === "cancel" ? CANCELLED : FAILED;
    expect([await flow.read(), await usedBytes()]).toMatchObject([{ state, cancelled: dependants.length + 1 }, 0]);
  });
});

test("RetryWorkflow retries more failed tasks than one step takes", async () => {
  const { jobs, flow, usedBytes } = await startWithWorkflows();
  const tasks = times(700, (n) => item(`t${n}`));
  await flow.create(joined(tasks));
  await jobs.run(...tasks.map(({ key }) => key));
  expect(await flow.retry()).toMatchObject({ state: RUNNING, failed: 0, skipped: 0 });
  expect([(await jobs.drain()).map(({ length }) => length), await usedBytes()]).toEqual([[700, 1], 0]);
});

test("a purge of several steps spares the on_finish of each workflow that it ends", async () => {
  const { server, jobs } = await startWithWorkflows();
  for (const name of times(4, (n) => `flow${n}`)) {
    const tasks = times(400, (n) => item(`t${n}`, [], { name: "" }));
    await new WorkflowDriver(server, name).createLarge(tasks, { onFinish: { queue: "jobs" } });
  }
  expect([await jobs.purge(), await jobs.run()]).toEqual([1600, ["", "", "", ""]]);
});

test("a workflow has at most 1,000,000 tasks", async () => {
  const { server, flow } = await startWithWorkflows();
  await flow.create([], { open: true });
  await server.stop();
  await withoutSteps(server.storeLocation, server.clock, ({ store }) =>
    store.write(async (tx) => {
      const [workflow] = await tx.workflows.lock(["flow"]);
      workflow.counts.total = LIMITS.workflowTasks - 1;
      await tx.workflows.put([workflow]);
    }),
  );
  await server.restart();
  expect(await verdict(flow.add([item("a"), item("b")]))).toBe("TOO_MANY_TASKS");
  expect(await flow.add([item("a")])).toMatchObject({ total: 1_000_000 });
});

describe("an end that no step has seen", () => {
  async function start() {
    const rig = await startWithWorkflows();
    await rig.flow.create(DIAMOND, { onFinish: ON_FINISH });
    await rig.server.stop();
    await withoutSteps(rig.server.storeLocation, rig.server.clock, (context) =>
      endTask(context, "jobs", "a", "completed"),
    );
    return rig;
  }

  async function expectToGoOn(store: string) {
    const member = await startMember(store, { queues: standardQueueFile() });
    expect(await new WorkflowWorker(member, "jobs").drain()).toEqual([["b", "c"], ["d"]]);
    expect([await new WorkflowWorker(member, "other").drain(), await member.usedBytes()]).toEqual([[[""]], 0]);
    expect(await member.queues.getStorage()).toMatchObject({ finishedBytes: 4n * 70n + 74n });
    await member.stop();
  }

  test("takes effect after a restart, and in a copy to the other store and back", async () => {
    const { server } = await start();
    const places = [sharedStore(), join(scratchDirectory(), "copy.db")];
    const [middle, last] = inject("store") === "sqlite" ? places : places.toReversed();
    await copyStore(server.storeLocation, middle);
    await copyStore(middle, last);
    for (const store of [server.storeLocation, middle, last]) await expectToGoOn(store);
  });

  test.runIf(inject("store") === "sqlite")("takes effect in a backup", async () => {
    const { server } = await start();
    const file = join(scratchDirectory(), "backup.db");
    await server.restart();
    await commandLine(server)(["backup", file]);
    await expectToGoOn(file);
  });
});
