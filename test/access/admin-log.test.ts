import { join } from "node:path";
import { expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { commandLine } from "../cli/terminal.js";
import { call } from "../http/http.js";
import { cloudTasks, cloudTasksBeta, LOCATION, queuePath, taskPath } from "../support/cloud-tasks.js";
import { scratchDirectory } from "../support/process.js";
import { startPush } from "../support/push.js";
import { QueueDriver, sized, startWithQueues, times } from "../support/queue.js";
import { bytes, verdict } from "../support/rpc.js";
import type { TestServer } from "../support/server.js";
import { as, PRINCIPALS, QUEUES, startGuardedServer } from "./cast.js";

const ADMIN = "admin@example.com";

/** The fields of the admin actions that were logged since the last call. */
function takeActions({ logs }: TestServer) {
  return logs
    .splice(0)
    .filter(({ message }) => message.startsWith("an admin action"))
    .map(({ level, message, fields }) => {
      expect([level, message]).toEqual(
        "reason" in fields ? ["warn", "an admin action failed"] : ["info", "an admin action was done"],
      );
      return fields;
    });
}

test("each admin action of Leasehold's API is logged with who did it and what it acted on", async () => {
  const cron = "cron: [{ url: /report, schedule: every 1 hours }]";
  const { server } = await startPush({ server: () => ({ queues: QUEUES, principals: PRINCIPALS, cron }) });
  const { queues, tasks } = server;
  await queues.putQueue({ queue: { name: "brief", mode: QueueMode.PULL, flowControl: { fair: true } } });
  await new QueueDriver(server, "brief").add("a", "b");
  await queues.putTagSettings({ queue: "brief", tag: "acme", settings: { paused: true, storageLimitBytes: 5n } });
  await queues.listTagSettings({ queue: "brief" });
  await queues.pauseQueue({ name: "brief" });
  await queues.resumeQueue({ name: "brief" });
  await queues.purgeQueue({ name: "brief" });
  await queues.deleteQueue({ name: "brief" });
  await queues.applyConfig({ content: bytes(`${QUEUES}\n- { name: extra, mode: pull }`), dryRun: true });
  await tasks.enqueueTask({ task: { name: "mail", countdown: { seconds: 60n }, payload: bytes("top-secret") } });
  await tasks.runTask({ name: "mail" });
  await call(server, "CronService/RunCronJob", { name: "report" }, { authorization: "Bearer admin-secret" });
  const env = { LEASEHOLD_TOKEN: "admin-secret" };
  await commandLine(server)(["backup", join(scratchDirectory(), "copy.db")], { env });

  expect(JSON.stringify(server.logs)).not.toContain("secret");
  const by = (service: string, action: string) => ({ principal: ADMIN, service: `leasehold.v1.${service}`, action });
  expect(takeActions(server)).toEqual([
    { ...by("QueueService", "PutQueue"), queue: "brief" },
    { ...by("QueueService", "PutTagSettings"), queue: "brief", tag: "acme", paused: true, storageLimitBytes: 5 },
    { ...by("QueueService", "PauseQueue"), queue: "brief" },
    { ...by("QueueService", "ResumeQueue"), queue: "brief" },
    { ...by("QueueService", "PurgeQueue"), queue: "brief", purged: 2 },
    { ...by("QueueService", "DeleteQueue"), queue: "brief" },
    { ...by("QueueService", "ApplyConfig"), dryRun: true, changes: [expect.stringContaining("queue extra")] },
    { ...by("TaskService", "RunTask"), queue: "default", task: "mail" },
    { ...by("CronService", "RunCronJob"), cronJob: "report" },
    by("AdminService", "BackupStore"),
  ]);
});

test.each([
  ["v2", cloudTasks],
  ["v2beta2", cloudTasksBeta],
])("each admin action of Cloud Tasks %s is logged with plain names", async (version, connect) => {
  const { server } = await startPush({ server: () => ({ principals: PRINCIPALS }) });
  const client = connect(server) as ReturnType<typeof cloudTasks>;
  const asAdmin = { otherArgs: { headers: { authorization: "Bearer admin-secret" } } };
  const name = queuePath("mail");
  await client.createQueue({ parent: LOCATION, queue: { name } }, asAdmin);
  await client.updateQueue({ queue: { name } }, asAdmin);
  await client.pauseQueue({ name }, asAdmin);
  await server.tasks.enqueueTask({ queue: "mail", task: { name: "a", headers: { cookie: "top-secret" } } });
  await client.runTask({ name: taskPath("mail", "a"), responseView: "FULL" }, asAdmin);
  await client.resumeQueue({ name }, asAdmin);
  await client.purgeQueue({ name }, asAdmin);
  await client.deleteQueue({ name }, asAdmin);
  await expect(client.setIamPolicy({ resource: name }, asAdmin)).rejects.toThrow("UNIMPLEMENTED");
  await expect(client.pauseQueue({ name: "no path" }, asAdmin)).rejects.toThrow('name "no path" must be');

  expect(JSON.stringify(server.logs)).not.toContain("secret");
  const by = (action: string) => ({ principal: ADMIN, service: `google.cloud.tasks.${version}.CloudTasks`, action });
  const onMail = (action: string) => ({ ...by(action), queue: "mail" });
  expect(takeActions(server)).toEqual([
    ...["CreateQueue", "UpdateQueue", "PauseQueue"].map(onMail),
    { ...onMail("RunTask"), task: "a" },
    ...["ResumeQueue", "PurgeQueue", "DeleteQueue"].map(onMail),
    { ...onMail("SetIamPolicy"), reason: "UNIMPLEMENTED" },
    { ...by("PauseQueue"), reason: "INVALID_REQUEST" },
  ]);
});

test("a user's bulk calls are logged with the tag and the number, and its other calls are not logged", async () => {
  const server = await startGuardedServer();
  const { tasks, queues } = as("user", server);
  const tags = ["acme", "acme", "", "zenith", "zenith"];
  await new QueueDriver(server, "jobs").add(...tags.map((tag, index) => ({ name: `t${index}`, tag })), "done");
  const jobs = new QueueDriver({ tasks, queues, load: server.load }, "jobs");
  const held = await jobs.lease();
  for (const task of held) await (task.name === "done" ? jobs.finish(task) : jobs.fail(task, { permanent: true }));
  await jobs.list();
  await jobs.stats();
  expect(await verdict(jobs.purge())).toBe("PERMISSION_DENIED");
  expect(await verdict(tasks.deleteFailedTasks({ queue: "attic" }))).toBe("PERMISSION_DENIED");
  expect(takeActions(server)).toEqual([]);

  await tasks.retryFailedTasks({ queue: "jobs", tag: "acme" });
  await tasks.deleteFailedTasks({ queue: "jobs", tag: "" });
  await jobs.retry("t3");
  await call(server, "TaskService/DeleteFailedTasks", { queue: "jobs" }, { authorization: "Bearer user-secret" });
  await tasks.cancelTasks({ queue: "jobs", tag: "acme" });
  const common = { principal: "user@example.com", service: "leasehold.v1.TaskService", queue: "jobs" };
  expect(takeActions(server)).toStrictEqual([
    { ...common, action: "RetryFailedTasks", tag: "acme", retried: 2 },
    { ...common, action: "DeleteFailedTasks", tag: "", deleted: 1 },
    { ...common, action: "RetryFailedTasks", tasks: ["t3"], retried: 1 },
    { ...common, action: "DeleteFailedTasks", deleted: 1 },
    { ...common, action: "CancelTasks", tag: "acme", cancelled: 2 },
  ]);
});

test("a retry that stops part of the way says how far it got", async () => {
  const { server, jobs, other } = await startWithQueues({ storageLimit: 1000 });
  for (const name of ["a", "b", "c"]) await jobs.addFailed(sized(name, 100));
  await other.add(sized("large", 800));
  expect(await verdict(jobs.retry())).toBe("STORAGE_LIMIT_EXCEEDED");
  expect(takeActions(server)).toMatchObject([
    { principal: "anonymous", reason: "STORAGE_LIMIT_EXCEEDED", cause: expect.stringMatching(/^2 tasks were retried/) },
  ]);
});

test("a huge request makes a short line", async () => {
  const { server, jobs } = await startWithQueues();
  await verdict(server.queues.pauseQueue({ name: "q".repeat(100_000) }));
  await verdict(jobs.retry(...times(1000, (index) => `t${index}`)));
  expect(takeActions(server)).toMatchObject([
    { queue: `${"q".repeat(500)}...` },
    { tasks: [...times(20, (index) => `t${index}`), "and 980 more"], reason: "UNKNOWN_TASK" },
  ]);
});
