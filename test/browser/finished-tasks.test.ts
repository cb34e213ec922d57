import { buffer } from "node:stream/consumers";
import type { Page } from "playwright-core";
import { expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { MIB } from "../../src/core/limits.js";
import { MINUTE, SECOND } from "../../src/core/time.js";
import { QueueDriver, type Spec, startWithQueues } from "../support/queue.js";
import { bytes, seconds } from "../support/rpc.js";
import { startTestServer } from "../support/server.js";
import { button, cellsOf, confirm, link, panel, rowNames, textOf, useChromium } from "./browser.js";

const open = useChromium();

const MARKUP = "<img src=x onerror=alert(1)><b>bold</b>";
const HOSTILE = `${MARKUP}\u001b[31m\u202e`;
const INERT = `${MARKUP}\\u001b[31m\\u202e`;

const factOf = (page: Page, name: string) => textOf(page.locator(`dt:text-is("${name}") + dd`));

async function startKeeping() {
  const server = await startTestServer({ queues: "queue:\n- {name: jobs, mode: pull, keep_finished: 1d}" });
  const jobs = new QueueDriver(server, "jobs");
  /** Adds a task, and leases it 5 seconds later. */
  async function begin(spec: Spec) {
    await jobs.add(spec);
    server.clock.advance(5 * SECOND);
    const { name, leaseToken } = await jobs.leaseOne({ leaseDuration: seconds(3600) });
    const held = { queue: "jobs", name, leaseToken };
    return {
      report: (progress: Uint8Array) => server.tasks.modifyLease({ ...held, leaseDuration: seconds(3600), progress }),
      complete: (end: { result?: Uint8Array; resultError?: string }) => server.tasks.deleteTask({ ...held, ...end }),
    };
  }
  return { server, jobs, begin };
}

test("a task's page follows its progress, and then shows its result and its times", async () => {
  const { server, begin } = await startKeeping();
  const task = await begin({ name: "report", metadata: { order: "1234" } });
  await task.report(bytes('{"page":1}'));
  const page = await open(server, "queue=jobs&state=Leased");
  await cellsOf(page, "Progress").toEqual(['{"page":1}']);
  await link(page, "report").click();
  await button(panel(page, "Progress"), "Text").click();
  await task.report(bytes('{"page":2}'));
  await textOf(panel(page, "Progress").locator("pre")).toBe('{"page":2}');

  server.clock.advance(MINUTE + 30 * SECOND);
  await task.complete({ result: bytes('{"pages":12}') });
  await textOf(panel(page, "Result").locator("pre")).toBe('{\n  "pages": 12\n}');
  await factOf(page, "Waited").toBe("5 s");
  await factOf(page, "Ran").toBe("1 min 30 s");
  await factOf(page, "order").toBe("1234");
  expect(await page.locator(".heading button").count()).toBe(0);
});

test("completed tasks are listed newest first, with what became of each result", async () => {
  const { server, begin } = await startKeeping();
  await (await begin({ name: "plain", tag: "a" })).complete({});
  await (await begin({ name: "small" })).complete({ result: bytes("done") });
  await (await begin({ name: "lost", tag: "a" })).complete({ resultError: "it is circular" });
  const page = await open(server, "queue=jobs");
  await link(page, "Show the completed tasks").click();
  await rowNames(page).toEqual(["lost", "small", "plain"]);
  await cellsOf(page, "Result").toEqual(["Lost: it is circular", "4 B", ""]);
  await textOf(button(page, "Completed")).toBe("Completed 3");
  expect(await page.getByRole("checkbox").count()).toBe(0);
  await factOf(page, "Finished tasks").toBe("kept for 1 d");
  await textOf(page.locator(".figures")).toMatch(/0 B stored\s+\d+ B kept/);
  await link(page, "a").first().click();
  await rowNames(page).toEqual(["lost", "plain"]);
  await button(page, "Cancelled").click();
  await textOf(panel(page, "Tasks")).toContain("No task matches");
  await link(page, "Queues").first().click();
  await textOf(page.locator(".figures")).toMatch(/\d+ B of 1.0 GiB kept/);
});

test("a running task is cancelled after a question, and stays on show", async () => {
  const { server, jobs, begin } = await startKeeping();
  await begin({ name: "render" });
  const page = await open(server, "queue=jobs&task=render");
  await button(page, "Cancel").click();
  await button(page.getByRole("dialog"), "Close").click();
  expect(await jobs.stateOf("render")).toBe(TaskState.LEASED);
  await button(page, "Cancel").click();
  await confirm(page, "Cancel this task?");
  await textOf(page.locator(".heading .badge")).toBe("cancelled");
  await link(page, "jobs").click();
  await button(page, "Cancelled").click();
  await rowNames(page).toEqual(["render"]);
});

test("Cancel says so if the task has ended first, and a failed task is deleted", async () => {
  const { server, jobs } = await startKeeping();
  await jobs.add("doomed");
  const held = await jobs.leaseOne();
  const page = await open(server, "queue=jobs&task=doomed");
  await button(page, "Cancel").click();
  await jobs.fail(held, { permanent: true });
  await page.route("**/GetTask", (route) => route.abort());
  await confirm(page, "Cancel this task?");
  await textOf(page.getByRole("dialog").getByRole("alert")).toContain("has already ended: it is failed");
  await button(page.getByRole("dialog"), "Close").click();
  await page.unroute("**/GetTask");
  await button(page, "Delete").click();
  await confirm(page, "Delete this task?");
  await textOf(panel(page, "Tasks")).toContain("This queue is empty");
});

test("a queue that keeps nothing says how to keep tasks, and when a named task ended", async () => {
  const { server, jobs } = await startWithQueues();
  await jobs.add("order-1234");
  await jobs.finish(await jobs.leaseOne());
  const page = await open(server, "queue=jobs&state=Completed");
  await textOf(panel(page, "Tasks")).toContain("keep_finished: 1d");
  await factOf(page, "Finished tasks").toBe("not kept");
  await page.goto(`${server.httpUrl}/#queue=jobs&task=order-1234`);
  await textOf(page.getByRole("main")).toContain("it ended at 2030-01-01T00:00:00.000Z");
});

test("markup and escapes in progress, a result, its error and metadata stay text", async () => {
  const { server, begin } = await startKeeping();
  await (await begin({ name: "lost" })).complete({ resultError: HOSTILE });
  const task = await begin({ name: "a", metadata: { [HOSTILE]: HOSTILE, token: "hush" } });
  await task.report(bytes(HOSTILE));
  const page = await open(server, "queue=jobs");
  await cellsOf(page, "Progress").toEqual([INERT]);
  await task.complete({ result: bytes(HOSTILE) });
  await button(page, "Completed").click();
  await cellsOf(page, "Result").toContain(`Lost: ${INERT}`);
  await link(page, "a").click();
  for (const title of ["Result", "Progress", "Metadata"]) await textOf(panel(page, title)).toContain(INERT);
  for (const raw of ["\u001b", "\u202e", "hush", "<b>"]) expect(await page.content()).not.toContain(raw);
  await page.goto(`${server.httpUrl}/#queue=jobs&task=lost`);
  await textOf(panel(page, "Result")).toContain(INERT);
});

test.each([
  ["bytes", new Uint8Array(MIB).fill(0xff)],
  ["one long word", bytes("x".repeat(MIB))],
])("a result that is a megabyte of %s is shown in part and downloaded whole", async (_, result) => {
  const { server, begin } = await startKeeping();
  await (await begin({ name: "a" })).complete({ result });
  const page = await open(server, "queue=jobs&task=a");
  await textOf(panel(page, "Result").locator("footer")).toContain("1.0 MiB, of which the start is shown");
  expect((await page.locator("pre").innerText()).length).toBeLessThan(40_000);
  const [download] = await Promise.all([page.waitForEvent("download"), button(page, "Download").click()]);
  expect((await buffer(await download.createReadStream())).equals(result)).toBe(true);
});
