import { spawnSync } from "node:child_process";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, it } from "vitest";

const main = fileURLToPath(new URL("../../dist/src/cli/main.js", import.meta.url));

/** Runs the command in a directory that holds only the given files. */
function leasehold(args, files = {}, nodeFlags = []) {
  const cwd = mkdtempSync(join(tmpdir(), "leasehold-cli-"));
  for (const [name, text] of Object.entries<string>(files)) {
    mkdirSync(dirname(join(cwd, name)), { recursive: true });
    writeFileSync(join(cwd, name), text);
  }
  const options = { cwd, env: {}, encoding: "utf8", timeout: 20_000 } as const;
  const { status, stdout, stderr } = spawnSync(process.execPath, [...nodeFlags, main, ...args], options);
  rmSync(cwd, { recursive: true });
  return { status, stdout, stderr };
}

it("a command that calls a server loads no package file by file", () => {
  const files = { "spy.cjs": 'process.on("exit", () => console.log(Object.keys(require.cache).join("\\n")));' };
  const { stdout, stderr } = leasehold(["info", "--address", "no-port"], files, ["--require", "./spy.cjs"]);
  expect(stderr).toContain("the address must be HOST:PORT");
  expect(stdout).toContain("spy.cjs");
  expect(stdout).not.toContain("node_modules");
});

const sloppy = { "q.yaml": "queue:\n- name: jobs\n  mode: PULL\n  retry_parameters: {task_retry_limit: 3}" };
const warning = 'q.yaml:3:9: mode "PULL" should be written pull';

it("check sums up on stdout and warns on stderr", () => {
  const stdout = "q.yaml is valid: 1 queue, 1 warning\n";
  expect(leasehold(["check", "q.yaml"], sloppy)).toEqual({ status: 0, stdout, stderr: `${warning}\n` });
});

it("check shows what a queue keeps", () => {
  const files = { "q.yaml": "queue:\n- {name: jobs, mode: pull, keep_finished: 2d}" };
  expect(leasehold(["check", "q.yaml"], files).stdout).toContain("jobs keeps finished tasks for 2 days");
  expect(JSON.parse(leasehold(["check", "q.yaml", "--json"], files).stdout).queues[1].keepFinishedSeconds).toBe(
    172_800,
  );
});

it("check shows a queue's quotas, also from XML", () => {
  const quotas =
    "<storage-limit>2K</storage-limit><flow-control><max-tasks-per-tag>3</max-tasks-per-tag></flow-control>";
  const files = {
    "q.xml": `<queue-entries><queue><name>jobs</name><mode>pull</mode>${quotas}</queue></queue-entries>`,
  };
  expect(JSON.parse(leasehold(["check", "q.xml", "--json"], files).stdout).queues[1]).toMatchObject({
    storageLimitBytes: 2048,
    flowControl: { fair: true, maxTasksPerTag: 3 },
  });
});

it("check shows a queue's schedules with their next runs", () => {
  const files = { "q.yaml": 'queue:\n- {name: jobs, mode: pull, schedules: [{name: a, cron: "30 9 * * *"}]}' };
  const lines =
    /1 queue, 1 schedule, 0 warnings\n {2}jobs has the schedule a: 30 9 \* \* \* \(UTC\)\n {4}next runs: .*09:30/;
  expect(leasehold(["check", "q.yaml"], files).stdout).toMatch(lines);
  expect(JSON.parse(leasehold(["check", "q.yaml", "--json"], files).stdout).schedules[0].nextRuns).toHaveLength(3);
});

it("check --strict fails on a slip", () => {
  expect(leasehold(["check", "q.yaml", "--strict"], sloppy)).toEqual({ status: 1, stdout: "", stderr: `${warning}\n` });
});

it("check --json gives effective values, the default queue's too", () => {
  const limits = { taskRetryLimit: null, taskAgeLimitSeconds: null };
  expect(JSON.parse(leasehold(["check", "q.yaml", "--json"], sloppy).stdout)).toEqual({
    totalStorageLimitBytes: 104857600,
    queues: [
      {
        name: "default",
        mode: "push",
        ratePerSecond: 5,
        bucketSize: 5,
        maxConcurrentRequests: 1000,
        target: null,
        retry: { ...limits, minBackoffSeconds: 0.1, maxBackoffSeconds: 3600, maxDoublings: 16 },
      },
      {
        name: "jobs",
        mode: "pull",
        ratePerSecond: null,
        bucketSize: null,
        maxConcurrentRequests: null,
        target: null,
        retry: { ...limits, taskRetryLimit: 3, minBackoffSeconds: null, maxBackoffSeconds: null, maxDoublings: null },
      },
    ],
    warnings: [warning],
  });
});

it("check --json gives the backoff that a pull queue sets", () => {
  const files = { "q.yaml": "queue:\n- {name: jobs, mode: pull, retry_parameters: {min_backoff_seconds: 4}}" };
  const { queues } = JSON.parse(leasehold(["check", "q.yaml", "--json"], files).stdout);
  expect(queues[1].retry).toMatchObject({ minBackoffSeconds: 4, maxBackoffSeconds: null, maxDoublings: null });
});

it("check reports a queue's flow control", () => {
  const files = { "q.yaml": "queue:\n- {name: jobs, mode: pull, flow_control: {rate_per_tag: 6/m}}" };
  const { stdout } = leasehold(["check", "q.yaml"], files);
  expect(stdout).toContain("\n  jobs has flow control: fair: true, rate_per_tag: 6/m\n");
  const { queues } = JSON.parse(leasehold(["check", "q.yaml", "--json"], files).stdout);
  expect(queues[1].flowControl).toMatchObject({ fair: true, ratePerTagPerSecond: 0.1, maxLeasedTasks: null });
});

const app = {
  "Queue.YML": "queue:",
  "WEB-INF/dispatch.xml": "<dispatch-entries><dispatch><url>*/a</url><module>w</module></dispatch></dispatch-entries>",
  "WEB-INF/cron.yaml": "cron: [{url: /new-year, schedule: 1 of jan 09:00, timezone: Asia/Tokyo}]",
};

it("check tells a file's kind by its content, and gives a cron job's next runs", () => {
  const { stdout } = leasehold(["check", "queue.xml"], { "queue.xml": app["WEB-INF/cron.yaml"] });
  expect(stdout).toMatch(
    /^queue.xml is valid: 1 cron job, .*\n.*new-year.*\n +next runs:( \d{4}-01-01T00:00:00Z,?){3}\n$/,
  );
});

it("check reads leasehold.yaml, and shows no value", () => {
  const principals = `[{ email: a@x, token_sha256: ${"a".repeat(64)} }, { email: b@x, token_env: UNSET }]`;
  const files = { "leasehold.yaml": `store: postgres://u:hush@127.0.0.1/db\ncron: c.yaml\nprincipals: ${principals}` };
  const warning = "leasehold.yaml:3:110: the environment variable that token_env names is unset or empty";
  const stdout = "leasehold.yaml is valid: 2 server settings, 1 principal, 1 warning\n";
  expect(leasehold(["check", "leasehold.yaml"], files)).toEqual({ status: 0, stdout, stderr: `${warning}\n` });
  expect(JSON.parse(leasehold(["check", "leasehold.yaml", "--json"], files).stdout)).toEqual({
    settings: ["cron", "store"],
    principals: [{ email: "a@x", admin: false }],
    warnings: [warning],
  });
});

it("check --json reports on each file of a folder", () => {
  expect(JSON.parse(leasehold(["check", ".", "--json"], app).stdout).files).toMatchObject([
    { path: "Queue.YML", kind: "queue", queues: [{ name: "default" }] },
    { kind: "dispatch", rules: [{ url: "*/a", service: "w" }], warnings: [] },
    { kind: "cron", jobs: [{ url: "/new-year", nextRuns: { length: 3 } }] },
  ]);
});

it.each([
  [["check", "."], {}, 1, /^there is no queue, dispatch or cron file in \. /],
  [["check", "."], { ...app, "cron.xml": "" }, 1, /^cron.xml and WEB-INF.cron.yaml are each a cron file/],
  [["check", "."], { "queue.yaml": "a", "cron.yaml": "b" }, 1, /^queue.yaml:1:1: .*\ncron.yaml:1:1: .*\n$/],
  [["serve", "--app", "gone"], {}, 1, /^cannot read gone: no such file or directory\n$/],
  [["check", "gone.yaml"], {}, 1, /^cannot read gone.yaml: no such file or directory\n$/],
  [["check", "big.yaml"], { "big.yaml": "#".repeat(2 ** 21) }, 1, /^big.yaml:1:1: .*1 MiB\n$/],
  [["serve"], { "leasehold.yaml": "port: x" }, 1, /^leasehold.yaml:1:7: port must be .*\n$/],
  [["serve", "--port", "x"], {}, 2, /^--port must be .*\n$/],
  [["check"], {}, 2, /missing required argument/],
  [[], {}, 2, /^Usage: leasehold/],
])("%j fails with a message", (args, files, status, message) => {
  expect(leasehold(args, files)).toEqual({ status, stdout: "", stderr: expect.stringMatching(message) });
});

it("prints its version and its help", () => {
  const { version } = JSON.parse(readFileSync(new URL("../../package.json", import.meta.url), "utf8"));
  expect(leasehold(["--version"])).toEqual({ status: 0, stdout: `${version}\n`, stderr: "" });
  expect(leasehold(["serve", "--help"])).toMatchObject({
    status: 0,
    stdout: expect.stringContaining("--http-port <N>"),
  });
});
