import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { NGINX } from "../test/support/nginx-command.js";
import { check } from "./checker.js";
import { type Cluster, startOnPostgres, startOnSqlite } from "./cluster.js";
import { checkEndings, type EndingHistory, endingCoverage } from "./ending/checker.js";
import { runEndings } from "./ending/workload.js";
import { groupBy } from "./group-by.js";
import { startHandler } from "./handler.js";
import { emptyHistory, type History, hasReachedLimit } from "./history.js";
import { checkQuotas, type QuotaHistory, quotaCoverage } from "./quotas/checker.js";
import { runQuotas } from "./quotas/workload.js";
import { checkRepeats, type RepeatHistory, repeatsAfterLoss } from "./repeat/checker.js";
import { runRepeats } from "./repeat/workload.js";
import { LIMITED, ORDERED, PACED, rareCases } from "./run.js";
import { checkSchedules, emptyScheduleHistory, scheduleCoverage } from "./schedules/checker.js";
import { runSchedules } from "./schedules/workload.js";
import { SeededRandom } from "./seeded-random.js";
import { runSteady } from "./steady.js";
import { waitFor } from "./wait-for.js";
import { checkWork } from "./work/checker.js";
import { untestedPaths, workCoverage } from "./work/coverage.js";
import { emptyWorkHistory, type WorkHistory } from "./work/history.js";
import { runWorkers } from "./work/workload.js";
import { checkWorkflows, rareWorkflowCases, type WorkflowHistory, workflowCoverage } from "./workflows/checker.js";
import { runWorkflows } from "./workflows/workload.js";
import { runWorkload } from "./workload.js";

const STARTS: Record<string, (flags: readonly string[]) => Promise<Cluster>> = {
  sqlite: startOnSqlite,
  postgres: startOnPostgres,
};
const MOST_FAULTS = 2000;
/** A link goes silent together with the first fault, and then with one fault in this many. */
const FAULTS_PER_SILENCE = 4;
/** `stop()` can be judged only in a calm, so there is one after this many faults. */
const FAULTS_PER_CALM = 25;
const CALM_MS = 3000;
const SECONDS_PER_FAULT = 20;
/** A dead server's push leases last 15 seconds. */
const DRAIN_MS = 60_000;

for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));
if (process.argv[2] === "steady") process.exit(await runSteady(process.argv.slice(3)));

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { faults: { type: "string", default: "20" }, seed: { type: "string", default: "1" } },
});
const [faults, seed] = [Number(values.faults), Number(values.seed)];
const stores = positionals.length > 0 ? positionals : Object.keys(STARTS);
if (!(faults >= 1 && faults <= MOST_FAULTS && seed >= 0) || stores.some((store) => !Object.hasOwn(STARTS, store))) {
  console.error(`usage: npm run soak -- [sqlite] [postgres] [--faults 1..${MOST_FAULTS}] [--seed N]`);
  console.error("       npm run soak -- steady [--cycles N]");
  process.exit(2);
}

const giveUp = (): never => {
  throw new Error("the soak is stuck");
};
setTimeout(giveUp, stores.length * (faults * SECONDS_PER_FAULT * 1000 + 9 * DRAIN_MS)).unref();

for (const store of stores) {
  const history = emptyHistory();
  const handler = await startHandler(history, new SeededRandom(seed, "handler"));
  const cluster = await STARTS[store]([`--service=default=${handler.url}`]);
  const struck: Record<string, number> = {};
  const work = emptyWorkHistory();
  const repeats: RepeatHistory = { made: [], stored: [] };
  const endings: EndingHistory = { servers: cluster.addresses.length, tasks: [], faults: work.faults };
  const workflows: WorkflowHistory = { workflows: [], faults: work.faults };
  const schedules = emptyScheduleHistory();
  const quotas: QuotaHistory = { listings: [] };
  const began = performance.now();
  const shared = { seed, addresses: cluster.addresses, drainMs: DRAIN_MS };
  await runWorkload({
    ...shared,
    history,
    meanwhile: (stopProducers) =>
      runWorkers({
        ...shared,
        history: work,
        async meanwhile(silenceLink) {
          const over = strike(cluster, history, struck, work, silenceLink)
            .then(() => waitFor(DRAIN_MS, async () => hasReachedLimit(history)))
            // What follows the faults needs room in the store, which the other producers keep full.
            .then(stopProducers);
          const meanwhile = (): Promise<void> => over;
          await Promise.all([
            runRepeats({ ...shared, history: repeats, meanwhile }),
            runEndings({ ...shared, history: endings, meanwhile }),
            runWorkflows({ ...shared, history: workflows, handler, meanwhile }),
            runSchedules({ ...shared, history: schedules, meanwhile }),
            runQuotas({ ...shared, history: quotas, meanwhile }),
          ]);
        },
      }),
  });
  const seconds = Math.round((performance.now() - began) / 1000);
  await cluster.stop();
  handler.close();

  const violations = [
    ...check(history),
    ...checkWork(work),
    ...checkRepeats(repeats),
    ...checkEndings(endings),
    ...checkWorkflows(workflows),
    ...checkSchedules(schedules),
    ...checkQuotas(quotas),
  ];
  const repeated = repeatsAfterLoss(repeats);
  console.log(`${store}, seed ${seed}:`, {
    faults: struck,
    seconds,
    ...counts(history),
    "handler runs": work.runs.length,
    "handler runs during the faults": work.runs.filter(({ start }) => start < (work.faults.at(-1)?.end ?? 0)).length,
    ...workCoverage(work),
    "enqueues on failing links": byVerdict(repeats.made),
    "of those, repeated after a lost response": repeated,
    "awaited tasks": endings.tasks.length,
    ...endingCoverage(endings),
    workflows: workflows.workflows.length,
    ...workflowCoverage(workflows),
    ...scheduleCoverage(schedules),
    ...quotaCoverage(quotas),
    violations: violations.length,
  });
  for (const [guarantee, found] of groupBy(violations, (violation) => violation.guarantee)) {
    console.log(`BROKEN ${found.length} times: ${guarantee}`);
    for (const { evidence } of found.slice(0, 3)) console.log(JSON.stringify(evidence));
  }
  const gaps = untestedPaths(work).map((path) => `there were no ${path}; run with more --faults`);
  if (!hasReachedLimit(history)) gaps.push("the storage limit was never reached; run with more --faults");
  for (const [route, count] of Object.entries(repeated)) {
    if (count === 0) gaps.push(`no enqueue was repeated after a lost response (${route}); run with more --faults`);
  }
  const rare = rareCases({ ...endingCoverage(endings), ...scheduleCoverage(schedules), ...quotaCoverage(quotas) });
  for (const name of [...rare, ...rareWorkflowCases(workflows)]) {
    gaps.push(`there were too few ${name}; run with more --faults`);
  }
  if (NGINX === undefined) gaps.push("no worker or producer ran behind a proxy; install nginx");
  for (const gap of gaps) console.log(`NOT TESTED: ${gap}`);
  if (violations.length > 0 || gaps.length > 0) process.exitCode = 1;
}

async function strike(
  cluster: Cluster,
  history: History,
  struck: Record<string, number>,
  work: WorkHistory,
  silenceLink: () => void,
): Promise<void> {
  const random = new SeededRandom(seed, "faults");
  const names = Object.entries(cluster.faults).flatMap(([name, [weight]]) => Array<string>(weight).fill(name));
  for (let count = 0; count <= faults; count++) {
    // A fault proves nothing unless work is under way, and the last one must be recovered from too.
    const [leases, runs] = [history.leases.length, work.runs.length];
    while (history.leases.length === leases || work.runs.length === runs) await sleep(10);
    await sleep(random.between(0, 600));
    if (count === faults) return;
    if (count > 0 && count % FAULTS_PER_CALM === 0) await sleep(CALM_MS);
    const name = random.pick(names);
    if (count % FAULTS_PER_SILENCE === 0) silenceLink();
    const start = Date.now();
    await cluster.faults[name][1](random);
    work.faults.push({ start, end: Date.now() });
    struck[name] = (struck[name] ?? 0) + 1;
  }
}

function byVerdict(calls: readonly { verdict: string }[]): string {
  return ["ok", "refused", "unknown"]
    .map((verdict) => `${calls.filter((call) => call.verdict === verdict).length} ${verdict}`)
    .join(", ");
}

function counts({ enqueues, leases, uses, deliveries, storage }: History): object {
  return {
    enqueues: byVerdict(enqueues),
    "enqueues refused at the storage limit": enqueues.filter(({ isOverLimit }) => isOverLimit).length,
    leases: leases.length,
    "leases on the ordered queue": leases.filter(({ queue }) => queue === ORDERED).length,
    "leases on the limited queue": leases.filter(({ queue }) => queue === LIMITED).length,
    "leases on the paced queue": leases.filter(({ queue }) => queue === PACED).length,
    "uses of a token": byVerdict(uses),
    "push requests": deliveries.length,
    "push requests in an outage": deliveries.filter(({ status }) => status === 503).length,
    "fullest storage": `${storage.reduce((most, { usedBytes }) => Math.max(most, usedBytes), 0)} of ${storage[0].limitBytes} bytes`,
  };
}
