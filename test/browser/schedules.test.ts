import { expect, test } from "vitest";
import { startWithQueues, times } from "../support/queue.js";
import { runsIn, ScheduleDriver } from "../support/schedules.js";
import { startTestServer } from "../support/server.js";
import { button, cellsOf, link, panel, rowNames, textOf, useChromium } from "./browser.js";

const open = useChromium();

test("a schedule stands beside the cron jobs, with its next runs, its last task and why it was skipped", async () => {
  const queues = "queue: [{ name: jobs, mode: pull }]";
  const server = await startTestServer({ queues, cron: 'cron: [{ url: /report, schedule: "*/5 * * * *" }]' });
  const driver = new ScheduleDriver(server);
  await driver.put({ name: "digest", cron: "30 8 * * mon", timezone: "Asia/Tokyo" });
  await driver.put({ name: "resting", paused: true });
  const page = await open(server, "view=cron");
  const schedules = panel(page, "Schedules");
  await textOf(panel(page, "1 cron job")).toContain("*/5 * * * *");
  await cellsOf(schedules, "Next runs").toEqual([
    expect.stringMatching(/^in \d+ \w+\s+(Mon \S+ 08:30\s*){3}$/),
    "paused",
  ]);
  await cellsOf(schedules, "Last task").toEqual(["not yet", "not yet"]);

  await button(schedules, "Run now").first().click();
  await textOf(page.getByRole("status")).toContain("Enqueued");
  await button(schedules, "Run now").first().click();
  await textOf(page.getByRole("status")).toContain("Nothing was enqueued");
  await cellsOf(schedules, "Skipped").toEqual(["1", "0"]);
  const { lastTask, waitingReason } = await driver.get("digest");
  await textOf(schedules.locator(".warning")).toBe(waitingReason);
  await link(schedules, lastTask).click();
  await textOf(page.getByRole("main")).toMatch(/leasehold-schedule\s+digest/);
});

test("a double click runs a schedule once, although the server responds between the clicks", async () => {
  const { server, jobs } = await startWithQueues();
  await new ScheduleDriver(server).put({ allowOverlap: true });
  const page = await open(server, "view=cron");
  await page.evaluate(`var runs = 0, send = fetch;
    window.fetch = (url, init) => ((runs += url.endsWith("RunSchedule")), send(url, init)); 0`);
  await button(page, "Run now").click();
  await cellsOf(page, "Last task").not.toEqual(["not yet"]);
  await button(page, "Run now").hover();
  await page.mouse.down({ clickCount: 2 });
  await page.mouse.up({ clickCount: 2 });
  expect(await page.evaluate("runs")).toBe(1);
  expect(await runsIn(jobs)).toHaveLength(1);
});

test("schedules are paged, are found by queue and by name, and fit a narrow screen", async () => {
  const { server } = await startWithQueues();
  const names = times(26, (index) => `s${index + 10}`);
  await Promise.all(names.map((name) => new ScheduleDriver(server).put({ name })));
  const long = "x".repeat(500);
  await new ScheduleDriver(server, "other").put({ name: long });
  const page = await open(server, "view=cron", { viewport: { width: 360, height: 700 } });
  const shown = (expected: string[]) => rowNames(page).toEqual(expected.map((name) => expect.stringContaining(name)));
  async function find(text: string): Promise<void> {
    await page.getByRole("searchbox").fill(text);
    await page.keyboard.press("Enter");
  }
  await shown(names.slice(0, 25));
  await button(page, "Next").click();
  await shown(["s35", long]);
  expect(await page.evaluate("document.documentElement.scrollWidth")).toBe(360);
  await find("other");
  await shown([long]);
  await find("jobs/s20");
  await shown(["s20"]);
  await find("jobs/missing");
  await textOf(page.getByRole("alert")).toContain("missing");
});
