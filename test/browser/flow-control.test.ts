import type { Page } from "playwright-core";
import { expect, test } from "vitest";
import { addBacklog, startFlow, tagged } from "../support/flow.js";
import { QUEUE, startPush } from "../support/push.js";
import { bytes, seconds } from "../support/rpc.js";
import { button, cellsOf, confirm, link, panel, rowNames, textOf, useChromium } from "./browser.js";

const open = useChromium();

const tagsOf = (page: Page) => panel(page, "Tags with the most tasks");
const factsOf = (page: Page, name: string) => expect.poll(() => panel(page, name).locator("dl > div").allInnerTexts());

test("a fair queue shows its flow control and its largest tags, and a tag leads to its tasks", async () => {
  const limits = { lease_rate: "20/s", max_leased_tasks: 50, max_concurrent_per_tag: 2, rate_per_tag: "300/m" };
  const { server, jobs } = await startFlow(limits);
  await jobs.add(...tagged("a1 a2 a3 a4 a5 b1"), "x1", "x2");
  await jobs.lease({ tag: "a" });
  const page = await open(server, "queue=jobs&state=Failed");
  await factsOf(page, "Flow control").toEqual([
    "Lease rate\n20/s",
    "Leased tasks\nat most 50",
    "Fair\ntags take turns",
    "Concurrent per tag\nat most 2",
    "Rate per tag\n5/s",
  ]);
  await cellsOf(tagsOf(page), "Tag").toEqual(["a", "(no tag)", "b"]);
  await cellsOf(tagsOf(page), "Waiting").toEqual(["3", "2", "1"]);
  await cellsOf(tagsOf(page), "Leased").toEqual(["2", "0", "0"]);
  await cellsOf(tagsOf(page), "Held because").toEqual(["the tag has its max_concurrent_per_tag (2) out", "", ""]);
  expect(await tagsOf(page).getByRole("link").allInnerTexts()).toEqual(["a", "b"]);
  await link(tagsOf(page), "b").click();
  await rowNames(page).toEqual(["b1"]);
});

test("the list of a tag's tasks comes into view when the tag is chosen", async () => {
  const { server, jobs } = await startFlow({ fair: true });
  await addBacklog(jobs, 10, (n) => ({ name: `task-${n}`, tag: `tag-${n}` }));
  const page = await open(server, "queue=jobs", { viewport: { width: 400, height: 700 } });
  await tagsOf(page).getByRole("link").first().click();
  await rowNames(page).toHaveLength(1);
  await expect.poll(async () => (await panel(page, "Tasks").boundingBox())?.y).toBeLessThan(700);
});

test("a queue that is not fair is not asked for its tags, until it becomes fair", async () => {
  const { server, jobs } = await startFlow({ max_leased_tasks: 5 });
  await jobs.add(...tagged("a1"));
  const page = await open(server, "queue=jobs");
  const calls: string[] = [];
  page.on("request", (request) => calls.push(request.url().replace(/.*\//, "")));
  await page.reload();
  await factsOf(page, "Flow control").toEqual(["Leased tasks\nat most 5"]);
  await rowNames(page).toEqual(["a1"]);
  expect(calls).toContain("ListTasks");
  expect(calls).not.toContain("ListTags");

  const { queue } = await server.queues.getQueue({ name: "jobs" });
  await server.queues.putQueue({ queue: { name: "jobs", mode: queue?.mode, flowControl: { ordered: true } } });
  await cellsOf(tagsOf(page), "Tag").toEqual(["a"]);
  await textOf(panel(page, "Flow control")).toContain("Ordered");
});

test("the page says so while the server is still counting", async () => {
  const { server, jobs } = await startFlow();
  await addBacklog(jobs, 6000, () => ({ tag: "a" }));
  const { queue } = await server.queues.getQueue({ name: "jobs" });
  await server.queues.putQueue({ queue: { name: "jobs", mode: queue?.mode, flowControl: { fair: true } } });
  const page = await open(server, "queue=jobs");
  await textOf(tagsOf(page)).toContain("still counting");
  await server.advance(60_000);
  await cellsOf(tagsOf(page), "Waiting").toEqual(["6,000"]);
  await textOf(tagsOf(page)).not.toContain("still counting");
});

test("markup in a tag and a dedup key stays text, and the tag's link still finds its task", async () => {
  const markup = "<img src=x><b>&task=1#%20</b>\u202e";
  const shown = markup.replace("\u202e", "\\u202e");
  const { server, jobs } = await startFlow({ fair: true });
  await jobs.add({ name: "odd", tag: markup, dedupKey: markup, priority: -3 }, "plain");
  const page = await open(server, "queue=jobs");
  await link(tagsOf(page), shown).click();
  await rowNames(page).toEqual(["odd"]);
  await cellsOf(panel(page, "Tasks"), "Tag").toEqual([shown]);
  expect(await page.locator("main img, main b").count()).toBe(0);
  await link(page, "odd").click();
  await factsOf(page, "Details").toEqual(
    expect.arrayContaining([`Tag\n${shown}`, "Priority\n-3", `Dedup key\n${shown}`]),
  );
  expect(await page.locator("main img, main b").count()).toBe(0);
});

test("a push queue's tasks are shown, filtered, retried and cancelled by tag", async () => {
  const rig = await startPush({ behaviour: 500, queue: { retry_parameters: { task_retry_limit: 0 } } });
  for (const tag of ["a", "b"]) {
    await rig.enqueue({ name: `failed-${tag}`, tag });
    await rig.enqueue({ name: `later-${tag}`, tag, countdown: seconds(3600) });
  }
  const page = await open(rig.server, `queue=${QUEUE}`);
  await textOf(button(page, "Failed")).toBe("Failed 2");
  await cellsOf(panel(page, "Tasks"), "Tag").toEqual(["a", "b", "a", "b"]);
  rig.handler.behaviour = 200;
  await page.getByLabel("Tag", { exact: true }).fill("a");
  await page.keyboard.press("Enter");
  await rowNames(page).toEqual(["later-a", "failed-a"]);
  await button(page, "Retry failed").click();
  await confirm(page, 'Retry 1 failed task with the tag "a"?');
  await rowNames(page).toEqual(["later-a"]);
  await button(page, "Cancel all").click();
  await confirm(page, 'Cancel 1 task with the tag "a"?');
  await link(page, "Show all tasks").click();
  await rowNames(page).toEqual(["later-b", "failed-b"]);
});

test("a task is added with a tag, a priority and a dedup key, and a duplicate keeps or replaces it", async () => {
  const rig = await startPush();
  const page = await open(rig.server, `queue=${QUEUE}`);
  async function add(name: string, onDuplicate: string) {
    await button(page, "Add task").click();
    const form = page.getByRole("dialog");
    const fields = { Name: name, Tag: "acme", Priority: "7", "Dedup key": "digest", "Due in": "5" };
    for (const [label, value] of Object.entries(fields)) await form.getByLabel(label, { exact: true }).fill(value);
    await form.getByLabel("On a duplicate").selectOption(onDuplicate);
    await button(form, "Add task").click();
  }
  await add("first", "Keep old");
  await textOf(page.getByRole("status")).toContain("Added first.");
  await add("second", "Keep old");
  await textOf(page.getByRole("status")).toContain("Added nothing, because first is waiting");
  await add("third", "Replace old");
  await textOf(page.getByRole("status")).toContain("Added third in place of");
  await rowNames(page).toEqual(["third"]);
  const { task } = await rig.server.tasks.getTask({ queue: QUEUE, name: "third" });
  expect(task?.spec).toMatchObject({ tag: "acme", priority: 7, dedupKey: "digest" });
});

test("a push queue's list with every column fits the narrowest window that shows a table", async () => {
  const rig = await startPush({ behaviour: 500, queue: { flow_control: { ordered: true } } });
  for (const name of ["first", "second"]) await rig.enqueue({ name, tag: "x".repeat(200), payload: bytes("{}") });
  const page = await open(rig.server, `queue=${QUEUE}`, { viewport: { width: 66 * 16, height: 800 } });
  await textOf(panel(page, "Tasks")).toContain("HTTP 500");
  const frame = await panel(page, "Tasks").boundingBox();
  const table = await panel(page, "Tasks").getByRole("table").boundingBox();
  expect(table?.width).toBeLessThanOrEqual(frame?.width ?? 0);
});

test("a queue that backs off says so, and names the origin", async () => {
  const push = await startPush({ behaviour: 503 });
  await push.enqueueMany(5);
  const page = await open(push.server, `queue=${QUEUE}`);
  await textOf(page.locator(".badge").first()).toBe("backing off");
  await textOf(page.getByRole("main")).toContain(`backing off from ${push.handler.url} (HTTP 503)`);
});

test("a tag shows its share of its quotas, and is paused, given its own limits, and emptied", async () => {
  const { server, jobs } = await startFlow({ max_tasks_per_tag: 4, storage_limit_per_tag: "1K" });
  await jobs.add(...tagged("a1 a2 a3 b1"), "x1", "x2");
  const page = await open(server, "queue=jobs");
  const rowOf = (tag: string) =>
    tagsOf(page)
      .getByRole("row")
      .filter({ has: page.getByText(tag, { exact: true }) });
  const own = panel(page, "Tags with their own settings");
  const stored = async () => (await server.queues.listTagSettings({ queue: "jobs", tag: "a" })).tags[0]?.settings;
  await textOf(rowOf("a")).toMatch(/3 of 4 tasks.*B of 1.0 KiB/s);
  expect(await rowOf("a").getByLabel("Share of the tag's task quota").getAttribute("value")).toBe("0.75");

  await button(rowOf("a"), "Pause tag").click();
  await textOf(rowOf("a")).toContain("paused");
  expect(await jobs.lease({ tag: "a" })).toEqual([]);

  await button(rowOf("a"), "Set limits").click();
  const form = page.getByRole("dialog");
  await form.getByLabel("Live tasks").fill("10");
  await form.getByLabel("Storage", { exact: true }).fill("1.5");
  await form.getByLabel("Rate", { exact: true }).fill("7");
  await form.getByLabel("Unit of rate").selectOption("an hour");
  await button(form, "Set limits").click();
  await cellsOf(own, "Settings").toEqual(["paused, 7/h, at most 10 tasks, at most 1.5 MiB"]);
  const limits = await stored();

  // The form shows what is stored, so sending it unchanged changes nothing.
  await button(own, "Set limits").click();
  expect(await form.getByLabel("Rate", { exact: true }).inputValue()).toBe("7");
  await form.getByLabel("Live tasks").fill("");
  await button(form, "Set limits").click();
  await textOf(rowOf("a")).toContain("3 of 4 tasks");
  expect(await stored()).toEqual({ ...limits, maxTasks: undefined });
  await button(own, "Resume tag").click();
  await cellsOf(own, "Settings").toEqual(["7/h, at most 1.5 MiB"]);

  await button(rowOf("(no tag)"), "Cancel tasks").click();
  await confirm(page, "Cancel 2 tasks with no tag?");
  await cellsOf(tagsOf(page), "Tag").toEqual(["a", "b"]);
});

test("a tag that has no tasks yet is given limits, but none that it has are overwritten", async () => {
  const { server } = await startFlow({ fair: true });
  const page = await open(server, "queue=jobs");
  const form = page.getByRole("dialog");
  async function add(tasks: string) {
    await button(page, "Add tag").click();
    await form.getByLabel("Tag name").fill("<b>new</b>");
    await form.getByLabel("Live tasks").fill(tasks);
    await button(form, "Add tag").click();
  }
  await add("5");
  await cellsOf(panel(page, "Tags with their own settings"), "Tag").toEqual(["<b>new</b>"]);
  await add("6");
  await textOf(form.getByRole("alert")).toContain("already");
  await cellsOf(panel(page, "Tags with their own settings"), "Settings").toEqual(["at most 5 tasks"]);
});
