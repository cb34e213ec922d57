import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { context, propagation, SpanKind, SpanStatusCode, trace } from "@opentelemetry/api";
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  type ReadableSpan,
  SimpleSpanProcessor,
} from "@opentelemetry/sdk-trace-node";
import { beforeEach, describe, expect, onTestFinished, test } from "vitest";
import { Deferred, openSqliteOutbox, RetryLater } from "../../src/client/index.js";
import { MINUTE } from "../../src/core/time.js";
import { Database } from "../../src/store/sqlite/driver.js";
import { clientOf, errorOf } from "../support/client.js";
import { times } from "../support/queue.js";
import { startTestServer, type TestOptions } from "../support/server.js";

const QUEUES = "queue: [{ name: jobs, mode: pull }, { name: other, mode: pull }, { name: mail, rate: 100/s }]";
const GIVEN = `00-${"a".repeat(32)}-${"b".repeat(16)}-01`;

let exporter: InMemorySpanExporter;

function unregister() {
  for (const api of [trace, context, propagation]) api.disable();
}

beforeEach(() => {
  exporter = new InMemorySpanExporter();
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
  return unregister;
});

async function setUp(options: TestOptions = {}) {
  const server = await startTestServer({ queues: QUEUES, ...options });
  const client = clientOf(server.address);
  const jobs = client.queue("jobs");
  return { server, client, jobs, metadataOf: async (name: string) => (await jobs.getTask(name)).metadata };
}

const inSpan = <T>(name: string, work: () => T) =>
  trace.getTracer("app").startActiveSpan(name, async (span) => {
    try {
      return await work();
    } finally {
      span.end();
    }
  });

const withBaggage = <T>(value: string, work: () => T) =>
  context.with(propagation.setBaggage(context.active(), propagation.createBaggage({ user: { value } })), work);

const spans = (name: string) => exporter.getFinishedSpans().filter((span) => span.name === name);
const idOf = (span: ReadableSpan) => span.spanContext().spanId;
const traceOf = (span: ReadableSpan) => span.spanContext().traceId;
const traceparentOf = (span: ReadableSpan) => `00-${traceOf(span)}-${idOf(span)}-01`;
const linksOf = (span: ReadableSpan) => span.links.map((link) => link.context.spanId);

/** The names of the span and of its ancestors. */
function ancestry(span: ReadableSpan | undefined): string[] {
  if (span === undefined) return [];
  const parent = exporter.getFinishedSpans().find((other) => idOf(other) === span.parentSpanContext?.spanId);
  return [span.name, ...ancestry(parent)];
}

async function ended(name: string, count = 1) {
  await expect.poll(() => spans(name)).toHaveLength(count);
  return spans(name);
}

const attributes = (operation: string, more: object) => ({
  "messaging.system": "leasehold",
  "messaging.operation.name": operation,
  "messaging.operation.type": operation,
  "messaging.destination.name": "jobs",
  ...more,
});

test("a task is one trace from its caller to its handler's own spans, with the baggage", async () => {
  const { jobs } = await setUp();
  jobs.work(() => inSpan("query", () => propagation.getActiveBaggage()?.getEntry("user")?.value));
  const done = await withBaggage("ada", () => inSpan("request", () => jobs.run({ name: "one" })));
  const [[send], [process]] = [spans("send jobs"), spans("process jobs")];
  expect([done.json(), ancestry(spans("query")[0])]).toEqual([
    "ada",
    ["query", "process jobs", "send jobs", "request"],
  ]);
  expect([send.kind, process.kind, linksOf(process)]).toEqual([SpanKind.PRODUCER, SpanKind.CONSUMER, [idOf(send)]]);
  expect([send.attributes, process.attributes]).toEqual([
    attributes("send", { "messaging.message.id": "one" }),
    attributes("process", { "messaging.message.id": "one", "messaging.leasehold.attempt": 1 }),
  ]);
});

test("with no SDK, a task gets no metadata, and a client from before the SDK traces once there is one", async () => {
  unregister();
  const { jobs, metadataOf } = await setUp();
  expect(await metadataOf((await jobs.enqueue()).name)).toEqual({});
  new NodeTracerProvider().register();
  expect(await metadataOf((await jobs.enqueue()).name)).toHaveProperty("traceparent");
});

describe("a producer", () => {
  test("gives each task of a merged batch its own caller's context", async () => {
    const { jobs, metadataOf } = await setUp();
    await Promise.all(times(20, (index) => inSpan(`request ${index}`, () => jobs.enqueue({ name: `${index}` }))));
    for (const send of await ended("send jobs", 20)) {
      const name = String(send.attributes["messaging.message.id"]);
      expect(ancestry(send)).toEqual(["send jobs", `request ${name}`]);
      expect(await metadataOf(name)).toEqual({ traceparent: traceparentOf(send) });
    }
  });

  test("has one span for each queue of a list, and marks the one whose task is refused", async () => {
    const { client, metadataOf } = await setUp();
    const metadata = Object.freeze({ own: "1" });
    const specs = [{ queue: "jobs", name: "a", metadata }, { queue: "gone" }, { queue: "jobs", name: "b", metadata }];
    await errorOf(inSpan("request", () => client.enqueueAll(specs)));
    const [[sent], [refused]] = [spans("send jobs"), spans("send gone")];
    expect(sent.attributes).toEqual(attributes("send", { "messaging.batch.message_count": 2 }));
    expect([sent.status.code, refused.status.code]).toEqual([SpanStatusCode.UNSET, SpanStatusCode.ERROR]);
    expect(refused.attributes["error.type"]).toBe("UNKNOWN_QUEUE");
    for (const name of "ab") expect(await metadataOf(name)).toEqual({ own: "1", traceparent: traceparentOf(sent) });
  });

  test("keeps a context that the caller gave, whole", async () => {
    const { jobs, metadataOf } = await setUp();
    await withBaggage("ada", () => jobs.enqueue({ name: "given", metadata: { traceparent: GIVEN } }));
    expect(await metadataOf("given")).toEqual({ traceparent: GIVEN });
  });

  test("adds only as much as the limits on metadata leave room for", async () => {
    const { jobs, metadataOf } = await setUp();
    const entries = (count: number) => Object.fromEntries(times(count, (index) => [`k${index}`, ""]));
    const leaving = (bytes: number) => ({ é: "x".repeat(8192 - 2 - bytes) });
    const added = async (metadata: Record<string, string>) => {
      const { name } = await withBaggage("ada", () => jobs.enqueue({ metadata }));
      return Object.keys(await metadataOf(name)).filter((key) => !(key in metadata));
    };
    expect((await added(entries(30))).sort()).toEqual(["baggage", "traceparent"]);
    for (const metadata of [entries(31), leaving(66)]) expect(await added(metadata)).toEqual(["traceparent"]);
    for (const metadata of [entries(32), leaving(65)]) expect(await added(metadata)).toEqual([]);
  });

  test("is not failed by baggage that cannot be encoded, or that would make an atomic call too large", async () => {
    const { jobs, metadataOf } = await setUp();
    const { name } = await withBaggage("\ud800", () => jobs.enqueue());
    expect(await metadataOf(name)).toHaveProperty("traceparent");
    const specs = times(1000, () => ({ payload: Buffer.alloc(31_000) }));
    expect(await withBaggage("x".repeat(4000), () => jobs.enqueueAll(specs, { atomic: true }))).toHaveLength(1000);
  });

  test("still finds a duplicate, which keeps the first caller's context", async () => {
    const { jobs, metadataOf } = await setUp();
    const first = await jobs.enqueue({ dedupKey: "key" });
    expect(await jobs.enqueue({ dedupKey: "key" })).toMatchObject({ name: first.name, deduplicated: true });
    expect(await metadataOf(first.name)).toEqual({ traceparent: traceparentOf(spans("send jobs")[0]) });
  });
});

describe("a worker", () => {
  test("records a failure, and gives the retry a new trace with a link. RetryLater is no failure", async () => {
    const { jobs } = await setUp();
    await jobs.enqueue();
    const thrown = [new RetryLater({ seconds: 0 }), new RangeError("no such page")];
    const handler = () => (thrown.length > 0 ? Promise.reject(thrown.shift()) : undefined);
    jobs.work(handler, { minBackoffSeconds: 0, maxBackoffSeconds: 0, onError() {} });
    const [postponed, failed, retried] = await ended("process jobs", 3);
    expect([postponed.status.code, retried.status.code]).toEqual([SpanStatusCode.UNSET, SpanStatusCode.UNSET]);
    expect(failed).toMatchObject({
      status: { code: SpanStatusCode.ERROR, message: "no such page" },
      attributes: { "error.type": "RangeError" },
      events: [{ name: "exception" }],
    });
    expect([ancestry(failed), ancestry(retried)]).toEqual([["process jobs", "send jobs"], ["process jobs"]]);
    expect(linksOf(retried)).toEqual(spans("send jobs").map(idOf));
  });

  test("gives a batch a trace of its own, with a link to each producer", async () => {
    const { jobs } = await setUp();
    await Promise.all(times(3, () => jobs.enqueue()));
    jobs.workBatches(() => {});
    const [batch] = await ended("process jobs");
    expect([ancestry(batch), linksOf(batch)]).toEqual([["process jobs"], spans("send jobs").map(idOf)]);
    expect(batch.attributes).toEqual(attributes("process", { "messaging.batch.message_count": 3 }));
  });

  test("keeps its tasks and its errors out of the trace in which it was started", async () => {
    const { jobs } = await setUp();
    await jobs.enqueueAll(times(3, () => ({ metadata: { traceparent: "not one" }, retry: { taskRetryLimit: 0 } })));
    const onError = () => inSpan("report", () => {});
    await inSpan("start-up", () => jobs.work(() => Promise.reject(new Error()), { onError }));
    const all = [...(await ended("process jobs", 3)), ...(await ended("report", 3)), ...spans("start-up")];
    expect(new Set(all.map(traceOf)).size).toBe(7);
  });
});

test("a task of the outbox has the context of the write, and the relay adds none", async () => {
  const { client, jobs, metadataOf } = await setUp();
  const db = new Database(":memory:");
  const outbox = openSqliteOutbox(db);
  const add = db.transaction((metadata) => outbox.add("jobs", { metadata }));
  const traced = await inSpan("request", () => add());
  const full = Object.fromEntries(times(32, (index) => [`k${index}`, ""]));
  const untraced = add(full);
  const relay = await inSpan("start-up", () => outbox.relay(client));
  onTestFinished(() => relay.stop());
  await expect.poll(async () => (await jobs.get()).stats.tasks).toBe(2);
  expect(spans("send jobs").map(ancestry)).toEqual([["send jobs", "request"], ["send jobs"]]);
  expect(await metadataOf(traced)).toEqual({ traceparent: traceparentOf(spans("send jobs")[0]) });
  expect(await metadataOf(untraced)).toEqual(full);
});

test("a deferred function runs in its caller's trace", async () => {
  const app = createServer((request, response) => deferred.handler(request, response)).listen(0, "127.0.0.1");
  onTestFinished(() => void app.close());
  await new Promise((resolve) => app.once("listening", resolve));
  const { client } = await setUp({ services: { default: `http://127.0.0.1:${(app.address() as AddressInfo).port}` } });
  const deferred = new Deferred(client, { greet: () => inSpan("greet", () => {}) }, { queue: "mail" });
  await inSpan("request", () => deferred.defer("greet", []));
  await ended("process mail");
  expect(ancestry(spans("greet")[0])).toEqual(["greet", "process mail", "send mail", "request"]);
});

test("a workflow's tasks share their creator's trace, with those that are added and onFinish", async () => {
  const { client, jobs } = await setUp();
  const tasks = [
    { key: "a", queue: "jobs" },
    { key: "b", queue: "jobs", after: ["a"] },
  ];
  await inSpan("request", () => client.createWorkflow({ tasks, onFinish: { queue: "other" } }));
  jobs.work(
    async (task) => void (task.workflowKey === "a" && (await task.workflow.add([{ key: "c", queue: "jobs" }]))),
  );
  client.queue("other").work(() => {});
  const all = [...(await ended("process jobs", 3)), ...(await ended("process other"))];
  expect(all.map((span) => ancestry(span).at(-1))).toEqual(times(4, () => "request"));
});

test("each scheduled run starts a new trace, and a put from another trace stores the same schedule", async () => {
  const { server, jobs } = await setUp();
  const put = (name: string, metadata = {}) =>
    inSpan("start-up", () => jobs.putSchedule({ name, cron: "* * * * *", task: { metadata } }));
  expect(await put("plain")).toEqual(await put("plain"));
  await put("given", { traceparent: GIVEN });
  jobs.work(() => {});
  await server.advance(MINUTE);
  const runs = await ended("process jobs", 2);
  expect(runs.map((run) => [run.parentSpanContext, run.links])).toEqual(times(2, () => [undefined, []]));
});
