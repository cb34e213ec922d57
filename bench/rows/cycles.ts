import { fillAndDrain } from "../support/cycle.js";
import { type Disk, withWatchedDisk } from "../support/disk.js";
import { isInstalled } from "../support/programs.js";
import { median, type Samples } from "../support/statistics.js";
import { beanstalkd } from "../systems/beanstalkd.js";
import { bullmq } from "../systems/bullmq.js";
import { goClient } from "../systems/go.js";
import { leaseholdOnPostgres, leaseholdOnSqlite } from "../systems/leasehold.js";
import { graphileWorker, pgBoss } from "../systems/newer-node.js";
import { celery, pythonClient } from "../systems/python.js";
import { rabbitmq } from "../systems/rabbitmq.js";
import { sqliteAlone } from "../systems/sqlite-alone.js";
import type { RunningSystem, System, Workload } from "../systems/system.js";

export const ONE: Workload = { name: "1 caller", callers: 1, batch: 1 };
export const MANY: Workload = { name: "64 callers", callers: 64, batch: 1 };
export const BATCHES: Workload = { name: "4 callers, batches of 100", callers: 4, batch: 100 };
export const WORKLOADS = [BATCHES, MANY, ONE];

/** The same workloads on a disk whose syncs take a millisecond longer, as those of cloud block storage do. */
export const [SLOW_MANY, SLOW_ONE]: Workload[] = [MANY, ONE].map((workload) => ({
  ...workload,
  name: `slow disk, ${workload.name}`,
  syncDelayMs: 1,
}));

export const PEERS = [bullmq, rabbitmq, graphileWorker, pgBoss, beanstalkd, celery];
export const SYSTEMS = [leaseholdOnSqlite, leaseholdOnPostgres, goClient, pythonClient, ...PEERS, sqliteAlone];

const RUN_SECONDS = 1.2;

/**
 * Node needs some thousands of calls to compile a program's hot paths, so runs count only once the rate is level. One
 * run varies by more than the rate still rises, so the latest few runs are compared with the few before them.
 */
const WARM_UP = { seconds: 1, runsCompared: 3, mostRuns: 15, levelWithin: 1.05 } as const;

export function syncsName(system: System): string {
  return `${system.name}: syncs a task`;
}

export function cyclesName(system: System, workload: Workload): string {
  return `${system.name}: ${workload.name}`;
}

export function isMissing(system: System): boolean {
  return system.needs !== undefined && !isInstalled(system.needs);
}

/** One system under one workload. */
interface Entry {
  readonly system: System;
  readonly running: RunningSystem;
  readonly workload: Workload;
  /** The rate of the latest run. The next run gets as many tasks as will fill its time at that rate. */
  rate: number;
}

/** All the systems stay up, and are idle except in their turns. */
export function measureCycles(samples: Samples, rounds: number, systems: readonly System[]): Promise<void> {
  return withWatchedDisk(async (disk) => {
    const started = new Map<System, RunningSystem>();
    try {
      for (const system of systems) if (!isMissing(system)) started.set(system, await system.start());
      for (const workload of [...WORKLOADS, SLOW_MANY, SLOW_ONE]) {
        disk.setDelay(workload.syncDelayMs ?? 0);
        const entries = [...started]
          .filter(([system]) => !(system.syncsInProcess && workload.syncDelayMs))
          .map(([system, running]) => ({ system, running, workload, rate: 200 }));
        for (const entry of entries) await warmUp(entry);
        // The order changes in each round, so that no system always follows the same one's checkpoint or vacuum.
        for (let round = 0; round < rounds; round++)
          for (const entry of entries.reverse()) await measure(samples, disk, entry);
      }
    } finally {
      for (const running of started.values()) await running.stop();
    }
  });
}

async function warmUp(entry: Entry): Promise<void> {
  await run(entry, WARM_UP.seconds / 2);
  // The slow disk runs the code that the other workloads have warmed up, so that first run only finds its rate.
  if (entry.workload.syncDelayMs) return;
  const rates: number[] = [];
  while (rates.length < WARM_UP.mostRuns && !isLevel(rates)) {
    await run(entry, WARM_UP.seconds);
    rates.push(entry.rate);
  }
}

function isLevel(rates: readonly number[]): boolean {
  const { runsCompared, levelWithin } = WARM_UP;
  if (rates.length < 2 * runsCompared) return false;
  const [earlier, latest] = [rates.slice(-2 * runsCompared, -runsCompared), rates.slice(-runsCompared)];
  return median(latest) <= median(earlier) * levelWithin;
}

async function measure(samples: Samples, disk: Disk, entry: Entry): Promise<void> {
  const { system, workload } = entry;
  const syncsBefore = disk.syncs();
  const tasks = await run(entry, RUN_SECONDS);
  samples.add(cyclesName(system, workload), entry.rate);
  if (workload === ONE && !system.syncsInProcess) samples.add(syncsName(system), (disk.syncs() - syncsBefore) / tasks);
}

/** Returns the number of tasks in the run. */
async function run(entry: Entry, seconds: number): Promise<number> {
  const tasks = wholeRounds(entry.workload, entry.rate * seconds);
  entry.rate = await cyclesPerSecond(entry.system, entry.running, entry.workload, tasks);
  return tasks;
}

function wholeRounds({ callers, batch }: Workload, tasks: number): number {
  return Math.ceil(tasks / (callers * batch)) * callers * batch;
}

export async function cyclesPerSecond(
  system: System,
  running: RunningSystem,
  workload: Workload,
  about: number,
): Promise<number> {
  const count = wholeRounds(workload, about);
  const ms = await ("fillAndDrain" in running
    ? running.fillAndDrain(workload, count)
    : fillAndDrain(system.name, running, workload, count));
  if ((await running.remaining()) > 0) throw new Error(`${system.name} still holds tasks`);
  return (count / ms) * 1000;
}
