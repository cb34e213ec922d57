import { setTimeout as sleep } from "node:timers/promises";
import type { LeasedTask, Leasehold } from "../../dist/src/client/index.js";
import { payloadOf, Tally } from "../support/payloads.js";
import type { Server } from "../support/server.js";
import { msTakenBy, type Samples, times } from "../support/statistics.js";
import { type StoreName, startOn } from "../support/stores.js";
import { bullmq, timeBullmqFlow } from "../systems/bullmq.js";
import { JOBS } from "../systems/leasehold.js";
import type { System } from "../systems/system.js";
import { isMissing, MANY } from "./cycles.js";
import { compareTimes, timeAfterRest } from "./pairs.js";

// These rows measure what workflows cost. A row that takes many seconds varies little, so it runs once for five rounds.

const SIZES = { many: 100_000, warmUp: 5000, chain: 1000, small: 1000, large: 1_000_000 } as const;
const ROUNDS_PER_LONG_RUN = 5;
/** A task in this queue tells the benchmark that the work which it times is over. */
const FINISH = "finish";
const OTHER = "other";
const QUEUES = [JOBS, { ...JOBS, name: FINISH }, { ...JOBS, name: OTHER }];
const LONGEST_WAIT_MS = 600_000;

export const FAN_OUTS = ["release", "skip", "cancel"] as const;
type FanOut = (typeof FAN_OUTS)[number];

export const workflowNames = (store: StoreName) => ({
  batch: `${store}: a workflow of 100,000 independent tasks, tasks a second`,
  plain: `plain tasks on ${store}`,
  bullmq: "in BullMQ's flow",
  chain: `${store}: time of a step in a chain of 1,000, against an enqueue and a delete`,
  size: `${store}: time of a completion in a workflow of 1,000,000, against one of 1,000`,
  deep: `${store}: time to skip a chain 100,000 deep, s`,
  fanOut: (kind: FanOut) => ({
    time: `${store}: time to ${kind} 100,000 dependants, s`,
    stall: `${store}: longest other call during that ${kind}, ms`,
    memory: `${store}: peak resident during that ${kind}, MB`,
  }),
});

interface Choices {
  readonly rounds: number;
  readonly systems: readonly System[];
}

type Row = (samples: Samples, store: StoreName, choices: Choices) => Promise<void>;

const long =
  (row: Row): Row =>
  async (samples, store, choices) => {
    for (let round = 0; round < choices.rounds; round += ROUNDS_PER_LONG_RUN) await row(samples, store, choices);
  };

const ROWS: Record<string, Row> = {
  batch: long(measureBatch),
  chain: measureChain,
  size: measureSize,
  ...Object.fromEntries(FAN_OUTS.map((kind) => [kind, long((samples, store) => measureFanOut(samples, store, kind))])),
  deep: long(measureDeepSkip),
};

export async function measureWorkflows(
  samples: Samples,
  choices: Choices,
  stores: readonly StoreName[],
  rows: RegExp,
): Promise<void> {
  for (const [name, measure] of Object.entries(ROWS)) {
    if (rows.test(name)) for (const store of stores) await measure(samples, store, choices);
  }
}

/** Each side has a new server, and its worker is running before the first task is sent. */
async function measureBatch(samples: Samples, store: StoreName, { systems }: Choices): Promise<void> {
  const names = workflowNames(store);
  async function measure(name: string, time: (count: number) => Promise<number>): Promise<void> {
    await time(SIZES.warmUp);
    samples.add(name, (SIZES.many / (await time(SIZES.many))) * 1000);
  }
  await withServer(store, ({ client }) => measure(names.plain, (count) => timePlain(client, count)));
  await withServer(store, ({ client }) => measure(names.batch, (count) => timeWorkflow(client, count, independent)));
  if (store === "SQLite" && systems.includes(bullmq) && !isMissing(bullmq)) {
    await measure(names.bullmq, (count) => timeBullmqFlow(count, MANY.callers));
  }
}

/** The plain task is leased and deleted by hand, because `work` does not say when a delete has been confirmed. */
function measureChain(samples: Samples, store: StoreName, { rounds }: Choices): Promise<void> {
  return withServer(store, async ({ client }) => {
    const queue = client.queue(JOBS.name);
    async function cycleOneByOne(): Promise<void> {
      for (let index = 0; index < SIZES.chain; index++) {
        const deleted = leaseFrom(client, JOBS.name).then((task) => queue.deleteTask(task));
        await Promise.all([queue.enqueue({ payload: payloadOf(index) }), deleted]);
      }
    }
    // The first round only warms up.
    for (let round = -1; round < Math.min(rounds, 3); round++) {
      const ratio = (await timeWorkflow(client, SIZES.chain, chained)) / (await msTakenBy(cycleOneByOne));
      if (round >= 0) samples.add(workflowNames(store).chain, ratio);
    }
  });
}

/** A completion is timed until its workflow counts it, so that the work which follows the delete is included. */
async function measureSize(samples: Samples, store: StoreName, { rounds }: Choices): Promise<void> {
  async function timerOf({ client }: Server, size: number): Promise<() => Promise<number>> {
    const workflow = await client.createWorkflow({ tasks: times(size, independent) });
    let completed = 0;
    return async () => {
      const task = await leaseFrom(client, JOBS.name);
      completed++;
      return timeAfterRest(async () => {
        await client.queue(JOBS.name).deleteTask(task);
        while ((await workflow.get()).completed < completed);
      });
    };
  }
  await withServer(store, (large) =>
    withServer(store, async (small) => {
      const timers = [await timerOf(large, SIZES.large), await timerOf(small, SIZES.small)];
      await compareTimes(samples, rounds, workflowNames(store).size, ...timers);
    }),
  );
}

/** Dependants are released in order, so the last one marks the end of a release, as `onFinish` does for the others. */
function measureFanOut(samples: Samples, store: StoreName, kind: FanOut): Promise<void> {
  return withServer(store, async (server) => {
    const { client } = server;
    const dependant = (index: number) => ({
      after: [keyOf(0)],
      ...independent(index + 1),
      queue: index < SIZES.many - 1 ? JOBS.name : FINISH,
    });
    const tasks = [independent(0), ...times(SIZES.many, dependant)];
    const workflow = await client.createWorkflow({ tasks, onFinish: { queue: FINISH } });
    const first = await leaseFrom(client, JOBS.name);
    const begin = {
      release: () => client.queue(JOBS.name).deleteTask(first),
      skip: () => client.queue(JOBS.name).failTask(first, { permanent: true }),
      cancel: () => workflow.cancel(),
    }[kind];

    const call = (): Promise<number> => msTakenBy(() => client.queue(OTHER).enqueue({ payload: payloadOf(0) }));
    await call();
    server.resetPeak();
    const ms = msTakenBy(() => Promise.all([begin(), leaseFrom(client, FINISH)]));
    // A call starts every 10 ms whether or not the last has ended, so that a stall counts in full.
    const taken = [call()];
    while ((await Promise.race([ms, sleep(10)])) === undefined) taken.push(call());
    const names = workflowNames(store).fanOut(kind);
    samples.add(names.time, (await ms) / 1000);
    samples.add(names.stall, Math.max(...(await Promise.all(taken))));
    samples.add(names.memory, server.peakResidentBytes() / 1e6);

    const { skipped, cancelled } = await workflow.get();
    const blocked = await client.queue(JOBS.name).listTasks({ state: "blocked", pageSize: 1 });
    const isWhole = {
      release: blocked.tasks.length === 0,
      skip: skipped === SIZES.many,
      cancel: cancelled > SIZES.many,
    };
    if (!isWhole[kind]) throw new Error(`the ${kind} has left some dependants out`);
  });
}

function measureDeepSkip(samples: Samples, store: StoreName): Promise<void> {
  return withServer(store, async ({ client }) => {
    const workflow = await client.createWorkflow({
      tasks: times(SIZES.many + 1, chained),
      onFinish: { queue: FINISH },
    });
    const first = await leaseFrom(client, JOBS.name);
    const ms = await msTakenBy(() =>
      Promise.all([client.queue(JOBS.name).failTask(first, { permanent: true }), leaseFrom(client, FINISH)]),
    );
    if ((await workflow.get()).skipped !== SIZES.many) throw new Error("the skip has left some of the chain out");
    samples.add(workflowNames(store).deep, ms / 1000);
  });
}

const keyOf = (index: number): string => `task-${index}`;
const independent = (index: number) => ({ key: keyOf(index), queue: JOBS.name, payload: payloadOf(index) });
const chained = (index: number) => ({ after: index > 0 ? [keyOf(index - 1)] : [], ...independent(index) });

/** Returns the time from the start of a workflow's creation until its `onFinish` is leased. */
function timeWorkflow(client: Leasehold, count: number, taskOf: typeof independent): Promise<number> {
  return timeWorked(client, count, async () => {
    await client.createWorkflow({ tasks: times(count, taskOf), onFinish: { queue: FINISH } });
    await leaseFrom(client, FINISH);
  });
}

function timePlain(client: Leasehold, count: number): Promise<number> {
  return timeWorked(client, count, async (tally) => {
    await client.queue(JOBS.name).enqueueAll(times(count, (index) => ({ payload: payloadOf(index) })));
    await tally.complete;
  });
}

/** The time includes the worker's stop, which resolves once the last tasks have been deleted. */
async function timeWorked(client: Leasehold, count: number, run: (tally: Tally) => Promise<void>): Promise<number> {
  const tally = new Tally(count);
  const worker = client.queue(JOBS.name).work((task) => tally.receive(task.text()), { concurrency: MANY.callers });
  const ms = await msTakenBy(() => run(tally).then(() => worker.stop()));
  tally.check("Leasehold");
  return ms;
}

/** The lease outlasts the row, so the task does not come out again. */
async function leaseFrom(client: Leasehold, queue: string): Promise<LeasedTask> {
  for (const deadline = Date.now() + LONGEST_WAIT_MS; Date.now() < deadline; ) {
    const [task] = await client.queue(queue).leaseTasks({ maxTasks: 1, leaseSeconds: 3600, waitSeconds: 20 });
    if (task !== undefined) return task;
  }
  throw new Error(`no task became due in the queue ${queue}`);
}

async function withServer(store: StoreName, work: (server: Server) => Promise<void>): Promise<void> {
  const server = await startOn(store, QUEUES);
  await work(server).finally(server.stop);
}
