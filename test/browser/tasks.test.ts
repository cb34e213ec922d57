import { buffer } from "node:stream/consumers";
import { expect, test } from "vitest";
import { MIB } from "../../src/core/limits.js";
import { QUEUE, startPush } from "../support/push.js";
import { bytes, seconds } from "../support/rpc.js";
import { button, confirm, link, panel, textOf, useChromium } from "./browser.js";

const open = useChromium();

const MARKUP = "<img src=x onerror=alert(1)><b>bold</b>";

async function openWaiting(payload: Uint8Array) {
  const rig = await startPush();
  await rig.enqueue({ name: "a", payload, countdown: seconds(3600) });
  return { rig, page: await open(rig.server, `queue=${QUEUE}&task=a`) };
}

test("markup in a payload, a header and a handler's response stays text", async () => {
  const rig = await startPush({ behaviour: (delivery) => delivery.respond(500, {}, MARKUP) });
  const payload = bytes(`${MARKUP}\n\u001b[31m\u202e`);
  await rig.enqueue({ name: "a", payload, headers: { "X-Note": MARKUP }, retry: { taskRetryLimit: 0 } });
  const page = await open(rig.server, `queue=${QUEUE}`);
  await textOf(panel(page, "Tasks")).toContain(MARKUP);
  await link(page, "a").click();
  await textOf(page.locator("pre")).toBe(`${MARKUP}\n\\u001b[31m\\u202e`);
  await textOf(panel(page, "Headers")).toContain(MARKUP);
  await textOf(panel(page, "Failed attempts")).toContain(MARKUP);
  expect(await page.locator("main img, main b").count()).toBe(0);
});

test("credentials in headers are masked until each is asked for", async () => {
  const rig = await startPush();
  const headers = { authorization: "Bearer hush-1", Cookie: "id=hush-2", "X-Api-Key": "hush-3", "X-Note": "plain" };
  await rig.enqueue({ name: "a", headers, countdown: seconds(3600) });
  const page = await open(rig.server, `queue=${QUEUE}&task=a`);
  await textOf(panel(page, "Headers")).toContain("plain");
  expect(await page.content()).not.toContain("hush");
  await button(page, "Show Cookie").click();
  await textOf(panel(page, "Headers")).toContain("id=hush-2");
  expect(await page.content()).not.toContain("hush-1");
  await button(page, "Hide Cookie").click();
  await textOf(panel(page, "Headers")).not.toContain("hush");
});

test("a payload is shown as JSON with every digit, as text and as hex", async () => {
  const json = '{"id":9007199254740993,"to":["a,\\"b",{}]}';
  const { page } = await openWaiting(bytes(json));
  await textOf(page.locator("pre")).toBe('{\n  "id": 9007199254740993,\n  "to": [\n    "a,\\"b",\n    {}\n  ]\n}');
  await button(page, "Text").click();
  await textOf(page.locator("pre")).toBe(json);
  await button(page, "Hex").click();
  await textOf(page.locator("pre")).toMatch(/^000000 {2}7b 22 69 64 .* \{"id":9007199254\n000010 /);
});

test.each([
  ["bytes", new Uint8Array(MIB).fill(0xff)],
  ["deep JSON", bytes("[".repeat(MIB / 2) + "]".repeat(MIB / 2))],
])("a megabyte of %s is shown in part and downloaded whole", async (_, payload) => {
  const { page } = await openWaiting(payload);
  await textOf(panel(page, "Payload").locator("footer")).toContain("1.0 MiB, of which the start is shown");
  expect((await page.locator("pre").innerText()).length).toBeLessThan(40_000);
  const [download] = await Promise.all([page.waitForEvent("download"), button(page, "Download").click()]);
  expect((await buffer(await download.createReadStream())).equals(payload)).toBe(true);
});

test("a task says why it waits, and is run now", async () => {
  const { rig, page } = await openWaiting(bytes("soon"));
  await textOf(page.getByRole("main")).toContain("It waits because its ETA has not come.");
  await button(page, "Run now").click();
  expect((await rig.handler.nth(1)).taskName).toBe("a");
  await textOf(page.getByRole("main")).toContain("This task is gone");
});

test("a task is cancelled after a question", async () => {
  const { rig, page } = await openWaiting(bytes("unwanted"));
  await button(page, "Cancel").click();
  await page.getByRole("dialog").waitFor();
  expect(await rig.isStored("a")).toBe(true);
  await button(page.getByRole("dialog"), "Cancel").click();
  await textOf(page.getByRole("status")).toContain("Cancelled the task. It was not kept.");
  await textOf(page.getByRole("main")).toContain("This queue is empty");
  expect(await rig.isStored("a")).toBe(false);
});

test("all of a queue's failed tasks are retried at once", async () => {
  const rig = await startPush({ behaviour: 500, queue: { retry_parameters: { task_retry_limit: 0 } } });
  await rig.enqueueMany(2);
  rig.handler.behaviour = 200;
  const page = await open(rig.server, `queue=${QUEUE}`);
  await button(page, "Retry failed").click();
  await confirm(page, "Retry 2 failed tasks?");
  await textOf(page.getByRole("status")).toContain("Retried 2 tasks.");
  await textOf(panel(page, "Tasks")).toContain("This queue is empty");
});
