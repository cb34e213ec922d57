// Real servers run healthy and broken queues and cron jobs, and are scraped once a minute by their clock. Prometheus's
// own promtool then evaluates the manual's alerts on those scrapes.
import { spawnSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { DAY, MINUTE } from "../../src/core/time.js";
import { ROOT } from "../packaging/project.js";
import { scratchDirectory } from "../support/process.js";
import { startWithQueues } from "../support/queue.js";
import { ScheduleDriver } from "../support/schedules.js";
import { scrape } from "../support/scrape.js";
import { startTestServer } from "../support/server.js";
import { item, startWithWorkflows } from "../support/workflow-driver.js";
import { MINUTES, recordIncident, type Series } from "./incident.js";

const MANUAL = readFileSync(join(ROOT, "docs/operating.md"), "utf8");
const RULES = /^```yaml\n(groups:\n.*?)^```$/ms.exec(MANUAL)?.[1] ?? "";
const HAS_PROMTOOL = spawnSync("promtool", ["--version"]).status === 0;

/** An alert's labels. */
type Alert = Record<string, string>;

const ofQueues = (alertname: string, ...queues: string[]): Alert[] => queues.map((queue) => ({ alertname, queue }));
const ofJobs = (alertname: string, ...jobs: string[]): Alert[] => jobs.map((cron_job) => ({ alertname, cron_job }));

/** Expects exactly these alerts to have fired in a range of minutes, both ends included. */
function firedBetween(from: number, to: number, alerts: Alert[]) {
  const firing = `last_over_time(ALERTS{alertstate="firing"}[${(to - from) * 60 + 1}s])`;
  const labelsOf = (alert: Alert) => Object.entries(alert).map(([label, value]) => `${label}="${value}"`);
  return {
    expr: `count by (alertname, queue, cron_job) (${firing})`,
    eval_time: `${to}m`,
    exp_samples: alerts.map((alert) => ({ labels: `{${labelsOf(alert).join(",")}}`, value: 1 })),
  };
}

const firingAt = (minute: number, alerts: Alert[]) => firedBetween(minute, minute, alerts);

function expectOfRules(input_series: Series[], promql_expr_test: object[]): void {
  const cwd = scratchDirectory();
  const tests = [{ interval: "1m", input_series, promql_expr_test }];
  writeFileSync(join(cwd, "rules.yaml"), RULES);
  writeFileSync(join(cwd, "test.yaml"), JSON.stringify({ rule_files: ["rules.yaml"], tests }));
  const { status, stdout, stderr } = spawnSync("promtool", ["test", "rules", "test.yaml"], { cwd, encoding: "utf8" });
  expect(status, stdout + stderr).toBe(0);
}

test("the manual names only metrics that a server has, and its table has them all", async () => {
  const { httpUrl } = await startTestServer();
  const text = await (await fetch(`${httpUrl}/metrics`)).text();
  const served = [...text.matchAll(/^# TYPE leasehold_(\w+)/gm)].map(([, name]) => name);
  const used = [...MANUAL.matchAll(/\bleasehold_(\w+)/g)].map(([, name]) => name);
  expect(used).not.toEqual([]);
  expect(used.filter((name) => !served.includes(name))).toEqual([]);
  const cells = [...MANUAL.matchAll(/^\| (.*?) \| (?:gauge|counter|histogram) /gm)].map(([, cell]) => cell);
  expect(cells.join().match(/\w+/g)?.sort()).toEqual(served.sort());
});

describe.skipIf(!HAS_PROMTOOL)("the manual's alerts", () => {
  test.each([1, 2])(
    "fire for what is broken and for nothing else, on %i server(s)",
    { timeout: 180_000 },
    async (n) => {
      const alwaysFailing = ["pull-failing", "pull-expiring", "push-failing"];
      const early = [
        ...ofQueues("QueueIsFailing", ...alwaysFailing, "pull-mostly-failing"),
        ...ofQueues("QueueIsBehind", "pull-abandoned"),
        ...ofQueues("TasksHaveFailed", "pull-mostly-failing", "push-gave-up"),
        ...ofJobs("CronJobIsFailing", "failing"),
        ...ofJobs("CronJobIsOverdue", "no-address"),
      ];
      const all = [
        ...early,
        ...ofQueues("QueueIsStuck", ...alwaysFailing, "pull-hourly-retry", "push-hourly-retry"),
        ...ofJobs("CronJobIsFailing", "breaks-later"),
      ];
      expectOfRules(await recordIncident(n), [
        firingAt(20, early),
        firingAt(40, all),
        firingAt(MINUTES - 1, all),
        firedBetween(0, MINUTES - 1, all),
        // The scrapes have ended by then, as they do when every server is down.
        firingAt(MINUTES + 15, [{ alertname: "LeaseholdIsDown" }]),
      ]);
    },
  );

  test("fire for a failed workflow and for an old one", async () => {
    const { server, jobs, flow } = await startWithWorkflows();
    await flow.create([item("a")]);
    const young = await scrape(server);
    await server.advance(2 * DAY);
    const old = await scrape(server);
    await jobs.run("a");
    const failed = await scrape(server);
    const series = Object.keys(young)
      .filter((name) => name.startsWith("workflows_"))
      .map((name) => ({
        series: `leasehold_${name}`,
        values: [young, old, failed].map((each) => each[name]).join(" "),
      }));
    const alerts = [[], [{ alertname: "WorkflowIsOld" }], [{ alertname: "WorkflowsHaveFailed" }]];
    expectOfRules(
      series,
      alerts.map((firing, minute) => firingAt(minute, firing)),
    );
  });

  test("fire for a schedule that is skipped again and again, and not for one that is skipped once", async () => {
    const { server, other } = await startWithQueues();
    await Promise.all(["jobs", "other"].map((queue) => new ScheduleDriver(server, queue).put()));
    const scrapes: Record<string, number>[] = [];
    for (let minute = 0; minute < 7; minute++) {
      scrapes.push(await scrape(server));
      if (minute % 2 === 0) await other.purge();
      await server.advance(MINUTE);
    }
    const series = Object.keys(scrapes[0])
      .filter((name) => /^(?:schedule_|queue_running|storage_limit)/.test(name))
      .map((name) => ({ series: `leasehold_${name}`, values: scrapes.map((each) => each[name]).join(" ") }));
    expectOfRules(series, [firedBetween(0, 3, []), firingAt(6, ofQueues("ScheduleIsSkipped", "jobs"))]);
  });

  test("fire when a quota or the total limit refuses a task, and end when none does", async () => {
    const queues = "total_storage_limit: 1000B\nqueue: [{ name: jobs, mode: pull, storage_limit: 100B }]";
    const server = await startTestServer({ queues });
    const before = await scrape(server);
    for (const queue of ["jobs", "default"]) {
      await expect(server.tasks.enqueueTask({ queue, task: { payload: new Uint8Array(1000) } })).rejects.toThrow();
    }
    const after = await scrape(server);
    const series = Object.keys(before).map((name) => ({
      series: `leasehold_${name}`,
      values: `${before[name]}+0x4 ${after[name]}+0x19`,
    }));
    const alerts = [{ alertname: "StorageRefusesTasks" }, ...ofQueues("QuotaRefusesTasks", "jobs")];
    expectOfRules(series, [firedBetween(0, 4, []), firingAt(6, alerts), firedBetween(17, 24, [])]);
  });

  test("fire when the storage is nearly full, and end when it is not", async () => {
    const server = await startTestServer({ queues: "total_storage_limit: 1000B\nqueue: [{ name: jobs, mode: pull }]" });
    await server.tasks.enqueueTask({ queue: "jobs", task: { payload: new Uint8Array(800) } });
    const full = await scrape(server);
    await server.queues.purgeQueue({ name: "jobs" });
    const empty = await scrape(server);
    const series = Object.keys(full).map((name) => ({
      series: `leasehold_${name}`,
      values: `${full[name]}+0x9 ${empty[name]}+0x9`,
    }));
    expectOfRules(series, [firingAt(6, [{ alertname: "StorageIsNearlyFull" }]), firedBetween(11, 19, [])]);
  });
});
