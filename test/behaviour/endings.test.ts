import { describe, expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { OnDuplicate, TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { Code } from "../../src/core/errors.js";
import { KIB } from "../../src/core/limits.js";
import { SECOND } from "../../src/core/time.js";
import { sdkOf } from "../support/app-engine.js";
import { cloudTasksBeta, queuePath, refused, taskPath } from "../support/cloud-tasks.js";
import { addBacklog, flowFile, tagged } from "../support/flow.js";
import { hold } from "../support/handler.js";
import { KeptDriver, startKeeping } from "../support/kept.js";
import { startPush } from "../support/push.js";
import { LEASE_MS, times } from "../support/queue.js";
import { bytes, failureOf, seconds, text, verdict } from "../support/rpc.js";
import { scrape } from "../support/scrape.js";
import type { TestServer } from "../support/server.js";

const { COMPLETED, CANCELLED, FAILED } = TaskState;

/** Checks which tasks are kept in each state, and that the statistics and the metrics count the same. */
async function expectEnded(server: TestServer, jobs: KeptDriver, completed: string[], cancelled: string[]) {
  expect((await jobs.names({ state: COMPLETED })).sort()).toEqual(completed);
  expect((await jobs.names({ state: CANCELLED })).sort()).toEqual(cancelled);
  expect((await jobs.stats()).doneLastHour).toBe(BigInt(completed.length));
  expect(await scrape(server)).toMatchObject({
    [`tasks_completed_total{queue="${jobs.name}"}`]: completed.length,
    [`tasks_cancelled_total{queue="${jobs.name}"}`]: cancelled.length,
  });
}

describe("a task's end", () => {
  test("is completed by a delete with a token, even a late one, and cancelled by any other", async () => {
    const { server, jobs } = await startKeeping();
    const late = await jobs.addFailed({ name: "late" });
    await jobs.addFailed({ name: "dropped" });
    await jobs.add("finished", "with-lease", "leased", "waiting");
    const [finished, withLease] = await jobs.lease({ maxTasks: 3 });
    await jobs.complete(late, "after all");
    await jobs.finish(finished);
    await jobs.lease({
      tag: "none",
      delete: [{ queue: "jobs", name: "with-lease", leaseToken: withLease.leaseToken }],
    });
    for (const name of ["leased", "waiting", "dropped"]) await jobs.remove(name);

    await expectEnded(server, jobs, ["finished", "late", "with-lease"], ["leased", "waiting"]);
    expect(text((await jobs.get("late")).result)).toBe("after all");
    expect(await verdict(jobs.get("dropped"))).toBe("UNKNOWN_TASK");
    expect(await jobs.counts()).toEqual({ tasks: 0, leased: 0, failed: 0, bytes: 0 });
    expect(await server.queues.getStorage()).toMatchObject({ usedBytes: 0n, failedBytes: 0n });
  });

  test("on App Engine's port is completed only for a pull task that has been leased", async () => {
    const { server, jobs, idle } = await startKeeping({ appEngine: {} });
    const sdk = sdkOf(server);
    await jobs.add("expired", "leased", "unleased");
    await sdk.lease({ maxTasks: 2n });
    await sdk.delete("leased");
    await server.advance(LEASE_MS);
    await sdk.delete("expired", "unleased");
    await idle.add("push");
    await sdk.call("delete", { queue: "idle", names: ["push"] });

    await expectEnded(server, jobs, ["expired", "leased"], ["unleased"]);
    await expectEnded(server, idle, [], ["push"]);
    expect(await sdk.delete("leased")).toEqual(["UNKNOWN_TASK"]);
    expect(await sdk.stats("jobs")).toMatchObject([{ tasks: 0, activity: { doneLastHour: 2n } }]);
  });

  test("in Cloud Tasks is completed by an acknowledge and cancelled by a delete, and is then hidden", async () => {
    const { server, jobs } = await startKeeping();
    const [client, parent] = [cloudTasksBeta(server), queuePath("jobs")];
    await jobs.add("acknowledged", "deleted");
    const [{ tasks }] = await client.leaseTasks({ parent, maxTasks: 2, leaseDuration: { seconds: 60 } });
    await client.acknowledgeTask({ name: taskPath("jobs", "acknowledged"), scheduleTime: tasks?.[0].scheduleTime });
    await client.deleteTask({ name: taskPath("jobs", "deleted") });

    expect((await client.listTasks({ parent }))[0]).toEqual([]);
    for (const name of [taskPath("jobs", "acknowledged"), taskPath("jobs", "deleted")]) {
      await refused(client.getTask({ name }), Code.NOT_FOUND, "has no task");
      await refused(client.deleteTask({ name }), Code.NOT_FOUND, "has no task");
    }
    await expectEnded(server, jobs, ["acknowledged"], ["deleted"]);

    const paths = ["retry_config.max_attempts"];
    await client.updateQueue({ queue: { name: parent, retryConfig: { maxAttempts: 3 } }, updateMask: { paths } });
    await client.updateQueue({ queue: { name: queuePath("idle"), rateLimits: { maxTasksDispatchedPerSecond: 1 } } });
    for (const name of ["jobs", "idle"]) {
      expect((await server.queues.getQueue({ name })).queue?.keepFinished).toEqual(seconds(3600));
    }
  });

  test.for([undefined, { ordered: true }])("is cancelled by a replacement, with flow control %j", async (flow) => {
    const { server, jobs } = await startKeeping({ queues: flowFile(flow, { keep_finished: "1h" }) });
    const spec = (name: string) => ({ name, payload: bytes(name), dedupKey: "k", onDuplicate: OnDuplicate.REPLACE });
    await jobs.add(spec("stored"));
    await jobs.add(spec("same-batch"), spec("last"), { name: "duplicate", dedupKey: "k" });

    await expectEnded(server, jobs, [], ["same-batch", "stored"]);
    expect(await scrape(server)).toMatchObject({ 'tasks_enqueued_total{queue="jobs"}': 3 });
    expect(await jobs.get("same-batch")).toMatchObject({ spec: { payload: bytes("same-batch") }, waitingReason: "" });
    expect(await verdict(jobs.get("duplicate"))).toBe("UNKNOWN_TASK");
    expect(await verdict(jobs.enqueue({ name: "same-batch" }))).toBe("TOMBSTONED_TASK");
    expect(await jobs.counts()).toMatchObject({ tasks: 1, failed: 0 });
    expect(await jobs.leaseNames()).toEqual(["last"]);
  });

  test("is cancelled by a purge, which keeps nothing", async () => {
    const { server, jobs } = await startKeeping();
    await jobs.addFailed({ name: "failed" });
    await jobs.add("a", "b");
    expect(await jobs.purge()).toBe(3);
    expect(await jobs.names({ state: CANCELLED })).toEqual([]);
    expect(await scrape(server)).toMatchObject({
      'tasks_completed_total{queue="jobs"}': 0,
      'tasks_cancelled_total{queue="jobs"}': 2,
    });
  });

  test("gives its queue histograms of the time from due to leased, and from leased to completed", async () => {
    const { server, plain } = await startKeeping();
    const histograms = async () => Object.keys(await scrape(server)).filter((series) => series.includes("_bucket"));
    expect(await histograms()).toEqual([]);
    await plain.add({ countdown: seconds(10) }, { name: "cancelled", countdown: seconds(12) });
    await server.advance(12 * SECOND);
    const [held] = await plain.lease();
    await server.advance(20 * SECOND);
    await plain.modify(held, LEASE_MS);
    await server.advance(10 * SECOND);
    await Promise.all([plain.finish(held), plain.cancel("cancelled")]);
    expect(await scrape(server)).toMatchObject({
      'task_wait_seconds_bucket{queue="plain",le="1"}': 1,
      'task_wait_seconds_bucket{queue="plain",le="5"}': 2,
      'task_wait_seconds_sum{queue="plain"}': 2,
      'task_run_seconds_bucket{queue="plain",le="15"}': 0,
      'task_run_seconds_bucket{queue="plain",le="+Inf"}': 1,
      'task_run_seconds_sum{queue="plain"}': 30,
      'task_run_seconds_count{queue="plain"}': 1,
    });
    expect((await histograms()).filter((series) => !series.includes('"plain"'))).toEqual([]);
  });
});

describe("CancelTask", () => {
  test("ends any live task, whose token is then unknown, and refuses any other", async () => {
    const { server, jobs, plain } = await startKeeping();
    for (const queue of [jobs, plain]) {
      await queue.addFailed({ name: "failed" });
      await queue.addCompleted("completed");
      await queue.add("leased", "due", { name: "scheduled", countdown: seconds(60) });
      const held = await queue.leaseOne();
      for (const name of ["leased", "due", "scheduled"]) await queue.cancel(name);

      const uses = [queue.finish(held), queue.modify(held, SECOND), queue.fail(held), queue.reschedule(held, 0)];
      expect(await Promise.all(uses.map(verdict))).toEqual(times(4, () => "UNKNOWN_TASK"));
      const ended = queue === jobs ? "TASK_NOT_WAITING" : "UNKNOWN_TASK";
      const again = ["failed", "completed", "due", "never", "no name"].map((name) => verdict(queue.cancel(name)));
      expect(await Promise.all(again)).toEqual(["TASK_NOT_WAITING", ended, ended, "UNKNOWN_TASK", "INVALID_TASK_NAME"]);
      expect(await queue.counts()).toEqual({ tasks: 0, leased: 0, failed: 1, bytes: 0 });
    }
    await expectEnded(server, jobs, ["completed"], ["due", "leased", "scheduled"]);
    const [none, odd] = ["none", "a\0b"].map((name) => new KeptDriver(server, name));
    expect(await verdict(none.cancel("a"))).toBe("UNKNOWN_QUEUE");
    const calls = [odd.cancel("a"), odd.cancelTag(""), odd.get("a"), odd.list(), odd.retry(), odd.reschedule("a", 0)];
    expect(await Promise.all(calls.map(verdict))).toEqual(calls.map(() => "INVALID_QUEUE_NAME"));
  });

  test("finds that a task has failed as soon as its last lease runs out", async () => {
    const { server, jobs } = await startKeeping();
    await jobs.add({ name: "a", retry: { taskRetryLimit: 0 } });
    await jobs.lease();
    server.clock.advance(LEASE_MS);
    expect(await failureOf(jobs.cancel("a"))).toMatchObject({ reason: "TASK_NOT_WAITING", code: 9 });
    expect(await jobs.stateOf("a")).toBe(FAILED);
  });

  test.for(["cancel", "remove", "purge"] as const)("or a %s breaks off a push request within 6 s", async (way) => {
    const push = await startPush({ behaviour: hold, queue: { keep_finished: "1h", max_concurrent_requests: 1 } });
    const jobs = new KeptDriver(push.server, "jobs");
    const delivery = await push.deliver({ name: "slow" });
    await push.advance(10 * SECOND);
    await jobs[way]("slow");
    await push.advance(5 * SECOND);
    await delivery.closed;

    if (way !== "purge") expect(await jobs.get("slow")).toMatchObject({ state: CANCELLED, attemptHistory: [] });
    expect(await jobs.stats()).toMatchObject({ doneLastHour: 0n, errorsLastMinute: 0n, leased: 0n });
    expect(push.server.logs.filter(({ level }) => level === "warn" || level === "error")).toEqual([]);
    await push.deliver({ name: "next" });
  });

  test("is not undone by a 2xx that arrives after it", async () => {
    const push = await startPush({ behaviour: hold, queue: { keep_finished: "1h" } });
    const jobs = new KeptDriver(push.server, "jobs");
    const delivery = await push.deliver({ name: "a" });
    await jobs.cancel("a");
    delivery.respond(200, {}, "too late");
    await push.quiet();
    await expectEnded(push.server, jobs, [], ["a"]);
    expect((await jobs.get("a")).result).toHaveLength(0);
  });
});

describe("CancelTasks", () => {
  test("ends the live tasks of one tag, or the untagged ones, in both modes", async () => {
    const { server, jobs, idle } = await startKeeping();
    await jobs.addFailed({ name: "a0", tag: "a" });
    await jobs.add(...tagged("a1 b1 a2"), { name: "a3", tag: "a", priority: 5, countdown: seconds(9) }, "u1");
    await jobs.leaseOne();
    expect([await jobs.cancelTag("a"), await jobs.cancelTag("a"), await jobs.cancelTag("")]).toEqual([3, 0, 1]);
    await expectEnded(server, jobs, [], ["a1", "a2", "a3", "u1"]);
    expect(await jobs.names()).toEqual(["b1", "a0"]);

    await idle.add("u1", ...tagged("a1 b1"), "u2");
    expect([await idle.cancelTag(""), await idle.cancelTag("b"), await idle.names()]).toEqual([2, 1, ["a1"]]);
    expect(await idle.get("u1")).toMatchObject({ state: CANCELLED, attempts: 0, waitingReason: "" });

    const mistakes = [jobs.cancelTag(undefined), jobs.cancelTag("x".repeat(501)), jobs.cancelTag("a\0")];
    expect(await Promise.all(mistakes.map(verdict))).toEqual(["INVALID_REQUEST", "INVALID_TAG", "INVALID_TAG"]);
    expect(await verdict(new KeptDriver(server, "none").cancelTag(""))).toBe("UNKNOWN_QUEUE");
  });

  test("lets no task of an ordered tag go out meanwhile, and leaves the tag usable", async () => {
    const { server, jobs } = await startKeeping({ queues: flowFile({ ordered: true }, { keep_finished: "1h" }) });
    await addBacklog(jobs, 600, () => ({ tag: "a" }));
    await jobs.leaseOne();
    const { response } = await jobs.poll();
    expect(await jobs.cancelTag("a")).toBe(600);
    await jobs.add(...tagged("a1 a2"));
    expect(await response).toEqual(["a1"]);
    await jobs.cancel("a1");
    expect(await jobs.leaseNames()).toEqual(["a2"]);
    expect((await server.tasks.listTags({ queue: "jobs" })).tags).toMatchObject([{ waiting: 0n, leased: 1n }]);
  });

  test("goes through more tasks, and more bytes, than one step takes", async () => {
    const { server, plain } = await startKeeping();
    const payload = new Uint8Array(900 * KIB);
    await addBacklog(plain, 1200, (index) => ({ tag: index % 12 ? "" : "b", priority: index % 3 }));
    await plain.lease({ maxTasks: 600, leaseDuration: seconds(3600) });
    await plain.add(...times(6, () => ({ payload })));
    expect(await plain.cancelTag("")).toBe(1106);
    expect((await plain.counts()).tasks).toBe(100);

    await server.queues.putQueue({ queue: { name: "plain", mode: QueueMode.PULL, flowControl: { fair: true } } });
    expect(await plain.cancelTag("b")).toBe(100);
    expect(await plain.counts()).toEqual({ tasks: 0, leased: 0, failed: 0, bytes: 0 });
  });
});
