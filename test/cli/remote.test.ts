import { createHash } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { expect, onTestFinished, test } from "vitest";
import { parse } from "yaml";
import { makeCertificates } from "../support/certificates.js";
import { startHandler } from "../support/handler.js";
import { scratchDirectory, spawnLeasehold } from "../support/process.js";
import { openProxy } from "../support/proxy.js";
import { startTestServer, type TestOptions } from "../support/server.js";
import { startWithWatchedStore } from "../support/watched-store.js";
import { commandLine } from "./terminal.js";

const queues =
  "queue:\n- {name: jobs, mode: pull}\n- {name: mail, rate: 10/s, retry_parameters: {task_retry_limit: 0}}";
const ESCAPES = "\x1b[2J\x9b31m\u202e";
const OBEYED = /[^\P{Cc}\n]|\u202e/u;

async function start(options: TestOptions = {}) {
  const server = await startTestServer({ queues, ...options });
  const leasehold = commandLine(server);
  const depth = async () => (await leasehold("queues show jobs --json")).json().stats.tasks;
  return { server, leasehold, depth };
}

function fileOf(content: string | Buffer) {
  const path = join(scratchDirectory(), "file");
  writeFileSync(path, content);
  return path;
}

test("a script adds, leases, extends and finishes a task", async () => {
  const { leasehold, depth } = await start();
  expect(await leasehold("tasks add jobs hello --name one --tag a")).toMatchObject({ status: 0, stdout: "one\n" });
  const [task] = (await leasehold("tasks lease jobs --tag a --seconds 30 --json")).json().tasks;
  expect(task).toMatchObject({ name: "one", payload: "hello", leaseExpires: "2030-01-01T00:00:30.000Z" });
  expect(await leasehold("tasks lease jobs")).toMatchObject({ status: 0, stdout: "", stderr: "No task is due.\n" });
  const extended = await leasehold(`tasks extend jobs one --seconds 90 --lease-token ${task.leaseToken}`);
  expect(extended.stdout).toBe("The lease on one ends at 2030-01-01T00:01:30Z.\n");
  expect((await leasehold(`tasks delete jobs one --lease-token ${task.leaseToken}`)).status).toBe(0);
  expect(await depth()).toBe(0);
});

test("payloads come from a file or stdin, and go into a pipe unchanged", async () => {
  const { leasehold } = await start();
  const bytes = Buffer.from([0, 0xff, 0x1b, 10]);
  await leasehold(["tasks", "add", "jobs", "--name", "file", "--file", fileOf(bytes)]);
  await leasehold("tasks add jobs - --name stdin", { input: bytes });
  for (const name of ["file", "stdin"]) expect((await leasehold(`tasks show jobs ${name} --raw`)).bytes).toEqual(bytes);
  expect((await leasehold("tasks show jobs file")).stdout).toContain("Payload, in hex\n  00 ff 1b 0a\n");
  expect((await leasehold("tasks show jobs file --json")).json()).toMatchObject({
    payload: null,
    payloadBase64: "AP8bCg==",
  });
  expect(await leasehold("tasks show jobs file --raw", { isTTY: true })).toMatchObject({ status: 2, stdout: "" });

  const endless = new Readable({ read: () => void endless.push(Buffer.alloc(65_536)) });
  const refused = await leasehold("tasks add jobs -", { input: endless });
  expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining("TASK_TOO_LARGE") });
});

test("terminal escapes in a payload and a tag stay text", async () => {
  const { leasehold } = await start();
  await leasehold(["tasks", "add", "jobs", ESCAPES, "--name", "one", "--tag", "a\u202eb"]);
  for (const command of ["tasks list jobs", "tasks show jobs one", "tasks show jobs one --json", "tasks lease jobs"]) {
    const { stdout } = await leasehold(command);
    expect(stdout).toContain("a\\u202eb");
    expect(stdout).not.toMatch(OBEYED);
  }
  expect((await leasehold("tasks show jobs one --json")).json().payload).toBe(ESCAPES);
  expect((await leasehold(["queues", "show", ESCAPES])).stderr).not.toMatch(OBEYED);
});

test("an operator runs a push task, reads why it failed, and retries it", async () => {
  const handler = await startHandler((delivery) => delivery.respond(500, {}, `boom${ESCAPES}`));
  const cron = "cron:\n- {url: /tasks/sum, schedule: every day 09:00}";
  const { leasehold } = await start({ services: { default: handler.url }, cron });
  await leasehold("tasks add mail hi --name one --url /send --method PUT --header X-Kind:a:b --countdown 600");
  expect((await leasehold("tasks run mail one")).status).toBe(0);
  expect(await handler.nth(1)).toMatchObject({ method: "PUT", url: "/send", headers: { "x-kind": "a:b" } });
  await expect.poll(async () => (await leasehold("tasks list mail --state failed")).stdout).toContain("500");
  const { stdout } = await leasehold("tasks show mail one");
  expect(stdout).toContain("boom");
  expect(stdout).not.toMatch(OBEYED);
  expect((await leasehold("tasks retry mail --all --json", { isTTY: true })).json()).toEqual({ retried: 1 });
  await handler.nth(2);

  expect((await leasehold("cron list")).stdout).toMatch(/tasks-sum +\/tasks\/sum .*2030-01-01T09:00:00Z/);
  await leasehold("cron run tasks-sum");
  expect((await handler.nth(3)).url).toBe("/tasks/sum");
});

test("nothing is destroyed without a yes", async () => {
  const { server, leasehold, depth } = await start();
  for (const name of ["a", "b", "c"]) await leasehold(`tasks add jobs --name ${name}`);
  for (const command of [
    "queues purge jobs",
    "queues delete jobs",
    "tasks delete jobs a",
    "tasks cancel jobs --tag=",
  ]) {
    expect(await leasehold(command, { input: "y\n" })).toMatchObject({
      status: 2,
      stderr: expect.stringContaining("--yes"),
    });
    for (const input of ["n\n", "\n", ""]) expect((await leasehold(command, { input, isTTY: true })).status).toBe(1);
  }
  expect(await depth()).toBe(3);

  const partly = await leasehold("tasks delete jobs a missing --yes");
  expect(partly).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^missing: UNKNOWN_TASK.*\nDeleted 1 of 2/),
  });
  expect(await leasehold("queues purge jobs", { input: "y\n", isTTY: true })).toMatchObject({
    stderr: expect.stringContaining("Really purge the queue jobs of 2 tasks? [y/N] "),
    stdout: "Purged 2 tasks from jobs.\n",
  });
  expect((await leasehold("queues delete jobs --yes")).stderr).toMatch(/^QUEUE_IN_USE/);
  await server.reload("queue: []");
  expect((await leasehold("queues delete jobs --yes")).status).toBe(0);
  expect(await leasehold("queues show jobs")).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^UNKNOWN_QUEUE/),
  });
});

test("queues are applied, paused, listed and paged through", async () => {
  const { leasehold } = await start();
  const file = fileOf(`${queues}\n- {name: extra, mode: pull}`);
  expect((await leasehold(["apply", file, "--dry-run"])).stdout).toContain("1 change would be made");
  expect((await leasehold("queues list")).stdout).not.toContain("extra");
  expect((await leasehold(["apply", file, "--json"])).json().changes).toMatchObject([
    { queue: "extra", kind: "created" },
  ]);
  const bad = fileOf("queue:\n- {name: a, rate: fast}");
  expect(await leasehold(["apply", bad])).toMatchObject({ status: 1, stderr: expect.stringContaining(`${bad}:2:`) });

  await leasehold("queues pause extra");
  for (const name of ["a", "b", "c"]) await leasehold(`tasks add extra --name ${name}`);
  expect((await leasehold("queues list")).stdout).toMatch(/^extra +pull +paused +3 +0 +0/m);
  expect((await leasehold("queues resume extra")).stdout).toBe("Queue extra is running.\n");
  const { tasks, nextPageToken } = (await leasehold("tasks list extra --limit 2 --json")).json();
  const rest = (await leasehold(`tasks list extra --json --page-token ${nextPageToken}`)).json();
  expect([...tasks, ...rest.tasks].map(({ name }) => name)).toEqual(["a", "b", "c"]);
  expect((await leasehold("storage")).stdout).toMatch(/^Tasks +\d+ B of 100.0 MiB \(0%\)/);
});

test("wrong usage has status 2, and adds nothing", async () => {
  const { leasehold, depth } = await start();
  const mistakes = [
    "tasks add jobs --countdown soon",
    "tasks add jobs --eta 2030-02-30T00:00:00Z",
    "tasks add jobs text --file other",
    "tasks add jobs --header bare",
    "tasks add jobs --address http://127.0.0.1",
    "tasks delete jobs one --lease-token=",
    "tasks delete jobs one --result done --yes",
    "tasks add jobs --keep soon",
    "tasks add jobs --keep 366d",
    "tasks add jobs --keep 0 --wait",
    "tasks add jobs --metadata a=1 --metadata a=2",
    "tasks cancel jobs",
    "tasks cancel jobs one --tag a",
    "tasks lease jobs --max 1001",
    "tasks retry jobs",
    "token nobody",
    "queues",
  ];
  for (const mistake of mistakes) expect(await leasehold(mistake), mistake).toMatchObject({ status: 2, stdout: "" });
  const { status, stderr } = await leasehold("tasks add jobs", { env: { LEASEHOLD_TOKEN: "very secret" } });
  expect([status, stderr.includes("secret")]).toEqual([2, false]);
  expect(await depth()).toBe(0);
});

test("commands reach a server over TLS with a token, and only an admin's gets a backup", async () => {
  const { ca, server, client, files } = makeCertificates();
  const principals = [
    { email: "ops@example.com", token: "admin-token", admin: true },
    { email: "worker@example.com", token: "worker-token" },
  ];
  const { leasehold } = await start({ principals, tls: { ...server, clientCa: ca, ca, client } });
  const tls = ["--ca", files.ca, "--cert", files.client.cert, "--key", files.client.key];
  const backUp = (token: string, flags: string[]) =>
    leasehold(["backup", join(scratchDirectory(), "copy.db"), ...flags], { env: { LEASEHOLD_TOKEN: token } });
  expect((await backUp("admin-token", [])).stderr).toMatch(/^cannot reach a server.*--tls/s);
  expect((await backUp("", tls)).stderr).toMatch(/^UNAUTHENTICATED.*LEASEHOLD_TOKEN/s);
  expect((await backUp("worker-token", tls)).stderr).toMatch(/^PERMISSION_DENIED/);
  expect(await backUp("admin-token", tls)).toMatchObject({ status: 0, stderr: "" });
  expect((await leasehold(["storage", ...tls], { env: { LEASEHOLD_TOKEN: "worker-token" } })).status).toBe(0);
});

test("token prints a new token and the entry with its hash", async () => {
  const leasehold = commandLine({ address: "" });
  const [variable = "", entry = ""] = (await leasehold("token ops@example.com --admin")).stdout.split("\n\n");
  const token = variable.replace("LEASEHOLD_TOKEN=", "");
  const hash = createHash("sha256").update(token).digest("hex");
  expect(parse(entry)).toEqual({ principals: [{ email: "ops@example.com", token_sha256: hash, admin: true }] });
  expect((await leasehold("token ops@example.com --json")).json().token).not.toBe(token);
});

test("the real command ends by itself, and names a server that it cannot reach", async () => {
  const { server } = await start();
  const args = ["tasks", "add", "jobs", "--name", "one", "--address", server.address];
  expect(await spawnLeasehold(args).exited).toEqual({ status: 0, stdout: "one\n", stderr: "" });
  await server.stop();
  const stderr = expect.stringContaining(`cannot reach a server at ${server.address}: `);
  expect(await spawnLeasehold(args).exited).toEqual({ status: 1, stdout: "", stderr });
});

test("tasks add sends its request again when the response is lost, and adds one task", async () => {
  const { server, store, jobs } = await startWithWatchedStore();
  const proxy = await openProxy(() => server.address);
  onTestFinished(proxy.close);
  store.afterCommit = async () => {
    store.afterCommit = undefined;
    proxy.cut();
  };
  const { status, stdout } = await commandLine(proxy)("tasks add jobs hello");
  expect([status, store.afterCommit, await jobs.names()]).toEqual([0, undefined, [stdout.trim()]]);
});
