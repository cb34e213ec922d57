import { once } from "node:events";
import { connect, createServer } from "node:http2";
import type { AddressInfo } from "node:net";
import { expect, onTestFinished, test, vi } from "vitest";
import type { EnqueueTasksRequest } from "../../gen/leasehold/v1/task_service_pb.js";
import { MINUTE } from "../../src/core/time.js";
import { clientOf, deadAddress, errorOf, keepStreamsFresh, startProxy } from "../support/client.js";
import { numbered, storedTags, tagsOf } from "../support/deployment.js";
import { startGrpcProxy } from "../support/grpc-proxy.js";
import { namesOf, startWithQueues, times } from "../support/queue.js";
import { startWithWatchedStore } from "../support/watched-store.js";

/** `jobs` reaches the server over a link that the test can break, and has connected. */
async function setUp() {
  const { server } = await startWithQueues();
  const route = { to: server.address };
  const link = await startProxy(() => route.to);
  const client = clientOf(link.address);
  const [jobs, direct] = [client.queue("jobs"), clientOf(server.address).queue("jobs")];
  await jobs.get();
  const stored = async () => namesOf((await direct.listTasks({ pageSize: 1000 })).tasks);
  /** Makes a call, and breaks the link once the server has stored `count` tasks but has not been heard to. */
  async function loseResponse<T>(count: number, call: () => Promise<T>, meanwhile?: () => unknown): Promise<T> {
    link.hold();
    const result = call();
    await expect.poll(stored).toHaveLength(count);
    await meanwhile?.();
    link.cut();
    return result;
  }
  return { server, route, link, client, jobs, direct, stored, loseResponse };
}

test("an enqueue whose response is lost is repeated, and is stored once", async () => {
  const { jobs, stored, loseResponse } = await setUp();
  const tasks = await loseResponse(2, () => Promise.all([jobs.enqueue(), jobs.enqueue({ name: "named" })]));
  expect(namesOf(tasks)).toEqual(await stored());
});

test("a repeat replaces no newer task that has its dedup key", async () => {
  const { jobs, direct, stored, loseResponse } = await setUp();
  const spec = { dedupKey: "k", onDuplicate: "replace" } as const;
  const enqueueNewer = () => direct.enqueue({ ...spec, name: "newer" });
  expect(await loseResponse(1, () => jobs.enqueue(spec), enqueueNewer)).toMatchObject({ deduplicated: false });
  expect(await stored()).toEqual(["newer"]);
});

test("a batch is repeated whole, although one of its calls was aborted", async () => {
  const { jobs, stored, loseResponse } = await setUp();
  const abort = new AbortController();
  const both = () => Promise.all([errorOf(jobs.enqueue({}, { signal: abort.signal })), jobs.enqueue()]);
  const [error, task] = await loseResponse(2, both, () => abort.abort());
  expect([error.reason, await stored()]).toEqual(["CANCELLED", [expect.any(String), task.name]]);
});

test("an atomic list whose repeat was refused is not stored by a first attempt that arrives late", async () => {
  const { server } = await startWithQueues({ storageLimit: 1000 });
  const direct = clientOf(server.address).queue("jobs");
  const spy = await startGrpcProxy(() => server.address);
  const link = await startProxy(() => spy.address);
  const jobs = clientOf(link.address).queue("jobs");
  await jobs.enqueue({ name: "filler", payload: new Uint8Array(900) });
  link.hold();
  const refusal = errorOf(jobs.enqueueAll([{}, {}], { atomic: true }));
  await expect.poll(() => spy.requests).toHaveLength(2);
  link.cut();
  expect((await refusal).reason).toBe("STORAGE_LIMIT_EXCEEDED");
  await direct.deleteTask("filler");
  await server.tasks.enqueueTasks(spy.requests[1].value as EnqueueTasksRequest);
  expect((await direct.listTasks()).tasks).toEqual([]);
});

test("the outcome is unknown only if no server answers until the deadline", async () => {
  const { route, jobs, loseResponse } = await setUp();
  route.to = await deadAddress();
  expect((await loseResponse(1, () => errorOf(jobs.enqueue({}, { timeoutSeconds: 1 })))).reason).toBe(
    "OUTCOME_UNKNOWN",
  );
});

test("an enqueue is not repeated after five minutes, since a server may soon forget it", async () => {
  const { jobs, loseResponse } = await setUp();
  keepStreamsFresh();
  const suspend = () => vi.setSystemTime(Date.now() + 5 * MINUTE);
  const error = await loseResponse(1, () => errorOf(jobs.enqueue({}, { timeoutSeconds: 3600 })), suspend);
  expect(error.message).toMatch(/^OUTCOME_UNKNOWN: .* 5 minutes/);
});

test("a client that is closing still finds out what became of an enqueue", async () => {
  const { client, jobs, stored, loseResponse } = await setUp();
  const [task] = await loseResponse(1, () => Promise.all([jobs.enqueue(), client.close()]));
  expect(await stored()).toEqual([task.name]);
});

test("a long list keeps its order when the store refuses some of its batches", async () => {
  const { server, store } = await startWithWatchedStore();
  const jobs = clientOf(server.address).queue("jobs");
  // Every third transaction is refused, while the batches behind it are in flight.
  let transactions = 0;
  Object.defineProperty(store, "refusesCommits", { get: () => ++transactions % 3 === 0 && transactions < 12 });
  const specs = numbered(8000, 1);
  await jobs.enqueueAll(specs);
  expect(transactions).toBeGreaterThan(8);
  expect(await storedTags(jobs)).toEqual(tagsOf(specs));
});

test("a call that was aborted while the store refused it is left out of the repeat", async () => {
  const { server, store } = await startWithWatchedStore();
  const jobs = clientOf(server.address).queue("jobs");
  const refused = new Promise<void>((resolve) => {
    Object.defineProperty(store, "refusesCommits", { configurable: true, get: () => resolve() ?? true });
  });
  const abort = new AbortController();
  const [hasty, patient] = [
    errorOf(jobs.enqueue({ name: "hasty" }, { signal: abort.signal })),
    jobs.enqueue({ name: "patient" }),
  ];
  await refused;
  abort.abort();
  await hasty;
  Object.defineProperty(store, "refusesCommits", { value: false });
  await patient;
  expect(namesOf((await jobs.listTasks()).tasks)).toEqual(["patient"]);
});

test("atomic lists that fail hold up none of the enqueues behind them", async () => {
  const { jobs, stored } = await setUp();
  const names = times(60, (index) => (index % 3 === 1 ? "?" : `task-${index}`));
  const results = await Promise.allSettled(names.map((name) => jobs.enqueueAll([{ name }], { atomic: true })));
  expect(results.map(({ status }) => status === "fulfilled")).toEqual(names.map((name) => name !== "?"));
  expect(await stored()).toEqual(names.filter((name) => name !== "?"));
});

test("an enqueue that a proxy passed on and then timed out with 408 is stored once", async () => {
  const { server, stored } = await setUp();
  const upstream = connect(`http://${server.address}`).on("error", () => {});
  let timeouts = 0;
  // This proxy passes every request on, and twice gives up on a large one just before it would pass the response back.
  const proxy = createServer().on("stream", (stream, headers) => {
    const forwarded = upstream.request(headers).on("error", () => {});
    let bytes = 0;
    stream.on("error", () => {}).on("close", () => forwarded.close());
    stream.on("data", (data) => (bytes += data.length)).pipe(forwarded);
    forwarded.on("response", () => {
      if (stream.closed) return;
      if (bytes > 900_000 && ++timeouts < 3) {
        stream.respond({ ":status": 408 }, { endStream: true });
        stream.close();
      } else {
        stream.respond({ "content-type": "application/grpc" }, { waitForTrailers: true });
        stream.on("wantTrailers", () => stream.sendTrailers({ "grpc-status": "0" }));
        forwarded.pipe(stream);
      }
    });
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    proxy.close();
    upstream.destroy();
  });
  const jobs = clientOf(`127.0.0.1:${(proxy.address() as AddressInfo).port}`).queue("jobs");
  const { name } = await jobs.enqueue({ payload: Buffer.alloc(1_000_000) });
  expect([timeouts, await stored()]).toEqual([3, [name]]);
});
