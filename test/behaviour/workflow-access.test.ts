import { expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { as, PRINCIPALS, QUEUES, startGuardedServer, without } from "../access/cast.js";
import { startPush } from "../support/push.js";
import { bytes, failureOf, text, verdict } from "../support/rpc.js";
import type { TestServer } from "../support/server.js";
import { item, WorkflowDriver, WorkflowWorker } from "../support/workflow-driver.js";

const flowsOf = (server: TestServer) =>
  ["writer", "user", "other", "admin"].map((name) => new WorkflowDriver({ ...as(name, server), load: server.load }));

test("each call lets in just those whom it should", async () => {
  const server = await startGuardedServer();
  const flows = flowsOf(server);
  const [writer, user] = flows;
  const { reason, message } = await failureOf(writer.create([item("a"), item("b", [], {}, "attic")]));
  expect([reason, message]).toEqual(["PERMISSION_DENIED", expect.stringContaining("tasks[1]")]);
  expect(await verdict(writer.create([], { onFinish: { queue: "attic" } }))).toBe("PERMISSION_DENIED");
  await writer.create([item("a")]);

  const allowed = async (call: (flow: WorkflowDriver, index: number) => Promise<unknown>) =>
    (await Promise.all(flows.map((flow, index) => verdict(call(flow, index))))).map((each) => each === "OK");
  expect(await allowed((flow) => flow.read())).toEqual([true, true, false, true]);
  expect(await allowed((flow) => flow.tasks())).toEqual([true, true, false, true]);
  const listed = await Promise.all(
    ["writer", "user", "other"].map((name) => as(name, server).workflows.listWorkflows()),
  );
  expect(listed.map(({ workflows }) => workflows.length)).toEqual([1, 1, 0]);
  expect(await allowed((flow, n) => flow.add([item(`t${n}`)]))).toEqual([true, false, false, true]);
  expect(await verdict(flows[2].add([item("free", [], {}, "free")]))).toBe("PERMISSION_DENIED");
  await user.add([item("free", [], {}, "free")]);
  expect(await allowed((flow) => flow.retry())).toEqual([true, false, false, true]);
  expect(await allowed((flow) => flow.cancel())).toEqual([true, false, false, true]);
});

test("one who is no user of a task's queue sees only its key, its state and its result", async () => {
  const server = await startGuardedServer();
  const [, user, , admin] = flowsOf(server);
  await admin.create([item("a", [], { name: "secret", tag: "secret" }, "attic"), item("b", ["a"])]);
  const attic = new WorkflowWorker(server, "attic");
  await attic.complete(await attic.leaseOne(), "shared");
  const [a, b] = await user.tasks({ results: true });
  expect(a).toMatchObject({ workflowKey: "a", state: TaskState.COMPLETED, result: bytes("shared") });
  expect(JSON.stringify(a, (_, value) => (typeof value === "bigint" ? 0 : value))).not.toMatch(/secret|attic/);
  expect(b.spec?.name).toBe("b");
});

test("a writer cannot read the response to its push task through a workflow", async () => {
  const queues = QUEUES.replace("rate: 0/s", "rate: 9/s");
  const { server } = await startPush({
    behaviour: ({ respond }) => respond(200, {}, "response"),
    server: () => ({ queues, principals: PRINCIPALS }),
  });
  const [writer, user, other] = flowsOf(server);
  await writer.create([item("a", [], {}, "hooks"), item("b", ["a"], {}, "free")]);
  await new WorkflowWorker(server, "hooks").wait("a", 60_000);
  const [hidden] = await writer.tasks({ results: true });
  expect(hidden).toMatchObject({ result: bytes(""), resultError: expect.stringContaining("user_email") });
  for (const flow of [user, other]) expect(text((await flow.tasks({ results: true }))[0].result)).toBe("response");
});

test("a wait gives nothing to a caller that has lost its token or its role", async () => {
  const server = await startGuardedServer();
  const put = (userEmails: string[]) =>
    server.queues.putQueue({ queue: { name: "own", mode: QueueMode.PULL, acl: { userEmails } } });
  await put(["user@example.com", "other@example.com"]);
  const [, user, other, admin] = flowsOf(server);
  await admin.create([item("a", [], {}, "own")]);
  const waits = [await user.beginWait(), await other.beginWait()];
  await server.replacePrincipals(without("user"));
  expect(await verdict(waits[0].response)).toBe("UNAUTHENTICATED");
  await put([]);
  await admin.cancel();
  expect(await verdict(waits[1].response)).toBe("PERMISSION_DENIED");
});
