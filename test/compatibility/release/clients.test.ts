import { describe, expect, onTestFinished, test } from "vitest";
import { QueueMode } from "../../../gen/leasehold/v1/queue_service_pb.js";
import { openSqliteOutbox } from "../../../src/client/index.js";
import { VERSION } from "../../../src/core/runtime/version.js";
import { Database } from "../../../src/store/sqlite/driver.js";
import { commandLine } from "../../cli/terminal.js";
import { clientOf, errorOf } from "../../support/client.js";
import { startHandler } from "../../support/handler.js";
import { startServerProcess } from "../../support/process.js";
import { times } from "../../support/queue.js";
import {
  buildOf,
  DATABASES,
  EMPTY_STORE,
  releasedClientModule,
  releasedClientOf,
  useReleases,
  VERSIONS,
} from "./release.js";

useReleases();

const QUICK_RETRY = { minBackoffSeconds: 0.05, maxBackoffSeconds: 0.05, onError: () => {} };

describe.for(VERSIONS)("the client of %s and this server", (version) => {
  test.for(DATABASES)("produce, work, retry and push on %s", async (database) => {
    const handler = await startHandler();
    const args = ["--store", EMPTY_STORE[database](), "--service", `default=${handler.url}`];
    const client = releasedClientOf((await startServerProcess(args)).grpcAddress, {}, version);
    const jobs = client.queue("jobs");
    await jobs.put({ mode: "pull", retry: { taskRetryLimit: 1 } });
    await jobs.enqueueAll(times(100, (number) => ({ json: number })));
    await jobs.enqueue({ name: "broken", json: -1, tag: "acme" });

    const done: number[] = [];
    const worker = jobs.work(
      (task) => {
        const number = task.json<number>();
        if (number < 0 || (number % 10 === 0 && task.attempt === 1)) throw new Error("out of order");
        done.push(number);
      },
      { concurrency: 8, ...QUICK_RETRY },
    );
    const stats = async () => (await jobs.get()).stats;
    await expect.poll(stats).toMatchObject({ tasks: 0, failed: 1, doneLastHour: 100 });
    await worker.stop();
    expect(done.toSorted((a, b) => a - b)).toEqual(times(100, (number) => number));
    expect((await jobs.listTasks()).tasks).toMatchObject([{ name: "broken", state: "failed", attempts: 2 }]);

    expect(await jobs.retryFailedTasks()).toBe(1);
    const batches: string[][] = [];
    const batchWorker = jobs.workBatches((tasks) => void batches.push(tasks.map(({ name }) => name)), { tag: "acme" });
    await expect.poll(stats).toMatchObject({ tasks: 0, failed: 0, doneLastHour: 101 });
    await batchWorker.stop();
    expect(batches).toEqual([["broken"]]);

    await client.queue("default").enqueue({ url: "/hook", payload: "pushed" });
    expect(await handler.nth(1)).toMatchObject({ url: "/hook", body: Buffer.from("pushed") });
  });
});

test.for(DATABASES)(
  "a pull queue that the released client reads and puts keeps its backoff and flow control on %s",
  async (database) => {
    const server = await startServerProcess(["--store", EMPTY_STORE[database]()]);
    const retry = { minBackoffSeconds: 7, maxDoublings: 2 };
    const flowControl = { ordered: true };
    await server.queues.putQueue({ queue: { name: "jobs", mode: QueueMode.PULL, retry, flowControl } });
    const jobs = releasedClientOf(server.grpcAddress).queue("jobs");
    const { settings } = await jobs.get();
    await jobs.put({ ...settings, retry: { ...settings.retry, taskRetryLimit: 3 } });
    expect((await server.queues.getQueue({ name: "jobs" })).queue).toMatchObject({
      retry: { ...retry, taskRetryLimit: 3 },
      flowControl,
    });
  },
);

test.for(VERSIONS)("this client refuses a server of %s, until that server is upgraded", async (version) => {
  const args = ["--store", EMPTY_STORE.SQLite()];
  const released = await startServerProcess(args, buildOf(version));
  await released.queues.putQueue({ queue: { name: "jobs", mode: QueueMode.PULL } });
  const jobs = clientOf(released.grpcAddress).queue("jobs");
  const refusals = [
    (await errorOf(jobs.enqueue({}))).message,
    (await errorOf(jobs.leaseTasks())).message,
    (await errorOf(jobs.purge())).message,
    (await commandLine({ address: released.grpcAddress })("queues list")).stderr,
  ];
  for (const text of refusals) for (const part of ["UNIMPLEMENTED", version, VERSION]) expect(text).toContain(part);

  await released.stop();
  await startServerProcess([...args, "--port", released.grpcAddress.split(":")[1]]);
  await jobs.enqueue({ name: "only" });
  expect((await jobs.listTasks()).tasks).toMatchObject([{ name: "only" }]);
});

test("this relay sends the released outbox's rows, and the released relay sends this one's", async () => {
  const { grpcAddress } = await startServerProcess();
  const jobs = clientOf(grpcAddress).queue("jobs");
  await jobs.put({ mode: "pull" });
  const db = new Database(":memory:");
  onTestFinished(() => void db.close());
  const [current, released] = [openSqliteOutbox(db), releasedClientModule().openSqliteOutbox(db)];
  for (const [writer, reader, client] of [
    [released, current, clientOf(grpcAddress)],
    [current, released, releasedClientOf(grpcAddress)],
  ] as const) {
    const names = db.transaction(() => [writer.add("jobs", {}), writer.add("jobs", { priority: -1 })])();
    const relay = reader.relay(client, { pollSeconds: 0.005 });
    await expect.poll(() => db.prepare("SELECT name FROM leasehold_outbox").all()).toEqual([]);
    await relay.stop();
    for (const name of names) await jobs.deleteTask(name);
  }
});
