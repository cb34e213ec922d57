import { expect, onTestFinished, test } from "vitest";
import { check, type Guarantee } from "../../soak/checker.js";
import { checkEndings, type EndingHistory } from "../../soak/ending/checker.js";
import { runEndings } from "../../soak/ending/workload.js";
import { startHandler } from "../../soak/handler.js";
import { emptyHistory } from "../../soak/history.js";
import { checkQuotas, type QuotaHistory } from "../../soak/quotas/checker.js";
import { runQuotas } from "../../soak/quotas/workload.js";
import { checkRepeats, type RepeatHistory } from "../../soak/repeat/checker.js";
import { runRepeats } from "../../soak/repeat/workload.js";
import { PULL, PUSH, QUEUE_FILE } from "../../soak/run.js";
import { checkSchedules, emptyScheduleHistory } from "../../soak/schedules/checker.js";
import { runSchedules } from "../../soak/schedules/workload.js";
import { SeededRandom } from "../../soak/seeded-random.js";
import { checkWorkflows, type WorkflowGuarantee, type WorkflowHistory } from "../../soak/workflows/checker.js";
import { runWorkflows } from "../../soak/workflows/workload.js";
import { runWorkload } from "../../soak/workload.js";
import { readQueueFile } from "../../src/config/queue-file.js";
import { systemClock } from "../../src/core/runtime/clock.js";
import { openStore } from "../../src/store/open.js";
import type { Transaction } from "../../src/store/store.js";
import { FIRST_POSITION } from "../../src/store/task-table.js";
import { launchOn } from "../support/launch.js";

/** What a faulty store does differently within a transaction. */
type Plant = (tx: Transaction) => {
  [Table in
    | "account"
    | "tasks"
    | "finished"
    | "names"
    | "requests"
    | "workflows"
    | "members"
    | "schedules"
    | "tags"]?: Partial<Transaction[Table]>;
};

/** Starts a real server on a wrapped store. */
async function launchWith(plant: Plant, handlerUrl?: string) {
  const sound = await openStore(":memory:", { clock: systemClock, diskReserveBytes: 0 });
  const wrapped = (tx: Transaction) => {
    const { account, tasks, finished, names, requests, workflows, members, schedules, tags } = plant(tx);
    return {
      ...tx,
      account: { ...tx.account, ...account },
      tasks: { ...tx.tasks, ...tasks },
      finished: { ...tx.finished, ...finished },
      names: { ...tx.names, ...names },
      requests: { ...tx.requests, ...requests },
      workflows: { ...tx.workflows, ...workflows },
      members: { ...tx.members, ...members },
      schedules: { ...tx.schedules, ...schedules },
      tags: { ...tx.tags, ...tags },
    };
  };
  const store = { ...sound, write: (work) => sound.write((tx) => work(wrapped(tx))) };
  const app = { queues: readQueueFile(Buffer.from(QUEUE_FILE), "queue.yaml").config };
  const server = await launchOn(store, handlerUrl, { app });
  onTestFinished(server.stop);
  return server;
}

/** Runs the soak's actors against a faulty store, and gives the guarantees that were broken. */
async function brokenBy(plant: Plant): Promise<Guarantee[]> {
  const history = emptyHistory();
  const handler = await startHandler(history, new SeededRandom(1, "handler"));
  onTestFinished(handler.close);
  const server = await launchWith(plant, handler.url);
  const meanwhile = () => expect.poll(() => history.leases.length, { timeout: 30_000 }).toBeGreaterThan(1000);
  await runWorkload({
    history,
    seed: 1,
    addresses: [server.address],
    meanwhile,
    drainMs: plant === NONE ? 30_000 : 1000,
  });
  // The short drain leaves tasks in the queues with flow control, and those must not pass for lost ones.
  const enqueues = history.enqueues.filter(({ queue }) => plant === NONE || queue === PULL || queue === PUSH);
  return [...new Set(check({ ...history, enqueues }).map(({ guarantee }) => guarantee))];
}

const NONE: Plant = () => ({});

test("the soak finds nothing wrong with a sound store", async () => {
  expect(await brokenBy(NONE)).toEqual([]);
});

const tokens = new Map<number, number>();

test.each<[string, Guarantee, Plant]>([
  [
    "drops some inserts",
    "no acknowledged task is lost",
    ({ tasks }) => ({ tasks: { insert: (added) => tasks.insert(added.filter(({ task }) => task.size % 50 !== 0)) } }),
  ],
  [
    "drops some deletes",
    "no deleted task comes back",
    ({ tasks }) => ({ tasks: { delete: (ids) => tasks.delete(ids.filter((id) => id % 20 !== 0)) } }),
  ],
  [
    "ends leases early",
    "no two leases on a task are live at once",
    ({ tasks, now }) => ({
      tasks: {
        lockExpired: (queue, limit) =>
          tasks.list({
            queue,
            stage: "leased",
            tag: undefined,
            after: FIRST_POSITION,
            before: { due: now + 300, id: 0 },
            limit,
          }),
      },
    }),
  ],
  [
    "keeps a task's first token",
    "no stale token is accepted",
    ({ tasks }) => ({
      tasks: {
        update(changed) {
          for (const { id, token } of changed) if (!tokens.has(id)) tokens.set(id, token);
          return tasks.update(changed.map((task) => ({ ...task, token: tokens.get(task.id) })));
        },
      },
    }),
  ],
  [
    "forgets names",
    "no name is accepted twice",
    () => ({ names: { find: async (refs) => refs.map(() => undefined) } }),
  ],
  [
    "miscounts a byte",
    "the storage account is exact",
    ({ account }) => ({ account: { add: (change) => account.add({ ...change, usedBytes: change.usedBytes + 1 }) } }),
  ],
])("the soak catches a store that %s", async (_, guarantee, plant) => {
  expect(await brokenBy(plant)).toContain(guarantee);
});

test("the soak catches a store that forgets request ids", async () => {
  const server = await launchWith(() => ({ requests: { add: async () => {} } }));
  const history: RepeatHistory = { made: [], stored: [] };
  const broken = () => checkRepeats(history).map(({ guarantee }) => guarantee);
  const meanwhile = () => expect.poll(broken, { interval: 200, timeout: 40_000 }).toContain("no task is stored twice");
  await runRepeats({ history, seed: 1, addresses: [server.address], meanwhile, drainMs: 0 });
  expect(broken()).toContain("no task is stored twice");
});

test("the soak catches a store that changes results", async () => {
  const result = { bytes: Buffer.from("another result"), error: "" };
  const server = await launchWith(({ finished }) => ({
    finished: { add: (kept) => finished.add(kept.map((each) => ({ ...each, result }))) },
  }));
  const history: EndingHistory = { servers: 1, tasks: [], faults: [] };
  const meanwhile = () => expect.poll(() => history.tasks.length, { timeout: 30_000 }).toBeGreaterThan(30);
  await runEndings({ history, seed: 1, addresses: [server.address], meanwhile, drainMs: 0 });
  const broken = new Set(checkEndings(history).map(({ guarantee }) => guarantee));
  expect([...broken]).toEqual(["a task ends as its winner asked"]);
});

test("the soak catches a store that sometimes does not move a schedule on", async () => {
  let updates = 0;
  const server = await launchWith(({ schedules }) => ({
    schedules: { update: (moved) => schedules.update(updates++ % 2 === 0 ? [] : moved) },
  }));
  const history = emptyScheduleHistory();
  const broken = () => checkSchedules(history).map(({ guarantee }) => guarantee);
  const meanwhile = () => expect.poll(broken, { interval: 200 }).toContain("no scheduled time makes two tasks");
  await runSchedules({ history, seed: 1, addresses: [server.address], meanwhile, drainMs: 0 });
  expect(broken()).toContain("no scheduled time makes two tasks");
});

test("the soak catches a store that forgets the bytes of tags", async () => {
  const server = await launchWith(({ tags }) => ({
    tags: {
      put: (queue, records) =>
        tags.put(
          queue,
          records.map((record) => ({ ...record, bytes: 0 })),
        ),
    },
  }));
  const history: QuotaHistory = { listings: [] };
  const passed = () => [...new Set(checkQuotas(history).map(({ evidence }) => evidence.quota))];
  const meanwhile = () => expect.poll(passed, { interval: 200 }).not.toEqual([]);
  await runQuotas({ history, seed: 1, addresses: [server.address], meanwhile, drainMs: 0 });
  expect(passed()).toEqual(["storage_limit_per_tag"]);
});

let strandedId: number | undefined;

test.each<[string, WorkflowGuarantee, Plant]>([
  [
    "has a join wait for only one task",
    "no task starts before its after have completed",
    ({ members }) => ({
      members: {
        insert(added, edges) {
          for (const { parents } of added) if (parents) parents.live = Math.min(parents.live, 1);
          return members.insert(added, edges);
        },
      },
    }),
  ],
  [
    "drops the events of one workflow",
    "every workflow finishes",
    ({ workflows }) => ({
      workflows: {
        addEvents(events) {
          strandedId ??= events[0]?.workflowId;
          return workflows.addEvents(events.filter(({ workflowId }) => workflowId !== strandedId));
        },
      },
    }),
  ],
  [
    "forgets that a repair needs a new on_finish",
    "on_finish is released once for each finish",
    ({ workflows }) => ({
      workflows: {
        put(changed) {
          for (const workflow of changed) if (workflow.repair) workflow.onFinish = null;
          return workflows.put(changed);
        },
      },
    }),
  ],
])("the soak catches a store that %s", async (_, guarantee, plant) => {
  const handler = await startHandler(emptyHistory(), new SeededRandom(1, "handler"));
  onTestFinished(handler.close);
  const server = await launchWith(plant, handler.url);
  const history: WorkflowHistory = { workflows: [], faults: [] };
  const meanwhile = () => expect.poll(() => history.workflows.length, { timeout: 30_000 }).toBeGreaterThan(25);
  await runWorkflows({ history, seed: 1, addresses: [server.address], handler, meanwhile, drainMs: 2000 });
  expect(checkWorkflows(history).map((violation) => violation.guarantee)).toContain(guarantee);
});
