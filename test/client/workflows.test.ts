import { describe, expect, test } from "vitest";
import { type LeasedTask, PermanentTaskFailure, type WorkflowTaskSpec } from "../../src/client/index.js";
import { DAY } from "../../src/core/time.js";
import { clientOf, errorOf, startProxy } from "../support/client.js";
import { startGrpcProxy } from "../support/grpc-proxy.js";
import { START, startTestServer, type TestOptions } from "../support/server.js";

const QUEUES = "queue: [{ name: jobs, mode: pull }, { name: totals, mode: pull }, { name: reports, mode: pull }]";
const queue = "jobs";

async function setUp(options: TestOptions = {}) {
  const server = await startTestServer({ queues: QUEUES, ...options });
  const client = clientOf(server.address);
  const jobs = client.queue(queue);
  /** Completes the due tasks of `jobs`, with these results. */
  async function completeAll(resultOf: (task: LeasedTask) => unknown = () => undefined): Promise<void> {
    const tasks = await jobs.leaseTasks({ maxTasks: 1000 });
    await Promise.all(tasks.map((task) => jobs.deleteTask(task, { result: resultOf(task) })));
    await server.settled();
  }
  return { server, client, jobs, completeAll };
}

const many = (count: number, more = {}): WorkflowTaskSpec[] =>
  Array.from({ length: count }, (_, index) => ({ key: `t${index}`, queue, ...more }));
const keysOf = (tasks: readonly WorkflowTaskSpec[]) => tasks.map(({ key }) => key);

describe("running a workflow", () => {
  test("a join gets the results of its after, and onFinish those of all", async () => {
    const { client, jobs } = await setUp();
    jobs.work((task) => task.json());
    client.queue("totals").work(async (task) => [...(await task.results()).values()].reduce((n, r) => n + r.json(), 0));
    const flow = await client.createWorkflow({
      name: "import-7",
      tasks: [
        ...[1, 2, 4].map((json) => ({ key: `n${json}`, queue, json })),
        { key: "total", queue: "totals", after: ["n1", "n4"] },
      ],
      onFinish: { queue: "reports", name: "report" },
      keepSeconds: 60,
    });
    expect(await flow.wait()).toEqual({
      ...{ name: "import-7", state: "completed", total: 4, completed: 4, failed: 0, cancelled: 0, skipped: 0 },
      ...{ open: false, created: new Date(START), finishedAt: new Date(START), keepSeconds: 60 },
      onFinish: { queue: "reports", name: "report", state: "due" },
    });
    const [report] = await client.queue("reports").leaseTasks();
    expect([report.workflow.name, report.workflowKey]).toEqual(["import-7", ""]);
    const results = [...(await report.results())].map(([key, result]) => `${key}=${result.text()}`);
    expect(results).toEqual(["n1=1", "n2=2", "n4=4", "total=5"]);
  });

  test("a task outside any workflow has no handle and no results", async () => {
    const { jobs } = await setUp();
    await jobs.enqueue();
    const [task] = await jobs.leaseTasks();
    expect([task.workflow, task.workflowKey, await task.results()]).toEqual([undefined, "", new Map()]);
    expect(await jobs.getTask(task.name)).toMatchObject({ workflow: "", workflowKey: "" });
  });

  test("a task that fans out twice adds its tasks once, and a finished workflow takes no more", async () => {
    const { client, jobs } = await setUp();
    jobs.work(async (task) => {
      if (task.workflowKey !== "split") return;
      for (let repeat = 0; repeat < 2; repeat++) await task.workflow.add(many(3, { after: ["split"] }));
    });
    const flow = await client.createWorkflow({ tasks: [{ key: "split", queue }] });
    expect(await flow.wait()).toMatchObject({ state: "completed", total: 4 });
    expect((await errorOf(flow.add([{ key: "late", queue }]))).reason).toBe("WORKFLOW_FINISHED");
  });

  test("blocked and skipped tasks are listed, counted and waited for, and a retry repairs them", async () => {
    const { client, jobs } = await setUp();
    const tasks = [
      { key: "a", queue },
      { key: "b", queue, name: "second", after: ["a"] },
    ];
    const flow = await client.createWorkflow({ name: "w", tasks });
    const second = { name: "second", workflow: "w", workflowKey: "b" };
    expect((await jobs.listTasks({ state: "blocked" })).tasks).toMatchObject([{ state: "blocked", ...second }]);
    expect((await jobs.get()).stats).toMatchObject({ tasks: 2, blocked: 1 });
    expect((await jobs.summarizeTasks()).blocked.tasks).toBe(1);

    const waited = errorOf(jobs.wait("second"));
    let isBroken = true;
    jobs.work(() => (isBroken ? Promise.reject(new PermanentTaskFailure("no")) : 7), { onError() {} });
    expect(await flow.wait()).toMatchObject({ state: "failed", failed: 1, skipped: 1 });
    expect(await waited).toMatchObject({ reason: "TASK_SKIPPED", message: expect.stringContaining('"a"') });
    expect((await jobs.listTasks({ state: "skipped" })).tasks).toMatchObject([{ state: "skipped", ...second }]);
    expect((await jobs.summarizeTasks()).skipped.tasks).toBe(1);
    expect((await flow.tasks({ state: "skipped", afterKeys: true })).tasks).toMatchObject([
      { after: ["a"], ...second },
    ]);

    isBroken = false;
    await flow.retry();
    expect(await flow.wait()).toMatchObject({ state: "completed", completed: 2 });
    const listed = (await flow.tasks({ before: "b", results: true })).tasks;
    expect(listed.map((task) => [task.workflowKey, task.resultJson()])).toEqual([["a", 7]]);
  });

  test("an open workflow finishes once it is closed or cancelled, and workflows are listed by state", async () => {
    const { client } = await setUp();
    const closed = await client.createWorkflow({ name: "closed", open: true });
    const cancelled = await client.createWorkflow({ name: "cancelled", open: true, tasks: many(1) });
    expect(await closed.get()).toMatchObject({ state: "running", open: true, finishedAt: undefined });
    expect(await closed.add([], { close: true })).toMatchObject({ state: "completed" });
    expect(await cancelled.cancel()).toMatchObject({ state: "cancelled", cancelled: 1 });

    const { workflows, nextPageToken: pageToken } = await client.listWorkflows({ pageSize: 1 });
    expect(workflows).toMatchObject([{ name: "cancelled" }]);
    const rest = { workflows: [await closed.get()], nextPageToken: "" };
    expect(await client.listWorkflows({ pageToken })).toEqual(rest);
    expect(await client.listWorkflows({ state: "completed" })).toEqual(rest);
  });

  test("wait outlasts a restart, and ends with its timeout, its signal or an unknown name", async () => {
    const { server, client } = await setUp();
    const { name } = await client.createWorkflow({ open: true });
    const flow = clientOf((await startProxy(() => server.address)).address).workflow(name);
    expect((await errorOf(flow.wait({ timeoutSeconds: 0.02 }))).reason).toBe("DEADLINE_EXCEEDED");
    expect((await errorOf(flow.wait({ signal: AbortSignal.timeout(10) }))).reason).toBe("CANCELLED");
    expect((await errorOf(client.workflow("other").wait())).reason).toBe("UNKNOWN_WORKFLOW");

    await expect.poll(() => server.load().taskWaits).toBe(0);
    const waited = flow.wait();
    await expect.poll(() => server.load().taskWaits).toBe(1);
    await server.restart();
    await flow.cancel();
    expect((await waited).state).toBe("cancelled");
  });

  test("a user of one queue sees only the keys, states and results of the tasks in another", async () => {
    const queues = `queue:
- { name: jobs, mode: pull, acl: [{ user_email: root@example.com }] }
- { name: totals, mode: pull, acl: [{ user_email: ann@example.com }] }`;
    const principals = [
      { email: "root@example.com", token: "root", admin: true },
      { email: "ann@example.com", token: "ann" },
    ];
    const server = await startTestServer({ queues, principals });
    const [root, ann] = principals.map(({ token }) => clientOf(server.address, { token }));
    root.queue(queue).work(() => 5);
    await root.createWorkflow({ tasks: [...many(1), { key: "total", queue: "totals", after: ["t0"] }] });
    const [task] = await ann.queue("totals").leaseTasks({ waitSeconds: 60 });
    expect((await task.results()).get("t0")?.json()).toBe(5);
    const [hidden, own] = (await task.workflow.tasks()).tasks;
    expect([hidden.workflowKey, hidden.state, hidden.queue, own.queue]).toEqual([
      "t0",
      "completed",
      undefined,
      "totals",
    ]);
  });
});

describe("results", () => {
  test("are read across pages", async () => {
    const { client, completeAll } = await setUp();
    const flow = await client.createWorkflow({ tasks: many(6) });
    await completeAll(() => new Uint8Array(1024 * 1024));
    expect((await flow.tasks({ results: true })).nextPageToken).not.toBe("");
    expect([...(await flow.results())].map(([key, { result }]) => [key, result.length])).toEqual(
      keysOf(many(6)).map((key) => [key, 1024 * 1024]),
    );
  });

  test("are found behind an empty page", async () => {
    const { client, completeAll } = await setUp();
    const parents = [...many(1100, { countdownSeconds: 60 }), { key: "last", queue }];
    const flow = await client.createWorkflow({ tasks: [...parents, { key: "join", queue, after: keysOf(parents) }] });
    await completeAll();
    expect([...(await flow.results({ before: "join" })).keys()]).toEqual(["last"]);
    expect((await flow.tasks({ state: "completed", before: "join" })).tasks).toHaveLength(1);
  });

  test("are refused as a whole if one was lost, or the workflow has been dropped", async () => {
    const { server, client, completeAll } = await setUp();
    const flow = await client.createWorkflow({ tasks: many(2), keepSeconds: 60 });
    await completeAll(({ workflowKey }) => (workflowKey === "t1" ? 1n : 1));
    expect((await errorOf(flow.results())).message).toMatch(/^RESULT_LOST: .*BigInt/);
    const [kept, lost] = (await flow.tasks({ results: true })).tasks;
    expect(kept.resultJson()).toBe(1);
    expect(() => lost.result).toThrow("RESULT_LOST");
    await server.advance(DAY);
    expect((await errorOf(flow.results())).message).toMatch(/^RESULT_LOST: .*dropped/);
  });
});

describe("building a workflow", () => {
  test.for([
    ["tasks", many(2001), 3],
    ["bytes", many(3, { payload: "x".repeat(500_000) }), 3],
    [
      "after entries",
      [...many(150), ...many(100, { after: keysOf(many(150)) }).map((t) => ({ ...t, key: `${t.key}j` }))],
      2,
    ],
  ] as const)("a list with too many %s for a call is sent in several", async ([, tasks, calls]) => {
    const { server } = await setUp();
    const spy = await startGrpcProxy(() => server.address);
    const flow = await clientOf(spy.address).createWorkflow({ tasks });
    expect(spy.calls.filter((call) => call.includes("Workflow"))).toHaveLength(calls);
    expect(await flow.get()).toMatchObject({ state: "running", open: false, total: tasks.length });
  });

  test("a long list leaves open a workflow that is to be open", async () => {
    const { client } = await setUp();
    const flow = await client.createWorkflow({ tasks: many(1001), open: true });
    expect(await flow.get()).toMatchObject({ open: true, total: 1001 });
    expect(await flow.add(many(2002), { close: true })).toMatchObject({ open: false, total: 2002 });
  });

  test("a mistake anywhere in a list is named, and nothing is sent", async () => {
    const { client } = await setUp();
    const open = await client.createWorkflow({ open: true });
    const mistakes: [unknown, RegExp][] = [
      [null, /tasks\[1000] must be a plain object/],
      [{ queue }, /tasks\[1000].key must be a string/],
      [{ key: "a b" }, /^INVALID_TASK_NAME: tasks\[1000].key/],
      [{ key: "t3" }, /tasks\[1000] \(key "t3"\): tasks\[3] has the same key/],
      [{ key: "x", after: ["x"] }, /tasks\[1000] .*not the key of an earlier task/],
      [{ key: "x", after: ["later"] }, /after names "later"/],
      [{ key: "x", after: [""] }, /after names ""/],
      [{ key: "x", after: "t0" }, /tasks\[1000].after must be an array/],
      [{ key: "x", after: Array(10_001).fill("t0") }, /tasks\[1000] .*use onFinish/],
      [{ key: "x", dedupKey: "k" }, /tasks\[1000] .*dedupKey/],
      [{ key: "x", afetr: [] }, /tasks\[1000] has the unknown key "afetr"; it takes .*after/],
      [{ key: "x", payload: "x".repeat(2 ** 20 + 1) }, /^TASK_TOO_LARGE: tasks\[1000]/],
    ];
    for (const [item, message] of mistakes) {
      const tasks = [...many(1000), item, { key: "later", queue }] as WorkflowTaskSpec[];
      expect((await errorOf(client.createWorkflow({ tasks }))).message).toMatch(message);
      expect((await errorOf(open.add(tasks))).message).toMatch(message);
    }
    const unknown = [...many(1000), { key: "x", queue, after: ["y"] }];
    expect((await errorOf(client.createWorkflow({ tasks: unknown }))).message).toMatch('after names "y"');
    expect((await errorOf(client.createWorkflow({ tasks: Array(1_000_001) }))).reason).toBe("TOO_MANY_TASKS");
    expect((await client.listWorkflows()).workflows).toMatchObject([{ name: open.name, total: 0 }]);
  });

  test("a refusal of a later call cancels a new workflow, and names the item in the whole list", async () => {
    const { client } = await setUp();
    const tasks = [...many(1002), { key: "x", queue: "nowhere" }];
    expect((await errorOf(client.createWorkflow({ name: "w", tasks }))).message).toMatch(
      /^UNKNOWN_QUEUE: tasks\[1002] \(key "x"\): .*; workflow w was left with 1000 of its tasks, and has been cancelled$/,
    );
    expect((await client.workflow("w").wait()).state).toBe("cancelled");

    const open = await client.createWorkflow({ open: true });
    expect((await errorOf(open.add(tasks))).message).toMatch(/tasks\[1002] .*the first 1000 tasks have been added$/);
    expect(await open.get()).toMatchObject({ state: "running", total: 1000 });
  });

  test("close lets a long list be sent to its end, or be cancelled if it is refused", async () => {
    const { server, client } = await setUp();
    const tasks = many(3, { payload: "x".repeat(500_000) });
    await client.createWorkflow({ name: "added", open: true });
    const closing = clientOf(server.address);
    const calls = Promise.allSettled([
      closing.createWorkflow({ name: "created", tasks }),
      closing.workflow("added").add(tasks, { close: true }),
      closing.createWorkflow({ name: "refused", tasks: [...tasks, { key: "x", queue: "nowhere" }] }),
    ]);
    await closing.close();
    expect((await calls).map(({ status }) => status)).toEqual(["fulfilled", "fulfilled", "rejected"]);
    for (const name of ["created", "added"])
      expect(await client.workflow(name).get()).toMatchObject({ open: false, total: 3 });
    expect((await client.workflow("refused").get()).state).toBe("cancelled");
    expect((await errorOf(closing.createWorkflow({ tasks }))).reason).toBe("CANCELLED");
  });

  test("a refusal of the first call leaves alone the workflow that has the name", async () => {
    const { client } = await setUp();
    const flow = await client.createWorkflow({ name: "w", open: true });
    expect((await errorOf(client.createWorkflow({ name: "w", tasks: many(1001) }))).reason).toBe(
      "WORKFLOW_ALREADY_EXISTS",
    );
    expect((await errorOf(client.createWorkflow({ onFinish: { queue: "nowhere" } }))).message).toMatch(": onFinish: ");
    expect((await flow.get()).state).toBe("running");
  });

  test("a create and an add whose responses are lost are repeated, and take effect once", async () => {
    const { server, client, jobs } = await setUp();
    const link = await startProxy(() => server.address);
    const linked = clientOf(link.address);
    async function loseResponse<T>(stored: number, call: () => Promise<T>): Promise<T> {
      await linked.listQueues();
      link.hold();
      const result = call();
      await expect.poll(async () => (await jobs.get()).stats.tasks).toBe(stored);
      link.cut();
      return result;
    }
    const flow = await loseResponse(1, () => linked.createWorkflow({ tasks: many(1) }));
    await loseResponse(2, () => flow.add(many(2)));
    expect((await client.listWorkflows()).workflows).toMatchObject([{ name: flow.name, total: 2 }]);
  });
});
