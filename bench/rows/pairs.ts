import { setTimeout as sleep } from "node:timers/promises";
import { median, msTakenBy, type Samples } from "../support/statistics.js";
import type { StoreName } from "../support/stores.js";
import { leaseholdOn, type Variant } from "../systems/leasehold.js";
import type { Workload } from "../systems/system.js";
import { BATCHES, cyclesPerSecond, MANY, ONE, WORKLOADS } from "./cycles.js";

// These rows compare Leasehold with itself. The differences are small beside the machine's drift, so the two take turns
// in many short runs, and each pair of runs gives one ratio.

const PAIRS_PER_ROUND = 5;
const RUN_SECONDS = 0.6;
const WARM_UP_SECONDS = [0.3, 1, 1, 1];
const CALLS = 40;
/** Each timed call finds the server at rest, with the lease or the wait that goes with it already in place. */
const REST_MS = 5;

export const fairName = (store: StoreName): string => `${store}: a fair queue with 1,000 tags, against a plain one`;
export const quotasName = (store: StoreName, { name }: Workload): string =>
  `${store}: ${name}, quotas and 10,000 tags with settings, against a fair queue without`;
export const storageLimitName = (store: StoreName, { name }: Workload): string =>
  `${store}: ${name}, a plain queue with a storage_limit, against one without`;
export const QUOTA_WORKLOADS = [BATCHES, MANY];
export const ONE_16_KB: Workload = { ...ONE, name: "1 caller, 16 kB", payloadBytes: 16_000 };
export const ONE_1_MB: Workload = { ...ONE, name: "1 caller, 1 MB", payloadBytes: 1_000_000 };
export const baselineName = (store: StoreName, { name }: Workload): string => `${store}: ${name}, against the baseline`;

export async function measureFair(samples: Samples, rounds: number, stores: readonly StoreName[]): Promise<void> {
  const fair = { flowControl: { fair: true }, tags: 1000 };
  for (const store of stores)
    await comparePairs(samples, rounds * PAIRS_PER_ROUND, store, [fair, {}], [MANY], () => fairName(store));
}

/** Every limit is checked for each task, and none is reached. */
export async function measureQuotas(samples: Samples, rounds: number, stores: readonly StoreName[]): Promise<void> {
  const fair = { flowControl: { fair: true }, tags: 10_000 };
  const limited = {
    ...fair,
    storageLimit: "1G",
    flowControl: { max_tasks_per_tag: 1000, storage_limit_per_tag: "1M" },
    tagSettings: { maxConcurrent: 100, ratePerSecond: 1000, maxTasks: 2000, storageLimitBytes: 2_000_000 },
  };
  for (const store of stores) {
    await comparePairs(samples, rounds * PAIRS_PER_ROUND, store, [limited, fair], QUOTA_WORKLOADS, (workload) =>
      quotasName(store, workload),
    );
  }
}

export async function measureStorageLimit(
  samples: Samples,
  rounds: number,
  stores: readonly StoreName[],
): Promise<void> {
  for (const store of stores) {
    const nameOf = (workload: Workload): string => storageLimitName(store, workload);
    await comparePairs(samples, rounds * PAIRS_PER_ROUND, store, [{ storageLimit: "1G" }, {}], QUOTA_WORKLOADS, nameOf);
  }
}

/** Compares this build with that of another clone, each with its own client. */
export async function measureBaseline(
  samples: Samples,
  rounds: number,
  stores: readonly StoreName[],
  clone: string,
): Promise<void> {
  for (const store of stores) {
    await comparePairs(
      samples,
      rounds * PAIRS_PER_ROUND,
      store,
      [{}, { clone }],
      [...WORKLOADS, ONE_16_KB, ONE_1_MB],
      (workload) => baselineName(store, workload),
    );
  }
}

export async function comparePairs(
  samples: Samples,
  pairs: number,
  store: StoreName,
  variants: readonly [Variant, Variant],
  workloads: readonly Workload[],
  nameOf: (workload: Workload) => string,
): Promise<void> {
  const systems = variants.map((variant) => leaseholdOn(store, variant));
  const running = await Promise.all(systems.map((system) => system.start()));
  try {
    for (const workload of workloads) {
      const rates = [100, 100];
      for (let pair = -WARM_UP_SECONDS.length; pair < pairs; pair++) {
        const tasks = rates[1] * (pair < 0 ? (WARM_UP_SECONDS.at(pair) as number) : RUN_SECONDS);
        for (const index of pair % 2 === 0 ? [0, 1] : [1, 0]) {
          rates[index] = await cyclesPerSecond(systems[index], running[index], workload, tasks);
        }
        if (pair >= 0) samples.add(nameOf(workload), rates[0] / rates[1]);
      }
    }
  } finally {
    for (const system of running) await system.stop();
  }
}

export async function timeAfterRest(work: () => Promise<unknown>): Promise<number> {
  await sleep(REST_MS);
  return msTakenBy(work);
}

/** The two take turns call by call, and each round gives the ratio of their medians. The first rounds only warm up. */
export async function compareTimes(
  samples: Samples,
  rounds: number,
  name: string,
  ...sides: (() => Promise<number>)[]
): Promise<void> {
  for (let round = -3; round < rounds; round++) {
    const taken = sides.map((): number[] => []);
    for (let call = 0; call < CALLS; call++)
      for (const [index, time] of sides.entries()) taken[index].push(await time());
    if (round >= 0) samples.add(name, median(taken[0]) / median(taken[1]));
  }
}
