import { inspect } from "node:util";
import { describe, expect, test } from "vitest";
import { HttpMethod, TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { DAY, SECOND } from "../../src/core/time.js";
import { startWithQueues, times } from "../support/queue.js";
import { bytes, duration, epochMs, seconds, text, timestamp, verdict } from "../support/rpc.js";
import { START } from "../support/server.js";

describe("a task", () => {
  test("reaches the worker as it was enqueued", async () => {
    const { jobs } = await startWithQueues();
    const payload = Uint8Array.from(times(256, (byte) => byte));
    const spec = { name: "a", payload, tag: "größe '; --", namespace: "tenant.1" };
    await jobs.enqueue(spec);
    expect(await jobs.get("a")).toMatchObject({ name: "a", queue: "jobs", spec, state: TaskState.DUE, attempts: 0 });
    expect(await jobs.leaseOne()).toMatchObject({ ...spec, attempt: 1 });
  });

  test("goes to the queue default if it names none", async () => {
    const { server } = await startWithQueues();
    const { name } = await server.tasks.enqueueTask();
    expect((await server.tasks.getTask({ name })).task?.queue).toBe("default");
  });

  test("has its params form-encoded, in order and with repeats, as a pull payload", async () => {
    const { jobs } = await startWithQueues();
    const params = [
      { key: "z", value: "1&2=3" },
      { key: "a", value: "é x" },
      { key: "z", value: "" },
    ];
    await jobs.enqueue({ params });
    expect(text((await jobs.leaseOne()).payload)).toBe("z=1%262%3D3&a=%C3%A9+x&z=");
  });

  test("is read back from a push queue with its defaults filled in", async () => {
    const { idle } = await startWithQueues();
    await idle.enqueue({ name: "a", payload: bytes("x"), countdown: seconds(5) });
    const { spec, created } = await idle.get("a");
    expect(spec).toMatchObject({ method: HttpMethod.POST, url: "/_ah/queue/idle", dispatchDeadline: seconds(600) });
    expect([epochMs(created), epochMs(spec?.eta)]).toEqual([START, START + 5 * SECOND]);
  });

  test("never has its payload logged", async () => {
    const { server, jobs } = await startWithQueues();
    await jobs.addFailed({ name: "a", payload: bytes("top-secret") });
    await verdict(jobs.enqueue({ name: "a", payload: bytes("top-secret") }));
    await server.advance(8 * DAY);
    expect(inspect(server.logs, { depth: null })).not.toMatch(/top-secret|Buffer|Uint8Array/);
  });
});

describe("an ETA", () => {
  test.each([
    ["eta", { eta: timestamp(START + 29 * DAY) }],
    ["countdown", { countdown: duration(29 * DAY) }],
  ])("given as %s holds the task back to the millisecond", async (_, when) => {
    const { server, jobs } = await startWithQueues();
    expect(epochMs((await jobs.enqueue({ name: "a", ...when })).eta)).toBe(START + 29 * DAY);
    await server.advance(29 * DAY - 1);
    expect(await jobs.stateOf("a")).toBe(TaskState.SCHEDULED);
    expect(await jobs.leaseNames()).toEqual([]);
    await server.advance(1);
    expect(await jobs.stateOf("a")).toBe(TaskState.DUE);
    expect(await jobs.leaseNames()).toEqual(["a"]);
  });

  test("in the past means now, so it jumps no queue", async () => {
    const { jobs } = await startWithQueues();
    await jobs.add("first");
    expect(epochMs((await jobs.enqueue({ name: "second", eta: timestamp(START - DAY) })).eta)).toBe(START);
    expect(await jobs.leaseNames()).toEqual(["first", "second"]);
  });

  test("finer than a millisecond is rounded up", async () => {
    const { jobs } = await startWithQueues();
    expect(epochMs((await jobs.enqueue({ countdown: { nanos: 1 } })).eta)).toBe(START + 1);
    expect(epochMs((await jobs.enqueue({ eta: { ...timestamp(START), nanos: 1 } })).eta)).toBe(START + 1);
  });
});

describe("due tasks", () => {
  test("go out by ETA, then in the order they came", async () => {
    const { server, jobs } = await startWithQueues();
    await jobs.add({ name: "late", countdown: seconds(2) }, { name: "z", countdown: seconds(1) }, "now");
    await jobs.add({ name: "y", countdown: seconds(1) });
    await server.advance(2 * SECOND);
    expect(await jobs.leaseNames({ maxTasks: 3 })).toEqual(["now", "z", "y"]);
    expect(await jobs.leaseNames()).toEqual(["late"]);
  });

  test("keep their place after a lease that expired or was released", async () => {
    const { server, jobs } = await startWithQueues();
    await jobs.add("expired", "released");
    await jobs.leaseOne({ leaseDuration: seconds(10) });
    const released = await jobs.leaseOne();
    await server.advance(SECOND);
    await jobs.add("newer");
    await server.advance(SECOND);
    await jobs.modify(released, 0);
    await server.advance(8 * SECOND);
    expect(await jobs.leaseNames()).toEqual(["expired", "released", "newer"]);
  });
});
