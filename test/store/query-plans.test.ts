import { expect, onTestFinished, test } from "vitest";
import { NO_RESULT } from "../../src/core/tasks/ending.js";
import { parseAddress } from "../../src/store/postgres/connection/address.js";
import { openFirstConnection } from "../../src/store/postgres/connection/first-connection.js";
import { migrate } from "../../src/store/postgres/schema/migrate.js";
import { query } from "../../src/store/postgres/session.js";
import { backoffTable } from "../../src/store/postgres/tables/backoffs.js";
import * as postgresFinished from "../../src/store/postgres/tables/finished.js";
import * as postgresNames from "../../src/store/postgres/tables/names.js";
import * as postgresQueues from "../../src/store/postgres/tables/queues.js";
import * as postgresSchedules from "../../src/store/postgres/tables/schedules.js";
import { tagTable } from "../../src/store/postgres/tables/tags.js";
import * as postgresTasks from "../../src/store/postgres/tables/tasks.js";
import * as postgresWorkflows from "../../src/store/postgres/tables/workflows.js";
import { transactionSettings } from "../../src/store/postgres/transaction/settings.js";
import { StatementBatch } from "../../src/store/postgres/transaction/statement-batch.js";
import { openDatabase } from "../../src/store/sqlite/database.js";
import { finishedTable } from "../../src/store/sqlite/finished.js";
import { nameTable } from "../../src/store/sqlite/names.js";
import { queueTable } from "../../src/store/sqlite/queues.js";
import { scheduleTable } from "../../src/store/sqlite/schedules.js";
import { taskTable } from "../../src/store/sqlite/tasks.js";
import { memberTable, workflowTable } from "../../src/store/sqlite/workflows.js";
import { FIRST_POSITION, LAST_POSITION } from "../../src/store/task-table.js";
import { createSchema } from "../support/postgres.js";

const WHOLE_RANGE = { after: FIRST_POSITION, before: LAST_POSITION, limit: 2 };

test("SQLite finds tasks and names by index in every statement, and never sorts them", async () => {
  const db = openDatabase(":memory:");
  const statements: string[] = [];
  const recording = { prepare: (sql: string) => statements.push(sql) && db.prepare(sql) };
  const [tasks, finished] = [
    taskTable,
    finishedTable,
    nameTable,
    queueTable,
    workflowTable,
    memberTable,
    scheduleTable,
  ].map((table) => table(recording, () => 0));
  // The statements of listings are prepared when they are first used.
  const queue = { id: 1, generation: 0, priorities: [0] };
  const tables = {
    blocked: tasks,
    waiting: tasks,
    leased: tasks,
    failed: tasks,
    completed: finished,
    cancelled: finished,
    skipped: finished,
  };
  for (const [stage, table] of Object.entries(tables)) {
    for (const listing of [undefined, "", "tag"].map((tag) => ({ ...WHOLE_RANGE, queue, stage, tag }))) {
      await Promise.all([table.list(listing), table.list({ ...listing, descending: true }), table.count(listing)]);
    }
  }

  const steps = statements.flatMap((sql) =>
    db
      .prepare(`EXPLAIN QUERY PLAN ${sql.replace(/\?|@\w+/g, "(random())")}`)
      .all()
      .map(({ detail }) => detail),
  );
  // One scan asks whether there is any finished task, and stops at the first. The events are read from their start.
  const scan =
    /^SCAN (tasks|finished_tasks|task_names|done_marks|schedules(?! USING INDEX schedules_from_file)|workflows|workflow_(members|edges))\b|TEMP B-TREE/;
  expect(steps.filter((step) => scan.test(step))).toEqual([expect.stringMatching(/^SCAN finished_tasks/)]);
  expect(steps).toEqual(
    expect.arrayContaining([
      "SEARCH tasks USING INDEX tasks_in_order (queue_id=? AND generation=? AND section=? AND due<?)",
      "SEARCH tasks USING COVERING INDEX tasks_by_tag (queue_id=? AND generation=? AND tag=? AND stage=? AND due<?)",
      "SEARCH tasks USING INDEX failed_tasks_by_tag (queue_id=? AND generation=? AND <expr>=? AND due>? AND due<?)",
      "SEARCH tasks USING INDEX tasks_by_failure (due<?)",
      "SEARCH finished_tasks USING INDEX finished_in_order (queue_id=? AND generation=? AND stage=? AND due>? AND due<?)",
      "SEARCH finished_tasks USING INDEX finished_by_tag (queue_id=? AND generation=? AND tag=? AND stage=? AND due>? AND due<?)",
      "SEARCH finished_tasks USING INDEX finished_by_name (queue_id=? AND name=?)",
      "SEARCH finished_tasks USING INDEX finished_by_expiry (expires_at<?)",
      "SEARCH task_names USING PRIMARY KEY (queue_id=? AND name=?)",
    ]),
  );
  db.close();
});

// A queue's statistics are nearly always stale, and most often taken while it was empty.
// A connection also keeps the plans of its prepared statements, however the table grows after.
test.each(
  ["never", "while empty", "while full"].flatMap((when) => [
    [when, "fresh"],
    [when, "kept"],
  ]),
)("PostgreSQL reads few rows of a backlog analysed %s, with %s plans", async (analysed, plans) => {
  const { location, remove } = createSchema();
  onTestFinished(remove);
  const address = parseAddress(location);
  const { schema } = address;
  const connection = await openFirstConnection(address, (client) => migrate(client, address));
  const { client } = connection;
  onTestFinished(() => client.end());
  // A role or a database may have turned off any of the methods that the store's plans need.
  await client.query("SET enable_indexscan = off; SET enable_tidscan = off; SET enable_nestloop = off");

  const fill = `
    INSERT INTO ${schema}.tasks SELECT n, 1, 0, 't' || n, 64, NULL, n % 2, n, n, 0, 0, NULL,
      CASE WHEN n = 5000 THEN 'rare' ELSE 'common' END, '', 0, NULL, '' FROM generate_series(1, 5000) n;
    INSERT INTO ${schema}.task_names SELECT 1, 't' || n, 0, n FROM generate_series(1, 5000) n;
    INSERT INTO ${schema}.finished_tasks (id, queue_id, generation, expires_at, due, eta, token, started_at, created_at,
        kept_size, size, result_size, attempts, stage, priority, name, tag, namespace, result_error, result, payload)
      SELECT 10000 + n, 1, 0, 9000 + n * 1000, n, n, 0, 0, 0, 64, 64, 0, 1, 3 + n % 2, 0, 'f' || n,
        CASE WHEN n = 5000 THEN 'rare' ELSE 'common' END, '', '', '', '' FROM generate_series(1, 5000) n;
    INSERT INTO ${schema}.task_tags
      SELECT 1, 'tag' || n, 1, 1, 0, n, NULL, 0, 0, NULL, 0, 0, n, n FROM generate_series(1, 5000) n;
    INSERT INTO ${schema}.origin_backoffs SELECT 1, 'o' || n, n, n, '{}' FROM generate_series(1, 5000) n;
    UPDATE ${schema}.tasks SET extras = '{"workflow":{}}', stage = id % 2 * 2 + 5 WHERE id IN (11, 12);
    INSERT INTO ${schema}.workflows
      SELECT n, 'w' || n, CASE WHEN n = 2500 THEN 'running' ELSE 'completed' END, 9000 + n * 1000, n, n / 5000, '{}'
      FROM generate_series(1, 5000) n;
    INSERT INTO ${schema}.workflow_members
      SELECT n, 1 + n / 4990, 64, 0, n = 4000, 'k' || n, 'q', CASE WHEN n = 4000 THEN 'failed' ELSE 'blocked' END
      FROM generate_series(1, 5000) n;
    INSERT INTO ${schema}.workflow_edges
      SELECT 1, n FROM generate_series(2, 4999) n UNION ALL SELECT n, 5000 FROM generate_series(2, 4999) n;
    INSERT INTO ${schema}.workflow_events SELECT n, 1, '[]' FROM generate_series(1, 5000) n;
    INSERT INTO ${schema}.schedules
      SELECT n, n / 4000, 0, n = 3000, n > 4990, 'q' || n / 4995, 's' || n, CASE WHEN n = 4900 THEN 'rare' ELSE 'common' END,
        '{}', '{"creator":{"email":""}}', '', '' FROM generate_series(1, 5000) n`;
  const ofWorkflows = ["workflows", "workflow_members", "workflow_edges", "workflow_events"];
  const tables = [
    "tasks",
    "finished_tasks",
    "task_names",
    "task_tags",
    "schedules",
    "origin_backoffs",
    ...ofWorkflows,
  ].map((table) => `${schema}.${table}`);
  const analyse = `VACUUM ANALYZE ${tables.join()}`;
  const steps = {
    never: [fill],
    "while empty": [fill, tables.map((table) => `DELETE FROM ${table}`).join(";"), analyse, fill],
    "while full": [fill, analyse],
  };
  const rows = (sql, values) => query(client, sql, values);
  const preparedRows = (sql, values = []) => {
    const batch = new StatementBatch(connection);
    const result = batch.add(sql, values, plans === "kept");
    client.query(batch);
    return result;
  };
  const writes = [];
  const write = (sql, values) => writes.push(preparedRows(sql, values));
  const session = { schema, now: 10_000, ownTime: 10_000, rows, preparedRows, write };
  const BEGIN = `BEGIN; ${transactionSettings("transaction")}`;
  const tasks = postgresTasks.taskTable(session, () => {});
  const finished = postgresFinished.finishedTable(session, { live() {}, finished() {} });
  const names = postgresNames.nameTable(session);
  const queue = { id: 1, generation: 0, priorities: [0], tagRotation: { epoch: 1 }, counts: { done: 0, errors: 0 } };
  const prioritized = { ...queue, priorities: [5, 0, -5] };
  const tags = tagTable(session, () => {});
  const backoffs = backoffTable(session);
  const [workflows, members] = [
    postgresWorkflows.workflowTable(session, () => {}),
    postgresWorkflows.memberTable(session),
  ];
  const schedules = postgresSchedules.scheduleTable(session, () => {});
  const someSchedules = ["s4001", "s4002"].map((name) => ({ queue: "q0", name }));
  const listSchedules = (owner) =>
    schedules.list(
      ["p", "q0", "q1"].map((queue) => ({ queue, afterName: "s2", owner })),
      2,
    );
  const refs = ["t4001", "t4002"].map((name) => ({ queue, name, endedAt: 1 }));
  const operations = {
    "lease one": () => tasks.lockDue({ queue, tag: undefined, limit: 1, maxBytes: 1000 }),
    lease: () => tasks.lockDue({ queue, tag: undefined, limit: 2, maxBytes: 1000 }),
    "lease by tag": () => tasks.lockDue({ queue, tag: "rare", limit: 2, maxBytes: 1000 }),
    "due tags": () => tasks.dueTags(queue, ["rare", "none"]),
    "lease by priority": () => tasks.lockDue({ queue: prioritized, tag: undefined, limit: 2, maxBytes: 1000 }),
    "lease by tag and priority": () => tasks.lockDue({ queue: prioritized, tag: "rare", limit: 2, maxBytes: 1000 }),
    "first of tags": () => tasks.firstOfTags(queue, ["rare", "common", "none"], 2),
    "first of tags by priority": () => tasks.firstOfTags(prioritized, ["rare", "common", "none"], 2),
    "tasks in order": () => tasks.getFirst([4001, 4002], 1000),
    "key holders": () => tasks.findByKeys([{ queue, namespace: "", dedupKey: "key" }], true),
    "tags by name": () => tags.get(queue, ["tag4001", "none"]),
    "tags in line": () => tags.inRotation(queue, { readyAt: -1, turn: 0 }, 10_000, 2),
    "tags to forget": () => tags.forget(2),
    "backoffs by origin": () => backoffs.get(queue, ["o4001", "none"]),
    "backoffs to visit": () => backoffs.first(queue, 2),
    "slowest backoff": () => backoffs.slowest(queue),
    "delete backoffs": () => backoffs.delete(queue, ["o4001", "none"]),
    expiry: () => tasks.lockExpired(queue, 2),
    "failed by id": () => tasks.lockFailed(queue, [1, 2]),
    retrying: () => tasks.idsWithErrors(queue, "retrying", 2),
    payloads: () => tasks.payloads([4001, 4002], 10),
    "next due": () => tasks.nextDue(queue, 0),
    stats: () => postgresQueues.queueTable(session, new postgresQueues.QueueCache()).activity([queue]),
    "find names": () => names.find(refs),
    "find tasks": () => tasks.find(refs),
    "find finished": () => finished.find(["f4001", "none"].map((name) => ({ queue, name }))),
    "list finished": () => finished.list({ ...WHOLE_RANGE, queue, stage: "completed", descending: true }),
    "list finished by tag": () => finished.list({ ...WHOLE_RANGE, queue, stage: "completed", tag: "rare" }),
    "count finished": () => finished.count({ ...WHOLE_RANGE, queue, stage: "cancelled", tag: "common" }),
    results: () => finished.results([14_001, 14_002]),
    expired: () => finished.expired(2),
    "oldest finished": () => finished.oldest(queue, 2),
    "finished bytes": () => finished.totalBytes(),
    "drop finished": () => finished.delete([14_001, 14_002]),
    async keep() {
      const ended = (await tasks.lock(["t4003", "t4004"].map((name) => ({ queue, name })))).filter(Boolean);
      const rest = { result: NO_RESULT, keepsPayload: true, expiresAt: 20_000, keptSize: 64 };
      await finished.add(ended.map((task) => ({ task: { ...task, stage: "completed" }, ...rest })));
    },
    update: async () => tasks.update((await tasks.lock(refs)).filter(Boolean)),
    "take names": () => names.take(refs.map(({ name }) => ({ queue, task: { id: 1, name } }))),
    "end names": () => names.end(refs),
    delete: () => tasks.delete([4001, 4002]),
    "tasks by id": () =>
      Promise.all([tasks.lockByIds([4005, 4006]), tasks.getByIds([4005]), finished.getByIds([14_005])]),
    "tasks of workflows": () => tasks.newestOfWorkflows(queue, false, 2),
    "oldest failed": () => tasks.oldestFailed(10_000, 2),
    "carry over": () => tasks.carryOver(queue),
    "find workflows": () => workflows.lock(["w4001", 4002]),
    "due workflows": () => workflows.lockDue(2),
    "oldest workflows": () => workflows.lockOldestSettled("finished", 2),
    "oldest failed workflows": () => workflows.lockOldestSettled("failed", 2),
    "list workflows": () => workflows.list(undefined, 4000, 2),
    "list running workflows": () => workflows.list("running", 9000, 2),
    "list completed workflows": () => workflows.list("completed", 2000, 2),
    "count workflows": () => Promise.all([workflows.count("running", 2), workflows.count("completed", 2)]),
    events: () => workflows.events(2),
    "delete events": () => workflows.deleteEvents([4001, 4002]),
    "find members": () => members.find(1, ["k4001", "none"]),
    "list failed members": () => members.list(1, "failed", 0, 2),
    "list blocked members": () => members.list(1, "blocked", 3000, 2),
    "list other members": () => members.list(2, "blocked", 0, 2),
    "pending members": () => members.pending(1, 2),
    children: () =>
      members.children(
        [
          [7, 0],
          [1, 3000],
        ],
        3,
      ),
    parents: () =>
      members.parents(
        [
          [7, 0],
          [5000, 3000],
        ],
        3,
      ),
    "update members": async () => members.update(await members.get([4001, 4002])),
    "first schedule": () => schedules.first(),
    "due schedules": () => schedules.lockNext({ isWaiting: false, after: { due: 0, id: 3500 }, until: 9, limit: 2 }),
    "waiting schedules": () => schedules.lockNext({ isWaiting: true, after: FIRST_POSITION, until: 9, limit: 2 }),
    "schedules from the file": () => schedules.lockFromFile(),
    "list schedules": () => listSchedules(null),
    "list own schedules": () => Promise.all([listSchedules("rare"), listSchedules("common")]),
    "update schedules": async () => schedules.update(await schedules.lock(someSchedules)),
    "delete schedules": () => schedules.delete([4003, 4004]),
    "delete members": () => members.delete([4001, 4002]),
  };
  for (const sql of steps[analysed].slice(0, -1)) await client.query(sql);
  await query(client, BEGIN);
  for (const operation of Object.values(operations)) await operation();
  await Promise.all(writes);
  await query(client, "ROLLBACK");
  await client.query(steps[analysed].at(-1));

  await query(client, BEGIN);
  const rowsRead = async () => {
    const sql = `SELECT sum(pg_stat_get_xact_tuples_returned(oid))::int FROM pg_class WHERE relnamespace = $1::regnamespace`;
    return (await query(client, sql, [schema]))[0][0];
  };
  // A search by an index's last column reads all its pages, and yet returns few rows.
  const pagesRead = async () => {
    const sql = `SELECT relname, pg_stat_get_xact_blocks_fetched(oid) FROM pg_class
                 WHERE relnamespace = $1::regnamespace AND relkind = 'i'`;
    return new Map(await query(client, sql, [schema]));
  };
  for (const [name, operation] of Object.entries(operations)) {
    const [before, pagesBefore] = [await rowsRead(), await pagesRead()];
    await operation();
    await Promise.all(writes);
    const read = (await rowsRead()) - before;
    expect.soft(read, name).toBeLessThan(20);
    const readWhole = [...(await pagesRead())].filter(([index, pages]) => pages - pagesBefore.get(index) >= 25);
    expect.soft(readWhole, name).toEqual([]);
    if (name === "lease") expect(read).toBeGreaterThan(0);
  }
});

// A join that compared every task with every other would discard a million rows here.
test("PostgreSQL updates 1,000 tasks without comparing them in pairs", async () => {
  const { location, remove } = createSchema();
  onTestFinished(remove);
  const address = parseAddress(location);
  const { schema } = address;
  const { client } = await openFirstConnection(address, (client) => migrate(client, address));
  onTestFinished(() => client.end());
  await client.query(`VACUUM ANALYZE ${schema}.tasks`);
  await client.query(`
    INSERT INTO ${schema}.tasks SELECT n, 1, 0, 't' || n, 64, NULL, 0, n, n, 0, 0, NULL, '', '', 0, NULL, ''
    FROM generate_series(1, 1000) n`);
  await client.query(transactionSettings("session"));
  let plan: Promise<unknown>;
  const write = (sql, values) => {
    plan = query(client, `EXPLAIN ANALYZE ${sql}`, values);
  };
  const changed = (id) => ({
    id,
    stage: "leased",
    priority: 0,
    due: 2 * id,
    eta: 0,
    token: 0,
    attempts: 1,
    history: null,
    startedAt: null,
    progress: null,
  });
  await postgresTasks
    .taskTable({ schema, write }, () => {})
    .update(Array.from({ length: 1000 }, (_, index) => changed(1000 - index)));
  expect((await plan).join("\n")).not.toMatch(/Rows Removed/);
  expect(await query(client, `SELECT count(*) FROM ${schema}.tasks WHERE due = 2 * id`)).toEqual([[1000]]);
});
