import { once } from "node:events";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { status } from "@grpc/grpc-js";
import { expect, onTestFinished, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { PipelineRequestSchema, PipelineResponseSchema } from "../../gen/leasehold/v1/task_service_pb.js";
import { CloudTasks as V2 } from "../../gen-google/google/cloud/tasks/v2/cloudtasks_pb.js";
import { CloudTasks as V2beta2 } from "../../gen-google/google/cloud/tasks/v2beta2/cloudtasks_pb.js";
import { startHandler } from "../support/handler.js";
import { bearing, clientOf, openChannel, seconds, verdict } from "../support/rpc.js";
import { as, PRINCIPALS, QUEUES, startGuardedServer, without } from "./cast.js";

const LOCATION = "projects/p/locations/l";
const WAIT = { queue: "jobs", maxTasks: 1, leaseDuration: seconds(60), wait: seconds(60) };
const reasons = ({ results }) => results.map(({ error }) => error?.reason ?? "OK");

function channelTo(server) {
  const channel = openChannel(server.address);
  onTestFinished(() => channel.close());
  return channel;
}

test("a batch is judged item by item, and an atomic one stores nothing if an item is denied", async () => {
  const server = await startGuardedServer();
  const { tasks } = as("writer", server);
  const requests = ["attic", "jobs", "missing", "free"].map((queue) => ({ queue, task: { name: `in-${queue}` } }));
  const atomic = await tasks.enqueueTasks({ requests, atomic: true });
  expect(reasons(atomic)).toEqual(["PERMISSION_DENIED", "SKIPPED", "UNKNOWN_QUEUE", "SKIPPED"]);
  const each = await tasks.enqueueTasks({ requests });
  expect(reasons(each)).toEqual(["PERMISSION_DENIED", "OK", "UNKNOWN_QUEUE", "OK"]);
  expect(each.results.map(({ name }) => name)).toEqual(["", "in-jobs", "", "in-free"]);
  expect((await server.tasks.listTasks({ queue: "attic" })).tasks).toEqual([]);

  const deletions = ["jobs", "free"].map((queue) => ({ queue, name: `in-${queue}` }));
  expect(reasons(await tasks.deleteTasks({ requests: deletions }))).toEqual(["PERMISSION_DENIED", "OK"]);
  expect(await verdict(server.tasks.getTask(deletions[0]))).toBe("OK");
});

test("lists hold only what the caller may read, and so do their page tokens", async () => {
  const server = await startGuardedServer();
  const seenBy = async (name) => (await as(name, server).queues.listQueues()).queues.map((queue) => queue.name);
  expect(await seenBy("writer")).toEqual(["default", "free"]);
  expect(await seenBy("user")).toEqual(["default", "free", "hooks", "jobs"]);
  expect(await seenBy("admin")).toEqual(["attic", "default", "free", "hooks", "jobs"]);
  const cloud = clientOf(V2beta2, channelTo(server), "writer-secret");
  const { queues, nextPageToken } = await cloud.listQueues({ parent: LOCATION, pageSize: 2 });
  expect([...queues.map(({ name }) => name.split("/").at(-1)), nextPageToken]).toEqual(["default", "free", ""]);
});

test.for([
  [V2, "messageType"],
  [V2beta2, "payloadType"],
] as const)("only an admin has a request signed for another e-mail (%#)", async ([service, field]) => {
  const server = await startGuardedServer();
  const { url } = await startHandler();
  server.replaceDestinations({ allowUrls: [url] });
  const sign = (name, serviceAccountEmail) => {
    const value = { url, authorizationHeader: { case: "oidcToken", value: { serviceAccountEmail } } };
    const request = { parent: `${LOCATION}/queues/hooks`, task: { [field]: { case: "httpRequest", value } } };
    return verdict(clientOf(service, channelTo(server), `${name}-secret`).createTask(request));
  };
  expect(await sign("writer", "WRITER@example.com")).toBe("OK");
  expect(await sign("writer", "admin@example.com")).toBe("PERMISSION_DENIED");
  expect(await sign("admin", "writer@example.com")).toBe("OK");
});

test("a change of acl holds at once, for a waiting lease too", async () => {
  const server = await startGuardedServer();
  const { tasks } = as("user", server);
  const waiting = verdict(tasks.leaseTasks(WAIT));
  await expect.poll(() => server.load().waitingLeases).toBe(1);
  await server.queues.putQueue({ queue: { name: "jobs", mode: QueueMode.PULL, acl: { userEmails: ["a@b"] } } });
  expect(await waiting).toBe("PERMISSION_DENIED");
  expect(await verdict(tasks.listTasks({ queue: "jobs" }))).toBe("PERMISSION_DENIED");
  await server.reload(QUEUES);
  expect(await verdict(tasks.listTasks({ queue: "jobs" }))).toBe("OK");
});

test("a pipeline is judged item by item, and ends with its token, as a long poll does", async () => {
  const server = await startGuardedServer();
  const stream = channelTo(server).makeBidiStreamRequest(
    "/leasehold.v1.TaskService/Pipeline",
    (call) => Buffer.from(toBinary(PipelineRequestSchema, create(PipelineRequestSchema, { call }))),
    (bytes) => fromBinary(PipelineResponseSchema, bytes),
    bearing("user-secret"),
  );
  stream.write({ case: "enqueueTasks", value: { requests: [{ queue: "jobs" }, { queue: "free" }] } });
  expect(reasons((await once(stream, "data"))[0].result.value)).toEqual(["PERMISSION_DENIED", "OK"]);

  stream.write({ case: "leaseTasks", value: WAIT });
  const ended = once(stream.resume(), "error");
  const revoked = verdict(as("user", server).tasks.leaseTasks(WAIT));
  const kept = server.tasks.leaseTasks(WAIT);
  await expect.poll(() => server.load().waitingLeases).toBe(3);
  await server.replacePrincipals(without("user"));
  expect((await ended)[0].code).toBe(status.UNAUTHENTICATED);
  expect(await revoked).toBe("UNAUTHENTICATED");
  await server.tasks.enqueueTask({ queue: "jobs" });
  expect((await kept).tasks).toHaveLength(1);
  for (const { token } of PRINCIPALS) expect(JSON.stringify(server.logs)).not.toContain(token);
});
