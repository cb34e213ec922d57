import { describe, expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { MINUTE, SECOND } from "../../src/core/time.js";
import { LEASE_MS, namesOf, QueueDriver, sized, startWithQueues, times } from "../support/queue.js";
import { duration, epochMs, seconds } from "../support/rpc.js";
import { START } from "../support/server.js";

/** Two tasks in each state, which came in another order than they are listed in. */
async function startWithEveryState() {
  const setup = await startWithQueues();
  const { jobs } = setup;
  await jobs.addFailed({ name: "failed1", tag: "red" });
  await jobs.addFailed({ name: "failed2" });
  await jobs.add(
    { name: "scheduled2", countdown: seconds(9) },
    { name: "scheduled1", countdown: seconds(5), tag: "red" },
  );
  await jobs.add({ name: "leased1", tag: "red" }, "leased2", { name: "due1", tag: "red" }, "due2");
  await jobs.lease({ maxTasks: 2 });
  return setup;
}

describe("ListTasks", () => {
  test.each([1, 2, 3, 8, 9])("gives the waiting, the leased, then the failed, in pages of %i", async (pageSize) => {
    const { jobs } = await startWithEveryState();
    const pages = await jobs.pages({ pageSize });
    expect(namesOf(pages.flat()).join(" ")).toBe("due1 due2 scheduled1 scheduled2 leased1 leased2 failed1 failed2");
    expect(pages).toHaveLength(Math.ceil(8 / pageSize));
  });

  test("filters by state, by tag and by both", async () => {
    const { jobs } = await startWithEveryState();
    expect(await jobs.names({ tag: "red", pageSize: 1 })).toEqual(["due1", "scheduled1", "leased1", "failed1"]);
    for (const state of [TaskState.SCHEDULED, TaskState.DUE, TaskState.LEASED, TaskState.FAILED]) {
      const word = TaskState[state].toLowerCase();
      expect(await jobs.names({ state, pageSize: 1 })).toEqual([`${word}1`, `${word}2`]);
      expect(await jobs.names({ state, tag: "red" })).toEqual([`${word}1`]);
    }
  });

  test("shows a task as due from the instant that its lease ends", async () => {
    const { server, jobs } = await startWithQueues();
    await jobs.add("a");
    await jobs.leaseOne({ leaseDuration: duration(1) });
    await server.advance(1);
    expect(await jobs.names({ state: TaskState.LEASED })).toEqual([]);
    expect(await jobs.names({ state: TaskState.DUE })).toEqual(["a"]);
  });

  test("leaves out the payload, but not its size", async () => {
    const { jobs } = await startWithQueues();
    await jobs.add(sized("a", 500));
    expect((await jobs.list()).tasks).toMatchObject([{ sizeBytes: 500n, spec: { payload: new Uint8Array() } }]);
  });

  test("gives 100 a page, and skips nothing when listed tasks are deleted in between", async () => {
    const { jobs } = await startWithQueues();
    const names = await jobs.add(...times(150, (index) => `t${index}`));
    const first = await jobs.list();
    expect(namesOf(first.tasks)).toEqual(names.slice(0, 100));
    await jobs.remove("t0");
    await jobs.remove("t99");
    expect(namesOf((await jobs.list({ pageToken: first.nextPageToken })).tasks)).toEqual(names.slice(100));
  });

  test("refuses another queue's page token", async () => {
    const { jobs, idle } = await startWithQueues();
    await jobs.add({}, {});
    const { nextPageToken: pageToken } = await jobs.list({ pageSize: 1 });
    await expect(idle.list({ pageToken })).rejects.toMatchObject({ reason: "INVALID_REQUEST" });
  });

  test("cuts a page to fit 4 MiB", async () => {
    const { idle } = await startWithQueues();
    const names = await idle.add(...times(300, () => ({ headers: { Big: "x".repeat(16_000) } })));
    expect(await idle.names({ pageSize: 1000 })).toEqual(names);
  });
});

describe("a queue's statistics", () => {
  test("count the live tasks apart from the failed, in GetQueue and ListQueues alike", async () => {
    const { server, jobs } = await startWithEveryState();
    const live = (await jobs.list()).tasks.filter((task) => task.state !== TaskState.FAILED);
    const size = live.reduce((sum, task) => sum + Number(task.sizeBytes), 0);
    expect(await jobs.counts()).toEqual({ tasks: 6, leased: 2, failed: 2, bytes: size });
    expect((await server.queues.listQueues()).queues).toContainEqual(await jobs.read());
    await server.advance(LEASE_MS);
    expect(await jobs.counts()).toEqual({ tasks: 6, leased: 0, failed: 2, bytes: size });
  });

  test("count no lease that has ended, however many end at once", async () => {
    const { server, jobs } = await startWithQueues();
    for (const count of [1000, 1]) {
      await jobs.add(...times(count, () => ({})));
      await jobs.lease({ leaseDuration: duration(1) });
    }
    await server.advance(1);
    expect(await jobs.counts()).toMatchObject({ tasks: 1001, leased: 0 });
  });

  test("give the ETA of the task that goes out next", async () => {
    const { jobs } = await startWithQueues();
    const oldestEta = async () => epochMs((await jobs.stats()).oldestEta);
    expect(await oldestEta()).toBeUndefined();
    await jobs.add({ countdown: seconds(5) }, {});
    expect(await oldestEta()).toBe(START);
    await jobs.leaseOne();
    expect(await oldestEta()).toBe(START + 5 * SECOND);
  });

  test("count what was done in the last minute and hour, which a cancel or a purge is not", async () => {
    const { server, jobs } = await startWithQueues();
    await jobs.add("a", "b", "c", "purged");
    await jobs.finish(await jobs.leaseOne());
    await jobs.remove("b");
    await server.advance(30 * SECOND);
    expect(await jobs.stats()).toMatchObject({ doneLastMinute: 1n, doneLastHour: 1n });
    await server.advance(MINUTE);
    await jobs.finish(await jobs.leaseOne());
    await jobs.purge();
    expect(await jobs.stats()).toMatchObject({ doneLastMinute: 1n, doneLastHour: 2n });
    await server.advance(SECOND);
    await server.advance(62 * MINUTE);
    expect(await jobs.stats()).toMatchObject({ doneLastMinute: 0n, doneLastHour: 0n });
  });

  test("give an enforced rate only for a push queue that runs", async () => {
    const { server, jobs } = await startWithQueues();
    const push = new QueueDriver(server, "default");
    expect([(await push.stats()).enforcedRate, (await jobs.stats()).enforcedRate]).toEqual([5, 0]);
    await push.pause();
    expect((await push.stats()).enforcedRate).toBe(0);
  });
});
