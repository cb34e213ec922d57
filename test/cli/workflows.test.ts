import { expect, test } from "vitest";
import { startWithQueues, times } from "../support/queue.js";
import { seconds } from "../support/rpc.js";
import { commandLine } from "./terminal.js";

const item = (key: string, ...after: string[]) => ({ key, queue: "jobs", after, task: { name: `task-${key}` } });
const CHAIN = {
  name: "flow",
  tasks: [item("a"), item("b", "a")],
  onFinish: { queue: "other", task: { name: "report" } },
};

async function start() {
  const rig = await startWithQueues();
  return { leasehold: commandLine(rig.server), ...rig };
}

test("a wait fails with its workflow, show names the cause, and after a retry the wait succeeds", async () => {
  const { server, jobs, leasehold } = await start();
  await server.workflows.createWorkflow(CHAIN);
  const waiting = leasehold("workflows wait flow");
  await jobs.fail(await jobs.leaseOne(), { permanent: true, error: "bad \x1b[2J row\nat line 7" });
  expect(await waiting).toMatchObject({ status: 1, stdout: "" });
  expect((await waiting).stderr).toMatch(/^Workflow flow has failed: 0 of 2 completed, 1 failed, 1 skipped\./);
  const asJson = await leasehold("workflows wait flow --json");
  expect([asJson.status, asJson.json().state]).toEqual([1, "failed"]);
  expect((await leasehold("workflows show flow")).stdout).toMatch(
    /^Failed: 1\n.*\n +a +jobs +task-a +1 .*bad \\u001b\[2J row\n$/m,
  );
  expect((await leasehold("tasks list jobs --state skipped")).stdout).toMatch(
    /^task-b +skipped .* flow +b .*"a" failed/m,
  );

  expect((await leasehold("workflows retry flow")).stdout).toBe(
    "Retried 1 failed task.\nWorkflow flow is running: 0 of 2 completed.\n",
  );
  for (const _ of CHAIN.tasks) {
    await jobs.finish(await jobs.leaseOne());
    await server.settled();
  }
  const stdout = "Workflow flow has completed: 2 of 2 completed.\n";
  expect(await leasehold("workflows wait flow")).toMatchObject({ status: 0, stdout });
  expect((await leasehold("workflows retry flow")).stdout).toBe(`There was no failed task to retry.\n${stdout}`);
});

test("show says what a workflow is waiting for", async () => {
  const { server, jobs, leasehold } = await start();
  const later = { key: "later", queue: "jobs", task: { countdown: seconds(60) } };
  const held = { key: "held", queue: "idle", task: { url: "/" } };
  const tasks = [item("a"), later, held, ...times(12, (index) => item(`b${index}`, "a"))];
  await server.workflows.createWorkflow({ name: "flow", open: true, tasks });
  await jobs.leaseOne();
  const { stdout } = await leasehold("workflows show flow");
  expect(stdout).toMatch(/^Waiting for +15 tasks to end, and a call that closes it/m);
  expect(stdout).toMatch(/^Running: 1\n.*\n +a +jobs +task-a/m);
  expect(stdout).toMatch(/^Due: 1\n.*\n +held +idle .*(rate is 0|no address)/m);
  expect(stdout).toMatch(/^Scheduled: 1\n.*\n +later .*its ETA has not come; due at/m);
  expect(stdout).toMatch(/^Blocked: 12$/m);
  const shown = (await leasehold("workflows show flow --json")).json();
  expect(shown).toMatchObject({ open: true, tasks: { blocked: { count: 12, capped: false }, failed: { count: 0 } } });
  expect(shown.tasks.leased.first).toMatchObject([{ workflowKey: "a", name: "task-a" }]);
});

test("the commands for queues and tasks know blocked tasks", async () => {
  const { server, leasehold } = await start();
  await server.workflows.createWorkflow(CHAIN);
  expect((await leasehold("tasks list jobs --state blocked --json")).json().tasks).toMatchObject([{ name: "task-b" }]);
  expect((await leasehold("tasks show jobs task-b")).stdout).toMatch(/^Workflow +flow\nKey +b$/m);
  expect((await leasehold("tasks show other report")).stdout).toMatch(/^Key +\(on_finish\)$/m);
  expect((await leasehold("tasks summary jobs")).stdout).toMatch(/^Due +1\nLeased +0\nBlocked +1$/m);
  expect((await leasehold("queues show jobs")).stdout).toMatch(/^Blocked +1$/m);
  expect((await leasehold("queues list")).stdout).toMatch(/LEASED +BLOCKED/);
  const refused = await leasehold("tasks delete other report --yes");
  expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining("is the on_finish of workflow") });
});

test("cancel asks first, and a cancelled workflow is neither a success nor retried", async () => {
  const { server, leasehold } = await start();
  await server.workflows.createWorkflow(CHAIN);
  expect((await leasehold("workflows cancel flow")).status).toBe(2);
  const cancelled = await leasehold("workflows cancel flow", { isTTY: true, input: "y\n" });
  expect(cancelled.stderr).toBe("Really cancel the workflow flow with 2 live tasks? [y/N] ");
  expect(cancelled.stdout).toBe("Workflow flow was cancelled: 0 of 2 completed, 2 cancelled.\n");
  expect((await leasehold("workflows cancel flow --json")).json().state).toBe("cancelled");
  expect((await leasehold("workflows wait flow")).status).toBe(1);
  expect((await leasehold("workflows retry flow")).stderr).toMatch(/^WORKFLOW_FINISHED/);
});

test("list filters by state, and goes on from a token", async () => {
  const { server, leasehold } = await start();
  expect((await leasehold("workflows list")).stderr).toBe("No workflows.\n");
  for (const name of ["one", "two", "three"]) await server.workflows.createWorkflow({ name, open: name !== "two" });
  expect((await leasehold("workflows list --state completed")).stdout).toMatch(/^WORKFLOW .*\ntwo +completed .*\n$/);
  const first = (await leasehold("workflows list --limit 2 --json")).json();
  expect(first.workflows).toMatchObject([{ name: "three" }, { name: "two" }]);
  expect((await leasehold(`workflows list --page-token ${first.nextPageToken}`)).stdout).toMatch(
    /\none +running, open .*\n$/,
  );
});

test.for(["show", "wait", "cancel", "retry"])("%s names an unknown workflow", async (command) => {
  const { leasehold } = await start();
  const { status, stderr } = await leasehold(`workflows ${command} nothing`);
  expect([status, stderr]).toEqual([1, expect.stringMatching(/^UNKNOWN_WORKFLOW: .*nothing/)]);
});
