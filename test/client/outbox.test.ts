import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { type OutboxTaskSpec, openPostgresOutbox, openSqliteOutbox } from "../../src/client/index.js";
import { Database, DRIVER_PACKAGE } from "../../src/store/sqlite/driver.js";
import { clientOf, deadAddress, errorOf, startProxy } from "../support/client.js";
import { freshDatabase, poolOf, startPrivatePostgres } from "../support/postgres.js";
import { scratchDirectory } from "../support/process.js";
import { type Setup, startWithQueues } from "../support/queue.js";
import { START } from "../support/server.js";

async function sqlite() {
  const file = join(scratchDirectory(), "app.db");
  const db = new Database(file);
  onTestFinished(() => void db.close());
  db.pragma("journal_mode = WAL");
  const outbox = openSqliteOutbox(db);
  return {
    outbox,
    sql: async (statement: string) => void db.exec(statement),
    add: async (queue: string, spec?: OutboxTaskSpec) => outbox.add(queue, spec),
    rows: async () => db.prepare("SELECT name FROM leasehold_outbox").all().length,
    opening: `openSqliteOutbox(new (await import("${DRIVER_PACKAGE}")).default(${JSON.stringify(file)}))`,
  };
}

async function postgres() {
  const url = await freshDatabase();
  const pool = poolOf(url);
  const [outbox] = await Promise.all([openPostgresOutbox(pool), openPostgresOutbox(pool)]);
  const connection = await pool.connect();
  onTestFinished(() => connection.release());
  return {
    outbox,
    sql: async (statement: string) => void (await connection.query(statement)),
    add: (queue: string, spec?: OutboxTaskSpec) => outbox.add(connection, queue, spec),
    rows: async () => (await connection.query("SELECT name FROM leasehold_outbox")).rows.length,
    opening: `await openPostgresOutbox(new (await import("pg")).Pool({ connectionString: ${JSON.stringify(url)} }))`,
  };
}

describe.each([
  ["SQLite", sqlite],
  ["PostgreSQL", postgres],
])("the outbox on %s", (_, open) => {
  async function start(setup?: Setup) {
    const [app, { server, jobs }] = await Promise.all([open(), startWithQueues(setup)]);
    const client = clientOf(server.address);
    const reports: string[] = [];
    return {
      ...app,
      server,
      jobs,
      client,
      reports,
      async commit(queue: string, spec?: OutboxTaskSpec) {
        await app.sql("BEGIN");
        const name = await app.add(queue, spec);
        await app.sql("COMMIT");
        return name;
      },
      async fill(count: number) {
        for (let added = 0; added < count; added++) await app.add("jobs");
      },
      relay(through = client) {
        const relay = app.outbox.relay(through, {
          pollSeconds: 0.005,
          onError: (error, refused) => reports.push(`${error.reason} ${refused?.name ?? "passing"}`),
        });
        onTestFinished(() => relay.stop());
        return relay;
      },
    };
  }

  test("sends other tenants' tasks past those that a quota refuses, and sends those once there is room", async () => {
    const { client, jobs, sql, add, rows, relay, reports } = await start();
    await client.queue("jobs").put({ mode: "pull", flowControl: { maxTasksPerTag: 1 } });
    await sql("BEGIN");
    for (let added = 0; added < 250; added++) await add("jobs", { tag: "noisy" });
    await add("jobs", { tag: "quiet" });
    await sql("COMMIT");
    relay();
    await expect.poll(rows).toBe(249);
    expect([(await jobs.counts()).tasks, new Set(reports)]).toEqual([2, new Set(["QUOTA_EXCEEDED passing"])]);
    await client.queue("jobs").putTagSettings("noisy", { maxTasks: 250 });
    await expect.poll(rows).toBe(0);
    expect((await jobs.counts()).tasks).toBe(251);
  });

  test("a rollback enqueues nothing, though a relay ran during the transaction", async () => {
    const { sql, add, commit, relay, rows, jobs, client } = await start();
    await sql("BEGIN");
    await add("jobs");
    relay();
    // Anything that the relay's first round sent is there by the time these calls return.
    for (let call = 0; call < 3; call++) await client.listQueues();
    await sql("ROLLBACK");
    const name = await commit("jobs");
    await expect.poll(rows).toBe(0);
    expect(await jobs.names()).toEqual([name]);
  });

  test.each(["stored", "finished"])("a relay killed before clearing repeats no task that is %s", async (state) => {
    const { commit, relay, rows, jobs, server, client, opening, reports } = await start();
    const proxy = await startProxy(() => server.address);
    const program = `
      import { Leasehold, openPostgresOutbox, openSqliteOutbox } from "./dist/src/client/index.js";
      (${opening}).relay(new Leasehold({ address: "${proxy.address}" }), { pollSeconds: 0.005 });`;
    const child = spawn(process.execPath, ["--input-type=module", "-e", program], { stdio: "inherit" });
    onTestFinished(() => void child.kill("SIGKILL"));
    await commit("other");
    await expect.poll(rows).toBe(0);

    proxy.hold();
    const name = await commit("jobs");
    await expect.poll(() => jobs.names()).toEqual([name]);
    child.kill("SIGKILL");
    await once(child, "exit");
    expect(await rows()).toBe(1);

    if (state === "finished") await client.queue("jobs").deleteTask(name);
    relay();
    await expect.poll(rows).toBe(0);
    expect(await jobs.names()).toEqual(state === "stored" ? [name] : []);
    expect(reports).toEqual([]);
  });

  test("a transaction takes more tasks than a relay sends at once, while three relays clear rows", async () => {
    const { sql, fill, relay, rows, jobs, reports } = await start();
    for (let count = 0; count < 3; count++) relay();
    for (const end of ["COMMIT", "ROLLBACK", "COMMIT"]) {
      await sql("BEGIN");
      await fill(110);
      await sql(end);
    }
    await expect.poll(rows).toBe(0);
    expect(await jobs.counts()).toMatchObject({ tasks: 220 });
    expect(reports).toEqual([]);
  });

  test("tasks rolled back to a savepoint are not enqueued", async () => {
    const { sql, add, fill, relay, rows, jobs } = await start();
    await sql("BEGIN; SAVEPOINT a");
    await fill(3);
    await sql("ROLLBACK TO a");
    const name = await add("jobs");
    await sql("RELEASE a; COMMIT");
    relay();
    await expect.poll(rows).toBe(0);
    expect(await jobs.names()).toEqual([name]);
  });

  test("a relay stopped before the server's response keeps the row, and the task is enqueued once", async () => {
    const { commit, relay, rows, jobs, server, reports } = await start();
    const proxy = await startProxy(() => server.address);
    const first = relay(clientOf(proxy.address));
    await commit("other");
    await expect.poll(rows).toBe(0);
    proxy.hold();
    const name = await commit("jobs");
    await expect.poll(() => jobs.names()).toEqual([name]);
    await first.stop();
    expect(await rows()).toBe(1);
    proxy.release();
    relay();
    await expect.poll(rows).toBe(0);
    expect([await jobs.names(), reports]).toEqual([[name], []]);
  });

  test("a bad add is refused at once and spares the transaction", async () => {
    const { sql, add, rows } = await start();
    expect((await errorOf(add("jobs"))).message).toMatch(/only inside an open transaction/);
    await sql("BEGIN");
    for (const [spec, message] of [
      [{ name: "mine" }, /^INVALID_TASK_NAME: spec.name/],
      [{ tag: 7 }, /^INVALID_REQUEST: spec.tag/],
      [{ payload: new Uint8Array(2 ** 20 + 1) }, /^TASK_TOO_LARGE/],
      [{ eta: new Date(), countdownSeconds: 1 }, /^INVALID_ETA/],
    ] as const) {
      expect((await errorOf(add("jobs", spec as OutboxTaskSpec))).message).toMatch(message);
    }
    await add("jobs\0");
    await sql("COMMIT");
    expect(await rows()).toBe(1);
  });

  test("the spec survives, and a countdown counts from the add", async () => {
    const { commit, relay, rows, client, server } = await start();
    const now = vi.spyOn(Date, "now").mockReturnValue(START);
    const payload = Buffer.from([0, 255, 39]);
    const pull = await commit("jobs", { payload, tag: "t", namespace: "n", countdownSeconds: 60 }).finally(() =>
      now.mockRestore(),
    );
    const json = await commit("idle", { json: { a: "\0é" }, url: "/x", method: "PUT" });
    const form = await commit("idle", { params: { a: ["1", "2"] } });
    await server.advance(45_000);
    relay();
    await expect.poll(rows).toBe(0);
    const task = await client.queue("jobs").getTask(pull);
    expect(task).toMatchObject({ tag: "t", namespace: "n", eta: new Date(START + 60_000) });
    expect([...task.payload]).toEqual([...payload]);
    expect((await client.queue("idle").getTask(json)).json()).toEqual({ a: "\0é" });
    expect((await client.queue("idle").getTask(form)).text()).toBe("a=1&a=2");
  });

  test("a row keeps its priority and dedup key, and counts as sent if it is a duplicate", async () => {
    const { commit, relay, rows, client, reports } = await start();
    await commit("jobs", { dedupKey: "k" });
    const name = await commit("jobs", { dedupKey: "k", onDuplicate: "replace", priority: 3 });
    await commit("jobs", { dedupKey: "k" });
    relay();
    await expect.poll(rows).toBe(0);
    expect((await client.queue("jobs").listTasks()).tasks).toMatchObject([{ name, priority: 3, dedupKey: "k" }]);
    expect(reports).toEqual([]);
  });

  test("a task keeps its keepSeconds and its metadata", async () => {
    const { commit, relay, rows, client } = await start();
    const fields = { keepSeconds: 90, metadata: { trace: "'; --é" } };
    const name = await commit("jobs", fields);
    relay();
    await expect.poll(rows).toBe(0);
    expect(await client.queue("jobs").getTask(name)).toMatchObject(fields);
  });

  test("format 1 is read, a later format is left alone, and a damaged row is refused", async () => {
    const { sql, relay, rows, client, outbox, reports } = await start();
    await sql(`INSERT INTO leasehold_outbox (name, format, task) VALUES
      ('later', 4, '?'), ('damaged', 1, '{'), ('old', 1, '{"queue":"jobs","payload":"aGk="}')`);
    relay();
    await expect.poll(() => reports).toEqual(["INVALID_REQUEST damaged"]);
    expect(await rows()).toBe(2);
    expect((await client.queue("jobs").getTask("old")).text()).toBe("hi");
    expect(await outbox.listRefused()).toMatchObject([{ name: "damaged", spec: undefined }]);
  });

  test("a task that is refused for good is kept, blocks nothing, and can be retried or discarded", async () => {
    const { commit, relay, rows, jobs, client, outbox, reports } = await start();
    const first = await commit("missing", { tag: "t" });
    const second = await commit("missing");
    const good = await commit("jobs");
    expect(await outbox.discardRefused(good)).toBe(false);
    relay();
    await expect.poll(() => reports).toEqual([`UNKNOWN_QUEUE ${first}`, `UNKNOWN_QUEUE ${second}`]);
    expect(await jobs.names()).toEqual([good]);
    expect(await outbox.listRefused({ limit: 1 })).toMatchObject([
      { name: first, queue: "missing", spec: { tag: "t" }, reason: "UNKNOWN_QUEUE" },
    ]);
    await client.queue("missing").put({ mode: "pull" });
    expect([await outbox.retryRefused(first), await outbox.discardRefused(second)]).toEqual([true, true]);
    await expect.poll(rows).toBe(0);
    expect((await client.queue("missing").listTasks()).tasks).toMatchObject([{ name: first }]);
  });

  test("a task with no room is tried again, and blocks nothing", async () => {
    const { commit, relay, jobs, client, reports } = await start({ storageLimit: 1000 });
    await client.queue("other").enqueue({ payload: "x".repeat(600) });
    const large = await commit("jobs", { payload: "x".repeat(600) });
    const small = await commit("jobs");
    relay();
    await expect.poll(() => reports).toContain("STORAGE_LIMIT_EXCEEDED passing");
    await expect.poll(() => jobs.names()).toEqual([small]);
    await client.queue("other").purge();
    await expect.poll(() => jobs.names()).toEqual([small, large]);
  });

  test("rows outlast a server that is away, and a relay that waits for it can be stopped", async () => {
    const { commit, relay, jobs, reports } = await start();
    const name = await commit("jobs");
    const address = await deadAddress();
    const patient = relay(clientOf(address, { timeoutSeconds: 3600 }));
    const hasty = relay(clientOf(address, { timeoutSeconds: 0.02 }));
    await expect.poll(() => reports[0]).toMatch(/passing$/);
    await Promise.all([patient.stop(), hasty.stop()]);
    relay();
    await expect.poll(() => jobs.names()).toEqual([name]);
  });
});

test.each(["DEFAULT", "MEMORY"])("SQLite with temp_store = %s takes any number of transactions", (store) => {
  const db = new Database(":memory:").defaultSafeIntegers();
  db.pragma(`temp_store = ${store}`);
  const outbox = openSqliteOutbox(db);
  const addOne = db.transaction(() => outbox.add("jobs"));
  for (let count = 0; count < 20; count++) addOne();
  expect(db.prepare("SELECT name FROM leasehold_outbox").all()).toHaveLength(20);
  expect(db.pragma("database_list")).toMatchObject([{ name: "main" }]);
});

test("PostgreSQL refuses a pool, and an add that a rollback overtakes", async () => {
  const pool = poolOf(await freshDatabase());
  const outbox = await openPostgresOutbox(pool);
  expect((await errorOf(outbox.add(pool, "jobs"))).message).toMatch(/a Pool holds none/);
  const connection = await pool.connect();
  onTestFinished(() => connection.release());
  await connection.query("BEGIN");
  const [error] = await Promise.all([errorOf(outbox.add(connection, "jobs")), connection.query("ROLLBACK")]);
  expect(error.message).toMatch(/only inside an open transaction/);
  expect((await pool.query("SELECT FROM leasehold_outbox")).rowCount).toBe(0);
});

test("a relay rides out a crash of PostgreSQL, and skips a transaction left open in the pool", async () => {
  const [database, { server, jobs }] = await Promise.all([startPrivatePostgres(), startWithQueues()]);
  const pool = poolOf(database.url, { max: 1 });
  const outbox = await openPostgresOutbox(pool);
  async function add(end: string) {
    const connection = await pool.connect();
    await connection.query("BEGIN");
    const name = await outbox.add(connection, "jobs");
    await connection.query(end).finally(() => connection.release());
    return name;
  }
  await add("SELECT");
  let queries = 0;
  pool.on("release", () => queries++);
  const onError = vi.fn();
  const relay = outbox.relay(clientOf(server.address), { pollSeconds: 0.005, onError });
  onTestFinished(() => relay.stop());
  await expect.poll(() => queries).toBeGreaterThan(2);
  await database.stop("crash");
  await expect.poll(() => onError.mock.calls[0]?.[0].message).toMatch(/the outbox's database failed/);
  await database.start();
  const name = await add("COMMIT");
  await expect.poll(() => jobs.names()).toEqual([name]);
});

test("a relay prints no terminal controls when its onError throws", async () => {
  const printed = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => printed.mockRestore());
  const db = new Database(":memory:");
  const outbox = openSqliteOutbox(db);
  db.close();
  const onError = () => Promise.reject(new Error("\u001b[2J\u009b"));
  const relay = outbox.relay(clientOf(await deadAddress()), { onError });
  onTestFinished(() => relay.stop());
  await expect.poll(() => printed.mock.calls[0]?.join()).toContain(String.raw`failed: Error: \u001b[2J\u009b`);
});
