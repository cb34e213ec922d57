import { expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { DAY, HOUR, MINUTE, SECOND } from "../../src/core/time.js";
import { addBacklog, tagged } from "../support/flow.js";
import { KEEPING_QUEUES, KeptDriver, startKeeping } from "../support/kept.js";
import { namesOf, sized, times } from "../support/queue.js";
import { bytes, duration, epochMs, failureOf, seconds, text, verdict } from "../support/rpc.js";
import { scrape } from "../support/scrape.js";
import { START } from "../support/server.js";

const { COMPLETED, CANCELLED } = TaskState;

test("a kept task is read with its payload, its attempts and its times, also after a restart", async () => {
  const { server, jobs } = await startKeeping();
  const spec = { payload: bytes("order 1234"), tag: "acme", namespace: "shop", priority: 3, metadata: { a: "b" } };
  const [name] = await jobs.add(spec);
  await jobs.fail(await jobs.leaseOne(), { error: "no ink", retryAfter: seconds(2) });
  await server.advance(2 * SECOND);
  const held = await jobs.leaseOne();
  expect(held.isKept).toBe(true);
  await server.advance(5 * SECOND);
  await jobs.complete(held, "printed");
  await jobs.pause();
  await server.restart();

  const task = await jobs.get(name);
  expect(task).toMatchObject({ state: COMPLETED, spec, attempts: 2, result: bytes("printed"), waitingReason: "" });
  expect(task.attemptHistory).toMatchObject([{ outcome: "no ink" }]);
  expect([task.created, task.started, task.finishedAt].map(epochMs)).toEqual([START, START + 2000, START + 7000]);
  const keptBytes = task.sizeBytes + BigInt("no inkprinted".length);
  expect(await server.queues.getStorage()).toMatchObject({
    usedBytes: 0n,
    finishedBytes: keptBytes,
    finishedLimitBytes: 2n ** 30n,
  });
  expect(await scrape(server)).toMatchObject({
    'queue_finished_bytes{queue="jobs"}': Number(keptBytes),
    storage_finished_bytes: Number(keptBytes),
  });
});

test("by default a finished task is gone, and the error says when a named one ended", async () => {
  const { server, plain } = await startKeeping();
  const [generated] = await plain.add({}, "completed", "cancelled", "purged");
  const held = await plain.lease({ maxTasks: 2 });
  expect(held).toMatchObject([{ isKept: false }, { isKept: false }]);
  await server.advance(SECOND);
  await Promise.all([...held.map((task) => plain.complete(task, "not stored")), plain.cancel("cancelled")]);
  expect(await plain.finishedBytes()).toBe(0);
  await plain.purge();

  for (const name of ["completed", "cancelled", "purged"]) {
    for (const call of ["get", "wait", "cancel", "remove", "retry"] as const) {
      const message = `UNKNOWN_TASK: queue "plain" has no task "${name}": it ended at 2030-01-01T00:00:01.000Z`;
      expect(await failureOf(plain[call](name))).toMatchObject({ reason: "UNKNOWN_TASK", message });
    }
  }
  for (const name of [generated, "never"]) expect((await failureOf(plain.get(name))).message).not.toContain("ended");
});

test("kept tasks are listed and counted only by their state, in the order of their ends", async () => {
  const { server, jobs } = await startKeeping();
  await jobs.add(...tagged("a1 b1 a2 a3 b2", { payload: bytes("body") }), "live");
  for (const held of (await jobs.lease({ maxTasks: 4 })).reverse()) {
    await jobs.complete(held, "result");
    await server.advance(1);
  }
  await jobs.cancel("b2");

  expect(await jobs.names()).toEqual(["live"]);
  expect(await jobs.names({ tag: "a" })).toEqual([]);
  expect((await jobs.pages({ state: COMPLETED, pageSize: 3 })).map(namesOf)).toEqual([["a3", "a2", "b1"], ["a1"]]);
  const newestFirst = await jobs.pages({ state: COMPLETED, tag: "a", newestFirst: true, pageSize: 2 });
  expect(newestFirst.map(namesOf)).toEqual([["a1", "a2"], ["a3"]]);
  expect(await jobs.names({ state: CANCELLED, tag: "b" })).toEqual(["b2"]);
  const [listed] = (await jobs.list({ state: COMPLETED, payloadPreviews: true })).tasks;
  expect([text(listed.payloadPreview), text(listed.result), listed.resultSize]).toEqual(["body", "", 6]);
  for (const [tag, completed] of [["", 4n] as const, ["b", 1n] as const]) {
    expect(await server.tasks.summarizeTasks({ queue: "jobs", tag })).toMatchObject({
      completed: { tasks: completed },
      cancelled: { tasks: 1n },
    });
  }
});

test("a task's own keep overrides its queue's, and it is gone exactly when its time is over", async () => {
  const { server, jobs, plain } = await startKeeping();
  await jobs.add({ name: "zero", keep: seconds(0) }, { name: "short", keep: seconds(60) }, "usual");
  await plain.add({ name: "long", keep: duration(2 * HOUR) });
  await server.advance(10 * MINUTE);
  const held = await jobs.lease();
  expect(held.map(({ isKept }) => isKept)).toEqual([false, true, true]);
  await Promise.all([...held.map((task) => jobs.finish(task)), plain.cancel("long")]);
  expect((await plain.get("long")).spec?.keep).toEqual(duration(2 * HOUR));

  const kept = async () => [...(await jobs.names({ state: COMPLETED })), ...(await plain.names({ state: CANCELLED }))];
  await server.advance(MINUTE - 1);
  expect((await kept()).sort()).toEqual(["long", "short", "usual"]);
  await server.advance(1);
  expect(await kept()).toEqual(["usual", "long"]);
  expect((await failureOf(jobs.get("short"))).message).toContain("it ended at 2030-01-01T00:10:00.000Z");
  await server.advance(HOUR);
  expect([await kept(), await jobs.finishedBytes()]).toEqual([["long"], 0]);
  await server.advance(HOUR);
  expect((await server.queues.getStorage()).finishedBytes).toBe(0n);
  expect(await scrape(server)).toMatchObject({ 'finished_tasks_dropped_total{queue="jobs"}': 0 });
});

test("PutQueue keeps keep_finished if it is left out, clears it at zero, and allows up to a year", async () => {
  const { server, jobs } = await startKeeping();
  const put = async (keepMs?: number, mode = QueueMode.PULL) => {
    const keepFinished = keepMs === undefined ? undefined : duration(keepMs);
    return (await server.queues.putQueue({ queue: { name: "made", mode, keepFinished } })).queue?.keepFinished;
  };
  const made = new KeptDriver(server, "made");
  expect([await put(), await put(365 * DAY), await put()]).toEqual([undefined, ...times(2, () => duration(365 * DAY))]);
  await made.addCompleted("before");
  expect(await put(0)).toBeUndefined();
  await made.addCompleted("after");
  await put(undefined, QueueMode.PUSH);
  expect((await made.list({ state: COMPLETED })).tasks).toMatchObject([{ name: "before", waitingReason: "" }]);

  for (const ms of [-1, 365 * DAY + 1]) {
    expect((await failureOf(put(ms))).message).toMatch(": keep_finished must");
    expect((await failureOf(jobs.enqueue({ keep: duration(ms) }))).message).toMatch(": keep must");
  }
  const content = bytes(KEEPING_QUEUES.replace("1h", "2h"));
  const { changes } = await server.queues.applyConfig({ content, dryRun: true });
  expect(changes).toMatchObject([{ description: "queue jobs changes its keep_finished" }]);
});

test("keeping does not change when a name is free, and using the name again drops the kept task", async () => {
  const { server, jobs } = await startKeeping({ policy: { taskTombstoneMs: MINUTE } });
  await jobs.addCompleted({ name: "brief", keep: seconds(1) });
  await jobs.addCompleted("reused", "first");
  await server.advance(MINUTE - 1);
  for (const name of ["brief", "reused"]) expect(await verdict(jobs.enqueue({ name }))).toBe("TOMBSTONED_TASK");
  await server.advance(1);
  expect(await verdict(jobs.enqueue({ name: "reused", priority: 99 }))).toBe("INVALID_REQUEST");
  expect(await jobs.stateOf("reused")).toBe(COMPLETED);

  await jobs.add("reused");
  expect([await jobs.names({ state: COMPLETED }), await jobs.finishedBytes()]).toEqual([[], 0]);
  await jobs.complete(await jobs.leaseOne(), "second");
  expect(text((await jobs.get("reused")).result)).toBe("second");

  await server.advance(MINUTE);
  await jobs.addCompleted({ name: "reused", keep: seconds(0) });
  expect(await verdict(jobs.get("reused"))).toBe("UNKNOWN_TASK");
});

test("a purge, or deleting the queue, removes its kept tasks at once and no others", async () => {
  const { server, jobs } = await startKeeping({ policy: { queueTombstoneMs: 0 } });
  const made = new KeptDriver(server, "made");
  const make = () => server.queues.putQueue({ queue: { name: "made", mode: QueueMode.PULL } });
  await make();
  await made.addCompleted({ name: "deleted", keep: seconds(1) });
  const purged = [await jobs.addCompleted("purged"), await jobs.addCompleted({ keep: seconds(1) })];
  expect(await jobs.purge()).toBe(0);
  await server.queues.deleteQueue({ name: "made" });
  await make();
  await jobs.addCompleted(sized("later", 100));

  // The rows are reclaimed, or expire, between the two looks.
  for (const ms of [0, MINUTE]) {
    await server.advance(ms);
    const reads = [...purged.map((name) => jobs.get(name)), made.get("deleted")];
    expect(await Promise.all(reads.map(verdict))).toEqual(times(3, () => "UNKNOWN_TASK"));
    expect(await jobs.names({ state: COMPLETED })).toEqual(["later"]);
    expect([await jobs.finishedBytes(), (await server.queues.getStorage()).finishedBytes]).toEqual([100, 100n]);
  }
});

test("kept tasks have a limit of their own, past which the oldest of the fullest queue are dropped", async () => {
  const { server, jobs, plain } = await startKeeping({
    queues: `total_storage_limit: 300B${KEEPING_QUEUES}`,
    policy: { finishedStorageLimitBytes: 1000 },
  });
  await plain.addCompleted({ ...sized("oldest", 200), keep: seconds(600) });
  for (const name of ["a", "b", "c", "d", "e", "f"]) {
    await jobs.add(sized(name, name === "b" ? 200 : 150));
    await (name === "b" ? jobs.cancel(name) : jobs.complete(await jobs.leaseOne(), new Uint8Array(50)));
    await server.advance(1);
  }
  await server.advance(SECOND);

  expect(await jobs.names({ state: COMPLETED })).toEqual(["c", "d", "e", "f"]);
  expect([await jobs.names({ state: CANCELLED }), await plain.names({ state: COMPLETED })]).toEqual([[], ["oldest"]]);
  expect(await scrape(server)).toMatchObject({
    'finished_tasks_dropped_total{queue="jobs"}': 2,
    storage_finished_bytes: 1000,
    storage_finished_limit_bytes: 1000,
  });
  expect(server.logs.find(({ level }) => level === "warn")).toMatchObject({
    message: "a finished task was dropped, because of finished_storage_limit",
    fields: { queue: "jobs", task: "a" },
  });
});

test("expired tasks make room before any other is dropped, and do not put off the limit", async () => {
  const { server, jobs } = await startKeeping({ policy: { finishedStorageLimitBytes: 400 } });
  await server.settled();
  for (const name of ["a", "b", "c"]) await jobs.addCompleted(sized(name, 200));
  await jobs.addCompleted({ ...sized("expires", 200), keep: duration(1) });
  await server.advance(SECOND);
  expect([await jobs.names({ state: COMPLETED }), await jobs.finishedBytes()]).toEqual([["b", "c"], 400]);
  expect(await scrape(server)).toMatchObject({ 'finished_tasks_dropped_total{queue="jobs"}': 1 });
});

test("more tasks than one step takes are dropped for the limit, and then for their age", async () => {
  const { server, idle } = await startKeeping();
  await addBacklog(idle, 4200, () => ({}));
  await idle.cancelTag("");
  const half = (await idle.finishedBytes()) / 2;
  await server.restart({ policy: { finishedStorageLimitBytes: half } });
  await server.advance(SECOND);
  expect(await idle.finishedBytes()).toBe(half);
  await server.advance(HOUR);
  expect(await idle.finishedBytes()).toBe(0);
});
