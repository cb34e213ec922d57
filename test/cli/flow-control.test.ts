import { expect, test } from "vitest";
import { startPush } from "../support/push.js";
import { startTestServer } from "../support/server.js";
import { commandLine } from "./terminal.js";

const QUEUES = `
queue:
- { name: jobs, mode: pull, flow_control: { max_concurrent_per_tag: 1, lease_rate: 30/m } }
- { name: idle, rate: 0/s }
`;

const start = async () => commandLine(await startTestServer({ queues: QUEUES, allowUrls: ["http://127.0.0.1:9"] }));

test("tasks add takes a priority and a dedup key, which the other commands show", async () => {
  const leasehold = await start();
  const add = (flags: string) => leasehold(`tasks add jobs --dedup-key k ${flags}`);
  expect(await add("--name one")).toMatchObject({ stdout: "one\n", stderr: "" });
  expect(await add("--name two")).toMatchObject({ stdout: "one\n", stderr: expect.stringContaining("It was kept") });
  expect(await add("--name three --on-duplicate replace --priority -3")).toMatchObject({
    stdout: "three\n",
    stderr: expect.stringContaining("has replaced it"),
  });
  expect((await add("--json")).json()).toMatchObject({ name: "three", deduplicated: true });
  expect((await add("--priority 10")).stderr).toContain("from -9 to 9");
  expect((await leasehold("tasks add jobs --on-duplicate keep")).stderr).toContain("needs --dedup-key");

  expect((await leasehold("tasks list jobs")).stdout).toMatch(/PRIORITY +DEDUP KEY .*\nthree .* -3 +k /);
  expect((await leasehold("tasks show jobs three")).stdout).toMatch(/^Priority +-3\nDedup key +k$/m);
  expect((await leasehold("tasks lease jobs")).stdout).toMatch(/^Priority +-3$/m);
});

test("a webhook is listed with its tag and its URL, and a queue at rate 0 is not running", async () => {
  const leasehold = await start();
  await leasehold("tasks add idle --tag acme --http-url http://127.0.0.1:9/hook");
  expect((await leasehold("tasks list idle")).stdout).toMatch(/SIZE +TAG +URL .*\n.* acme +http:\S+:9\/hook /);
  expect((await leasehold("queues list")).stdout).toMatch(/^default +push +running .*\nidle +push +rate 0 /m);
});

test("queues show and queues tags say what holds each tag, and print a tag as text", async () => {
  const leasehold = await start();
  expect((await leasehold("queues tags jobs")).stderr).toBe("No tasks.\n");
  expect((await leasehold("queues tags idle")).stderr).toContain("not fair");
  const tag = "a\x1b[2J\nb";
  for (const each of [tag, tag, tag, "small"]) await leasehold(["tasks", "add", "jobs", "--tag", each]);
  await leasehold(["tasks", "lease", "jobs", "--tag", tag]);

  const { stdout } = await leasehold("queues show jobs");
  expect(stdout).toMatch(/^Flow control +lease_rate: 30\/m, fair: true, max_concurrent_per_tag: 1$/m);
  expect(stdout).toMatch(
    /TAG +WAITING +OUT +HELD BY\n {2}a\\u001b\[2J\\u000ab +2 +1 .*max_concurrent_per_tag.*\n {2}small/,
  );
  expect((await leasehold("queues show jobs --json")).json().tags).toHaveLength(2);
  expect((await leasehold("queues tags jobs --limit 1 --json")).json()).toMatchObject({
    tags: [{ tag, waiting: 2, leased: 1 }],
  });
  expect((await leasehold("queues tags jobs")).stdout).toMatch(/^small +1 +0 /m);
});

test("queues list and queues show say that a queue backs off, and from which origin", async () => {
  const push = await startPush({ behaviour: 503 });
  await push.enqueueMany(5);
  const leasehold = commandLine(push.server);
  expect((await leasehold("queues list")).stdout).toMatch(/^jobs +push +backing off /m);
  const { stdout } = await leasehold("queues show jobs");
  expect(stdout).toContain(`the queue is backing off from ${push.handler.url} (HTTP 503)`);
  expect(stdout).toMatch(/^Enforced rate +1\/s$/m);
});

test("queues tag changes only the settings that its flags name, and they take effect", async () => {
  const leasehold = await start();
  const settings = async (flags = "") =>
    (await leasehold(`queues tag jobs acme --json ${flags}`.trim())).json().settings;
  expect((await leasehold("queues tag jobs acme")).stdout).toContain('the tag "acme": none');
  expect((await leasehold("queues tag jobs")).stderr).toBe("No tag has settings of its own.\n");
  await settings("--max-tasks 1 --storage-limit 2k");
  await settings("--pause --rate 30/m --max-concurrent 4");
  expect(await settings()).toEqual({
    paused: true,
    maxConcurrent: 4,
    ratePerSecond: 0.5,
    maxTasks: 1,
    storageLimitBytes: 2048,
  });
  expect((await leasehold("queues tag jobs")).stdout).toMatch(
    /^acme +paused: true, max_concurrent: 4, rate: 30\/m, max_tasks: 1, storage_limit: 2.0 KiB$/m,
  );

  await leasehold("tasks add jobs --tag acme --name first");
  expect((await leasehold("tasks add jobs --tag acme")).stderr).toContain("QUOTA_EXCEEDED");
  expect((await leasehold("queues tags jobs")).stdout).toMatch(/^acme +1 +0 +1 of 1, \d+ B of 2.0 KiB +.*paused/m);
  expect(await settings("--resume")).not.toHaveProperty("paused");
  expect((await leasehold("tasks lease jobs")).stdout).toContain("first");
  await settings("--clear --max-tasks 7");
  expect((await leasehold("queues tag jobs acme")).stdout).toBe('Settings of the tag "acme": max_tasks: 7\n');
  await settings("--clear");
  expect((await leasehold("queues tag jobs --json")).json()).toEqual({ tags: [] });
});

test.each([
  ["jobs acme --pause --resume", "cannot be used with"],
  ["jobs acme --rate 0/s", "above 0"],
  ["jobs acme --storage-limit lots", "such as 100M"],
  ["jobs --pause", "name the tag"],
  ["idle acme --pause", "INVALID_QUEUE_MODE"],
])("queues tag %s is refused", async (words, cause) => {
  const leasehold = await start();
  expect((await leasehold(`queues tag ${words}`)).stderr).toContain(cause);
  expect((await leasehold("queues tag jobs --json")).json()).toEqual({ tags: [] });
});
