import { cpus, totalmem } from "node:os";
import { interfaceCells } from "./interfaces/measure.js";
import { BACKLOG, OPERATIONS, ratioName, SHAPES } from "./rows/backlog.js";
import { CLUSTER } from "./rows/cluster.js";
import { BATCHES, cyclesName, isMissing, MANY, ONE, SLOW_MANY, SLOW_ONE, SYSTEMS, syncsName } from "./rows/cycles.js";
import { COSTS, costName } from "./rows/database-work.js";
import { heldBackNames } from "./rows/held-back.js";
import { IDLE } from "./rows/idle.js";
import { keepingNames, keepingRateName } from "./rows/keeping.js";
import { LATENCY } from "./rows/latency.js";
import {
  baselineName,
  fairName,
  ONE_1_MB,
  ONE_16_KB,
  QUOTA_WORKLOADS,
  quotasName,
  storageLimitName,
} from "./rows/pairs.js";
import { deadOriginNames, PUSH } from "./rows/push.js";
import { REAL_WORK_SYSTEMS, realWorkName } from "./rows/real-work.js";
import { scheduleNames } from "./rows/schedules.js";
import { UNARY } from "./rows/unary.js";
import { FAN_OUTS, workflowNames } from "./rows/workflows.js";
import { median, type Samples } from "./support/statistics.js";
import { STORES, type StoreName } from "./support/stores.js";
import { bullmq } from "./systems/bullmq.js";
import { goClient } from "./systems/go.js";
import { leaseholdOnPostgres, leaseholdOnSqlite } from "./systems/leasehold.js";
import { graphileWorker } from "./systems/newer-node.js";
import { celery, pythonClient } from "./systems/python.js";
import { rabbitmq } from "./systems/rabbitmq.js";
import type { System, Workload } from "./systems/system.js";

export const COLUMNS = [ONE, MANY, BATCHES];

/** The least that one system's rate should be, as a multiple of another's. */
const RACES: readonly (readonly [ours: System, peer: System, workload: Workload, least: number])[] = [
  [leaseholdOnSqlite, bullmq, ONE, 1.6],
  [leaseholdOnSqlite, rabbitmq, ONE, 1],
  [leaseholdOnSqlite, bullmq, MANY, 2.3],
  [leaseholdOnSqlite, rabbitmq, MANY, 1.5],
  [leaseholdOnSqlite, graphileWorker, BATCHES, 2.2],
  [leaseholdOnSqlite, rabbitmq, BATCHES, 1.5],
  [leaseholdOnSqlite, bullmq, SLOW_ONE, 1.7],
  [leaseholdOnSqlite, rabbitmq, SLOW_ONE, 0.95],
  [leaseholdOnSqlite, bullmq, SLOW_MANY, 2],
  [leaseholdOnSqlite, rabbitmq, SLOW_MANY, 1.1],
  [leaseholdOnPostgres, graphileWorker, ONE, 0.95],
  [leaseholdOnPostgres, graphileWorker, MANY, 5],
  [leaseholdOnPostgres, graphileWorker, BATCHES, 1],
  [pythonClient, celery, MANY, 2],
  [goClient, leaseholdOnSqlite, MANY, 0.7],
];

export function figure(value: number): string {
  return value.toLocaleString("en", { maximumSignificantDigits: 3 });
}

function spread(values: readonly number[], middle: number): string {
  return values.length === 0
    ? "not run"
    : `${figure(middle)} (${figure(Math.min(...values))}–${figure(Math.max(...values))})`;
}

function table([head, ...rows]: readonly (readonly string[])[]): string {
  return [head, head.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}

/** The results as Markdown. */
export function report(samples: Samples): string {
  const shown = (name: string): string => spread(samples.of(name), samples.median(name));
  const cells = (system: System, names: readonly string[]): string[] => [
    system.name,
    ...names.map((name) => (isMissing(system) ? `missing: no ${system.needs}` : shown(name))),
  ];
  const rates = (system: System, workloads: readonly Workload[]): string[] =>
    workloads.map((workload) => cyclesName(system, workload));
  const cycles = SYSTEMS.map((system) => cells(system, rates(system, COLUMNS)));
  const onSlowDisk = SYSTEMS.filter(({ syncsInProcess }) => !syncsInProcess).map((system) =>
    cells(system, [...rates(system, [SLOW_ONE, SLOW_MANY]), syncsName(system)]),
  );
  const machine = `${cpus().length} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.version}`;
  return [
    table([["cycles a second", ...COLUMNS.map(({ name }) => name)], ...cycles]),
    table([["cycles a second", SLOW_ONE.name, SLOW_MANY.name, "syncs a task, 1 caller"], ...onSlowDisk]),
    table([["measure", "result", "target", "met"], ...targets(samples, shown)]),
    table([
      ["feature", "input", "through", "µs", "floor, µs", "ratio", "the floor"],
      ...interfaceCells(samples, figure),
    ]),
    `Medians, with the lowest and highest round. ${machine}.`,
  ].join("\n\n");
}

function targets(samples: Samples, shown: (name: string) => string): string[][] {
  const verdict = (value: number, isMet: boolean): string => (Number.isNaN(value) ? "not run" : isMet ? "yes" : "no");

  /** The machine's speed drifts, so each round's two runs give a ratio, and the result is the median of those. */
  function ratiosOf(name: string, other: string): number[] {
    return samples.of(name).flatMap((value, round) => value / samples.of(other)[round] || []);
  }

  function compared(label: string, ratios: readonly number[], least: number): string[] {
    const ratio = median(ratios) ?? Number.NaN;
    return [label, `${spread(ratios, ratio)} ×`, `${least} × or more`, verdict(ratio, ratio >= least)];
  }

  function against(ours: System, peer: System, workload: Workload, least: number): string[] {
    const ratios = ratiosOf(cyclesName(ours, workload), cyclesName(peer, workload));
    return compared(`${cyclesName(ours, workload)}, against ${peer.name}`, ratios, least);
  }

  function share(name: string, bare: string, least: number): string[] {
    return compared(`${name}: ${shown(name)}, against ${shown(bare)} ${bare}`, ratiosOf(name, bare), least);
  }

  function under(name: string, limit: number, label = name): string[] {
    return [label, shown(name), `under ${figure(limit)}`, verdict(samples.median(name), samples.median(name) < limit)];
  }

  const atLeast = (name: string, least: number): string[] => compared(name, samples.of(name), least);
  const withoutTarget = (name: string): string[] => [name, shown(name), "", ""];

  function flowControl(store: StoreName): string[][] {
    const { held, priority, stall, counting, memory } = heldBackNames(store);
    return [
      atLeast(fairName(store), 0.5),
      ...QUOTA_WORKLOADS.map((workload) => atLeast(quotasName(store, workload), 0.9)),
      ...QUOTA_WORKLOADS.map((workload) => withoutTarget(storageLimitName(store, workload))),
      under(held, 1.3),
      under(priority, 1.3),
      under(stall, 100),
      withoutTarget(counting),
      under(memory, 200),
      ...[...COLUMNS, ONE_16_KB].map((workload) => atLeast(baselineName(store, workload), 0.95)),
      atLeast(baselineName(store, ONE_1_MB), store === "SQLite" ? 2 : 0.95),
    ];
  }

  function keeping(store: StoreName): string[][] {
    const names = keepingNames(store);
    return [
      ...COLUMNS.map((workload) => atLeast(keepingRateName(store, workload), 0.7)),
      atLeast(names.lateRate, 0.9),
      ...[names.mostKept, names.halfWaySize, names.endSize].map(withoutTarget),
      under(names.growth, 1.2),
      under(names.run, 1.5),
      under(names.waitMemory, 300),
      under(names.completion, 1.3),
    ];
  }

  function workflows(store: StoreName): string[][] {
    const names = workflowNames(store);
    return [
      share(names.batch, names.plain, 0.6),
      ...(store === "SQLite" ? [share(names.batch, names.bullmq, 2)] : []),
      under(names.chain, 2),
      under(names.size, 1.3),
      ...FAN_OUTS.map(names.fanOut).flatMap(({ time, stall, memory }) => [
        withoutTarget(time),
        under(stall, 100),
        under(memory, 200),
      ]),
      withoutTarget(names.deep),
    ];
  }

  function schedules(store: StoreName): string[][] {
    const { puts, idle, idleWithNone, due, stall } = scheduleNames(store);
    return [
      ...[puts, idleWithNone, idle].map((name) => withoutTarget(name)),
      under(due, store === "SQLite" ? 10 : 20),
      under(stall, 100),
    ];
  }

  const ratios = SHAPES.flatMap((shape) => Object.keys(OPERATIONS).map((operation) => ratioName(operation, shape)));
  const [worstRatio] = ratios.sort((a, b) => samples.median(b) - samples.median(a));
  return [
    // Checkpoints add a few syncs in a thousand.
    under(syncsName(leaseholdOnSqlite), 2.05),
    ...RACES.map((race) => against(...race)),
    ...REAL_WORK_SYSTEMS.map((system) =>
      system === leaseholdOnSqlite ? atLeast(realWorkName(system), 0.9) : withoutTarget(realWorkName(system)),
    ),
    share(UNARY.leasehold, UNARY.empty, 0.55),
    under(CLUSTER.roundTrips, 7),
    atLeast(CLUSTER.growth, 3.3),
    ...COSTS.map((cost) => under(costName(cost), cost.most + 1)),
    share(PUSH.leasehold, PUSH.undici, 0.4),
    ...STORES.map(deadOriginNames).flatMap(({ parked, inFront, delay }) => [
      atLeast(parked, 0.8),
      atLeast(inFront, 0.8),
      withoutTarget(delay),
    ]),
    under(LATENCY.enqueue, 2),
    under(LATENCY.handOver, 5),
    under(worstRatio, 1.3, `worst of ${ratios.length} ratios: ${worstRatio}`),
    under(BACKLOG.memory, 200),
    under(BACKLOG.start, 1000),
    under(BACKLOG.purge, 100),
    under(IDLE, 2),
    ...STORES.flatMap(flowControl),
    ...STORES.flatMap(keeping),
    ...STORES.flatMap(workflows),
    ...STORES.flatMap(schedules),
  ];
}
