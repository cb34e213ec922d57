import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { type LeasedTask, type LeaseholdError, PermanentTaskFailure, RetryLater } from "../../src/client/index.js";
import { clientOf, keepStreamsFresh, startProxy } from "../support/client.js";
import { startGrpcProxy } from "../support/grpc-proxy.js";
import { START, startTestServer } from "../support/server.js";

const QUEUES = "queue:\n- { name: jobs, mode: pull, retry_parameters: { min_backoff_seconds: 7 } }\n";

async function setUp(...names: string[]) {
  const server = await startTestServer({ queues: QUEUES });
  const jobs = clientOf(server.address).queue("jobs");
  await jobs.enqueueAll(names.map((name) => ({ name })));
  const errors: string[] = [];
  function onError(error: Error) {
    // A busy machine can block the event loop for half of a short lease in any test.
    const { reason = error.message } = error as LeaseholdError;
    if (reason !== "EVENT_LOOP_BLOCKED") errors.push(reason);
  }
  /** Each task's state, the seconds until its ETA, its attempts, and the first line of its error. */
  async function tasks() {
    const described = (await jobs.listTasks()).tasks.map(({ name, state, eta, attempts, lastAttempt }) => [
      name,
      [state, (Number(eta) - START) / 1000, attempts, lastAttempt?.outcome.split("\n")[0]].join(" ").trim(),
    ]);
    return Object.fromEntries(described);
  }
  return { server, jobs, errors, onError, tasks };
}

const never = () => new Promise(() => {});

test("what a handler throws decides what becomes of its task", async () => {
  const thrown: Record<string, unknown> = {
    error: new Error("no image"),
    nothing: undefined,
    permanent: new PermanentTaskFailure("no such user"),
    later: new RetryLater({ seconds: 60 }),
    tooLate: new RetryLater({ seconds: 1e9 }),
  };
  const { jobs, errors, onError, tasks } = await setUp(...Object.keys(thrown));
  jobs.work(({ name }) => Promise.reject(thrown[name]), { onError });
  await expect.poll(tasks).toEqual({
    error: "scheduled 7 1 no image",
    nothing: "scheduled 7 1 undefined",
    permanent: "failed 0 1 no such user",
    later: "scheduled 60 0",
    tooLate: expect.stringMatching(/^scheduled 7 1 INVALID_ETA/),
  });
  expect(errors).toEqual(["no image", "undefined", "no such user", "INVALID_ETA"]);
  for (const options of [{ seconds: -1 }, {}, 60, { seconds: 1, minutes: 1 }]) {
    expect(() => new RetryLater(options as never)).toThrow("INVALID_REQUEST: options");
  }
});

test("a whole batch can be postponed", async () => {
  const { jobs, errors, onError } = await setUp(...Array.from({ length: 200 }, (_, n) => `task-${n}`));
  jobs.workBatches(() => Promise.reject(new RetryLater({ seconds: 60 })), { maxTasks: 200, onError });
  await expect.poll(async () => (await jobs.summarizeTasks()).scheduled.tasks).toBe(200);
  expect([(await jobs.get()).stats.retrying, errors]).toEqual([0, []]);
});

describe("handlerTimeoutSeconds", () => {
  test("a handler that hangs loses its slot and its task, and stop does not wait for it", async () => {
    const { jobs, errors, onError, tasks } = await setUp("a", "b");
    const signals: AbortSignal[] = [];
    const handler = (_: LeasedTask, signal: AbortSignal) => signals.push(signal) && never();
    const worker = jobs.work(handler, { handlerTimeoutSeconds: 0.05, onError });
    await expect.poll(() => signals.length).toBe(2);
    await worker.stop();
    const timedOut = "scheduled 7 1 DEADLINE_EXCEEDED: the handler did not finish within 0.05 s";
    expect(await tasks()).toEqual({ a: timedOut, b: timedOut });
    expect(signals.map(({ reason }) => reason.reason)).toEqual(errors);
    expect(errors).toEqual(["DEADLINE_EXCEEDED", "DEADLINE_EXCEEDED"]);
  });

  test("what a handler does after its timeout changes nothing, and one that is in time succeeds", async () => {
    const { jobs, errors, onError, tasks } = await setUp("returns", "throws", "quick");
    const handler = async ({ name }: LeasedTask, signal: AbortSignal) => {
      if (name !== "quick") await once(signal, "abort");
      if (name === "throws") throw new PermanentTaskFailure("late");
    };
    jobs.work(handler, { handlerTimeoutSeconds: 0.05, onError });
    const timedOut = expect.stringMatching(/^scheduled 7 1 DEADLINE_EXCEEDED/);
    await expect.poll(tasks).toEqual({ returns: timedOut, throws: timedOut });
    await sleep(100);
    expect(errors).toHaveLength(2);
  });
});

describe("a handler that ends a task itself", () => {
  test("may return afterwards, with or without awaiting the call", async () => {
    const { jobs, errors, onError, tasks } = await setUp("a", "b");
    let handled = 0;
    const handler = (task: LeasedTask) => {
      handled++;
      if (task.name === "a") return jobs.failTask(task, { error: "bad" });
      return void jobs.rescheduleTask(task, { countdownSeconds: 60 });
    };
    const worker = jobs.work(handler, { onError });
    await expect.poll(() => handled).toBe(2);
    await worker.stop();
    expect([await tasks(), errors]).toEqual([{ a: "scheduled 7 1 bad", b: "scheduled 60 0" }, []]);
  });

  test("takes it out of the batch, whose other leases go on and whose other tasks are deleted", async () => {
    const { server, jobs, errors, onError, tasks } = await setUp("a", "b", "c", "d");
    const otherClient = clientOf(server.address).queue("jobs");
    const handler = async ([a, b, c]: LeasedTask[]) => {
      await jobs.failTasks([a], { error: "bad", permanent: true });
      await otherClient.rescheduleTask({ name: b.name, leaseToken: b.leaseToken }, { countdownSeconds: 60 });
      await server.advance(1);
      while (Number((await jobs.getTask(c.name)).leaseExpires) === Number(c.leaseExpires)) await sleep(20);
    };
    jobs.workBatches(handler, { leaseSeconds: 1.5, onError });
    await expect.poll(tasks).toEqual({ a: "failed 0 1 bad", b: "scheduled 60 0" });
    expect(errors).toEqual([]);
  });

  test("never has it deleted, even if the call fails and the handler ignores that", async () => {
    const { jobs, onError, tasks } = await setUp("a", "b");
    jobs.workBatches(([a]) => jobs.rescheduleTask(a, { countdownSeconds: 1e9 }).catch(() => {}), { onError });
    await expect.poll(tasks).toEqual({ a: expect.stringMatching(/^scheduled 7 1 INVALID_ETA/) });
  });

  test("and then throws fails only the others", async () => {
    const { jobs, errors, onError, tasks } = await setUp("a", "b");
    const handler = ([a]: LeasedTask[]) => jobs.failTask(a, { error: "own" }).then(() => Promise.reject("shared"));
    const worker = jobs.workBatches(handler, { onError });
    await expect.poll(tasks).toEqual({ a: "scheduled 7 1 own", b: "scheduled 7 1 shared" });
    await worker.stop();
    expect(errors).toEqual(["shared"]);
  });
});

describe("deletes inside a lease request", () => {
  async function setUpWithSpy(...names: string[]) {
    keepStreamsFresh();
    const context = await setUp(...names);
    // Cutting this link breaks the client's streams, and leaves its connection.
    const link = await startProxy(() => context.server.address);
    const spy = await startGrpcProxy(() => link.address);
    const remoteClient = clientOf(spy.address);
    const remote = remoteClient.queue("jobs");
    const sent = () =>
      spy.requests.map((call) => {
        if (call.case === "deleteTasks") return `delete ${call.value.requests.map(({ name }) => name)}`;
        if (call.case !== "leaseTasks") return call.case;
        return call.value.delete.length === 0 ? "poll" : `lease ${call.value.delete.map(({ name }) => name)}`;
      });
    return { ...context, spy, link, remoteClient, remote, sent };
  }

  test("each delete goes with the next lease, and a long poll follows an empty one", async () => {
    const { remote, sent, errors, onError, tasks } = await setUpWithSpy("a", "b");
    remote.work(() => {}, { onError });
    await expect.poll(sent).toEqual(["poll", "lease a", "lease b", "poll"]);
    expect([await tasks(), errors]).toEqual([{}, []]);
  });

  test("a delete goes alone if no poll is about to leave", async () => {
    const { remote, sent, tasks } = await setUpWithSpy("a");
    const worker = remote.work(() => void worker.stop());
    await expect.poll(tasks).toEqual({});
    expect(sent()).toEqual(["poll", "delete a"]);
  });

  test("a delete that finds its task cancelled is not reported, and the lease goes on", async () => {
    const { jobs, remote, sent, errors, onError } = await setUpWithSpy("a", "b");
    remote.work(({ name }) => name === "a" && jobs.deleteTask(name), { onError });
    await expect.poll(sent).toEqual(["poll", "lease a", "lease b", "poll"]);
    expect(errors).toEqual([]);
  });

  test("if the lease is refused, the deletes are sent again alone", async () => {
    const { remoteClient, remote, sent, errors, onError, tasks } = await setUpWithSpy("a");
    let stopped: Promise<void> | undefined;
    const worker = remote.work(
      () => {
        // The poll of a worker on a missing queue is then the only one that can carry the delete.
        stopped = worker.stop();
        remoteClient.queue("missing").work(() => {}, { onError });
      },
      { onError },
    );
    await expect.poll(tasks).toEqual({});
    await stopped;
    expect(sent().slice(0, 3)).toEqual(["poll", "lease a", "delete a"]);
    expect(new Set(errors)).toEqual(new Set(["UNKNOWN_QUEUE"]));
  });

  test("after a lost response, the deletes are repeated, and count as done", async () => {
    const { remote, link, sent, errors, onError, tasks } = await setUpWithSpy("a");
    const worker = remote.work(() => link.hold(), { onError });
    await expect.poll(tasks).toEqual({});
    link.cut();
    await expect.poll(() => sent().slice(2)).toEqual(["lease a", "poll"]);
    await worker.stop();
    expect([sent().slice(0, 2), errors]).toEqual([["poll", "lease a"], []]);
  });

  test("stop waits for the response, and releases the tasks that it brings", async () => {
    const { remote, link, errors, onError, tasks } = await setUpWithSpy("a", "b");
    const worker = remote.work(() => link.hold(), { onError });
    await expect.poll(tasks).toEqual({ b: "leased 0 1" });
    const stopped = worker.stop();
    link.release();
    await stopped;
    expect([await tasks(), errors]).toEqual([{ b: "due 0 0" }, []]);
  });
});
