import { expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { HOUR, MINUTE } from "../../src/core/time.js";
import { type QueueDriver, startWithQueues, times } from "../support/queue.js";
import { bytes, seconds } from "../support/rpc.js";
import { badgeOf, button, cellsOf, confirm, link, panel, rowNames, textOf, useChromium } from "./browser.js";
import { workOff } from "./worker.js";

const open = useChromium();

const ERRORS: Record<string, string> = {
  acme: "card declined",
  globex: "connect ECONNREFUSED to the ledger",
  initech: "Cannot read properties of undefined (reading 'total')",
};

test("a broken queue is seen at once, its three errors are a click away, and one tag alone is retried", async () => {
  const { server, jobs, other } = await startWithQueues({ retryLimit: 0 });
  const tags = ["acme", "globex", "globex", "initech", "initech", "initech"];
  await jobs.add(...times(60, (index) => ({ tag: tags[index % tags.length] })));
  await other.add(...times(20, () => ({})));
  await workOff(server, "jobs", ({ tag }) => {
    throw new Error(ERRORS[tag]);
  });
  await workOff(server, "other", () => {});

  const page = await open(server);
  await textOf(panel(page, "Failing queues")).toMatch(/^jobs is failing: 60 failed attempts and 0 done[^\n]*$/);
  await badgeOf(page, "jobs").toBe("failing");
  await badgeOf(page, "other").toBe("running");

  await link(page, "jobs is failing").click();
  const errors = panel(page, "Commonest errors");
  await cellsOf(errors, "Error").toEqual(
    [ERRORS.initech, ERRORS.globex, ERRORS.acme].map((message) => expect.stringContaining(message as string)),
  );
  await cellsOf(errors, "Failed").toEqual(["30", "20", "10"]);
  await textOf(errors).not.toContain("sample");

  await link(errors, "globex").click();
  await rowNames(page).toHaveLength(20);
  await button(page, "Retry failed").click();
  await confirm(page, 'Retry 20 failed tasks with the tag "globex"?');
  await textOf(page.getByRole("status")).toContain("Retried 20 tasks.");
  const { tasks: due } = await jobs.list({ state: TaskState.DUE });
  expect(due.map(({ spec }) => spec?.tag)).toEqual(times(20, () => "globex"));
  expect(await jobs.counts()).toMatchObject({ tasks: 20, failed: 40 });
});

/** Lets some new tasks succeed, and makes others fail into a backoff of an hour. */
async function attempt(queue: QueueDriver, { done = 0, errors = 0 }) {
  if (done + errors === 0) return;
  await queue.add(...times(done + errors, () => ({})));
  const held = await queue.lease();
  await Promise.all(
    held.map((task, index) => (index < done ? queue.finish(task) : queue.fail(task, { retryAfter: seconds(3600) }))),
  );
}

test.each([
  ["failing", "its only task failed", {}, { errors: 1 }],
  ["failing", "it has just begun to fail every attempt", { done: 200 }, { errors: 5 }],
  ["failing", "half of its attempts fail", {}, { done: 10, errors: 10 }],
  ["failing", "all its tasks are in a long backoff", { errors: 2 }, {}],
  ["failing", "it worked earlier, and many tasks are in a long backoff", { done: 100, errors: 30 }, {}],
  ["running", "a few attempts fail among many", {}, { done: 200, errors: 6 }],
  ["running", "one attempt fails in a quiet minute", { done: 20 }, { errors: 1 }],
  ["running", "it is idle, and a few of many tasks await a retry", { done: 200, errors: 6 }, {}],
  ["running", "it works again after an outage", { errors: 50 }, { done: 10 }],
])("a queue is %s when %s", async (condition, _, earlier, lastMinute) => {
  const { server, jobs } = await startWithQueues();
  await attempt(jobs, earlier);
  await server.advance(5 * MINUTE);
  await attempt(jobs, lastMinute);
  const page = await open(server);
  await badgeOf(page, "jobs").toBe(condition);
  expect(await panel(page, "Failing queues").count()).toBe(condition === "failing" ? 1 : 0);
});

test("retrying tasks and failed attempts a minute show in the list and on the queue", async () => {
  const { server, jobs } = await startWithQueues();
  await attempt(jobs, { errors: 4 });
  await server.advance(5 * MINUTE);
  await attempt(jobs, { errors: 3 });
  const page = await open(server);
  await button(page, "Failing").click();
  await rowNames(page).toEqual(["jobs"]);
  await cellsOf(page, "Retrying").toEqual(["7"]);
  await cellsOf(page, "Errors/min").toEqual(["3"]);
  await link(page, "jobs").click();
  await textOf(page.locator(".heading .badge")).toBe("failing");
  await textOf(page.locator(".figures")).toMatch(/Retrying\s+7\s.*Errors last minute\s+3\s/s);
});

test("a queue at rate 0 does not look like a running one", async () => {
  const { server } = await startWithQueues();
  const page = await open(server);
  await badgeOf(page, "idle").toBe("rate 0");
  await button(page, "Stopped").click();
  await rowNames(page).toEqual(["idle"]);
  await link(page, "idle").click();
  await textOf(page.getByRole("main")).toContain("This queue's rate is 0");
});

test("a task in backoff does not look like a scheduled one, and the tabs count by state and tag", async () => {
  const { server, jobs } = await startWithQueues();
  await jobs.addFailed({ name: "lost", tag: "a" });
  await jobs.add({ name: "backoff", tag: "a" }, "held", "due-1", "due-2", { name: "later", countdown: seconds(7200) });
  await jobs.fail(await jobs.leaseOne(), { error: "timed out\n    at send", retryAfter: seconds(3600) });
  await jobs.leaseOne();
  const page = await open(server, "queue=jobs&state=Scheduled");
  const tabs = () => expect.poll(() => page.getByRole("group", { name: "State" }).getByRole("button").allInnerTexts());
  await cellsOf(panel(page, "Tasks"), "State").toEqual(["retrying", "scheduled"]);
  await cellsOf(page, "Why").toEqual(["timed out", "its ETA has not come"]);
  await tabs().toEqual(["All 6", "Due 2", "Scheduled 2", "Leased 1", "Failed 1", "Completed 0", "Cancelled 0"]);
  await link(panel(page, "Tasks"), "a").click();
  await tabs().toEqual(["All 2", "Due 0", "Scheduled 1", "Leased 0", "Failed 1", "Completed 0", "Cancelled 0"]);
});

test("failed tasks come newest first, with the time of failure and the start of the payload", async () => {
  const { server, jobs } = await startWithQueues();
  const payloads = { text: bytes('{\n  "id": 7\n}'), binary: Uint8Array.of(0xff, 0, 1), cut: bytes("€".repeat(100)) };
  for (const [name, payload] of Object.entries(payloads)) {
    await jobs.addFailed({ name, payload });
    await server.advance(HOUR);
  }
  const page = await open(server, "queue=jobs&state=Failed");
  await rowNames(page).toEqual(["cut", "binary", "text"]);
  await cellsOf(panel(page, "Tasks"), "Failed").toEqual(["1 h ago", "2 h ago", "3 h ago"]);
  await cellsOf(page, "Payload").toEqual(["€".repeat(85), "ff 00 01", '{ "id": 7 }']);
});

test("errors that come from a sample say so", async () => {
  const { server, jobs } = await startWithQueues({ retryLimit: 0 });
  await jobs.add(...times(501, () => ({})));
  await workOff(server, "jobs", () => {
    throw new Error("out of paper");
  });
  const page = await open(server, "queue=jobs");
  await textOf(panel(page, "Commonest errors")).toMatch(/sample.*out of paper/s);
});

test("a task shows each attempt with its time, and an error stays text on a narrow screen", async () => {
  const { server, jobs } = await startWithQueues();
  const markup = `<img src=x onerror=alert(1)><b>${"x".repeat(150)}</b>`;
  await jobs.add({ name: "a", tag: "t".repeat(500), payload: bytes("p".repeat(500)) });
  for (const error of ["first", "second", `${markup}\n    at <b>\u001b[31m\u202e`]) {
    await jobs.fail(await jobs.leaseOne(), { error, retryAfter: seconds(0) });
    await server.advance(HOUR);
  }
  const page = await open(server, "queue=jobs", { viewport: { width: 360, height: 700 } });
  async function expectPlainText() {
    expect(await page.locator("main img, main b").count()).toBe(0);
    expect(await page.evaluate("document.documentElement.scrollWidth")).toBe(360);
  }
  await cellsOf(page, "Why").toEqual([markup]);
  await cellsOf(page, "Error").toEqual([markup]);
  await expectPlainText();
  await link(page, markup).click();
  const attempts = panel(page, "Failed attempts").getByRole("listitem");
  await expect
    .poll(() => attempts.allInnerTexts())
    .toEqual([
      expect.stringContaining(`${markup}\n\n    at <b>\\u001b[31m\\u202e`),
      expect.stringMatching(/^2 h ago.*second$/s),
      expect.stringMatching(/^3 h ago.*first$/s),
    ]);
  await expectPlainText();
});
