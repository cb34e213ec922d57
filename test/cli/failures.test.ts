import { expect, test } from "vitest";
import { clientOf } from "../support/client.js";
import { startHandler } from "../support/handler.js";
import { startTestServer } from "../support/server.js";
import { commandLine } from "./terminal.js";

async function start() {
  const server = await startTestServer({ queues: "queue:\n- {name: jobs, mode: pull}" });
  const jobs = clientOf(server.address).queue("jobs");
  const leaseToken = async () => (await jobs.leaseTasks())[0].leaseToken;
  /** Makes one failed task for each tag, a second apart. */
  async function failTagged(...tags: string[]) {
    for (const [index, tag] of tags.entries()) {
      await jobs.enqueue({ name: `task-${index}`, tag });
      await jobs.failTasks(await jobs.leaseTasks(), { error: `no account ${tag}\nat work`, permanent: true });
      await server.advance(1000);
    }
  }
  return { server, jobs, leasehold: commandLine(server), leaseToken, failTagged };
}

test("tasks fail records errors, which tasks show prints as text with their lines", async () => {
  const { server, jobs, leasehold, leaseToken } = await start();
  await jobs.enqueue({ name: "one" });
  const first = await leasehold(
    `tasks fail jobs one --lease-token ${await leaseToken()} --error busy --retry-after 30`,
  );
  expect(first.stdout).toBe("Recorded the failure of one. It is due again at 2030-01-01T00:00:30Z.\n");
  await server.advance(30_000);
  const error = "bad \x1b[2J\r\nState  due\n\tat work\n";
  const command = [
    "tasks",
    "fail",
    "jobs",
    "one",
    "--lease-token",
    await leaseToken(),
    "--permanent",
    "--error",
    error,
  ];
  expect((await leasehold([...command, "--json"])).json()).toEqual({ name: "one", state: "failed", eta: null });
  expect(await leasehold(command)).toMatchObject({ status: 1, stderr: expect.stringContaining("TASK_LEASE_EXPIRED") });

  expect((await leasehold("tasks show jobs one")).stdout.split("\n").slice(-6, -1)).toEqual([
    "Failed attempts, oldest first",
    "  2030-01-01T00:00:00Z busy",
    "  2030-01-01T00:00:30Z bad \\u001b[2J",
    "    State  due",
    "        at work",
  ]);
  expect((await leasehold("tasks show jobs one --json")).json().attemptHistory).toHaveLength(2);
  expect((await leasehold("tasks list jobs")).stdout).toMatch(/ bad \\u001b\[2J\n$/);
  expect((await leasehold("queues show jobs")).stdout).not.toContain("\x1b");
});

test("tasks reschedule moves a waiting task, and a leased one only with its token", async () => {
  const { jobs, leasehold, leaseToken } = await start();
  await jobs.enqueue({ name: "one" });
  const token = await leaseToken();
  expect((await leasehold("tasks reschedule jobs one")).stderr).toContain("TASK_NOT_WAITING");
  expect((await leasehold(["tasks", "reschedule", "jobs", "one", "--lease-token", ""])).status).toBe(1);
  const moved = await leasehold(`tasks reschedule jobs one --lease-token ${token} --countdown 60`);
  expect(moved.stdout).toBe("one is due at 2030-01-01T00:01:00Z.\n");
  await leasehold("tasks reschedule jobs one --eta 2030-01-02T00:00:00Z");
  expect(await jobs.getTask("one")).toMatchObject({ attempts: 0, eta: new Date("2030-01-02T00:00:00Z") });
});

test("--tag narrows retrying and deleting failed tasks, and deleting asks with the number", async () => {
  const { jobs, leasehold, failTagged } = await start();
  await failTagged("acme", "acme", "beta", "beta", "", "rest");
  expect((await leasehold("tasks retry jobs task-0 --tag acme")).status).toBe(2);
  expect((await leasehold("tasks retry jobs --tag acme")).stdout).toContain('2 failed tasks with the tag "acme"');
  const declined = await leasehold("tasks delete-failed jobs --tag beta", { isTTY: true, input: "n\n" });
  expect(declined.stderr).toContain('Really delete 2 failed tasks with the tag "beta" from jobs?');
  expect((await leasehold("tasks delete-failed jobs --tag beta --yes --json")).json()).toEqual({ deleted: 2 });
  const untagged = await leasehold(["tasks", "delete-failed", "jobs", "--tag", ""], { isTTY: true, input: "y\n" });
  expect(untagged.stderr).toContain("Really delete up to 2 failed tasks with no tag");
  expect(untagged.stdout).toBe("Deleted 1 failed task with no tag.\n");
  expect((await leasehold("tasks delete-failed jobs")).status).toBe(2);
  expect((await leasehold("tasks delete-failed jobs -y")).stdout).toBe("Deleted 1 failed task.\n");
  expect((await jobs.get()).stats).toMatchObject({ tasks: 2, failed: 0 });
});

test("a broken queue looks broken", async () => {
  const { jobs, leasehold, failTagged } = await start();
  await failTagged("acme", "acme", "beta");
  await jobs.enqueue({ name: "live" });
  await jobs.failTasks(await jobs.leaseTasks(), { error: "no account beta" });
  const list = (await leasehold("queues list")).stdout;
  expect(list).toMatch(/TASKS +LEASED +RETRYING +FAILED +DONE\/MIN +ERRORS\/MIN/);
  expect(list).toMatch(/jobs +pull +failing +1 +0 +1 +3 +0 +4 /);
  const shown = (await leasehold("queues show jobs")).stdout;
  expect(shown).toMatch(/^Retrying +1\n[\s\S]*^Errors +4 in the last minute\nCommonest errors in the queue\n/m);
  expect(shown).toMatch(/ 0 +2 +acme +task-1 +no account acme\n/);
  expect(shown).toMatch(/ 1 +1 +- +live +no account beta\n/);
  expect((await leasehold("tasks summary jobs --tag acme")).stdout).toMatch(/^Failed +2\nCommonest/m);
  const newest = await leasehold("tasks list jobs --state failed --newest-first --limit 1 --json");
  expect(newest.json().tasks).toMatchObject([{ name: "task-2" }]);
  expect((await leasehold("info")).stdout).toMatch(/^Version +\d.*\nFeatures +failure_handling/);
});

test("cron list gives a reason to wait only for a job that is held back", async () => {
  const schedule = "every day 09:00";
  const cron = JSON.stringify({
    cron: [
      { url: "/well", schedule },
      { url: "/lost", schedule, target: "gone" },
    ],
  });
  const leasehold = commandLine(await startTestServer({ services: { default: (await startHandler()).url }, cron }));
  const { stdout } = await leasehold("cron list");
  expect(stdout).toMatch(/^well .* -$/m);
  expect(stdout).toMatch(/^lost .*no address/m);
});

test("cron list shows a job's last success", async () => {
  const handler = await startHandler();
  const cron = "cron:\n- {url: /sum, schedule: every day 09:00}";
  const leasehold = commandLine(await startTestServer({ services: { default: handler.url }, cron }));
  await leasehold("cron run sum");
  const lastSuccess = async () => (await leasehold("cron list --json")).json().jobs[0].lastSuccess;
  await expect.poll(lastSuccess).toBe("2030-01-01T00:00:00.000Z");
  expect((await leasehold("cron list")).stdout).toMatch(/LAST SUCCESS +WAITING\n.*HTTP 200 +2030-01-01T00:00:00Z /);
});

test("a queue whose attempts mostly fail is listed as failing, as in the console", async () => {
  const { leasehold, failTagged } = await start();
  expect((await leasehold("queues list")).stdout).toMatch(/^jobs +pull +running /m);
  await failTagged("a", "b", "c", "d", "e");
  expect((await leasehold("queues list")).stdout).toMatch(/^jobs +pull +failing /m);
  expect((await leasehold("queues show jobs --json")).json().state).toBe("running");
});
