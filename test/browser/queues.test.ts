import { expect, test } from "vitest";
import { QueueState } from "../../gen/leasehold/v1/queue_service_pb.js";
import { startHandler } from "../support/handler.js";
import { verdict } from "../support/rpc.js";
import { startTestServer } from "../support/server.js";
import { button, cellsOf, link, panel, rowNames, textOf, useChromium } from "./browser.js";

const open = useChromium();

const pullQueues = (names: string[]) => JSON.stringify({ queue: names.map((name) => ({ name, mode: "pull" })) });
const numbered = (count: number, stem: string) => Array.from({ length: count }, (_, index) => `${stem}-${100 + index}`);

test("the page cannot be framed, and an empty server says what to do next", async () => {
  const server = await startTestServer();
  const { headers } = await fetch(server.httpUrl);
  expect(headers.get("content-security-policy")).toMatch(/default-src 'none'.*frame-ancestors 'none'/);
  const page = await open(server);
  await textOf(page.getByRole("main")).toContain("leasehold apply queue.yaml");
  await link(page, "default").click();
  await textOf(page.getByRole("main")).toContain("leasehold tasks add default");
  await link(page, "Schedules").click();
  await textOf(page.getByRole("main")).toContain("--cron cron.yaml");
});

test("200 queues fit a narrow screen, and are filtered by name and by state", async () => {
  const server = await startTestServer({ queues: pullQueues([...numbered(198, "jobs"), "x".repeat(100)]) });
  await server.queues.pauseQueue({ name: "jobs-150" });
  const page = await open(server, "", { viewport: { width: 360, height: 700 } });
  await rowNames(page).toHaveLength(200);
  expect(await page.evaluate("document.documentElement.scrollWidth")).toBe(360);
  await page.getByLabel("Filter by name").fill("JOBS-15");
  await rowNames(page).toHaveLength(10);
  await button(page, "Stopped").click();
  await rowNames(page).toEqual(["jobs-150"]);
});

test("tasks are paged, and filtered by tag and by state", async () => {
  const server = await startTestServer({ queues: pullQueues(["jobs"]) });
  const names = numbered(30, "task");
  const requests = names.map((name, index) => ({ queue: "jobs", task: { name, tag: index === 27 ? "a&b #1" : "" } }));
  await server.tasks.enqueueTasks({ requests });
  const page = await open(server, "queue=jobs");
  await rowNames(page).toEqual(names.slice(0, 25));
  await button(page, "Next").click();
  await rowNames(page).toEqual(names.slice(25));
  await button(page, "Previous").click();
  await rowNames(page).toEqual(names.slice(0, 25));
  await page.getByLabel("Tag").fill("a&b #1");
  await page.keyboard.press("Enter");
  await rowNames(page).toEqual(["task-127"]);
  await button(page, "Leased").click();
  await textOf(panel(page, "Tasks")).toContain("No task matches");
});

test("a queue is paused, resumed and purged by keyboard, and a purge asks first", async () => {
  const server = await startTestServer({ queues: pullQueues(["jobs"]) });
  await server.tasks.enqueueTask({ queue: "jobs" });
  const queue = async () => (await server.queues.getQueue({ name: "jobs" })).queue;
  const page = await open(server, "queue=jobs");
  const press = async (...keys: string[]) => {
    for (const key of keys) await page.keyboard.press(key);
  };
  await button(page, "Pause").waitFor();
  await press("Tab", "Enter");
  await textOf(panel(page, "Tasks")).toContain("the queue is paused");
  await button(page, "Resume").waitFor();
  await press("Enter");
  await expect.poll(queue).toMatchObject({ state: QueueState.RUNNING });

  for (const cancelKey of ["Escape", "Enter"]) {
    await button(page, "Purge").press("Enter");
    await textOf(page.getByRole("dialog")).toContain("removes 1 task");
    await press(cancelKey);
    await page.locator("dialog").waitFor({ state: "detached" });
    expect((await queue())?.stats?.tasks).toBe(1n);
  }
  await press("Enter");
  await page.getByRole("dialog").waitFor();
  await press("Tab", "Enter");
  await textOf(page.getByRole("status")).toContain("Purged 1 task.");
  expect((await queue())?.stats?.tasks).toBe(0n);
});

test("a queue that no file lists can be deleted", async () => {
  const server = await startTestServer();
  await server.queues.putQueue({ queue: { name: "spare" } });
  const page = await open(server, "queue=spare");
  await button(page, "Delete queue").click();
  await textOf(page.getByRole("dialog")).toContain("queue_tombstone");
  await textOf(page.getByRole("dialog")).not.toContain("7 days");
  await button(page.getByRole("dialog"), "Delete queue").click();
  await rowNames(page).toEqual(["default"]);
  expect(await verdict(server.queues.getQueue({ name: "spare" }))).toBe("UNKNOWN_QUEUE");
});

test("a cron job is run, and shows how that went", async () => {
  const handler = await startHandler(503);
  const cron = JSON.stringify({ cron: [{ url: "/report", schedule: "every day 09:00" }] });
  const page = await open(await startTestServer({ cron, services: { default: handler.url } }), "view=cron");
  await button(page, "Run now").click();
  expect((await handler.nth(1)).url).toBe("/report");
  await textOf(page.getByRole("row").last()).toMatch(/every day 09:00.*failed.*503/s);
});

test("a healthy cron job shows no reason to wait, and one with no address does", async () => {
  const handler = await startHandler();
  const jobs = [{ url: "/fine" }, { url: "/lost", target: "nowhere" }];
  const cron = JSON.stringify({ cron: jobs.map((job) => ({ ...job, schedule: "every day 09:30" })) });
  const page = await open(await startTestServer({ cron, services: { default: handler.url } }), "view=cron");
  await button(page, "Run now").first().click();
  await cellsOf(page, "Last run").toEqual([expect.stringContaining("succeeded"), "not yet"]);
  await cellsOf(page, "Next run").toEqual([expect.stringMatching(/^in 9 h\s*$/), expect.stringContaining("nowhere")]);
});

test("a hidden tab asks for nothing, and catches up when it is shown", async () => {
  const server = await startTestServer();
  const page = await open(server);
  const setHidden = (value: boolean) =>
    page.evaluate(`Object.defineProperty(document, "hidden", { value: ${value}, configurable: true });
      document.dispatchEvent(new Event("visibilitychange"))`);
  await page.getByRole("meter").waitFor();
  await setHidden(true);
  await page.evaluate("var calls = 0, send = fetch; window.fetch = (...call) => (calls++, send(...call)); 0");
  await server.queues.putQueue({ queue: { name: "later" } });
  await page.clock.runFor(60_000);
  expect(await page.evaluate("calls")).toBe(0);
  await setHidden(false);
  await rowNames(page).toEqual(["default", "later"]);
  expect(await page.evaluate("calls")).toBeGreaterThan(0);
});

test("a server that has gone is named, and what was last seen stays", async () => {
  const server = await startTestServer();
  const page = await open(server);
  await rowNames(page).toEqual(["default"]);
  await server.stop();
  await textOf(page.getByRole("alert")).toContain(`The server at ${new URL(server.httpUrl).host} does not answer.`);
  await rowNames(page).toEqual(["default"]);
});
