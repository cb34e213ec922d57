import { create, fromBinary, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { expect, onTestFinished, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { OnDuplicate, TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { PipelineRequestSchema, PipelineResponseSchema } from "../../gen/leasehold/v1/task_service_pb.js";
import { MIB } from "../../src/core/limits.js";
import { MINUTE, SECOND } from "../../src/core/time.js";
import { as, PRINCIPALS, without } from "../access/cast.js";
import { call } from "../http/http.js";
import { startHandler } from "../support/handler.js";
import { KEEPING_QUEUES, KeptDriver, startKeeping } from "../support/kept.js";
import { times } from "../support/queue.js";
import { bytes, failureOf, openChannel, seconds, text, verdict } from "../support/rpc.js";
import type { TestServer } from "../support/server.js";

const { COMPLETED, CANCELLED, FAILED, DUE, LEASED } = TaskState;

test("a wait ends when its own task ends, in any way, and gives the same afterwards", async () => {
  const { server, jobs } = await startKeeping();
  await jobs.add("completed", "failed", "cancelled", { name: "expired", retry: { taskRetryLimit: 0 } });
  const [first, failed] = await jobs.lease({ leaseDuration: seconds(10) });
  await jobs.add({ name: "replaced", dedupKey: "key", countdown: seconds(60) });
  const endings = {
    async completed() {
      await jobs.fail(first, { error: "not the end", retryAfter: seconds(0) });
      await jobs.complete(await jobs.leaseOne(), "done");
    },
    failed: () => jobs.fail(failed, { error: "no ink", permanent: true }),
    cancelled: () => jobs.cancel("cancelled"),
    replaced: () => jobs.add({ dedupKey: "key", onDuplicate: OnDuplicate.REPLACE }),
    expired: () => server.advance(10 * SECOND),
  };
  const waits = [];
  for (const name of Object.keys(endings)) waits.push(await jobs.beginWait(name));

  const seen = [];
  for (const [index, [name, end]] of Object.entries(endings).entries()) {
    await end();
    const response = await waits[index].response;
    expect(server.load().taskWaits).toBe(waits.length - index - 1);
    expect(await jobs.wait(name, MINUTE)).toEqual(response);
    seen.push([response.state, text(response.result), response.error]);
  }
  expect(seen).toEqual([
    [COMPLETED, "done", ""],
    [FAILED, "", "no ink"],
    [CANCELLED, "", ""],
    [CANCELLED, "", ""],
    [FAILED, "", "the lease expired"],
  ]);
});

test("a wait ends with the live state when its time is over, or with seen_progress when there is more", async () => {
  const { server, jobs } = await startKeeping();
  await jobs.add("a");
  expect(await jobs.wait("a")).toMatchObject({ state: DUE, progressCount: 0, error: "" });
  const [forEnd, forFirst, forSecond] = [
    await jobs.beginWait("a"),
    await jobs.beginWait("a", 0),
    await jobs.beginWait("a", 1),
  ];
  const held = await jobs.leaseOne();
  await jobs.report(held, "1");
  expect(await forFirst.response).toMatchObject({ state: LEASED, progress: bytes("1"), progressCount: 1 });
  expect((await jobs.wait("a", MINUTE, 0)).progressCount).toBe(1);
  await jobs.report(held, "2", 0);
  expect(await forSecond.response).toMatchObject({ state: DUE, progress: bytes("2"), progressCount: 2 });

  await server.advance(MINUTE - 1);
  expect(server.load().taskWaits).toBe(1);
  await server.advance(1);
  expect(await forEnd.response).toMatchObject({ state: DUE, error: "the worker released it", progressCount: 2 });
});

test("a wait is refused for a live task that is not kept, and for bad input", async () => {
  const { server, jobs, plain } = await startKeeping();
  await plain.addFailed({ name: "failed" });
  await Promise.all([plain.add("live"), jobs.add("a")]);
  expect(await failureOf(plain.wait("live", MINUTE))).toMatchObject({ reason: "TASK_NOT_KEPT", code: 9 });
  expect((await plain.wait("failed", MINUTE)).state).toBe(FAILED);
  const mistakes = [
    jobs.wait("a", MINUTE + 1),
    jobs.wait("a", -1),
    jobs.wait(""),
    jobs.wait("never", MINUTE),
    new KeptDriver(server, "none").wait("a"),
    new KeptDriver(server, "a\0b").wait("a"),
    jobs.wait("a"),
  ];
  expect((await Promise.all(mistakes.map(verdict))).join(" ")).toBe(
    "INVALID_REQUEST INVALID_REQUEST INVALID_TASK_NAME UNKNOWN_TASK UNKNOWN_QUEUE INVALID_QUEUE_NAME OK",
  );
});

test("a wait ends at a purge, when its queue stops keeping or is deleted, and when its caller goes", async () => {
  const { server, jobs } = await startKeeping();
  await server.queues.putQueue({ queue: { name: "made", mode: QueueMode.PULL } });
  const made = new KeptDriver(server, "made");
  async function waitThrough(queue: KeptDriver, change: () => Promise<unknown>) {
    const [name] = await queue.add(queue === made ? { keep: seconds(60) } : {});
    const { response } = await queue.beginWait(name);
    await server.settled();
    await change();
    return verdict(response);
  }
  expect(await waitThrough(jobs, () => jobs.purge())).toBe("UNKNOWN_TASK");
  expect(await waitThrough(made, () => server.queues.deleteQueue({ name: "made" }))).toBe("UNKNOWN_QUEUE");

  const leaving = new AbortController();
  await jobs.beginWait((await jobs.add({}))[0], undefined, leaving);
  leaving.abort();
  await expect.poll(() => server.load().taskWaits).toBe(0);
  expect(await waitThrough(jobs, () => server.reload(KEEPING_QUEUES.replace("1h", "0s")))).toBe("TASK_NOT_KEPT");
});

test("many waits for one large result all get it", async () => {
  const { jobs } = await startKeeping();
  await jobs.add("a");
  const waits = [];
  for (const _ of times(10, String)) waits.push(await jobs.beginWait("a"));
  await jobs.complete(await jobs.leaseOne(), new Uint8Array(MIB));
  const responses = await Promise.all(waits.map(({ response }) => response));
  expect(responses.map(({ result }) => result.length)).toEqual(times(10, () => MIB));
});

function openPipeline(server: TestServer) {
  const channel = openChannel(server.address);
  const decode = (message: Buffer) => fromBinary(PipelineResponseSchema, new Uint8Array(message));
  const stream = channel.makeBidiStreamRequest("/leasehold.v1.TaskService/Pipeline", (sent: Buffer) => sent, decode);
  const responses: Record<string, unknown> = {};
  stream.on("data", ({ id, result }) => Object.assign(responses, { [id]: result.value })).on("error", () => {});
  onTestFinished(() => channel.close());
  const send = (id: bigint, call: MessageInitShape<typeof PipelineRequestSchema>["call"]) =>
    stream.write(Buffer.from(toBinary(PipelineRequestSchema, create(PipelineRequestSchema, { id, call }))));
  const wait = (id: bigint, name: string) =>
    send(id, { case: "waitTask", value: { queue: "jobs", name, wait: seconds(60) } });
  return { responses, send, wait };
}

test("JSON and the pipeline wait too, and a stop gives every wait its task's state", async () => {
  const { server, jobs } = await startKeeping();
  await jobs.add("a", "b");
  const held = await jobs.leaseOne();
  const pipeline = openPipeline(server);
  const overJson = (name: string) => call(server, "TaskService/WaitTask", { queue: "jobs", name, wait: "60s" });
  const json = [overJson("a"), overJson("b")];
  for (const [id, name] of ["a", "b", "b", "never"].entries()) pipeline.wait(BigInt(id), name);
  await expect.poll(() => [server.load().taskWaits, pipeline.responses]).toMatchObject([5, { 3: { code: 5 } }]);

  pipeline.send(1n, { case: "cancel", value: {} });
  await jobs.complete(held, "done");
  expect((await json[0]).json).toMatchObject({ state: "TASK_STATE_COMPLETED", result: btoa("done") });
  await expect.poll(() => pipeline.responses).toMatchObject({ 0: { result: bytes("done") }, 1: { state: DUE } });

  const unary = await jobs.beginWait("b");
  await server.stop();
  expect([(await unary.response).state, (await json[1]).json.state]).toEqual([DUE, "TASK_STATE_DUE"]);
  await expect.poll(() => pipeline.responses[2]).toMatchObject({ state: DUE });
});

const ACL = "acl: [writer_email: Writer@Example.com, writer_email: other@example.com, user_email: user@example.com]";
const GUARDED = `queue:
- { name: jobs, mode: pull, keep_finished: 1h, ${ACL} }
- { name: hooks, rate: 9/s, keep_finished: 1h, retry_parameters: { task_retry_limit: 0 }, ${ACL} }`;

async function startGuarded() {
  const handler = await startHandler(({ url, respond }) => respond(url === "/bad" ? 500 : 200, {}, "secret"));
  const started = await startKeeping({ queues: GUARDED, principals: PRINCIPALS, services: { default: handler.url } });
  const { server } = started;
  const queueOf = (caller: string, name = "jobs") => new KeptDriver({ ...as(caller, server), load: server.load }, name);
  return { ...started, queueOf };
}

test("a writer may wait for and cancel only the kept tasks that it enqueued, and sees no push response", async () => {
  const { jobs, queueOf } = await startGuarded();
  const [writer, other, user] = ["writer", "other", "user"].map((caller) => queueOf(caller));
  await writer.add("done", "own", { name: "not-kept", keep: seconds(0) });
  await Promise.all([other.add("others"), jobs.add("admins")]);
  await jobs.complete(await jobs.leaseOne(), "result");
  expect(text((await writer.wait("done", MINUTE)).result)).toBe("result");

  const denied = [
    ...["not-kept", "others", "admins"].flatMap((name) => [writer.wait(name), writer.cancel(name)]),
    ...[other.wait("done", MINUTE), other.cancel("done"), writer.get("done"), writer.cancelTag("")],
  ];
  expect(await Promise.all(denied.map(verdict))).toEqual(denied.map(() => "PERMISSION_DENIED"));
  await Promise.all([writer.cancel("own"), user.cancel("others")]);
  expect([(await writer.wait("own")).state, (await user.wait("own")).state]).toEqual([CANCELLED, CANCELLED]);

  await queueOf("writer", "hooks").add({ name: "good" }, { name: "bad", url: "/bad" });
  const shownTo = async (caller: string) => {
    const [good, bad] = await Promise.all(["good", "bad"].map((name) => queueOf(caller, "hooks").wait(name, MINUTE)));
    return [good.state, text(good.result), bad.state, bad.error];
  };
  expect(await shownTo("writer")).toEqual([COMPLETED, "", FAILED, "HTTP 500"]);
  expect(await shownTo("user")).toEqual([COMPLETED, "secret", FAILED, "HTTP 500: secret"]);
});

test("a wait ends as soon as its caller loses its token or its role", async () => {
  const { server, queueOf } = await startGuarded();
  const waits = [];
  for (const caller of ["other", "writer", "user"]) {
    await queueOf(caller === "user" ? "writer" : caller).add(caller);
    waits.push(await queueOf(caller).beginWait(caller));
  }
  await server.replacePrincipals(without("other"));
  expect(await verdict(waits[0].response)).toBe("UNAUTHENTICATED");
  expect(server.load().taskWaits).toBe(2);
  await server.reload(GUARDED.replaceAll(ACL, "acl: [writer_email: user@example.com]"));
  for (const { response } of waits.slice(1)) expect(await verdict(response)).toBe("PERMISSION_DENIED");
});
