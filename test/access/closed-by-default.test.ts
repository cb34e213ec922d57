import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { CronService } from "../../gen/leasehold/v1/cron_service_pb.js";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { Leasehold } from "../../src/client/index.js";
import { readQueueFile } from "../../src/config/queue-file.js";
import { readSettingsFile } from "../../src/config/settings.js";
import { digestOf } from "../../src/core/queues/principal.js";
import { MINUTE } from "../../src/core/time.js";
import { startServer } from "../../src/index.js";
import { commandLine } from "../cli/terminal.js";
import { LOCATION, queuePath, rest } from "../support/cloud-tasks.js";
import { startHandler } from "../support/handler.js";
import { pushQueues, startPush } from "../support/push.js";
import { bytes, clientOf, openChannel, verdict } from "../support/rpc.js";
import { startTestServer } from "../support/server.js";
import { as, PRINCIPALS, startGuardedServer } from "./cast.js";

const DENIED = "PERMISSION_DENIED";
const ADMIN = { authorization: "Bearer admin-secret" };
const warningsOf = (file: string) => readQueueFile(bytes(file), "queue.yaml").warnings;

test.for([
  "queue:\n- name: jobs\n  mode: pull\n  acl:\n  # - writer_email: other@example.com",
  "queue: [{ name: jobs, mode: pull, acl: {} }]",
  "queue: [{ name: jobs, mode: pull, acl: null }]",
  "<queue-entries><queue><name>jobs</name><mode>pull</mode><acl/></queue></queue-entries>",
])("an acl with no value leaves the queue to admins, with a warning (%#)", async (queues) => {
  const server = await startTestServer({ queues, principals: PRINCIPALS });
  expect(await verdict(as("other", server).tasks.enqueueTask({ queue: "jobs" }))).toBe(DENIED);
  expect(warningsOf(queues)).toEqual([expect.stringContaining("acl lists nobody")]);
});

test("a misspelt acl is an error, and an entry that can match nobody gets a warning", () => {
  const file = (keys: string) => `queue: [{ name: jobs, mode: pull, ${keys} }]`;
  expect(() => warningsOf(file("acls: []"))).toThrow('the nearest known key is "acl"');
  for (const value of ["", "'*'", "'*@example.com'", "'a@example.com, b@example.com'"]) {
    expect(warningsOf(file(`acl: [{ user_email: ${value} }]`))).toEqual([expect.stringContaining("matches nobody")]);
  }
});

test("put keeps the acl unless it gives another or openToAll", async () => {
  const server = await startGuardedServer();
  const client = new Leasehold({ address: server.address, token: "admin-secret" });
  onTestFinished(() => client.close());
  const jobs = client.queue("jobs");
  const byOther = () => verdict(as("other", server).tasks.enqueueTask({ queue: "jobs" }));
  await jobs.put({ mode: "pull", flowControl: { fair: true } });
  expect(await byOther()).toBe(DENIED);
  const both = { name: "jobs", mode: QueueMode.PULL, acl: {}, openToAll: true };
  expect(await verdict(server.queues.putQueue({ queue: both }))).toBe("INVALID_REQUEST");
  expect((await jobs.put({ mode: "pull", openToAll: true })).settings.acl).toBeUndefined();
  expect(await byOther()).toBe("OK");
  await jobs.put({ mode: "pull", acl: {} });
  expect(await byOther()).toBe(DENIED);
});

test("queues show says that an empty acl leaves the queue to admins", async () => {
  const leasehold = commandLine(await startTestServer({ queues: pushQueues({ closed: { acl: [] } }) }));
  expect((await leasehold("queues show closed")).stdout).toMatch(/^Users +admins only\nWriters +admins only$/m);
  expect((await leasehold("queues show default")).stdout).not.toContain("admins only");
});

test("the default queue keeps its acl until a file lists it without one", async () => {
  const server = await startTestServer({ queues: pushQueues({ default: { acl: [] } }), principals: PRINCIPALS });
  const byOther = () => verdict(as("other", server).tasks.listTasks({ queue: "default" }));
  await server.reload("queue:");
  expect(await byOther()).toBe(DENIED);
  const created = await rest(server, "POST", `/v2/${LOCATION}/queues`, { name: queuePath("default") }, ADMIN);
  const updated = await rest(server, "PATCH", `/v2/${queuePath("default")}`, {}, ADMIN);
  expect([created.status, updated.status, await byOther()]).toEqual([200, 200, DENIED]);
  await server.reload(pushQueues({ default: {} }));
  expect(await byOther()).toBe("OK");
  expect(server.logs.at(-1)?.message).toContain("opens to every principal");
});

test("only an admin reads a cron handler's error page", async () => {
  const { server, advance } = await startPush({
    behaviour: ({ respond }) => respond(500, {}, "password=hush"),
    server: () => ({ principals: PRINCIPALS, cron: "cron: [{ url: /job, schedule: every 1 minutes }]" }),
  });
  await advance(MINUTE);
  const channel = openChannel(server.address);
  onTestFinished(() => channel.close());
  const outcomeFor = async (name: string) =>
    (await clientOf(CronService, channel, `${name}-secret`).listCronJobs({})).jobs[0]?.lastRun?.outcome;
  expect([await outcomeFor("other"), await outcomeFor("admin")]).toEqual(["HTTP 500", "HTTP 500: password=hush"]);
});

test.for([
  ["principals:\n# - email: a@example.com", "principals is empty"],
  ["principals: []", "principals is empty"],
  ["tls_client_ca:", "tls_client_ca is empty"],
  ["tls_cert:\ntls_key:", "tls_cert is empty"],
  ...["*", "*.a.example", "%2A.a.example", ".a.example", "a.example/*", "a.example:0", "$HOST", "a/b,https://c"].map(
    (rest) => [`allow_url: ["https://${rest}"]`, "allow_url must be"],
  ),
  ["service: { web: 'https://*.a.example' }", "service must be"],
  ["app_domain: https://*.a.example", "app_domain must be"],
  ["allow_host: .a.example", "allow_host must be"],
])("a setting that would open the server, or can match nothing, is an error: %j", ([text = "", words]) => {
  expect(() => readSettingsFile(bytes(text), "leasehold.yaml", { isCheck: true })).toThrow(words);
});

/** Starts a server from files, with the usual principals and no service. */
async function startFromFiles(options: object = {}) {
  const directory = mkdtempSync(join(tmpdir(), "leasehold-access-"));
  const [config, queues] = [join(directory, "leasehold.yaml"), join(directory, "queue.yaml")];
  const principals = PRINCIPALS.map(({ email, token, admin }) => ({
    email,
    admin,
    token_sha256: digestOf(token).toString("hex"),
  }));
  function write(service: object, queueKeys: Record<string, object>): void {
    writeFileSync(config, JSON.stringify({ principals, service }));
    writeFileSync(queues, pushQueues(queueKeys));
  }
  write({}, {});
  const server = await startServer({
    config,
    queues,
    store: ":memory:",
    port: 0,
    httpPort: 0,
    logLevel: "silent",
    ...options,
  });
  onTestFinished(() => server.stop().finally(() => rmSync(directory, { recursive: true })));
  return { server, write };
}

test("an empty list of principals in the options does not hide those of the file", async () => {
  const { server } = await startFromFiles({ principals: [] });
  expect(await verdict(as("nobody", server).queues.listQueues({}))).toBe("UNAUTHENTICATED");
});

test("a task that waits for a service does not reach it during the reload that adds it with its acl", async () => {
  const billing = await startHandler();
  const { server, write } = await startFromFiles();
  await as("other", server).tasks.enqueueTask({ task: { name: "parked", target: "billing" } });
  write({ billing: billing.url }, { billing: { target: "billing", acl: [] } });
  await server.reload();
  const { tasks } = as("admin", server);
  await tasks.enqueueTask({ task: { name: "allowed", target: "billing" } });
  await billing.nth(1);
  expect(billing.names()).toEqual(["allowed"]);
  expect((await tasks.getTask({ name: "parked" })).task?.waitingReason).toContain("service billing");
});
