// Priorities, dedup keys, webhooks and flow control beside the released server and the released outbox relay.

import { describe, expect, onTestFinished, test } from "vitest";
import * as current from "../../../src/client/index.js";
import { Database } from "../../../src/store/sqlite/driver.js";
import { clientOf, errorOf } from "../../support/client.js";
import { startGrpcProxy } from "../../support/grpc-proxy.js";
import { startHandler } from "../../support/handler.js";
import { freshDatabase, poolOf } from "../../support/postgres.js";
import { startServerProcess } from "../../support/process.js";
import { namesOf, startWithQueues } from "../../support/queue.js";
import { RELEASED, releasedClientModule, releasedClientOf, useRelease } from "./release.js";

useRelease();

async function startReleased(args: string[] = []) {
  const server = await startServerProcess(args, RELEASED);
  const client = clientOf(server.grpcAddress);
  await client.queue("jobs").put({ mode: "pull" });
  return { server, client };
}

test("each addition fails with UNIMPLEMENTED and is not sent, and the calls beside it succeed", async () => {
  const { server } = await startReleased();
  const spy = await startGrpcProxy(() => server.grpcAddress);
  const client = clientOf(spy.address);
  const jobs = client.queue("jobs");
  const before = jobs.enqueue({ name: "before", tag: "acme", priority: 0 });
  const refused = [
    jobs.enqueue({ priority: -1 }),
    jobs.enqueue({ dedupKey: "k" }),
    client.queue().enqueue({ httpUrl: "http://127.0.0.1:9/" }),
    client.queue().enqueue({ url: "/", tag: "acme" }),
    jobs.enqueueAll([{}, { priority: 1 }], { atomic: true }),
    jobs.put({ mode: "pull", flowControl: { fair: true } }),
    jobs.listTags(),
  ].map(errorOf);
  await Promise.all([before, jobs.enqueue({ name: "after" })]);
  for (const { message } of await Promise.all(refused)) expect(message).toContain("lacks the feature flow_control");
  expect(new Set(spy.calls)).toEqual(new Set(["GetServerInfo", "GetStorage"]));
  expect(spy.requests.flatMap((call) => (call.case === "enqueueTasks" ? call.value.requests : []))).toHaveLength(2);
  expect(namesOf((await jobs.listTasks()).tasks)).toEqual(["before", "after"]);
});

test("a request that the released server signed is verified, without the tag header that its task set", async () => {
  const handler = await startHandler();
  const server = await startServerProcess(["--service", `default=${handler.url}`], {
    ...RELEASED,
    env: { LEASEHOLD_SIGN_REQUESTS: "true" },
  });
  await clientOf(server.grpcAddress)
    .queue()
    .enqueue({ name: "one", headers: { "X-Leasehold-Tag": "acme" } });
  const delivery = await handler.nth(1);
  expect(delivery.headers["x-leasehold-tag"]).toBe("acme");
  const task = await current.verifyTaskHeaders(delivery, { serverUrl: server.httpUrl, audience: handler.url });
  expect([task?.name, task?.tag]).toEqual(["one", undefined]);
});

test("the released client keeps a queue's flow control when it puts the queue", async () => {
  const { server } = await startWithQueues();
  const jobs = clientOf(server.address).queue("jobs");
  await jobs.put({ mode: "pull", flowControl: { ordered: true } });
  const released = releasedClientOf(server.address).queue("jobs");
  await released.put((await released.get()).settings);
  expect((await jobs.get()).settings.flowControl?.ordered).toBe(true);
});

async function sqlite() {
  const db = new Database(":memory:");
  onTestFinished(() => void db.close());
  const outbox = current.openSqliteOutbox(db);
  return {
    outbox,
    released: releasedClientModule().openSqliteOutbox(db),
    commit: async (spec: current.OutboxTaskSpec) => db.transaction(() => outbox.add("jobs", spec))(),
    rows: async () => db.prepare("SELECT name FROM leasehold_outbox").all().length,
  };
}

async function postgres() {
  const pool = poolOf(await freshDatabase());
  const outbox = await current.openPostgresOutbox(pool);
  const connection = await pool.connect();
  onTestFinished(() => connection.release());
  return {
    outbox,
    released: await releasedClientModule().openPostgresOutbox(pool),
    async commit(spec: current.OutboxTaskSpec) {
      await connection.query("BEGIN");
      const name = await outbox.add(connection, "jobs", spec);
      await connection.query("COMMIT");
      return name;
    },
    rows: async () => (await pool.query("SELECT name FROM leasehold_outbox")).rows.length,
  };
}

describe.each([
  ["SQLite", sqlite],
  ["PostgreSQL", postgres],
])("an outbox on %s", (_, open) => {
  function startRelay(outbox: Pick<current.SqliteOutbox, "relay">, client: current.Leasehold) {
    const reasons: string[] = [];
    const relay = outbox.relay(client, { pollSeconds: 0.005, onError: ({ reason }) => reasons.push(reason) });
    onTestFinished(() => relay.stop());
    return reasons;
  }

  test("the released relay sends the rows that use no addition, and leaves the others to this relay", async () => {
    const [{ outbox, released, commit, rows }, { server, jobs }] = await Promise.all([open(), startWithQueues()]);
    const urgent = await commit({ priority: 5 });
    const keyed = await commit({ dedupKey: "k" });
    const plain = [await commit({ tag: "acme" }), await commit({ priority: 0, dedupKey: "", onDuplicate: "keep" })];
    const reasons = startRelay(released, releasedClientOf(server.address));
    await expect.poll(rows).toBe(2);
    expect([await jobs.names(), reasons]).toEqual([plain, []]);

    const client = clientOf(server.address);
    startRelay(outbox, client);
    await expect.poll(rows).toBe(0);
    expect((await client.queue("jobs").listTasks()).tasks.slice(2)).toMatchObject([
      { name: urgent, priority: 5 },
      { name: keyed, dedupKey: "k" },
    ]);
  });

  test("this relay keeps trying a row that the released server cannot take, and sends the others", async () => {
    const [{ outbox, commit, rows }, { client }] = await Promise.all([open(), startReleased()]);
    await commit({ priority: 5 });
    const plain = await commit({});
    const reasons = startRelay(outbox, client);
    await expect.poll(() => reasons.slice(0, 2)).toEqual(["UNIMPLEMENTED", "UNIMPLEMENTED"]);
    expect([await rows(), await outbox.listRefused()]).toEqual([1, []]);
    expect(namesOf((await client.queue("jobs").listTasks()).tasks)).toEqual([plain]);
  });
});
