import type { Page } from "playwright-core";
import { expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { MINUTE } from "../../src/core/time.js";
import { QueueDriver, startWithQueues, times } from "../support/queue.js";
import { startTestServer, type TestServer } from "../support/server.js";
import { badgeOf, button, cellsOf, confirm, link, panel, rowNames, signIn, textOf, useChromium } from "./browser.js";

const open = useChromium();

const item = (key: string, ...after: string[]) => ({ key, queue: "jobs", after, task: { name: key } });
const ON_FINISH = { queue: "other", task: { name: "report" } };

const boxesOf = (page: Page) =>
  expect.poll(async () => (await page.locator(".box").allInnerTexts()).map((text) => text.replaceAll("\n", " | ")));

async function create(server: TestServer, tasks: ReturnType<typeof item>[]): Promise<void> {
  await server.workflows.createWorkflow({ name: "flow", open: true });
  for (let start = 0; start < tasks.length; start += 1000)
    await server.workflows.addWorkflowTasks({ name: "flow", tasks: tasks.slice(start, start + 1000) });
  await server.workflows.addWorkflowTasks({ name: "flow", close: true });
}

/** Ends all the tasks that are due. The one that is named `failing` fails for good, and the others complete. */
async function work(server: TestServer, jobs: QueueDriver, failing?: string): Promise<void> {
  const leased = await jobs.lease();
  const requests = leased
    .filter(({ name }) => name !== failing)
    .map(({ name, leaseToken }) => ({ queue: "jobs", name, leaseToken }));
  if (requests.length > 0) await server.tasks.deleteTasks({ requests });
  const failed = leased.find(({ name }) => name === failing);
  if (failed)
    await jobs.fail(failed, { permanent: true, error: "row 7 has no <b>date</b>\n  at parse (import.js:12)" });
  await server.settled();
}

test("an operator finds the failed task among a thousand, retries it, and sees the workflow complete", async () => {
  const { server, jobs } = await startWithQueues();
  const parts = times(1000, (index) => `part-${index}`);
  await create(server, [item("split"), ...parts.map((key) => item(key, "split")), item("join", ...parts)]);
  await work(server, jobs);
  await work(server, jobs, "part-777");

  const page = await open(server);
  await link(page, "Workflows").click();
  await button(page, "Failed").click();
  await cellsOf(page, "Progress").toEqual(["1,000 of 1,002 completed, 1 failed, 1 skipped"]);
  await link(page, "flow").click();
  await boxesOf(page).toEqual([
    "split | in jobs | completed",
    "1,000 tasks | part-0 … part-999 | in jobs | 1 failed | 999 completed",
    "join | in jobs | skipped",
  ]);
  await cellsOf(panel(page, "1 failed task"), "Why").toEqual([expect.stringContaining("row 7 has no <b>date</b>")]);
  await button(page, "1,000 tasks").click();
  await link(panel(page, "Graph"), "part-777").click();
  await textOf(panel(page, "Failed attempts")).toContain("at parse (import.js:12)");
  await link(page, "flow").click();

  await button(page, "Retry").click();
  await confirm(page, "Retry 1 failed task?");
  await boxesOf(page).toContain("join | in jobs | blocked");
  await work(server, jobs);
  await work(server, jobs);
  await textOf(page.locator(".heading .badge")).toBe("completed");
  await boxesOf(page).toContain("1,000 tasks | part-0 … part-999 | in jobs | 1,000 completed");
  expect(await page.locator(".heading button").count()).toBe(0);
});

test.for([
  ["a chain", times(1000, (i) => (i ? item(`s${i}`, `s${i - 1}`) : item("s0"))), ["1,000 tasks in a row"]],
  [
    "a diamond",
    [item("a"), item("__proto__", "a"), item("c", "a"), item("d", "__proto__", "c")],
    ["a", "__proto__", "c", "d"],
  ],
  ["pipelines", times(50, (i) => [item(`a${i}`), item(`b${i}`, `a${i}`)]).flat(), ["50 tasks", "50 tasks"]],
  [
    "a ladder that cannot be folded",
    times(500, (i) => item(`s${i}`, ...[i - 1, i - 2].filter((j) => j >= 0).map((j) => `s${j}`))),
    [...times(60, (i) => `s${i}`), "440 more tasks"],
  ],
] as const)("the graph of %s has few boxes", async ([, tasks, titles]) => {
  const { server } = await startWithQueues();
  await create(server, [...tasks]);
  const page = await open(server, "workflow=flow");
  await expect.poll(() => page.locator(".box > :first-child").allInnerTexts()).toEqual(titles);
});

test("a large workflow is read in part, and its completed tasks only once", async () => {
  const { server, jobs } = await startWithQueues();
  await create(
    server,
    times(6000, (index) => item(`t${index}`)),
  );
  for (let round = 0; round < 4; round++) await work(server, jobs);
  await server.tasks.cancelTask({ queue: "jobs", name: "t5999" });
  const page = await open(server, "workflow=flow");
  await textOf(panel(page, "Graph")).toContain("It shows 5,000 of 6,000 tasks.");
  await boxesOf(page).toContain("1,000 more tasks | not drawn");
  await cellsOf(panel(page, "1 cancelled task"), "Key").toEqual(["t5999"]);

  let graphPages = 0;
  page.on("request", (request) => request.postData()?.includes("afterKeys") && graphPages++);
  await work(server, jobs);
  await page.clock.fastForward(MINUTE);
  await boxesOf(page).toContain("5,000 tasks | t0 … t4999 | in jobs | 5,000 completed");
  expect(graphPages).toBe(1);
});

test("a workflow is cancelled after a question, and its failed on_finish is retried", async () => {
  const { server, other } = await startWithQueues();
  await server.workflows.createWorkflow({ name: "flow", open: true, tasks: [item("a")], onFinish: ON_FINISH });
  const page = await open(server, "workflow=flow");
  await textOf(page.getByRole("main")).toContain("This workflow is open");
  await button(page, "Cancel").click();
  await confirm(page, "Cancel flow?");
  await boxesOf(page).toEqual(["a | in jobs | cancelled", "on_finish | in other | released"]);
  await other.fail(await other.leaseOne(), { permanent: true });
  await button(page, "Retry").click();
  await confirm(page, "Retry on_finish?");
  await expect.poll(() => other.stateOf("report")).toBe(TaskState.DUE);
});

test("a queue's page cancels blocked tasks but not on_finish, and lists the skipped", async () => {
  const { server } = await startWithQueues();
  const onFinish = { ...ON_FINISH, queue: "jobs" };
  await server.workflows.createWorkflow({ name: "flow", tasks: [item("a"), item("b", "a")], onFinish });
  const page = await open(server, "queue=jobs");
  await textOf(page.locator(".figures")).toMatch(/0 leased, 0 failed\s+2 blocked/);
  await page.getByLabel("Select this page").check();
  await textOf(page.locator(".toolbar .actions")).toMatch(/^Reschedule 1\s+Cancel 2$/);
  await button(page, "Blocked").click();
  await button(page, "Cancel all").click();
  await confirm(page, "Cancel 1 blocked task?");
  await rowNames(page).toEqual(["report"]);
  await link(page, "report").click();
  await textOf(page.locator(".callout")).toBe("It waits for its workflow to finish.");
  expect(await page.locator(".heading button").count()).toBe(0);

  await server.workflows.addWorkflowTasks({ name: "flow", tasks: [item("c", "b")] });
  await link(page, "jobs").click();
  await button(page, "Skipped").click();
  await badgeOf(page, "c").toBe("skipped");
  await link(page, "c").click();
  await textOf(page.locator(".callout")).toBe('It was skipped because "b" was cancelled.');
});

test("a user of one of its queues sees only the keys and states of a workflow's other tasks", async () => {
  const user = { email: "worker@example.com", token: "the-user-token" };
  const server = await startTestServer({
    principals: [{ email: "ops@example.com", token: "the-admin-token", admin: true }, user],
    queues: "queue:\n- {name: jobs, mode: pull, acl: [{user_email: else@example.com}]}\n- {name: other, mode: pull}",
  });
  await server.workflows.createWorkflow({ name: "flow", tasks: [item("a"), { ...item("b", "a"), queue: "other" }] });
  await work(server, new QueueDriver(server, "jobs"), "a");
  const page = await open(server, "workflow=flow");
  await signIn(page, user.token);
  await boxesOf(page).toEqual(["a | failed", "b | in other | skipped"]);
  await cellsOf(panel(page, "1 failed task"), "Why").toEqual(["Only a user of its queue may read the error."]);
  await button(page, "Retry").click();
  await confirm(page, "Retry 1 failed task?");
  await textOf(page.getByRole("alert")).toMatch(/^Permission denied/);
});
