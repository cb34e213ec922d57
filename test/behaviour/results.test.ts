import { describe, expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { KIB, MIB } from "../../src/core/limits.js";
import { SECOND } from "../../src/core/time.js";
import { call } from "../http/http.js";
import { KeptDriver, startKeeping } from "../support/kept.js";
import { startPush } from "../support/push.js";
import { LEASE_MS, times, verdictsOf } from "../support/queue.js";
import { bytes, failureOf, seconds, text, verdict } from "../support/rpc.js";

const { COMPLETED } = TaskState;
const EVERY_BYTE = Uint8Array.from(times(256, (byte) => byte));

describe("a result", () => {
  test("is any bytes up to 1 MiB, and one that cannot be kept completes its task with the reason", async () => {
    const { server, jobs } = await startKeeping();
    const given = {
      binary: { result: EVERY_BYTE },
      none: {},
      largest: { result: new Uint8Array(MIB).fill(1) },
      oversized: { result: new Uint8Array(MIB + 1) },
      unencodable: { result: bytes("ignored"), resultError: `circular\0${"é".repeat(9000)}` },
    };
    await jobs.add(...Object.keys(given));
    const held = await jobs.lease();
    const requests = held.map(({ name, leaseToken }) => ({ queue: "jobs", name, leaseToken, ...given[name] }));
    expect(verdictsOf(await server.tasks.deleteTasks({ requests }))).toEqual(times(5, () => "OK"));

    const tasks = await Promise.all(held.map(({ name }) => jobs.get(name)));
    expect(tasks.map(({ state, result, resultError }) => [state, result.length, resultError])).toEqual([
      [COMPLETED, 256, ""],
      [COMPLETED, 0, ""],
      [COMPLETED, MIB, ""],
      [COMPLETED, 0, "the result was 1048577 bytes; the limit is 1048576"],
      [COMPLETED, 0, expect.stringMatching(/^circular\ufffdé+$/)],
    ]);
    expect(tasks[0].result).toEqual(EVERY_BYTE);
    expect((await jobs.wait("oversized")).resultError).toBe(tasks[3].resultError);
    const sizes = tasks.map((task) => Number(task.sizeBytes) + task.resultSize + Buffer.byteLength(task.resultError));
    expect(await jobs.finishedBytes()).toBe(sizes.reduce((sum, size) => sum + size));
  });

  test("that is above finished_storage_limit is lost, and pushes no other task out", async () => {
    const { server, jobs } = await startKeeping({ policy: { finishedStorageLimitBytes: 1000 } });
    await jobs.addCompleted("small", "fits");
    await jobs.addCompleted("large", new Uint8Array(1000));
    await server.advance(SECOND);
    expect(await jobs.wait("large")).toMatchObject({ state: COMPLETED, resultError: expect.stringMatching("no room") });
    expect(text((await jobs.wait("small")).result)).toBe("fits");
  });

  test("needs a token, and its error may be any text", async () => {
    const { server, jobs } = await startKeeping();
    await jobs.add("a");
    const { name, leaseToken } = await jobs.leaseOne();
    expect(await verdict(server.tasks.deleteTask({ queue: "jobs", name, result: bytes("x") }))).toBe("INVALID_REQUEST");
    const request = { queue: "jobs", name, leaseToken, resultError: "half \ud83d" };
    expect((await call(server, "TaskService/DeleteTask", request)).status).toBe(200);
    expect((await jobs.get("a")).resultError).toBe("half \ufffd");
  });

  test("of a push task is the whole body of its 2xx, and of no other response", async () => {
    const push = await startPush({
      queue: { keep_finished: "1h" },
      behaviour({ url, headers, respond, response }) {
        if (url === "/large") respond(200, {}, "x".repeat(MIB + 1));
        else if (url === "/largest") respond(200, {}, "x".repeat(MIB));
        else if (url === "/empty") respond(204);
        else if (url === "/moved") respond(302, { location: "/empty" }, "moved");
        else if (headers["x-appengine-taskretrycount"] === "0") respond(500, {}, "not yet");
        else response.writeHead(201).write(EVERY_BYTE, () => response.end(EVERY_BYTE));
      },
    });
    const jobs = new KeptDriver(push.server, "jobs");
    for (const name of ["large", "largest", "empty", "moved", "retried"]) await push.enqueue({ name, url: `/${name}` });
    await push.advance(SECOND);

    const result = Uint8Array.of(...EVERY_BYTE, ...EVERY_BYTE);
    expect(await jobs.get("retried")).toMatchObject({
      state: COMPLETED,
      attempts: 2,
      result,
      spec: { url: "/retried" },
    });
    expect(await jobs.wait("retried")).toMatchObject({ result, error: "" });
    expect(await jobs.get("empty")).toMatchObject({ state: COMPLETED, attempts: 1, resultSize: 0, resultError: "" });
    expect(await jobs.get("large")).toMatchObject({ state: COMPLETED, resultError: expect.stringMatching("1048577") });
    expect((await jobs.get("largest")).resultSize).toBe(MIB);
    expect((await jobs.get("moved")).resultSize).toBe(0);
  });
});

describe("progress", () => {
  test("lasts through every kind of attempt, a retry of the failed task and its end", async () => {
    const { server, jobs } = await startKeeping();
    await jobs.add("a");
    async function resume(expected: string | Uint8Array) {
      const held = await jobs.leaseOne();
      expect(held.progress).toEqual(typeof expected === "string" ? bytes(expected) : expected);
      return held;
    }
    await jobs.report(await resume(""), EVERY_BYTE);
    await server.advance(LEASE_MS);
    await jobs.report(await resume(EVERY_BYTE), "handed back", 0);
    let held = await resume("handed back");
    await jobs.modify(held, LEASE_MS);
    await jobs.reschedule(held, 0);
    await jobs.fail(await resume("handed back"), { permanent: true });
    await jobs.retry();
    await server.restart();
    held = await resume("handed back");
    await jobs.report(held, "");
    expect(await jobs.get("a")).toMatchObject({ progress: bytes(""), progressCount: 3 });
    await jobs.report(held, "last");
    await jobs.finish(held);
    expect(await jobs.get("a")).toMatchObject({ state: COMPLETED, progress: bytes("last"), progressCount: 4 });
  });

  test("that is too large, or has a stale token, changes nothing", async () => {
    const { plain } = await startKeeping();
    await plain.add("a");
    const stale = await plain.leaseOne();
    await plain.report(stale, "x".repeat(4 * KIB), 0);
    const held = await plain.leaseOne();
    const before = await plain.get("a");
    expect(await failureOf(plain.report(held, new Uint8Array(4 * KIB + 1), 0))).toMatchObject({
      reason: "INVALID_REQUEST",
      message: expect.stringContaining("4 KiB"),
    });
    expect(await verdict(plain.report(stale, "stale"))).toBe("TASK_LEASE_EXPIRED");
    expect(await plain.get("a")).toEqual(before);
  });
});

describe("metadata", () => {
  const entries = (count: number, valueBytes: number) =>
    Object.fromEntries(times(count, (index) => [String(index).padStart(2, "k"), "v".repeat(valueBytes)]));

  test("has at most 32 entries and 8 KiB, which count in the task's size in both modes", async () => {
    const { jobs, idle } = await startKeeping();
    for (const queue of [jobs, idle]) {
      await queue.add("a", { name: "b", metadata: entries(32, 254) });
      expect((await queue.get("b")).sizeBytes - (await queue.get("a")).sizeBytes).toBe(8192n);
      const mistakes = [entries(33, 0), { é: "é".repeat(4096) }].map((metadata) => queue.enqueue({ metadata }));
      expect(await Promise.all(mistakes.map(failureOf))).toMatchObject([
        { reason: "INVALID_REQUEST", message: "INVALID_REQUEST: metadata has 33 entries; the limit is 32" },
        { reason: "TASK_TOO_LARGE", message: expect.stringContaining("8 KiB") },
      ]);
      expect(await queue.names()).toEqual(["a", "b"]);
    }
  });

  test("is any text, under any key, over gRPC and JSON", async () => {
    const { server, jobs } = await startKeeping();
    const odd = ["__proto__", "constructor", "", "a\0b", "\\u0000", "\"'; --", "🐢\r\n"].map((key) => [
      key,
      `${key}\0`,
    ]);
    const metadata = Object.fromEntries(odd);
    await jobs.add({ name: "grpc", metadata });
    await call(server, "TaskService/EnqueueTask", { queue: "jobs", task: { name: "json", metadata } });
    const leased = await jobs.lease();
    expect(leased).toHaveLength(2);
    for (const held of leased) {
      await jobs.report(held, "rewrites the row");
      await jobs.finish(held);
      const { json } = await call(server, "TaskService/GetTask", { queue: "jobs", name: held.name });
      const copies = [held.metadata, (await jobs.get(held.name)).spec?.metadata, json.task.spec.metadata];
      expect(copies.map((copy) => Object.entries(copy))).toEqual([odd, odd, odd]);
    }
  });

  test("tells a repeated request from a different one, whatever its order", async () => {
    const { server } = await startKeeping();
    const enqueue = (task: object) => verdict(server.tasks.enqueueTask({ queue: "jobs", requestId: "id", task }));
    expect([
      await enqueue({ metadata: { a: "1", b: "2" } }),
      await enqueue({ metadata: { b: "2", a: "1" } }),
      await enqueue({ metadata: { a: "1", b: "3" } }),
      await enqueue({ metadata: { a: "1", b: "2" }, keep: seconds(0) }),
    ]).toEqual(["OK", "OK", "INVALID_REQUEST", "INVALID_REQUEST"]);
  });

  test("gives a push request its trace headers, and no others", async () => {
    const push = await startPush();
    const trace = { traceparent: `00-${"a".repeat(32)}-${"b".repeat(16)}-01`, tracestate: "vendor=1" };
    const sent = async (metadata: Record<string, string>, headers = {}) => {
      const { traceparent, tracestate, baggage, secret } = (await push.deliver({ metadata, headers })).headers;
      return { traceparent, tracestate, baggage, secret };
    };
    expect(await sent({ ...trace, baggage: "a=b", secret: "x" })).toEqual(trace);
    expect(await sent(trace, { TraceParent: "its own" })).toEqual({ traceparent: "its own" });
    expect(await sent({ traceparent: "a\r\nsecret: injected", tracestate: "🐢" })).toEqual({});
  });

  // The tests' client refuses a response above 4 MiB, as users' clients do.
  test("and progress at their largest leave leases and listings within 4 MiB", async () => {
    const { server, plain } = await startKeeping();
    await plain.add(...times(400, () => ({ metadata: entries(32, 254) })));
    const change = { queue: "plain", leaseDuration: seconds(0), progress: new Uint8Array(4 * KIB) };
    const requests = (await plain.lease()).map(({ name, leaseToken }) => ({ ...change, name, leaseToken }));
    expect(new Set(verdictsOf(await server.tasks.modifyLeases({ requests })))).toEqual(new Set(["OK"]));

    expect(await plain.names()).toHaveLength(400);
    const [first, second] = [await plain.lease(), await plain.lease()];
    expect(first.length).toBeGreaterThan(300);
    expect(first.length + second.length).toBe(400);
  });
});
