import { mkdirSync, statfsSync, writeFileSync } from "node:fs";
import { parseArgs } from "node:util";
import { SCRATCH_PARENT } from "../test/support/children.js";
import { chart } from "./chart.js";
import { measureInterfaces } from "./interfaces/measure.js";
import { report } from "./report.js";
import { measureBacklog } from "./rows/backlog.js";
import { measureCluster } from "./rows/cluster.js";
import { measureCycles, SYSTEMS } from "./rows/cycles.js";
import { measureDatabaseWork } from "./rows/database-work.js";
import { measureHeldBack } from "./rows/held-back.js";
import { measureIdle } from "./rows/idle.js";
import { measureKeeping } from "./rows/keeping.js";
import { measureLatency } from "./rows/latency.js";
import { measureBaseline, measureFair, measureQuotas, measureStorageLimit } from "./rows/pairs.js";
import { measureDeadOrigin, measurePush } from "./rows/push.js";
import { measureRealWork } from "./rows/real-work.js";
import { measureSchedules } from "./rows/schedules.js";
import { measureUnary } from "./rows/unary.js";
import { measureWorkflows } from "./rows/workflows.js";
import { Samples } from "./support/statistics.js";
import { STORES } from "./support/stores.js";

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: "string", default: "5" },
    systems: { type: "string", default: "" },
    rows: { type: "string", default: "" },
    baseline: { type: "string" },
  },
});
const rounds = Number(values.rounds);
const systems = SYSTEMS.filter(({ name }) => new RegExp(values.systems, "i").test(name));
const stores = STORES.filter((store) => systems.some(({ name }) => name.endsWith(`, ${store}`)));
/** Some parts take long for each round, and vary little. */
const longRounds = Math.min(rounds, 3);
const samples = new Samples();

const PARTS: Record<string, () => Promise<void>> = {
  cycles: () => measureCycles(samples, rounds, systems),
  "real-work": () => measureRealWork(samples, rounds, systems),
  unary: () => measureUnary(samples, rounds),
  cluster: () => measureCluster(samples, longRounds),
  "database-work": () => measureDatabaseWork(samples),
  push: () => measurePush(samples, rounds),
  "dead-origin": () => measureDeadOrigin(samples, rounds, stores),
  latency: () => measureLatency(samples, rounds),
  backlog: () => measureBacklog(samples, longRounds),
  fair: () => measureFair(samples, longRounds, stores),
  quotas: () => measureQuotas(samples, longRounds, stores),
  "storage-limit": () => measureStorageLimit(samples, longRounds, stores),
  "held-back": () => measureHeldBack(samples, rounds, stores),
  keeping: () => measureKeeping(samples, rounds, stores, new RegExp(values.rows)),
  workflows: () => measureWorkflows(samples, { rounds, systems }, stores, new RegExp(values.rows)),
  schedules: () => measureSchedules(samples, stores),
  interfaces: () => measureInterfaces(samples, longRounds, new RegExp(values.rows)),
  baseline: async () => void (values.baseline && (await measureBaseline(samples, rounds, stores, values.baseline))),
  idle: () => measureIdle(samples, longRounds),
};

if (!(rounds >= 1 && rounds <= 20) || positionals.some((part) => !Object.hasOwn(PARTS, part))) {
  console.error(
    `usage: npm run bench -- [${Object.keys(PARTS).join("] [")}] [--rounds 1..20] [--systems PATTERN] [--baseline CLONE]`,
  );
  console.error("       npm run bench -- keeping --rows 'rate|pruning|run|waits'");
  console.error("       npm run bench -- workflows --rows 'batch|chain|size|release|skip|cancel|deep'");
  console.error("       npm run bench -- interfaces --rows 'enqueue, 100 B|JSON batches'");
  process.exit(2);
}

const TMPFS = 0x01021994;
if (statfsSync(SCRATCH_PARENT).type === TMPFS) {
  console.error(
    `${SCRATCH_PARENT} is in memory, where a sync is free: set TMPDIR to a folder on a disk, and do not run as root`,
  );
  process.exit(1);
}

for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

for (const part of positionals.length > 0 ? positionals : Object.keys(PARTS)) {
  console.error(part);
  await PARTS[part]();
}

const results = new URL("results/", import.meta.url);
mkdirSync(results, { recursive: true });
writeFileSync(new URL("report.md", results), `${report(samples)}\n`);
writeFileSync(new URL("cycles.svg", results), chart(samples));
console.log(`\n${report(samples)}`);
