import { writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Queue } from "../../dist/src/client/index.js";
import { scratchFolder } from "../../test/support/children.js";
import { payloadOf } from "../support/payloads.js";
import { msTakenBy, type Samples, times } from "../support/statistics.js";
import { type StoreName, startOn } from "../support/stores.js";
import { JOBS, leaseholdOn, runningOn } from "../systems/leasehold.js";
import type { Workload } from "../systems/system.js";
import { BATCHES, cyclesPerSecond, WORKLOADS } from "./cycles.js";
import { comparePairs, compareTimes, timeAfterRest } from "./pairs.js";

// These rows measure what it costs to keep finished tasks, and to wait for them.

const KEPT = { name: "kept", mode: "pull", keep_finished: "1d" } as const;
const PRUNED = { tasks: 1_000_000, perFill: 10_000, limitMb: 30 } as const;
const WAITS = 10_000;

export const keepingRateName = (store: StoreName, { name }: Workload): string =>
  `${store}: ${name}, keeping every task against none`;

export function keepingNames(store: StoreName) {
  const pruning = `${store}: 1,000,000 kept tasks with pruning`;
  return {
    lateRate: `${pruning}, rate of the last tenth against the third`,
    halfWaySize: `${pruning}, store at half-way, MB`,
    endSize: `${pruning}, store at the end, MB`,
    growth: `${pruning}, store at the end against half-way`,
    mostKept: `${pruning}, most kept under a limit of ${PRUNED.limitMb}M, MB`,
    run: `${store}: time of run, against an enqueue and a delete`,
    waitMemory: `${store}: peak resident with 10,000 waits, MB`,
    completion: `${store}: time of a completion with 10,000 other waits, against none`,
  };
}

type Row = (samples: Samples, rounds: number, store: StoreName) => Promise<void>;

const ROWS: Record<string, Row> = { rate: measureRate, pruning: measurePruning, run: measureRun, waits: measureWaits };

export async function measureKeeping(
  samples: Samples,
  rounds: number,
  stores: readonly StoreName[],
  rows: RegExp,
): Promise<void> {
  for (const [name, measure] of Object.entries(ROWS)) {
    if (rows.test(name)) for (const store of stores) await measure(samples, rounds, store);
  }
}

function measureRate(samples: Samples, rounds: number, store: StoreName): Promise<void> {
  const nameOf = (workload: Workload): string => keepingRateName(store, workload);
  return comparePairs(samples, rounds, store, [{ keepFinished: KEPT.keep_finished }, {}], WORKLOADS, nameOf);
}

/**
 * Half of the tasks go through a queue that keeps them for a second, and half through one that only the storage limit
 * prunes. The limit is reached by the third tenth.
 */
async function measurePruning(samples: Samples, _rounds: number, store: StoreName): Promise<void> {
  const folder = scratchFolder();
  writeFileSync(join(folder, "leasehold.yaml"), `finished_storage_limit: ${PRUNED.limitMb}M\n`);
  const queues = [KEPT, { ...KEPT, name: "brief", keep_finished: "1s" }];
  const server = await startOn(store, queues, { folder });
  const running = queues.map(({ name }) => runningOn(server, name));
  let mostKeptBytes = 0;
  const cycleTenth = async (): Promise<void> => {
    for (let done = 0; done < PRUNED.tasks / 10; done += queues.length * PRUNED.perFill) {
      await Promise.all(running.map((each) => cyclesPerSecond(leaseholdOn(store), each, BATCHES, PRUNED.perFill)));
      mostKeptBytes = Math.max(mostKeptBytes, (await server.client.getStorage()).finishedBytes);
    }
  };
  const tenths: { ms: number; mb: number }[] = [];
  while (tenths.length < 10) tenths.push({ ms: await msTakenBy(cycleTenth), mb: (await server.storeBytes()) / 1e6 });
  await server.stop();
  const names = keepingNames(store);
  samples.add(names.lateRate, tenths[2].ms / tenths[9].ms);
  samples.add(names.halfWaySize, tenths[4].mb);
  samples.add(names.endSize, tenths[9].mb);
  samples.add(names.growth, tenths[9].mb / tenths[4].mb);
  samples.add(names.mostKept, mostKeptBytes / 1e6);
}

/** The plain task is leased and deleted by hand, because `work` does not say when a delete has been confirmed. */
async function measureRun(samples: Samples, rounds: number, store: StoreName): Promise<void> {
  const server = await startOn(store, [JOBS, { ...JOBS, name: "run" }]);
  const [plain, awaited] = [server.client.queue(JOBS.name), server.client.queue("run")];
  const spec = { payload: payloadOf(0) };
  const worker = awaited.work(() => ({ pages: 12 }));
  const timeRun = (): Promise<number> => timeAfterRest(() => awaited.run(spec));
  const timePlain = (): Promise<number> => {
    const deleted = plain.leaseTasks({ waitSeconds: 10 }).then(([task]) => plain.deleteTask(task));
    return timeAfterRest(() => Promise.all([plain.enqueue(spec), deleted]));
  };
  await compareTimes(samples, rounds, keepingNames(store).run, timeRun, timePlain);
  await worker.stop();
  await server.stop();
}

/** The timed task shares its queue with the other awaited tasks. They all complete before the peak is read. */
async function measureWaits(samples: Samples, rounds: number, store: StoreName): Promise<void> {
  const servers = await Promise.all(times(2, () => startOn(store, [KEPT])));
  const [busy, idle] = servers.map(({ client }) => client.queue(KEPT.name));
  const others = await busy.enqueueAll(times(WAITS, (index) => ({ payload: payloadOf(index) })));
  const waits = Promise.all(others.map(({ name }) => busy.wait(name, { timeoutSeconds: 600 })));
  const names = keepingNames(store);
  await compareTimes(
    samples,
    rounds,
    names.completion,
    () => timeCompletion(busy),
    () => timeCompletion(idle),
  );
  const worker = busy.work(() => ({ pages: 12 }), { concurrency: 64 });
  await waits;
  await worker.stop();
  samples.add(names.waitMemory, servers[0].peakResidentBytes() / 1e6);
  await Promise.all(servers.map((server) => server.stop()));
}

/** Returns the time from the start of a task's delete to the end of the wait for it. */
async function timeCompletion(queue: Queue): Promise<number> {
  await queue.enqueue({ tag: "timed", payload: payloadOf(0) });
  const [task] = await queue.leaseTasks({ tag: "timed" });
  const done = queue.wait(task.name);
  return timeAfterRest(() => Promise.all([queue.deleteTask(task), done]));
}
