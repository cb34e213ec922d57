import type { Page, Route } from "playwright-core";
import { expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { HOUR, MINUTE } from "../../src/core/time.js";
import { QUEUE, startPush } from "../support/push.js";
import { startWithQueues, times } from "../support/queue.js";
import { epochMs, seconds, text } from "../support/rpc.js";
import { START } from "../support/server.js";
import { button, confirm, rowNames, textOf, useChromium } from "./browser.js";

const open = useChromium();

const noticeOf = (page: Page) => textOf(page.getByRole("status"));

async function select(page: Page, ...names: string[]) {
  for (const name of names) await page.getByLabel(`Select ${name}`, { exact: true }).check();
}

/** The queue has a failed, a scheduled and a due task with the tag "a", with the tag "b" and with no tag. */
async function startMixed() {
  const { server, jobs } = await startWithQueues();
  const tags = ["a", "b", ""];
  for (const tag of tags) await jobs.addFailed({ name: `failed-${tag}`, tag });
  await jobs.add(...tags.map((tag) => ({ name: `due-${tag}`, tag })));
  await jobs.add(...tags.map((tag) => ({ name: `later-${tag}`, tag, countdown: seconds(3600) })));
  return { server, jobs };
}

test.each([
  ["Delete", "state=Failed", "3 failed tasks", ["failed-a", "failed-b", "failed-"]],
  ["Delete", "state=Failed&tag=a", '1 failed task with the tag "a"', ["failed-a"]],
  ["Cancel", "state=Scheduled", "3 scheduled tasks", ["later-a", "later-b", "later-"]],
  ["Cancel", "state=Due&tag=b", '1 due task with the tag "b"', ["due-b"]],
  ["Cancel", "tag=a", '2 tasks with the tag "a"', ["due-a", "later-a"]],
])("%s all under %s ends %s, and no others", async (verb, filter, description, deleted) => {
  const { server, jobs } = await startMixed();
  const before = await jobs.names();
  const page = await open(server, `queue=jobs&${filter}`);
  await button(page, `${verb} all`).click();
  await confirm(page, `${verb} ${description}?`);
  await noticeOf(page).toContain(`${verb === "Delete" ? "Deleted" : "Cancelled"} ${deleted.length} task`);
  expect(await jobs.names()).toEqual(before.filter((name) => !deleted.includes(name)));
});

test("with no tag in the filter, tagged and untagged tasks are retried alike, and Cancel retries none", async () => {
  const { server, jobs } = await startMixed();
  const page = await open(server, "queue=jobs&state=Failed");
  await button(page, "Retry failed").click();
  await button(page, "Cancel").click();
  await button(page, "Retry failed").click();
  await confirm(page, "Retry 3 failed tasks?");
  await noticeOf(page).toContain("Retried 3 tasks.");
  expect(await jobs.counts()).toMatchObject({ tasks: 9, failed: 0 });
});

test("Reschedule all moves the tasks that its question counted, and not one that came later", async () => {
  const { server, jobs } = await startMixed();
  const page = await open(server, "queue=jobs&state=Scheduled&tag=a");
  await button(page, "Reschedule all").click();
  await page.getByRole("dialog").waitFor();
  await jobs.add({ name: "newcomer", tag: "a", countdown: seconds(7200) });
  await confirm(page, 'Reschedule 1 scheduled task with the tag "a"?');
  await noticeOf(page).toContain("Rescheduled 1 task.");
  expect(await jobs.names({ state: TaskState.SCHEDULED })).toEqual(["later-b", "later-", "newcomer"]);
});

test("a count that would need a scan is capped, and Cancel all says where it stops", async () => {
  const { server, jobs } = await startWithQueues();
  for (const count of [...times(10, () => 1000), 5]) await jobs.add(...times(count, () => ({ tag: "a" })));
  const page = await open(server, "queue=jobs&state=Due&tag=a");
  await textOf(button(page, "Due")).toBe("Due 10,000+");
  await button(page, "Cancel all").click();
  await confirm(page, 'Cancel the first 10,000 due tasks with the tag "a"?');
  await textOf(button(page, "Due")).toBe("Due 5");
});

test("selected rows are retried, rescheduled, cancelled and deleted", async () => {
  const { server, jobs } = await startMixed();
  const page = await open(server, "queue=jobs");
  await select(page, "failed-a", "failed-", "later-a");
  await button(page, "Retry 2").click();
  await noticeOf(page).toContain("Retried 2 tasks.");
  expect(await jobs.names({ state: TaskState.FAILED })).toEqual(["failed-b"]);

  await select(page, "due-a", "later-a", "failed-b");
  await button(page, "Reschedule 2").click();
  await page.getByLabel("Due in").fill("2");
  await page.getByLabel("Unit").selectOption("hours");
  await confirm(page, "Reschedule 2 tasks?");
  await noticeOf(page).toContain("Rescheduled 2 tasks.");
  for (const name of ["due-a", "later-a"]) expect(epochMs((await jobs.get(name)).spec?.eta)).toBe(START + 2 * HOUR);

  await page.getByLabel("Select this page").check();
  await page.getByLabel("Select due-b").uncheck();
  await button(page, "Cancel 7").click();
  await confirm(page, "Cancel 7 tasks?");
  await rowNames(page).toEqual(["due-b", "failed-b"]);
  await page.getByLabel("Select this page").check();
  await button(page, "Delete 1").click();
  await confirm(page, "Delete 1 failed task?");
  await rowNames(page).toEqual(["due-b"]);
});

test("ticked tasks are sent in the order in which they were enqueued, without one that has gone", async () => {
  const queue = { retry_parameters: { task_retry_limit: 0 }, flow_control: { ordered: true } };
  const push = await startPush({ behaviour: 500, queue });
  for (const name of ["created", "gone", "changed", "deleted"]) {
    await push.enqueue({ name, tag: "order-1" });
    await push.advance(1000);
  }
  push.handler.behaviour = 200;
  const page = await open(push.server, "queue=jobs&state=Failed");
  await page.getByLabel("Select this page").check();
  await push.server.tasks.deleteTask({ queue: "jobs", name: "gone" });
  await button(page, "Retry 4").click();
  await noticeOf(page).toContain("Retried 3 tasks. Skipped 1");
  await push.handler.nth(7);
  expect(push.handler.names().slice(4)).toEqual(["created", "changed", "deleted"]);
});

test("ticked tasks are rescheduled in the order of their rows, not of the ticks", async () => {
  const { server, jobs } = await startWithQueues();
  const names = await jobs.add(...times(8, (index) => `task-${index}`));
  const page = await open(server, "queue=jobs");
  await select(page, ...names.toReversed());
  // Time passes between the calls, so each task gets a later ETA than the one before.
  let now = server.clock.now();
  server.clock.now = () => now++;
  await button(page, "Reschedule 8").click();
  await page.getByLabel("Due in").fill("2");
  await confirm(page, "Reschedule 8 tasks?");
  await noticeOf(page).toContain("Rescheduled 8 tasks.");
  expect(await jobs.names()).toEqual(names);
});

test("rows stay put while some are selected, and a task that has moved on is skipped", async () => {
  const { server, jobs } = await startWithQueues();
  await jobs.add("taken", "gone", "waiting");
  const page = await open(server, "queue=jobs&state=Due");
  await page.getByLabel("Select this page").check();
  await jobs.leaseOne();
  await jobs.remove("gone");
  await textOf(button(page, "Due")).toBe("Due 1");
  await rowNames(page).toEqual(["taken", "gone", "waiting"]);
  await button(page, "Reschedule 3").click();
  await confirm(page, "Reschedule 3 tasks?");
  await noticeOf(page).toContain("Rescheduled 1 task. Skipped 2 that had gone or changed state.");
});

test("a task is found by name whatever the filter, and rescheduled", async () => {
  const { server, jobs } = await startMixed();
  const page = await open(server, "queue=jobs&state=Failed&tag=a");
  async function find(name: string) {
    await page.getByLabel("Find by name").fill(name);
    await page.keyboard.press("Enter");
  }
  await find("nobody");
  await noticeOf(page).toContain('Queue "jobs" has no task "nobody".');
  await find(" later-b ");
  await button(page, "Reschedule").click();
  await page.getByLabel("Due in").fill("99999");
  await page.keyboard.press("Enter");
  await textOf(page.getByRole("alert")).toContain("30 days");
  await page.getByLabel("Due in").fill("");
  await page.keyboard.press("Enter");
  await textOf(page.locator(".heading .badge")).toBe("due");
  expect(await jobs.stateOf("later-b")).toBe(TaskState.DUE);
});

test("a pull task is added, and a refusal keeps what was typed", async () => {
  const { server, jobs } = await startWithQueues();
  const page = await open(server, "queue=jobs");
  await button(page, "Add task").click();
  const form = page.getByRole("dialog");
  await form.getByLabel("Payload").fill("größe\n2");
  await form.getByLabel("Tag").fill("acme");
  await form.getByLabel("Due in").fill("1.5");
  await form.getByLabel("Name").fill("not a name");
  await button(form, "Add task").click();
  await textOf(form.getByRole("alert")).toContain("name");
  await form.getByLabel("Name").fill("by-hand");
  await button(form, "Add task").click();
  await rowNames(page).toEqual(["by-hand"]);
  const { spec } = await jobs.get("by-hand");
  expect([text(spec?.payload), spec?.tag, epochMs(spec?.eta)]).toEqual(["größe\n2", "acme", START + 1.5 * MINUTE]);
});

/** Opens Add task on a page that lacks `crypto.randomUUID`, as on plain HTTP. The server gets every enqueue. */
async function addWithLostResponses(lose: (route: Route) => Promise<void>, losses: number) {
  const { server, jobs } = await startWithQueues();
  const page = await open(server, "queue=jobs");
  await page.evaluate("delete Crypto.prototype.randomUUID");
  const link = { losses, requestIds: new Set<string>() };
  await page.route("**/EnqueueTask", async (route) => {
    link.requestIds.add(route.request().postDataJSON().requestId);
    const response = await route.fetch();
    await (link.losses-- > 0 ? lose(route) : route.fulfill({ response }));
  });
  const form = page.getByRole("dialog");
  async function submit(payload: string) {
    if (!(await form.isVisible())) await button(page, "Add task").click();
    await form.getByLabel("Payload").fill(payload);
    await button(form, "Add task").click();
  }
  await submit("first");
  return { page, form, jobs, link, submit };
}

test.each<[string, (route: Route) => Promise<void>]>([
  ["a broken connection", (route) => route.abort("connectionreset")],
  ["a proxy's timeout", (route) => route.fulfill({ status: 504, body: "Gateway Timeout" })],
  ["a response that is cut short", (route) => route.fulfill({ body: '{"na' })],
])("after %s, Add task repeats its request and adds one task", async (_name, lose) => {
  const { page, form, jobs, link, submit } = await addWithLostResponses(lose, 1);
  await form.waitFor({ state: "detached" });
  const names = await jobs.names();
  expect([names.length, link.requestIds.size]).toEqual([1, 1]);
  await noticeOf(page).toContain(`Added ${names[0]}.`);

  // Once the task is confirmed, the same form asks for another.
  await submit("first");
  await form.waitFor({ state: "detached" });
  expect(await jobs.names()).toHaveLength(2);
});

test.each([
  { again: "the same form", payload: "first", closes: false, tasks: 1 },
  { again: "the same form, filled in anew", payload: "first", closes: true, tasks: 1 },
  { again: "an edited form", payload: "second", closes: false, tasks: 2 },
])("after every response was lost, $again leaves $tasks in the queue", async ({ payload, closes, tasks }) => {
  const { form, jobs, link, submit } = await addWithLostResponses((route) => route.abort(), Infinity);
  await textOf(form.getByRole("alert")).toContain("The task may have been added.");
  link.losses = 0;
  if (closes) await button(form, "Cancel").click();
  await submit(payload);
  await form.waitFor({ state: "detached" });
  expect([(await jobs.names()).length, link.requestIds.size]).toEqual([tasks, tasks]);
});

test("a push task is added, and reaches its handler", async () => {
  const rig = await startPush();
  const page = await open(rig.server, `queue=${QUEUE}`);
  await button(page, "Add task").click();
  await page.getByLabel("Payload").fill("{}");
  await page.getByLabel("URL").fill("/mail?to=7");
  await page.getByLabel("Content type").fill("application/json");
  await page.keyboard.press("Enter");
  const { url, headers, body } = await rig.handler.nth(1);
  expect([url, headers["content-type"], String(body)]).toEqual(["/mail?to=7", "application/json", "{}"]);
});
